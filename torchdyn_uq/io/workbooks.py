"""A sheet of a workbook as rows of text."""

from collections import Counter
from itertools import chain
from typing import IO, Any

from ..support.checks import optional, require_memory
from ..support.errors import warn
from .options import Options
from .values import Row, is_value
from .variables import pick

#: A column that stands apart from the table is stray if it has a cell in at most this share of the rows.
STRAY_SHARE = 0.1


def _data_sheet(book: Any, options: Options) -> Any:
    """Pick the sheet that was asked for, or else the only one with numbers."""
    for sheet in book.worksheets:
        sheet.reset_dimensions()  # the size that a sheet states can be stale
    starts = {sheet.title: [*chain(*sheet.iter_rows(1, 50, values_only=True))] for sheet in book.worksheets}
    used = [title for title, cells in starts.items() if any(cells)]
    numeric = [title for title in used if sum(is_value(str(cell)) for cell in starts[title] if cell is not None) > 3]
    return book[pick(options.variables[:1], used, numeric or used)[0]]


def _stray_columns(counts: Counter[int], rows: int) -> list[int]:
    """Find the nearly empty columns that an empty one parts from the rest."""
    enough = min(STRAY_SHARE * rows + 1, max(counts.values()))
    last = max(k for k, count in counts.items() if count >= enough)
    while last + 1 in counts:
        last += 1
    return sorted(k for k in counts if k > last)


def sheet_rows(file: IO[bytes], options: Options) -> list[Row]:
    """Read the rows that have any cell, without the columns that have none."""
    openpyxl = optional("openpyxl", "excel")
    sheet = _data_sheet(openpyxl.load_workbook(file, read_only=True, data_only=True), options)
    rows = {}
    for number, values in enumerate(sheet.values, 1):
        cells = {k: text for k, cell in enumerate(values) if cell is not None and (text := str(cell).strip())}
        if cells:
            rows[number] = cells
    if not rows:
        return []
    counts = Counter(chain(*rows.values()))
    strays = _stray_columns(counts, len(rows))
    if strays:
        letter = openpyxl.utils.get_column_letter(strays[0] + 1)
        number = next(number for number, cells in rows.items() if strays[0] in cells)
        warn(f"{sum(counts[k] for k in strays)} cell(s) apart from the table, such as {letter}{number}, are left out.")
    kept = sorted(counts.keys() - set(strays))
    require_memory(len(rows) * len(kept) * 4, "Parsing this sheet", "Save the table alone.")
    dense = (Row(number, [cells.get(k, "") for k in kept]) for number, cells in rows.items())
    return [row for row in dense if any(row.cells)]
