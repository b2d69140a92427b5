"""One array or table as the user gave it, with its names and its time axis."""

import math
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd
import torch
from torch import Tensor

from ..support.checks import as_matrix, as_tensor, require_memory
from ..support.errors import InputError
from .calendars import read_clock
from .clock import Clock
from .dates import as_stamps
from .frames import column_names, is_time, time_indexed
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

    def has_labels_of(self, frame: pd.DataFrame) -> bool:
        """Whether a table of real numbers has just these stamps and columns."""
        is_alike = frame.shape == self.values.shape and column_names(frame) == self.names
        return is_alike and frame.index.identical(self.stamps) and frame.to_numpy().dtype.kind in "fi"

    def on_grid(self, values: Tensor) -> Tensor:
        """Rows aligned with this table's, oldest first, with NaN at skipped stamps."""
        if self.positions is None or np.array_equal(self.positions, np.arange(len(self.positions))):
            return values
        rows = int(self.positions.max()) + 1
        require_memory(2 * rows * values.shape[1], f"A time axis of {rows:,} steps", "Check its stamps for a slip.")
        blank = complex(math.nan, math.nan) if values.is_complex() else math.nan
        grid = values.new_full((rows, values.shape[1]), blank)
        return grid.index_copy(0, torch.tensor(self.positions.copy(), device=values.device), values)


def as_table(
    name: str,
    data: Any,
    *,
    field: bool = False,
    time: Any = None,
    clock: Clock | None = None,
    twin: Table | None = None,
    as_stamped: bool = False,
) -> Table:
    """One trajectory. A DataFrame's index, or its only date column, is the time axis.

    Args:
        clock: that of other data, for what a short index cannot show.
        twin: a table that may have the same stamps and columns, which then need not be read again.
        as_stamped: see `read_clock`.
    """
    if twin is not None and isinstance(data, pd.DataFrame) and twin.has_labels_of(data):
        return replace(twin, values=as_matrix(name, data.to_numpy(), "(time, state)", gaps=True))
    names = None
    if isinstance(data, pd.Series | pd.DataFrame):
        frame = numeric(name, time_indexed(name, data))
        names = column_names(frame)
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
    index = time if isinstance(time, pd.Index) and is_time(time) else _stamps(pd.Series(time))
    return Table(values, shape, names, *read_clock(index, clock, as_stamped=as_stamped), index)


def _stamps(time: pd.Series) -> pd.Index:
    return pd.Index(time) if time.dtype.kind in "fiu" else as_stamps(time)


def numeric(name: str, frame: pd.DataFrame, remedy: str = "Drop it, or make it the index.") -> pd.DataFrame:
    """A table that is indexed by its time, once it is seen to hold one series of numbers."""
    frame = frame.infer_objects()
    likely = likely_id(frame, frame.index if is_time(frame.index) else None)
    if likely is not None:
        raise InputError(name_the_id(name, likely, f"id_column={likely!r}"))
    for column, kind in frame.dtypes.items():
        if not pd.api.types.is_numeric_dtype(kind):
            raise InputError(f"Column {column!r} of {name} is not numeric. {remedy}")
    return frame


def column_order(
    name: str, have: Names | None, size: int, names: Names | None, width: int, reference: str
) -> slice | list[int]:
    """Where the reference's columns are among `size` others. They are matched by name where both have names."""
    if size != width:
        raise InputError(
            f"{name} has the wrong width: {size} column(s), where {reference} has {width}. "
            "Arrays are (time, column), with the same columns throughout."
        )
    if not (have and names) or have == names:
        return slice(None)
    if set(have) != set(names):
        raise InputError(f"{name} has columns {list(have)}, where {reference} has {list(names)}. Rename them.")
    return [have.index(column) for column in names]


def align_columns(name: str, table: Table, names: Names | None, width: int, reference: str) -> Tensor:
    """Return the table's values with the reference's columns."""
    return table.values[:, column_order(name, table.names, table.values.shape[1], names, width, reference)]
