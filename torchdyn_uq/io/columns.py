"""The roles of a table's columns: time, states and controls."""

import re
from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd

from ..data.dataset import Dataset
from ..data.dates import TIME_NAMES, advances_evenly, as_stamps, from_parts, is_monotonic, looks_like_dates, stem
from ..data.long import likely_id, name_the_id, split
from ..support.errors import InputError, warn
from .cells import MISSING, first_text, is_remarks

#: These names mean time only if the values keep one direction.
LIKELY_TIME_NAMES = {"t", "year", "month", "week", "day", "hour", "sec", "seconds", "step", "period", "epoch", "frame"}
INDEX_NAMES = {"index", "idx", "row", "id", "unnamed: 0", "level_0"}
Name = str | int
_ID = "\0id"


def find(frame: pd.DataFrame, name: Name) -> Any:
    """A column's label, from its name or its number from 0."""
    if name in frame.columns:
        return name
    if str(name).isdecimal() and int(name) < frame.shape[1]:
        return frame.columns[int(name)]
    alike = [label for label in frame if str(label).casefold() == str(name).casefold()]
    if len(alike) == 1:
        return alike[0]
    raise InputError(f"there is no column {name!r}. The columns are {list(frame.columns)[:20]}.")


def _row_index(frame: pd.DataFrame) -> bool:
    """Whether the first column is a saved row index."""
    label = frame.columns[0]
    column = frame.iloc[:, 0]
    unnamed = isinstance(label, int) and any(isinstance(other, str) for other in frame.columns)
    return frame.shape[1] > 1 and (unnamed or stem(label) in INDEX_NAMES) and is_monotonic(column)


def _time_columns(frame: pd.DataFrame) -> list[Any]:
    stems = {stem(label): label for label in reversed(frame.columns)}
    if frame.shape[1] > 2 and {"year", "month"} <= stems.keys() and frame[stems["month"]].isin(range(1, 13)).all():
        return [stems[part] for part in ("year", "month", "day", "hour", "minute") if part in stems]
    dates = [label for label in frame if looks_like_dates(frame[label])]
    if dates:
        return dates[:2] if len(dates) > 1 and re.match(r"\d\d?:", str(frame[dates[1]].iloc[0])) else dates[:1]
    if frame.shape[1] == 1:
        return []
    for label in frame:
        if stem(label) in TIME_NAMES or (stem(label) in LIKELY_TIME_NAMES and is_monotonic(frame[label])):
            return [label]
    if _row_index(frame):
        return [frame.columns[0]]
    if advances_evenly(frame.iloc[:, 0]):
        warn("The first column advances evenly, and is taken as time. To model it, give --time-column none.")
        return [frame.columns[0]]
    return []


def _time_index(frame: pd.DataFrame, labels: list[Any], date_format: str | None) -> pd.Index:
    column = frame[labels[0]]
    if len(labels) > 1 and column.dtype.kind in "fiu":
        return from_parts(frame[labels].rename(columns=stem))
    if len(labels) > 1:
        column = column.astype(str) + " " + frame[labels[1]].astype(str)
    return as_stamps(column.rename(labels[0] if isinstance(labels[0], str) else "time"), date_format)


