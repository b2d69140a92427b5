"""The Metropolis moves of a population of particles.

A model has unknowns that all its runs share, and unknowns that each run has for itself. Given the first, the runs are
independent, so one evaluation of the likelihood moves every run's own unknowns, and each is accepted by itself.
"""

import math
from collections.abc import Callable
from itertools import cycle
from typing import Any, NamedTuple, Protocol

import torch
from torch import Tensor

from ..support.random import RandomSource
from .mixtures import Modes, StudentMixture

#: A mixture has at most so many parts in all its blocks, and so many particles for each unknown of each part.
MOST_PARTS = 16
POINTS_TO_AN_UNKNOWN = 16
#: The share of a mixture's weight that goes to the modes which a search has found.
MODES_SHARE = 0.3
#: A proposal is refused unseen if it would need a log likelihood this far above any particle's. Far in the prior's
#: tails, a likelihood can be very slow to work out.
HOPELESS = 10.0
#: With more unknowns than this in all, they are moved only in blocks.
MOST_JOINT = 16
#: The moves of the unknowns that only the priors read, for each move that needs the likelihood.
FREE_MOVES = 4


class Points(NamedTuple):
    """The unknowns: (particle, shared) and (particle, run, own)."""

    shared: Tensor
    own: Tensor

    def flat(self) -> Tensor:
        """Put all of a particle's unknowns in one row."""
        return torch.cat([self.shared, self.own.flatten(1)], 1)


class Target(Protocol):
    """A posterior.

    Attributes:
        rows: in the longest run.
        is_hierarchy: the prior of the runs' own unknowns depends on the shared ones.
        effort: the work of one row, which rises as it sharpens.
    """

    rows: int
    is_hierarchy: bool
    effort: float

    def sample_prior(self, count: int, rng: RandomSource) -> Points:
        """Draw from the prior."""
        ...

    def log_prior(self, points: Points) -> tuple[Tensor, Tensor]:
        """Return that of the shared unknowns, (particle,), and that of each run's own, (particle, run)."""
        ...

    def log_likelihood(self, points: Points, rows: int) -> Tensor:
        """Return that of each of the first rows, (particle, run, row)."""
        ...

    def sharpen(self, points: Points, weights: Tensor, log_likelihood: Tensor) -> bool:
        """Work more accurately from now on, if the (particle,) sum of the rows with these weights calls for it."""
        ...

    def find_modes(self, starts: Points, rows: int) -> Modes | None:
        """Climb from some points to the modes given the first rows, laid out as by `Points.flat`; or return None."""
        ...

    def carry(self, points: Points, shared: Tensor) -> tuple[Tensor, Tensor]:
        """Move the own unknowns along with their prior, to other shared ones. Return the log Jacobian too."""
        ...


class Particles(NamedTuple):
    """Points with their log priors, and the (particle, run) log likelihoods of the earlier rows and of the new lot."""

    shared: Tensor
    own: Tensor
    shared_prior: Tensor
    own_prior: Tensor
    settled: Tensor
    entering: Tensor

    @property
    def points(self) -> Points:
        """The unknowns."""
        return Points(self.shared, self.own)

    def take(self, chosen: Tensor) -> "Particles":
        """Select some by their numbers."""
        return Particles._make(part[chosen] for part in self)


def _finite(log_density: Tensor) -> Tensor:
    return log_density.nan_to_num(-math.inf, -math.inf, -math.inf)


class Tempered(NamedTuple):
    """The prior, times the likelihood of the rows before a lot, times a power of that of the lot."""

    target: Target
    lot: tuple[int, int]
    power: float

    @property
    def is_posterior(self) -> bool:
        """Whether every row counts in full."""
        return self.power == 1 and self.lot[1] == self.target.rows

    def with_priors(self, points: Points, like: Particles) -> Particles:
        """Make particles of some points, with the likelihoods of others."""
        shared_prior, own_prior = map(_finite, self.target.log_prior(points))
        return like._replace(shared=points.shared, own=points.own, shared_prior=shared_prior, own_prior=own_prior)

    def with_likelihoods(self, particles: Particles) -> Particles:
        """Work out the particles' likelihoods. One that is impossible for any reason has none in the new lot."""
        by_row = self.target.log_likelihood(particles.points, self.lot[1])
        settled, entering = (_finite(part.sum(2)) for part in by_row.tensor_split([self.lot[0]], 2))
        is_possible = (particles.shared_prior[:, None] + particles.own_prior + settled).isfinite()
        return particles._replace(settled=settled, entering=entering.where(is_possible, -math.inf))

    def evaluate(self, points: Points) -> Particles:
        """Make particles of some points."""
        return self.with_likelihoods(self.with_priors(points, Particles._make([points.shared] * 6)))

    def log_likelihood(self, particles: Particles) -> Tensor:
        """Return the (particle, run) log likelihoods, as far as they count."""
        return particles.settled + self.power * particles.entering

    def log_density(self, particles: Particles) -> Tensor:
        """Return its (particle,) log density."""
        return particles.shared_prior + (particles.own_prior + self.log_likelihood(particles)).sum(1)

    def sharpen(self, particles: Particles) -> Particles:
        """Evaluate the particles again, if the target finds that it must be more accurate."""
        weights = particles.shared.new_ones(self.lot[1])
        weights[self.lot[0] :] = self.power
        known = self.log_likelihood(particles).sum(1)
        return self.evaluate(particles.points) if self.target.sharpen(particles.points, weights, known) else particles


