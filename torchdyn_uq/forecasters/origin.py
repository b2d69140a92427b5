"""From a history to the state that a forecast starts from, and what the history says about the model."""

from typing import TYPE_CHECKING, Any, NamedTuple

import torch
from torch import Tensor

from ..core.forecast import relative_spread
from ..core.transition import Transition
from ..data.clock import Clock
from ..data.inputs import as_trajectories
from ..data.trajectories import Trajectories
from ..support.errors import InputError, warn

if TYPE_CHECKING:
    from .base import Forecaster

#: How many of a history's last steps the model is tried on.
RECENT_STEPS = 24
#: A history is unfamiliar if its typical recent one-step error is this many times the worst held-out one,
#: and also above the second number, in training standard deviations.
UNFAMILIAR, NEGLIGIBLE = 3.0, 1e-5
#: Recent errors widen the forecast once they are this many times the scale that the model claimed for them.
SURPRISING = 2.0


class Origin(NamedTuple):
    """Where a forecast starts.

    Attributes:
        state, root: what `Transition.locate` gives, for one origin.
        surprise: the factor, at least 1, by which recent errors exceeded the model's claims.
    """

    past: Trajectories
    clock: Clock
    state: Tensor
    root: Tensor | None
    surprise: float


def find_origin(model: "Forecaster", history: Any, controls: Any) -> Origin:
    """The origin at the end of a history, or of the training data."""
    past, clock, controls_known = _last_trajectory(model, history, controls)
    transition, rows = model._fitted, len(past)
    if rows < transition.lags:
        raise InputError(
            f"Too few rows: the history has {rows}, and the model reads the last {transition.lags}. "
            "Give a longer history, of shape (time, state)."
        )
    gaps = not past.states.is_meta and bool(past.states[-transition.context(False) :].isnan().any())
    if gaps and not model.takes_gaps:
        past.require_no_gaps(type(model).__name__)
    context = min(rows, transition.context(gaps))
    if not controls_known and context > transition.lags:
        warn("Without history_controls the history cannot be filtered, so the origin is less certain than need be.")
        context = transition.lags
    elif gaps:  # reach back over a long gap at the end
        context = min(rows, context + int((~past.states.isnan()).flip(0).byte().argmax(0).max()))
    tried = past.origins(transition.lags)[:0]
    if history is not None and controls_known and model._calibration is not None:
        recent = past.select((rows - RECENT_STEPS - transition.lags, rows))
        tried = recent.origins(transition.lags) + rows - len(recent)
        tried = tried if model.takes_gaps or not past.has_gaps else tried[:0]
    state, root = transition.locate(*past.pasts(torch.cat([tried, tried.new_full((1,), rows - 1)]), context))
    surprise = 1.0 if history is None else _examine(model, past, tried, state.detach())
    return Origin(past, clock, state[-1:], None if root is None else root[-1:], surprise)


def _last_trajectory(model: "Forecaster", history: Any, controls: Any) -> tuple[Trajectories, Clock, bool]:
    """The rows before the origin, their clock, and whether their controls are known."""
    layout, clock = model._layout, model._clock
    if history is None:
        if controls is not None:
            raise InputError("history_controls were given without a history. Pass both, or neither.")
        return Trajectories(model._past, model._past_controls, (len(model._past),), layout), clock, True
    known = clock if clock.unit != "number" or clock.name else None
    data, clock = as_trajectories(history, controls=controls, like=layout, clock=known, name="history")
    last = data.spans()[-1]
    states, given = data.states[last].to(model.device), data.controls[last].to(model.device)
    complete = given.shape[1] == layout.num_controls
    given = given if complete else states.new_zeros(len(states), layout.num_controls)
    return Trajectories(states, given, (len(states),), layout), clock, complete


@torch.no_grad()
def _examine(model: "Forecaster", past: Trajectories, tried: Tensor, states: Tensor) -> float:
    """Warn if the history is unlike the training data, and return the surprise."""
    transition, domain, found = model._fitted, model._domain, model._calibration
    reason, surprise = "", 1.0
    if domain is not None:
        newest, (lower, upper) = states[-1, -1], domain.box(Transition.reach)
        if (((newest < lower) | (newest > upper)) & domain.recurrent).any():
            reason = "its last state is far outside the training range"
    if len(tried) >= 3 and found is not None and found.largest_error is not None:
        controls = past.controls[tried]
        ahead = transition.readout(transition.output(transition.step(states[:-1], controls, None)))
        errors = ahead - past.states[tried + 1]
        typical = float(relative_spread(errors[-8:], model._scale).median())
        if typical > max(UNFAMILIAR * found.largest_error, NEGLIGIBLE):
            reason = (
                f"its one-step errors are {typical / max(found.largest_error, 1e-16):.3g} times the largest in training"
            )
        if domain is not None and transition.readout.noise is None:
            claimed = found.spread * transition(states[:-1], controls)[1] + 1e-15 * model._scale
            excess = float(relative_spread(errors / claimed, (model._scale > 0).double()).nanquantile(0.75))
            surprise = min(excess, 1e8) if excess > SURPRISING else 1.0
    if reason:
        warn(f"The history no longer resembles the training data: {reason}. Intervals may fail; refit on it.")
    return surprise
