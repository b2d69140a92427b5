"""The two distributions that Pyro lacks, with bijections that let NUTS and SVI run on them."""

import math
from typing import Any, ClassVar

import torch
from pyro.distributions import TorchDistribution
from torch import Tensor
from torch.distributions import Transform, biject_to, constraints, transform_to, transforms
from torch.linalg import solve_triangular

from ...support.factors import cholesky_or_nan


class Mapped(constraints.Constraint):
    """A set of matrices with its own bijection, chosen so that the posterior is near a standard normal."""

    event_dim = 2

    def __init__(self, transform: Transform) -> None:
        self.transform = transform

    def check(self, value: Tensor) -> Tensor:
        return value.isfinite().flatten(-2).all(-1)


for _registry in (biject_to, transform_to):
    _registry.register(Mapped, lambda constraint: constraint.transform)


class CovarianceTransform(Transform):
    """From a vector z to G L Lᵀ Gᵀ, where L is lower triangular with entries `size` · z and a log diagonal."""

    domain = constraints.real_vector
    codomain = constraints.positive_definite
    bijective = True

    def __init__(self, guess: Tensor, size: float) -> None:
        super().__init__()
        self.guess = guess
        self.size = size
        self.order = len(guess)
        self.rows, self.columns = torch.tril_indices(self.order, self.order, device=guess.device)

    def _call(self, z: Tensor) -> Tensor:
        lower = z.new_zeros(*z.shape[:-1], self.order, self.order)
        lower[..., self.rows, self.columns] = self.size * z
        root = self.guess @ (lower.tril(-1) + torch.diag_embed(lower.diagonal(0, -2, -1).exp()))
        return root @ root.mT

    def _inverse(self, covariance: Tensor) -> Tensor:
        lower = solve_triangular(self.guess, cholesky_or_nan(covariance), upper=False)
        lower = lower.tril(-1) + torch.diag_embed(lower.diagonal(0, -2, -1).log())
        return lower[..., self.rows, self.columns] / self.size

    def log_abs_det_jacobian(self, z: Tensor, covariance: Tensor) -> Tensor:
        powers = self.order + 1 - torch.arange(self.order, device=z.device)
        constant = (self.order + 1) * self.guess.diagonal().log().sum() + self.order * math.log(2)
        varying = (powers * self.size * z[..., self.rows == self.columns]).sum(-1)
        return varying + constant + len(self.rows) * math.log(self.size)

    def forward_shape(self, shape: Any) -> torch.Size:
        return torch.Size((*shape[:-1], self.order, self.order))

    def inverse_shape(self, shape: Any) -> torch.Size:
        return torch.Size((*shape[:-2], len(self.rows)))


class _MatrixDistribution(TorchDistribution):
    arg_constraints: ClassVar[dict[str, Any]] = {}

    def __init__(self, shape: torch.Size, transform: Transform) -> None:
        self._support = Mapped(transform)
        super().__init__(shape[:-2], shape[-2:], validate_args=False)

    @property
    def support(self) -> Mapped:
        return self._support


class InverseWishart(_MatrixDistribution):
    """Σ with density proportional to |Σ|^(−(df + r + 1) / 2) exp(−tr(SᵀS Σ⁻¹) / 2), where S is `scale_root`.

    `near` is a likely value and `size` its relative uncertainty. They shape the bijection, not the density.
    """

    def __init__(self, df: float, scale_root: Tensor, near: Tensor, size: float) -> None:
        self.df = df
        self.scale_root = scale_root
        super().__init__(scale_root.shape, CovarianceTransform(cholesky_or_nan(near), size))

    def sample(self, sample_shape: Any = ()) -> Tensor:
        shape = self._extended_shape(torch.Size(sample_shape))
        like = self.scale_root
        df = self.df - torch.arange(len(like), dtype=like.dtype, device=like.device)
        diagonal = torch.distributions.Chi2(df).sample(shape[:-2]).sqrt()
        bartlett = like.new_empty(shape).normal_().tril(-1) + torch.diag_embed(diagonal)
        root: Tensor = solve_triangular(bartlett, like, upper=False)
        return root.mT @ root

    def log_prob(self, value: Tensor) -> Tensor:
        order = len(self.scale_root)
        factor = cholesky_or_nan(value)
        trace: Tensor = solve_triangular(factor, self.scale_root.mT, upper=False).square().sum((-2, -1))
        constant = self.df * (self.scale_root.diagonal().abs().log().sum() - order / 2 * math.log(2))
        constant = constant - torch.mvlgamma(value.new_tensor(self.df / 2), order)
        return constant - (self.df + order + 1) * factor.diagonal(0, -2, -1).log().sum(-1) - trace / 2


class MatrixNormal(_MatrixDistribution):
    """A matrix whose columns are independent: column j is normal with covariance `column_scale[j]`² Σ.

    `near` is a likely value and `size` its uncertainty. They shape the bijection, not the density.
    """

    def __init__(self, loc: Tensor, covariance: Tensor, column_scale: Tensor, near: Tensor, size: Tensor) -> None:
        self.loc = loc
        self.factor = cholesky_or_nan(covariance)
        self.column_scale = column_scale
        super().__init__(
            torch.broadcast_shapes(covariance.shape[:-2], loc.shape[:-2]) + loc.shape[-2:],
            transforms.AffineTransform(near, size, event_dim=2),
        )

    def sample(self, sample_shape: Any = ()) -> Tensor:
        white = self.loc.new_empty(self._extended_shape(torch.Size(sample_shape))).normal_()
        return self.loc + self.factor @ white * self.column_scale

    def log_prob(self, value: Tensor) -> Tensor:
        rows, columns = self.loc.shape[-2:]
        white: Tensor = solve_triangular(self.factor, (value - self.loc) / self.column_scale, upper=False)
        volume = columns * self.factor.diagonal(0, -2, -1).log().sum(-1) + rows * self.column_scale.log().sum()
        return -white.square().sum((-2, -1)) / 2 - volume - rows * columns / 2 * math.log(2 * math.pi)
