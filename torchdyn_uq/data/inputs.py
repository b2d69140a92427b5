"""From whatever the user holds to `Trajectories`."""

import math
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd
import torch
from torch import Tensor

from ..support.checks import as_matrix, as_tensor, positive
from ..support.errors import InputError
from .clock import Clock, read_clock
from .dataset import Dataset
from .trajectories import Layout, Trajectories, to_real

Names = tuple[str | int, ...]


@dataclass(frozen=True, eq=False)
class Table:
    """One array as the user gave it. `positions` places its rows on `clock`."""

    values: Tensor
    shape: tuple[int, ...]
    names: Names | None = None
    clock: Clock | None = None
    positions: np.ndarray | None = None

    def on_grid(self, values: Tensor) -> Tensor:
        """Rows aligned with this table's, oldest first, with NaN at skipped stamps."""
        if self.positions is None or np.array_equal(self.positions, np.arange(len(self.positions))):
            return values
        blank = complex(math.nan, math.nan) if values.is_complex() else math.nan
        grid = values.new_full((int(self.positions.max()) + 1, values.shape[1]), blank)
        return grid.index_copy(0, torch.tensor(self.positions.copy(), device=values.device), values)


def as_table(name: str, data: Any, *, field: bool = False, time: Any = None, clock: Clock | None = None) -> Table:
    """One trajectory. A DataFrame's index, or its only date column, is the time axis."""
    names = None
    if isinstance(data, pd.Series | pd.DataFrame):
        frame = _without_time(name, data.to_frame() if isinstance(data, pd.Series) else data)
        if not isinstance(frame.columns, pd.RangeIndex):
            names = tuple(int(c) if isinstance(c, int | np.integer) else str(c) for c in frame.columns)
        is_complex = any(pd.api.types.is_complex_dtype(dtype) for dtype in frame.dtypes)
        data = frame.to_numpy(dtype=complex) if is_complex else frame.to_numpy(dtype=float, na_value=np.nan)
        time = frame.index if _is_time(frame.index) else None
    values = as_tensor(name, data)
    shape = tuple(values.shape[1:]) or (1,)
    if values.ndim > 2 and not field:
        raise InputError(
            f"{name} must have shape (time, state); got shape {tuple(values.shape)}. "
            "For several trajectories pass a list of arrays; for a field of shape (time, y, x) pass Dataset(array)."
        )
    values = as_matrix(name, values.flatten(1) if values.ndim > 2 else values, "(time, state)", gaps=True)
    if values.is_complex() and (missing := values.isnan()).any():
        values = values.masked_fill(missing, complex(math.nan, math.nan))
    if time is None:
        return Table(values, shape, names)
    if len(time) != len(values):
        raise InputError(f"{name} has {len(values)} rows and its time axis has {len(time)}. They must be equal.")
    return Table(values, shape, names, *read_clock(pd.Index(time), clock))


def _is_time(index: pd.Index) -> bool:
    """False for labels, for a plain row count, and for the row numbers of a reversed table."""
    if isinstance(index, pd.DatetimeIndex | pd.PeriodIndex | pd.TimedeltaIndex):
        return True
    if index.name is None and pd.api.types.is_integer_dtype(index):
        return not (index.equals(pd.RangeIndex(len(index))) or (len(index) > 1 and index.is_monotonic_decreasing))
    return pd.api.types.is_numeric_dtype(index)


def _without_time(name: str, frame: pd.DataFrame) -> pd.DataFrame:
    if frame.columns.has_duplicates:
        raise InputError(f"{name} has two columns named {frame.columns[frame.columns.duplicated()][0]!r}. Rename one.")
    dates = [c for c in frame if frame[c].dtype.kind in "mM" or isinstance(frame[c].dtype, pd.PeriodDtype)]
    dates = dates or [c for c in frame if str(c).lower() == "time" and frame.shape[1] > 1]
    if len(dates) == 1:
        frame = frame.set_index(dates[0])
    frame = frame.infer_objects()
    for column in frame:
        if not pd.api.types.is_numeric_dtype(frame[column]):
            raise InputError(f"Column {column!r} of {name} is not numeric. Drop it, or make it the index.")
    return frame


def _several(data: Any) -> list[Any]:
    """A list of arrays is several trajectories; nested lists of plain numbers are one."""
    is_list = isinstance(data, list | tuple) and len(data) > 0 and all(getattr(x, "ndim", 0) >= 1 for x in data)
    return list(data) if is_list else [data]


def _aligned(name: str, table: Table, names: Names | None, width: int, reference: str) -> Tensor:
    """The table's values with the reference's columns, matched by name where both have names."""
    if table.values.shape[1] != width:
        raise InputError(
            f"{name} has the wrong width: {table.values.shape[1]} column(s), where {reference} has {width}. "
            "Arrays are (time, column), with the same columns throughout."
        )
    if not (table.names and names) or table.names == names:
        return table.values
    if set(table.names) != set(names):
        raise InputError(f"{name} has columns {list(table.names)}, where {reference} has {list(names)}. Rename them.")
    return table.values[:, [table.names.index(column) for column in names]]


def _controls(name: str, data: Any, layout: Layout) -> Tensor:
    table = as_table(name, data)
    if table.values.is_complex():
        raise InputError(f"{name} must be real. Give the real and imaginary parts as separate columns.")
    return _aligned(name, table, layout.control_names, layout.num_controls, "the training controls")


