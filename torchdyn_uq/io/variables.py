"""The roles of a file's arrays: which hold the states, which the times and the controls, and which axis is time."""

import math
import re
from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import Any, TypeVar

import numpy as np
import pandas as pd

from ..data.dataset import Dataset
from ..data.dates import TIME_NAMES, stem
from ..data.labelled import joined_variables, on_coordinates, with_channels
from ..data.time_columns import Evidence, judge_column
from ..support.errors import InputError, warn
from .arrays import Entry
from .columns import assign_roles
from .known import Name
from .options import Options

#: What a container opens: a file, or a folder.
Source = TypeVar("Source")
_TIME = re.compile(
    r"tt?s?|t_?(vec|eval|span|grid|arr|array|all|out|vals?|data|list|axis)|time[_ ]?\w+|\w+_times?|years?|days?"
)
_SPACE = re.compile(
    r"([xyzr])\1?s?|[xyz]_?(vec|grid|arr|array|vals?|axis)|lat|lon|latitude|longitude|depth|level|space|pos"
)


def from_frame(frame: pd.DataFrame, options: Options) -> Dataset:
    """A table's states, times and controls."""
    if options.time_axis not in (None, 0):
        frame = frame.select_dtypes("number").T.reset_index(drop=True).rename(columns=lambda line: f"row {line}")
    return assign_roles(frame, options)


def joined_runs(names: list[str], parts: list[Dataset]) -> Dataset:
    """Join what several files or cells hold as several trajectories."""
    steps = [part.dt for part in parts if part.dt is not None]
    if steps and not math.isclose(min(steps), max(steps), rel_tol=1e-3):
        raise InputError(f"The files have different time steps: {steps}. Resample them to one.")
    parts = [on_coordinates(name, part, parts[0].coordinates) for name, part in zip(names, parts, strict=True)]

    def runs(role: str) -> list[Any]:
        values = [(getattr(part, role), len(part.y) if isinstance(part.y, list) else 1) for part in parts]
        return [run for value, count in values for run in (value if isinstance(value, list) else [value] * count)]

    controls, covariates = (None if getattr(parts[0], x) is None else runs(x) for x in ("controls", "covariates"))
    return Dataset(runs("y"), controls, parts[0].dt, runs("time"), None, covariates, parts[0].coordinates)


def pick(wanted: Sequence[str], names: Sequence[str], likely: Sequence[str]) -> list[str]:
    """The variables that were asked for, or else the only likely one."""
    parts = [[name] if name.lstrip("/") in names else name.split(",") for name in wanted]
    chosen = [name.strip().lstrip("/") for part in parts for name in part]
    lacking = [name for name in chosen if name not in names]
    if not lacking and (chosen or len(likely) == 1):
        return chosen or list(likely)
    problem = f"there is no variable {lacking[0]!r}" if lacking else "it has no single array of data"
    raise InputError(f"{problem}. Choose from {list(names)[:20]} with --variable, with commas between several.")


def _axes(entries: dict[str, Entry]) -> list[str]:
    """The vectors that are coordinates: they keep one direction, and match an axis of a larger array."""
    sizes = {
        size
        for entry in entries.values()
        if math.prod(entry.shape) > max(entry.shape, default=0)
        for size in entry.shape
    }
    vectors = [name for name, entry in entries.items() if 1 < math.prod(entry.shape) == max(entry.shape) in sizes]
    values = {name: entries[name].read(name).ravel() for name in vectors}
    return [
        name
        for name, x in values.items()
        if x.dtype.kind in "fiuM" and ((x[1:] > x[:-1]).all() or (x[1:] < x[:-1]).all())
    ]


def _is_time(name: str, entries: dict[str, Entry]) -> bool:
    """Whether a vector called t or T is time. A T could as well be a temperature."""
    if name[-1] == "t" or name.lower() in entries:
        return name[-1] == "t"
    found = judge_column(name.rsplit("/", 1)[-1], pd.Series(entries[name].read(name).ravel()))
    if found is not None and found.evidence == Evidence.DOUBTFUL:
        warn(f"The array {name!r} {found.reason}, and is taken as time. If it is not, give --time-column none.")
    return found is not None


def _clocks(entries: dict[str, Entry], axes: list[str], time_column: Name | None) -> list[str]:
    """The arrays that may be the times, the likeliest first."""
    if time_column is not None and time_column in entries:
        return [str(time_column)]
    stems = {
        name: stem(name.rsplit("/", 1)[-1])
        for name, entry in entries.items()
        if 1 < math.prod(entry.shape) == max(entry.shape)
    }
    found = [name for name, word in stems.items() if word in TIME_NAMES]
    found += [name for name, word in stems.items() if word == "t" and _is_time(name, entries)]
    found = found or [name for name in axes if _TIME.fullmatch(stems[name]) and stems[name] != "t"]
    others = [name for name in axes if not _SPACE.fullmatch(stems[name]) and stems[name] != "t"]
    # Beside coordinates in space, the one other coordinate is time.
    found = found or (others if len(others) == 1 < len(axes) else [])
    return found if time_column in (None, "none") else []