def assign_roles(
    frame: pd.DataFrame,
    columns: Sequence[Name] | None,
    time_column: Name | None,
    controls: Sequence[Name],
    date_format: str | None,
    id_column: Name | None = None,
    covariates: Sequence[Name] = (),
) -> Dataset:
    """The states and the inputs, indexed by time if there is a time column, and split if there is an id column."""
    key = None if id_column is None else find(frame, id_column)
    driving = [find(frame, name) for name in controls]
    acting = [find(frame, name) for name in covariates]
    chosen = None if columns is None else [find(frame, name) for name in columns]
    blank = frame.apply(lambda x: x.isna() if x.dtype.kind != "O" else x.astype(str).str.lower().isin(MISSING)).all(
        axis=1
    )
    filled = frame[~blank]
    if filled.empty:
        raise InputError("it holds no values.")
    if key is not None and filled[key].isna().all():
        raise InputError(f"the id column {key!r} is empty. Fill it, or name another.")
    if time_column in (None, "none"):
        free = filled.drop(columns=[*driving, *acting, *([] if key is None else [key])])
        # Each id starts its times again, so one of them stands for all.
        free = free if key is None else free[filled[key] == filled[key].mode().iloc[0]]
        time = _time_columns(free) if free.shape[1] and (time_column is None or chosen is None) else []
        if time_column == "none":  # dates cannot be states, and a column named as time should not be
            time = [label for label in time if filled[label].dtype.kind != "f" or stem(label) in TIME_NAMES | {"t"}]
        elif chosen is not None and set(time) & set(chosen) and stem(time[0]) not in TIME_NAMES:
            time = [] if filled[time[0]].dtype.kind == "f" else time
    else:
        time = [find(frame, time_column)]
    stamps = _time_index(filled, time, date_format) if time and time_column != "none" else None
    others = [label for label in frame if label not in (*driving, *acting, *time, key)]
    if key is None and (stamps is not None or chosen is None):
        suspects = filled[others]
        restarting = None if stamps is not None else _restarting(filled[others])
        likely = likely_id(suspects, stamps if restarting is None else pd.Index(filled[restarting]))
        if likely is not None and likely != restarting:
            raise InputError(name_the_id("it", likely, f"--id-column {likely}"))
    if chosen is None:
        index = [frame.columns[0]] if _row_index(filled) else []
        chosen = [label for label in others if label not in index]
        remarks = [label for label in chosen if _is_remarks(frame[label])]
        if remarks:
            warn(f"The column(s) {remarks} hold text or nothing, and are left out.")
        chosen = [label for label in chosen if label not in remarks]
    chosen = [label for label in chosen if label not in (*time, key)]
    if not chosen and not (acting and columns is not None and not columns):  # a table of future covariates has none
        raise InputError("no column is left to forecast. Check --columns and --time-column.")
    for label in chosen + driving + [label for label in acting if not is_remarks(frame[label])]:
        if frame[label].dtype.kind not in "fciub":
            raise InputError(
                f"column {label!r} holds text: {first_text(frame[label], frame.attrs.get('decimal', '.'))}. "
                "Correct that, or choose the other columns with --columns."
            )
    if stamps is None and key is None and blank.any() and frame.shape[1] > 1:
        warn(f"{int(blank.sum())} row(s) have only empty cells. With no time column they are read as gaps.")
    frame = (frame if key is None else filled).reset_index(drop=True) if stamps is None else filled.set_axis(stamps)
    for label in (label for label in acting if frame[label].dtype.kind == "O"):
        frame[label] = frame[label].mask(frame[label].astype(str).str.lower().isin(MISSING - {"none"}))
    if key is None:
        return Dataset(frame[chosen], frame[driving] if driving else None, covariates=frame[acting] if acting else None)
    ids = frame[key]
    ids = ids.astype("int64") if ids.dtype.kind == "f" and (ids % 1 == 0).all() else ids.replace("", np.nan)

    def by_id(labels: list[Any]) -> dict[Any, pd.DataFrame]:
        return split("it", frame[labels].assign(**{_ID: ids.to_numpy()}), _ID)

    states = by_id(chosen)
    inputs = [list(by_id(labels).values()) if labels else None for labels in (driving, acting)]
    return Dataset(list(states.values()), inputs[0], ids=list(states), covariates=inputs[1])


def _restarting(frame: pd.DataFrame) -> Any:
    """A column that is named as a time, but keeps going back; or None."""
    named = (label for label in frame if stem(label) in LIKELY_TIME_NAMES and frame[label].dtype.kind in "fiu")
    return next((label for label in named if stem(label) not in ("month", "week", "day", "hour", "period")), None)


def _is_remarks(column: pd.Series) -> bool:
    return bool(column.isna().all()) or (column.dtype.kind not in "fciub" and is_remarks(column))
