"""From whatever the user holds to `Trajectories`."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import pandas as pd
import torch
from torch import Tensor

from ..support.checks import positive
from ..support.errors import InputError
from . import long
from .clock import Clock
from .controls import as_controls, covariate_frame, past_controls, past_covariates, plain
from .covariates import Covariates
from .dataset import Dataset, is_xarray
from .frames import as_pandas, column_names
from .ids import known_ids
from .jumps_in_time import GapLimit
from .labelled import from_xarray, on_coordinates, saved_coordinates
from .month_days import beside, has_month_days
from .tables import Table, align_columns, as_table
from .trajectories import Layout, Trajectories, to_real


def _several(data: Any) -> list[Any]:
    """A list of arrays is several trajectories; nested lists of plain numbers are one."""
    is_list = isinstance(data, list | tuple) and len(data) > 0 and all(getattr(x, "ndim", 0) >= 1 for x in data)
    return list(data) if is_list else [data]


def by_id(name: str, data: Any, ids: list[Any], id_column: Any = None) -> list[Any]:
    """An item for each id, from a dict, a long table, a list in their order, or one table that they all share."""
    data = as_pandas(data)
    if isinstance(data, Dataset):
        data = plain(name, data) if data.ids is None else dict(zip(data.ids, data.y, strict=True))
    data = long.split(name, data, id_column) if long.is_long(data, id_column) else data
    if isinstance(data, Mapping):
        data = dict(zip(known_ids(data, ids), data.values(), strict=True))
        lacking = [key for key in ids if key not in data]
        if lacking:
            raise InputError(f"{name} has nothing for the id {lacking[0]!r}. Give rows for each id.")
        return [data[key] for key in ids]
    return parts if len(parts := _several(data)) > 1 else parts * len(ids)


def _as_dataset(name: str, y: Any, id_column: Any) -> Dataset | None:
    """What carries more than values: a `Dataset`, an xarray object, a long table or a dict of series."""
    given = y if isinstance(y, Dataset) else None
    y = y if given is None else given.y
    if is_xarray(y):
        found = from_xarray(name, y)
        return found if given is None else replace(given, y=found.y, time=found.time, coordinates=found.coordinates)
    if long.is_long(y, id_column) or (isinstance(y, Mapping) and y):
        parts = y if isinstance(y, Mapping) else long.split(name, y, id_column)
        given = replace(given or Dataset(None), y=list(parts.values()), ids=list(parts))
        y = given.y
    if isinstance(y, list) and y and all(map(is_xarray, y)):
        runs = [from_xarray(name, part) for part in y]
        runs = [on_coordinates(name, run, runs[0].coordinates) for run in runs]
        arrays: dict[str, Any] = {"y": [run.y for run in runs], "time": [run.time for run in runs]}
        given = replace(given or Dataset(None), **arrays, coordinates=runs[0].coordinates)
    if id_column is not None and (given is None or given.ids is None):
        raise InputError(f"{name} has no column {id_column!r} to tell its series apart. Check id_column.")
    return given


def as_trajectories(
    y: Any,
    *,
    dt: float | None = None,
    controls: Any = None,
    covariates: Any = None,
    derivatives: Any = None,
    id_column: Any = None,
    like: Layout | None = None,
    clock: Clock | None = None,
    name: str = "y",
    rolled: bool = False,
    limit: GapLimit | None = None,
    as_stamped: bool = False,
) -> tuple[Trajectories, list[Clock]]:
    """Validate observations, and return them with each trajectory's clock.

    `like` and `clock` describe the training data, which a history or a truth has to match. Inputs that the training
    data had and that are not given are NaN. For `rolled`, see `as_controls`. `limit` refuses long gaps. For
    `as_stamped`, see `read_clock`.
    """
    y, controls, covariates, derivatives = map(as_pandas, (y, controls, covariates, derivatives))
    field = like is not None and len(like.shape) > 1
    time = None
    ids = None
    if like is not None and long.is_long(y, like.id_column):
        id_column = like.id_column
    given = _as_dataset(name, y, id_column)
    if given is not None:
        given = given if like is None else on_coordinates(name, given, like.coordinates)
        controls = given.controls if controls is None and (like is None or like.own_controls) else controls
        covariates = given.covariates if covariates is None and (like is None or like.covariates) else covariates
        y = given.y
        dt = given.dt if dt is None else dt
        time = given.time
        ids = given.ids
        field = True
    parts = _several(y) if ids is None else list(y)
    labels = [name] if len(parts) == 1 else [f"{name}[{key!r}]" for key in ids or range(len(parts))]
    tables = _tables(labels, parts, time, field, clock, limit, as_stamped)
    if ids is not None:
        controls, covariates, derivatives = (
            None if x is None else by_id(n, x, ids, id_column)
            for n, x in (("controls", controls), ("covariates", covariates), ("derivatives", derivatives))
        )
    layout = like or replace(_layout(tables, dt, controls, covariates, given), id_column=id_column)
    states = []
    for label, table in zip(labels, tables, strict=True):
        values = align_columns(label, table, layout.names, layout.width, "the training data" if like else labels[0])
        values = values[:, layout.present] if layout.masked else values
        if values.is_complex() and not layout.is_complex:
            raise InputError(f"{label} is complex, but the model was fitted to real data. Refit it.")
        states.append(to_real(table.on_grid(values.to(torch.complex128) if layout.is_complex else values)))
    joined = states[0] if len(states) == 1 else torch.cat([part.to(states[0].device) for part in states])
    data = Trajectories(
        joined, joined.new_zeros(len(joined), 0), tuple(map(len, states)), layout, ids=ids and tuple(ids)
    )
    clocks = [table.clock or Clock.counting(rows, layout.dt) for table, rows in zip(tables, data.lengths, strict=True)]
    data, clocks = _attach_inputs(data, tables, clocks, controls, covariates, rolled)
    if derivatives is not None:
        pairs = zip(_one_per_trajectory("derivatives", derivatives, tables), tables, strict=True)
        data = replace(data, derivatives=torch.cat([_derivatives(*pair, layout) for pair in pairs]).to(joined.device))
    return data, clocks


def _attach_inputs(
    data: Trajectories, tables: list[Table], clocks: list[Clock], controls: Any, covariates: Any, rolled: bool
) -> tuple[Trajectories, list[Clock]]:
    """The data with its inputs, and clocks that say whether the last row's controls are known."""
    layout = data.layout
    columns = []
    known = [False] * len(tables)
    if controls is not None:
        pairs = zip(_one_per_trajectory("controls", controls, tables), tables, strict=True)
        read = [past_controls("controls", part, table, layout) for part, table in pairs]
        columns.append(torch.cat([values for values, _ in read]))
        known = [last for _, last in read]
    else:
        columns.append(data.states.new_full((len(data), layout.own_controls), torch.nan))
    if covariates is not None:
        pairs = zip(_one_per_trajectory("covariates", covariates, tables), tables, strict=True)
        own = [past_covariates("covariates", part, table, layout) for part, table in pairs]
        columns.append(torch.cat([as_controls(part, rolled) for part in own]))
        data = replace(data, covariates=torch.cat(own).detach())
    elif layout.covariates is not None:
        columns.append(data.states.new_full((len(data), len(layout.covariates.labels())), torch.nan))
    if layout.month_days and all(map(has_month_days, clocks)):
        columns.append(beside(data.lengths, clocks, layout.month_days))
    elif layout.month_days:
        columns.append(data.states.new_full((len(data), len(layout.month_days)), torch.nan))
    if layout.timed:
        columns.append(torch.cat([_lengths(table, data.states) for table in tables])[:, None])
    inputs = torch.cat([part.to(data.states.device) for part in columns], 1)
    clocks = [replace(clock, controlled=last) for clock, last in zip(clocks, known, strict=True)]
    return replace(data, controls=inputs), clocks


