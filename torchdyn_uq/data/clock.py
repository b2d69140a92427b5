"""Even time axes: recognising one, and continuing it."""

from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np
import pandas as pd

from ..support.errors import InputError

DAYS_PER_MONTH = 365.25 / 12
UNEVEN_REMEDY = (
    "Resample to an even step, or treat the rows as evenly spaced: "
    "--time-column none for a file, .to_numpy() for a DataFrame."
)


@dataclass(frozen=True)
class Clock:
    """The last time stamp of a series, and its step.

    `unit` says what `step` counts: "number", "nanosecond", "day" (on the wall clock), "weekday",
    "month", "month_end" or "period". `detail` is a date's time zone or a period's frequency.
    """

    last: float | str
    step: float
    unit: str = "number"
    name: str | None = None
    detail: str | None = None

    @property
    def dt(self) -> float:
        """The step as a number; in days, for dates."""
        if self.unit == "period":
            period = pd.Period(self.last, self.detail)
            return float(self.step * ((period + 48).start_time - period.start_time) / pd.Timedelta(days=48))
        days = {"nanosecond": 1 / 86_400e9, "month": DAYS_PER_MONTH, "month_end": DAYS_PER_MONTH}
        return self.step * days.get(self.unit, 1)

    def stamps(self, first: int, stop: int) -> pd.Index:
        """The stamps `first` to `stop - 1` steps after the last one."""
        offsets = np.arange(first, stop) * self.step
        if self.unit == "number":
            return pd.Index(float(self.last) + offsets if isinstance(self.last, float) else int(self.last) + offsets)
        try:
            return self._dates(offsets)
        except (OverflowError, ValueError):
            raise InputError(
                f"{stop - 1} steps after {self.last} is beyond the dates that pandas can hold. "
                "Forecast fewer steps, or drop the dates."
            ) from None

    def _dates(self, offsets: np.ndarray) -> pd.Index:
        if self.unit == "period":
            start = pd.Period(self.last, self.detail).ordinal
            return pd.PeriodIndex.from_ordinals(start + offsets, freq=str(self.detail))
        last = pd.Timestamp(self.last)
        if self.unit == "nanosecond":
            pd.Timedelta(int(self.step) * len(offsets))  # raises where the offsets overflowed
            dates = last + pd.to_timedelta(offsets, unit="ns")
            return dates.tz_convert(self.detail) if self.detail else dates
        move: Any = {
            "day": lambda k: pd.DateOffset(days=k),
            "weekday": pd.offsets.BDay,
            "month": lambda k: pd.DateOffset(months=k),
            "month_end": pd.offsets.MonthEnd,
        }[self.unit]
        dates = pd.DatetimeIndex([last.tz_localize(None) + move(int(k)) for k in offsets])
        ambiguous = np.ones(len(dates), dtype=bool)
        return dates.tz_localize(self.detail, ambiguous, "shift_forward") if self.detail else dates

    @classmethod
    def counting(cls, rows: int, dt: float | None) -> Self:
        """The clock of `rows` rows that start at time 0."""
        return cls(rows - 1, 1) if dt is None else cls((rows - 1) * float(dt), float(dt))


def read_clock(index: pd.Index, previous: Clock | None = None) -> tuple[Clock, np.ndarray]:
    """The clock of a time index, and each row's position on it. Skipped stamps leave unused positions.

    `previous`, the clock of the training data, supplies the step where a short index cannot show it.
    """
    label = f"The time column {index.name!r}" if index.name is not None else "The time index"
    if index.hasnans:
        raise InputError(f"{label} is empty in row {int(np.argmax(index.isna()))} (counting from 0). Fill or drop it.")
    if index.has_duplicates:
        raise InputError(
            f"{label} has the duplicate stamp {index[index.duplicated()][0]}. "
            f"Drop the repeated rows, or give separate runs as separate trajectories. {UNEVEN_REMEDY}"
        )
    if not (index.is_monotonic_increasing or index.is_monotonic_decreasing):
        rising = np.asarray(index[1:] > index[:-1])
        turn = int(np.argmax(rising != (rising.mean() >= 0.5)))
        raise InputError(f"{label} is out of order: {index[turn + 1]} follows {index[turn]}. Sort the rows by time.")
    ordered = index.sort_values()
    ticks, clock = _ticks(ordered, previous)
    clock = replace(clock, name=None if index.name is None else str(index.name))
    known = previous.step if previous is not None and previous.unit == clock.unit else None
    if len(index) == 1:
        return replace(clock, step=known or 1), np.zeros(1, dtype=np.int64)
    step, positions = _grid(ticks, ordered, label)
    return replace(clock, step=step), positions if index.is_monotonic_increasing else positions[::-1]


