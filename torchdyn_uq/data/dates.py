"""Recognising time: dates as text, as numbers, or as any library's objects."""

import datetime
import re
from contextlib import suppress
from typing import Any

import numpy as np
import pandas as pd

from ..support.checks import optional
from ..support.errors import InputError, warn
from .calendars import read_clock
from .zones import zone_with_offsets

_MONTHS = "jan|feb|mar|apr|may|jun|jul|aug|sep|oct|nov|dec"
DATE = re.compile(
    rf"\d{{1,4}}[-/.]\d{{1,2}}[-/.]\d{{1,4}}([ T,].*)?|\d{{4}}[-/M]\d\d?|\d\d?[-/]\d{{4}}|\d{{4}}-?Q[1-4]"
    rf"|\d\d?:\d\d(:\d\d([.,]\d+)?)?( ?[ap]m)?|\d{{8}}T\d+Z?"
    rf"|([a-z]+,? )?(\d{{1,4}}(st|nd|rd|th)?[-/. ]*)?({_MONTHS})[a-z]*"
    r"[-/., ]*\d[-\d/.,:+ ]*((st|nd|rd|th),? \d+|[ap]m|gmt|utc)?"
    rf"|\d{{4}}[-/ ]({_MONTHS})[a-z]*",
    re.I,
)

#: These names always mean time.
TIME_NAMES = {"time", "times", "date", "dates", "datetime", "timestamp", "time_stamp", "timestep", "tspan"}
TIME_NAMES |= {"date_time", "date time", "ds"}
#: Under a heading with "date" in it, these numbers are a spreadsheet's days since 1899: the years 1927 to 2119.
SERIAL_DATES = (10_000, 80_000)
LONGEST_DATE = 80
_TIME_TYPES = datetime.date, datetime.time, datetime.timedelta, np.datetime64, np.timedelta64, pd.Period


def stem(name: object) -> str:
    """A name in lower case, without its unit."""
    return re.sub(r"[(\[/].*|[_ ](s|ms|us|ns|fs|sec|min|h|d|days|yr|utc)$", "", str(name).lower(), flags=re.S).strip()


def is_dated(index: pd.Index) -> bool:
    """Whether an index holds dates or durations, of the types that a clock is read from."""
    is_pandas = isinstance(index, pd.DatetimeIndex | pd.PeriodIndex | pd.TimedeltaIndex)
    return is_pandas or type(index).__name__ == "CFTimeIndex"


def _is_climate_date(value: Any) -> bool:
    return type(value).__module__.startswith("cftime")


