"""The features φ in which a model f(z) = φ(z) w is linear: a polynomial, the user's functions, and a sparse GP.

The GP is the subset of regressors approximation (Rasmussen and Williams, 2006, section 8.3.1). With W a whitening of
the centres' kernel matrix, the features k(z, centres) W have independent standard normal weights.

Fitting uses those whitened features. Evaluating a fitted function is cheaper in the plain *basis* k(z, centres), whose
*coefficients* are W w. Both of those may have leading axes, for a batch of separate problems.
"""

import copy
from collections import Counter
from collections.abc import Callable, Sequence
from functools import reduce
from typing import Any

import torch
from torch import Tensor, nn

from ..data.trajectories import thin_to
from ..support.checks import require_memory
from ..support.module import Float64Module, call_exactly, call_network
from ..support.polynomial import monomial_index
from . import fitting, operators
from .elementary import Elementary
from .kernels import Correlation, diagonal, evaluate, user_kernel_sums
from .model import PPGP
from .networks import mean_values


class Monomials(Float64Module, tag="monomials"):
    """Products of the inputs.

    Args:
        factors: (degree, term) see `monomial_index`.
    """

    factors: Tensor
    ones: Tensor
    picks: Tensor

    def __init__(self, inputs: int, factors: Tensor) -> None:
        super().__init__()
        self.inputs = inputs
        self.size = factors.shape[1]
        require_memory(2 * (inputs + 1) * factors.numel(), f"A polynomial of {self.size:,} terms", "Lower its degree.")
        # Picking the factors by a matrix product is several times faster than by indexing.
        picks = (factors.flatten() == torch.arange(inputs + 1, device=factors.device)[:, None]).double()
        self.hold(factors=factors, ones=picks[0], picks=picks[1:])

    @classmethod
    def up_to(cls, degree: int, inputs: int, device: torch.device) -> "Monomials":
        """All of them up to a degree, the constant first. A degree of −1 gives none."""
        factors = monomial_index(inputs, max(1, degree), device)
        return cls(inputs, factors if degree > 0 else factors[:, : degree + 1])

    @property
    def degree(self) -> int:
        """The highest, as `up_to` counts it."""
        return len(self.factors) if self.size > 1 else self.size - 1

    def forward(self, z: Tensor) -> Tensor:
        factors = nn.functional.linear(z, self.picks.mT, self.ones)
        return reduce(torch.mul, factors.chunk(len(self.factors), -1))

    def names(self, inputs: Sequence[str]) -> list[str]:
        """Such as "1" and "x0^2 x1"."""
        names = []
        for factors in self.factors.mT.tolist():
            powers = Counter(inputs[factor - 1] for factor in sorted(factors) if factor)
            names.append(" ".join(name if power == 1 else f"{name}^{power}" for name, power in powers.items()) or "1")
        return names


class Affine(Float64Module, tag="affine_features"):
    """A constant, and then many inputs or some components of them.

    Args:
        projection: (..., input, component), or None for the inputs themselves.
    """

    projection: Tensor | None

    def __init__(self, inputs: int, projection: Tensor | None = None) -> None:
        super().__init__()
        self.inputs = inputs
        self.size = 1 + (inputs if projection is None else projection.shape[-1])
        self.hold(projection=projection)

    def forward(self, z: Tensor) -> Tensor:
        return nn.functional.pad(z if self.projection is None else z @ self.projection, (1, 0), value=1.0)

    def names(self, inputs: Sequence[str]) -> list[str]:
        """ "1", and the inputs or "component0", "component1", ..."""
        return ["1", *(inputs if self.projection is None else (f"component{k}" for k in range(self.size - 1)))]


class UserFeatures(Float64Module, tag="user_features"):
    """The values of the user's `trend`, and then the `outputs` values of their `mean` network. Either may be None."""

    def __init__(
        self, trend: Callable[[Tensor], Tensor] | None, mean: nn.Module | None, outputs: int, size: int
    ) -> None:
        super().__init__()
        self.trend = trend
        self.mean = mean
        self.outputs = outputs
        self.size = size

    @classmethod
    def on(cls, z: Tensor, trend: Any, mean: nn.Module | None, outputs: int) -> "UserFeatures":
        """Build it with as many features as the user's parts give for inputs like these."""
        return cls(trend, mean, outputs, cls(trend, mean, outputs, 0)(z).shape[-1])

    def forward(self, z: Tensor) -> Tensor:
        points = z.flatten(0, -2)
        values = []
        if self.trend is not None:
            values.append(call_network(self.trend, points).reshape(len(points), -1))
        if self.mean is not None:
            values.append(mean_values(self.mean, points, self.outputs))
        return torch.cat(values, 1).unflatten(0, z.shape[:-1])

    def names(self, inputs: Sequence[str]) -> list[str]:
        """ "f0", "f1", ..."""
        return [f"f{k}" for k in range(self.size)]


