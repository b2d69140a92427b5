"""`read`: the one way from files to data, for Python and the command line."""

import bz2
import gzip
import io
import lzma
import math
import sys
import zipfile
from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import partial
from itertools import chain
from os import PathLike
from pathlib import Path
from typing import IO, Any

import pandas as pd

from ..data.calendars import read_clock
from ..data.dataset import Dataset
from ..data.labelled import on_coordinates
from ..support.checks import choice, memory_limit, optional, require_memory
from ..support.errors import InputError, UQError
from ..support.files import PathName
from . import arrays
from .cells import Row, is_value, to_frame
from .columns import Name
from .text import decode, split_rows
from .variables import Options, from_arrays, from_frame, pick

Opener = Callable[[], IO[bytes]]
#: Parsing text takes about this many bytes of memory for each byte of the file.
TEXT_GROWTH = 24
_HDF5 = b"\x89HDF\r\n\x1a\n"
_COMPRESSED: dict[bytes, Any] = {b"\x1f\x8b": gzip, b"BZh9": bz2, b"\xfd7zXZ": lzma}


def read(
    source: PathName | Sequence[PathName],
    *,
    variable: str | Sequence[str] | None = None,
    columns: Sequence[Name] | Name | None = None,
    time_column: Name | None = None,
    controls: Sequence[Name] | Name | None = None,
    time_axis: int | None = None,
    delimiter: str | None = None,
    decimal: str | None = None,
    encoding: str | None = None,
    date_format: str | None = None,
    id_column: Name | None = None,
    covariates: Sequence[Name] | Name | None = None,
) -> Dataset:
    """Read a text table, .npy, .npz, .mat, HDF5, NetCDF, Parquet or .xlsx file. The content decides which.

    Args:
        source: a path, "-" for standard input, or several paths for several trajectories.
        variable: the array, dataset or sheet, where the file has several. Several arrays, as a list or with
            commas between them, become named columns, or the channels of a field.
        columns: the states, by name or by number from 0. By default all but time and the inputs.
        time_column: the time column or array; "none" treats the rows as evenly spaced. By default it is recognised.
        controls: the columns or arrays that are known inputs.
        time_axis: which axis of an array is time. By default the first, unless the file says.
        delimiter, decimal, encoding: of a text table, where they cannot be recognised.
        date_format: a `strptime` pattern, where the dates are ambiguous.
        id_column: the column that tells the series of a long table apart.
        covariates: the columns or arrays that are known inputs to their own row. A column may hold categories.
    """
    sources = [source] if isinstance(source, str | PathLike) else list(source)
    if not sources:
        raise InputError("No file was given to read.")
    if decimal is not None:
        choice("decimal", decimal, [".", ","])
    states, inputs, acting = ([x] if isinstance(x, str | int) else x for x in (columns, controls, covariates))
    options = Options(
        [variable] if isinstance(variable, str) else variable or [],
        states,
        time_column,
        inputs or [],
        time_axis,
        delimiter,
        decimal,
        encoding,
        date_format,
        id_column,
        acting or [],
    )
    parts = [_read_one(each, options) for each in sources]
    if len(parts) == 1:
        return parts[0]
    if id_column is not None:
        raise InputError("A long table holds all its series. Give one file with --id-column, or several without.")
    steps = [part.dt for part in parts if part.dt is not None]
    if steps and not math.isclose(min(steps), max(steps), rel_tol=1e-3):
        raise InputError(f"The files have different time steps: {steps}. Resample them to one.")
    return Dataset(
        [on_coordinates(str(each), part, parts[0].coordinates).y for each, part in zip(sources, parts, strict=True)],
        [part.controls for part in parts] if inputs else None,
        parts[0].dt,
        [part.time for part in parts],
        covariates=[part.covariates for part in parts] if acting else None,
        coordinates=parts[0].coordinates,
    )


