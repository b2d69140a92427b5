"""The sizes of the process noise and of the sensors' noise, and how the smoother's disturbances move them."""

from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import pad

from ...data.gaps import interpolate
from ...data.trajectories import moments, nonzero
from ...inference import kalman
from .linearisation import Linearised, log_variance_derivatives
from .problem import Guess, Problem

#: The step of the difference that gives the slope of a standard deviation in its z.
DIFFERENCE = 1e-6


def roughness(y: Tensor) -> Tensor:
    """(column,) the noise that third differences suggest, within sensible shares of the data's spread."""
    spread = nonzero(moments(y)[1])
    differences = interpolate(y)[0].diff(n=min(3, len(y) - 1), dim=0)
    return (differences.abs().quantile(0.75, dim=0) / 5).clamp(1e-7 * spread, 0.3 * spread)


def tied_process(problem: Problem, guess: Guess, memory: float) -> Tensor:
    """(batch, state) a process noise under which the filter remembers about this many rows."""
    relative = problem.noise_level(guess) / problem.spread
    return (relative.amin(1, keepdim=True) * problem.system.state_scale / memory).square()


def exact_process(problem: Problem, guess: Guess) -> Tensor:
    """(batch, state) a process noise that is too small to matter beside the sensors'. The filter needs some."""
    return tied_process(problem, guess, 1e3 * problem.y.shape[1] ** 0.5)


def long_run_variance(white: Tensor, seen: Tensor) -> Tensor:
    """(batch,) that of whitened innovations (time, batch, column), by batch means, less what chance explains."""
    block = max(1, int(len(white) ** 0.5))
    blocks = len(white) // block
    sums = white[: blocks * block].unflatten(0, (blocks, block)).sum(1)
    long_run = sums.square().sum((0, 2)) / (1 + 2 * (2 / (blocks * seen.shape[2])) ** 0.5)
    return (long_run.maximum(white.square().sum((0, 2))) / seen.sum((0, 2))).nan_to_num(1.0).clamp_min(1e-6)


def dispersion_terms(
    problem: Problem, guess: Guess, model: Linearised, filtered: kalman.Filtered
) -> tuple[Tensor, Tensor]:
    """Return what a likelihood's variance says of the parameters: minus the score, and Fisher's information.

    They are (batch, unknown) and (batch, unknown, unknown). The score is taken on a log scale, so that a variance
    which is far too small is not overshot.
    """
    errors = kalman.smooth(model.transitions, model.observations, filtered).measurement
    variance = model.observations.seen * model.observations.variance
    found = errors.mean[..., 0].square() * variance
    expected = errors.covariance.diagonal(0, 2, 3) * variance
    ratio = (found.sum(0) / expected.sum(0)).nan_to_num(1.0).clamp_min(1 + 1e-6)
    slopes = pad(log_variance_derivatives(problem, guess), (0, problem.sizes[-1]))
    score = torch.einsum("tbc,btcu->bu", (found - expected) * ratio.log() / (ratio - 1), slopes) / 2
    return -score, torch.einsum("tbc,btcu,btcv->buv", expected.square(), slopes, slopes) / 2


class Disturbances(NamedTuple):
    """What a smoother says of the noise.

    Attributes:
        used: (batch, 1) the share of the values that the unknowns have used up.
    """

    model: Linearised
    smoothed: kalman.Smoothed
    used: Tensor

    def _move(self, disturbances: kalman.Belief, variances: Tensor) -> tuple[Tensor, Tensor]:
        """The log of the disturbances' size over what was expected, and how many values that rests on."""
        found = (disturbances.mean[..., 0].square() * variances).sum(0) / (1 - self.used)
        expected = (disturbances.covariance.diagonal(0, 2, 3) * variances).sum(0)
        return (found / expected).nan_to_num(1.0).clamp(1e-2, 1e2).log(), expected.nan_to_num()

    def sensor_step(self, problem: Problem, guess: Guess) -> tuple[Tensor, Tensor]:
        """(batch, column) the Newton step of the noise's z under its prior, and the standard deviation of that z."""
        sites = problem.system.noise
        if not sites.size:
            return guess.noise, guess.noise
        observations = self.model.observations
        log_ratio, values = self._move(self.smoothed.measurement, observations.seen * observations.variance)
        slope = (sites.values(guess.noise + DIFFERENCE).log() - sites.values(guess.noise).log()) / DIFFERENCE
        gradient, hessian = sites.quadratic(guess.noise)
        precision = 2 * values.clamp_min(0) * slope.square() + hessian.diagonal(0, 1, 2)
        return ((values * slope * log_ratio - gradient) / precision).nan_to_num(), precision.rsqrt()

    def likelier_process(self, problem: Problem, guess: Guess) -> Tensor:
        """(batch, state) a process noise of greater likelihood."""
        variances = self.model.transitions.covariance.diagonal(0, 2, 3) * ~problem.starts.mT[..., None]
        process = guess.process * self._move(self.smoothed.process, variances)[0].exp()
        return process.clamp(exact_process(problem, guess), (10 * problem.system.state_scale) ** 2)
