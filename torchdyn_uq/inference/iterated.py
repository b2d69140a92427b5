"""The iterated extended Kalman smoother (Bell, 1994), which can also estimate the noise."""

from dataclasses import dataclass
from typing import NamedTuple

import torch
from torch import Tensor

from ..support.errors import NumericalError
from ..support.random import RandomSource
from . import extended, kalman
from .kalman import Belief, ObservationModel, TransitionModel


@dataclass(frozen=True)
class IterationTuning:
    """When the iterated smoother stops, and how far a pass may move.

    The smoother is a Gauss-Newton method (Bell, 1994).
    The values were set by trial, on the series of docs/results.md.

    Attributes:
        passes: the most that are made.
        settled: the passes end once the states move by less than this share of their standard deviations.
        longest_step: no pass moves a standardised state further than this.
    """

    passes: int = 12
    settled: float = 0.05
    longest_step: float = 0.5


ITERATION = IterationTuning()


class Model(NamedTuple):
    """x' = step(x, control) + N(0, `process`), and y = emit(x, no control) + N(0, diag `measurement`)."""

    step: extended.Function
    emit: extended.Function
    process: Tensor
    measurement: Tensor

    def transition(self, x: Tensor, control: Tensor) -> TransitionModel:
        """The step, linearised about some states."""
        step = extended.linearised_step(self.step, self.process.diagonal(), x, control)
        return step._replace(covariance=self.process.expand_as(step.matrix))

    def observations(self, x: Tensor, y: Tensor) -> ObservationModel:
        """Observations, linearised about some states."""
        return extended.Model(self.step, self.emit, self.process, self.measurement).observations(x, y)


def _with_likelier_noise(model: Model, run: extended.Run, smoothed: kalman.Smoothed, *, measurement: bool) -> Model:
    """The process noise keeps its shape, and moves by one factor."""
    r, n = (part[1:] for part in smoothed.process)
    factor = (r.mT @ model.process @ r).sum() / (n * model.process).sum()
    model = model._replace(process=model.process * factor.nan_to_num(1.0).pow(2).clamp(0.2, 5))
    move = kalman.noise_moves(smoothed, torch.ones_like(run.observations.seen[:, :1]), run.observations.seen)[1]
    return model._replace(measurement=model.measurement * move.exp()) if measurement else model


def iterated_kalman_smoother(
    model: Model, first: Belief, y: Tensor, controls: Tensor, *, estimate: bool
) -> tuple[extended.Run, Belief]:
    """One trajectory's linear model about its smoothed states, and the beliefs about those.

    The process noise may grow, but not shrink. With `estimate`, the measurement noise may do either.
    """
    least = model.process.trace()
    # A filter with little process noise that loses track never finds it again, so the first run has more.
    vague = model.process + torch.diag_embed(first.covariance.diagonal()) * 1e-4 * model.measurement.mean().clamp_max(1)
    run = extended.extended_kalman_filter(
        model._replace(process=vague), Belief(*(x[None] for x in first)), y[:, None], controls[:, None]
    )
    x = kalman.smooth(*run).states.mean[:, 0, :, 0].nan_to_num()
    starts = torch.arange(len(y), device=y.device) == 0
    for _ in range(ITERATION.passes):
        transitions = extended.transitions_along(model, x, controls, starts)
        transitions.offset[0], transitions.covariance[0] = first
        observations = model.observations(x, y)
        run = extended.Run(transitions, observations, kalman.filter_all(transitions, observations))
        found = kalman.smooth(*run)
        step = found.states.mean[..., 0] - x
        if not step.isfinite().all():
            raise NumericalError("The smoother diverged on these rows, which may be unlike the training data.")
        x = x + step.clamp(-ITERATION.longest_step, ITERATION.longest_step)
        before = model
        model = _with_likelier_noise(model, run, found, measurement=estimate)
        model = model._replace(process=model.process * (least / model.process.trace()).nan_to_num(1.0).clamp_min(1))
        moves = torch.cat(
            [model.measurement / before.measurement, (model.process.trace() / before.process.trace())[None]]
        )
        sds = found.states.covariance.diagonal(0, 1, 2).clamp_min(1e-16).sqrt()
        if (step / sds).square().mean() < ITERATION.settled**2 and not moves.log().abs().max() > 0.1:
            break
    return run, found.states


def sample_paths(run: extended.Run, draws: int, rng: RandomSource) -> Tensor:
    """(draw, time, state) joint draws of a linear model's states. Each is the smoother of a perturbed problem."""
    transitions, observations, filtered = run
    state_noise = kalman.covariance_root(transitions.covariance) @ rng.normal((*transitions.offset.shape[:2], draws))
    sensor_noise = (observations.seen * observations.variance.sqrt())[..., None]
    sensor_noise = sensor_noise * rng.normal((*observations.y.shape[:2], draws))
    transitions = transitions._replace(offset=transitions.offset + state_noise)
    observations = observations._replace(y=observations.y + sensor_noise)
    again = kalman.filter_again(transitions, observations, filtered)
    return kalman.smooth(transitions, observations, again).states.mean.permute(2, 0, 1)
