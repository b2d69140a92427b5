"""Long tables: several trajectories, one under another, told apart by an id."""

from itertools import pairwise
from typing import Any

import numpy as np
import pandas as pd

from ..support.errors import InputError
from .dates import is_dated, looks_like_dates
from .frames import time_indexed

TIME_LEVELS = ("time", "t", "date", "datetime", "timestamp", "ds", "step", "year", "month", "day", "period")


def likely_id(frame: pd.DataFrame, stamps: pd.Index | None) -> Any:
    """The column that would tell repeated stamps apart; with no stamps, a text column of a few long runs. Or None."""
    if stamps is not None and not stamps.has_duplicates:
        return None
    found = []
    for label in frame:
        column = frame[label]
        kinds = column.nunique()
        if not 1 < kinds <= len(frame) / 2 or column.isna().any():
            continue
        text = not pd.api.types.is_numeric_dtype(column)
        if stamps is None:
            runs = int((column.to_numpy()[1:] != column.to_numpy()[:-1]).sum()) + 1
            found += [(0, kinds, label)] if text and runs in (kinds, len(frame)) and (column != "").all() else []
        elif not pd.MultiIndex.from_arrays([column, stamps]).has_duplicates and (text or kinds <= len(frame) / 3):
            found.append((not text, kinds, label))
    return min(found, key=lambda entry: entry[:2])[2] if found else None


def name_the_id(name: str, likely: Any, remedy: str) -> str:
    """The message for a long table whose id column was not named."""
    return f"{name} looks like several series in one table, told apart by the column {likely!r}. If so, give {remedy}."


def _time_level(name: str, index: pd.MultiIndex) -> int:
    """Dates, a level that is named as time, or the numeric level with the most values."""

    def rank(k: int) -> tuple[bool, bool, bool, int]:
        level = index.levels[k]
        return (
            looks_like_dates(pd.Series(level)),
            str(level.name).lower() in TIME_LEVELS,
            pd.api.types.is_numeric_dtype(level),
            len(level),
        )

    best = max(range(index.nlevels), key=rank)
    if not any(rank(best)[:3]):
        raise InputError(f"No level of the index of {name} is a time. Convert one with pd.to_datetime, or drop it.")
    return best


def is_long(data: Any, id_column: Any = None) -> bool:
    """Whether data is a table with that column, or with a MultiIndex of more than the parts of a date."""
    if not isinstance(data, pd.Series | pd.DataFrame):
        return False
    if isinstance(data.index, pd.MultiIndex):
        return not all(str(name).lower() in TIME_LEVELS for name in data.index.names)
    return id_column is not None and (id_column == data.index.name or id_column in getattr(data, "columns", ()))


def split(name: str, data: pd.Series | pd.DataFrame, id_column: Any = None) -> dict[Any, pd.DataFrame]:
    """Each id's rows, in the order that the ids first come. Rows are sorted by a time that is in the index."""
    frame = data.to_frame() if isinstance(data, pd.Series) else data
    if isinstance(frame.index, pd.MultiIndex):
        time = _time_level(name, frame.index)
        keys = frame.index.droplevel(time)
        frame = frame.set_axis(frame.index.get_level_values(time))
    elif id_column == frame.index.name:
        keys = frame.index
        frame = frame.reset_index(drop=True)
    else:
        keys = pd.Index(frame[id_column])
        frame = frame.drop(columns=id_column)
    codes, ids = keys.factorize()
    if codes.min(initial=0) < 0:
        raise InputError(f"{name} has no id in row {int(codes.argmin())} (counting from 0). Fill or drop it.")
    frame = frame if is_dated(frame.index) else time_indexed(name, frame)
    timed = (
        frame.index.name is not None
        or is_dated(frame.index)
        or frame.index.dtype.kind == "f"
        or isinstance(data.index, pd.MultiIndex)
    )
    order = np.argsort(frame.index, kind="stable") if timed else np.arange(len(frame))
    frame = frame.iloc[order[np.argsort(codes[order], kind="stable")]]
    edges = np.cumsum([0, *np.bincount(codes)])
    parts = (frame.iloc[start:stop] for start, stop in pairwise(edges))
    names = (key if isinstance(key, str | int | float | tuple) else str(key) for key in ids.tolist())
    return {key: part if timed else part.reset_index(drop=True) for key, part in zip(names, parts, strict=True)}
