"""The parallel partial Gaussian process."""

from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any, Self

import gpytorch
import torch
from linear_operator import to_linear_operator
from torch import Tensor, nn

from ..core.checks import as_matrix, as_tensor, choice, count, positive, require_memory
from ..core.errors import InputError, NotFittedError
from ..core.filtering import covariance_root
from ..core.module import Float64Module, call_network, frozen
from ..core.random import Draws
from ..core.saveable import Saveable
from ..core.trajectories import nonzero
from . import fitting, linalg
from .kernels import Correlation, correlate, diagonal, evaluate, log_constraint
from .networks import checked_network
from .predictive import Predictive
from .prior import JointlyRobustPrior
from .separable import Separable
from .trend import Trend, TrendLike

#: Kernel values for each block on the CPU: enough for every core, and few enough to stay in cache.
CPU_BLOCK = 175_000
DEVICE_BLOCK = 2**24
SOLVE_BLOCK = 700_000
#: The predictive variance exists only above 2 degrees of freedom.
MIN_DF = 3


def nugget_floor(points: int) -> float:
    """The smallest nugget that estimation considers. Below it, rounding error rivals the model's own."""
    return max(1e-14, points * 2.0**-53)


def _range_and_nugget(gp: "PPGP") -> Tensor:
    ranges = [1 / kernel.lengthscale.flatten() for kernel in gp._ranged()]
    return torch.cat([*ranges, gp._nugget().reshape(1)])


