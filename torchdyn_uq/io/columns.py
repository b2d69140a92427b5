"""The roles of a table's columns: time, ids, states and inputs."""

from typing import Any

import pandas as pd

from ..data.dataset import Dataset
from ..data.dates import TIME_NAMES, stem
from ..data.long import likely_id, name_the_id, split
from ..data.time_columns import Evidence, TimeColumns, counters, find_time, is_row_index, stamps_from
from ..support.errors import InputError, warn
from .known import Name, as_known, find_label, spells
from .options import Options
from .values import MISSING, first_text, is_remarks

_ID = "\0id"


def _find(frame: pd.DataFrame, name: Name, options: Options) -> Any:
    label = find_label(frame.columns, name, options.known)
    if label is None:
        raise InputError(f"there is no column {name!r}. The columns are {list(frame.columns)[:20]}.")
    return label


def _recognised_time(free: pd.DataFrame, options: Options) -> TimeColumns | None:
    """Find the time among the columns that have no other role, as the model's own data had it if there is a model."""
    known = options.known
    others = free.drop(columns=[name for name in known.names if name in free.columns])
    if not others.shape[1]:
        return None
    found = find_time(free, list(others.columns), free.attrs.get("units", {}))
    own = [label for label in others.columns if known.time is not None and spells([label], [known.time])]
    if own and not (found and own[0] in found.labels):
        return TimeColumns(own[:1], Evidence.STATED)
    if found and (own or found.evidence == Evidence.STATED):
        return found._replace(evidence=Evidence.STATED)
    if known.width is not None and free.shape[1] <= known.width:
        return None
    if known.time is not None and free.shape[1] - 1 == known.width and (found is None or found.reason):
        return TimeColumns([others.columns[0]], Evidence.STATED)  # a few rows are too few to show it
    return found


def _time_labels(free: pd.DataFrame, chosen: list[Any] | None, options: Options) -> list[Any]:
    """Return the time columns where none was named, with a warning if that is a guess."""
    found = _recognised_time(free, options) if options.time_column is None or chosen is None else None
    if found is None:
        return []
    first = found.labels[0]
    are_numbers = free[first].dtype.kind == "f"
    if options.time_column == "none":  # dates cannot be states, and a column named as time should not be
        is_named = stem(first) in TIME_NAMES | {"t"} and found.evidence > Evidence.GUESSED
        return found.labels if is_named or not are_numbers else []
    if chosen is not None and set(found.labels) & set(chosen) and stem(first) not in TIME_NAMES and are_numbers:
        return []
    if found.evidence == Evidence.DOUBTFUL:
        warn(f"Column {first!r} {found.reason}, and is taken as data. If it is time, give --time-column {first}.")
        return []
    if found.evidence == Evidence.GUESSED:
        warn(f"Column {first!r} {found.reason}, and is taken as time. To model it, give --time-column none.")
    return found.labels


def _refuse_unnamed_ids(table: pd.DataFrame, stamps: pd.Index | None) -> None:
    """Refuse what looks like a long table. Without stamps, a column that is named as time may keep starting again."""
    names = ("t", "year", "sec", "seconds", "step", "epoch", "frame")
    restarting = (label for label in table if stem(label) in names and table[label].dtype.kind in "fiu")
    time = next(restarting, None) if stamps is None else None
    likely = likely_id(table, stamps if time is None else pd.Index(table[time]))
    if likely is not None and likely != time:
        raise InputError(name_the_id("it", likely, f"--id-column {likely}"))


def _default_states(table: pd.DataFrame, others: list[Any], time: list[Any], series: pd.DataFrame | None) -> list[Any]:
    """Take all the other columns but a row index, remarks, and what only repeats the time of one `series`."""
    states = [label for label in others if not (label == table.columns[0] and is_row_index(table))]
    remarks = [label for label in states if _is_remarks(table[label])]
    if remarks:
        warn(f"The column(s) {remarks} hold text or nothing, and are left out.")
    states = [label for label in states if label not in remarks]
    counts = [] if series is None else counters(series[states], series.columns[: series.columns.get_loc(time[0])])
    if not counts or len(counts) == len(states):
        return states
    warn(f"The column(s) {counts} only count the time, and are left out. To model them, name them in --columns.")
    return [label for label in states if label not in counts]


