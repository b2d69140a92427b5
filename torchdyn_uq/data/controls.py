"""Known inputs, lined up with the observations: by their stamps where both have some, and otherwise by position.

A control in row t acts between observations t and t + 1, and a covariate in row t acts on observation t. Models know
only controls, so each covariate becomes one by moving a row up.
"""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import torch
from torch import Tensor

from ..support.checks import as_matrix
from ..support.errors import InputError, warn
from .clock import Clock
from .dataset import Dataset, is_xarray
from .frames import as_pandas, column_names, is_time, time_indexed
from .gaps import interpolate
from .labelled import from_xarray
from .month_days import indicators
from .tables import Table, as_table, column_order, numeric
from .trajectories import Layout

#: A control's stamp may be this share of a step from the row that it belongs to.
SLACK = 0.25
#: Inputs with more than this share of a column missing are refused. Fewer are interpolated.
MOST_MISSING = 0.5
#: A table of future inputs is seen to repeat the past by this many of the past's last rows.
COMPARED_ROWS = 32


class Future(NamedTuple):
    """The inputs of a forecast, as the user gave them."""

    controls: Any = None
    covariates: Any = None


class Rows(NamedTuple):
    """Inputs as numbers, (row, input), and their index if they had one."""

    values: Tensor
    labels: pd.Index | None

    @property
    def stamps(self) -> pd.Index | None:
        """The index, if it is a time. Row numbers are none."""
        index = self.labels
        if index is None or (index.name is None and pd.api.types.is_numeric_dtype(index)):
            return None
        return index if is_time(index) else None


def plain(name: str, data: Any) -> Any:
    """Inputs as an array, or as a table with its time as the index."""
    data = from_xarray(name, data) if is_xarray(data) else as_pandas(data)
    if isinstance(data, Dataset):
        data = data.y if data.time is None or isinstance(data.y, pd.DataFrame) else data.to_pandas()
    return time_indexed(name, data) if isinstance(data, pd.Series | pd.DataFrame) else data


def covariate_frame(name: str, data: Any) -> pd.DataFrame:
    """Covariates as a table, in which text may stand."""
    data = plain(name, data)
    if isinstance(data, pd.DataFrame):
        return data.infer_objects()
    values = data.numpy(force=True) if isinstance(data, Tensor) else data
    if isinstance(values, pd.Categorical):
        return pd.DataFrame(values)
    cells = np.asarray(values, dtype=object)
    if cells.ndim in (1, 2) and any(isinstance(cell, str) for cell in cells.flat):
        return pd.DataFrame(cells).infer_objects()
    return pd.DataFrame(as_matrix(name, values, "(time, covariate)", gaps=True).numpy())


def _read_controls(name: str, data: Any, layout: Layout) -> Rows:
    data = plain(name, data)
    index = None
    if isinstance(data, pd.DataFrame):
        index = data.index
        data = numeric(name, data, "Give categories as covariates, or as indicators.").reset_index(drop=True)
    table = as_table(name, data)
    if table.values.is_complex():
        raise InputError(f"{name} must be real. Give the real and imaginary parts as separate columns.")
    wanted = layout.control_names, layout.own_controls, "the training controls"
    return Rows(table.values[:, column_order(name, table.names, table.values.shape[1], *wanted)], index)


def _read_covariates(name: str, data: Any, layout: Layout) -> Rows:
    covariates = layout.covariates
    assert covariates is not None
    wanted = covariates.names, len(covariates.levels), "the training covariates"
    if isinstance(data, Tensor) and not any(covariates.levels):  # it may carry a graph
        values = as_matrix(name, data, "(time, covariate)", gaps=True)
        return Rows(values[:, column_order(name, None, values.shape[1], *wanted)], None)
    frame = covariate_frame(name, data)
    ordered = frame.iloc[:, column_order(name, column_names(frame), frame.shape[1], *wanted)]
    return Rows(as_matrix(name, covariates.encoded(name, ordered), "(time, covariate)", gaps=True), frame.index)


def _rows_at(name: str, stamps: pd.Index, clock: Clock, wanted: pd.Index) -> np.ndarray:
    """The row with each wanted stamp, or −1. Stamps between the wanted ones are refused: their rows would be lost."""
    if stamps.has_duplicates:
        raise InputError(f"{name} has the duplicate stamp {stamps[stamps.duplicated()][0]}. Drop the repeated rows.")
    have = clock.numbers(stamps, name)
    need = clock.numbers(wanted, name)
    order = np.argsort(have)
    step = np.diff(need).min() if len(need) > 1 else np.diff(clock.numbers(clock.stamps(0, 2), name))[0]
    found = (
        pd.Index(have[order]).get_indexer(need, method="nearest", tolerance=max(SLACK, clock.tolerance) * step)
        if len(np.unique(have)) == len(have)
        else np.full(len(need), -1)
    )
    rows = np.where(found < 0, -1, order[found])
    between = np.setdiff1d(np.flatnonzero((have > need[0]) & (have < need[-1])), rows)
    if len(between) and clock.even and clock.unit not in ("weekday", "slot", "offset"):
        raise InputError(
            f"{name} has the stamp {stamps[between[0]]}, which falls between the data's steps. "
            "Resample them to the data's stamps, or pass an array to take them by position."
        )
    return rows


