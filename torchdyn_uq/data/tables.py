"""One array or table as the user gave it, with its names and its time axis."""

import math
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
import torch
from torch import Tensor

from ..support.checks import as_matrix, as_tensor
from ..support.errors import InputError
from .calendars import read_clock
from .clock import Clock
from .long import likely_id, name_the_id

Names = tuple[str | int, ...]


@dataclass(frozen=True, eq=False)
class Table:
    """One array as the user gave it. `clock`, `positions` and `lengths` are its `Axis`."""

    values: Tensor
    shape: tuple[int, ...]
    names: Names | None = None
    clock: Clock | None = None
    positions: np.ndarray | None = None
    lengths: np.ndarray | None = None
    stamps: pd.Index | None = None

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
        frame = without_time(name, data.to_frame() if isinstance(data, pd.Series) else data)
        if not isinstance(frame.columns, pd.RangeIndex):
            names = tuple(int(c) if isinstance(c, int | np.integer) else str(c) for c in frame.columns)
        is_complex = any(pd.api.types.is_complex_dtype(dtype) for dtype in frame.dtypes)
        data = frame.to_numpy(dtype=complex) if is_complex else frame.to_numpy(dtype=float, na_value=np.nan)
        time = frame.index if is_time(frame.index) else None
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
    index = pd.Index(time)
    return Table(values, shape, names, *read_clock(index, clock), index)


def is_time(index: pd.Index) -> bool:
    """False for labels, for a plain row count, and for the row numbers of a reversed table."""
    if (
        isinstance(index, pd.DatetimeIndex | pd.PeriodIndex | pd.TimedeltaIndex)
        or type(index).__name__ == "CFTimeIndex"
    ):
        return True
    if index.name is None and pd.api.types.is_integer_dtype(index):
        return not (index.equals(pd.RangeIndex(len(index))) or (len(index) > 1 and index.is_monotonic_decreasing))
    return pd.api.types.is_numeric_dtype(index)


def without_time(name: str, frame: pd.DataFrame) -> pd.DataFrame:
    """A numeric table, with any time column as its index."""
    if frame.columns.has_duplicates:
        raise InputError(f"{name} has two columns named {frame.columns[frame.columns.duplicated()][0]!r}. Rename one.")
    dates = [c for c in frame if frame[c].dtype.kind in "mM" or isinstance(frame[c].dtype, pd.PeriodDtype)]
    dates = dates or [c for c in frame if str(c).lower() == "time" and frame.shape[1] > 1]
    if len(dates) == 1:
        frame = frame.set_index(dates[0])
    frame = frame.infer_objects()
    likely = likely_id(frame, frame.index if is_time(frame.index) else None)
    if likely is not None:
        raise InputError(name_the_id(name, likely, f"id_column={likely!r}"))
    for column in frame:
        if not pd.api.types.is_numeric_dtype(frame[column]):
            raise InputError(f"Column {column!r} of {name} is not numeric. Drop it, or make it the index.")
    return frame


def aligned(name: str, table: Table, names: Names | None, width: int, reference: str) -> Tensor:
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
