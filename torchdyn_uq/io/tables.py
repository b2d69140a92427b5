"""Writing a table of results, in the format that its file's suffix names."""

import bz2
import csv
import gzip
import io
import lzma
import re
import zipfile
from collections.abc import Callable
from pathlib import Path
from typing import Any

import pandas as pd

from ..support.checks import optional
from ..support.errors import InputError
from ..support.files import PathName, atomic

#: A sheet holds so many rows under its header.
SHEET_ROWS = 2**20 - 1
#: These suffixes name formats that are not written. Any other that is unknown gets CSV.
_UNWRITTEN = {
    ".xls",
    ".xlsm",
    ".xlsb",
    ".ods",
    ".npy",
    ".npz",
    ".mat",
    ".h5",
    ".hdf5",
    ".nc",
    ".nc4",
    ".pkl",
    ".pickle",
}
_UNWRITTEN |= {".pt", ".safetensors", ".png", ".pdf", ".svg", ".html", ".xml", ".zst", ".7z", ".tar", ".tgz", ".zarr"}
_NAMES = ("id", "variable", "model")


def _zipped(content: bytes, name: str) -> bytes:
    buffer = io.BytesIO()
    with zipfile.ZipFile(buffer, "w", zipfile.ZIP_DEFLATED) as archive:
        archive.writestr(name if "." in name else f"{name}.csv", content)
    return buffer.getvalue()


_COMPRESSORS: dict[str, Callable[[bytes, str], bytes]] = {
    ".gz": lambda content, _: gzip.compress(content, mtime=0),
    ".bz2": lambda content, _: bz2.compress(content),
    ".xz": lambda content, _: lzma.compress(content),
    ".zip": _zipped,
}


def as_text(table: pd.DataFrame, delimiter: str = ",") -> str:
    """Format a table as CSV. A name that a spreadsheet would run as a formula starts with an apostrophe."""

    def inert(value: object) -> object:
        return f"'{value}" if isinstance(value, str) and value.startswith(("=", "+", "-", "@", "\t", "\r")) else value

    names = {column: table[column].map(inert) for column in _NAMES if column in table}
    # Before Python 3.13, a carriage return is quoted only if lines end with one.
    has_return = any("\r" in str(name) for column in names.values() for name in column.unique())
    quoting = csv.QUOTE_NONNUMERIC if has_return else csv.QUOTE_MINIMAL
    return str(table.assign(**names).to_csv(index=False, sep=delimiter, lineterminator="\n", quoting=quoting))


def _portable(table: pd.DataFrame) -> pd.DataFrame:
    """Turn into text the columns that other programs have no type for: periods, climate dates and mixed names."""
    odd = [name for name, kind in table.dtypes.items() if kind == "O" or isinstance(kind, pd.PeriodDtype)]
    return table.assign(**{name: table[name].map(str) for name in odd})


def _workbook(table: pd.DataFrame) -> bytes:
    openpyxl = optional("openpyxl", "excel")
    book = openpyxl.Workbook(write_only=True)
    sheet = book.create_sheet()

    def cell(value: Any) -> Any:
        if getattr(value, "tzinfo", None) is not None or (isinstance(value, int) and abs(value) >= 10**15):
            return str(value)  # a sheet has no time zones, and only 15 digits
        if not isinstance(value, str):
            return None if pd.isna(value) else value
        text = openpyxl.cell.WriteOnlyCell(sheet, re.sub(r"[\0-\x08\x0b-\x1f]", _escaped, value))
        text.data_type = "s"  # never a formula
        return text

    sheet.append(list(table.columns))
    for row in _portable(table).itertuples(index=False):
        sheet.append(list(map(cell, row)))
    buffer = io.BytesIO()
    book.save(buffer)
    return buffer.getvalue()


def _escaped(character: re.Match[str]) -> str:
    """Spell a control character as a workbook does."""
    return f"_x{ord(character[0]):04X}_"


def _feather(table: pd.DataFrame) -> bytes:
    buffer = io.BytesIO()
    _portable(table).to_feather(buffer)
    return buffer.getvalue()


_FORMATS: dict[str, Callable[[pd.DataFrame], bytes]] = {
    **dict.fromkeys((".tsv", ".tab"), lambda table: as_text(table, "\t").encode()),
    **dict.fromkeys((".parquet", ".pq"), lambda table: _portable(table).to_parquet(index=False)),
    **dict.fromkeys((".feather", ".arrow"), _feather),
    ".xlsx": _workbook,
    ".json": lambda table: _portable(table).to_json(orient="records", date_format="iso", double_precision=15).encode(),
}


def _suffixes(path: PathName) -> tuple[str, str | None]:
    """Return the suffix that names the format, and any that names a compression."""
    outer = Path(path).suffix.lower()
    return (Path(Path(path).stem).suffix.lower(), outer) if outer in _COMPRESSORS else (outer, None)


def check_table_path(path: PathName, rows: int = 0) -> None:
    """Refuse a format that cannot be written, or cannot hold so many rows."""
    suffix = _suffixes(path)[0]
    if suffix in _UNWRITTEN:
        raise InputError(f"A table cannot be written as {suffix}. End {path} in .csv, .tsv, .parquet, .xlsx or .json.")
    if suffix in (".parquet", ".pq", ".feather", ".arrow"):
        optional("pyarrow", "parquet", f"Writing {suffix}")
    if suffix == ".xlsx":
        optional("openpyxl", "excel", "Writing .xlsx")
        if rows > SHEET_ROWS:
            raise InputError(f"The table has {rows:,} rows, and a sheet holds {SHEET_ROWS:,}. Write .csv or .parquet.")


def write_table(table: pd.DataFrame, path: PathName) -> None:
    """Write a table atomically. It is CSV unless the suffix says otherwise, and may be compressed."""
    check_table_path(path, len(table))
    suffix, compression = _suffixes(path)
    content = _FORMATS[suffix](table) if suffix in _FORMATS else as_text(table).encode()
    if compression is not None:
        content = _COMPRESSORS[compression](content, Path(path).stem)
    with atomic(path) as temporary:
        temporary.write_bytes(content)
