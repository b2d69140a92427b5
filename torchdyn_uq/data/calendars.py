"""Recognising a time axis: each calendar that its stamps keep to is tried, and the one that skips fewest is taken."""

import calendar
from collections.abc import Iterator
from contextlib import suppress
from dataclasses import replace
from itertools import product
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from ..support.checks import optional
from ..support.errors import InputError
from .clock import CLIMATE_UNITS, DAY, DAYS_PER_MONTH, MONDAY, Clock, offset_settings
from .even_steps import fit_grid, has_own_step, on_known_step, whole_steps
from .zones import zone_name

ROWS_REMEDY = "To treat the rows as evenly spaced, use --time-column none for a file, or .to_numpy() for a DataFrame."
#: An axis that skips more of its stamps is uneven, not gapped.
MOST_SKIPPED = 0.75
#: Dates are sorted if this share of them goes each way. A few that are out of order are more likely to be wrong.
SHUFFLED = 0.25
#: For a model that can use any times, stamps count as even only within this share of a step.
STAMP_SLACK = 0.04
#: A reading is a calendar's stamps as increasing numbers, and the clock that counts them.
Reading = tuple[np.ndarray, Clock]


class Axis(NamedTuple):
    """A clock and each row's position on it. Skipped stamps leave unused positions.

    For uneven stamps the positions only order the rows, and `lengths` has the steps, in the clock's mean step.
    """

    clock: Clock
    positions: np.ndarray
    lengths: np.ndarray | None = None


def read_clock(index: pd.Index, previous: Clock | None = None, *, as_stamped: bool = False) -> Axis:
    """The axis of a time index. `previous`, the clock of other data, says what a short index cannot show.

    Args:
        as_stamped: the model can use any times. Rows may then share a stamp, and none is moved far onto a grid.
    """
    label = f"The time column {index.name!r}" if index.name is not None else "The time index"
    if index.hasnans:
        raise InputError(f"{label} is empty in row {int(np.argmax(index.isna()))} (counting from 0). Fill or drop it.")
    if index.has_duplicates and index.is_monotonic_increasing and (as_stamped or (previous and previous.repeats)):
        return _repeating_axis(index, previous)
    if index.has_duplicates:
        raise InputError(
            f"{label} has the duplicate stamp {index[index.duplicated()][0]}. "
            f"Drop the repeated rows, or give separate runs as separate trajectories. {ROWS_REMEDY}"
        )
    if index.is_monotonic_increasing or index.is_monotonic_decreasing:
        order: Any = slice(None, None, 1 if index.is_monotonic_increasing else -1)
    else:
        rising = np.asarray(index[1:] > index[:-1])
        if pd.api.types.is_numeric_dtype(index) or not SHUFFLED < rising.mean() < 1 - SHUFFLED:
            turn = int(np.argmax(rising != (rising.mean() >= 0.5)))
            raise InputError(
                f"{label} is out of order: {index[turn + 1]} follows {index[turn]}. Sort the rows by time."
            )
        order = index.argsort()
    clock, ascending, lengths = _best_axis(index[order], previous)
    if as_stamped and clock.slack > STAMP_SLACK:
        clock, ascending, lengths = _uneven_axis(_plain(index[order]), None)
    positions = np.empty_like(ascending)
    positions[order] = ascending
    return Axis(replace(clock, name=None if index.name is None else str(index.name)), positions, lengths)


def _best_axis(index: pd.Index, previous: Clock | None) -> Axis:
    plain = _plain(index)
    best = None
    if previous is not None and previous.even and (known := _continue_clock(index, plain, previous)) is not None:
        return known
    if previous is not None and not previous.even and previous.unit == plain[1].unit:
        return _uneven_axis(plain, previous)
    if len(index) == 1:
        return Axis(replace(plain[1], step=DAY if plain[1].unit == "nanosecond" else 1), np.zeros(1, dtype=np.int64))
    for ticks, clock in _readings(index, plain) if previous is None or previous.even else ():
        axis = _on_grid(ticks, clock)
        if axis is not None and (best is None or axis.positions[-1] < best.positions[-1]):
            best = axis
        if best is not None and best.positions[-1] == len(index) - 1:
            break
    if best is not None:
        return best
    return _uneven_axis(plain, previous)


