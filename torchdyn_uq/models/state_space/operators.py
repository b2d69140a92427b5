"""The three passes in which the fit of a hidden state spends its time, each below its twin from `loops`.

Arrays are (row, segment, ·). Each pass is also given the model's `vector`, since gradients can flow through that.
"""

from dataclasses import dataclass
from functools import cached_property
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from ...gp.features import Monomials
from ...gp.vector_field import VectorField
from ...inference import extended, kalman
from ...support.lanes import from_lanes, in_lanes, scratch
from ...support.operators import as_array, is_compilable, operator
from . import loops
from .tanh_layer import TanhLayer

if TYPE_CHECKING:
    from .hidden_state import HiddenState

Parts = tuple[loops.Part, loops.Part]
#: The most derivatives that are held at once.
DESIGN_VALUES = 2**20


def _part(part: TanhLayer | VectorField, first: int) -> loops.Part:
    if isinstance(part, TanhLayer):
        return as_array(part.weights), as_array(part.directions), np.empty((0, 0), dtype=np.int64), 0, first
    assert isinstance(part.features.polynomial, Monomials)
    return as_array(part.weights), np.empty((0, 0)), as_array(part.features.polynomial.factors), part.substeps, first


def _parts(model: "HiddenState") -> Parts | None:
    """The model as the loops take it, or None if it has parts of the user's."""
    dynamics = model.dynamics
    known = isinstance(dynamics, TanhLayer) or (dynamics.substeps > 0 and dynamics.features.is_polynomial)
    if not known or model.drift is not None or model.sensor is not None:
        return None
    return _part(dynamics, 0), _part(model.emission, len(dynamics.vector))


def _in_lanes(*tensors: Tensor) -> tuple[np.ndarray, ...]:
    return tuple(in_lanes(values.detach().numpy()) for values in tensors)


def _from_lanes(arrays: tuple[np.ndarray, ...], segments: int) -> list[Tensor]:
    return [torch.from_numpy(from_lanes(values, segments)) for values in arrays]


def _work(parts: Parts, size: int, controls: Tensor) -> tuple[Any, ...]:
    """Room for each part, and for their input."""
    z = scratch(1 + size + controls.shape[2])
    z[0] = 1
    return *(loops.work_for(part, size) for part in parts), z


def _compiled_filter(
    model: "HiddenState",
    vector: Tensor,
    process: Tensor,
    first_mean: Tensor,
    first_covariance: Tensor,
    y: Tensor,
    controls: Tensor,
    waiting: Tensor | None,
) -> extended.Run | None:
    """The loop finds the predicted beliefs, and the rest follows for all rows at once."""
    parts = _parts(model)
    if parts is None:
        return None
    length, count, outputs = y.shape
    size = len(process)
    waits = y.new_zeros(length, count) if waiting is None else waiting.double()
    given = _in_lanes(y.nan_to_num(), (~y.isnan()).double(), controls, waits)
    beliefs = (part.repeat(length, 1) for part in _in_lanes(first_mean[None, ..., 0], first_covariance[None]))
    shapes = (size, size), (outputs,), (outputs, size)
    out = *beliefs, *(scratch(len(given[0]), length, *shape) for shape in shapes)
    noise = as_array(torch.cat([process, model.measurement]))
    room = scratch(1 + size, size), scratch(1 + size, size)
    loops.extended_kalman_filter(parts, _work(parts, size, controls), given, noise, room, out)
    mean, covariance, transition_matrix, expected, sensor_matrix = _from_lanes(out, count)
    mean = mean[..., None]

    predicted = kalman.Belief(mean, covariance)
    linearised_y = (y - expected)[..., None] + sensor_matrix @ mean
    observations = kalman.ObservationModel.of(linearised_y, sensor_matrix, model.measurement)
    updated, white, update = kalman.observe(predicted, observations)
    added = torch.cat([first_covariance[None], torch.diag(process).expand_as(covariance[1:])])
    offset = mean - transition_matrix @ updated.mean.roll(1, 0)
    transitions = kalman.TransitionModel(transition_matrix, offset, added)
    return extended.Run(transitions, observations, kalman.Filtered(predicted, updated, white, update))


@operator(_compiled_filter)
def run_filter(
    model: "HiddenState",
    vector: Tensor,
    process: Tensor,
    first_mean: Tensor,
    first_covariance: Tensor,
    y: Tensor,
    controls: Tensor,
    waiting: Tensor | None,
) -> extended.Run:
    """`extended.extended_kalman_filter`, with these variances of the process noise."""
    first = kalman.Belief(first_mean, first_covariance)
    return extended.extended_kalman_filter(model.model._replace(process=process), first, y, controls, waiting)


class Replay(NamedTuple):
    """(row, segment, ·) the states before and after each row is seen, and the whitened innovations."""

    before: Tensor
    after: Tensor
    white: Tensor


