"""Which columns hold the time, and how sure that is. Files, tables and named arrays are all judged here."""

import re
from collections.abc import Mapping
from enum import IntEnum
from typing import Any, NamedTuple

import pandas as pd

from ..support.errors import InputError
from .calendars import read_clock
from .dates import TIME_NAMES, advances_evenly, as_stamps, from_parts, is_dated, is_monotonic, looks_like_dates, stem

#: These names mean time if the values agree. A unit of time goes before a count of frames or steps.
UNIT_NAMES = {"t", "year", "month", "week", "day", "hour", "sec", "seconds"}
COUNTER_NAMES = {"step", "period", "epoch", "frame", "timestep"}
#: These are the names of a saved row index.
INDEX_NAMES = {"index", "idx", "row", "id", "unnamed: 0", "level_0"}
DATE_PARTS = ("year", "month", "day", "hour", "minute")
TIME_UNIT = re.compile(r"[(\[]?([mµμunpf]?s|secs?|(milli|micro|nano)?seconds?|min(utes?)?|hours?|days?)[)\]]?", re.I)
_TEMPERATURE_UNIT = re.compile(r"[(\[/_] ?(k|c|f|°.?|℃|deg\w*|kelvin|celsius)\b", re.I)
_TIME_WORD = re.compile(r"(?<![a-z])(time|elapsed)(?![a-z])", re.I)


class Evidence(IntEnum):
    """How strongly a column is shown to be time.

    A table's time needs `NAMED`, since it has an index to say so otherwise. A file's needs `GUESSED`, with a warning.
    """

    #: It might be time, but could as well be a measurement.
    DOUBTFUL = 1
    #: Its values suggest time, and its name does little to.
    GUESSED = 2
    #: It numbers the rows.
    COUNTED = 3
    #: Its name suggests time, and its values agree.
    LIKELY = 4
    #: Its name always means time, and its values are stamps.
    NAMED = 5
    #: It holds dates, or is called "time".
    STATED = 6


class TimeColumns(NamedTuple):
    """The columns that together give the time, with the evidence for them and its reason in words."""

    labels: list[Any]
    evidence: Evidence
    reason: str = ""


def find_time(
    frame: pd.DataFrame, among: list[Any] | None = None, units: Mapping[Any, str] | None = None
) -> TimeColumns | None:
    """Return the columns that are likeliest to be time, or None if none could be.

    Args:
        among: the columns that may be. By default, all.
        units: the unit of some columns, where that is not in their names.
    """
    free = frame if among is None else frame[among]
    dates = [label for label, kind in free.dtypes.items() if kind.kind not in "fciub" and looks_like_dates(free[label])]
    has_time_of_day = len(dates) > 1 and re.match(r"\d\d?:", str(free[dates[1]].iloc[0]))
    dates = dates[: 2 if has_time_of_day else 1]
    parts = _date_parts(free) if frame.shape[1] > 2 else []
    if dates and (not parts or len(free[dates].drop_duplicates()) >= len(free[parts].drop_duplicates())):
        return TimeColumns(dates, Evidence.STATED)
    if frame.shape[1] < 2:
        return None
    found = [TimeColumns(parts, Evidence.LIKELY) if parts else None]
    for label in free.columns:
        name = f"{label} ({units[label]})" if units and units.get(label) else label
        judged = judge_column(name, free[label]) if isinstance(name, str) and _has_telling_name(name) else None
        found.append(judged and judged._replace(labels=[label]))
    first = frame.columns[0]
    if first in free.columns and is_row_index(frame):
        found.append(TimeColumns([first], Evidence.COUNTED))
    elif first in free.columns and advances_evenly(frame[first]) and not _TEMPERATURE_UNIT.search(str(first)):
        found.append(TimeColumns([first], Evidence.GUESSED, "comes first and advances evenly"))
    return max(filter(None, found), key=_rank, default=None)


def _rank(found: TimeColumns) -> tuple[Evidence, bool]:
    """A count of frames or steps gives way to any other column that is likely to be time."""
    is_count = stem(found.labels[0]) in COUNTER_NAMES
    return min(found.evidence, Evidence.LIKELY) if is_count else found.evidence, not is_count


