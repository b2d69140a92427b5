"""Known inputs, lined up with the observations: by their stamps where both have some, and otherwise by position."""

from typing import Any

import numpy as np
import pandas as pd
import torch
from torch import Tensor

from ..support.checks import as_matrix
from ..support.errors import InputError
from .clock import Clock
from .dataset import Dataset
from .labelled import from_xarray, is_xarray
from .tables import Table, aligned, as_table, is_time, without_time
from .trajectories import Layout

#: A control's stamp may be this share of a step from the row that it belongs to.
SLACK = 0.25


def plain(name: str, data: Any) -> Any:
    """Controls as an array or a table."""
    data = from_xarray(name, data) if is_xarray(data) else data
    if isinstance(data, Dataset):
        return data.y if data.time is None or isinstance(data.y, pd.DataFrame) else data.to_pandas()
    return data


def _read(name: str, data: Any, layout: Layout) -> tuple[Tensor, pd.Index | None]:
    """The values, and their stamps. Row numbers are no stamps."""
    data = plain(name, data)
    stamps = None
    if isinstance(data, pd.Series | pd.DataFrame):
        data = without_time(name, data.to_frame() if isinstance(data, pd.Series) else data)
        if is_time(data.index) and (data.index.name is not None or not pd.api.types.is_numeric_dtype(data.index)):
            stamps = data.index
        data = data.reset_index(drop=True)
    table = as_table(name, data)
    if table.values.is_complex():
        raise InputError(f"{name} must be real. Give the real and imaginary parts as separate columns.")
    return aligned(name, table, layout.control_names, layout.num_controls, "the training controls"), stamps


def _rows_at(name: str, stamps: pd.Index, clock: Clock, wanted: pd.Index) -> np.ndarray:
    """The row with each wanted stamp, or −1. Stamps between the wanted ones are refused: their rows would be lost."""
    if stamps.has_duplicates:
        raise InputError(f"{name} has the duplicate stamp {stamps[stamps.duplicated()][0]}. Drop the repeated rows.")
    have = clock.numbers(stamps, name)
    need = clock.numbers(wanted, name)
    order = np.argsort(have)
    step = np.diff(need).min() if len(need) > 1 else np.diff(clock.numbers(clock.stamps(0, 2), name))[0]
    found = (
        pd.Index(have[order]).get_indexer(need, method="nearest", tolerance=SLACK * step)
        if len(np.unique(have)) == len(have)
        else np.full(len(need), -1)
    )
    rows = np.where(found < 0, -1, order[found])
    between = np.setdiff1d(np.flatnonzero((have > need[0]) & (have < need[-1])), rows)
    if len(between) and clock.even and clock.unit not in ("weekday", "slot", "offset"):
        raise InputError(
            f"{name} has the stamp {stamps[between[0]]}, which falls between the data's steps. "
            "Resample them to the data's stamps, or pass an array to take them by position."
        )
    return rows


def _missing(name: str, stamp: Any) -> InputError:
    return InputError(
        f"{name} has no row for {stamp}. Controls with stamps are lined up by them, and each acts until the next. "
        "Add that row, or pass an array to take them by position."
    )


def past_controls(name: str, data: Any, table: Table, layout: Layout) -> tuple[Tensor, bool]:
    """Controls beside a trajectory, and whether their last row is known. It drives no observed step."""
    values, stamps = _read(name, data, layout)
    rows = len(table.values)
    clock = table.clock
    values = values.to(table.values.device)
    if (
        stamps is not None
        and clock is not None
        and clock.stamped
        and table.stamps is not None
        and table.positions is not None
    ):
        span = int(table.positions.max()) + 1
        wanted = table.stamps.sort_values() if span == rows else clock.stamps(1 - span, 1)
        found = _rows_at(name, stamps, clock, wanted)
        if (found[:-1] < 0).any():
            raise _missing(name, wanted[int(found.argmin())])
        known = found[-1] >= 0
        values = values[np.append(found[:-1], found[-1] if known else found[-2:].max())]
    elif len(values) in (rows, rows - 1):
        known = len(values) == rows
        values = table.on_grid(values if known else torch.cat([values, values[-1:]]))
    else:
        raise InputError(
            f"{name} has {len(values)} rows for {rows} observations; it needs {rows} or {rows - 1}. "
            "Row t of the controls acts between observations t and t + 1."
        )
    used = as_matrix(name, values[:-1], "(time, control)") if len(values) > 1 else values[:0]
    return torch.cat([used, values[-1:].nan_to_num()]), bool(known) and not values[-1].isnan().any()


def future_controls(
    controls: Any, steps: int, layout: Layout, clock: Clock, last: Tensor, starts: pd.Index | None = None
) -> Tensor:
    """(steps, control): the controls of a forecast. Row 0 acts between the origin and the first step.

    Args:
        last: (control,) the history's controls at the origin.
        starts: the stamp at which each step starts, if those are not the clock's.
    """
    if not layout.num_controls:
        if controls is not None:
            raise InputError("controls were given, but the model was fitted without any. Pass them to fit as well.")
        return last.new_zeros(steps, 0)
    if controls is None:
        raise InputError(
            f"The model was fitted with {layout.num_controls} control(s), so the forecast needs their future values: "
            f"pass controls (--future-controls) with {steps} rows, the first acting at the origin."
        )
    values, stamps = _read("controls", controls, layout)
    values = values.to(last.device)
    if stamps is not None and clock.stamped:
        wanted = clock.stamps(0, steps) if starts is None else starts
        found = _rows_at("controls", stamps, clock, wanted)
        lacking = np.flatnonzero((found < 0) & ((np.arange(steps) > 0) | (not clock.controlled)))
        if lacking.size:
            raise _missing("controls", wanted[lacking[0]])
        values = torch.cat([values, last[None, : layout.num_controls]])[found]
    if len(values) < steps:
        raise InputError(
            f"The future controls are too short: {len(values)} row(s) for {steps} steps. "
            "Give one row per step, or forecast fewer steps."
        )
    return as_matrix("controls", values[:steps], "(steps, control)")