def _ticks(index: pd.Index, previous: Clock | None) -> tuple[np.ndarray, Clock]:
    """Stamps as numbers in the coarsest calendar unit that they keep to."""
    if isinstance(index, pd.PeriodIndex):
        return index.astype("int64").to_numpy(), Clock(str(index[-1]), 1, "period", detail=index.freqstr)
    if isinstance(index, pd.TimedeltaIndex):
        index = pd.Index(index.total_seconds())
    if not isinstance(index, pd.DatetimeIndex):
        values = index.to_numpy(dtype=np.int64 if pd.api.types.is_integer_dtype(index) else np.float64)
        if not np.isfinite(values).all():
            raise InputError("The time axis has an infinite stamp. Drop that row.")
        return values, Clock(values[-1].item(), 1)
    wall = index.tz_localize(None)
    days = wall.to_numpy().astype("datetime64[D]")
    months = days.astype("datetime64[M]").astype(np.int64)
    weekdays = len(wall) > 10 and wall.day_of_week.max() < 5 and wall.day_of_week.nunique() == 5
    if len(set(wall.time)) > 1 or (len(wall) == 1 and previous is not None and previous.unit == "nanosecond"):
        unit, ticks = "nanosecond", (index - index[0]).as_unit("ns").astype("int64").to_numpy()
    elif previous is not None and previous.unit == "weekday" and wall.day_of_week.max() < 5:
        unit, ticks = "weekday", np.busday_count(days[0], days)
    elif len(wall) == 1 and previous is not None and previous.unit == "day":
        unit, ticks = "day", days.astype(np.int64)
    elif wall.is_month_end.all():
        unit, ticks = "month_end", months
    elif wall.day.nunique() == 1:
        unit, ticks = "month", months
    elif weekdays and np.median(np.diff(days.astype(np.int64))) == 1:
        unit, ticks = "weekday", np.busday_count(days[0], days)
    else:
        unit, ticks = "day", days.astype(np.int64)
    return ticks, Clock(index[-1].isoformat(), 1, unit, detail=None if index.tz is None else str(index.tz))


def _grid(ticks: np.ndarray, index: pd.Index, label: str) -> tuple[float, np.ndarray]:
    """The step of increasing stamps and their positions. Stamps may be off by their printed rounding."""
    gaps = np.diff(ticks)
    usual = np.quantile(gaps, 0.5, method="lower")
    whole = ticks.dtype.kind == "i"
    resolution = 0.0 if whole else _resolution(ticks)
    typical = gaps[np.abs(gaps - usual) <= 0.3 * usual].mean()
    positions = np.concatenate([[0], np.cumsum(np.maximum(np.rint(gaps / typical), 1))]).astype(np.int64)
    step = usual if whole else (ticks[-1] - ticks[0]) / positions[-1]
    slack = 0 if whole else 1e-3 * step + (resolution if resolution < 0.2 * step else 0)
    error = np.abs(ticks - ticks[0] - positions * step)
    if error.max() > slack:
        worst = int(np.argmax(np.abs(gaps - np.diff(positions) * usual)))
        raise InputError(f"{label} is uneven: {index[worst + 1]} follows {index[worst]}. {UNEVEN_REMEDY}")
    if positions[-1] + 1 > 4 * len(ticks):
        worst = int(np.argmax(gaps))
        raise InputError(
            f"{label} is uneven: most stamps are skipped, and {index[worst + 1]} follows {index[worst]}. "
            f"Give separate runs as separate trajectories. {UNEVEN_REMEDY}"
        )
    return (int(step) if whole else float(f"{step:.14g}")), positions


def _resolution(ticks: np.ndarray) -> float:
    """The coarsest rounding, by decimals, significant digits or float32, that leaves the stamps as they are."""
    largest = float(np.abs(ticks).max())
    found = [4 * float(np.spacing(largest))]
    found += [10.0**-decimals for decimals in range(1, 10) if np.array_equal(ticks.round(decimals), ticks)][:1]
    if np.array_equal(ticks.astype(np.float32), ticks):
        found.append(float(np.spacing(np.float32(largest))))
    if all(float(f"{tick:.6g}") == tick for tick in ticks[:: max(1, len(ticks) // 200)]):
        found.append(10.0 ** (np.floor(np.log10(largest)) - 5))
    return max(found)
