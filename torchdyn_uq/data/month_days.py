"""Days of the month, such as a pay day. Months differ in length, so no season of a fixed period can follow them."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np
import pandas as pd
import torch
from torch import Tensor

from ..support.errors import InputError
from .clock import Clock
from .trajectories import Trajectories

#: Counted from the month's start, and then from its end.
DAYS = (*range(1, 29), -3, -2, -1)
LONGEST_STEP = 7.0


def has_month_days(clock: Clock) -> bool:
    """Whether a clock's rows are dates, at most a week apart."""
    return clock.unit != "number" and clock.even and clock.calendar is None and clock.dt <= LONGEST_STEP


def indicators(clock: Clock, first: int, stop: int, days: Sequence[int]) -> Tensor:
    """(row, day) whether each day of the month falls on the rows `first` to `stop - 1` steps after a clock's last.

    A day that has no row, such as a Sunday, falls on the next row. One that is counted from the end falls on the
    row before.
    """
    if not days:
        return torch.zeros(stop - first, 0, dtype=torch.float64)
    if not has_month_days(clock):
        raise InputError("This model heeds the day of the month, so a history needs its dates. Pass a dated table.")
    stamps = clock.stamps(first - 1, stop + 1)
    stamps = stamps.to_timestamp() if isinstance(stamps, pd.PeriodIndex) else pd.DatetimeIndex(stamps).tz_localize(None)
    dates = stamps.to_numpy().astype("datetime64[D]")
    every = pd.date_range(dates[0], dates[-1])
    numbers = (dates - dates[0]).astype(np.int64)
    before = numbers[:-2]
    own = numbers[1:-1]
    after = numbers[2:]
    columns = []
    for day in days:
        hits = every.day == (day if day > 0 else every.days_in_month + day + 1)
        so_far = np.concatenate([[0], np.cumsum(hits)])
        skipped = so_far[own] - so_far[before + 1] if day > 0 else so_far[after] - so_far[own + 1]
        columns.append(hits[own] | (skipped > 0))
    return torch.from_numpy(np.column_stack(columns)).double()


def beside(lengths: Sequence[int], clocks: Sequence[Clock], days: Sequence[int]) -> Tensor:
    """(time, day) `indicators` for some trajectories, as controls: row t is that of observation t + 1."""
    return torch.cat([indicators(clock, 2 - rows, 2, days) for rows, clock in zip(lengths, clocks, strict=True)])


def with_month_days(data: Trajectories, clocks: Sequence[Clock], days: tuple[int, ...]) -> Trajectories:
    """The data with some days of the month as its last controls."""
    controls = torch.cat([data.controls, beside(data.lengths, clocks, days).to(data.controls)], 1)
    layout = replace(data.layout, num_controls=controls.shape[1], month_days=days)
    return replace(data, controls=controls, layout=layout) if days else data