def _tables(
    labels: list[str],
    parts: list[Any],
    time: Any,
    field: bool,
    clock: Clock | None,
    limit: GapLimit | None,
    as_stamped: bool,
) -> list[Table]:
    """Each trajectory, on one kind of time axis. The longest shows which, for those that are too short to."""
    times = time if isinstance(time, list) else [time] * len(parts)

    def read(number: int, like: Clock | None, twin: Table | None = None) -> Table:
        return as_table(
            labels[number], parts[number], field=field, time=times[number], clock=like, twin=twin, as_stamped=as_stamped
        )

    longest = max(range(len(parts)), key=lambda k: len(parts[k])) if len(parts) > 1 else 0
    first = read(longest, clock)
    tables = [first if k == longest else read(k, clock or first.clock, first) for k in range(len(parts))]
    for table in tables:
        if limit and clock and table.stamps is not None and table.clock is not None and table.clock.stamped:
            is_complete = table.positions is not None and table.positions.max() < len(table.stamps)
            if not (is_complete and table.clock.even and table.clock.step == clock.step):
                limit.check_within(table.stamps, clock)
    clocks = [c for c in (clock, *(table.clock for table in tables)) if c is not None]
    uneven = next((c for c in clocks if not c.even), None)
    if uneven is not None:
        if clock is not None and clock.even:
            raise InputError(f"The stamps of {labels[0]} are uneven, and the model was fitted to even ones. Refit it.")
        return [
            table if table.clock is None or not table.clock.even else read(k, uneven) for k, table in enumerate(tables)
        ]
    if clocks and max(steps := [c.dt for c in clocks]) > 1.01 * min(steps):
        raise InputError(f"The time steps differ: {min(steps):g} and {max(steps):g}. Resample to one step.")
    return tables