def _taken(values: Tensor, rows: np.ndarray) -> Tensor:
    """Some rows of the values, and NaN for row −1."""
    return torch.nn.functional.pad(values, (0, 0, 0, 1), value=torch.nan)[rows]


def _missing_row_error(name: str, stamp: Any) -> InputError:
    return InputError(
        f"{name} has no row for {stamp}. Inputs with stamps are lined up by them. "
        "Add that row, or pass an array to take them by position."
    )


def _beside(name: str, given: Rows, table: Table, *, last_is_optional: bool) -> Tensor:
    """(time, input) the inputs at each row of a trajectory's grid, with NaN where there are none."""
    values = given.values.to(table.values.device)
    rows = len(table.values)
    clock = table.clock
    by_position = len(values) == rows or (last_is_optional and len(values) == rows - 1)
    if clock is not None and table.stamps is not None and table.positions is not None:
        numbered = not by_position and not clock.stamped and given.labels is not None and given.stamps is None
        stamps = given.labels if numbered else given.stamps if clock.stamped else None
        if stamps is not None and not (clock.repeats and stamps.equals(table.stamps)):
            span = int(table.positions.max()) + 1
            wanted = table.stamps.sort_values() if span == rows else clock.stamps(1 - span, 1)
            found = _rows_at(name, stamps, clock, wanted)
            # Rows that are missing at an end cannot be interpolated, and more likely mean a wrong table.
            first, last = (0, -2) if last_is_optional else (1, -1)
            if span > 1 and found[first] < 0:
                raise _missing_row_error(name, wanted[first])
            if span > 1 and (found[last:] < 0).all():
                raise _missing_row_error(name, wanted[last])
            return _taken(values, found)
    if table.stamps is None and given.stamps is not None and not given.stamps.is_monotonic_increasing:
        warn(f"The stamps of {name} are not in order, and the data has none. Both are taken to be oldest first.")
    if not by_position:
        needed = f"{rows} or {rows - 1}" if last_is_optional else rows
        rule = "acts between observations t and t + 1" if last_is_optional else "acts on observation t"
        raise InputError(f"{name} has {len(values)} rows for {rows} observations; it needs {needed}. Row t {rule}.")
    return table.on_grid(torch.nn.functional.pad(values, (0, 0, 0, rows - len(values)), value=torch.nan))


def _interpolate_inputs(name: str, values: Tensor, used: slice, labels: Sequence[Any]) -> Tensor:
    """Inputs with their gaps interpolated, and a warning of those in the rows that are used."""
    if values.is_meta or not values.isnan().any():
        return values
    missing = values[used].isnan()
    if missing.any():
        column = int(missing.sum(0).argmax())
        first = int(missing[:, column].nonzero()[0]) + (used.start or 0)
        where = f"in column {labels[column]!r}, from row {first} (counting from 0)"
        if missing[:, column].double().mean() > MOST_MISSING:
            raise InputError(f"{name} has a missing value (NaN) in most rows {where}. Fill them, or drop the column.")
        warn(f"{name} lacks {int(missing.sum())} value(s), such as {where}. They are interpolated, and taken as known.")
    return interpolate(values.masked_fill(values.isnan().all(0), 0.0))[0]


def past_controls(name: str, data: Any, table: Table, layout: Layout) -> tuple[Tensor, bool]:
    """Controls beside a trajectory, and whether their last row is known. It drives no observed step."""
    if not layout.own_controls:
        raise _unwanted_inputs_error("controls")
    values = _beside(name, _read_controls(name, data, layout), table, last_is_optional=True)
    known = values.is_meta or not values[-1].isnan().any()
    return _interpolate_inputs(name, values, slice(-1), layout.input_labels()), known


def past_covariates(name: str, data: Any, table: Table, layout: Layout) -> Tensor:
    """Covariates beside a trajectory, each in its own row."""
    if layout.covariates is None:
        raise _unwanted_inputs_error("covariates")
    values = _beside(name, _read_covariates(name, data, layout), table, last_is_optional=False)
    return _interpolate_inputs(name, values, slice(1, None), layout.covariates.labels())


def as_controls(covariates: Tensor, rolled: bool) -> Tensor:
    """Move covariates a row up. The last row, which drives no observed step, is a repeat.

    With `rolled` it holds the first row's covariates, which act on a step from an earlier row.
    """
    return torch.cat([covariates[1:], covariates[:1] if rolled else covariates[-1:]])


def _unwanted_inputs_error(name: str) -> InputError:
    return InputError(f"{name} were given, but the model was fitted without any. Pass them to fit as well.")


