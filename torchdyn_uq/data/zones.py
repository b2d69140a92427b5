"""Time zones, by names that can be saved."""

import datetime
import zoneinfo
from contextlib import suppress

import numpy as np
import pandas as pd

#: Where several zones fit some offsets, one of these is preferred.
_COMMON_ZONES = (
    *("America/New_York", "America/Chicago", "America/Denver", "America/Los_Angeles"),
    *("Europe/London", "Europe/Berlin", "Europe/Athens", "Australia/Sydney", "Pacific/Auckland"),
)


def _zones() -> list[str]:
    """List the time zones whose names mean the same on every machine."""
    return sorted(zoneinfo.available_timezones() - {"localtime"})


def zone_with_offsets(dates: pd.DatetimeIndex, offsets: np.ndarray) -> str | None:
    """A zone that has these offsets from UTC, in seconds, at these moments; or None."""
    changes = np.flatnonzero(np.diff(offsets))[:20]
    checked = np.unique([0, len(dates) - 1, *changes, *(changes + 1)])
    moments = [stamp.to_pydatetime(warn=False) for stamp in dates[checked]]
    wanted = [datetime.timedelta(seconds=int(offset)) for offset in offsets[checked]]
    for name in (*_COMMON_ZONES, *_zones()):
        with suppress(zoneinfo.ZoneInfoNotFoundError):
            zone = zoneinfo.ZoneInfo(name)
            if all(moment.astimezone(zone).utcoffset() == each for moment, each in zip(moments, wanted, strict=True)):
                return name
    return None


def zone_name(dates: pd.DatetimeIndex) -> str | None:
    """A name that pandas takes for the dates' zone. A zone's own can mislead: a fixed offset may be called "CET"."""
    zone = dates.tz
    if zone is None:
        return None
    fixed = zone.utcoffset(None)
    if fixed is not None:
        return str(datetime.timezone(fixed))
    key = getattr(zone, "key", None) or getattr(zone, "zone", None)
    if key is not None:
        return str(key)
    path = str(getattr(zone, "_filename", "")).rpartition("zoneinfo/")[2]  # dateutil keeps only the file that it read
    if path in _zones():
        return f"dateutil/{path}"
    # A zone that is only a rule is known by its offsets over the coming year.
    days = pd.date_range(dates[-1].tz_convert("UTC"), periods=367, freq="D")
    offsets = np.array([day.astimezone(zone).utcoffset().total_seconds() for day in days.to_pydatetime()])
    found = zone_with_offsets(days, offsets) if np.ptp(offsets) else None
    return found or str(datetime.timezone(datetime.timedelta(seconds=offsets[0])))
