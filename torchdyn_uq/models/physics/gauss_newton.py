"""Gauss-Newton steps in the states and the unknowns together, by an iterated extended Kalman smoother.

Every row is a node of multiple shooting, so all the steps are integrated in one batch (Bell, "The iterated Kalman
smoother as a Gauss-Newton method", 1994). The filter turns the model into a regression on the unknowns, and the
smoother then gives the states. The noise and the GP's prior move towards a greater evidence at each step.
"""

from dataclasses import dataclass, replace
from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import pad

from ...inference import kalman
from .linearisation import Linearised, linearise
from .noise import Disturbances, dispersion_terms, long_run_variance, tied_process
from .problem import Guess, Problem
from .relevance import OFF, NormalEquations, Relevance

#: Steps are shortened after one that undoes this share of the step before it.
TURNING = 0.3


class Fit(NamedTuple):
    """A batch of guesses, with the Laplace approximation at each.

    Attributes:
        root: (batch, unknown, unknown) of the unknowns' covariance.
        prior: (batch, weight) the variances of the GP's weights.
        evidence: (batch,) the log marginal likelihood; minus infinity for a guess that failed.
        noise_sd: (batch, column) the standard deviation of the noise's z.
        inflation: (batch,) the factor on the likelihood's variance: how many values count as one.
        gain: (batch,) what the last step was expected to add to the log posterior.
    """

    guess: Guess
    root: Tensor
    prior: Tensor
    evidence: Tensor
    noise_sd: Tensor
    inflation: Tensor
    gain: Tensor

    def select(self, chosen: Tensor | slice) -> "Fit":
        """Select some of the batch."""
        return Fit._make(part[chosen] for part in self)

    def best(self, count: int) -> "Fit":
        """Select the fits with the greatest evidence."""
        return self.select(self.evidence.argsort(descending=True)[:count])

    def distinct(self, apart: float) -> "Fit":
        """Drop each fit that is within so many standard deviations of an earlier one."""
        unknowns = self.guess.unknowns
        distances = torch.linalg.solve_ex(self.root, (unknowns - unknowns[:, None]).mT).result.norm(dim=1)
        return self.select(~(distances < apart).triu(1).any(0))


def _log_determinant_gradient(
    problem: Problem, guess: Guess, model: Linearised, filtered: kalman.Filtered, shift: float = 1e-3
) -> Tensor:
    """(batch, unknown) what the states' uncertainty adds to the gradient of minus the log likelihood.

    The most probable states are smoother than the true ones, and a fit to them alone is biased. With the smoother's N
    and the filter's P, the term is Σ tr((N A P)ᵀ ∂A), in which ∂A is how a step's Jacobian changes with an unknown.
    """
    information = kalman.smooth(model.transitions, model.observations, filtered).process.covariance
    weights = information @ model.transitions.matrix @ filtered.updated.covariance.roll(1, 0)
    total = torch.zeros_like(guess.unknowns)
    for direction, forces in zip(torch.diag(shift * problem.system.state_scale), weights.unbind(3), strict=True):
        shifted = linearise(problem, replace(guess, states=guess.states + direction))
        total = total + (shifted.pull_back(forces) - model.pull_back(forces)) / shift
    return total.nan_to_num(0.0, 0.0, 0.0)


def _turns_back(fit: Fit, earlier: Tensor, later: Tensor) -> Tensor:
    """Say of two steps (batch, unknown) whether the second undoes much of the first, as across a curved ridge."""
    is_free = fit.root.diagonal(0, 1, 2).square() > 100 * OFF
    white = torch.linalg.solve_ex(fit.root, torch.stack([earlier, later], 2) * is_free[..., None]).result
    return white.prod(2).sum(1) < -TURNING * white[..., 0].square().sum(1)


