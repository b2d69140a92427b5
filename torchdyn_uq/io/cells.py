"""From rows of text cells to a typed table: the header, numbers and dates."""

import re
import warnings
from collections import Counter
from contextlib import suppress
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from ..data.clock import read_clock
from ..support.errors import InputError, warn

MISSING = {"", "na", "n/a", "nan", "-nan", "null", "none", "#n/a", "<na>", "nat", "-", "--", ".", "?", "missing"}
_GROUPING = "[ '’\u00a0\u202f\u2009]"
_NUMBER = re.compile(
    rf"[-+−]?((\d|[.,]\d)([\d.,]|{_GROUPING}(?=\d{{3}}))*([eEdD][-+−]?\d+|[-+]\d{{3}})?|inf(inity)?)", re.I
)
_COMPLEX = re.compile(r"\(?[-+]?[\d.]+([eE][-+]?\d+)?[-+][\d.]+([eE][-+]?\d+)?[ij]\)?")
_MONTHS = "jan|feb|mar|apr|may|jun|jul|aug|sep|oct|nov|dec"
_DATE = re.compile(
    rf"\d{{1,4}}[-/.]\d{{1,2}}[-/.]\d{{1,4}}([ T,].*)?|\d{{4}}[-/M]\d\d?|\d\d?[-/]\d{{4}}|\d{{4}}-?Q[1-4]"
    rf"|\d\d?:\d\d(:\d\d([.,]\d+)?)?( ?[ap]m)?|\d{{8}}T\d+Z?"
    rf"|([a-z]+,? )?(\d{{1,4}}(st|nd|rd|th)?[-/. ]*)?({_MONTHS})[a-z]*"
    r"[-/., ]*\d[-\d/.,:+ ]*((st|nd|rd|th),? \d+|[ap]m|gmt|utc)?"
    rf"|\d{{4}}[-/ ]({_MONTHS})[a-z]*",
    re.I,
)


class Row(NamedTuple):
    """The cells of one line, numbered from 1."""

    line: int
    cells: list[str]


def is_value(cell: str) -> bool:
    """Whether a cell is a number or a date."""
    return bool(_NUMBER.fullmatch(cell) or _DATE.fullmatch(cell) or _COMPLEX.fullmatch(cell))


def _header(rows: list[Row]) -> tuple[list[str] | None, int]:
    """The names, if any, and the position of the first row of data."""
    tail = [row.cells for row in rows[-50:]]
    numeric = [
        column
        for column in range(max(map(len, tail)))
        if 3 * sum(column < len(cells) and is_value(cells[column]) for cells in tail) >= len(tail)
    ]
    if not numeric:
        raise InputError(
            f"no column holds numbers; line {rows[-1].line} reads {rows[-1].cells[:4]}. Check --delimiter."
        )
    width = Counter(map(len, tail)).most_common(1)[0][0]

    def is_data(cells: list[str]) -> bool:
        held = [cells[column] for column in numeric if column < len(cells)]
        usable = all(is_value(cell) or cell.lower() in MISSING for cell in held)
        return usable and any(cell not in ("", "-") for cell in held) and 2 * len(cells) > width  # "-" is a unit

    first = next((k for k, row in enumerate(rows) if is_data(row.cells)), 0)
    above = [row for row in rows[:first] if any(row.cells)]
    counted = [cell for k, cell in enumerate(rows[first].cells) if k or cell]
    later = [cell for row in rows[first + 1 : first + 6] for cell in row.cells[-1:]]
    # pandas writes the column numbers as a header.
    if (
        not above
        and counted == [str(k) for k in range(len(counted))]
        and not all(x.lstrip("-").isdigit() for x in later)
    ):
        return [""] * len(rows[first].cells), first + 1
    named = [
        row
        for row in above
        if row.cells != ["-"] and len(row.cells) >= width - 1 and 2 * sum(map(bool, row.cells)) >= width
    ]
    if not named:
        return None, first

    def fitness(row: Row) -> tuple[bool, int, bool]:
        timed = any(cell.lower() in ("date", "time", "month", "year", "t") for cell in row.cells)
        return len(row.cells) == width, sum(map(bool, row.cells)), timed

    header = named[-1] if width == 1 else max(named, key=fitness)
    if len(named) > 1 and (width == 1 or fitness(header)[:2] in [fitness(r)[:2] for r in named if r is not header]):
        warn(f"Line {header.line} is taken as the header, {header.cells[:4]}; data starts on line {rows[first].line}.")
    for row in above:
        if row.line >= header.line and width > 1 and any(map(is_value, row.cells)) and (row is not header or first > 1):
            raise InputError(f"line {row.line} mixes text and numbers: {row.cells[:6]}. Correct or remove it.")
    # R leaves the row names' column out of the header.
    return [""] * (width - len(header.cells)) + header.cells, first


def _decimal_mark(cells: list[str]) -> str:
    """The file's decimal mark, from its numbers that hold a comma."""
    numbers = [cell for cell in cells if _NUMBER.fullmatch(cell) and not _DATE.fullmatch(cell)]
    commas = [cell for cell in numbers if "," in cell]
    if not commas:
        return "."
    if both := [cell for cell in commas if "." in cell]:
        return "," if both[0].rindex(",") > both[0].rindex(".") else "."
    if not all(re.fullmatch(r"[-+−]?[1-9]\d{0,2}(,\d{3})+", cell) for cell in commas):
        return ","
    if any(cell.count(",") > 1 for cell in commas) or any("." in cell for cell in numbers):
        return "."
    raise InputError(f"{commas[0]!r} could hold a decimal comma or a thousands separator. Give --decimal.")


