"""New rows, joined to the end of those that a model has seen."""

import math
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import torch
from torch import Tensor

from ..data.calendars import read_clock
from ..data.clock import Clock
from ..data.dataset import is_xarray
from ..data.frames import is_time
from ..data.ids import known_ids
from ..data.inputs import as_trajectories
from ..data.jumps_in_time import GapLimit
from ..data.month_days import indicators
from ..data.trajectories import Layout, Trajectories
from ..support.checks import positive, require_memory
from ..support.errors import InputError
from .record import Record


class Tail(NamedTuple):
    """The rows that follow one trajectory. The controls have one more, which replaces that of its last row."""

    states: Tensor
    controls: Tensor
    clock: Clock


def advance_clock(clock: Clock, rows: int) -> Clock:
    """Move a clock so many steps later or earlier."""
    stamps = clock.stamps(rows - 1, rows + 1)
    if clock.unit == "number":
        return replace(clock, last=stamps[-1].item())
    return replace(read_clock(stamps, clock)[0], name=clock.name, even=clock.even)


def _first_step(rows: Trajectories, old: Clock, new: Clock, limit: GapLimit) -> float:
    """How many steps after the last known row the first new one comes. Rows without stamps follow at once."""
    timed = rows.layout.timed
    if not (new.stamped and (old.stamped or timed)):
        return 1.0
    span = float(rows.controls[:-1, -1].sum()) if timed else len(rows) - 1
    first = float(old.steps_to(new.stamps(0, 1), "rows")[0]) - span
    if not timed and abs(first - 1) <= old.tolerance:
        return 1.0
    last_known = old.stamps(0, 1)[0]
    if first < (1e-9 if timed else 1):
        raise InputError(
            f"The rows overlap those that the model has seen, or come before them: it has seen up to {last_known}. "
            "Give only later rows."
        )
    if first > limit.steps:
        earliest = replace(new, step=new.step * span).stamps(-1, 0) if timed else new.stamps(-int(span), 1 - int(span))
        limit.check(first, earliest[0], last_known)
    if not timed and abs(first - round(first)) > old.tolerance:
        raise InputError(f"The rows' stamps are not a whole number of steps after {last_known}. Resample them.")
    return first


def _tail(rows: Trajectories, layout: Layout, last_controls: Tensor, old: Clock, new: Clock, first: float) -> Tail:
    """Rows that the stamps skip before the `first` step become gaps, over which the inputs are held."""
    skipped = 0 if layout.timed else round(first) - 1
    require_memory(skipped * (rows.states.shape[1] + 8), f"A gap of {skipped:,} rows", "Fit the model afresh.")
    states = torch.nn.functional.pad(rows.states, (0, 0, skipped, 0), value=torch.nan)
    if new.stamped and old.stamped and not layout.timed:
        clock = new
    else:
        clock = replace(old, last=new.last) if layout.timed and new.stamped else advance_clock(old, len(states))
        clock = replace(clock, controlled=new.controlled)

    # A covariate is kept a row early. That of the first new row was read into the last.
    controls = torch.cat([last_controls.expand(skipped + 1, -1), rows.controls])
    covariates = slice(layout.own_controls, layout.num_controls - len(layout.month_days))
    controls[skipped, covariates] = rows.controls[-1, covariates]
    controls[-1, covariates] = controls[-2, covariates]
    days = indicators(clock, 1 - len(states), 2, layout.month_days)
    controls[:, covariates.stop : layout.num_controls] = days.to(controls)
    if layout.timed:
        controls[0, -1] = first
    if controls.isnan().any():
        needed = " and ".join(["controls"] * bool(layout.own_controls) + ["covariates"] * bool(layout.covariates))
        raise InputError(f"The model was fitted with inputs, so it needs those beside the rows. Pass {needed}.")
    return Tail(states, controls, clock)


def _numbers_of(ids: tuple[Any, ...] | None, known: tuple[Any, ...]) -> list[int]:
    """Find each id among the model's."""
    numbers = {key: number for number, key in enumerate(known)}
    matched = known_ids(ids or (), known)
    unknown = [key for key in matched if key not in numbers]
    if unknown or not matched:
        problem = f"The model has no id {unknown[0]!r}. " if unknown else ""
        raise InputError(
            f"{problem}The rows must be a long table or a dict, with the model's ids, such as {known[0]!r}."
        )
    return [numbers[key] for key in matched]


def _is_one_row(rows: Any, layout: Layout) -> bool:
    """Whether some rows are one snapshot with no time axis."""
    if isinstance(rows, pd.Series) and is_time(rows.index):
        return False
    if isinstance(rows, pd.Series) and layout.width == 1:
        return layout.names is not None and tuple(rows.index) == layout.names
    is_flat = isinstance(rows, list | tuple) and all(map(np.isscalar, rows))
    shape = (len(rows),) if is_flat else () if np.isscalar(rows) else getattr(rows, "shape", None)
    return shape is not None and tuple(shape) == (() if layout.width == 1 else layout.shape) and not is_xarray(rows)


def _as_rows(row: Any) -> Any:
    """Give one snapshot, or the inputs beside it, a time axis. A table's row keeps its stamp and its names."""
    if isinstance(row, pd.Series):
        return row.to_frame().T.infer_objects()
    if row is None:
        return None
    row = row if isinstance(row, Tensor) else np.asarray(row)
    return row[None]


def tails_for(
    record: Record, known: Trajectories, rows: Any, controls: Any, covariates: Any, longest_gap: float | None
) -> dict[int, Tail]:
    """Validated new rows, by the number of the trajectory among the `known` ones that they continue."""
    layout = record.layout
    clock = record.clock if record.clock.stamped or layout.timed else None
    if longest_gap is None:
        limit = GapLimit.usual(record.clock, len(known) // len(known.ids or [0]))
    else:
        limit = GapLimit(math.inf if longest_gap == math.inf else positive("longest_gap", longest_gap))
    if _is_one_row(rows, layout):
        rows = _as_rows(rows)
        controls, covariates = (each if np.ndim(each) > 1 else _as_rows(each) for each in (controls, covariates))
    inputs = {"controls": controls, "covariates": covariates}
    data, clocks = as_trajectories(rows, **inputs, like=layout, clock=clock, name="rows", rolled=True, limit=limit)
    device = record.scale.device
    data = replace(data, states=data.states.detach().to(device), controls=data.controls.detach().to(device))
    if known.ids is None:
        if len(data.lengths) > 1:
            raise InputError("update continues one series, and was given several. To add runs, fit the model afresh.")
        numbers = [len(known.lengths) - 1]
    else:
        numbers = _numbers_of(data.ids, known.ids)
    tails = {}
    first_steps: dict[tuple[Any, ...], float] = {}  # most ids share their stamps, and calendars are slow
    for number, span, new in zip(numbers, data.spans(), clocks, strict=True):
        own = data.select((span.start, span.stop))
        old = record.series[number][2] if record.series else record.clock
        stamps = old.last, new.last, len(own)
        if layout.timed or stamps not in first_steps:
            first_steps[stamps] = _first_step(own, old, new, limit)
        last_controls = known.controls[known.spans()[number].stop - 1]
        tails[number] = _tail(own, layout, last_controls, old, new, first_steps[stamps])
    return tails