def from_arrays(container: Callable[[Source], Any], opener: Source, options: Options) -> Dataset:
    """The data in a container of named arrays."""
    with container(opener) as entries:
        cells = {name: entry.runs for name, entry in entries.items() if entry.runs is not None}
        plain = {name: entry for name, entry in entries.items() if name not in cells}
        wanted = {part.strip() for name in options.variables for part in name.split(",")}
        if not cells or (wanted and not wanted & cells.keys()) or (not wanted and _likely(plain, options)[0]):
            return _from_entries(plain, options, list(entries))
        runs = {name: found for name, read in cells.items() if (found := read())}
        count = max((len(each) for name, each in runs.items() if name in wanted or not wanted), default=0)
        if not count:
            raise InputError(f"the cell array {min(wanted & cells.keys() or cells)!r} holds no arrays of numbers.")
        # The cells of other arrays of that length, such as the times, go with each run.
        each_run = ({name: each[k] for name, each in runs.items() if len(each) == count} for k in range(count))
        parts = [_from_entries(plain | run, options, list(entries)) for run in each_run]
    return joined_runs([f"cell {k + 1}" for k in range(count)], parts)


def _likely(entries: dict[str, Entry], options: Options) -> tuple[list[str], list[str]]:
    """Return the arrays that may be the states, and those that may be the times."""
    axes = _axes(entries)
    clocks = _clocks(entries, axes, options.time_column)
    taken = (*clocks, *axes, *options.controls, *options.covariates)
    return [name for name, entry in entries.items() if math.prod(entry.shape) > 1 and name not in taken], clocks


def _from_entries(entries: dict[str, Entry], options: Options, listed: list[str]) -> Dataset:
    """Read one trajectory. A message names all the `listed` arrays."""
    driving = [str(name) for name in (*options.controls, *options.covariates) if name in entries]
    likely, clocks = _likely(entries, options)
    names = pick(options.variables, listed, [name for name in likely if entries[name].time] or likely)
    if not set(names) <= entries.keys():
        raise InputError(f"the variables {names} do not have one array of numbers for each run. Choose others.")
    clocks = [] if options.time_column == "none" else [clock for clock in clocks if clock not in names]
    time = pd.Index(entries[clocks[0]].read(clocks[0]).ravel(), name=clocks[0]) if clocks else None
    own_time = entries[names[0]].time
    if own_time is not None and time is None and options.time_column != "none":
        time = own_time[1]
    arrays = {name: entries[name].read(name) for name in names}
    inputs = {name: entries[name].read(name) for name in driving}
    dt = float(entries["dt"].read("dt").item()) if "dt" in entries and math.prod(entries["dt"].shape) == 1 else None
    first = arrays[names[0]]
    if first.dtype.names:
        return from_frame(pd.DataFrame(first), options)
    arrays = {
        name: _by_time(name, values, options.time_axis, entries[name].time, time) for name, values in arrays.items()
    }
    data = joined_variables(arrays, time) if len(arrays) > 1 else Dataset(arrays[names[0]], time=time)
    controls, covariates = (
        _stacked([inputs[str(name)] for name in role if name in driving], len(data.y))
        for role in (options.controls, options.covariates)
    )
    inside = [name for name in (*options.controls, *options.covariates) if name not in driving]
    column_time = options.time_column if not clocks and options.time_column is not None else "none"
    if options.columns is None and not inside and column_time == "none" and options.id_column is None:
        axes_of = entries[names[0]].axes if options.time_axis is None else None
        coordinates = with_channels(axes_of, names, data.y)
        return replace(data, controls=controls, covariates=covariates, dt=dt, coordinates=coordinates)
    if data.y.ndim > 2:
        raise InputError(f"{names[0]!r} is a field, which has no columns to choose. Name whole variables instead.")
    frame = pd.DataFrame(data.y).reset_index(drop=True)
    frame = frame.astype(np.promote_types(frame.dtypes.iloc[0], float))
    columns = options.columns or [k for k in frame if str(k) not in map(str, inside)]
    own, acting = ([name for name in role if name in inside] for role in (options.controls, options.covariates))
    roles = replace(options, columns=columns, time_column=column_time, controls=own, covariates=acting)
    chosen = assign_roles(frame, roles)
    if chosen.ids is not None:
        return replace(chosen, dt=dt)
    controls, covariates = (
        whole if part is None else part if whole is None else np.column_stack([whole, part])
        for whole, part in ((controls, chosen.controls), (covariates, chosen.covariates))
    )
    return Dataset(chosen.y if time is None else chosen.y.set_axis(time), controls, dt, covariates=covariates)


def _stacked(inputs: list[np.ndarray], rows: int) -> np.ndarray | None:
    """Arrays of inputs side by side, with time first."""
    return np.column_stack([x if len(x) in (rows, rows - 1) else x.T for x in inputs]) if inputs else None


def _by_time(
    name: str, values: np.ndarray, given: int | None, own: tuple[int, Any] | None, time: pd.Index | None
) -> np.ndarray:
    """An array of numbers with its time axis first."""
    if values.dtype.kind not in "fciub" or not values.ndim:
        raise InputError(f"the variable {name!r} is not an array of numbers. Choose another with --variable.")
    if given is not None and not -values.ndim <= given < values.ndim:
        raise InputError(f"--time-axis {given} is not an axis of an array of shape {values.shape}.")
    matching = values.shape.index(len(time)) if time is not None and len(time) in values.shape else None
    axis = next(
        k for k in (given, own and own[0], matching, int(values.ndim == 2 and len(values) == 1)) if k is not None
    )
    values = np.moveaxis(values, axis, 0)
    if time is not None and len(time) != len(values):
        raise InputError(f"{name!r} has {len(values)} rows for {len(time)} times. Give --time-axis or --time-column.")
    return values.reshape(len(values), -1) if sum(size > 1 for size in values.shape[1:]) <= 1 else values
