"""Any library's dataframe as one of pandas, with its time as the index."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import narwhals.stable.v2 as nw
import numpy as np
import pandas as pd
from torch import Tensor

from ..support.errors import InputError, warn
from .dataset import Dataset, is_xarray
from .dates import TIME_NAMES, as_stamps, from_parts, is_dated, is_monotonic, looks_like_dates, stem
from .time_columns import Evidence, find_time, stamps_from


def as_pandas(data: Any) -> Any:
    """A table or a column that narwhals knows, as one of pandas; also inside a list, a dict or a `Dataset`."""
    if data is None or isinstance(data, pd.DataFrame | pd.Series | pd.Index | np.ndarray | Tensor):
        return data
    if isinstance(data, Dataset):
        parts = {name: as_pandas(getattr(data, name)) for name in ("y", "controls", "covariates", "time")}
        return replace(data, **parts)
    if is_xarray(data):  # its `Dataset` is a mapping too
        return data
    if isinstance(data, Mapping):
        return {key: as_pandas(part) for key, part in data.items()}
    if isinstance(data, list | tuple):
        return data if not data or np.isscalar(data[0]) else [as_pandas(part) for part in data]
    table = nw.from_native(data, pass_through=True, allow_series=True)
    if isinstance(table, nw.LazyFrame):
        table = table.collect()
    if isinstance(table, nw.Series):
        return _column(table)
    if isinstance(table, nw.DataFrame):
        if table.implementation.is_pandas_like():  # it has an index to keep
            return table.to_pandas()
        return pd.DataFrame({column.name: _column(column) for column in table.iter_columns()})
    return data


def _column(column: Any) -> pd.Series:
    """Through NumPy, since the libraries' own conversions need pyarrow."""
    kind = column.dtype
    name = column.name or None
    if kind.is_numeric() or kind == nw.Boolean:
        is_whole = kind.is_integer() and kind not in (nw.Int128, nw.UInt128) and not column.null_count()
        return pd.Series((column if is_whole else column.cast(nw.Float64)).to_numpy(), name=name)
    if kind == nw.Datetime and kind.time_zone is not None:
        utc = column.dt.convert_time_zone("UTC").dt.replace_time_zone(None)
        return pd.Series(utc.to_numpy(), name=name).dt.tz_localize("UTC").dt.tz_convert(kind.time_zone)
    return pd.Series(column.to_numpy() if kind in (nw.Datetime, nw.Duration) else column.to_list(), name=name)


def time_index(name: str, index: pd.Index) -> pd.Index:
    """An index with its dates, of whatever type, as pandas' own. Any other index stays as it is."""
    if isinstance(index, pd.MultiIndex):
        parts = index.to_frame(index=False).rename(columns=stem)
        is_date = {"year", "month"} <= set(parts) <= {"year", "month", "day", "hour", "minute"}
        return from_parts(parts) if is_date and all(kind.kind in "iu" for kind in parts.dtypes) else index
    if is_dated(index) or isinstance(index, pd.RangeIndex):
        return index
    column = pd.Series(index)
    if column.dtype.kind == "O" and len(column) > 1 and column.astype(str).str.fullmatch(r"[12]\d{3}").all():
        years = column.astype(int)
        return pd.Index(years, name=index.name or "year") if is_monotonic(years) and years.is_unique else index
    if not looks_like_dates(column) and not (column.dtype.kind in "iu" and stem(index.name) in TIME_NAMES):
        return index
    try:
        return as_stamps(column, serial=False)
    except InputError as error:
        warn(f"The index of {name} is not read as time, so its rows are taken as evenly spaced, in order: {error}")
        return index


def time_indexed(name: str, data: pd.Series | pd.DataFrame) -> pd.DataFrame:
    """A table whose index is its time, wherever that was and whatever its type."""
    frame = data.to_frame() if isinstance(data, pd.Series) else data
    if frame.columns.has_duplicates:
        raise InputError(f"{name} has two columns named {frame.columns[frame.columns.duplicated()][0]!r}. Rename one.")
    found = find_time(frame)
    if found is None or found.evidence < (Evidence.STATED if is_dated(frame.index) else Evidence.NAMED):
        if found is not None and found.evidence == Evidence.LIKELY and not is_time(frame.index):
            warn(
                f"Column {found.labels[0]!r} of {name} looks like time, but is taken as data. "
                "If it is time, call it 'time'."
            )
        return frame.set_axis(time_index(name, frame.index))
    try:
        stamps = stamps_from(frame.reset_index(drop=True), found.labels, serial=False)
    except InputError as error:
        raise InputError(f"In {name}, {error}") from None
    is_plain = not is_dated(stamps) and frame[found.labels[0]].dtype.kind == "f"
    return frame.drop(columns=found.labels).set_axis(stamps.astype(float) if is_plain else stamps)


def is_time(index: pd.Index) -> bool:
    """False for labels, for a plain row count, and for the row numbers of a reversed table."""
    if is_dated(index):
        return True
    if index.name is None and pd.api.types.is_integer_dtype(index):
        return not (index.equals(pd.RangeIndex(len(index))) or (len(index) > 1 and index.is_monotonic_decreasing))
    return pd.api.types.is_numeric_dtype(index)


def column_names(frame: pd.DataFrame) -> tuple[str | int, ...] | None:
    """The names in a form that can be saved; None if the columns are only counted."""
    if isinstance(frame.columns, pd.RangeIndex):
        return None
    return tuple(int(label) if isinstance(label, int | np.integer) else str(label) for label in frame.columns)
