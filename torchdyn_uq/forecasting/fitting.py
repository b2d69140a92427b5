"""The steps of a fit that all forecasters share: prepare the rows, fit the process, calibrate it and record it."""

from typing import TYPE_CHECKING, TypeVar

import torch

from ..core.counts import count_columns
from ..core.process import Process
from ..core.wrapper import core_of, map_core
from ..data.calendars import ROWS_REMEDY
from ..data.clock import Clock
from ..data.gaps import interpolate_gaps, split_at_gaps
from ..data.trajectories import Trajectories
from ..linear.effects import warn_of_late_controls
from ..selection.monitor import Monitor
from ..support.errors import InputError, warn
from ..support.precision import make_trainable
from ..support.threads import one_thread, own_threads
from ..wrappers.gaps import Filled
from .record import Record, record_of

if TYPE_CHECKING:
    from .forecaster import Forecaster

Model = TypeVar("Model", bound="Forecaster")


def require_even(model: "Forecaster", data: Trajectories) -> None:
    """Refuse uneven stamps, unless the model takes them."""
    if data.layout.timed and not model.takes_uneven:
        raise InputError(
            f"The time stamps are uneven, and {type(model).__name__} needs even steps. Use AutoForecaster or "
            f"GPForecaster (--model auto), which then fit a flow in continuous time, or resample. {ROWS_REMEDY}"
        )


def prepare_data(model: "Forecaster", data: Trajectories) -> Trajectories:
    """Return the training rows as the model takes them, on its device and without a graph."""
    return model._prepare_trajectories(data)


def usable_rows(model: "Forecaster", data: Trajectories) -> Trajectories:
    """Cut the rows at their gaps, unless the model takes gaps or refuses them."""
    if model.takes_gaps is False:
        data.require_no_gaps(type(model).__name__)
    return data if model.takes_gaps else split_at_gaps(data)


def fill_refused_gaps(model: "Forecaster", data: Trajectories) -> Trajectories:
    """Interpolate the gaps for a model that refuses them, where it is a part of one that does not."""
    return interpolate_gaps(data) if model.takes_gaps is False else data


def filters_gaps(model: "Forecaster", process: Process) -> bool:
    """Whether a model's fitted process can start from a history with gaps."""
    return core_of(process).windowed if model.takes_gaps is None else model.takes_gaps


def fit_part(model: "Forecaster", data: Trajectories) -> Process:
    """Fit a process for use inside another model. It takes gaps whether or not this forecaster does."""
    require_even(model, data)
    process = model._fit_core(fill_refused_gaps(model, data))
    return process if filters_gaps(model, process) else Filled(process)


def refit_part(model: "Forecaster", fitted: Process, data: Trajectories) -> Process:
    """Call `refit_transition` on what is inside a fitted process's guards."""
    rows = fill_refused_gaps(model, data)
    return map_core(fitted, rows, lambda transition, seen: model.refit_transition(transition, usable_rows(model, seen)))


@torch.no_grad()
def fit_trajectories(model: Model, data: Trajectories, clocks: list[Clock]) -> Model:
    """Fit a model to data that is already validated."""
    for part in [model, *vars(model).values()]:
        if isinstance(part, torch.nn.Module):
            make_trainable(part)
    with one_thread(model._is_small(data)):
        prepared = prepare_data(model, model._add_calendar_inputs(data, clocks))
    data = model._move_for_fit(prepared)
    with own_threads(model._shares_out(data)), one_thread(model._is_small(data)):
        warn_of_late_controls(data)
        return _calibrate_and_record(model, model._fit_core(data), data, clocks).to(prepared.states.device)


@torch.no_grad()
def finish_fit(model: Model, transition: Process, data: Trajectories, clocks: list[Clock]) -> Model:
    """Make a transition that was trained elsewhere the model's own, with its guards and its calibration."""
    return _calibrate_and_record(model, model._add_guards(transition, data), data, clocks)


def _calibrate_and_record(model: Model, process: Process, data: Trajectories, clocks: list[Clock]) -> Model:
    process.to(data.states.device).eval()
    calibration = model._find_calibration(process, data) if model.calibrate else None
    if model.calibrate and calibration is None:
        warn("There is too little data to leave a block out, so the intervals are not calibrated.")
    process.forget_search()
    keeps_counts = model._keeps_counts and not data.layout.is_complex
    counts = count_columns(data.states) if keeps_counts else process.readout.counts
    limits = model._bounds_of(data), model._wild_limits(data), counts
    model._keep_record(Record.of(process, calibration, data, clocks, *limits))
    return model


def recalibrate_model(model: "Forecaster") -> None:
    """Give a fitted model a new calibration, on the rows that it holds. What updates had corrected starts afresh."""
    record = record_of(model)
    if record.recent is None or not record.recent.fitted:
        raise InputError(
            "This model does not hold its training rows, since they were too many or an earlier release saved it. To "
            "calibrate it, fit a new one with its trained parts."
        )
    data = record.recent.rows(record.layout, record.ids)
    with one_thread(model._is_small(data)):
        calibration = model._find_calibration_again(record.process, data)
    if calibration is None:
        raise InputError("There is too little data to leave a block out, so the model cannot be calibrated.")
    record = record.changed(calibration=calibration)
    monitor = Monitor.empty(record.checked_leads(), data.states)
    model._keep_record(record.changed(recent=record.recent_rows().changed(monitor=monitor)))
