"""From the bytes of a text table to rows of cells."""

import codecs
import csv
import re
from collections import Counter
from collections.abc import Iterator
from functools import partial

from ..support.errors import InputError, warn
from .comments import COMMENT, commented_header, usual_width, with_marked_data, without_trailing_comment
from .headers import id_position
from .options import Options
from .values import Row, is_value

_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF8, "utf-8-sig"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
_SAMPLE = 200
_REMARK = re.compile(r"\s*(#+|%+|//)\s")


def decode(raw: bytes, encoding: str | None) -> str:
    """Text by the given encoding, a byte-order mark, UTF-16's zero bytes, UTF-8, or lastly Windows-1252."""
    encoding = encoding or next((name for mark, name in _MARKS if raw.startswith(mark)), None)
    even = raw[:2000:2].count(0)
    odd = raw[1:2000:2].count(0)
    if encoding is None and max(even, odd) > max(len(raw[:2000]) / 4, 10 * min(even, odd)):
        encoding = "utf-16-le" if odd > even else "utf-16-be"
    try:
        text = raw.decode(encoding or "utf-8")
    except (UnicodeDecodeError, LookupError) as error:
        if encoding is not None:
            raise InputError(f"it cannot be decoded as {encoding} ({error}). Give the right --encoding.") from None
        text = raw.decode("cp1252", errors="replace")
        if "\0" not in text:
            warn("The file is not UTF-8, and was read as Windows-1252. If names look wrong, give --encoding.")
    text = text.replace("\ufeff", "").rstrip("\x1a\0")
    if "\0" in text:
        raise InputError("it is binary, and of no known format. Save it as CSV, .npy, .npz, .mat or HDF5.")
    return text


def _split(line: str, delimiter: str) -> list[str]:
    if delimiter == " ":
        line = line.replace("\t", " ").strip()
    try:
        cells = next(csv.reader([line], delimiter=delimiter, skipinitialspace=True), [])
    except csv.Error as error:
        raise InputError(f"a line cannot be split ({error}). Give --delimiter.") from None
    return [
        re.sub(r"^'(.*)'$|^=\"(.*)\"$", r"\1\2", cell) if cell[:1] in "'=" else cell for cell in map(str.strip, cells)
    ]


def _delimiter(lines: list[str], decimal: str | None) -> str:
    """The first delimiter that gives the last lines an even number of cells, some of them values."""
    sample = lines[-_SAMPLE:][min(3, len(lines) // 2) :] if len(lines) < _SAMPLE + 3 else lines[-_SAMPLE:]
    if decimal != "." and all(re.fullmatch(r"\s*[-+−]?\d+(,\d+([eEdD][-+]?\d+)?)?\s*", line) for line in sample):
        heads = [line for line in lines[:20] if not is_value(line.split(",")[0].strip())]
        if decimal == "," or (heads and len(_split(heads[-1], ",")) == 1):
            return ";"
        if not heads and any("," in line for line in sample):
            raise InputError(
                f"{next(line for line in sample if ',' in line).strip()!r} could be two columns, or one number with a "
                "decimal comma. Give --delimiter , or --decimal , to settle it."
            )
    for delimiter in "\t;|, ":
        if delimiter == decimal:
            continue
        rows = [_split(line, delimiter) for line in sample]
        common = Counter(map(len, rows)).most_common(1)[0][0]
        divided = [row for row in rows if len(row) > 1]
        if common > 1 and len(divided) >= 0.6 * len(rows) and any(is_value(cell) for row in divided for cell in row):
            return delimiter
    return ";"


def _lines(text: str) -> Iterator[tuple[int, str]]:
    """The numbered lines. A quoted cell that runs over several, as a spreadsheet's remark may, is joined into one."""
    lines = re.split(r"\r\n|\r|\n", text)
    done = 0
    for start, line in enumerate(lines):
        if start < done:
            continue
        done = start + 1
        if line.count('"') % 2 and re.search(r'(^|[,;|\t])"([^"]|"")*$', line) and not _REMARK.match(line):
            rest = range(done, min(len(lines), done + 50))
            end = next((k for k in rest if lines[k].count('"') % 2), None)
            if end is not None and re.match(r'([^"]|"")*"([,;|\t]|$)', lines[end]):
                line = " ".join(lines[start : end + 1])
                done = end + 1
        yield start + 1, line


def _checked_delimiter(lines: list[tuple[int, str]], options: Options, hint: str | None) -> str:
    given = options.delimiter or hint
    delimiter = {"tab": "\t", r"\t": "\t", "space": " "}.get(given or "", given)
    if delimiter is None:
        plain = [line for _, line in lines if not COMMENT.match(line)]
        # Where every id starts as a comment does, only the header is plain.
        has_values = any(is_value(word) for line in plain[-_SAMPLE:] for word in re.split(r"[\s,;|\"']+", line))
        delimiter = _delimiter(plain if has_values else [line for _, line in lines], options.decimal)
    if len(delimiter) != 1:
        raise InputError(f"--delimiter must be one character, 'tab' or 'space'; got {delimiter!r}.")
    return delimiter


def split_rows(text: str, options: Options) -> tuple[list[Row], str]:
    """Return the rows that are neither blank nor comments, and the delimiter. A header inside a comment is kept."""
    lines = [(number, line) for number, line in _lines(text) if line.strip()]
    hint = re.fullmatch(r'"?sep=(.)"?\s*', lines[0][1]) if lines else None
    lines = lines[1:] if hint else lines
    if not lines:
        raise InputError("it holds no rows of data.")
    delimiter = _checked_delimiter(lines, options, hint[1] if hint else None)
    split = partial(_split, delimiter=delimiter)
    body = [(number, line) for number, line in lines if not COMMENT.match(line)]
    marked = [Row(number, split(line)) for number, line in lines if COMMENT.match(line)]
    width = usual_width([Row(number, split(line)) for number, line in body[-_SAMPLE:]] or marked)
    rows = [Row(number, without_trailing_comment(line, split, width)) for number, line in body]
    if marked:
        rows = with_marked_data(rows, marked, id_position(sorted(rows[:50] + marked[:50]), options.id_column) == 0)
    above = [(number, line) for number, line in lines if rows and number < rows[0].line]
    if above and (names := commented_header(rows, above[-1][1], split, options.known.names)):
        rows.insert(0, Row(above[-1][0], names))
    return rows, delimiter
