"""The emission: from what a process puts out to an observation."""

import math

import torch
from torch import Tensor

from ..support.module import Float64Module
from ..support.random import RandomSource
from .counts import as_counts
from .noise import NoiseLaw, noise_factor

ALL = slice(None)


class Readout(Float64Module, tag="readout"):
    """The map from a transition's output z to an observation: z @ matrix + offset + noise · ε.

    Args:
        matrix: (latent, state), or None for the identity.
        offset: (state,), or None for zero.
        noise: (state,) standard deviations of independent noise, which is not fed back; or None.
        bounds: (2, state) the least and the greatest observation, or None.
        law: of the noise, if it is not Gaussian and of one size. It goes with no `matrix`.
        counts: (state,) True for the columns whose samples are whole numbers; or None.
    """

    matrix: Tensor | None
    offset: Tensor | None
    noise: Tensor | None
    bounds: Tensor | None
    counts: Tensor | None

    def __init__(
        self,
        matrix: Tensor | None = None,
        offset: Tensor | None = None,
        noise: Tensor | None = None,
        bounds: Tensor | None = None,
        law: NoiseLaw | None = None,
        counts: Tensor | None = None,
    ) -> None:
        super().__init__()
        self.law = law
        self.hold(matrix=matrix, offset=offset, noise=noise, bounds=bounds, counts=counts)

    def forward(self, z: Tensor, columns: slice | Tensor = ALL) -> Tensor:
        """The mean of some columns of the observation."""
        values = z[..., columns] if self.matrix is None else z @ self.matrix[:, columns]
        return values if self.offset is None else values + self.offset[columns]

    def sample(self, z: Tensor, rng: RandomSource, columns: slice | Tensor = ALL) -> Tensor:
        """Some columns of the observation, with noise."""
        values = self(z, columns)
        if self.noise is None:
            return values
        size = self.noise if self.law is None else self.noise * self.law(self(z))
        return values + size[..., columns] * rng.student_t(values.shape, self.df)

    @property
    def df(self) -> float:
        """The degrees of freedom of the noise's tails."""
        return math.inf if self.law is None or self.law.df is None else self.law.df

    def noise_at(self, y: Tensor) -> Tensor | None:
        """Return the size of the noise at some observations, (..., state), or None if there is none."""
        return None if self.noise is None else self.noise * noise_factor(self.law, y)

    def clamp_to_bounds(self, values: Tensor, columns: slice | Tensor = ALL) -> Tensor:
        """Bring some columns of observations within the bounds."""
        return values if self.bounds is None else values.clamp(self.bounds[0, columns], self.bounds[1, columns])

    def finish(self, samples: Tensor, rng: RandomSource, columns: slice | Tensor = ALL) -> Tensor:
        """Make some columns of calibrated samples (sample, step, column) values that could be observed."""
        if self.counts is not None:
            samples = torch.where(self.counts[columns], as_counts(samples, rng), samples)
        return self.clamp_to_bounds(samples, columns)

    def variance(self, root: Tensor) -> Tensor:
        """(steps, state) variances, where z has covariance rootᵀ root, with `root` (steps, any, latent)."""
        if self.matrix is None:
            variance = root.square().sum(-2)
        else:
            rows = max(1, 2**21 // (root.shape[-2] * self.matrix.shape[1]))
            variance = torch.cat([(block @ self.matrix).square().sum(-2) for block in root.split(rows)])
        return variance if self.noise is None else variance + self.noise.square()
