"""Where a table's data starts, and which of the rows above it holds the names."""

from typing import NamedTuple

import numpy as np

from ..data.dates import DATE, TIME_NAMES, stem
from ..data.time_columns import TIME_UNIT
from ..support.errors import InputError, warn
from .comments import usual_width
from .known import Name, spells
from .values import MISSING, SPOILT_VALUE, Row, as_number, is_value, typed_column

#: A header is sought among so many first rows, and the numeric columns among so many last ones.
SEARCHED_ROWS = 50


class Header(NamedTuple):
    """The names of the columns if they have any, the position of the first row of data, and any row of units."""

    names: list[str] | None
    first: int
    units: tuple[str, ...] = ()


def id_position(rows: list[Row], id_column: Name | None) -> int | None:
    """Find which cell of a row is the id, before the header is known."""
    if id_column is None:
        return None
    name = str(id_column).casefold()
    cells = ((k, cell) for row in rows[:SEARCHED_ROWS] for k, cell in enumerate(row.cells))
    found = (k for k, cell in cells if spells([cell.casefold()], [name]))
    return int(name) if name.isdecimal() else next(found, None)


def with_stated_times(rows: list[Row]) -> list[Row]:
    """Turn sample numbers into times, where an oscilloscope states the start and the increment in a second line."""
    names = [cell.lower() for cell in rows[0].cells if cell]
    if len(rows) < 3 or len(names) < 4 or names[-2:] != ["start", "increment"] or is_value(rows[1].cells[0]):
        return rows
    width = len(names) - 2
    stated = [as_number(cell, ".") for cell in (*rows[1].cells[width : width + 2], *(row.cells[0] for row in rows[2:]))]
    numbers = [x for x in stated if isinstance(x, float)]
    if len(numbers) != len(rows):
        return rows
    start, increment, *counts = numbers
    timed = zip(rows[2:], (f"{start + count * increment:.15g}" for count in counts), strict=True)
    header = Row(rows[0].line, ["time", *rows[0].cells[1:width]])
    return [
        header,
        *(Row(row.line, [time, *row.cells[1:width], *filter(None, row.cells[width:])]) for row, time in timed),
    ]


def _first_row_of_data(rows: list[Row], id_at: int | None) -> int:
    tail = [row.cells for row in rows[-SEARCHED_ROWS:]]
    counts = np.bincount([k for cells in tail for k, cell in enumerate(cells) if k != id_at and is_value(cell)])
    numeric = np.flatnonzero(3 * counts >= len(tail)).tolist()
    if not numeric:
        raise InputError(
            f"no column holds numbers; line {rows[-1].line} reads {rows[-1].cells[:4]}. Check --delimiter."
        )
    width = usual_width(rows)

    def is_data(cells: list[str]) -> bool:
        held = [cells[column] for column in numeric if column < len(cells)]
        usable = all(is_value(cell) or cell.lower() in MISSING for cell in held)
        return usable and any(cell not in ("", "-") for cell in held) and 2 * len(cells) > width  # "-" is a unit

    return next((k for k, row in enumerate(rows) if is_data(row.cells)), 0)


