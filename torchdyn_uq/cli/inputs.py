"""The files that a command reads: training data, later rows for a fitted model, and future inputs."""

from argparse import Namespace
from dataclasses import replace
from typing import Any

import pandas as pd
import torch

from ..data.clock import Clock
from ..data.controls import Future, future_inputs
from ..data.covariates import Covariates
from ..data.dataset import Dataset
from ..data.trajectories import Layout
from ..io.known import Known
from ..io.reading import Piped, read_for
from ..support.errors import InputError

_TEXT_OPTIONS = ("delimiter", "decimal", "encoding", "date_format")
_ROLE_OPTIONS = ("variable", "columns", "controls", "covariates", "time_column", "time_axis", "id_column")
_FILE_OPTIONS = ("history", "future_controls", "future_covariates")


def input_paths(options: Namespace) -> list[str]:
    """List the files that the options name, with "-" for standard input."""
    return [path for path in (*options.data, *(getattr(options, name, None) for name in _FILE_OPTIONS)) if path]


def take_standard_input(options: Namespace) -> Piped | None:
    """Read standard input if an option names it, and put what came in that option's place."""
    if "-" not in input_paths(options):
        return None
    piped = Piped.standard_input()
    options.data = [piped if path == "-" else path for path in options.data]
    vars(options).update({name: piped for name in _FILE_OPTIONS if getattr(options, name, None) == "-"})
    return piped


def _given(options: Namespace, names: tuple[str, ...]) -> dict[str, Any]:
    return {name: value for name in names if (value := getattr(options, name)) is not None}


def read_data(options: Namespace) -> Dataset:
    """Read the rows to fit to."""
    return read_for(Known(), options.data, **_given(options, _TEXT_OPTIONS + _ROLE_OPTIONS))


def _header_names(names: tuple[Any, ...] | None) -> tuple[Any, ...]:
    """Return the names if a header would have them, and none if they could be the positions of unnamed columns."""
    are_positions = names and all(isinstance(name, int) and 0 <= name <= len(names) + 2 for name in names)
    return () if names is None or are_positions else names


def read_later_rows(source: Any, options: Namespace, layout: Layout, clock: Clock) -> Dataset:
    """Read rows for a fitted model, with the columns that it was fitted on."""
    given = _given(options, _TEXT_OPTIONS + _ROLE_OPTIONS)
    roles = {
        "columns": _header_names(layout.names),
        "controls": _header_names(layout.control_names),
        "covariates": _header_names(layout.covariates.names if layout.covariates else None),
    }
    roles = {role: names for role, names in roles.items() if names and role not in given}
    labels = None if _header_names(layout.names) else layout.names
    known = Known(sum(roles.values(), ()), clock.name, layout.width, labels)
    return read_for(known, source, **roles, **given)


def read_future(options: Namespace, layout: Layout, clock: Clock) -> Future:
    """Read the future inputs. Unless they are lined up by their stamps, they are checked before any long work."""
    covariates = layout.covariates or Covariates(None, ())
    controls = Known(_header_names(layout.control_names), clock.name, layout.own_controls)
    acting = Known(_header_names(covariates.names), clock.name, len(covariates.levels))
    future = Future(
        _future_table(options.future_controls, controls, options, has_text=False),
        _future_table(options.future_covariates, acting, options, has_text=any(covariates.levels)),
    )
    if not any(isinstance(x, dict) or (isinstance(x, pd.DataFrame) and x.index.name) for x in future):
        given = replace(layout, num_controls=layout.num_controls - len(layout.month_days), month_days=())
        future_inputs(future, options.steps, given, Clock(0, 1, even=False), torch.zeros(0, 0))
    return future


def _future_table(source: Any, known: Known, options: Namespace, *, has_text: bool) -> Any:
    """Read a file of future inputs as a table, or as a dict of them by id."""
    if source is None:
        return None
    has_text = has_text and bool(known.names)
    settings = _given(options, _TEXT_OPTIONS) | ({"covariates": known.names, "columns": []} if has_text else {})
    try:
        found = read_for(known, source, id_column=options.id_column, **settings)
    except InputError:
        if options.id_column is None:
            raise
        found = read_for(known, source, **settings)  # one table for all the ids
    values = found.covariates if has_text else found.y
    tables = [_select_inputs(table, known.names) for table in ([values] if found.ids is None else values)]
    return tables[0] if found.ids is None else dict(zip(found.ids, tables, strict=True))


def _select_inputs(table: Any, names: tuple[Any, ...]) -> Any:
    """Take the columns with the inputs' names, or else all of them in order."""
    if not isinstance(table, pd.DataFrame):
        return table
    table = table.sort_index()
    if names and set(names) <= set(table):
        return table[list(names)]
    return table.set_axis(pd.RangeIndex(table.shape[1]), axis=1)
