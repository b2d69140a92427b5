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

from ..data.trajectories import moments, nonzero
from ..gp import regression
from ..inference import kalman
from .discrepancy import SumOfGPs
from .problem import Guess, Linearised, Problem

#: Weights that are switched off have this prior variance.
OFF = 1e-40


class Fit(NamedTuple):
    """A batch of guesses, with the Laplace approximation at each.

    Attributes:
        root: (batch, unknown, unknown) of the unknowns' covariance.
        prior: (batch, weight) the variances of the GP's weights.
        evidence: (batch,) the log marginal likelihood; minus infinity for a guess that failed.
        noise_sd: (batch, column) the standard deviation of the noise's z.
        inflation: (batch,) how many values count as one, as the innovations are correlated.
        gain: (batch,) what the last step was expected to add to the log posterior.
    """

    guess: Guess
    root: Tensor
    prior: Tensor
    evidence: Tensor
    noise_sd: Tensor
    inflation: Tensor
    gain: Tensor

    def some(self, chosen: Tensor | slice) -> "Fit":
        """Some of the batch."""
        return Fit._make(part[chosen] for part in self)

    def best(self, count: int) -> "Fit":
        """Those with the greatest evidence."""
        return self.some(self.evidence.argsort(descending=True)[:count])


def _inflation(white: Tensor, seen: Tensor) -> Tensor:
    """(batch,) the long-run variance of whitened innovations (time, batch, column), less what chance explains."""
    block = max(1, int(len(white) ** 0.5))
    blocks = len(white) // block
    sums = white[: blocks * block].unflatten(0, (blocks, block)).sum(1)
    long_run = sums.square().sum((0, 2)) / (1 + 2 * (2 / (blocks * seen.shape[2])) ** 0.5)
    return (long_run.maximum(white.square().sum((0, 2))) / seen.sum((0, 2))).nan_to_num(1.0).clamp_min(1e-6)


def tied_process(problem: Problem, guess: Guess, memory: float) -> Tensor:
    """(batch, state) a process noise under which the filter remembers about this many rows."""
    relative = problem.system.noise.values(guess.noise) / nonzero(moments(problem.y.flatten(0, 1))[1])
    return (relative.amin(1, keepdim=True) * problem.system.state_scale / memory).square()


def exact_process(problem: Problem, guess: Guess) -> Tensor:
    """(batch, state) a process noise that is too small to matter beside the sensors'. The filter needs some."""
    return tied_process(problem, guess, 1e3 * problem.y.shape[1] ** 0.5)


def _tilt(problem: Problem, guess: Guess, model: Linearised, filtered: kalman.Filtered, shift: float = 1e-3) -> Tensor:
    """(batch, unknown) what the states' uncertainty adds to the gradient of minus the log likelihood.

    The most probable states are smoother than the true ones, and a fit to them alone is biased. With the smoother's N
    and the filter's P, the term is Σ tr((N A P)ᵀ ∂A), in which ∂A is how a step's Jacobian changes with an unknown.
    """
    information = kalman.smooth(model.transitions, model.observations, filtered).process.covariance
    weights = information @ model.transitions.matrix @ filtered.updated.covariance.roll(1, 0)
    total = torch.zeros_like(guess.unknowns)
    for direction, forces in zip(torch.diag(shift * problem.system.state_scale), weights.unbind(3), strict=True):
        shifted = problem.linearised(replace(guess, states=guess.states + direction))
        total = total + (shifted.pulled(forces) - model.pulled(forces)) / shift
    return total.nan_to_num(0.0, 0.0, 0.0)


