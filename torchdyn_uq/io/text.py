"""From the bytes of a text table to rows of cells."""

import codecs
import csv
import re
from collections import Counter
from collections.abc import Iterator

from ..support.errors import InputError, warn
from .cells import Row, is_value

_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF8, "utf-8-sig"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
_COMMENT = re.compile(r"\s*(#(?!N/A|DIV/0|VALUE|NUM|REF!|NAME\?|NULL!|SPILL!|CALC!)|%|//)")
_SAMPLE = 200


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
        if line.count('"') % 2 and re.search(r'(^|[,;|\t])"([^"]|"")*$', line) and not _COMMENT.match(line):
            rest = range(done, min(len(lines), done + 50))
            end = next((k for k in rest if lines[k].count('"') % 2), None)
            if end is not None and re.match(r'([^"]|"")*"([,;|\t]|$)', lines[end]):
                line = " ".join(lines[start : end + 1])
                done = end + 1
        yield start + 1, line


def split_rows(text: str, delimiter: str | None, decimal: str | None) -> tuple[list[Row], str]:
    """The rows that are neither blank nor comments, and the delimiter. A header inside a comment is kept."""
    lines = [(number, line) for number, line in _lines(text) if line.strip()]
    if lines and (hint := re.fullmatch(r'"?sep=(.)"?\s*', lines[0][1])):
        delimiter = delimiter or hint[1]
        lines = lines[1:]
    body = [(number, line) for number, line in lines if not _COMMENT.match(line)]
    if not body:
        raise InputError("it holds no rows of data.")
    delimiter = {"tab": "\t", r"\t": "\t", "space": " "}.get(delimiter or "", delimiter)
    delimiter = delimiter or _delimiter([line for _, line in body], decimal)
    if len(delimiter) != 1:
        raise InputError(f"--delimiter must be one character, 'tab' or 'space'; got {delimiter!r}.")
    rows = [Row(number, _split(re.sub(r"\s+#\s.*", "", line), delimiter)) for number, line in body]
    comments = [(number, line) for number, line in lines if number < body[0][0]]
    if comments and all(is_value(cell) for cell in rows[0].cells if cell):
        names = _split(comments[-1][1].lstrip("#%/ \t"), delimiter)
        if (
            len(names) == len(rows[0].cells)
            and not any(map(is_value, names))
            and (len(names) > 1 or " " not in names[0])
        ):
            rows.insert(0, Row(comments[-1][0], names))
    return rows, delimiter