@dataclass(frozen=True, eq=False)
class HeldFilter:
    """A model's filter with its covariances held, to be run again for other values of the model's `vector`.

    Attributes:
        y, controls: (row, segment, ·), with zeros for gaps.
        first: (segment, state) the first predicted means.
        gain, whitener: (row, segment, ·, output).
    """

    model: "HiddenState"
    y: Tensor
    controls: Tensor
    first: Tensor
    gain: Tensor
    whitener: Tensor

    @cached_property
    def loop_arguments(self) -> tuple[Any, ...] | None:
        """The parts, the room and the arrays that every compiled pass takes, or None if there can be none."""
        parts = _parts(self.model)
        given = self.y, self.controls, self.first[None], self.gain, self.whitener
        if parts is None or not is_compilable(*given):
            return None
        return parts, _work(parts, self.first.shape[1], self.controls), _in_lanes(*given)


def _with_vector(parts: Parts, vector: Tensor) -> Parts:
    numbers = as_array(vector)

    def changed(part: loops.Part) -> loops.Part:
        weights, directions, *rest, first = part
        middle = first + weights.size
        weights = numbers[first:middle].reshape(weights.shape)
        directions = numbers[middle : middle + directions.size].reshape(directions.shape)
        return weights, directions, *rest, first  # type: ignore[return-value]

    return changed(parts[0]), changed(parts[1])


def _compiled_replay(held: HeldFilter, vector: Tensor) -> Replay | None:
    if held.loop_arguments is None:
        return None
    parts, work, given = held.loop_arguments
    length, count, size, outputs = held.gain.shape
    out = tuple(np.empty((length, count, columns)) for columns in (size, size, outputs))
    loops.replay(_with_vector(parts, vector), work, given, scratch(2, outputs), out)
    return Replay(*map(torch.from_numpy, out))


@operator(_compiled_replay)
def replay(held: HeldFilter, vector: Tensor) -> Replay:
    """A pass of the filter."""
    model = held.model.with_vector(vector)
    state = held.first
    before = []
    after = []
    is_corrected = held.gain.flatten(1).any(1).tolist()
    for row, corrected in enumerate(is_corrected):
        before.append(state)
        if corrected:
            state = state + (held.gain[row] * (held.y[row] - model.emit(state))[:, None]).sum(2)
        after.append(state)
        state = model.advance(state, held.controls[row])
    predicted = torch.stack(before)
    errors = held.y - model.emit(predicted)
    return Replay(predicted, torch.stack(after), (held.whitener * errors[..., None, :]).sum(3))


def _compiled_design(held: HeldFilter, vector: Tensor, replayed: Replay) -> Tensor | None:
    if held.loop_arguments is None:
        return None
    parts, work, given = held.loop_arguments
    length, count, size, outputs = held.gain.shape
    room = tuple(scratch(rows, len(vector)) for rows in (size, size, outputs, outputs))
    out = held.gain.new_empty(length, count, outputs, len(vector) + 1)
    states = as_array(replayed.before), as_array(replayed.after)
    loops.design(_with_vector(parts, vector), work, given, states, room, out.numpy())
    out[..., -1] = replayed.white
    return out


@operator(_compiled_design)
def design(held: HeldFilter, vector: Tensor, replayed: Replay) -> Tensor:
    """(row, segment, output, number + 1) the derivatives in `vector` of a replay's innovations, and then themselves.

    With A and H the Jacobians of the dynamics f and the emission h, and K the gain, the predicted state's derivative S
    follows S' = A (I − K H) S + ∂f − A K ∂h.
    """
    model = held.model.with_vector(vector)
    before, after, white = replayed
    controls = held.controls
    gain = held.gain
    whitener = held.whitener
    length, count, size = before.shape
    own = len(model.dynamics.vector)
    transition_matrix = extended.linearise(model.advance, after, controls)[1]
    sensor_matrix = extended.linearise(model.emit, before, before[..., :0])[1]
    moved_gain = transition_matrix @ gain
    closed_loop = transition_matrix - moved_gain @ sensor_matrix
    whitened_sensors = whitener @ sensor_matrix
    result = gain.new_zeros(*whitener.shape[:3], len(vector) + 1)
    sensitivity = gain.new_zeros(count, size, len(vector))
    block = max(1, DESIGN_VALUES // sensitivity.numel())
    for start in range(0, length, block):
        rows = slice(start, start + block)
        states = before[rows].flatten(0, 1)
        along_dynamics = model.dynamics.design(after[rows].flatten(0, 1), controls[rows].flatten(0, 1))
        along_emission = model.emission.design(states, states[:, :0]).unflatten(0, (-1, count))
        forcing = torch.cat([along_dynamics.unflatten(0, (-1, count)), -moved_gain[rows] @ along_emission], 3)
        sensitivities = []
        for push, matrix in zip(forcing, closed_loop[rows], strict=True):
            sensitivities.append(sensitivity)
            sensitivity = push.baddbmm_(matrix, sensitivity)
        result[rows, ..., :-1] = -whitened_sensors[rows] @ torch.stack(sensitivities)
        result[rows, ..., own:-1] -= whitener[rows] @ along_emission
    result[..., -1] = white
    return result
