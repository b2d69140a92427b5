"""The text of a cell as a number, in the ways that people and programs spell one."""

import re
from contextlib import suppress
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from ..data.dates import DATE
from ..support.errors import InputError

MISSING = {"", "na", "n/a", "nan", "-nan", "null", "none", "#n/a", "<na>", "nat", "-", "--", ".", "?", "missing"}
MISSING |= {"#div/0!", "#value!", "#num!", "#ref!", "#name?", "#null!", "#spill!", "#calc!"}  # a spreadsheet's errors
SPOILT_VALUE = re.compile(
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


def decimal_mark(cells: list[str]) -> str:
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


def as_number(cell: str, decimal: str) -> float | complex | None:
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


def typed_column(cells: list[str], decimal: str) -> Any:
    """Numbers if every cell is one; otherwise the text."""
    if decimal == "." and "_" not in "".join(cells):
        with suppress(ValueError):
            return np.array(cells, dtype=float)
    values = [as_number(cell, decimal) for cell in cells]
    return np.array(cells, dtype=object) if None in values else np.array(values)


def typed_ids(cells: list[str]) -> np.ndarray:
    """Read ids as numbers if each would be written back as it stands, and else as text. Empty ones are None."""
    distinct = set(cells) - {""}
    for kind in (int, float):
        with suppress(ValueError):
            numbers: dict[str, Any] = {cell: kind(cell) for cell in distinct}
            if all(str(number) == cell and abs(number) < 2**63 for cell, number in numbers.items()):
                return np.array([numbers.get(cell) for cell in cells], dtype=object)
    return np.array([cell or None for cell in cells], dtype=object)


def is_remarks(column: pd.Series) -> bool:
    """Whether a text column is mostly words, and so is no column of numbers with a few slips in it."""
    cells = column[~column.astype(str).str.lower().isin(MISSING) & column.notna()].astype(str)
    sample = cells.iloc[:: max(1, len(cells) // 200)]
    return 2 * sum(
        is_value(cell) or bool(SPOILT_VALUE.fullmatch(cell) or re.fullmatch(r"[$€£(].*\d.*", cell)) for cell in sample
    ) < max(1, len(sample))


def first_text(column: pd.Series, decimal: str) -> str:
    """Where a column stops being numeric, for a message."""
    row, cell = next((row, cell) for row, cell in column.items() if as_number(str(cell), decimal) is None)
    return f"{str(cell)[:60]!r} on {column.index.name or 'row'} {row}"