class KernelFeatures(Float64Module, tag="kernel_features"):
    """A sparse GP on the *locations* (feature_map(z) − offset) · projection.

    Args:
        kernel: a GPyTorch kernel, or the name of one of ours, whose lengthscale is then 1.
        projection: (input,) factors, or a matrix (..., input, component).
        centres: (..., centre, component) the inducing points, as locations.
        whitening: (..., centre, feature).
        product: a named kernel is a product over the components, and no function of Euclidean distance.
        feature_map, offset: a network that is applied first, and (input,) what is then taken off; or None.
    """

    projection: Tensor
    centres: Tensor
    whitening: Tensor
    offset: Tensor | None

    def __init__(
        self,
        kernel: str | nn.Module,
        projection: Tensor,
        centres: Tensor,
        whitening: Tensor,
        product: bool = False,
        feature_map: nn.Module | None = None,
        offset: Tensor | None = None,
    ) -> None:
        super().__init__()
        self.kernel = kernel
        self.product = product
        self.feature_map = feature_map
        self.size = whitening.shape[-1]
        self.hold(projection=projection, centres=centres, whitening=whitening, offset=offset)

    @classmethod
    def at(
        cls, points: Tensor, kernel: str | nn.Module, projection: Tensor, tolerance: float = 1e-9, **settings: Any
    ) -> "KernelFeatures":
        """Build it with its centres at some inputs (..., centre, input).

        Args:
            tolerance: eigenvalues of the centres' kernel matrix below this share of the largest are left out.
        """
        blank = cls(kernel, projection, points, points, **settings)
        centres = blank.locations(points)
        values, vectors = torch.linalg.eigh(blank.matrix(centres, centres))
        kept = values > tolerance * values[..., -1:]
        variance = 1.0 if isinstance(kernel, str) else torch.as_tensor(diagonal(kernel, centres)).mean()
        whitening = vectors * torch.where(kept, (values * variance).rsqrt(), 0.0)[..., None, :]
        return cls(kernel, projection, centres, whitening[..., -int(kept.sum(-1).max()) :].contiguous(), **settings)

    @classmethod
    def like(cls, gp: PPGP, points: Tensor, tolerance: float = 1e-9) -> "KernelFeatures":
        """Build it with centres at some inputs, and with the kernel and the feature map of an exact GP."""
        posterior = gp.current_posterior()
        kernel = gp.covar_module
        settings = {"feature_map": gp.feature_map, "offset": posterior.shift}
        if type(kernel) is not Correlation:
            return cls.at(points, kernel, 1 / posterior.stretch, tolerance, **settings)
        projection = 1 / (posterior.stretch * gp.lengthscale)
        return cls.at(points, kernel.family, projection, tolerance, product=kernel.product, **settings)

    @property
    def name(self) -> str:
        """The name of the kernel."""
        return self.kernel if isinstance(self.kernel, str) else type(self.kernel).__name__

    @property
    def is_plain(self) -> bool:
        """Whether it is one of our kernels, on inputs that are only scaled."""
        is_scaled = self.feature_map is None and self.offset is None and self.projection.ndim == 1
        return is_scaled and isinstance(self.kernel, str)

    def locations(self, z: Tensor) -> Tensor:
        """Where inputs are, for the kernel."""
        if self.feature_map is not None:
            z = call_exactly(self.feature_map, z.flatten(0, -2)).unflatten(0, z.shape[:-1])
        z = z if self.offset is None else z - self.offset
        return z * self.projection if self.projection.ndim == 1 else z @ self.projection

    def matrix(self, locations: Tensor, centres: Tensor) -> Tensor:
        """The kernel between some locations and some centres."""
        if centres.ndim == 2 and locations.ndim > 2:
            return self.matrix(locations.flatten(0, -2), centres).unflatten(0, locations.shape[:-1])
        if not isinstance(self.kernel, str):
            return evaluate(self.kernel, locations, centres)
        factor = operators.FAMILIES[self.kernel]
        return operators.correlations(operators.scaled(locations, factor), centres * factor, self.kernel, self.product)

    def forward(self, z: Tensor) -> Tensor:
        """The basis k(z, centres)."""
        return self.matrix(self.locations(z), self.centres)

    def sums(self, z: Tensor, coefficients: Tensor) -> Tensor:
        """The basis times coefficients (1 or group, centre, output), for z (group, point, input)."""
        if not isinstance(self.kernel, str):
            return user_kernel_sums(self.kernel, self.locations(z), self.centres, coefficients)
        factor = operators.FAMILIES[self.kernel]
        terms = factor, self.centres * factor, coefficients
        return operators.kernel_sums(self.locations(z), *terms, self.kernel, self.product, None)

    def names(self, inputs: Sequence[str]) -> list[str]:
        """ "gp0", "gp1", ..."""
        return [f"gp{k}" for k in range(self.size)]


