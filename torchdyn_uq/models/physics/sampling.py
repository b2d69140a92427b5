"""The posterior of an exact ODE, as sequential Monte Carlo takes it. All the particles are integrated in one batch."""

from contextlib import nullcontext, suppress
from dataclasses import dataclass, replace

import torch
from torch import Tensor

from ...inference.mixtures import Modes
from ...inference.smc_moves import MOST_JOINT, Points
from ...support.adaptive import DormandPrince
from ...support.random import RandomSource, derived_seed
from .modes import ModeSearch
from .problem import Problem
from .readings import Readings
from .setup import sample_unknowns
from .system import ADAPTIVE, rows_as_points


@dataclass(frozen=True)
class Accuracy:
    """How well the particles are integrated.

    Attributes:
        loosest, tightest, factor: the solver's tolerance starts at the first, and is divided by the last when need be.
        trials, nats: that is when it would change the log density of most of so many particles by over this much.
        stragglers, of_one_run: see `AdaptiveSolver`. They are at most the second share of one run's lanes, since a
            run may be slower than the others.
    """

    loosest: float = 1e-3
    tightest: float = 1e-11
    factor: float = 10.0
    trials: int = 32
    nats: float = 0.03
    stragglers: float = 0.03
    of_one_run: float = 0.4


ACCURACY = Accuracy()


def _works_in_inference_mode(problem: Problem) -> bool:
    """Small operations on the CPU are quicker in that mode. But a field may take a gradient, as of a potential."""
    if not problem.y.is_cpu:
        return False
    unknowns = sample_unknowns(problem, 4, 0)
    arguments = problem.first_states(unknowns) + problem.system.state_scale, problem.first_rows.expand(4, -1, -1)
    draw = problem.draw_by_run(unknowns)
    usual = problem.system.slope(*arguments, draw)
    with suppress(RuntimeError), torch.inference_mode():
        return torch.allclose(problem.system.slope(arguments[0].clone(), arguments[1], draw), usual, 0, 0, True)
    return False


