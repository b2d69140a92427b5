"""Draws from the posterior of an exact ODE, by sequential Monte Carlo from the Laplace approximations at its modes.

The particles move from that proposal q to the posterior p through the densities q^(1 − β) p^β (Del Moral, Doucet and
Jasra, "Sequential Monte Carlo samplers", 2006). All of them are integrated in one batch.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn.utils.rnn import pad_sequence

from ...inference.kalman import covariance_root
from ...support.random import RandomSource
from .gauss_newton import Fit
from .problem import Problem

Density = Callable[[Tensor], Tensor]
DF = 6.0


def side_by_side(problem: Problem) -> tuple[Tensor, Tensor]:
    """The observations and the controls as (run, time, ·). Past a run's end they are NaN, and its last controls."""
    lengths = list(problem.lengths)
    y = pad_sequence(list(problem.y[0].split(lengths)), True, math.nan)
    rows = torch.arange(y.shape[1] - 1, device=y.device)
    return y, torch.stack([run[rows.clamp_max(len(run) - 1)] for run in problem.controls[0].split(lengths)])


def log_posterior(problem: Problem) -> Density:
    """Build the log posterior of the unknowns and the noise's z, (particle, ·). It is −inf where a run blows up."""
    system = problem.system
    y, controls = side_by_side(problem)

    def density(points: Tensor) -> Tensor:
        unknowns, noise = points.tensor_split([sum(problem.sizes)], 1)
        parts = problem.parts(unknowns)
        draw = system.draw(parts.shared, parts.per_run, parts.weights)
        shown = system.run(system.initial.values(parts.initial), controls, draw)
        sd = system.noise.values(noise)[:, None, None]
        terms = (((shown - y) / sd).square() / 2 + sd.log()).masked_fill(y.isnan(), 0.0)
        total = problem.log_prior(unknowns) + system.noise.log_prob(noise) - terms.sum((1, 2, 3))
        return total.nan_to_num(-math.inf, -math.inf, -math.inf)

    return density


class StudentMixture(NamedTuple):
    """Equal parts of some multivariate Student-t distributions, with (part, size) means and square roots of scales."""

    means: Tensor
    roots: Tensor

    @classmethod
    def at_modes(cls, fit: Fit, within: float = 10.0) -> "StudentMixture":
        """At each distinct mode whose log evidence is within so much of the first's."""
        means = torch.cat([fit.guess.unknowns, fit.guess.noise], 1)
        roots = torch.stack(
            [torch.block_diag(root, sd.diag()) for root, sd in zip(fit.root, fit.noise_sd, strict=True)]
        )
        kept = [0]
        for k in range(1, len(means)):
            is_new = torch.linalg.solve(roots[kept], means[k] - means[kept]).norm(dim=1).min() > 1
            kept += [k] if is_new and fit.evidence[k] > fit.evidence[0] - within else []
        return cls(means[kept], roots[kept])

    @classmethod
    def around(cls, points: Tensor) -> "StudentMixture":
        """One part, with about the moments of some points."""
        mean = points.mean(0)
        covariance = (points - mean).mT @ (points - mean) / (len(points) - 1)
        return cls(mean[None], covariance_root(covariance)[None] * math.sqrt(1 - 1 / DF))

    def sample(self, count: int, rng: RandomSource) -> Tensor:
        """(count, size)."""
        half = self.means.new_full((count, 1, 1), DF / 2)
        white = rng.normal((count, 1, self.means.shape[1])) * (half / rng.gamma(half)).sqrt()
        every = self.means + torch.einsum("pij,ckj->cpi", self.roots, white)
        return every.take_along_dim(rng.integers(len(self.means), count)[:, None, None], 1)[:, 0]

    def log_prob(self, points: Tensor) -> Tensor:
        """Up to a constant."""
        white = torch.linalg.solve_ex(self.roots, (points - self.means[:, None]).mT).result
        kernel = -(DF + points.shape[1]) / 2 * (white.square().sum(1) / DF).log1p()
        return (kernel - torch.linalg.slogdet(self.roots).logabsdet[:, None]).logsumexp(0)


