"""From text to dates."""

import re
import warnings
import zoneinfo
from contextlib import suppress

import numpy as np
import pandas as pd

from ..data.calendars import read_clock
from ..support.errors import InputError, warn
from .cells import DATE

#: Where several zones fit a file's offsets, one of these is preferred.
_COMMON_ZONES = (
    *("America/New_York", "America/Chicago", "America/Denver", "America/Los_Angeles"),
    *("Europe/London", "Europe/Berlin", "Europe/Athens", "Australia/Sydney", "Pacific/Auckland"),
)


def looks_like_dates(column: pd.Series) -> bool:
    """Whether a column holds dates or times of day."""
    if column.dtype.kind in "mM" or isinstance(column.dtype, pd.PeriodDtype):
        return True
    sample = column.iloc[:: max(1, len(column) // 20)]
    return column.dtype.kind not in "fciub" and 2 * sum(bool(DATE.fullmatch(str(x))) for x in sample) > len(sample)


def parse_dates(column: pd.Series, date_format: str | None) -> pd.Index:
    """Text as dates; months and quarters as periods. The order of day and month must follow from the data."""
    text = column.astype(str).str.strip()
    if date_format is not None:
        return _parsed(text, date_format)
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
            "first. Give --date-format, such as '%d/%m/%Y' or '%m/%d/%Y'."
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
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")  # pandas' advice about formats; what fails is reported below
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
    changes = np.flatnonzero(np.diff(minutes))[:20]
    checked = np.unique([0, len(dates) - 1, *changes, *(changes + 1)])
    moments = [
        (stamp.to_pydatetime(warn=False), 60 * int(offset))
        for stamp, offset in zip(dates[checked], minutes[checked], strict=True)
    ]
    for name in (*_COMMON_ZONES, *sorted(zoneinfo.available_timezones())):
        with suppress(zoneinfo.ZoneInfoNotFoundError):
            zone = zoneinfo.ZoneInfo(name)
            if all(moment.astimezone(zone).utcoffset().total_seconds() == seconds for moment, seconds in moments):
                return dates.tz_convert(name)
    return dates