def _past_controls(name: str, data: Any, table: Table, layout: Layout) -> Tensor:
    """Controls beside a trajectory. The last row drives no observed step, so it may be absent."""
    values, rows = _controls(name, data, layout).to(table.values.device), len(table.values)
    if len(values) not in (rows, rows - 1):
        raise InputError(
            f"{name} has {len(values)} rows for {rows} observations; it needs {rows} or {rows - 1}. "
            "Row t of the controls acts between observations t and t + 1."
        )
    values = table.on_grid(values if len(values) == rows else torch.cat([values, values[-1:]]))
    used = as_matrix(name, values[:-1], "(time, control)") if len(values) > 1 else values[:0]
    return torch.cat([used, values[-1:].nan_to_num()])


def as_trajectories(
    y: Any,
    *,
    dt: float | None = None,
    controls: Any = None,
    derivatives: Any = None,
    like: Layout | None = None,
    clock: Clock | None = None,
    name: str = "y",
) -> tuple[Trajectories, Clock]:
    """Validate observations, and return them with the clock of the last trajectory.

    `like` and `clock` describe the training data, which a history or a truth has to match.
    """
    field, time = like is not None and len(like.shape) > 1, None
    if isinstance(y, Dataset):
        controls = y.controls if controls is None and (like is None or like.num_controls) else controls
        y, dt, time, field = y.y, y.dt if dt is None else dt, y.time, True
    parts = _several(y)
    labels = [name] if len(parts) == 1 else [f"{name}[{i}]" for i in range(len(parts))]
    times = time if isinstance(time, list) else [time] * len(parts)
    tables = [
        as_table(label, part, field=field, time=axis, clock=clock)
        for label, part, axis in zip(labels, parts, times, strict=True)
    ]
    layout = like or _layout(tables, dt, controls)
    steps = [c.dt for c in (*(table.clock for table in tables), clock) if c is not None]
    if steps and max(steps) > 1.001 * min(steps):
        raise InputError(f"The time steps differ: {min(steps):g} and {max(steps):g}. Resample to one step.")
    states = []
    for label, table in zip(labels, tables, strict=True):
        values = _aligned(label, table, layout.names, layout.width, "the training data" if like else labels[0])
        if values.is_complex() and not layout.is_complex:
            raise InputError(f"{label} is complex, but the model was fitted to real data. Refit it.")
        states.append(to_real(table.on_grid(values.to(torch.complex128) if layout.is_complex else values)))
    joined = states[0] if len(states) == 1 else torch.cat([part.to(states[0].device) for part in states])
    data = Trajectories(joined, joined.new_zeros(len(joined), 0), tuple(map(len, states)), layout)
    if controls is not None:
        given = zip(_matching("controls", controls, tables), tables, strict=True)
        known = [_past_controls("controls", part, table, layout) for part, table in given]
        data = replace(data, controls=torch.cat(known).to(joined.device))
    if derivatives is not None:
        given = zip(_matching("derivatives", derivatives, tables), tables, strict=True)
        known = [_derivatives(part, table, layout) for part, table in given]
        data = replace(data, derivatives=torch.cat(known).to(joined.device))
    return data, tables[-1].clock or Clock.counting(data.lengths[-1], layout.dt)


def _layout(tables: list[Table], dt: float | None, controls: Any) -> Layout:
    first = tables[0]
    dt = positive("dt", dt) if dt is not None else first.clock.dt if first.clock else None
    layout = Layout(first.shape, first.names, any(table.values.is_complex() for table in tables), dt=dt)
    if controls is None:
        return layout
    example = as_table("controls", _several(controls)[0])
    return replace(layout, num_controls=example.values.shape[1], control_names=example.names)


def _matching(name: str, data: Any, tables: list[Table]) -> list[Any]:
    parts = _several(data)
    if len(parts) != len(tables):
        raise InputError(f"There are {len(tables)} trajectories and {len(parts)} array(s) of {name}. Give one each.")
    return parts


def _derivatives(data: Any, table: Table, layout: Layout) -> Tensor:
    values = _aligned("derivatives", as_table("derivatives", data, field=True), layout.names, layout.width, "y")
    if len(values) != len(table.values) or (values.is_complex() and not layout.is_complex):
        raise InputError(f"derivatives must match y in shape and type, {tuple(table.values.shape)}.")
    return to_real(table.on_grid(values.to(torch.complex128) if layout.is_complex else values))


def future_controls(controls: Any, steps: int, layout: Layout, device: torch.device) -> Tensor:
    """(steps, control): the controls of a forecast. Row 0 acts between the origin and the first step."""
    if not layout.num_controls:
        if controls is not None:
            raise InputError("controls were given, but the model was fitted without any. Pass them to fit as well.")
        return torch.zeros(steps, 0, dtype=torch.float64, device=device)
    if controls is None:
        raise InputError(
            f"The model was fitted with {layout.num_controls} control(s), so the forecast needs their future values: "
            f"pass controls (--future-controls) with {steps} rows, the first acting at the origin."
        )
    values = _controls("controls", controls.y if isinstance(controls, Dataset) else controls, layout)
    if len(values) < steps:
        raise InputError(
            f"The future controls are too short: {len(values)} row(s) for {steps} steps. "
            "Give one row per step, or forecast fewer steps."
        )
    return as_matrix("controls", values[:steps], "(steps, control)").to(device)