def _uneven_axis(plain: Reading, previous: Clock | None) -> Axis:
    ticks, clock = plain
    gaps = np.diff(ticks).astype(float)
    if previous is not None and previous.unit == clock.unit and not previous.even:
        clock = replace(clock, step=previous.step, repeats=previous.repeats)
    else:
        clock = replace(clock, step=float(gaps[gaps > 0].mean()) if gaps.any() else 1.0)
    return Axis(replace(clock, even=False), np.arange(len(ticks)), gaps / clock.step)


def _repeating_axis(index: pd.Index, previous: Clock | None) -> Axis:
    axis = _uneven_axis(_plain(index), previous)
    return axis._replace(clock=replace(axis.clock, name=None if index.name is None else str(index.name), repeats=True))


def _continue_clock(index: pd.Index, plain: Reading, previous: Clock) -> Axis | None:
    """The axis on another clock's calendar, if all the stamps are on it and they show no step of their own."""
    ticks, own = plain
    if previous.unit == "near_month":
        return Axis(replace(own, step=previous.dt * DAY), np.zeros(1, dtype=np.int64)) if len(index) == 1 else None
    if previous.unit in ("number", "period", "nanosecond"):
        if own.unit != previous.unit or (own.unit == "period" and own.detail != previous.detail and len(index) > 1):
            return None
        slack = previous.tolerance if previous.slack else 1e-6
        positions = on_known_step(ticks, previous.step, slack) if len(index) > 1 else np.zeros(1, dtype=np.int64)
        return None if positions is None else Axis(replace(own, step=previous.step, slack=previous.slack), positions)
    clock = replace(previous, last=own.last, detail=own.detail, controlled=True)
    with suppress(InputError):
        steps = clock.steps_to(index, "the history") if own.unit == "nanosecond" else np.array([0.5])
        if (
            np.allclose(steps, np.rint(steps), atol=1e-6)
            and steps[-1] == 0
            and (len(steps) == 1 or not has_own_step(np.diff(steps)))
        ):
            return Axis(clock, np.rint(steps - steps[0]).astype(np.int64))
    return None


def _plain(index: pd.Index) -> Reading:
    """The stamps as they are."""
    if isinstance(index, pd.PeriodIndex):
        return index.astype("int64").to_numpy(), Clock(str(index[-1]), 1, "period", detail=index.freqstr)
    if isinstance(index, pd.DatetimeIndex):
        ticks = (
            (index - index[0]).as_unit("ns" if index[-1].year - index[0].year < 290 else "s").astype("int64").to_numpy()
        )
        zone = zone_name(index)
        return ticks * (1 if index[-1].year - index[0].year < 290 else 1e9), Clock(
            index[-1].isoformat(), 1, "nanosecond", detail=zone
        )
    if type(index[0]).__module__.startswith("cftime"):
        seconds = np.asarray(optional("cftime", "netcdf").date2num(list(index), CLIMATE_UNITS), dtype=float)
        return (seconds - seconds[0]) * 1e9, Clock(float(seconds[-1]), 1, "nanosecond", calendar=index[0].calendar)
    index = pd.Index(index.total_seconds()) if isinstance(index, pd.TimedeltaIndex) else index
    values = index.to_numpy(dtype=np.int64 if pd.api.types.is_integer_dtype(index) else np.float64)
    if not np.isfinite(values).all():
        raise InputError("The time axis has an infinite stamp. Drop that row.")
    return values, Clock(values[-1].item(), 1)


