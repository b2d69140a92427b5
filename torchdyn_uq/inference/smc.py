"""Sequential Monte Carlo from the prior to the posterior (Del Moral, Doucet and Jasra, 2006).

The likelihood enters by degrees: a few rows at a time (Chopin, 2002), each lot raised to a power that climbs to 1.
Early rows pin down a frequency before later ones can alias it. The particles live on *islands* that are resampled
apart, so a mode that some of them miss, and cannot jump to, shows as a disagreement.
"""

import math
from dataclasses import dataclass
from typing import NamedTuple

import torch
from torch import Tensor

from ..support.random import RandomSource
from .mixtures import Modes
from .smc_moves import Mover, Particles, Points, Target, Tempered


class Sampled(NamedTuple):
    """The particles, island after island.

    Attributes:
        log_evidence: (island,) each island's estimate. It lacks any mode that only the search found.
        has_settled: the particles had stopped drifting, and were at every mode that matters.
    """

    particles: Particles
    log_evidence: Tensor
    has_settled: bool


@dataclass(frozen=True)
class SequentialMonteCarlo:
    """The sampler's tuning.

    Attributes:
        islands, particles: how many there are of the first, and of the second on each.
        fewest_rows, growth: the first lot has at least so many rows, and each later one multiplies them by so much.
        kept: each rise of the power keeps this share of the effective sample size.
        memory, final_memory: particles move until they are no more correlated than this with where they were. The
            first holds after each rise, on average over the unknowns, and the second at the end, for every one.
        sweeps, final_sweeps: the fewest and the most evaluations of the likelihood for those moves.
        block, drift: at the end they also move until, in so many sweeps, no mean changes by this share of its spread.
        starts: so many points from all along the way are climbed from, to offer modes that the particles have lost.
        most_rises, most_work: it gives up after so many rises, or once it has evaluated so many rows.
    """

    islands: int = 4
    particles: int = 500
    fewest_rows: int = 12
    growth: int = 3
    kept: float = 0.5
    memory: float = 0.5
    final_memory: float = 0.5
    sweeps: tuple[int, int] = (3, 12)
    final_sweeps: tuple[int, int] = (12, 96)
    block: int = 6
    drift: float = 0.08
    starts: int = 128
    most_rises: int = 200
    most_work: float = math.inf

    def sample(self, target: Target, rng: RandomSource) -> Sampled | None:
        """Draw from the posterior. Return None if it was not reached."""
        points = target.sample_prior(self.islands * self.particles, rng)
        mover = Mover(target, points, rng)
        log_evidence = points.shared.new_zeros(self.islands)
        trail = [points]
        for rows in self._lots(target.rows):
            level = Tempered(target, rows, 0.0)
            particles = level.evaluate(points)
            while level.power < 1:
                if not particles.entering.sum(1).view(self.islands, -1).isfinite().any(1).all():
                    return None
                rise = self._rise(particles.entering.sum(1), 1 - level.power)
                log_weights = (rise * particles.entering.sum(1)).view(self.islands, -1)
                log_evidence = log_evidence + log_weights.logsumexp(1) - math.log(self.particles)
                level = level._replace(power=1.0 if rise >= 1 - level.power else level.power + rise)
                particles = particles.take(resample(log_weights, rng))
                particles = level.sharpen(particles)
                if not level.is_posterior:
                    if len(trail) > self.most_rises or mover.work > self.most_work:
                        return None
                    particles = self._move(mover, level, particles)
                trail.append(particles.points)
            points = particles.points
        chosen = rng.permutation(len(points.shared))[: -(-self.starts // len(trail))]
        starts = Points(*(torch.cat([x[chosen] for x in part]) for part in zip(*trail, strict=True)))
        modes = target.find_modes(starts)
        mover.modes = modes and modes.unvisited(points.flat())
        particles, has_settled = self._settle(mover, level, particles)
        return Sampled(particles, log_evidence, has_settled)

    def pool(self, sampled: Sampled, rng: RandomSource) -> Particles:
        """Merge islands that disagree, each weighed by its evidence."""
        log_weights = sampled.log_evidence.repeat_interleave(self.particles)
        return sampled.particles.take(resample(log_weights[None], rng))

    def _lots(self, rows: int) -> list[tuple[int, int]]:
        """List the first row of each lot, and the row after its last."""
        edges = [rows]
        while edges[0] >= self.growth * self.fewest_rows:
            edges.insert(0, edges[0] // self.growth)
        return list(zip([0, *edges], edges, strict=False))

    def _rise(self, log_likelihood: Tensor, most: float) -> float:
        """Find the largest rise of the power, up to `most`, that keeps enough of the particles alive."""
        by_island = log_likelihood.view(self.islands, -1)
        alive = by_island.isfinite().sum(1)

        def largest_of(rises: Tensor) -> Tensor:
            weights = (rises[:, None, None] * by_island).softmax(2)
            is_enough = (1 / weights.square().sum(2) / alive).mean(1) >= self.kept
            return torch.where(is_enough, rises, rises[-1]).max()

        steps = torch.arange(40, dtype=by_island.dtype, device=by_island.device)
        rough = largest_of(most * 0.2**steps)
        return float(largest_of((5 * rough * 0.9 ** steps[:17]).clamp_max(most)))

    def _move(self, mover: Mover, level: Tempered, particles: Particles) -> Particles:
        mover.mixtures.clear()
        start = particles.points
        for sweep in range(1, self.sweeps[1] + 1):
            particles = mover.sweep(level, particles)
            if sweep >= self.sweeps[0] and self._memory(start, particles.points).mean() < self.memory:
                break
        return particles

    def _settle(self, mover: Mover, level: Tempered, particles: Particles) -> tuple[Particles, bool]:
        """Move the particles at the posterior. Say whether they stopped drifting."""
        start = particles.points
        fewest, most = self.final_sweeps
        for sweeps in range(self.block, most + 1, self.block):
            mover.mixtures.clear()
            before = particles
            for _ in range(self.block):
                particles = mover.sweep(level, particles)
            old, new = (torch.cat([x.shared, level.log_density(x)[:, None]], 1) for x in (before, particles))
            is_still = bool(((new - old).mean(0).abs() < self.drift * new.std(0)).all())
            if sweeps >= fewest and is_still and self._memory(start, particles.points).max() < self.final_memory:
                break
        return particles, is_still and not _lacks_a_mode(level, particles, mover.modes)

    def _memory(self, before: Points, after: Points) -> Tensor:
        """Return each unknown's correlation between two sets of points. A run's unknowns are averaged over the runs."""
        found = []
        for old, new in (pair for pair in zip(before, after, strict=True) if pair[0].numel()):
            old, new = (part.unflatten(0, (self.islands, -1)) for part in (old, new))
            memory = 1 - (new - old).square().mean((0, 1)) / (old.var(1) + new.var(1)).mean(0)
            found.append(memory.nan_to_num(1.0) if memory.ndim == 1 else memory.nan_to_num(1.0).mean(0))
        return torch.cat(found)


def _lacks_a_mode(level: Tempered, particles: Particles, modes: Modes | None) -> bool:
    """Say whether the greatest of some modes is far above every particle."""
    if modes is None:
        return False
    shared, own = modes.means[:1].tensor_split([particles.shared.shape[1]], 1)
    peak = level.log_density(level.evaluate(Points(shared, own.view_as(particles.own[:1]))))
    return bool(peak > level.log_density(particles).max() + modes.means.shape[1] / 2 + 2)


def resample(log_weights: Tensor, rng: RandomSource) -> Tensor:
    """Return each particle's parent, by systematic resampling within each row of weights (island, particle)."""
    islands, size = log_weights.shape
    mass = log_weights.softmax(1).cumsum(1)
    places = (torch.arange(size, device=mass.device) + rng.uniform((islands, 1))) / size
    parents = torch.searchsorted(mass, places * mass[:, -1:]).clamp_max(size - 1)
    return (parents + size * torch.arange(islands, device=mass.device)[:, None]).flatten()