def _lengths(table: Table, like: Tensor) -> Tensor:
    """(time,) the length of the step from each row, in mean steps."""
    return like.new_ones(len(table.values)) if table.lengths is None else like.new_tensor([*table.lengths, 1.0])


def _layout(tables: list[Table], dt: float | None, controls: Any, covariates: Any, given: Dataset | None) -> Layout:
    first = tables[0]
    dt = positive("dt", dt) if dt is not None else first.clock.dt if first.clock else None
    layout = Layout(first.shape, first.names, any(table.values.is_complex() for table in tables), dt=dt)
    timed = any(table.clock is not None and not table.clock.even for table in tables)
    layout = replace(layout, seasons=first.clock.seasons if first.clock else (), timed=timed)
    coordinates = saved_coordinates(given and given.coordinates)
    if coordinates and tuple(len(sites) for _, sites in coordinates) != first.shape:
        raise InputError(f"coordinates must give the sites along each axis of a snapshot, of shape {first.shape}.")
    layout = replace(layout, coordinates=coordinates)
    if controls is not None:
        example = plain("controls", _several(controls)[0])
        is_table = isinstance(example, pd.DataFrame)
        width = example.shape[1] if is_table else as_table("controls", example).values.shape[1]
        layout = replace(layout, num_controls=width, control_names=column_names(example) if is_table else None)
    if covariates is not None:
        found = Covariates.of([covariate_frame("covariates", part) for part in _several(covariates)])
        layout = replace(layout, num_controls=layout.num_controls + len(found.labels()), covariates=found)
    return layout


def _one_per_trajectory(name: str, data: Any, tables: list[Table]) -> list[Any]:
    parts = _several(data)
    if len(parts) != len(tables):
        raise InputError(f"There are {len(tables)} trajectories and {len(parts)} array(s) of {name}. Give one each.")
    return parts


def _derivatives(data: Any, table: Table, layout: Layout) -> Tensor:
    values = align_columns("derivatives", as_table("derivatives", data, field=True), layout.names, layout.width, "y")
    if len(values) != len(table.values) or (values.is_complex() and not layout.is_complex):
        raise InputError(f"derivatives must match y in shape and type, {tuple(table.values.shape)}.")
    return to_real(table.on_grid(values.to(torch.complex128) if layout.is_complex else values))