@dataclass(frozen=True)
class GaussNewton:
    """What is estimated, and how far a step may go.

    Attributes:
        least_noise: (column,) the least z of the sensors' noise, or None.
        memory: the process noise is tied to the sensors', as in `tied_process`; or None.
        learns_noise, learns_process: whether the sensors' noise is estimated, and a process noise that is not tied.
        is_tempered: the likelihood counts for as much as the innovations' long-run variance allows.
        learns_prior: whether the GP's prior variances are.
        is_marginal: it allows for the uncertainty of the states, which matters where there is much process noise.
        reach: the longest step of a parameter, in standard deviations of its prior.
        halvings: of a step that does not pay.
        tolerance: it stops once a step is expected to gain less, and the evidence has changed by less.
        least_gain: a group of the GP's weights is switched off unless it adds this to the log evidence.
        largest_share: a group's standard deviation is at most this share of its state's typical change. The equations
            are taken to be the larger part, or else the GP could take their place.
    """

    least_noise: Tensor | None = None
    memory: float | None = None
    learns_noise: bool = True
    is_tempered: bool = True
    is_marginal: bool = False
    learns_process: bool = True
    learns_prior: bool = False
    reach: float = 1.0
    halvings: int = 4
    tolerance: float = 0.05
    least_gain: float = 2.0
    largest_share: float = 0.5

    def run(self, problem: Problem, guess: Guess, steps: int, prior: Tensor | None = None) -> Fit:
        """At most `steps` steps."""
        fit = self.step(problem, guess, guess.unknowns[:, :0] if prior is None else prior)
        for _ in range(steps - 1):
            before = fit.evidence
            fit = self.step(problem, fit.guess, fit.prior)
            change = torch.maximum(fit.gain, (fit.evidence - before).abs() / 4)
            if not (change[fit.evidence.isfinite()] > self.tolerance).any():
                break
        return fit

    def step(self, problem: Problem, guess: Guess, prior: Tensor) -> Fit:
        """One step."""
        model = problem.linearised(guess)
        filtered = kalman.filter_all(model.transitions, model.observations)
        white = filtered.white.transpose(0, 1).flatten(1, 2)
        both = torch.cat([model.responses(filtered)[0], white], 2)
        inflation = torch.ones_like(white[:, 0, 0])
        if self.is_tempered:
            inflation = _inflation(filtered.white[..., 0], model.observations.seen)
        gram = both.mT @ both / inflation[:, None, None]
        tilt = torch.zeros_like(guess.unknowns)
        if self.is_marginal:
            tilt = _tilt(problem, guess, model, filtered) / inflation[:, None]
            gram[:, :-1, -1] += tilt
        failed = ~(gram.abs().amax((1, 2)) < 1e100)
        gram = gram.masked_fill(failed[:, None, None], 0.0)
        if self.learns_prior:
            prior = self._better_prior(problem, guess, gram, prior)
            dropped = pad(_weights(guess, prior) * (prior <= OFF), (sum(problem.sizes[:3]), 0))
            if dropped.any():
                return replace(self, learns_prior=False).step(
                    problem, replace(guess, unknowns=guess.unknowns - dropped), prior
                )
        posterior, gain = self._solve(problem, guess, gram, prior)
        change = posterior.mean[..., 0] - pad(_weights(guess, prior), (sum(problem.sizes[:3]), 0))

        moved = model.after(change)
        ahead = kalman.filter_again(moved.transitions, moved.observations, filtered)
        smoothed = kalman.smooth(moved.transitions, moved.observations, ahead)
        corrections = smoothed.states.mean[..., 0].transpose(0, 1) * problem.system.state_scale
        penalty = _penalty(problem, guess.unknowns, prior)
        evidence = filtered.log_likelihood(model.observations)[:, 0] - penalty + posterior.log_occam_factor()
        evidence = evidence + problem.system.noise.log_prob(guess.noise)
        failed = failed | ~evidence.isfinite() | ~corrections.sum((1, 2)).isfinite()
        corrections = corrections.masked_fill(failed[:, None, None], 0.0)
        change = change.masked_fill(failed[:, None], 0.0)

        reduced = white.square().sum((1, 2)) / 2
        share = self._share(
            problem, guess, corrections, change, prior, inflation, reduced, failed, (tilt * change).sum(1)
        )
        guess, noise_sd = self._better_noise(
            problem, guess.moved(corrections, change, share), moved, smoothed, posterior
        )
        return Fit(guess, posterior.root, prior, evidence.masked_fill(failed, -torch.inf), noise_sd, inflation, gain)

    def _solve(
        self, problem: Problem, guess: Guess, gram: Tensor, prior: Tensor
    ) -> tuple[regression.WeightPosterior, Tensor]:
        """The posterior of the parameters' changes and of the GP's new weights, and the expected gain."""
        gradient, hessian = problem.prior_quadratic(guess.unknowns)
        plain = sum(problem.sizes[:3])
        variances = torch.cat([100 * torch.ones_like(gradient[:, :plain]), prior], 1)
        origin = pad(_weights(guess, prior), (plain, 0))[..., None]
        curvature = gram[:, :-1, :-1] + hessian
        # The regression's own prior is in `hessian` already. The last term only keeps the factorisation sound.
        counted_twice = pad(1 / variances[:, :plain], (0, prior.shape[1]))
        curvature = curvature + torch.diag_embed(1e-12 * curvature.diagonal(0, 1, 2) - counted_twice)
        slope = gram[:, :-1, -1:] + gradient[..., None]
        posterior = regression.solve(curvature, curvature @ origin - slope, variances)
        whole_slope = slope + origin / variances[..., None]
        return posterior, -(whole_slope * (posterior.mean - origin)).sum((1, 2)) / 2

    def _better_prior(self, problem: Problem, guess: Guess, gram: Tensor, prior: Tensor, passes: int = 12) -> Tensor:
        """MacKay's updates of each group's variance in each equation. Then the weak groups are switched off."""
        gp = problem.system.discrepancy
        assert isinstance(gp, SumOfGPs)
        device = prior.device
        groups = (
            gp.groups(device) + len(gp.sizes) * torch.arange(problem.system.states, device=device)[:, None]
        ).flatten()
        size = len(groups)
        largest = (self.largest_share * problem.typical_change(guess)).square().repeat_interleave(gp.size)
        for _ in range(passes):
            posterior = self._solve(problem, guess, gram, prior)[0]
            found = regression.updated_prior(
                posterior.mean[:, -size:, 0] ** 2, posterior.determined()[:, -size:], groups
            )
            prior = torch.where(
                prior > OFF, found.clamp(prior / 10, prior * 10).minimum(largest).clamp_min(10 * OFF), OFF
            )
        for _ in range(int(groups.max()) + 1 if self.least_gain else 0):
            posterior = self._solve(problem, guess, gram, prior)[0]
            gains = {k: _group_gain(posterior, groups == k) for k in groups[prior[0] > OFF].unique().tolist()}
            weakest = min(gains, key=gains.__getitem__, default=None)
            if weakest is None or gains[weakest] > self.least_gain:
                break
            prior = prior.masked_fill(groups == weakest, OFF)
        return prior

    def _share(
        self,
        problem: Problem,
        guess: Guess,
        corrections: Tensor,
        change: Tensor,
        prior: Tensor,
        inflation: Tensor,
        reduced: Tensor,
        failed: Tensor,
        tilted: Tensor,
    ) -> Tensor:
        """(batch,) how much of a step to take.

        A step pays if it lowers the misfit. With little process noise even a good one raises the defects, so it also
        pays if it lowers the `reduced` misfit, which is what the next correction of the states would leave.
        """
        plain = sum(problem.sizes[:3])
        longest = pad(change[:, :plain].abs(), (0, 1)).amax(1)
        share = (self.reach / longest).clamp_max(1)
        penalty = _penalty(problem, guess.unknowns, prior)
        before = problem.misfit(guess) / inflation + penalty
        settled = failed
        for _ in range(self.halvings):
            tried = guess.moved(corrections, change, share)
            new_penalty = _penalty(problem, tried.unknowns, prior) + share * tilted
            after = problem.misfit(tried) / inflation + new_penalty
            settled = settled | (after <= before + self.tolerance)
            if not settled.all():
                model = problem.linearised(tried, with_unknowns=False)
                left = kalman.filter_all(model.transitions, model.observations).white.square().sum((0, 2, 3)) / 2
                settled = settled | ((left - reduced) / inflation + new_penalty - penalty <= self.tolerance)
            if settled.all():
                break
            share = torch.where(settled, share, share / 3)
        return share * (settled | after.isfinite())

    def _better_noise(
        self,
        problem: Problem,
        guess: Guess,
        model: Linearised,
        smoothed: kalman.Smoothed,
        posterior: regression.WeightPosterior,
    ) -> tuple[Guess, Tensor]:
        """The guess with the noise that its smoothed disturbances suggest, and the uncertainty of the sensors'."""
        sites = problem.system.noise
        seen = model.observations.seen
        # The unknowns have used up some of the values.
        used = (posterior.determined().sum(1) / seen.sum((0, 2))).clamp_max(0.5)[:, None]

        def move(disturbances: kalman.Belief, weights: Tensor) -> tuple[Tensor, Tensor]:
            found = (disturbances.mean[..., 0].square() * weights).sum(0) / (1 - used)
            expected = (disturbances.covariance.diagonal(0, 2, 3) * weights).sum(0)
            return (found / expected).nan_to_num(1.0).clamp(1e-2, 1e2).log(), expected.nan_to_num()

        log_ratio, values = move(smoothed.measurement, seen * model.observations.variance)
        slope = (sites.values(guess.noise + 1e-6).log() - sites.values(guess.noise).log()) / 1e-6
        gradient, hessian = sites.quadratic(guess.noise)
        precision = 2 * values.clamp_min(0) * slope.square() + hessian.diagonal(0, 1, 2)
        step = ((values * slope * log_ratio - gradient) / precision).nan_to_num().clamp(-self.reach, self.reach)
        noise = guess.noise + step * self.learns_noise
        guess = replace(guess, noise=noise if self.least_noise is None else noise.maximum(self.least_noise))
        if self.memory is not None:
            guess = replace(guess, process=tied_process(problem, guess, self.memory))
        elif self.learns_process:
            weights = model.transitions.covariance.diagonal(0, 2, 3) * ~problem.starts.mT[..., None]
            process = guess.process * move(smoothed.process, weights)[0].exp()
            scale = problem.system.state_scale
            guess = replace(guess, process=process.clamp(exact_process(problem, guess), (10 * scale) ** 2))
        return guess, precision.rsqrt()


def _weights(guess: Guess, prior: Tensor) -> Tensor:
    return guess.unknowns[:, guess.unknowns.shape[1] - prior.shape[1] :]


def _penalty(problem: Problem, unknowns: Tensor, prior: Tensor) -> Tensor:
    """(batch,) minus the log prior."""
    weights = problem.parts(unknowns).weights.flatten(1)
    return (weights.square() / prior).masked_fill(prior <= OFF, 0.0).sum(1) / 2 - problem.log_prior(unknowns)


def _group_gain(posterior: regression.WeightPosterior, members: Tensor) -> float:
    """The log evidence that the first of a batch would lose without some of its last weights (Savage and Dickey)."""
    size = len(members)
    prior_sd = posterior.prior[0, -size:][members].sqrt()[:, None]
    root = posterior.root[0, -size:][members] / prior_sd
    factor = torch.linalg.qr(root.mT, mode="r").R.mT
    white = torch.linalg.solve_triangular(factor, posterior.mean[0, -size:][members] / prior_sd, upper=False)
    return float(white.square().sum() / 2 + factor.diagonal().abs().log().sum())
