"""The search for the posterior's mode: many starts with process noise, then none of it, or a discrepancy."""

from dataclasses import dataclass, replace
from typing import Any

import torch
from torch import Tensor, nn

from ...data.trajectories import Trajectories, moments, nonzero, thin_to
from ...inference import kalman
from ...support.errors import NumericalError
from .checks import check_functions, where_is
from .discrepancy import SumOfGPs
from .gauss_newton import Fit, GaussNewton
from .linearisation import linearise
from .noise import exact_process, roughness
from .problem import Guess, Problem
from .relevance import OFF, Relevance
from .setup import choose_substeps, first_states, rescaled, sample_parameters
from .states import settle_states
from .system import ADAPTIVE, System

#: A log score that is higher by this much is clearly worse.
WORSE = 0.1
CORNER_SUBSTEPS = 16
#: The log evidence that a free process noise must gain. On few rows it could otherwise take the sensors' noise.
FREE_NOISE_NATS = 2.0


def _forecast_score(problem: Problem, guess: Guess, origins: int = 48, most_leads: int = 2000) -> float:
    """The mean over the leads of the log error of plug-in forecasts from filtered states. Lower is better."""
    leads = min(max(1, max(problem.lengths) // 4), most_leads)
    rows = (problem.owners[leads:] == problem.owners[:-leads]).nonzero()[:, 0]
    rows = thin_to(rows[len(rows) // 10 :], origins)
    model = linearise(problem, guess, with_unknowns=False)
    corrections = kalman.filter_all(model.transitions, model.observations).updated.mean[rows, 0, :, 0]
    ahead = rows[:, None] + torch.arange(leads + 1, device=rows.device)
    draw = problem.draw(guess.unknowns, rows)
    x = guess.states[:, rows] + corrections * problem.system.state_scale
    shown = problem.system.run(x, problem.controls[0, ahead], draw)[0].nan_to_num(torch.inf)
    errors = ((shown - problem.y[0, ahead]) / problem.spread).abs().clamp(1e-12, 10)
    return float(errors[:, 1:].nanmean((0, 2)).log().nanmean())


@dataclass(frozen=True)
class Estimation:
    """How the mode is found.

    Process noise lets the states follow the data whatever the parameters, which removes most local minima. The others
    are met by starting from many prior draws at once, and dropping the worse ones in rounds.

    On a real rig, the most likely process noise can explain away all that is slow, and leave a model that is right only
    for one step. So it is first tied to the sensors' noise, and set free only if that forecasts as well.

    Attributes:
        rounds: how many starts go on in each, for how many steps, and with what `tied_process` memory.
        rows: the search takes about this many, from the start of each run. A GP's form is chosen on three times that.
        loose: the search's tolerance of integration is a share of this, in units of the states' scale.
        floor: while the process noise is tied, the sensors' is at least this share of their spread.
        steps: the most in each later stage, for up to `rows` rows. A longer record takes fewer, and needs fewer.
    """

    seed: int = 0
    rounds: tuple[tuple[int, int, float], ...] = ((24, 8, 2.0), (8, 10, 4.0), (4, 15, 10.0))
    rows: int = 2000
    loose: float = 0.03
    floor: float = 1e-3
    steps: int = 24

    def _tie_process_noise(self, problem: Problem, memory: float | None = None, **settings: Any) -> GaussNewton:
        least = problem.system.noise.nearest(self.floor * problem.spread)
        return GaussNewton(least, memory or self.rounds[-1][2], **settings)

    def _steps(self, problem: Problem) -> int:
        return round(self.steps * min(1.0, self.rows / problem.y.shape[1]) ** 0.5)

    def first_guesses(self, problem: Problem, data: Trajectories) -> Guess:
        """Draw the guesses that a search starts from."""
        system = problem.system
        size = self.rounds[0][0]
        shared, per_run = sample_parameters(system, size, 1, self.seed)
        states = first_states(system, data)
        initial = system.initial.nearest(states[data.depths == 0]).flatten().expand(size, -1)
        drawn = torch.cat([shared, per_run[:, 0].repeat(1, problem.runs)], 1).clamp(-2.5, 2.5)
        drawn[0] = 0
        least = self.floor * nonzero(moments(data.states)[1])
        noise = system.noise.nearest(roughness(data.states).maximum(least)).expand(size, -1)
        process = (self.loose * system.state_scale).square().expand(size, -1)
        return Guess(states.expand(size, -1, -1), torch.cat([drawn, initial], 1), noise, process)

    def search(self, system: System, data: Trajectories) -> tuple[Problem, Fit]:
        """The best few fits of the equations alone, with process noise."""
        each = max(50, self.rows // len(data.lengths))
        some = data.select(*((span.start, min(span.stop, span.start + each)) for span in data.spans()))
        problem = Problem.of(system, some)
        guess = self.first_guesses(problem, some)
        check_functions(problem, guess)
        substeps = choose_substeps(problem, guess, self.loose / 3)
        for size, steps, memory in self.rounds:
            problem = replace(problem, system=system.changed(substeps=substeps))
            fit = self._tie_process_noise(problem, memory).run(problem, guess[:size], steps).best(size)
            self._require_success(problem, fit)
            fit = fit.select(fit.evidence.isfinite()).distinct(1.0)
            guess = fit.guess
            substeps = choose_substeps(problem, guess[:2], self.loose / 30)
        problem = replace(problem, system=system.changed(substeps=substeps))
        if len(some) < len(data):
            problem = Problem.of(problem.system, data)
            guess = replace(guess[:1], states=first_states(system, data)[None])
            fit = self._tie_process_noise(problem).run(problem, settle_states(problem, guess), self.steps)
            self._require_success(problem, fit)
        return replace(problem, system=rescaled(problem.system, fit.best(1).guess.states[0])), fit

    def _require_success(self, problem: Problem, fit: Fit) -> None:
        if fit.evidence.isfinite().any():
            return
        guess = fit.guess[:1]
        check_functions(problem, guess)
        draw = problem.draw(guess.unknowns)
        row = int((~problem.system.step(guess.states, problem.controls, draw)[0].isfinite()).any(1).byte().argmax())
        place = where_is(problem.system, guess.states[0], problem.controls[0], draw, row)
        raise NumericalError(
            f"No start from the priors could be fitted: the first stops being finite in the step {place}. "
            "Guard roots, logarithms and divisions in the field, or narrow the priors."
        )

    def with_enough_steps(self, problem: Problem, guess: Guess) -> Problem:
        """The problem with an error of integration that is well below its noise."""
        # `exact_process` is a thousandth of the sensors' noise, shared out among the rows.
        tolerance = torch.maximum(50 * exact_process(problem, guess).sqrt(), 0.1 * guess.process.sqrt()).amin(0)
        tolerance = (tolerance / problem.system.state_scale).clamp(1e-7, self.loose / 30)
        if problem.system.substeps == ADAPTIVE:
            return replace(problem, system=problem.system.changed(tolerance=min(1e-5, float(tolerance.min()))))
        # A corner in the field can keep the tolerance out of reach.
        substeps = max(problem.system.substeps, choose_substeps(problem, guess[:1], tolerance) or CORNER_SUBSTEPS)
        return replace(problem, system=problem.system.changed(substeps=substeps))

    def exact(self, problem: Problem, guess: Guess) -> tuple[Problem, Fit]:
        """The modes with no process noise, reached by shrinking it."""
        method = GaussNewton(learns_process=False, is_tempered=False)
        problem = self.with_enough_steps(problem, replace(guess, process=0 * guess.process))
        for _ in range(self.steps):
            least = exact_process(problem, guess)
            if (guess.process <= 2 * least).all():
                break
            guess = method.run(problem, replace(guess, process=torch.maximum(guess.process / 10, least)), 2).guess
        fit = method.run(problem, guess, self.steps)
        self._require_success(problem, fit)
        return problem, fit.best(int(fit.evidence.isfinite().sum()))

    def with_gp(self, problem: Problem, guess: Guess, kernel: nn.Module | None) -> tuple[Problem, Fit]:
        """The mode with a GP for what the equations lack. It starts from nothing, where they fit best alone."""
        system = problem.system
        stepped = ~problem.starts[0].roll(-1)
        z = system.standardised(guess.states, problem.controls)[0]
        ahead = system.step(guess.states, problem.controls, problem.draw(guess.unknowns))[0]
        errors = ((guess.states[0].roll(-1, 0) - ahead) / system.state_scale)[stepped]
        gp = SumOfGPs.additive(z) if kernel is None else SumOfGPs.with_kernel(z[stepped], errors, kernel)
        problem = replace(problem, system=system.changed(discrepancy=gp))
        prior = (0.1 * problem.typical_change(guess)).square().repeat_interleave(gp.size)[None]
        plain = guess.unknowns
        guess = replace(guess, unknowns=torch.cat([plain, 0 * prior], 1))
        is_long = problem.y.shape[1] > 3 * self.rows
        some, start = problem.thin_rows(guess, 3 * self.rows, 12) if is_long else (problem, guess)
        fit = self._tie_process_noise(problem, relevance=Relevance(least_gain=None)).run(
            some, start, self.steps // 2, prior
        )
        fit = self._tie_process_noise(problem, relevance=Relevance()).run(some, fit.guess, 3, fit.prior)
        self._require_success(some, fit)

        smaller, kept = gp.prune((fit.prior.view(system.states, -1) > OFF).any(0))
        kept = kept.repeat(system.states)
        found, weights = fit.guess.unknowns.tensor_split([some.parameters], 1)
        unknowns = torch.cat([found, plain[:, found.shape[1] :], weights[:, kept]], 1)
        problem = replace(problem, system=system.changed(discrepancy=smaller))
        start = replace(fit.guess, states=guess.states if is_long else fit.guess.states, unknowns=unknowns)
        return self.refine_mode(problem, settle_states(problem, start) if is_long else start, fit.prior[:, kept])

    def refine_mode(self, problem: Problem, guess: Guess, prior: Tensor | None = None) -> tuple[Problem, Fit]:
        """The mode near a guess, with the process noise tied."""
        problem = self.with_enough_steps(problem, guess)
        relevance = None if prior is None else Relevance()
        steps = max(self._steps(problem), self.steps // 2)
        fit = self._tie_process_noise(problem, relevance=relevance).run(problem, guess, steps, prior)
        self._require_success(problem, fit)
        return problem, fit

    def with_free_noise(self, problem: Problem, fit: Fit) -> Fit | None:
        """The mode with the most likely noise; or None if that is no likelier, or forecasts clearly worse."""
        least = problem.system.noise.nearest(roughness(problem.y[0]) / 10)
        relevance = Relevance() if problem.system.features else None
        method = GaussNewton(least, relevance=relevance, is_marginal=True, tolerance=0.005)
        # The two noises trade off slowly, so a short record takes more steps.
        steps = self._steps(problem) * (2 if problem.y.shape[1] < self.rows / 4 else 1)
        free = method.run(problem, fit.guess, steps, fit.prior)
        if not (free.evidence > fit.evidence + FREE_NOISE_NATS).all():
            return None
        return free if _forecast_score(problem, free.guess) < _forecast_score(problem, fit.guess) + WORSE else None