def _number(cell: str, decimal: str) -> float | complex | None:
    if cell.lower() in MISSING:
        return np.nan
    if _COMPLEX.fullmatch(cell):
        return complex(cell.replace("i", "j"))
    if not _NUMBER.fullmatch(cell):
        return None
    thousands = "." if decimal == "," else ","
    if thousands in cell and not re.match(rf"[-+−]?[1-9]\d{{0,2}}([{thousands}]\d{{3}})+($|[{decimal}])", cell):
        return None
    plain = re.sub(f"{_GROUPING}|[{thousands}]", "", cell).replace(decimal, ".").replace("−", "-")
    try:
        return float(re.sub(r"[dD]|(?<=\d)(?=[-+])", "e", plain))
    except ValueError:
        return None


def _column(cells: list[str], decimal: str) -> Any:
    """Numbers if every cell is one; otherwise the text."""
    if decimal == "." and "_" not in "".join(cells):
        with suppress(ValueError):
            return np.array(cells, dtype=float)
    values = [_number(cell, decimal) for cell in cells]
    return np.array(cells, dtype=object) if None in values else np.array(values)


def to_frame(rows: list[Row], delimiter: str, decimal: str | None) -> pd.DataFrame:
    """Numeric and text columns, indexed by line. An unnamed column gets its number; `attrs` has the decimal mark."""
    names, first = _header(rows)
    rows = [row for row in rows[first:] if row.cells != names]
    while rows and not any(rows[-1].cells) and len(rows[-1].cells) > 1:
        rows.pop()
    if not rows:
        raise InputError("it holds no rows of data.")
    width = len(names) if names else Counter(len(row.cells) for row in rows).most_common(1)[0][0]
    if names and all(len(row.cells) == width + 1 and row.cells[-1] for row in rows):
        names, width = ["", *names], width + 1
    for row in rows:
        if any(row.cells[width:]) or (len(row.cells) < width and delimiter == " "):
            raise InputError(
                f"line {row.line} has {len(row.cells)} cells, not {width}. Correct it, or give --delimiter."
            )
    used = max((k + 1 for k, name in enumerate(names or []) if name), default=width)
    if short := [row.line for row in rows if len(row.cells) < used and any(row.cells)]:
        warn(f"{len(short)} line(s), from line {short[0]}, have too few cells. The missing ones are read as gaps.")
    if width == 1 and rows[-1].line - rows[0].line >= len(rows):
        warn("Blank or comment lines among the values were skipped. To mark a gap in a single column, write NA.")
    columns = [[row.cells[k] if k < len(row.cells) else "" for row in rows] for k in range(width)]
    if decimal is None:
        suspect = any("," in cell for column in columns for cell in column)
        decimal = _decimal_mark([cell for column in columns for cell in column]) if suspect else "."
    labels = [(names[k] if names else "") or k for k in range(width)]
    if repeated := [name for name, times in Counter(labels).items() if times > 1]:
        raise InputError(f"two columns are named {repeated[0]!r}. Rename one.")
    kept = {k: column for k, column in enumerate(columns) if any(column) or isinstance(labels[k], str)}
    frame = pd.DataFrame({labels[k]: _column(column, decimal) for k, column in kept.items()}, [r.line for r in rows])
    frame.attrs["decimal"] = decimal
    return frame.rename_axis("line")


def first_text(column: pd.Series, decimal: str) -> str:
    """Where a column stops being numeric, for a message."""
    row, cell = next((row, cell) for row, cell in column.items() if _number(str(cell), decimal) is None)
    return f"{cell!r} on {column.index.name or 'row'} {row}"


def looks_like_dates(column: pd.Series) -> bool:
    """Whether a column holds dates or times of day."""
    if column.dtype.kind in "mM" or isinstance(column.dtype, pd.PeriodDtype):
        return True
    sample = column.iloc[:: max(1, len(column) // 20)]
    return column.dtype.kind not in "fciub" and 2 * sum(bool(_DATE.fullmatch(str(x))) for x in sample) > len(sample)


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
        read_clock(dates)
    except InputError:
        return False
    return True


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
    offsets = text.str.extract(r":\d\d(?:\.\d+)? ?(Z|[-+]\d\d:?\d\d)$")[0].nunique()
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")  # pandas' advice about formats; what fails is reported below
            dates = pd.DatetimeIndex(pd.to_datetime(text, format=pattern, errors="coerce", utc=offsets > 1))
    except (ValueError, TypeError, re.error) as error:
        raise InputError(f"the dates cannot be read ({error}). Give --date-format.") from None
    if dates.hasnans:
        row = int(np.argmax(dates.isna()))
        raise InputError(
            f"{text.iloc[row]!r} on {text.index.name or 'row'} {text.index[row]} is not a date like the others. "
            "Correct it, or give --date-format."
        )
    return _one_century(dates) if "%y" in pattern else dates