class _Objective(NamedTuple):
    """Minus the log posterior near some guesses. `tilt` is the gradient of its log determinant, or zero."""

    problem: Problem
    prior: Tensor
    inflation: Tensor
    tilt: Tensor

    def penalty(self, guess: Guess) -> Tensor:
        """(batch,) minus the log prior."""
        weights = self.problem.parts(guess.unknowns).weights.flatten(1)
        squares = (weights.square() / self.prior).masked_fill(self.prior <= OFF, 0.0)
        return squares.sum(1) / 2 - self.problem.log_prior(guess.unknowns)

    def _with(self, misfit: Tensor, guess: Guess) -> Tensor:
        return misfit / self.inflation + self.penalty(guess) + (self.tilt * guess.unknowns).sum(1)

    def at(self, guess: Guess) -> Tensor:
        """(batch,) its value."""
        return self._with(self.problem.misfit(guess), guess)

    def reduced(self, guess: Guess, filtered: kalman.Filtered | None = None) -> Tensor:
        """(batch,) what the next correction of the states would leave of it."""
        if filtered is None:
            model = linearise(self.problem, guess, with_unknowns=False)
            filtered = kalman.filter_all(model.transitions, model.observations)
        return self._with(filtered.white.square().sum((0, 2, 3)) / 2, guess)