def _read_one(source: PathName, options: Options) -> Dataset:
    path = Path(source)
    label = "standard input" if source == "-" else str(source)
    if source != "-" and (not path.exists() or path.is_dir()):
        raise InputError(f"There is no file {source}. Check the path.")
    try:
        opener: Opener = lambda: path.open("rb")  # noqa: E731
        if source == "-" or not path.is_file():  # a pipe can be read only once
            opener = partial(io.BytesIO, _text_bytes(sys.stdin.buffer) if source == "-" else path.read_bytes())
        data = _parse(opener, path.suffix.lower(), options)
        table = data.y if data.ids is None else max(data.y, key=len)
        axis = table.index if isinstance(table, pd.DataFrame) and table.index.name else data.time
        if axis is None or len(axis) < 2:
            return data
        return replace(data, dt=clock.dt if (clock := read_clock(axis).clock).even else None)
    except InputError as error:
        raise InputError(f"{label}: {error}") from None
    except UQError:
        raise
    except Exception as error:  # each parser has its own errors for a damaged file
        raise InputError(f"{label} cannot be read: {error or type(error).__name__}. Is it whole?") from error


def _text_bytes(file: IO[bytes]) -> bytes:
    blocks = []
    size = 0
    while block := file.read(2**24):
        blocks.append(block)
        size = size + len(block)
        if size * TEXT_GROWTH > memory_limit():
            break
    require_memory(size * TEXT_GROWTH / 8, "Parsing this table", "Save it as .npy or HDF5.")
    return b"".join(blocks)


def _parse(opener: Opener, suffix: str, options: Options) -> Dataset:
    with opener() as file:
        start = file.read(520)
    if start.startswith(b"\x93NUMPY"):
        return from_arrays(arrays.npy, opener, options)
    is_netcdf4 = start.startswith(_HDF5) and (suffix in (".nc", ".nc4", ".cdf") or arrays.is_netcdf(opener))
    if is_netcdf4 or start.startswith((b"CDF\x01", b"CDF\x02")):
        return from_arrays(arrays.netcdf, opener, options)
    if _HDF5 in (start[:8], start[512:]):
        return from_arrays(arrays.hdf5, opener, options)
    if start.startswith(b"MATLAB 5") or (suffix == ".mat" and b"\0" in start):
        return from_arrays(arrays.matlab, opener, options)
    if start.startswith(b"PAR1"):
        return from_frame(_parquet(opener), options)
    if start.startswith(b"PK"):
        with opener() as file, zipfile.ZipFile(file) as archive:
            members = {item.filename: item.file_size for item in archive.infolist()}
        if "xl/workbook.xml" not in members:
            return from_arrays(arrays.npz, opener, options)
        require_memory(sum(members.values()), "Parsing this workbook", "Save it as CSV.")
        return from_frame(_workbook(opener, options), options)
    with opener() as file:
        codec = next((module for mark, module in _COMPRESSED.items() if start.startswith(mark)), None)
        raw = _text_bytes(file if codec is None else codec.open(file))
    rows, delimiter = split_rows(decode(raw, options.encoding), options.delimiter, options.decimal)
    return from_frame(to_frame(rows, delimiter, options.decimal), options)


def _parquet(opener: Opener) -> pd.DataFrame:
    optional("pyarrow", "parquet")
    with opener() as file:
        table = optional("pyarrow.parquet", "parquet").ParquetFile(file)
        require_memory(4 * table.metadata.num_rows * table.metadata.num_columns, "This table", "Save a smaller part.")
        frame = table.read().to_pandas()
    return frame if isinstance(frame.index, pd.RangeIndex) else frame.reset_index()


def _workbook(opener: Opener, options: Options) -> pd.DataFrame:
    with opener() as file:
        book = optional("openpyxl", "excel").load_workbook(file, read_only=True, data_only=True)
        for sheet in book.worksheets:
            sheet.reset_dimensions()  # the size that a sheet states can be stale
        starts = {sheet.title: [*chain(*sheet.iter_rows(1, 50, values_only=True))] for sheet in book.worksheets}
        used = [title for title, cells in starts.items() if any(cells)]
        numeric = [
            title for title in used if sum(is_value(str(cell)) for cell in starts[title] if cell is not None) > 3
        ]
        sheet = book[pick(options.variables[:1], used, numeric or used)[0]]
        cells = [["" if cell is None else str(cell).strip() for cell in row] for row in sheet.values]
    width = max(map(len, cells), default=0)
    rows = [Row(number, row + [""] * (width - len(row))) for number, row in enumerate(cells, 1) if any(row)]
    return to_frame(rows, "\t", options.decimal)