class PPGP(Saveable, Float64Module, gpytorch.models.GP):
    """Regression of many outputs with one kernel and one Cholesky factor (section 2 of the paper).

    Each output has its own trend and variance, which are integrated out, so predictions are
    Student-t and the cost is linear in the number of outputs. The cost is cubic in the number of
    points: past a few thousand, choose `VecchiaGP`. If outputs vary on very different
    lengthscales, fit them separately.

    Args:
        x: (point, input).
        y: (point, output).
        kernel: "matern12", "matern32", "matern52", "power_exponential", "squared_exponential",
            or any GPyTorch kernel, which is converted to float64 and trained in place.
        isotropic: one lengthscale on Euclidean distance, instead of a product over inputs.
        trend: "zero", "constant", "linear", "quadratic", "cubic", or a function from
            (point, input) to (point, term).
        lengthscale: a number or one for each input, in the units of `x`. None estimates it.
        nugget: noise variance over signal variance. None estimates it.
        prior: "jointly_robust"; None, for maximum marginal likelihood; or a GPyTorch prior on the
            vector of inverse lengthscales and the nugget. Priors registered on the kernel count too.
        feature_map: a network from (point, input) to (point, feature), on whose standardised
            output the kernel acts. It is trained in place and may be float32.
        mean: a network from (point, input) to (point, output), added to the trend.
    """

    x: Tensor
    y: Tensor
    active: Tensor
    spans: Tensor
    least_squares: Tensor
    sizes: Tensor
    raw_nugget: nn.Parameter
    raw_nugget_constraint: Any
    register_prior: Any
    register_constraint: Any
    named_priors: Any
    _compiled = False
    _fast: tuple[linalg.Posterior | None, Separable | None] = (None, None)

    def __init__(
        self,
        x: Any,
        y: Any,
        *,
        kernel: str | gpytorch.kernels.Kernel = "matern52",
        isotropic: bool = False,
        trend: TrendLike = "constant",
        lengthscale: Any = None,
        nugget: float | None = None,
        prior: str | gpytorch.priors.Prior | None = "jointly_robust",
        feature_map: nn.Module | None = None,
        mean: nn.Module | None = None,
    ) -> None:
        super().__init__()
        x, y = as_matrix("x", x, "(point, input)").detach(), as_matrix("y", y, "(point, output)").detach()
        if len(x) != len(y):
            raise InputError(f"x has {len(x)} rows and y has {len(y)}. They must have one row for each point.")
        if x.is_complex() or y.is_complex():
            raise InputError("PPGP takes real data. Give the real and imaginary parts as separate columns.")
        self._require_room(x, y)
        self.hold(x=x.clone(), y=y.to(x.device, copy=True))
        self._given = {"isotropic": isotropic, "trend": trend, "lengthscale": lengthscale, "nugget": nugget}
        self._given.update(kernel=kernel, prior=prior, feature_map=feature_map, mean=mean)
        self.feature_map = checked_network("feature_map", feature_map, x, None)
        self.mean = checked_network("mean", mean, x, y.shape[1])
        self.basis = Trend.on(trend, x)
        self._scale_outputs()
        self._build_kernel(kernel, isotropic, lengthscale)
        self._build_nugget(nugget)
        if isinstance(prior, str):
            choice("prior", prior, ["jointly_robust"])
            prior = JointlyRobustPrior(self.spans, len(x))
        if prior is not None:
            self.register_prior("range_and_nugget_prior", prior, _range_and_nugget)
        self.to(x.device).eval()
        self.posterior: linalg.Posterior | None = None
        self._conditioned_at: Tensor | None = None
        self._untrained = self._snapshot() if fitting.free_parameters(self) else None

    def _require_room(self, x: Tensor, y: Tensor) -> None:
        require_memory(
            10 * len(x) ** 2 + 8 * y.numel(),
            f"An exact GP on {len(x):,} points",
            "Use VecchiaGP, or fewer points (max_pairs).",
            x.device,
        )

    def _scale_outputs(self) -> None:
        """Outputs that the trend fits exactly say nothing about the kernel, and stay out of the likelihood."""
        basis = self.basis(self.x).detach()
        self.df = len(basis) - basis.shape[1]
        if self.df < MIN_DF:
            raise InputError(
                f"Too few rows: a trend of {basis.shape[1]} term(s) needs at least {basis.shape[1] + MIN_DF} points, "
                f"and there are {len(basis)}. Give more points or a simpler trend."
            )
        least_squares = basis.mT @ self.y
        least_squares += basis.mT @ (self.y - basis @ least_squares)
        sizes = (self.y - basis @ least_squares).abs().amax(0)
        active = (sizes > 1e-14 * self.y.abs().amax(0)).nonzero()[:, 0]
        self.hold(least_squares=least_squares, sizes=sizes, active=active)

    def _build_kernel(self, kernel: str | gpytorch.kernels.Kernel, isotropic: bool, lengthscale: Any) -> None:
        with torch.no_grad():
            features = self._training_features()[0]
        extent = features.amax(0) - features.amin(0)
        if isinstance(kernel, gpytorch.kernels.Kernel):
            self.covar_module = kernel.double().to(features.device)
        else:
            self.covar_module = Correlation(kernel, None if isotropic else len(extent)).to(features.device)
        spans = [extent.new_zeros(0)]
        for part in self._ranged():
            seen = extent if part.active_dims is None else extent[part.active_dims]
            size = part.lengthscale.numel()
            spans.append(seen if size == len(seen) else seen.norm().expand(size))
        self.hold(spans=torch.cat(spans))
        if lengthscale is None:
            if isinstance(kernel, str):
                self._set_lengthscale(nonzero(self.spans))
            return
        values = as_tensor("lengthscale", lengthscale).detach().flatten().to(features.device)
        if len(values) not in (1, len(self.spans)) or not ((values > 0) & values.isfinite()).all():
            raise InputError(
                f"lengthscale must be one positive number or {len(self.spans)} of them; got {lengthscale!r}."
            )
        self._set_lengthscale(values.expand(len(self.spans)))
        for part in self._ranged():
            part.raw_lengthscale.requires_grad_(False)

    def _build_nugget(self, nugget: float | None) -> None:
        floor = nugget_floor(len(self.x)) if nugget is None else positive("nugget", nugget, zero=True)
        # A fixed nugget is its floor exactly: exp(−1000) is 0.
        raw = torch.tensor(-9.0 if nugget is None else -1000.0, dtype=torch.float64)
        self.register_parameter("raw_nugget", nn.Parameter(raw, requires_grad=nugget is None))
        self.register_constraint("raw_nugget", log_constraint(floor))

    def _ranged(self) -> list[gpytorch.kernels.Kernel]:
        """The parts of the kernel that have a lengthscale."""
        return [part for part in self.covar_module.modules() if getattr(part, "has_lengthscale", False)]

    def _set_lengthscale(self, values: Tensor) -> None:
        parts = self._ranged()
        for part, value in zip(parts, values.split([p.lengthscale.numel() for p in parts]), strict=True):
            part.lengthscale = value.reshape(part.lengthscale.shape)

    @property
    def lengthscale(self) -> Tensor:
        """The current lengthscales."""
        return torch.cat([self.spans[:0], *(part.lengthscale.detach().flatten() for part in self._ranged())])

    @property
    def nugget(self) -> Tensor:
        """The current nugget."""
        return self._nugget().detach()

    def _nugget(self) -> Tensor:
        nugget: Tensor = self.raw_nugget.exp() + self.raw_nugget_constraint.lower_bound
        return nugget

    def _embed(self, x: Tensor) -> Tensor:
        return x if self.feature_map is None else call_network(self.feature_map, x)

    def _training_features(self) -> tuple[Tensor, Tensor, Tensor]:
        """The kernel's inputs, with the shift and stretch that made them.

        A network's features are standardised, so that it cannot gain likelihood by shrinking them.
        """
        raw = self._embed(self.x)
        shift, stretch = raw.mean(0), torch.ones_like(raw[0])
        if self.feature_map is not None:
            stretch = (raw.var(0) + 1e-12).sqrt()
        elif not isinstance(self._given["kernel"], str | Correlation):
            shift = torch.zeros_like(shift)  # the user's kernel need not be stationary
        return (raw - shift) / stretch, shift, stretch

    def _offset(self, x: Tensor) -> Tensor | float:
        return 0.0 if self.mean is None else call_network(self.mean, x)

    def _residuals(self, y: Tensor, x: Tensor, basis: Tensor) -> Tensor:
        """Outputs less their least-squares trend. That changes no result, and spares the solves a large offset."""
        return torch.addmm(y if self.mean is None else y - self._offset(x), basis, self.least_squares, alpha=-1)

    def _with_nugget(self, correlation: Tensor) -> Tensor:
        return correlation.diagonal_scatter(correlation.diagonal(0, -2, -1) + self._nugget(), 0, -2, -1)

    def forward(self, x: Tensor) -> gpytorch.distributions.MultivariateNormal:
        """The prior that all outputs share at `x`, before trend, variance and nugget."""
        _, shift, stretch = self._training_features()
        features = (self._embed(x) - shift) / stretch
        correlation = to_linear_operator(evaluate(self.covar_module, features, features))
        return gpytorch.distributions.MultivariateNormal(features.new_zeros(len(x)), correlation)

    def _log_likelihood(self, correlation: Tensor, y: Tensor) -> Tensor:
        basis = self.basis(self.x).detach()
        targets = (self._residuals(y, self.x, basis) / nonzero(self.sizes)).index_select(1, self.active)
        return linalg.log_likelihood(self._with_nugget(correlation), targets, basis)

    def log_likelihood(self) -> Tensor:
        """The log marginal likelihood, up to a constant that depends only on the data and the trend."""
        features = self._training_features()[0]
        return self._log_likelihood(evaluate(self.covar_module, features, features), self.y)

    def log_prior(self) -> Tensor:
        """The sum of all registered log priors."""
        terms = [prior.log_prob(closure(module)).sum() for _, module, prior, closure, _ in self.named_priors()]
        return sum(terms, self.x.new_zeros(()))

    def loss(self) -> Tensor:
        """What `fit` and Lightning minimise: minus the log marginal posterior, for each observed value.

        With a feature map, a penalty keeps the features from collapsing onto each other.
        """
        loss = -(self.log_likelihood() + self.log_prior()) / (len(self.x) * max(1, len(self.active)))
        return loss if self.feature_map is None else loss + fitting.collapse_penalty(self._training_features()[0])

    def fit(self, *, starts: int = 2, iterations: int = 200) -> Self:
        """Estimate whatever was left as None, and condition on the data.

        Args:
            starts: how many of the best points of a coarse grid L-BFGS starts from.
            iterations: the most L-BFGS iterations for each start, and the Adam steps for networks.
        """
        fitting.fit(self, count("starts", starts), count("iterations", iterations))
        return self.condition()

    def _posterior(self) -> linalg.Posterior:
        features, shift, stretch = self._training_features()
        basis = self.basis(self.x).detach()
        factor = linalg.cholesky(self._with_nugget(evaluate(self.covar_module, features, features)))
        fit = linalg.whiten(factor, self._residuals(self.y, self.x, basis), basis)
        weights = torch.linalg.solve_triangular(factor.mT, fit.residual, upper=True)
        coefficients = torch.linalg.solve_triangular(fit.r, fit.coefficients, upper=True) + self.least_squares
        variances = fit.squares() / fit.df
        return linalg.Posterior(features, shift, stretch, factor, weights, fit.q, fit.r, coefficients, variances)

    def condition(self) -> Self:
        """Condition on the data at the current hyperparameters, without estimating them."""
        self.eval()
        with torch.no_grad():
            self.posterior = self._posterior()
        self._conditioned_at, self._untrained = self._snapshot(), None
        return self

    @contextmanager
    def _tracking_gradients(self) -> Iterator[None]:
        """Condition with a graph, so that predictions are differentiable in every parameter."""
        kept = self._current()
        self.posterior = self._posterior()
        try:
            yield
        finally:
            self.posterior = kept

    def _snapshot(self) -> Tensor:
        return torch.cat([parameter.detach().flatten().double() for parameter in self.parameters()])

    def _require_fitted(self) -> None:
        """Also bring the posterior up to date, if the user's own optimiser has moved the parameters."""
        if self.x.device.type == "meta":
            return
        now = self._snapshot()
        if self._untrained is not None and torch.equal(now, self._untrained.to(now.device)):
            raise NotFittedError("This model has hyperparameters to estimate. Call fit() first.")
        if self._conditioned_at is None or not torch.equal(now, self._conditioned_at.to(now.device)):
            self.condition()
        self.eval()

    def _current(self) -> linalg.Posterior:
        if self.posterior is None:
            self._require_fitted()
        assert self.posterior is not None
        return self.posterior

    def _features(self, x: Tensor) -> Tensor:
        posterior = self._current()
        return (self._embed(x) - posterior.shift) / posterior.stretch

    def compile(self) -> None:
        """Fuse the product Matérn 5/2 with `torch.compile`, which needs a C++ compiler. Other kernels are unchanged."""
        self._compiled = True

    def _separable(self) -> Separable | None:
        """The fast path, where it applies. It is made once for each posterior."""
        if torch.is_grad_enabled() or self.x.device.type != "cpu":
            return None
        if self._fast[0] is not (posterior := self._current()):
            self._fast = (posterior, Separable.of(self.covar_module, posterior))
        return self._fast[1]

    def _cross_blocks(self, features: Tensor) -> Iterator[Tensor]:
        """Correlations with the training points, a block of rows at a time. A block is valid until the next."""
        kernel, known = self.covar_module, self._current().features
        rows = max(16, (CPU_BLOCK if features.device.type == "cpu" else DEVICE_BLOCK) // len(known))
        if torch.is_grad_enabled() or not isinstance(kernel, Correlation):
            yield evaluate(kernel, features, known)
            return
        known = kernel.scaled(known).mT.contiguous().mT
        work = [features.new_empty(min(rows, len(features)), len(known)) for _ in range(3)]
        for block in kernel.scaled(features).split(rows):
            scratch = work if len(block) == len(work[0]) else [part[: len(block)] for part in work]
            yield correlate(block, known, kernel.family, kernel.product, scratch)

    def _mean(self, x: Tensor) -> Tensor:
        """(point, output) predictive means of validated inputs."""
        posterior, features = self._current(), self._features(x)
        if (fast := self._separable()) is not None:
            kriged = fast.kriged(features, self._compiled)
        else:
            kriged = torch.cat([block @ posterior.weights for block in self._cross_blocks(features)])
        return torch.addmm(kriged, self.basis(x), posterior.coefficients) + self._offset(x)

    def _cross(self, features: Tensor) -> Tensor:
        cross, start = features.new_empty(len(features), len(self.x)), 0
        for block in self._cross_blocks(features):
            cross[start : start + len(block)] = block
            start += len(block)
        return cross

    def _local(self, x: Tensor) -> tuple[Tensor, Tensor]:
        """Means (point, output) without the mean network, and K* (point,) without the nugget."""
        posterior, features, basis = self._current(), self._features(x), self.basis(x)
        if (fast := self._separable()) is not None:
            kriged, correlation = fast.local(features, basis, self._compiled)
            return torch.addmm(kriged, basis, posterior.coefficients), correlation
        cross = self._cross(features)
        v, u = posterior.project(cross, basis)
        unexplained = diagonal(self.covar_module, features) - torch.linalg.vector_norm(v, dim=1).square()
        mean = torch.addmm(cross @ posterior.weights, basis, posterior.coefficients)
        return mean, unexplained.clamp_min(0) + u.square().sum(1)

    def _moments(self, x: Tensor, noise: float = 1.0) -> tuple[Tensor, Tensor]:
        """(point, output) predictive means and scales of validated inputs, with the share `noise` of the nugget."""
        parts = [self._local(block) for block in x.split(self._block_rows())]
        mean, correlation = (torch.cat(part) for part in zip(*parts, strict=True))
        correlation = correlation + noise * self._nugget()
        scale = (correlation[:, None] * self._current().variances).clamp_min(1e-300).sqrt()
        return mean + self._offset(x), scale

    def _block_rows(self) -> int:
        whole = self.x.device.type != "cpu" or self._separable() is not None
        return max(256, (DEVICE_BLOCK if whole else SOLVE_BLOCK) // len(self.x))

    @contextmanager
    def _queries(self, x: Any) -> Iterator[Tensor]:
        """Validate new inputs. Gradients flow to them if they ask for it, and never to the parameters."""
        self._require_fitted()
        points = as_matrix("x", x, "(point, input)").to(self.x.device)
        if points.shape[1] != self.x.shape[1] or points.is_complex():
            raise InputError(
                f"x must be real with shape (point, {self.x.shape[1]}), as in training; got {tuple(points.shape)}."
            )
        with torch.set_grad_enabled(torch.is_grad_enabled() and points.requires_grad), frozen(self):
            yield points

    def predict(self, x: Any, *, noise: bool = True) -> Predictive:
        """The Student-t distribution of each output at `x`, (point, output). It is differentiable in `x`.

        Args:
            noise: include the nugget, to predict an observation rather than the latent function.
        """
        with self._queries(x) as points:
            require_memory(4 * len(points) * self.y.shape[1], "That prediction", "Predict fewer points at a time.")
            return Predictive(self.df, *self._moments(points, noise), validate_args=False)

    def sample(self, x: Any, num_samples: int = 1, *, noise: bool = False, seed: int | None = 0) -> Tensor:
        """(sample, point, output) draws that are joint across the points; outputs are independent."""
        count("num_samples", num_samples)
        with self._queries(x) as points:
            size, outputs = len(points), self.y.shape[1]
            require_memory(6 * size**2 + 3 * num_samples * size * outputs, "A joint draw", "Draw at fewer points.")
            posterior, features = self._current(), self._features(points)
            v, u = posterior.project(self._cross(features), self.basis(points))
            covariance = evaluate(self.covar_module, features, features) - v @ v.mT + u @ u.mT
            root = covariance_root(self._with_nugget(covariance) if noise else covariance)
            draws = Draws(seed, points.device)
            half_df = points.new_full((num_samples, 1, outputs), self.df / 2)
            scale = (posterior.variances * half_df / draws.gamma(half_df)).sqrt()
            return self._mean(points) + scale * (root @ draws.normal((num_samples, size, outputs)))

    def weights(self, x: Any) -> tuple[Tensor, Tensor]:
        """The two sets of weights of Corollary 1.

        Returns:
            v, (point, training point): the predictive mean is v @ y.
            W, (output, training point): the predictive mean is the trend plus k(x) @ Wᵀ.
        """
        with self._queries(x) as points:
            posterior = self._current()
            v, u = posterior.project(self._cross(self._features(points)), self.basis(points))
            whitened = v + u @ posterior.q.mT
            average = torch.linalg.solve_triangular(posterior.factor, whitened, upper=False, left=False)
            return average, posterior.weights.mT

    def leave_one_out(self) -> Predictive:
        """The prediction of each training point from all the others, in closed form, hyperparameters held."""
        self._require_fitted()
        error, squared_scale = self._current().leave_one_out()
        return Predictive(self.df - 1, self.y - error, squared_scale.clamp_min(1e-300).sqrt(), validate_args=False)

    def sample_hyperparameters(self, n: int, *, method: str = "laplace", seed: int = 0) -> dict[str, Tensor]:
        """Posterior draws {"lengthscale": (n, p), "nugget": (n,)}, by "laplace" or by Pyro's "nuts"."""
        from .hyperposterior import sample_hyperparameters

        self._require_fitted()
        return sample_hyperparameters(self, count("n", n), choice("method", method, ["laplace", "nuts"]), seed)

    def _settings(self) -> dict[str, Any]:
        given = {**self._given, "feature_map": self.feature_map, "mean": self.mean}
        if given["lengthscale"] is not None:
            given["lengthscale"] = as_tensor("lengthscale", given["lengthscale"]).tolist()
        return {"x": self.x, "y": self.y, **given}

    def _sibling(self, x: Tensor, y: Tensor, **changes: Any) -> Self:
        """An unfitted model with the same settings, on other data."""
        return type(self)(**{**self._settings(), "x": x, "y": y, **changes})

    def _held(self, x: Tensor, y: Tensor) -> Self:
        """This model's hyperparameters and networks, conditioned on other data."""
        held = {"lengthscale": None, "nugget": self.nugget.item(), "prior": None}
        return self._sibling(x, y, kernel=self.covar_module, **held).condition()

    def _state(self) -> dict[str, Any]:
        self._require_fitted()
        raw = {name: value for name, value in self.named_parameters() if name.endswith(("raw_nugget", "lengthscale"))}
        state = {"raw": raw, "floor": self.raw_nugget_constraint.lower_bound.item(), "df": self.df}
        buffers = {name: getattr(self, name) for name in ("least_squares", "sizes", "active")}
        return {**state, **buffers, "basis": self.basis, "posterior": self.posterior}

    def _restore(self, state: dict[str, Any]) -> None:
        self.raw_nugget_constraint.lower_bound.fill_(state.pop("floor"))
        with torch.no_grad():
            for name, value in state.pop("raw").items():
                self.get_parameter(name).copy_(value)
        super()._restore(state)
        self._conditioned_at, self._untrained = self._snapshot(), None