def _date_parts(frame: pd.DataFrame) -> list[Any]:
    """Find columns of the year and the month, with any of the day, the hour and the minute."""
    stems = {stem(label): label for label in reversed(frame.columns) if isinstance(label, str)}
    if {"year", "month"} <= stems.keys() and frame[stems["month"]].isin(range(1, 13)).all():
        return [stems[part] for part in DATE_PARTS if part in stems]
    return []


def _has_telling_name(name: str) -> bool:
    return stem(name) in TIME_NAMES | UNIT_NAMES | COUNTER_NAMES or _says_time(name)


def _says_time(label: str) -> bool:
    """Whether a name has a word such as "elapsed" in it, or ends in a unit of time."""
    unit = label.lower().removeprefix(stem(label)).strip(" _")
    return bool(_TIME_WORD.search(label) or TIME_UNIT.fullmatch(unit))


def judge_column(label: str, column: pd.Series) -> TimeColumns | None:
    """Weigh one column's name and values as evidence that it is time."""
    word = stem(label)
    if label.lower() == "time":
        return TimeColumns([label], Evidence.STATED)
    if word in TIME_NAMES:
        are_stamps = column.is_unique and (is_monotonic(column) or _are_dates(column))
        return TimeColumns([label], Evidence.NAMED if are_stamps else Evidence.LIKELY)
    is_constant = len(column) > 1 and column.iloc[0] == column.iloc[-1]
    if not is_monotonic(column) or is_constant or _TEMPERATURE_UNIT.search(label):
        return None
    rises = column.is_monotonic_increasing
    if word not in UNIT_NAMES | COUNTER_NAMES:
        return TimeColumns([label], Evidence.LIKELY) if rises and _says_time(label) and _is_on_grid(column) else None
    if word == "t" and label.lstrip()[0] == "T" and not _says_time(label):  # the usual name of a temperature
        if rises and (column.iloc[0] == 0 or _is_on_grid(column)):
            return TimeColumns([label], Evidence.GUESSED, "rises as time does")
        if advances_evenly(column):
            return TimeColumns([label], Evidence.GUESSED, "falls evenly, as time does with the newest row first")
        return TimeColumns([label], Evidence.DOUBTFUL, "rises throughout") if rises else None
    if rises or _is_on_grid(column):
        return TimeColumns([label], Evidence.LIKELY)
    return TimeColumns([label], Evidence.GUESSED, "falls throughout, as time does with the newest row first")


def _are_dates(numbers: pd.Series) -> bool:
    try:
        return is_dated(as_stamps(numbers, serial=False))
    except InputError:
        return False


def _is_on_grid(column: pd.Series) -> bool:
    try:
        return read_clock(pd.Index(column)).clock.even
    except InputError:
        return False


def is_row_index(frame: pd.DataFrame) -> bool:
    """Whether the first column is a saved row index."""
    label = frame.columns[0]
    unnamed = isinstance(label, int) and any(isinstance(other, str) for other in frame.columns)
    return frame.shape[1] > 1 and (unnamed or stem(label) in INDEX_NAMES) and is_monotonic(frame.iloc[:, 0])


def counters(frame: pd.DataFrame, leading: pd.Index) -> list[Any]:
    """Return the `leading` columns that count frames or steps, and any that are the parts of a date."""
    named = (label for label in leading if label in frame.columns and stem(label) in COUNTER_NAMES - {"period"})
    columns = (frame[label] for label in named if is_monotonic(frame[label]))
    return [column.name for column in columns if column.is_unique and (column % 1 == 0).all()] + _date_parts(frame)


def stamps_from(frame: pd.DataFrame, labels: list[Any], date_format: str | None = None, *, serial: bool) -> pd.Index:
    """Read the time columns as one index.

    Args:
        serial: they may hold a spreadsheet's count of days.
    """
    column = frame[labels[0]]
    if len(labels) > 1 and column.dtype.kind in "fiu":
        return from_parts(frame[labels].rename(columns=stem))
    if len(labels) > 1:
        column = column.astype(str) + " " + frame[labels[1]].astype(str)
    return as_stamps(column.rename(labels[0] if isinstance(labels[0], str) else "time"), date_format, serial=serial)