class ExactPosterior:
    """A `smc_moves.Target`. The shared unknowns are the z of the parameters and of the noise.

    A run's own unknowns are the z of its parameters and of its first state.
    """

    def __init__(self, problem: Problem) -> None:
        self.problem = replace(problem, system=problem.system.changed(substeps=ADAPTIVE, tolerance=ACCURACY.loosest))
        self.rows = max(problem.lengths)
        self.is_hierarchy = problem.system.is_hierarchy
        self.effort = 1.0
        self._skips_autograd = _works_in_inference_mode(problem)

    def pack(self, points: Points) -> Tensor:
        """Lay points out as `PhysicsProcess` holds them: the problem's unknowns, and then the noise's z."""
        system = self.problem.system
        shared, noise = points.shared.tensor_split([system.shared.size], 1)
        own, initial = points.own.tensor_split([system.per_run.size], 2)
        return torch.cat([shared, own.flatten(1), initial.flatten(1), noise], 1)

    def unpack(self, packed: Tensor) -> Points:
        """Undo `pack`."""
        unknowns, noise = packed.tensor_split([self.problem.parameters], 1)
        parts = self.problem.parts(unknowns)
        return Points(torch.cat([parts.shared, noise], 1), torch.cat([parts.per_run, parts.initial], 2))

    def _split(self, points: Points) -> tuple[Tensor, ...]:
        return self.pack(points).tensor_split([self.problem.parameters], 1)

    def sample_prior(self, count: int, rng: RandomSource) -> Points:
        noise = self.problem.system.noise.sample(count, derived_seed(rng.seed, "noise"))
        return self.unpack(torch.cat([sample_unknowns(self.problem, count, rng.seed), noise], 1))

    def log_prior(self, points: Points) -> tuple[Tensor, Tensor]:
        unknowns, noise = self._split(points)
        shared, own = self.problem.log_priors(unknowns)
        return shared + self.problem.system.noise.log_prob(noise), own

    def paths(self, points: Points, rows: int | None = None) -> Tensor:
        """Integrate every run, (particle, run, row, state). With some first `rows`, stragglers are given up."""
        problem = self.problem
        unknowns = self._split(points)[0]
        u = problem.side_by_side[1][:, :rows]
        first, draw = problem.first_states(unknowns), problem.draw_by_run(unknowns)
        stragglers = 0.0 if rows is None else min(ACCURACY.stragglers, ACCURACY.of_one_run / problem.runs)
        with torch.inference_mode() if self._skips_autograd else nullcontext():
            paths = problem.system.paths(first, u, draw, stragglers=stragglers)
        return paths.clone()

    def readings(self, points: Points, paths: Tensor) -> Readings:
        """Return the distribution of the readings along those paths, (particle, run · row, column)."""
        system = self.problem.system
        unknowns, noise = self._split(points)
        u = self.problem.side_by_side[1][:, : paths.shape[2]]
        at_rows = rows_as_points(paths, u, self.problem.draw_by_run(unknowns))
        return system.readings(*at_rows, system.noise.values(noise)[:, None])

    def _first_rows(self, rows: int) -> list[Tensor]:
        """Return the (run · row, column) readings with their gaps, and without."""
        return [part[:, :rows].flatten(0, 1) for part in (self.problem.side_by_side[0], self.problem.filled)]

    def log_likelihood(self, points: Points, rows: int) -> Tensor:
        y, filled = self._first_rows(rows)
        readings = self.readings(points, self.paths(points, rows))
        return readings.log_prob(filled, ~y.isnan()).unflatten(1, (-1, rows))

    def sharpen(self, points: Points, weights: Tensor, log_likelihood: Tensor) -> bool:
        loose = self.problem
        if loose.system.tolerance <= ACCURACY.tightest:
            return False
        some = slice(None, None, len(log_likelihood) // ACCURACY.trials)
        self.problem = replace(loose, system=loose.system.changed(tolerance=loose.system.tolerance / ACCURACY.factor))
        finer = (self.log_likelihood(Points(*(part[some] for part in points)), len(weights)) @ weights).sum(1)
        errors = (finer - log_likelihood[some]).nan_to_num(0.0, 0.0, 0.0)
        if (errors - errors.quantile(0.5)).abs().quantile(0.75) > ACCURACY.nats:
            self.effort *= ACCURACY.factor ** (1 / DormandPrince.order)
            return True
        self.problem = loose
        return False

    def find_modes(self, starts: Points, rows: int) -> Modes | None:
        if self.is_hierarchy or not 0 < starts.flat().shape[1] <= MOST_JOINT:
            return None
        y, filled = self._first_rows(rows)

        def as_points(flat: Tensor) -> Points:
            shared, own = flat.flatten(0, -2).tensor_split([starts.shared.shape[1]], 1)
            return Points(shared, own.view(len(own), *starts.own.shape[1:]))

        def log_prior(flat: Tensor) -> Tensor:
            shared, own = self.log_prior(as_points(flat))
            return shared + own.sum(1)

        def likelihood(flat: Tensor) -> tuple[Tensor, Tensor, Tensor]:
            points = as_points(flat)
            readings = self.readings(points, self.paths(points, rows))
            mean, variance = ((part + 0 * y).flatten(1) for part in (readings.mean(), readings.variance()))
            return readings.log_prob(filled, ~y.isnan()).sum(1), mean, variance

        modes = ModeSearch(log_prior, likelihood).run(starts.flat())
        return modes if len(modes.means) else None

    def carry(self, points: Points, shared: Tensor) -> tuple[Tensor, Tensor]:
        system = self.problem.system
        old, new = (
            system.population(system.shared.values(z[:, None, : system.shared.size]), self.problem.runs)
            for z in (points.shared, shared)
        )
        own, initial = points.own.tensor_split([system.per_run.size], 2)
        own, log_jacobian = system.per_run.carry(own, old, new)
        return torch.cat([own, initial], 2), log_jacobian.sum(1)
