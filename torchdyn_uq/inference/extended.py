"""The Kalman filter for nonlinear steps and observations, each linearised at the current mean."""

from collections.abc import Callable
from typing import NamedTuple, Protocol

import torch
from torch import Tensor

from . import kalman
from .kalman import Belief, Filtered, ObservationModel, TransitionModel, Update

#: Of central differences in a standardised state. They are exact for linear and quadratic functions.
DIFFERENCE = 1e-4
Function = Callable[[Tensor, Tensor], Tensor]


def linearise(function: Function, x: Tensor, control: Tensor, difference: float = DIFFERENCE) -> tuple[Tensor, Tensor]:
    """A function's values (..., output, 1) at states (..., state), and its Jacobians (..., output, state)."""
    size = x.shape[-1]
    eye = torch.eye(x.shape[-1], dtype=x.dtype, device=x.device)
    points = x[..., None, :] + difference * torch.cat([eye[:1] * 0, eye, -eye])
    controls = control[..., None, :].expand(*points.shape[:-1], -1)
    values = function(points.flatten(0, -2), controls.flatten(0, -2)).unflatten(0, points.shape[:-1]).mT
    return values[..., :1], (values[..., 1 : size + 1] - values[..., size + 1 :]) / (2 * difference)


def linearised_step(step: Function, process: Tensor, x: Tensor, control: Tensor) -> TransitionModel:
    """x' = step(x, control) + N(0, diag `process`), about some states."""
    ahead, matrix = linearise(step, x, control)
    return TransitionModel(matrix, ahead - matrix @ x[..., None], torch.diag(process).expand_as(matrix))


class Linearisable(Protocol):
    """What the filter needs of a model."""

    def transition(self, x: Tensor, control: Tensor) -> TransitionModel: ...

    def observations(self, x: Tensor, y: Tensor) -> ObservationModel: ...


class Model(NamedTuple):
    """x' = step(x, control) + N(0, diag `process`), and y = emit(x, no control) + N(0, diag `measurement`)."""

    step: Function
    emit: Function
    process: Tensor
    measurement: Tensor

    def transition(self, x: Tensor, control: Tensor) -> TransitionModel:
        """The step, linearised about some states."""
        return linearised_step(self.step, self.process, x, control)

    def observations(self, x: Tensor, y: Tensor) -> ObservationModel:
        """Observations (..., output), linearised about some states."""
        expected, matrix = linearise(self.emit, x, x[..., :0])
        return ObservationModel.of(y[..., None] - expected + matrix @ x[..., None], matrix, self.measurement)


class Run(NamedTuple):
    """A filter's pass, with the linear model that it took at each row."""

    transitions: TransitionModel
    observations: ObservationModel
    filtered: Filtered


def transitions_along(model: Linearisable, x: Tensor, controls: Tensor, starts: Tensor) -> TransitionModel:
    """The step into each row of some trajectories (time, ·). Those `starts` (time,) from standard normal states."""
    matrix, offset, covariance = model.transition(x.roll(1, 0), controls.roll(1, 0))
    first = starts[:, None, None]
    eye = torch.eye(x.shape[1], dtype=x.dtype, device=x.device)
    return TransitionModel(matrix * ~first, offset * ~first, torch.where(first, eye, covariance))


def extended_kalman_filter(
    model: Linearisable, first: Belief, y: Tensor, controls: Tensor, waiting: Tensor | None = None
) -> Run:
    """Filter a batch of stretches, row by row.

    Args:
        first: the belief about the first row, before it is seen.
        y, controls: (time, stretch, ·). Row t of the controls acts between rows t and t + 1.
        waiting: (time, stretch) booleans, up to the row at which a stretch begins late, and takes `first` there.
    """
    transition = TransitionModel(torch.zeros_like(first.covariance), *first)
    rows = []
    ahead = first
    for row in range(len(y)):
        observations = model.observations(ahead.mean[..., 0], y[row])
        belief, white, update = kalman.observe(ahead, observations)
        rows.append((*transition, *observations, *ahead, *belief, white, *update))
        if row + 1 < len(y):
            transition = model.transition(belief.mean[..., 0], controls[row])
            ahead = kalman.propagate(belief, transition)
            if waiting is not None:
                ahead = Belief(
                    *(torch.where(waiting[row + 1, :, None, None], *pair) for pair in zip(first, ahead, strict=True))
                )
    parts = [torch.stack(part) for part in zip(*rows, strict=True)]
    filtered = Filtered(Belief(*parts[7:9]), Belief(*parts[9:11]), parts[11], Update(*parts[12:]))
    return Run(TransitionModel(*parts[:3]), ObservationModel(*parts[3:7]), filtered)
