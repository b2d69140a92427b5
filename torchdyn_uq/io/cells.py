"""From rows of text cells to a typed table."""

import re
from collections import Counter

import pandas as pd

from ..support.errors import InputError, warn
from .comments import usual_width
from .headers import complete_header, find_header, id_position, with_stated_times
from .known import Name, as_known, find_label
from .options import Options
from .values import Row, decimal_mark, is_value, typed_column, typed_ids

_TOTAL = re.compile(r"(grand |sub)?(totals?|sums?|summe|gesamt|average|mean|avg)\b.{0,20}", re.I)
#: Time is among the first columns of a table that has a row of units.
UNITS_READ = 20


def _without_totals(rows: list[Row], id_at: int | None) -> list[Row]:
    """Leave out the totals or means at the foot of a table. A whole row with such a word for its id is data."""

    def is_total(cells: list[str]) -> bool:
        return any(_TOTAL.fullmatch(cell) for k, cell in enumerate(cells[:2]) if k != id_at or not all(cells))

    last = len(rows)
    while last > 2 and (not any(rows[last - 1].cells) or is_total(rows[last - 1].cells)):
        last -= 1
    labelled = [row for row in rows[last:] if any(row.cells)]
    if not labelled or len(labelled) > 3:
        return rows
    warn(f"Line {labelled[0].line}, {labelled[0].cells[:3]}, sums up the table, and is left out.")
    return rows[:last]


def _check_widths(rows: list[Row], names: list[str] | None, width: int, delimiter: str) -> None:
    """Refuse rows that are too long, and warn of those that are short."""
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


def _numbers_as_names(cells: list[str], labels: tuple[Name, ...]) -> tuple[Name, ...]:
    """Return a model's numbered columns, if the first row has just those numbers. Columns from 0 are taken in order."""
    is_header = sorted(filter(is_value, cells)) == sorted(map(str, labels))
    return labels if is_header and labels != tuple(range(len(labels))) else ()


def _labels(names: list[str], known: tuple[Name, ...]) -> list[Name]:
    """Give each column its name, as a model has it if there is one, or else its number."""
    named = as_known(names, known)
    labels = [name if name != "" else f"unnamed: {k}" if k in known else k for k, name in enumerate(named)]
    repeated = [name for name, times in Counter(labels).items() if times > 1]
    if repeated:
        raise InputError(f"two columns are named {repeated[0]!r}. Rename one.")
    return labels


def to_frame(rows: list[Row], delimiter: str, options: Options) -> pd.DataFrame:
    """Make numeric and text columns, indexed by line. `attrs` has the decimal mark, and any units by column."""
    if not rows:
        raise InputError("it holds no rows of data.")
    id_at = id_position(rows, options.id_column)
    rows = _without_totals(with_stated_times(rows), id_at)
    numbers = _numbers_as_names(rows[0].cells, options.known.labels or ())
    names, first, units = find_header(rows, id_at, options.expected_names(usual_width(rows)) + numbers)
    rows = [row for row in rows[first:] if row.cells != names]
    while rows and not any(rows[-1].cells) and len(rows[-1].cells) > 1:
        rows.pop()
    if not rows:
        raise InputError("it holds no rows of data.")
    width = len(names) if names else Counter(len(row.cells) for row in rows).most_common(1)[0][0]
    if names and all(len(row.cells) == width + 1 and row.cells[-1] for row in rows):
        names = complete_header(names, rows)
        width = width + 1
    _check_widths(rows, names, width, delimiter)

    labels = _labels(names or [""] * width, options.known.names + numbers if names else ())
    filled = {k for row in rows for k, cell in enumerate(row.cells) if cell}
    kept = [k for k in range(width) if k in filled or (names and names[k])]
    columns = {labels[k]: [row.cells[k] if k < len(row.cells) else "" for row in rows] for k in kept}
    key = None if options.id_column is None else find_label(list(columns), options.id_column, options.known)
    decimal = options.decimal
    if decimal is None:
        cells = [cell for label, column in columns.items() if label != key for cell in column]
        decimal = decimal_mark(cells) if any("," in cell for cell in cells) else "."
    typed = {label: typed_ids(x) if label == key else typed_column(x, decimal) for label, x in columns.items()}
    frame = pd.DataFrame(typed, pd.Index([row.line for row in rows], name="line"))
    frame.attrs = {"decimal": decimal, "units": dict(zip(labels[:UNITS_READ], units, strict=False))}
    return frame