def _origin_row(given: Rows, clock: Clock, past: Tensor, lead: int) -> int | None:
    """Where the origin is in a table of future inputs whose row numbers carry on the history's: −1 if just before it.

    Args:
        past: (time, input) the history's inputs, which are `lead` rows ahead of the table's.
    """
    index = given.labels
    if index is None or clock.unit != "number" or not clock.even or not pd.api.types.is_numeric_dtype(index):
        return None
    is_counted = pd.api.types.is_integer_dtype(index) and isinstance(clock.step, float)
    ahead = index.to_numpy(float) - float(clock.last) / clock.step if is_counted else clock.steps_to(index, "inputs")
    first = round(ahead[0])
    if first > 1 or not np.allclose(ahead, first + np.arange(len(index)), atol=SLACK):
        return None
    if first == 1:
        return -1
    # Any new table counts from 0. One that covers the history too is known by its values.
    rows = min(COMPARED_ROWS, len(past) - 1, -first)
    if rows < 2 or -first + 1 >= len(index):
        return None
    theirs = given.values[lead - first - rows : lead - first].to(past.device)
    return -first if torch.equal(theirs, past[-rows - 1 : -1]) and (theirs != theirs[0]).any() else None


def _oldest_first(given: Rows, values: Tensor) -> Tensor:
    """Future inputs in the order of their stamps, for data that has none to line them up with."""
    return values if given.stamps is None else values[given.stamps.argsort()]


def _enough(name: str, values: Tensor, steps: int) -> Tensor:
    if len(values) < steps:
        raise InputError(
            f"The future {name} are too short: {len(values)} row(s) for {steps} steps. "
            "Give one row per step, or forecast fewer steps."
        )
    return as_matrix(name, values[:steps], f"(steps, {name[:-1]})")


def _future_controls(data: Any, layout: Layout, clock: Clock, past: Tensor, starts: pd.Index | int) -> Tensor:
    steps = starts if isinstance(starts, int) else len(starts)
    if data is None:
        raise InputError(
            f"The model was fitted with {layout.own_controls} control(s), so the forecast needs their future values: "
            f"pass controls (--future-controls) with {steps} rows, the first acting at the origin."
        )
    given = _read_controls("controls", data, layout)
    values = given.values.to(past.device)
    if given.stamps is not None and clock.stamped:
        wanted = clock.stamps(0, steps) if isinstance(starts, int) else starts
        found = _rows_at("controls", given.stamps, clock, wanted)
        lacking = np.flatnonzero((found < 0) & ((np.arange(steps) > 0) | (not clock.controlled)))
        if lacking.size:
            raise _missing_row_error("controls", wanted[lacking[0]])
        return _enough("controls", torch.cat([values, past[-1:]])[found], steps)
    values = _oldest_first(given, values)
    origin = _origin_row(given, clock, past, 0)
    if origin == -1 and not clock.controlled:
        warn(
            "The row numbers of controls start after the origin's, whose controls are unknown. Their first row is "
            "taken to act at the origin. Add the origin's row, or pass an array."
        )
    elif origin is not None:
        values = torch.cat([past[-1:], values]) if origin < 0 else values[origin:]
    return _enough("controls", values, steps)


def _future_covariates(data: Any, layout: Layout, clock: Clock, past: Tensor, ends: pd.Index | int) -> Tensor:
    steps = ends if isinstance(ends, int) else len(ends)
    if data is None:
        raise InputError(
            "The model was fitted with covariates, so the forecast needs their future values: "
            f"pass covariates (--future-covariates) with a row for each of its {steps} steps."
        )
    given = _read_covariates("covariates", data, layout)
    values = given.values.to(past.device)
    if given.stamps is not None and clock.stamped:
        wanted = clock.stamps(1, steps + 1) if isinstance(ends, int) else ends
        found = _rows_at("covariates", given.stamps, clock, wanted)
        if (found < 0).any():
            raise _missing_row_error("covariates", wanted[int(found.argmin())])
        return _enough("covariates", values[found], steps)
    values = _oldest_first(given, values)
    origin = _origin_row(given, clock, past, 1)
    return _enough("covariates", values if origin is None else values[origin + 1 :], steps)


def future_inputs(future: Future, steps: int | pd.Index, layout: Layout, clock: Clock, past: Tensor) -> Tensor:
    """(steps, control) all that drives a forecast. Row 0 acts between the origin and the first step.

    Args:
        steps: their number; or the stamp of each, if those are not the clock's.
        past: (time, control) the history's inputs.
    """
    count = steps if isinstance(steps, int) else len(steps)
    controls = layout.own_controls
    covariates = layout.num_controls - len(layout.month_days)
    parts = []
    if controls:
        starts = steps if isinstance(steps, int) else clock.stamps(0, 1).append(steps[:-1])
        parts.append(_future_controls(future.controls, layout, clock, past[:, :controls], starts))
    elif future.controls is not None:
        raise _unwanted_inputs_error("controls")
    if layout.covariates is not None:
        parts.append(_future_covariates(future.covariates, layout, clock, past[:, controls:covariates], steps))
    elif future.covariates is not None:
        raise _unwanted_inputs_error("covariates")
    return torch.cat([*parts, indicators(clock, 1, count + 1, layout.month_days).to(past.device)], 1)