def _is_remarks(column: pd.Series) -> bool:
    return bool(column.isna().all()) or (column.dtype.kind not in "fciub" and is_remarks(column))


def _is_missing(column: pd.Series) -> pd.Series:
    return column.isna() if column.dtype.kind != "O" else column.isna() | column.astype(str).str.lower().isin(MISSING)


def assign_roles(frame: pd.DataFrame, options: Options) -> Dataset:
    """Return the states and the inputs, indexed by any time column, and split by any id column."""
    names = options.known.names + (options.known.labels or ())
    if names and all(isinstance(label, str) for label in frame.columns):
        frame = frame.set_axis(as_known(list(frame.columns), names), axis=1)
    key = None if options.id_column is None else _find(frame, options.id_column, options)
    controls = [_find(frame, name, options) for name in options.controls]
    covariates = [_find(frame, name, options) for name in options.covariates]
    states = None if options.columns is None else [_find(frame, name, options) for name in options.columns]
    blank = frame.apply(_is_missing).all(axis=1)
    filled = frame[~blank]
    if filled.empty:
        raise InputError("it holds no values.")
    if key is not None and filled[key].isna().all():
        raise InputError(f"the id column {key!r} is empty. Fill it, or name another.")

    # Each id starts its times again, so one of them stands for all.
    series = filled if key is None else filled[filled[key] == filled[key].value_counts().index[0]]
    free = series.drop(columns=[*controls, *covariates, *([] if key is None else [key])])
    if options.time_column is None or options.time_column == "none":
        time = _time_labels(free, states, options)
    else:
        time = [_find(frame, options.time_column, options)]
    is_timed = bool(time) and options.time_column != "none"
    stamps = stamps_from(filled, time, options.date_format, serial=True) if is_timed else None
    others = [label for label in free.columns if label not in time]
    if key is None and (is_timed or states is None):
        _refuse_unnamed_ids(filled[others], stamps)

    if states is None:
        states = _default_states(filled, others, time, series if is_timed else None)
    states = [label for label in states if label not in (*time, key)]
    if not states and not (covariates and options.columns is not None and not options.columns):  # future covariates
        raise InputError("no column is left to forecast. Check --columns and --time-column.")
    for label in states + controls + [label for label in covariates if not is_remarks(frame[label])]:
        if frame[label].dtype.kind not in "fciub":
            raise InputError(
                f"column {label!r} holds text: {first_text(frame[label], frame.attrs.get('decimal', '.'))}. "
                "Correct that, or choose the other columns with --columns."
            )
    if stamps is None and key is None and blank.any() and frame.shape[1] > 1:
        warn(f"{int(blank.sum())} row(s) have only empty cells. With no time column they are read as gaps.")
    frame = (frame if key is None else filled).reset_index(drop=True) if stamps is None else filled.set_axis(stamps)
    frame.attrs = {}
    return _dataset(frame, key, states, controls, covariates, options.known.labels)


def _dataset(
    frame: pd.DataFrame, key: Any, states: list[Any], controls: list[Any], covariates: list[Any], labels: Any
) -> Dataset:
    """Gather the columns by role. States that are only numbered take the `labels` that a model has for them."""
    for label in (label for label in covariates if frame[label].dtype.kind == "O"):
        frame[label] = frame[label].mask(frame[label].astype(str).str.lower().isin(MISSING - {"none"}))
    y = frame[states]
    are_numbered = not any(isinstance(label, str) for label in states)
    if labels is not None and are_numbered and len(labels) == len(states):
        y = y.set_axis(pd.Index(states if set(labels) == set(states) else labels, dtype=object), axis=1)
    if key is None:
        return Dataset(y, frame[controls] if controls else None, covariates=frame[covariates] if covariates else None)
    ids = frame[key]
    ids = ids.astype("int64") if ids.dtype.kind == "f" and (ids % 1 == 0).all() else ids.mask(ids == "")

    def by_id(table: pd.DataFrame) -> dict[Any, pd.DataFrame]:
        return split("it", table.assign(**{_ID: ids.to_numpy()}), _ID)

    series = by_id(y)
    inputs = [list(by_id(frame[role]).values()) if role else None for role in (controls, covariates)]
    return Dataset(list(series.values()), inputs[0], ids=list(series), covariates=inputs[1])
