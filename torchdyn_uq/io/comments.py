"""Comments in a text table, told apart from names and ids that only look like them."""

import re
from collections import Counter
from collections.abc import Callable

from ..support.errors import warn
from .known import Name, spells
from .values import MISSING, Row, is_value

COMMENT = re.compile(r"\s*(#(?!N/A|DIV/0|VALUE|NUM|REF!|NAME\?|NULL!|SPILL!|CALC!)|%|//)")
_TRAILING = re.compile(r"\s#\s")
_MARKS = "#%/ \t"
#: The shape of a table is judged on so many of its last rows.
_SAMPLE = 50
Splitter = Callable[[str], list[str]]


def usual_width(rows: list[Row]) -> int:
    """Count the cells that most of the last rows have."""
    return Counter(len(row.cells) for row in rows[-_SAMPLE:]).most_common(1)[0][0]


def without_trailing_comment(line: str, split: Splitter, width: int) -> list[str]:
    """Split a line, less any remark after " # ". That is no remark inside a name such as "Room # 2"."""
    mark = _TRAILING.search(line) if "#" in line else None
    if mark is None or line.count('"', 0, mark.start()) % 2:
        return split(line)
    before = split(line[: mark.start()])
    whole = split(line)
    if not before:
        return whole
    is_header_remark = not any(map(is_value, before)) and not line[mark.end() :].lstrip()[:1].isdigit()
    is_complete = len(before) >= width and (len(whole) > width or before[-1].lower() in MISSING or is_header_remark)
    return before if is_value(before[-1]) or is_complete or "#" in whole else whole


def with_marked_data(plain: list[Row], marked: list[Row], id_is_first: bool) -> list[Row]:
    """Join to the plain rows those whose mark of a comment is only the start of an id, and warn of data left out."""
    data = [row for row in plain[-_SAMPLE:] if any(map(is_value, row.cells))]
    width = usual_width(data or plain or marked)
    data = [row for row in data if len(row.cells) == width]
    numeric = [k for k in range(width) if data and 2 * sum(is_value(row.cells[k]) for row in data) > len(data)]

    def fits(cells: list[str]) -> bool:
        if len(cells) != width or not any(map(is_value, cells[width > 1 :])):
            return False
        return all(is_value(cells[k]) or cells[k].lower() in MISSING for k in numeric if k)

    header = plain[0].line if plain and not fits(plain[0].cells) else 0
    first_cells = {row.cells[0] for row in plain if row.cells}
    has_ids = width > 1 and (id_is_first or 0 not in numeric)
    kept = []
    left_out = []
    for row in (row for row in marked if row.line > header):
        bare = row.cells[0].lstrip(_MARKS)
        is_commented_out = bare in first_cells and row.cells[0].removesuffix(bare).endswith(" ")
        if has_ids and fits(row.cells) and not is_commented_out:
            kept.append(row)
        elif fits([bare, *row.cells[1:]] if bare else row.cells[1:]) and (header or is_value(bare or row.cells[1])):
            left_out.append(row.line)
    if left_out and width > 1:
        warn(f"{len(left_out)} line(s) of data, from line {left_out[0]}, are commented out, and are left out.")
    return sorted(plain + kept) if kept else plain


def commented_header(rows: list[Row], comment: str, split: Splitter, known: tuple[Name, ...]) -> list[str] | None:
    """Return the names in the comment just above the rows, if those have no header of their own."""
    names = split(comment.lstrip(_MARKS))
    kinds = [[is_value(cell) or cell.lower() in MISSING for cell in row.cells] for row in rows[:2]]
    is_data = all(kinds[0]) or (any(map(is_value, rows[0].cells)) and kinds[0] == kinds[-1])
    are_words = not any(map(is_value, names)) and (len(names) > 1 or " " not in "".join(names))
    are_names = are_words or (spells(names, known) and not spells(rows[0].cells, known))
    return names if is_data and are_names and len(names) == len(rows[0].cells) else None
