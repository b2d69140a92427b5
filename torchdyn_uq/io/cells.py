"""From rows of text cells to a typed table: the header, numbers and dates."""

import re
from collections import Counter
from contextlib import suppress
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from ..data.dates import DATE, TIME_NAMES, stem
from ..support.errors import InputError, warn

MISSING = {"", "na", "n/a", "nan", "-nan", "null", "none", "#n/a", "<na>", "nat", "-", "--", ".", "?", "missing"}
MISSING |= {"#div/0!", "#value!", "#num!", "#ref!", "#name?", "#null!", "#spill!", "#calc!"}  # a spreadsheet's errors
_TOTAL = re.compile(r"(grand |sub)?(totals?|sums?|summe|gesamt|average|mean|avg)\b.{0,20}", re.I)
_SPOILT_VALUE = re.compile(
    r"[-+<>~≈=]* ?[.,]?\d.*|(approx|about|ca)\W*\d.*|err(or)?|fail(ed)?|offline|invalid|bad|nd|n\.[ad]\.", re.I
)
_GROUPING = "[ '’\u00a0\u202f\u2009]"
_NUMBER = re.compile(
    rf"[-+−]?((\d|[.,]\d)([\d.,]|{_GROUPING}(?=\d{{3}}))*([eEdD][-+−]?\d+|[-+]\d{{3}})?|inf(inity)?)", re.I
)
_COMPLEX = re.compile(r"\(?[-+]?[\d.]+([eE][-+]?\d+)?[-+][\d.]+([eE][-+]?\d+)?[ij]\)?")


class Row(NamedTuple):
    """The cells of one line, numbered from 1."""

    line: int
    cells: list[str]


def is_value(cell: str) -> bool:
    """Whether a cell is a number or a date."""
    return bool(_NUMBER.fullmatch(cell) or DATE.fullmatch(cell) or _COMPLEX.fullmatch(cell))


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
    if (
        width == 1
        and above
        and (above[-1].cells == ["-"] or (len(above) == 1 and _SPOILT_VALUE.fullmatch(above[0].cells[0])))
    ):
        warn(f"Line {above[-1].line}, {above[-1].cells[0]!r}, is not read as a value. For a lost reading, write NA.")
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
    return _padded(header.cells, rows[first:]) if len(header.cells) < width else header.cells, first


def _padded(names: list[str], rows: list[Row]) -> list[str]:
    """A header that is one name short. R leaves out that of the row names; otherwise a name was lost."""
    first, second = ([row.cells[k] for row in rows[:200] if len(row.cells) > 1] for k in (0, 1))

    def is_time(cells: list[str]) -> bool:
        numbers = _column(cells, ".")
        if numbers.dtype.kind != "f":
            return all(DATE.fullmatch(cell) for cell in cells)
        return bool((np.diff(numbers) > 0).all() or (np.diff(numbers) < 0).all())

    counts = any(first == [str(k + start) for k in range(len(first))] for start in (0, 1))
    named_time = stem(names[0]) in TIME_NAMES | {"t", "year", "month", "day"}
    dated = bool(DATE.fullmatch(first[0]))
    if named_time and is_time(first) and not (is_time(second) and (DATE.fullmatch(second[0]) or not dated)):
        warn(f"The header {names[:4]} is one name short. The last column is taken to be the one without a name.")
        return [*names, ""]
    if not counts and any(map(is_value, first)):
        warn(
            f"The header {names[:4]} is one name short. The first column is taken to be the one without a name, "
            "as R writes it. If it is another, add its name."
        )
    return ["", *names]


def _decimal_mark(cells: list[str]) -> str:
    """The file's decimal mark, from its numbers that hold a comma."""
    numbers = [cell for cell in cells if _NUMBER.fullmatch(cell) and not DATE.fullmatch(cell)]
    commas = [cell for cell in numbers if "," in cell]
    if not commas:
        return "."
    both = [cell for cell in commas if "." in cell]
    if both:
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


def _without_totals(rows: list[Row]) -> list[Row]:
    """A row of totals or means at the foot of a table is no observation."""
    last = len(rows)
    while last > 2 and (not any(cells := rows[last - 1].cells) or any(_TOTAL.fullmatch(cell) for cell in cells[:2])):
        last -= 1
    labelled = [row for row in rows[last:] if any(row.cells)]
    if not labelled or len(labelled) > 3:
        return rows
    warn(f"Line {labelled[0].line}, {labelled[0].cells[:3]}, sums up the table, and is left out.")
    return rows[:last]


def to_frame(rows: list[Row], delimiter: str, decimal: str | None) -> pd.DataFrame:
    """Numeric and text columns, indexed by line. An unnamed column gets its number; `attrs` has the decimal mark."""
    rows = _without_totals(rows)
    names, first = _header(rows)
    rows = [row for row in rows[first:] if row.cells != names]
    while rows and not any(rows[-1].cells) and len(rows[-1].cells) > 1:
        rows.pop()
    if not rows:
        raise InputError("it holds no rows of data.")
    width = len(names) if names else Counter(len(row.cells) for row in rows).most_common(1)[0][0]
    if names and all(len(row.cells) == width + 1 and row.cells[-1] for row in rows):
        names = _padded(names, rows)
        width = width + 1
    for row in rows:
        if any(row.cells[width:]) or (len(row.cells) < width and delimiter == " "):
            raise InputError(
                f"line {row.line} has {len(row.cells)} cells, not {width}. Correct it, or give --delimiter."
            )
    used = max((k + 1 for k, name in enumerate(names or []) if name), default=width)
    short = [row.line for row in rows if len(row.cells) < used and any(row.cells)]
    if short:
        warn(f"{len(short)} line(s), from line {short[0]}, have too few cells. The missing ones are read as gaps.")
    if width == 1 and rows[-1].line - rows[0].line >= len(rows):
        warn("Blank or comment lines among the values were skipped. To mark a gap in a single column, write NA.")
    columns = [[row.cells[k] if k < len(row.cells) else "" for row in rows] for k in range(width)]
    if decimal is None:
        suspect = any("," in cell for column in columns for cell in column)
        decimal = _decimal_mark([cell for column in columns for cell in column]) if suspect else "."
    labels = [(names[k] if names else "") or k for k in range(width)]
    repeated = [name for name, times in Counter(labels).items() if times > 1]
    if repeated:
        raise InputError(f"two columns are named {repeated[0]!r}. Rename one.")
    kept = {k: column for k, column in enumerate(columns) if any(column) or isinstance(labels[k], str)}
    frame = pd.DataFrame({labels[k]: _column(column, decimal) for k, column in kept.items()}, [r.line for r in rows])
    frame.attrs["decimal"] = decimal
    return frame.rename_axis("line")


def is_remarks(column: pd.Series) -> bool:
    """Whether a text column is mostly words, and so is no column of numbers with a few slips in it."""
    cells = column[~column.astype(str).str.lower().isin(MISSING) & column.notna()].astype(str)
    sample = cells.iloc[:: max(1, len(cells) // 200)]
    return 2 * sum(
        is_value(cell) or bool(_SPOILT_VALUE.fullmatch(cell) or re.fullmatch(r"[$€£(].*\d.*", cell)) for cell in sample
    ) < max(1, len(sample))


def first_text(column: pd.Series, decimal: str) -> str:
    """Where a column stops being numeric, for a message."""
    row, cell = next((row, cell) for row, cell in column.items() if _number(str(cell), decimal) is None)
    return f"{cell!r} on {column.index.name or 'row'} {row}"
