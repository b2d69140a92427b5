"""A time axis, and its continuation. `calendars` recognises one."""

import calendar
import datetime
import math
from dataclasses import dataclass
from functools import lru_cache
from typing import Any, Self

import numpy as np
import pandas as pd

from ..support.checks import optional
from ..support.errors import InputError
from ..support.saveable import Saveable

DAYS_PER_MONTH = 365.25 / 12
DAY = 86_400 * 10**9
CLIMATE_UNITS = "seconds since 1970-01-01"
MONDAY = pd.Timestamp("1970-01-05")


@lru_cache(maxsize=16)
def _holidays(days: bytes) -> tuple[str, ...]:
    """Days as text. Many series share one list, and so it is held and saved once."""
    return tuple(np.frombuffer(days, "datetime64[D]").astype(str).tolist())


def offset_settings(offset: pd.offsets.BaseOffset) -> dict[str, Any]:
    """A pandas offset as plain values."""

    def plain(value: Any) -> Any:
        if isinstance(value, tuple | list):
            return [plain(item) for item in value]
        return (
            value
            if isinstance(value, int | str | None)
            else value.total_seconds()
            if isinstance(value, datetime.timedelta)
            else str(value)
        )

    given = {name: plain(value) for name, value in offset.kwds.items() if name not in ("calendar", "holidays")}
    week = getattr(offset, "calendar", None)
    if week is not None:  # it overrides the offset's own week and holidays
        given["weekmask"] = "".join(str(int(day)) for day in week.weekmask)
        given["holidays"] = _holidays(week.holidays.astype("datetime64[D]").tobytes())
    return {"kind": type(offset).__name__, "n": abs(offset.n), **given}


def _offset(settings: dict[str, Any]) -> pd.offsets.BaseOffset:
    """The inverse of `offset_settings`."""
    given = dict(settings)
    kind = getattr(pd.offsets, given.pop("kind"))
    if not (isinstance(kind, type) and issubclass(kind, pd.offsets.BaseOffset)):
        raise InputError(f"{kind!r} is not a kind of calendar. Save the model again.")
    given |= {name: [time[:5] for time in given[name]] for name in ("start", "end") if name in given}
    return kind(**given | ({"offset": datetime.timedelta(seconds=given["offset"])} if "offset" in given else {}))