def find_header(rows: list[Row], id_at: int | None, expected: tuple[Name, ...]) -> Header:
    """Find the header, and warn of whatever is left out that could be data.

    Args:
        id_at: the position of the id column, which may hold anything.
        expected: names that the header is known to have. They may be numbers.
    """
    first = _first_row_of_data(rows, id_at)
    above = [row for row in rows[:first] if any(row.cells)]
    if spells(rows[first].cells, expected) and not any(spells(row.cells, expected) for row in above):
        return Header(rows[first].cells, first + 1)
    if not above and _is_numbered_by_pandas(rows[first:]):
        return Header([""] * len(rows[first].cells), first + 1)
    width = usual_width(rows)
    named = [
        row
        for row in above
        if row.cells != ["-"] and len(row.cells) >= width - 1 and 2 * sum(map(bool, row.cells)) >= width
    ]
    if width == 1 and above and _is_lost_reading(above):
        warn(f"Line {above[-1].line}, {above[-1].cells[0]!r}, is not read as a value. For a lost reading, write NA.")
    if not named:
        _warn_without_header(above, rows[first:])
        return Header(None, first)

    def fitness(row: Row) -> tuple[bool, int, bool]:
        timed = any(cell.lower() in ("date", "time", "month", "year", "t") for cell in row.cells)
        return len(row.cells) == width, sum(map(bool, row.cells)), timed

    header = named[-1] if width == 1 else max(named, key=fitness)
    below = [row for row in above if row.line > header.line]
    has_units = len(below) == 1 and any(map(TIME_UNIT.fullmatch, below[0].cells))
    rivals = [row for row in named if row is not header and not (has_units and row is below[0])]
    if rivals and (width == 1 or fitness(header)[:2] in [fitness(row)[:2] for row in rivals]):
        warn(f"Line {header.line} is taken as the header, {header.cells[:4]}; data starts on line {rows[first].line}.")
    for row in (below or [header] * (first > 1)) if width > 1 else ():
        if any(map(is_value, row.cells)) and not spells(row.cells, expected):
            raise InputError(
                f"line {row.line} mixes text and numbers: {str(row.cells[:6])[:200]}. Correct or remove it."
            )
    if not below and width > 1 and not spells(header.cells, expected):
        _warn_if_spoilt_row(header, rows[first:])
    names = complete_header(header.cells, rows[first:]) if len(header.cells) < width else header.cells
    return Header(names, first, tuple(below[0].cells) if len(below) == 1 else ())


def _is_numbered_by_pandas(rows: list[Row]) -> bool:
    """Whether the first row is the column numbers, which pandas writes as a header."""
    counted = [cell for k, cell in enumerate(rows[0].cells) if k or cell]
    later = [cell for row in rows[1:6] for cell in row.cells[-1:]]
    return counted == [str(k) for k in range(len(counted))] and not all(x.lstrip("-").isdigit() for x in later)


def _is_lost_reading(above: list[Row]) -> bool:
    return above[-1].cells == ["-"] or (len(above) == 1 and bool(SPOILT_VALUE.fullmatch(above[0].cells[0])))


def _distances(cells: list[str], rows: list[Row]) -> list[float]:
    """Measure how far each number in a row is outside the range of those below it, in widths of that range."""
    distances = []
    for k, cell in enumerate(cells[:SEARCHED_ROWS]):
        own, *below = (as_number(x, ".") for x in (cell, *(row.cells[k] for row in rows[:200] if k < len(row.cells))))
        numbers = [x for x in below if isinstance(x, float) and np.isfinite(x)]
        if isinstance(own, float) and np.isfinite(own) and len(numbers) > 2:
            outside = max(min(numbers) - own, own - max(numbers), 0.0)
            distances.append(outside / max(max(numbers) - min(numbers), 1e-300))
    return distances


def _warn_if_spoilt_row(header: Row, rows: list[Row]) -> None:
    """Warn if a header with numbers in it could be a row of data with a slip in it."""
    has_fraction = any(is_value(cell) and not cell.isdecimal() for cell in header.cells)
    if any(map(DATE.fullmatch, header.cells)) or (has_fraction and max(_distances(header.cells, rows), default=1) < 1):
        warn(f"Line {header.line} is taken as the header, {header.cells[:4]}. If it is data, correct its text.")


def _warn_without_header(above: list[Row], rows: list[Row]) -> None:
    """Warn of short rows of numbers that are left out, and of a first row that could be names such as wavelengths."""
    short = [row.line for row in above if all(map(is_value, filter(None, row.cells)))]
    if short:
        warn(f"{len(short)} line(s), from line {short[0]}, have too few cells for the table, and are left out.")
    distances = _distances(rows[0].cells, rows[1:]) if len(rows) > 10 else []
    if len(distances) > 1 and min(distances) > 3:
        warn(
            f"Line {rows[0].line}, {rows[0].cells[:4]}, is unlike those below it, and is read as data. "
            "If it holds the names, give them with --columns."
        )


def complete_header(names: list[str], rows: list[Row]) -> list[str]:
    """Complete a header that is one name short. R leaves out that of the row names; otherwise a name was lost."""
    first, second = ([row.cells[k] for row in rows[:200] if len(row.cells) > 1] for k in (0, 1))

    def is_time(cells: list[str]) -> bool:
        numbers = typed_column(cells, ".")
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