@dataclass(frozen=True)
class SequentialMonteCarlo:
    """The sampler's tuning.

    Attributes:
        islands, particles: groups that are resampled apart and serve as chains, and the size of each.
        kept: each rise of β keeps this share of the effective sample size.
        moves: the accepted Metropolis moves of a particle, on average: after each rise, and at the end.
        calls: the most calls of the field, and `sweeps` the fewest and the most evaluations of the posterior.
    """

    islands: int = 4
    particles: int = 500
    kept: float = 0.5
    moves: tuple[float, float] = (2.0, 20.0)
    calls: int = 200_000
    sweeps: tuple[int, int] = (12, 300)

    def budget(self, problem: Problem) -> int:
        """How many evaluations of the posterior the calls allow. It is 0 if they are too few to be of use."""
        longest = max(problem.lengths)
        # Many runs side by side cost more than one.
        cost = 4 * problem.system.substeps * max(longest, problem.y.shape[1] / 4)
        return min(int(self.calls / cost), self.sweeps[1]) if self.calls >= self.sweeps[0] * cost else 0

    def _rise(self, ratios: Tensor, most: float) -> float:
        """The largest rise of β, up to `most`, for particles with these log ratios p / q."""
        rises = most * 0.8 ** torch.arange(120, dtype=ratios.dtype, device=ratios.device)
        weights = (rises[:, None] * ratios).softmax(1)
        enough = 1 / weights.square().sum(1) >= self.kept * ratios.isfinite().sum()
        return float(rises[enough.byte().argmax()])

    def _systematic_resample(self, log_weights: Tensor, rng: RandomSource) -> Tensor:
        """(particle,) the parents, by systematic resampling within each island."""
        mass = log_weights.view(self.islands, -1).softmax(1).cumsum(1)
        ranks = torch.arange(self.particles, device=mass.device)
        parents = torch.searchsorted(mass, (ranks + rng.uniform((self.islands, 1))) / self.particles)
        first = self.particles * torch.arange(self.islands, device=mass.device)[:, None]
        return (first + parents.clamp_max(self.particles - 1)).flatten()

    def sample(self, target: Density, start: StudentMixture, sweeps: int, rng: RandomSource) -> Tensor | None:
        """(island, particle, size) draws; None if the posterior is not reached in so many evaluations."""
        count = self.islands * self.particles
        points = start.sample(count, rng)
        ratios = target(points) - start.log_prob(points)
        if not ratios.view(self.islands, -1).isfinite().any(1).all():
            return None
        beta = 0.0
        stride = 2.38 / math.sqrt(2 * points.shape[1])
        while beta < 1 and sweeps > 0:
            rise = self._rise(ratios, 1 - beta)
            beta = 1.0 if rise >= 1 - beta else beta + rise
            parents = self._systematic_resample(rise * ratios, rng)
            points = points[parents]
            ratios = ratios[parents]
            moved = 0.0
            while moved < self.moves[beta == 1] and sweeps > 0:
                sweeps -= 1
                if sweeps % 2:  # a fresh point, wherever the particle is
                    around = StudentMixture.around(points)
                    proposed = around.sample(count, rng)
                    odds = around.log_prob(points) - around.log_prob(proposed)
                else:  # a step along the difference of two others
                    first, second = (points[rng.permutation(count)] for _ in range(2))
                    proposed = points + stride * (first - second)
                    odds = torch.zeros_like(ratios)
                base = start.log_prob(proposed)
                new_ratios = target(proposed) - base
                odds = odds + base - start.log_prob(points) + beta * (new_ratios - ratios)
                accepted = rng.uniform((count,)).log() < odds
                points = torch.where(accepted[:, None], proposed, points)
                ratios = torch.where(accepted, new_ratios, ratios)
                rate = float(accepted.double().mean())
                stride *= 1.0 if sweeps % 2 else math.exp(2 * (rate - 0.25))
                moved += rate
        return points.unflatten(0, (self.islands, -1)) if beta == 1 else None