def looks_like_dates(column: pd.Series) -> bool:
    """Whether a column holds dates, durations or times of day, of any type."""
    if column.dtype.kind in "mM" or isinstance(column.dtype, pd.PeriodDtype):
        return True
    if column.dtype.kind in "fciub":
        return False
    sample = column.iloc[:: max(1, len(column) // 20)]
    dated = (isinstance(x, _TIME_TYPES) or _is_climate_date(x) or bool(DATE.fullmatch(str(x).strip())) for x in sample)
    return 2 * sum(dated) > len(sample)


def as_stamps(column: pd.Series, date_format: str | None = None, *, serial: bool = True) -> pd.Index:
    """A column that is known to be time, as an index of pandas' own dates, or else of numbers.

    Args:
        serial: it may hold a spreadsheet's count of days.
    """
    name: Any = column.name
    if column.dtype.kind in "fiu":
        return _from_numbers(column, date_format, serial and "date" in stem(name)).rename(name)
    if is_dated(index := pd.Index(column)):
        return index
    values = column.astype(object)
    present = values.dropna()
    first = present.iloc[0] if len(present) else ""
    if _is_climate_date(first):
        return optional("xarray", "netcdf", "This calendar").CFTimeIndex(list(values), name=name)
    if isinstance(first, _TIME_TYPES) and not isinstance(first, datetime.time):
        with suppress(TypeError, ValueError):  # mixed types or offsets from UTC are read from their text
            if isinstance(first, pd.Period):
                return pd.PeriodIndex(list(values), name=name)
            is_duration = isinstance(first, datetime.timedelta | np.timedelta64)
            return pd.TimedeltaIndex(list(values), name=name) if is_duration else pd.DatetimeIndex(values, name=name)
    if all(isinstance(x, int | float) for x in present):
        return as_stamps(values.astype(float), date_format, serial=serial)
    return parse_dates(values, date_format).rename(name)


def _from_numbers(column: pd.Series, date_format: str | None, serial: bool) -> pd.Index:
    """Numbers such as 20240131 are dates. Others stay numbers."""
    if serial and date_format is None and column.between(*SERIAL_DATES).all():
        return pd.DatetimeIndex(pd.Timestamp("1899-12-30") + pd.to_timedelta((column * 86_400).round(), unit="s"))
    values = column.to_numpy(dtype=float, na_value=np.nan)
    if not np.isfinite(values).all() or (values % 1).any() or (np.abs(values) >= 2**62).any():
        return pd.Index(values)
    whole = column.astype("int64")
    if date_format is not None:
        return parse_dates(whole.astype(str), date_format)
    if whole.between(16_000_101, 21_991_231).all() or whole.between(160_001, 219_912).all():
        digits = whole.astype(str)
        if digits.str.fullmatch(r"\d{4}(0[1-9]|1[0-2])(0[1-9]|[12]\d|3[01])").all():
            return parse_dates(digits, "%Y%m%d")
        if digits.str.fullmatch(r"\d{4}(0[1-9]|1[0-2])").all() and not advances_evenly(whole):
            return pd.DatetimeIndex(parse_dates(digits, "%Y%m")).to_period("M")
    return pd.Index(whole)


def is_monotonic(column: pd.Series) -> bool:
    """Whether a column holds numbers that keep one direction."""
    return column.dtype.kind in "fiu" and (column.is_monotonic_increasing or column.is_monotonic_decreasing)


def advances_evenly(column: pd.Series) -> bool:
    """Whether values advance by one constant step."""
    if len(column) < 5 or not is_monotonic(column):
        return False
    steps = np.diff(column.to_numpy(dtype=float))
    return bool(steps[0] != 0 and np.allclose(steps, np.median(steps), rtol=1e-3, atol=0))


def from_parts(parts: pd.DataFrame) -> pd.Index:
    """Dates from the columns year and month, and any of day, hour and minute. Whole months are periods."""
    dates = pd.DatetimeIndex(pd.to_datetime(pd.DataFrame({"day": 1, **parts}), errors="coerce"))
    return (dates.to_period("M") if parts.shape[1] == 2 else dates).rename("time")


def parse_dates(column: pd.Series, date_format: str | None) -> pd.Index:
    """Text as dates; months and quarters as periods. The order of day and month must follow from the data."""
    text = column.astype(str).str.strip()
    if date_format is not None:
        return _parsed(text, date_format)
    text = text.str.replace(r"\s+", " ", regex=True)
    if text.str.len().max() > LONGEST_DATE:
        return _parsed(text.str[:LONGEST_DATE], "ISO8601")  # which names the row
    if text.str.fullmatch(r"\d{4}-?[Qq][1-4]").all():
        return pd.PeriodIndex(text, freq="Q")
    if text.str.fullmatch(r"\d\d?:\d\d(:\d\d([.,]\d+)?)?").all():
        return pd.TimedeltaIndex(
            pd.to_timedelta(text.where(text.str.count(":") > 1, text + ":00").str.replace(",", "."))
        )
    months = text.str.replace(r"[-/M. ]+(?=\d)|[-/ ]", "-", regex=True)
    for pattern in ("%Y-%m", "%m-%Y", "%b-%Y", "%B-%Y", "%Y-%b", "%b-%y"):
        with suppress(InputError):
            return _parsed(months, pattern).to_period("M")
    parts = text.str.extract(r"^(\d\d?)([-/.])(\d\d?)\2(\d{4}|\d\d)\b(.*)")
    if parts[0].isna().mean() > 0.5:
        with suppress(InputError):
            return _parsed(text, "ISO8601")
        return _parsed(text, "mixed")
    readings = []
    year = parts[3].where(parts[3].str.len() == 4, parts[3].map(lambda y: f"{19 if str(y) > '68' else 20}{y}"))
    for month, day in ((0, 2), (2, 0)):
        with suppress(InputError):
            dates = _parsed((year + "-" + parts[month] + "-" + parts[day] + parts[4]).fillna(text), "mixed", "%Y-%m-%d")
            if (dates.month == parts[month].astype(float)).all():
                readings.append(_one_century(dates) if (parts[3].str.len() == 2).all() else dates)
    even = [dates for dates in readings if _is_even(dates)] or readings[:1]
    if len(even) == 2 and not even[0].equals(even[1]):
        raise InputError(
            f"the dates in column {column.name!r}, such as {text.iloc[-1]!r}, are ambiguous: day or month could come "
            "first. Give --date-format, such as '%d/%m/%Y' or '%m/%d/%Y', or convert them with pd.to_datetime."
        )
    return even[0] if even else _parsed(text, "ISO8601")


def _is_even(dates: pd.Index) -> bool:
    try:
        return read_clock(dates.unique().sort_values() if dates.has_duplicates else dates).clock.even
    except InputError:
        return False


def _one_century(dates: pd.DatetimeIndex) -> pd.DatetimeIndex:
    """Two-digit years that wrap round in the middle of a series are moved to join it up."""
    jumps = np.flatnonzero(np.abs(np.diff(dates.year)) > 90)
    if len(jumps) != 1:
        return dates
    warn(f"Years have two digits, and are taken to end in {dates[dates.year < 2050].max().year}.")
    late = dates[: jumps[0] + 1] if dates.year[jumps[0]] > dates.year[jumps[0] + 1] else dates[jumps[0] + 1 :]
    return pd.DatetimeIndex(dates.where(~dates.isin(late), dates - pd.DateOffset(years=100)))


def _parsed(text: pd.Series, pattern: str, quick: str | None = None) -> pd.DatetimeIndex:
    if quick is not None:
        with suppress(InputError):
            return _parsed(text, quick)
    zones = text.str.extract(r":\d\d(?:\.\d+)? ?(Z|[-+]\d\d:?\d\d)$")[0]
    try:
        dates = pd.DatetimeIndex(pd.to_datetime(text, format=pattern, errors="coerce", utc=zones.nunique() > 1))
    except (ValueError, TypeError, re.error) as error:
        raise InputError(f"the dates cannot be read ({error}). Give --date-format.") from None
    if dates.hasnans:
        row = int(np.argmax(dates.isna()))
        raise InputError(
            f"{text.iloc[row]!r} on {text.index.name or 'row'} {text.index[row]} is not a date like the others. "
            "Correct it, or give --date-format."
        )
    dates = _in_its_zone(dates, zones) if zones.nunique() > 1 else dates
    return _one_century(dates) if "%y" in pattern else dates


def _in_its_zone(dates: pd.DatetimeIndex, zones: pd.Series) -> pd.DatetimeIndex:
    """Stamps whose offsets from UTC change, in a time zone that changes with them, if there is one."""
    text = zones.fillna("Z").replace("Z", "+0000").str.replace(":", "")
    minutes = (
        (text.str[1:3].astype(int) * 60 + text.str[3:].astype(int)) * np.where(text.str[0] == "-", -1, 1)
    ).to_numpy()
    zone = zone_with_offsets(dates, 60 * minutes)
    return dates if zone is None else dates.tz_convert(zone)