def _by_offset(wall: pd.DatetimeIndex, clock: Clock, offset: Any) -> Iterator[Reading]:
    """The reading on a pandas offset, if every stamp is on it."""
    with suppress(ValueError, OverflowError):
        whole = wall if wall.freq == offset else pd.date_range(wall[0], wall[-1], freq=offset)
        if len(whole) > 1 and (ticks := whole.get_indexer(wall)).min() >= 0:
            step = int(np.diff(ticks).min())
            days = ((wall[-1] + 48 * offset) - wall[-1]) / pd.Timedelta(days=48) * step
            if isinstance(offset, pd.offsets.BusinessDay | pd.offsets.BusinessHour):
                days = abs(offset.n) * step / (24 if isinstance(offset, pd.offsets.BusinessHour) else 1)
            days = DAYS_PER_MONTH * round(2 * days / DAYS_PER_MONTH) / 2 if days > 14.5 else days
            pattern = {**offset_settings(offset * step if step > 1 else offset), "days_apart": days}
            if not (ticks % step).any():
                yield ticks // step, replace(clock, unit="offset", pattern=pattern)


def _anchored_offsets(wall: pd.DatetimeIndex, usual: float) -> Iterator[pd.offsets.BaseOffset]:
    """The calendars of pandas that dates about `usual` days apart might be on."""
    offsets = pd.offsets
    weekday = int(wall.day_of_week[0])
    week = min(3, (int(wall.day[0]) - 1) // 7)
    yield from (offsets.BusinessMonthEnd(), offsets.BusinessMonthBegin())
    for kind, day in ((offsets.SemiMonthEnd, int(wall.day.min())), (offsets.SemiMonthBegin, int(wall.day.max()))):
        yield from [kind(day_of_month=day)] if 1 < day < 28 else []
    yield from (offsets.LastWeekOfMonth(weekday=weekday), offsets.WeekOfMonth(week=week, weekday=weekday))
    if usual > 80 and wall.day_of_week.nunique() == 1:  # fiscal years of 52 or 53 weeks
        yield offsets.Easter()
        for month, variation in product(range(12, 0, -1), ("nearest", "last")):
            year: dict[str, Any] = {"weekday": weekday, "startingMonth": month, "variation": variation}
            quarters = (offsets.FY5253Quarter(qtr_with_extra_week=k, **year) for k in (4, 1, 2, 3))
            yield from [offsets.FY5253(**year)] if usual > 300 else quarters


def _readings(index: pd.Index, plain: Reading) -> Iterator[Reading]:
    """The calendars that the stamps keep to, the most specific first."""
    ticks, clock = plain
    if clock.unit != "nanosecond":
        yield plain
        return
    usual = float(np.median(np.diff(ticks))) / DAY
    if clock.calendar is not None:
        yield from _near_months(index, ticks, clock) if usual > 27 else ()
        yield plain
        return
    assert isinstance(index, pd.DatetimeIndex)
    wall = index.tz_localize(None)
    days = wall.to_numpy().astype("datetime64[D]")
    months = days.astype("datetime64[M]").astype(np.int64)
    daily = len(np.unique(wall.to_numpy() - days)) == 1
    simple = pd.offsets.Tick, pd.offsets.Day, pd.offsets.MonthBegin, pd.offsets.MonthEnd
    if index.freq is not None and not isinstance(index.freq, simple) and type(index.freq) is not pd.offsets.BusinessDay:
        yield from _by_offset(wall, clock, index.freq if index.freq.n > 0 else -index.freq)
    if daily and usual > 27:
        if wall.is_month_end.all():
            yield months, replace(clock, unit="month_end")
        if (wall.day == np.minimum(wall.day.max(), wall.days_in_month)).all():
            yield months, replace(clock, unit="month", pattern=int(wall.day.max()))
    # A few stamps can be on one of these by chance, and then are an even number of days apart as well.
    for offset in _anchored_offsets(wall, usual) if daily and usual > 8 and len(np.unique(np.diff(days))) > 1 else ():
        if all(map(offset.is_on_offset, wall)):
            yield from _by_offset(wall, clock, offset)
    if daily:
        yield days.astype(np.int64), replace(clock, unit="day")
    if index.freq is not None and type(index.freq) is pd.offsets.BusinessDay:
        yield np.busday_count(days[0], days), replace(clock, unit="weekday")
    if usual < 27:
        on_wall = (wall - wall[0]).as_unit("ns").astype("int64").to_numpy(), replace(clock, unit="wall")
        # A clock change must not pass for jitter.
        yield from sorted([plain, on_wall], key=lambda each: len(np.unique(np.diff(each[0])))) if index.tz else [plain]
        yield from _weekly(wall, clock, daily)
    else:
        yield from _near_months(wall, ticks, clock)
        yield plain


def _weekly(wall: pd.DatetimeIndex, clock: Clock, daily: bool) -> Iterator[Reading]:
    """A working week: the same times of day, on the same days of each week."""
    weeks, into = np.divmod((wall - MONDAY).as_unit("ns").astype("int64").to_numpy(), 7 * DAY)
    times = np.unique(into % DAY)
    worked = np.unique(into // DAY)
    passed = np.bincount(np.arange(weeks[0] * 7 + into[0] // DAY, weeks[-1] * 7 + into[-1] // DAY + 1) % 7, minlength=7)
    idle = np.setdiff1d(np.arange(7), worked)
    # A weekend need only be skipped once. Other days might be missing by chance.
    idle = idle[passed[idle] >= (1 if {5, 6} <= set(idle) and len(wall) > 5 else 3)]
    slots = (np.setdiff1d(np.arange(7), idle)[:, None] * DAY + times).ravel()
    if 3 * len(times) <= len(wall):
        ticks = weeks * len(slots) + np.searchsorted(slots, into)
        business = daily and list(idle) == [5, 6]
        if np.mean(np.diff(ticks) == np.diff(ticks).min()) >= 0.8:
            yield (
                ticks,
                replace(clock, unit="weekday")
                if business
                else replace(clock, unit="slot", pattern=tuple(slots.tolist())),
            )


def _near_months(wall: pd.Index, ticks: np.ndarray, clock: Clock) -> Iterator[Reading]:
    """About the same day of each month or year, as with the middle of a period, or a last trading day."""
    month = {"360_day": 30, "noleap": 365 / 12, "365_day": 365 / 12}.get(clock.calendar or "", DAYS_PER_MONTH) * DAY
    counts = np.concatenate([[0], np.cumsum(np.rint(np.diff(ticks) / month))]).astype(np.int64)
    if np.ptp(ticks - counts * month) > 8 * DAY or len(np.unique(np.diff(ticks))) == 1:
        return
    known = {}
    first = 12 * wall[0].year + wall[0].month - 1
    for stamp, number in zip(wall[-48:], (first + counts[-48:]).tolist(), strict=True):
        year, own = divmod(number, 12)
        start = stamp.replace(year=year, month=own + 1, day=1, hour=0, minute=0, second=0, microsecond=0)
        known[2 * own + calendar.isleap(year)] = pd.Timedelta(stamp - start).value
    yield counts, replace(clock, unit="near_month", pattern=(first + int(counts[-1]), tuple(known.items())))


def _on_grid(ticks: np.ndarray, clock: Clock) -> Axis | None:
    """The step of increasing stamps and their positions, if they keep to one. They may be off by a little."""
    if np.diff(ticks).min() <= 0:
        return None
    if clock.unit in ("number", "nanosecond"):
        grid = fit_grid(ticks, 1e9 if clock.unit == "nanosecond" else 1.0)
    else:
        grid = whole_steps(ticks)
    if grid is None or len(ticks) < (1 - MOST_SKIPPED) * (grid.positions[-1] + 1):
        return None
    if clock.unit == "offset" and grid.step != 1:
        return None
    return Axis(replace(clock, step=grid.step, slack=grid.slack), grid.positions)
