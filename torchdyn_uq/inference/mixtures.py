"""A mixture of Student-t distributions that is fitted to some particles, and proposes moves for others."""

import math
from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import one_hot

from ..support.factors import cholesky_or_nan
from ..support.random import RandomSource

DF = 8.0
PASSES = 8
#: The share of the moves that are fresh draws, and the shortest of the others, as a share of a part's spread.
FRESH = 0.5
SMALLEST_STEP = 0.1
#: A mode counts as visited once it holds this share of the particles.
VISITED = 0.01


class Modes(NamedTuple):
    """Laplace's approximations at some modes: (mode, size), (mode, size, size), and each log mass up to a constant."""

    means: Tensor
    covariances: Tensor
    log_masses: Tensor

    def unvisited(self, x: Tensor) -> "Modes | None":
        """Keep those that hardly any of some points (point, size) are near, or return None if there are none."""
        white = torch.linalg.solve_triangular(
            cholesky_or_nan(self.covariances), (x - self.means[:, None]).mT, upper=False
        )
        is_near = white.square().sum(1) < x.shape[1] + 3 * math.sqrt(2 * x.shape[1])
        is_empty = is_near.double().mean(1) < VISITED
        return Modes._make(part[is_empty] for part in self) if is_empty.any() else None


class StudentMixture(NamedTuple):
    """A batch of mixtures. Points are (..., point, size).

    Attributes:
        log_weights, means: (..., part) and (..., part, size).
        roots, whiteners: (..., part, size, size) a square root of each part's scale matrix, and its inverse.
    """

    log_weights: Tensor
    means: Tensor
    roots: Tensor
    whiteners: Tensor

    @classmethod
    def fit(cls, x: Tensor, parts: int, rng: RandomSource) -> "StudentMixture":
        """Fit it by expectation-maximisation, from the points' nearest neighbours among a few of them."""
        scaled = (x - x.mean(-2, keepdim=True)) / (x.std(-2, keepdim=True) + 1e-300)
        nearest = torch.cdist(scaled, scaled[..., rng.permutation(x.shape[-2])[:parts], :]).argmin(-1)
        mixture = cls._with_shares(x, one_hot(nearest, parts).mT.to(x))
        for _ in range(PASSES if parts > 1 else 0):
            mixture = cls._with_shares(x, mixture._log_parts(x)[0].softmax(-2))
        return mixture

    @classmethod
    def _with_shares(cls, x: Tensor, shares: Tensor) -> "StudentMixture":
        """Take the moments of each part's share, (..., part, point). A part with few points borrows from the rest."""
        counts = shares.sum(-1, keepdim=True) + 1e-9
        means = (shares @ x + 1e-9 * x[..., :1, :]) / counts
        centred = x[..., None, :, :] - means[..., None, :]
        scatter = (centred * shares[..., None]).mT @ centred
        borrowed = scatter.sum(-3, keepdim=True) * x.shape[-1] / x.shape[-2]
        covariance = (scatter + borrowed) / (counts[..., None] + x.shape[-1])
        eye = torch.eye(x.shape[-1], dtype=x.dtype, device=x.device)
        roots = cholesky_or_nan(covariance * (1 + 1e-12 * eye) + 1e-300 * eye)
        whiteners = torch.linalg.solve_triangular(roots, eye, upper=False)
        return cls((counts[..., 0] / x.shape[-2]).log(), means, roots, whiteners)

    def with_modes(self, modes: Modes, share: float) -> "StudentMixture":
        """Add a part at each of some modes. Together they get this share of the weight."""
        roots = cholesky_or_nan(modes.covariances)
        eye = torch.eye(roots.shape[-1], dtype=roots.dtype, device=roots.device)
        log_weights = (modes.log_masses / 2).log_softmax(0) + math.log(share)
        added = log_weights, modes.means, roots, torch.linalg.solve_triangular(roots, eye, upper=False)
        batch = self.log_weights.shape[:-1]
        kept = self._replace(log_weights=self.log_weights + math.log1p(-share))
        return StudentMixture._make(
            torch.cat([old, new.expand(*batch, *new.shape)], len(batch)) for old, new in zip(kept, added, strict=True)
        )

    def _log_parts(self, x: Tensor) -> tuple[Tensor, Tensor]:
        """Return the (..., part, point) log densities up to a constant, and the squared distances."""
        squares = ((x[..., None, :, :] - self.means[..., None, :]) @ self.whiteners.mT).square().sum(-1)
        heights = self.log_weights + self.whiteners.diagonal(0, -2, -1).log().sum(-1)
        return heights[..., None] - (DF + x.shape[-1]) / 2 * (squares / DF).log1p(), squares

    def propose(self, x: Tensor, rng: RandomSource) -> tuple[Tensor, Tensor]:
        """Make a move that would keep the mixture as it is. Return the new points, and log q(old) − log q(new).

        Half of the points are drawn afresh. The others take a step of random size within the part that they are in:
        the t-preconditioned Crank-Nicolson step (Grumitt, Karamanis and Seljak, 2024).
        """
        log_parts, squares = self._log_parts(x)
        kind, size, place = rng.uniform((3, *x.shape[:-1], 1))
        is_fresh = kind < FRESH
        chances = torch.where(is_fresh, self.log_weights.softmax(-1)[..., None, :], log_parts.softmax(-2).mT)
        part = (chances.cumsum(-1)[..., :-1] < place).sum(-1, keepdim=True)
        mean = self.means.take_along_dim(part, -2)
        rate = (DF + squares.mT.take_along_dim(part, -1) * ~is_fresh) / 2
        precision = rng.gamma(torch.full_like(rate, DF / 2).masked_fill(~is_fresh, (DF + x.shape[-1]) / 2)) / rate
        noise = (self.roots.take_along_dim(part[..., None], -3) @ rng.normal((*x.shape, 1)))[..., 0]
        step = torch.where(is_fresh, 1.0, SMALLEST_STEP ** size.square())
        new = mean + (1 - step.square()).sqrt() * (x - mean) + step * precision.rsqrt() * noise
        return new, log_parts.logsumexp(-2) - self._log_parts(new)[0].logsumexp(-2)