class Features(Float64Module, tag="features"):
    """φ(z) = [polynomial(z), user(z), elementary(z), k(z, centres) W]. All but the first may be None.

    Attributes:
        size: the number of features.
        parametric: how many of them come before the GP's.
    """

    def __init__(
        self,
        polynomial: Monomials | Affine,
        user: UserFeatures | None = None,
        gp: KernelFeatures | None = None,
        elementary: Elementary | None = None,
    ) -> None:
        super().__init__()
        self.polynomial = polynomial
        self.user = user
        self.gp = gp
        self.elementary = elementary
        self.parametric = sum(part.size for part in (polynomial, user, elementary) if part is not None)
        self.size = self.parametric + (0 if gp is None else gp.size)

    @property
    def is_polynomial(self) -> bool:
        """Whether there are no other features."""
        return self.size == self.polynomial.size

    def _parts(self) -> list[Any]:
        return [part for part in (self.polynomial, self.user, self.elementary, self.gp) if part is not None]

    def names(self, inputs: Sequence[str]) -> list[str]:
        """The name of each feature, given those of the inputs."""
        return [name for part in self._parts() for name in part.names(inputs)]

    def basis(self, z: Tensor) -> Tensor:
        """(..., point, parametric + centre) for inputs (..., point, input)."""
        values = [part(z) for part in self._parts()]
        return torch.cat(values, -1) if len(values) > 1 else values[0]

    def whitened(self, basis: Tensor) -> Tensor:
        """The basis as features."""
        if self.gp is None:
            return basis
        return torch.cat([basis[..., : self.parametric], basis[..., self.parametric :] @ self.gp.whitening], -1)

    def forward(self, z: Tensor) -> Tensor:
        """(..., point, feature)."""
        return self.whitened(self.basis(z))

    def coefficients(self, weights: Tensor) -> Tensor:
        """Weights (..., feature, output) as what multiplies the basis. Each output's lie side by side in memory."""
        if self.gp is None:
            return weights
        rows = weights.mT
        return torch.cat([rows[..., : self.parametric], rows[..., self.parametric :] @ self.gp.whitening.mT], -1).mT

    def sums(self, z: Tensor, coefficients: Tensor) -> Tensor:
        """basis(z) @ coefficients, without holding the basis of very many points. The polynomial is `Monomials`.

        Args:
            z, coefficients: (group, point, input) and (1 or group, parametric + centre, output).
        """
        assert isinstance(self.polynomial, Monomials)
        terms = self.polynomial.size
        values = operators.polynomial_sums(z, self.polynomial.factors, coefficients[:, :terms])
        if self.parametric > terms:
            others = torch.cat([part(z) for part in (self.user, self.elementary) if part is not None], -1)
            values = values + others @ coefficients[:, terms : self.parametric]
        return values if self.gp is None else values + self.gp.sums(z, coefficients[:, self.parametric :])


def farthest_points(x: Tensor, size: int) -> Tensor:
    """At most `size` of the points, each the farthest from those before it."""
    chosen = [x[:1]]
    distance = (x - x[0]).square().sum(1)
    for _ in range(min(size, len(x)) - 1):
        chosen.append(x.index_select(0, distance.argmax(0, keepdim=True)))
        distance = torch.minimum(distance, (x - chosen[-1]).square().sum(1))
    return torch.cat(chosen)


def pilot_gp(x: Tensor, y: Tensor, pairs: int = 300, **parts: Any) -> PPGP:
    """An exact GP on a few of the pairs, which trains copies of the user's kernel and networks for a sparse GP."""
    gp = PPGP(thin_to(x, pairs), thin_to(y, pairs), **copy.deepcopy(parts))
    fitting.fit(gp, 1, 300 if fitting.networks(gp) else 30, nats=0.3)
    return gp.condition().requires_grad_(False)
