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
from .diagnostics import convergence
from .mixtures import Modes
from .smc_moves import Mover, Particles, Points, Target, Tempered

#: The target's accuracy is checked whenever the power has grown by this factor.
SHARPENING = 3.0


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
        fewest_effective: and until their effective sample size is this large.
        starts: so many prior draws are climbed from, and as many points from along the way, to find any lost modes.
        most_rises, most_work: it gives up after so many rises, or once it expects to need more work; see `Mover`.
    """

    islands: int = 4
    particles: int = 500
    fewest_rows: int = 12
    growth: int = 3
    kept: float = 0.75
    memory: float = 0.5
    final_memory: float = 0.5
    sweeps: tuple[int, int] = (3, 5)
    final_sweeps: tuple[int, int] = (12, 96)
    block: int = 6
    drift: float = 0.08
    fewest_effective: int = 100
    starts: int = 200
    most_rises: int = 200
    most_work: float = math.inf

    def sample(self, target: Target, rng: RandomSource) -> Sampled | None:
        """Draw from the posterior. Return None if it was not reached."""
        points = target.sample_prior(self.islands * self.particles, rng)
        mover = Mover(target, points, rng)
        log_evidence = points.shared.new_zeros(self.islands)
        trail = [points]
        has_settled = True
        for lot in self._lots(target.rows):
            level = Tempered(target, lot, 0.0)
            particles = level.evaluate(trail[-1])
            sharpened_at = 0.0
            while level.power < 1:
                by_island = particles.entering.sum(1).view(self.islands, -1)
                if by_island.amax(1).min() == -math.inf:
                    return None
                rise = self._rise(by_island, 1 - level.power)
                log_evidence = log_evidence + (rise * by_island).logsumexp(1) - math.log(self.particles)
                level = level._replace(power=1.0 if rise >= 1 - level.power else level.power + rise)
                if len(trail) > self.most_rises or mover.work + self._work_ahead(level) > self.most_work:
                    return None
                particles = particles.take(resample(rise * by_island, rng))
                if level.power == 1 or level.power > SHARPENING * sharpened_at:
                    particles = level.sharpen(particles)
                    sharpened_at = level.power
                # Modes are sought where that is cheapest: once the first lot is in.
                ends_first_lot = level.power == 1 and lot[0] == 0
                mover.modes = self._lost_modes(level, trail, particles, rng) if ends_first_lot else None
                if level.is_posterior or mover.modes is not None:
                    particles, is_still = self._settle(mover, level, particles)
                    has_settled &= is_still
                else:
                    particles = self._move(mover, level, particles)
                trail.append(particles.points)
        return Sampled(particles, log_evidence, has_settled)

    def _work_ahead(self, level: Tempered) -> float:
        """Guess at the work that is left in a lot. The power about doubles at each rise."""
        return -math.log(level.power) * 2 * self.sweeps[0] * level.lot[1] * level.target.effort

    def _lost_modes(self, level: Tempered, trail: list[Points], now: Particles, rng: RandomSource) -> Modes | None:
        """Climb from the prior and from each step of the way, and keep the modes where no particles are."""
        order = rng.permutation(len(now.shared))
        chosen = [order[-self.starts :], *[order[: self.starts // len(trail)]] * (len(trail) - 1)]
        parts = [Points(points.shared[rows], points.own[rows]) for points, rows in zip(trail, chosen, strict=True)]
        starts = Points(*map(torch.cat, zip(*parts, strict=True)))
        modes = level.target.find_modes(starts, level.lot[1])
        return modes and modes.unvisited(now.points.flat())

    def agreement(self, particles: Particles) -> tuple[float, float]:
        """Return the worst R-hat and effective sample size, with the islands as chains."""
        return convergence(particles.points.flat().unflatten(0, (self.islands, -1)))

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

    def _rise(self, by_island: Tensor, most: float) -> float:
        """Find the largest rise of the power, up to `most`, that keeps enough of the particles alive."""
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
            has_forgotten = self._memory(start, particles.points).max() < self.final_memory
            if sweeps >= fewest and is_still and has_forgotten and self.agreement(particles)[1] > self.fewest_effective:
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