@dataclass(frozen=True)
class Clock(Saveable, tag="clock"):
    """The last time stamp of a series, and its step.

    Attributes:
        unit: what `step` counts. That is "number", "nanosecond", "period" or "offset" (of pandas); or, on the wall
            clock, "wall" (nanoseconds), "day", "weekday", "slot" (of a week), "month", "month_end" or "near_month".
        detail: a date's time zone, or a period's frequency.
        pattern: the offset's settings; the slots, in nanoseconds from Monday; the day of the month; or for
            "near_month" the last month's number, and by month and leap year the nanoseconds into it.
        calendar: a climate model's, such as "noleap"; None for the standard one.
        even: False if the stamps keep to no step, and `step` is only their mean.
        controlled: whether the controls at the last stamp are known.
        slack: the share of a step by which jitter or rounding has moved the stamps, from the earliest to the latest.
        repeats: several rows share a stamp, so some steps have no length.
    """

    last: float | str
    step: float
    unit: str = "number"
    name: str | None = None
    detail: str | None = None
    pattern: Any = None
    calendar: str | None = None
    even: bool = True
    controlled: bool = True
    slack: float = 0.0
    repeats: bool = False

    @property
    def tolerance(self) -> float:
        """The share of a step by which a later stamp may miss its place."""
        return 0.05 + self.slack

    @property
    def dt(self) -> float:
        """The step as a number; in days, for dates."""
        if self.unit == "period":
            period = pd.Period(self.last, self.detail)
            return float(self.step * ((period + 48).start_time - period.start_time) / pd.Timedelta(days=48))
        if self.unit == "offset":
            return float(self.pattern["days_apart"])
        if self.unit == "slot":
            return self.step * float(np.diff([*self.pattern, self.pattern[0] + 7 * DAY]).min()) / DAY
        months = self.unit in ("month", "month_end", "near_month")
        return self.step * (DAYS_PER_MONTH if months else 1 / DAY if self.unit in ("nanosecond", "wall") else 1)

    @property
    def seasons(self) -> tuple[float, ...]:
        """A day, a week and a year in rows, for dates."""
        if self.unit == "number" or not self.even:
            return ()
        year = (
            {"360_day": 360, "noleap": 365, "365_day": 365}.get(self.calendar or "", 365.25) if self.dt < 28 else 365.25
        )
        periods = [days / self.dt for days in (1, 7, year)]
        if self.unit in ("weekday", "slot"):
            week = 5 if self.unit == "weekday" else len(self.pattern)
            daily = 1 if self.unit == "weekday" else len({slot % DAY for slot in self.pattern})
            periods = [slots / self.step for slots in (daily, week, week * year / 7)]
        return tuple(round(p) if abs(p - round(p)) < 0.02 else p for p in periods if p > 1.9)

    def stamps(self, first: int, stop: int) -> pd.Index:
        """The stamps `first` to `stop - 1` steps after the last one."""
        offsets = np.arange(first, stop) * self.step
        if self.unit == "number":
            return pd.Index(float(self.last) + offsets if isinstance(self.last, float) else int(self.last) + offsets)
        try:
            return self._dates(offsets) if self.calendar is None else self._climate_dates(offsets)
        except (OverflowError, ValueError):
            raise InputError(
                f"{stop - 1} steps after {self.last} is beyond the dates that pandas can hold. "
                "Forecast fewer steps, or drop the dates."
            ) from None

    def _near_months(self, offsets: np.ndarray) -> list[tuple[int, int, int]]:
        """Each stamp's year and month, and its nanoseconds into that."""
        last = self.pattern[0]
        known: dict[int, int] = dict(self.pattern[1])
        usual = int(np.median(list(known.values())))
        found = []
        for year, month in (divmod(int(last + k), 12) for k in offsets):
            key = 2 * month + calendar.isleap(year)
            found.append((year, month + 1, known.get(key, known.get(key ^ 1, usual))))
        return found

    def _climate_dates(self, offsets: np.ndarray) -> pd.Index:
        cftime = optional("cftime", "netcdf", "This calendar")
        if self.unit == "near_month":
            starts = [
                (cftime.datetime(y, m, 1, calendar=self.calendar), late) for y, m, late in self._near_months(offsets)
            ]
            seconds = [cftime.date2num(start, CLIMATE_UNITS, self.calendar) + late / 1e9 for start, late in starts]
        else:
            seconds = list(float(self.last) + offsets / 1e9)
        return optional("xarray", "netcdf", "This calendar").CFTimeIndex(
            cftime.num2date(seconds, CLIMATE_UNITS, self.calendar)
        )

    def _dates(self, offsets: np.ndarray) -> pd.Index:
        if self.unit == "period":
            start = pd.Period(self.last, self.detail).ordinal
            return pd.PeriodIndex.from_ordinals(start + offsets, freq=str(self.detail))
        last = pd.Timestamp(self.last)
        if self.unit in ("nanosecond", "wall"):
            pd.Timedelta(int(self.step) * len(offsets))  # raises where the offsets overflowed
        if self.unit == "nanosecond":
            dates = last + pd.to_timedelta(
                np.rint(offsets).astype(np.int64) if isinstance(self.step, float) else offsets, unit="ns"
            )
            return dates.tz_convert(self.detail) if self.detail else dates
        dates = pd.DatetimeIndex(self._wall_dates(last.tz_localize(None), offsets))
        return (
            dates.tz_localize(self.detail, np.ones(len(dates), dtype=bool), "shift_forward") if self.detail else dates
        )

    def _wall_dates(self, last: pd.Timestamp, offsets: np.ndarray) -> Any:
        if self.unit == "wall":
            return last + pd.to_timedelta(offsets, unit="ns")
        if self.unit == "near_month":
            return [pd.Timestamp(y, m, 1) + pd.Timedelta(late, "ns") for y, m, late in self._near_months(offsets)]
        if self.unit == "slot":
            week, slot = divmod((last - MONDAY).value, 7 * DAY)
            weeks, slots = np.divmod(list(self.pattern).index(slot) + offsets, len(self.pattern))
            return (
                MONDAY
                + pd.to_timedelta(week + weeks, unit="W")
                + pd.to_timedelta(np.array(self.pattern)[slots], unit="ns")
            )
        if self.unit == "offset":
            step = _offset({k: v for k, v in self.pattern.items() if not k.endswith("_apart")})
            dates = {0: last}
            for k in (*range(1, offsets.max(initial=0) + 1), *range(-1, offsets.min(initial=0) - 1, -1)):
                dates[k] = dates[k - 1] + step if k > 0 else dates[k + 1] - step
            return [dates[k] for k in offsets]
        move: Any = {
            "day": lambda k: pd.DateOffset(days=k),
            "weekday": pd.offsets.BDay,
            "month": lambda k: pd.DateOffset(months=k, day=self.pattern or last.day),
            "month_end": pd.offsets.MonthEnd,
        }[self.unit]
        return [last + move(int(k)) for k in offsets]

    def numbers(self, stamps: Any, what: str) -> np.ndarray:
        """Stamps of this clock's kind as increasing numbers: themselves, or nanoseconds after the last one."""
        try:
            index = pd.Index(stamps if np.ndim(stamps) else [stamps])
            if self.unit == "number":
                index = index.total_seconds() if isinstance(index, pd.TimedeltaIndex) else index
                if not pd.api.types.is_numeric_dtype(index):
                    raise TypeError("they are not numbers")
                return np.asarray(index, dtype=float)
            if pd.api.types.is_numeric_dtype(index):
                raise TypeError("they are numbers, not dates")
            if self.calendar is not None:
                return 1e9 * np.asarray(
                    optional("cftime", "netcdf").date2num(list(index), CLIMATE_UNITS, self.calendar), float
                )
            if self.unit == "period":
                index = index.to_timestamp() if isinstance(index, pd.PeriodIndex) else pd.DatetimeIndex(index)
                return index.to_period(self.detail).astype("int64").to_numpy(dtype=float)
            dates = index.to_timestamp() if isinstance(index, pd.PeriodIndex) else pd.DatetimeIndex(index)
            if self.detail and dates.tz is None:
                dates = dates.tz_localize(self.detail)
            return np.asarray((dates - pd.Timestamp(self.last)) / pd.Timedelta(1, "ns"), dtype=float)
        except (TypeError, ValueError, AttributeError) as error:
            raise InputError(
                f"The stamps of {what} are not like the data's, such as {self.stamps(0, 1)[0]}: {error}."
            ) from None

    def steps_to(self, stamps: Any, what: str) -> np.ndarray:
        """How many steps after the last one some stamps are. Those between steps get fractions."""
        wanted = self.numbers(stamps, what)
        last, following = self.numbers(self.stamps(0, 2), what)
        if not np.isfinite(wanted).all():
            raise InputError(f"The stamps of {what} have a gap. Fill or drop it.")
        if self.unit in ("number", "nanosecond", "period"):
            return (wanted - last) / (following - last)
        first = math.floor(min(0, wanted.min() - last) / DAY / self.dt * 1.2) - 2
        stop = math.ceil(max(0, wanted.max() - last) / DAY / self.dt * 1.2) + 3
        return np.interp(wanted, self.numbers(self.stamps(first, stop), what), np.arange(first, stop))

    @classmethod
    def counting(cls, rows: int, dt: float | None) -> Self:
        """The clock of `rows` rows that start at time 0."""
        return cls(rows - 1, 1) if dt is None else cls((rows - 1) * float(dt), float(dt))

    @property
    def stamped(self) -> bool:
        """Whether it came from real stamps, and not from row numbers."""
        return self.unit != "number" or self.name is not None