@dataclass(frozen=True)
class GaussNewton:
    """What is estimated, and how far a step may go.

    Attributes:
        least_noise: (column,) the least z of the sensors' noise, or None.
        memory: the process noise is tied to the sensors', as in `tied_process`; or None.
        learns_noise, learns_process: whether the sensors' noise is estimated, and a process noise that is not tied.
        relevance: what estimates the GP's prior variances; None holds them.
        is_tempered: the likelihood counts for as much as the innovations' long-run variance allows.
        is_marginal: it allows for the uncertainty of the states, which matters where there is much process noise.
        reach: the longest step of a parameter, in standard deviations of its prior.
        tries: of ever shorter steps, until one pays.
        tolerance: it stops once a step is expected to gain less, and the evidence has settled too.
    """

    least_noise: Tensor | None = None
    memory: float | None = None
    learns_noise: bool = True
    learns_process: bool = True
    relevance: Relevance | None = None
    is_tempered: bool = True
    is_marginal: bool = False
    reach: float = 1.0
    tries: int = 4
    tolerance: float = 0.05

    def run(self, problem: Problem, guess: Guess, steps: int, prior: Tensor | None = None) -> Fit:
        """At most `steps` steps."""
        fit = self.step(problem, guess, guess.unknowns[:, :0] if prior is None else prior)
        share = torch.ones_like(fit.gain)
        moved = fit.guess.unknowns - guess.unknowns
        for _ in range(steps - 1):
            before = fit.evidence
            start = fit.guess.unknowns
            fit = self.step(problem, fit.guess, fit.prior, share)
            earlier, moved = moved, fit.guess.unknowns - start
            share = torch.where(_turns_back(fit, earlier, moved), share / 2, 1.3 * share).clamp_max(1)
            change = torch.maximum(fit.gain, (fit.evidence - before).abs() / 4)
            if not (change[fit.evidence.isfinite()] > self.tolerance).any():
                break
        return fit

    def step(self, problem: Problem, guess: Guess, prior: Tensor, share: Tensor | None = None) -> Fit:
        """Take one step, or a (batch,) share of it. A guess that fails stays where it is, and harms no other."""
        problem = problem.reweighted(guess)
        model = linearise(problem, guess)
        filtered = kalman.filter_all(model.transitions, model.observations)
        objective, gram = self._regression(problem, guess, prior, model, filtered)
        failed = ~(gram.abs().amax((1, 2)) < 1e100)
        equations = NormalEquations(problem, guess, gram.masked_fill(failed[:, None, None], 0.0))
        if self.relevance is not None:
            was_on = prior > OFF
            prior = self.relevance.raise_evidence(problem, guess, equations, prior)
            objective = objective._replace(prior=prior)
            dropped = equations.origin[..., 0] * pad(was_on & (prior <= OFF), (equations.parameters, 0))
            if dropped.any():
                guess = replace(guess, unknowns=guess.unknowns - dropped)
                return replace(self, relevance=None).step(problem, guess, prior)
        posterior = equations.solve(prior)
        change, gain = equations.step(posterior)
        change = change if share is None else share[:, None] * change

        moved = model.add_ratios(change)
        refiltered = kalman.filter_again(moved.transitions, moved.observations, filtered)
        smoothed = kalman.smooth(moved.transitions, moved.observations, refiltered)
        corrections = smoothed.states.mean[..., 0].transpose(0, 1) * problem.system.state_scale

        evidence = filtered.log_likelihood(model.observations)[:, 0] + posterior.log_occam_factor()
        evidence = evidence + problem.system.noise.log_prob(guess.noise) - objective.penalty(guess)
        failed = failed | ~evidence.isfinite() | ~corrections.sum((1, 2)).isfinite()
        direction = corrections.masked_fill(failed[:, None, None], 0.0), change.masked_fill(failed[:, None], 0.0)
        guess = self._line_search(objective, guess, filtered, direction, failed)

        used = (posterior.well_determined_share().sum(1) / model.observations.seen.sum((0, 2))).clamp_max(0.5)
        guess, noise_sd = self._with_new_noise(problem, guess, Disturbances(moved, smoothed, used[:, None]))
        evidence = evidence.masked_fill(failed, -torch.inf)
        return Fit(guess, posterior.root, prior, evidence, noise_sd, objective.inflation, gain)

    def _regression(
        self, problem: Problem, guess: Guess, prior: Tensor, model: Linearised, filtered: kalman.Filtered
    ) -> tuple[_Objective, Tensor]:
        """The objective, and the Gram matrix that `NormalEquations` takes."""
        white = filtered.white.transpose(0, 1).flatten(1, 2)
        both = torch.cat([model.responses(filtered)[0], white], 2)
        inflation = torch.ones_like(white[:, 0, 0])
        if self.is_tempered:
            inflation = long_run_variance(filtered.white[..., 0], model.observations.seen)
            # A likelihood's variance may be fixed, and too large. That is no reason to trust the rows more.
            inflation = inflation if problem.system.likelihood is None else inflation.clamp_min(1)
        tilt = torch.zeros_like(guess.unknowns)
        if self.is_marginal:
            tilt = _log_determinant_gradient(problem, guess, model, filtered) / inflation[:, None]
        gram = both.mT @ both / inflation[:, None, None]
        if problem.system.likelihood is not None:
            gradient, information = dispersion_terms(problem, guess, model, filtered)
            tilt = tilt + gradient
            gram[:, :-1, :-1] += information
        gram[:, :-1, -1] += tilt
        return _Objective(problem, prior, inflation, tilt), gram

    def _line_search(
        self,
        objective: _Objective,
        guess: Guess,
        filtered: kalman.Filtered,
        direction: tuple[Tensor, Tensor],
        settled: Tensor,
    ) -> Guess:
        """The guesses after as much of a step in the states and the unknowns as pays.

        With little process noise even a good step raises the defects. So it also pays if it lowers the reduced
        objective.
        """
        parameters = direction[1][:, : objective.problem.parameters]
        share = (self.reach / pad(parameters.abs(), (0, 1)).amax(1)).clamp_max(1)
        before = objective.at(guess) + self.tolerance
        reduced_before = objective.reduced(guess, filtered) + self.tolerance
        for _ in range(self.tries):
            tried = guess.moved(*direction, share)
            after = objective.at(tried)
            settled = settled | (after <= before)
            if settled.all():
                break
            settled = settled | (objective.reduced(tried) <= reduced_before)
            if settled.all():
                break
            share = torch.where(settled, share, share / 3)
        return guess.moved(*direction, share * (settled | after.isfinite()))

    def _with_new_noise(self, problem: Problem, guess: Guess, disturbances: Disturbances) -> tuple[Guess, Tensor]:
        """The guesses with the noise that their disturbances suggest, and the standard deviation of the sensors' z."""
        step, noise_sd = disturbances.sensor_step(problem, guess)
        if self.learns_noise:
            noise = guess.noise + step.clamp(-self.reach, self.reach)
            guess = replace(guess, noise=noise if self.least_noise is None else noise.maximum(self.least_noise))
        if self.memory is not None:
            guess = replace(guess, process=tied_process(problem, guess, self.memory))
        elif self.learns_process:
            guess = replace(guess, process=disturbances.likelier_process(problem, guess))
        return guess, noise_sd