Move = Callable[[Tempered, Particles, str | None], Particles]


def differential_evolution(x: Tensor, others: Tensor, rng: RandomSource) -> Tensor:
    """Step along the difference of two other particles (ter Braak, 2006), by a random share of it.

    A whole difference jumps between modes. Half of the steps leave out some unknowns, so that one which the data
    hardly fixes can move without the others. Both arguments are (..., particle, unknown).
    """
    order = rng.permutation(x.shape[-2])
    difference = others[..., order, :] - others[..., order.roll(1), :]
    kind, size, sparseness = rng.uniform((3, *x.shape[:-1], 1))
    chances = rng.uniform(x.shape)
    moves = (chances <= 2 * sparseness) | (chances == chances.amin(-1, keepdim=True))
    usual = 2.38 / (2 * moves.sum(-1, keepdim=True).to(x.dtype)).sqrt()
    share = torch.where(kind < 0.1, 1.0, 1.5 * usual * 0.03 ** size.square())
    return torch.addcmul(x, share * moves, difference)


class Mover:
    """Takes the kinds of move in turn. Each is proposed by a mixture or by differential evolution.

    Attributes:
        work: that of the rows whose likelihood it has evaluated.
        modes: places that particles are offered, besides those where the others are; or None.
    """

    def __init__(self, target: Target, points: Points, rng: RandomSource) -> None:
        self.rng = rng
        self.work = 0.0
        self.modes: Modes | None = None
        self.mixtures: dict[str, StudentMixture] = {}
        shared = points.shared.shape[1]
        runs, own = points.own.shape[1:]
        is_read = _read_by_likelihood(target, points) if target.is_hierarchy else torch.ones(shared, dtype=torch.bool)
        self.read, self.unread = (mask.nonzero()[:, 0].to(rng.device) for mask in (is_read, ~is_read))
        has_blocks = runs > 1 and own > 0
        kinds: list[Any] = [self._move_all] * (not has_blocks or shared + runs * own <= MOST_JOINT)
        kinds += [self._move_own] * has_blocks + [self._move_shared] * (has_blocks and len(self.read) > 0)
        moves: list[tuple[Move, str | None]] = []
        for by_mixture in (True, True, False):
            moves += [(kind, kind.__name__ if by_mixture else None) for kind in kinds]
            moves += [(self._move_population, None)] * (target.is_hierarchy and by_mixture)
        self.moves = cycle(moves)

    def sweep(self, level: Tempered, particles: Particles) -> Particles:
        """Make the next move that needs the likelihood, and some that do not."""
        move, mixture = next(self.moves)
        particles = move(level, particles, mixture)
        self.work += level.lot[1] * level.target.effort
        for _ in range(FREE_MOVES if len(self.unread) else 0):
            values = self._propose(particles.shared[:, None, self.unread], None)[0]
            points = Points(particles.shared.index_copy(1, self.unread, values[:, 0]), particles.own)
            particles = self._accept(level, particles, points, 0.0, keeps_likelihood=True)
        return particles

    def _propose(self, x: Tensor, mixture: str | None) -> tuple[Tensor, Tensor]:
        """Propose new blocks (particle, block, unknown), and return their (particle, block) log odds too.

        Args:
            mixture: the name under which one is kept, or None for differential evolution.
        """
        if mixture is None:
            halves = x.unflatten(0, (2, -1)).transpose(1, 2)
            new = differential_evolution(halves, halves.flip(0), self.rng).transpose(1, 2).flatten(0, 1)
            return new, torch.zeros_like(new[..., 0])
        blocks = x.transpose(0, 1)
        if mixture not in self.mixtures:
            self.mixtures[mixture] = self._fit_mixture(blocks)
        new, odds = self.mixtures[mixture].propose(blocks, self.rng)
        return new.transpose(0, 1), odds.mT

    def _fit_mixture(self, blocks: Tensor) -> StudentMixture:
        """Fit it to all the particles. A crowd that it did not cover could hardly leave its place."""
        count, particles, size = blocks.shape
        parts = min(MOST_PARTS // count, particles // (POINTS_TO_AN_UNKNOWN * (size + 1)))
        mixture = StudentMixture.fit(blocks, max(1, parts), self.rng)
        if self.modes is None or (count, size) != (1, self.modes.means.shape[1]):
            return mixture
        return mixture.with_modes(self.modes, MODES_SHARE)

    def _accept(
        self, level: Tempered, old: Particles, points: Points, odds: Tensor | float, *, keeps_likelihood: bool = False
    ) -> Particles:
        """Apply Metropolis's rule to whole particles."""
        needed = level.log_density(old) + self.rng.uniform(old.shared_prior.shape).log() - odds
        new = level.with_priors(points, old)
        if not keeps_likelihood:
            best = level.log_likelihood(old).sum(1).max() if self.modes is None else math.inf
            is_hopeful = new.shared_prior + new.own_prior.sum(1) + best + HOPELESS > needed
            needed = needed.where(is_hopeful, math.inf)
            new = level.with_likelihoods(_choose_particles(is_hopeful, new, old))
        return _choose_particles(level.log_density(new) > needed, new, old)

    def _move_all(self, level: Tempered, particles: Particles, mixture: str | None) -> Particles:
        values, odds = self._propose(particles.points.flat()[:, None], mixture)
        shared, own = values[:, 0].tensor_split([particles.shared.shape[1]], 1)
        return self._accept(level, particles, Points(shared, own.reshape(particles.own.shape)), odds[:, 0])

    def _expected_change(self, particles: Particles, change: Tensor) -> Tensor:
        """Predict how the own unknowns change with the shared ones, by a regression on the other half."""
        x, y, change = (
            part.unflatten(0, (2, -1))
            for part in (particles.shared[:, self.read], particles.own.flatten(1), change[:, self.read])
        )
        x = x - x.mean(1, keepdim=True)
        gram = x.mT @ x
        ridge = torch.diag_embed(1e-9 * gram.diagonal(0, 1, 2) + 1e-300)
        slopes = torch.linalg.solve_ex(gram + ridge, x.mT @ y).result
        return (change @ slopes.flip(0)).view_as(particles.own)

    def _move_shared(self, level: Tempered, particles: Particles, mixture: str | None) -> Particles:
        """Move the shared unknowns that the likelihood reads. The own ones follow along their regression."""
        values, odds = self._propose(particles.shared[:, None, self.read], mixture)
        shared = particles.shared.index_copy(1, self.read, values[:, 0])
        own = particles.own + self._expected_change(particles, shared - particles.shared)
        return self._accept(level, particles, Points(shared, own), odds[:, 0])

    def _move_population(self, level: Tempered, particles: Particles, mixture: str | None) -> Particles:
        """Move the shared unknowns, and the own ones with their prior. That gets out of a hierarchy's funnel."""
        values, odds = self._propose(particles.shared[:, None], mixture)
        own, log_jacobian = level.target.carry(particles.points, values[:, 0])
        return self._accept(level, particles, Points(values[:, 0], own), odds[:, 0] + log_jacobian)

    def _move_own(self, level: Tempered, old: Particles, mixture: str | None) -> Particles:
        """Move each run's own unknowns about their regression on the shared ones, and accept each run by itself."""
        expected = self._expected_change(old, old.shared - old.shared.mean(0))
        departures, odds = self._propose(old.own - expected, mixture)
        needed = old.own_prior + level.log_likelihood(old) + self.rng.uniform(odds.shape).log() - odds
        new = level.with_priors(Points(old.shared, expected + departures), old)
        is_hopeful = new.own_prior + level.log_likelihood(old).amax(0) + HOPELESS > needed
        new = level.with_likelihoods(_choose_runs(is_hopeful, new, old))
        return _choose_runs(is_hopeful & (new.own_prior + level.log_likelihood(new) > needed), new, old)


def _choose_particles(is_new: Tensor, new: Particles, old: Particles) -> Particles:
    return Particles._make(_choose(is_new, *pair) for pair in zip(new, old, strict=True))


def _choose_runs(is_new: Tensor, new: Particles, old: Particles) -> Particles:
    by_run = "own", "own_prior", "settled", "entering"
    return old._replace(**{name: _choose(is_new, getattr(new, name), getattr(old, name)) for name in by_run})


def _choose(is_accepted: Tensor, new: Tensor, old: Tensor) -> Tensor:
    return torch.where(is_accepted.view(*is_accepted.shape, *[1] * (new.ndim - is_accepted.ndim)), new, old)


def _read_by_likelihood(target: Target, points: Points, trials: int = 16) -> Tensor:
    """Say of each shared unknown, on the CPU, whether a change in it alters the likelihood of any of a few points."""
    shared, own = (part[:trials] for part in points)
    shifts = torch.eye(shared.shape[1] + 1, dtype=shared.dtype, device=shared.device)[:, None, 1:]
    shifted = Points((shared + 0.1 * shifts).flatten(0, 1), own.repeat(len(shifts), 1, 1))
    found = target.log_likelihood(shifted, target.rows).unflatten(0, (len(shifts), -1))
    return ~torch.isclose(found[1:], found[:1], 1e-12, 0.0, equal_nan=True).flatten(1).all(1).cpu()
