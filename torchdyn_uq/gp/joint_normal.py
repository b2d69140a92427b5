"""The joint distribution of a PP-GP's outputs at each point, for Pyro."""

import math
from collections.abc import Callable
from typing import Any, ClassVar

import pyro.distributions as dist
import torch
from pyro.distributions.torch_distribution import TorchDistribution
from torch import Tensor

from .output_correlation import OutputCorrelation

#: Gives the means and the standard deviations, (point, output), at points (point, input).
Moments = Callable[[Tensor], tuple[Tensor, Tensor]]
#: The factors of so many values are held at once.
FACTOR_VALUES = 2**23
#: So many outputs are summed at a time, which keeps the work in the cache.
CACHED_OUTPUTS = 128


def _low_rank_normal(moments: Moments, correlation: OutputCorrelation, x: Tensor, noise: Tensor) -> Any:
    mean, sd = (part.reshape(*x.shape[:-1], -1) for part in moments(x.reshape(-1, x.shape[-1])))
    diagonal = torch.addcmul(noise.square(), sd.square(), correlation.own)
    return dist.LowRankMultivariateNormal(mean, sd[..., None] * correlation.factors, diagonal, validate_args=False)


class BlockedNormal(TorchDistribution):
    """A `LowRankMultivariateNormal` at each of many points, whose factors would not fit in memory together.

    Args:
        x: (point, input).
        noise: standard deviations, for all the outputs or for each.
    """

    arg_constraints: ClassVar[dict[str, Any]] = {}
    support = dist.constraints.real_vector
    has_rsample = True

    def __init__(self, moments: Moments, correlation: OutputCorrelation, x: Tensor, noise: Tensor) -> None:
        super().__init__(x.shape[:1], correlation.own.shape, validate_args=False)
        self.moments = moments
        self.correlation = correlation
        self.x = x
        self.noise = noise

    def _blocks(self, values_for_a_point: int) -> list[slice]:
        size = max(1, FACTOR_VALUES // values_for_a_point)
        return [slice(start, start + size) for start in range(0, len(self.x), size)]

    @property
    def mean(self) -> Tensor:
        """(point, output)."""
        return self.moments(self.x)[0]

    @property
    def variance(self) -> Tensor:
        """(point, output)."""
        return self.moments(self.x)[1].square() + self.noise.square()

    def log_prob(self, value: Tensor) -> Tensor:
        """Evaluate the density of (..., output) values, which broadcast against the points."""
        value = value.expand(torch.broadcast_shapes(value.shape, self.shape()))
        blocks = self._blocks(4 * value[..., 0, :].numel())
        return torch.cat([self._log_density(self.x[points], value[..., points, :]) for points in blocks], -1)

    def _log_density(self, x: Tensor, value: Tensor) -> Tensor:
        """Woodbury's identity, in each output's standard deviations, where all the points have the same factors."""
        factors, own = self.correlation
        mean, sd = self.moments(x)
        errors = (value - mean) / sd
        precisions = 1 / (own + (self.noise / sd).square())
        pieces = zip(factors.split(CACHED_OUTPUTS), precisions.split(CACHED_OUTPUTS, 1), strict=True)
        eye = torch.diag(torch.ones_like(factors[0]))
        root = torch.linalg.cholesky(sum(((piece.mT * each[:, None]) @ piece for piece, each in pieces), eye))
        shared = torch.linalg.solve_triangular(root, ((errors * precisions) @ factors)[..., None], upper=False)
        squares = (errors.square() * precisions).sum(-1) - shared.square().sum((-2, -1))
        volume = (sd * precisions.rsqrt()).log().sum(1) + root.diagonal(0, 1, 2).log().sum(1)
        return -squares / 2 - volume - len(own) * math.log(2 * math.pi) / 2

    def rsample(self, sample_shape: Any = ()) -> Tensor:
        """Draw (..., point, output) values, independently at each point."""
        blocks = self._blocks(self.correlation.factors.numel())
        normals = (_low_rank_normal(self.moments, self.correlation, self.x[points], self.noise) for points in blocks)
        return torch.cat([normal.rsample(sample_shape) for normal in normals], -2)


def joint_normal(moments: Moments, correlation: OutputCorrelation, x: Tensor, noise: Tensor) -> Any:
    """Make the distribution at points (..., input). Pyro's own serves wherever it fits in memory."""
    is_large = x.ndim == 2 and noise.ndim < 2 and len(x) > 1 and len(x) * correlation.factors.numel() > FACTOR_VALUES
    return (BlockedNormal if is_large else _low_rank_normal)(moments, correlation, x, noise)
