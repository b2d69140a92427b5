"""`read`: the one way from files to data, for Python and the command line."""

import bz2
import gzip
import io
import lzma
import math
import sys
import zipfile
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import partial
from os import PathLike
from pathlib import Path
from typing import IO, Any

import numpy as np
import pandas as pd

from ..data.clock import read_clock
from ..data.dataset import Dataset
from ..support.checks import choice, memory_limit, require_memory
from ..support.errors import InputError, UQError
from . import arrays
from .cells import Row, to_frame
from .columns import TIME_NAMES, Name, assign_roles, stem
from .output import PathName
from .text import decode, split_rows

Opener = Callable[[], IO[bytes]]
#: Parsing text takes about this many bytes of memory for each byte of the file.
TEXT_GROWTH = 24
_HDF5 = b"\x89HDF\r\n\x1a\n"
_COMPRESSED: dict[bytes, Any] = {b"\x1f\x8b": gzip, b"BZh9": bz2, b"\xfd7zXZ": lzma}


@dataclass(frozen=True)
class _Options:
    variable: str | None
    columns: Sequence[Name] | None
    time_column: Name | None
    controls: Sequence[Name]
    time_axis: int | None
    delimiter: str | None
    decimal: str | None
    encoding: str | None
    date_format: str | None


def read(
    source: PathName | Sequence[PathName],
    *,
    variable: str | None = None,
    columns: Sequence[Name] | Name | None = None,
    time_column: Name | None = None,
    controls: Sequence[Name] | Name | None = None,
    time_axis: int | None = None,
    delimiter: str | None = None,
    decimal: str | None = None,
    encoding: str | None = None,
    date_format: str | None = None,
) -> Dataset:
    """Read a text table, .npy, .npz, .mat, HDF5, NetCDF, Parquet or .xlsx file. The content decides which.

    Args:
        source: a path, "-" for standard input, or several paths for several trajectories.
        variable: the array, dataset or sheet, where the file has several.
        columns: the states, by name or by number from 0. By default all but time and controls.
        time_column: the time column or array; "none" treats the rows as evenly spaced. By default it is recognised.
        controls: the columns or arrays that are known inputs.
        time_axis: which axis of an array is time. By default the first, unless the file says.
        delimiter, decimal, encoding: of a text table, where they cannot be recognised.
        date_format: a `strptime` pattern, where the dates are ambiguous.
    """
    sources = [source] if isinstance(source, str | PathLike) else list(source)
    if not sources:
        raise InputError("No file was given to read.")
    if decimal is not None:
        choice("decimal", decimal, [".", ","])
    states, inputs = ([x] if isinstance(x, str | int) else x for x in (columns, controls))
    options = _Options(
        variable, states, time_column, inputs or [], time_axis, delimiter, decimal, encoding, date_format
    )
    parts = [_read_one(each, options) for each in sources]
    if len(parts) == 1:
        return parts[0]
    steps = [part.dt for part in parts if part.dt is not None]
    if steps and not math.isclose(min(steps), max(steps), rel_tol=1e-3):
        raise InputError(f"The files have different time steps: {steps}. Resample them to one.")
    driven = [part.controls for part in parts] if inputs else None
    return Dataset([part.y for part in parts], driven, parts[0].dt, [part.time for part in parts])


def _read_one(source: PathName, options: _Options) -> Dataset:
    path, label = Path(source), "standard input" if source == "-" else str(source)
    if source != "-" and (not path.exists() or path.is_dir()):
        raise InputError(f"There is no file {source}. Check the path.")
    try:
        opener: Opener = lambda: path.open("rb")  # noqa: E731
        if source == "-" or not path.is_file():  # a pipe can be read only once
            opener = partial(io.BytesIO, _text_bytes(sys.stdin.buffer) if source == "-" else path.read_bytes())
        data = _parse(opener, path.suffix.lower(), options)
        axis = data.y.index if isinstance(data.y, pd.DataFrame) and data.y.index.name else data.time
        step = data.dt if axis is None or len(axis) < 2 else read_clock(axis)[0].dt
        return Dataset(data.y, data.controls, step, data.time)
    except InputError as error:
        raise InputError(f"{label}: {error}") from None
    except UQError:
        raise
    except Exception as error:  # each parser has its own errors for a damaged file
        raise InputError(f"{label} cannot be read: {error or type(error).__name__}. Is it whole?") from error


def _text_bytes(file: IO[bytes]) -> bytes:
    blocks, size = [], 0
    while block := file.read(2**24):
        blocks.append(block)
        if (size := size + len(block)) * TEXT_GROWTH > memory_limit():
            break
    require_memory(size * TEXT_GROWTH / 8, "Parsing this table", "Save it as .npy or HDF5.")
    return b"".join(blocks)


def _parse(opener: Opener, suffix: str, options: _Options) -> Dataset:
    with opener() as file:
        start = file.read(520)
    if start.startswith(b"\x93NUMPY"):
        return _from_arrays(arrays.npy, opener, options)
    if start.startswith((b"CDF\x01", b"CDF\x02")) or (start.startswith(_HDF5) and suffix in (".nc", ".nc4", ".cdf")):
        return _from_arrays(arrays.netcdf, opener, options)
    if _HDF5 in (start[:8], start[512:]):
        return _from_arrays(arrays.hdf5, opener, options)
    if start.startswith(b"MATLAB 5") or (suffix == ".mat" and b"\0" in start):
        return _from_arrays(arrays.matlab, opener, options)
    if start.startswith(b"PAR1"):
        return _from_frame(_parquet(opener), options)
    if start.startswith(b"PK"):
        with opener() as file, zipfile.ZipFile(file) as archive:
            members = {item.filename: item.file_size for item in archive.infolist()}
        if "xl/workbook.xml" not in members:
            return _from_arrays(arrays.npz, opener, options)
        require_memory(sum(members.values()), "Parsing this workbook", "Save it as CSV.")
        return _from_frame(_workbook(opener, options), options)
    with opener() as file:
        codec = next((module for mark, module in _COMPRESSED.items() if start.startswith(mark)), None)
        raw = _text_bytes(file if codec is None else codec.open(file))
    rows, delimiter = split_rows(decode(raw, options.encoding), options.delimiter, options.decimal)
    return _from_frame(to_frame(rows, delimiter, options.decimal), options)


def _parquet(opener: Opener) -> pd.DataFrame:
    arrays.optional("pyarrow", "parquet")
    with opener() as file:
        table = arrays.optional("pyarrow.parquet", "parquet").ParquetFile(file)
        require_memory(4 * table.metadata.num_rows * table.metadata.num_columns, "This table", "Save a smaller part.")
        frame = table.read().to_pandas()
    return frame if isinstance(frame.index, pd.RangeIndex) else frame.reset_index()


def _workbook(opener: Opener, options: _Options) -> pd.DataFrame:
    with opener() as file:
        book = arrays.optional("openpyxl", "excel").load_workbook(file, read_only=True, data_only=True)
        used = [
            sheet.title
            for sheet in book.worksheets
            if any(any(row) for row in sheet.iter_rows(1, 50, values_only=True))
        ]
        sheet = book[_pick(options.variable, used, used)]
        cells = [["" if cell is None else str(cell).strip() for cell in row] for row in sheet.values]
    return to_frame([Row(number, row) for number, row in enumerate(cells, 1) if any(row)], "\t", options.decimal)


def _from_frame(frame: pd.DataFrame, options: _Options) -> Dataset:
    if options.time_axis not in (None, 0):
        frame = frame.select_dtypes("number").T.reset_index(drop=True).rename(columns=lambda line: f"row {line}")
    return Dataset(*assign_roles(frame, options.columns, options.time_column, options.controls, options.date_format))


def _pick(wanted: str | None, names: Sequence[str], likely: Sequence[str]) -> str:
    if wanted is not None and wanted.lstrip("/") in names:
        return wanted.lstrip("/")
    if wanted is None and len(likely) == 1:
        return likely[0]
    problem = f"there is no variable {wanted!r}" if wanted else "it has no single array of data"
    raise InputError(f"{problem}. Choose one of {list(names)[:20]} with --variable.")


def _from_arrays(container: Callable[[Opener], Any], opener: Opener, options: _Options) -> Dataset:
    with container(opener) as entries:
        vectors = [name for name, entry in entries.items() if 1 < math.prod(entry.shape) == max(entry.shape)]
        clocks = [name for name in vectors if stem(name.rsplit("/", 1)[-1]) in TIME_NAMES | {"t"}]
        if options.time_column is not None:
            clocks = (
                [str(options.time_column)]
                if options.time_column in entries
                else clocks[: options.time_column == "none"]
            )
        driving = [str(name) for name in options.controls if name in entries]
        likely = [n for n, entry in entries.items() if math.prod(entry.shape) > 1 and n not in clocks + driving]
        name = _pick(options.variable, list(entries), likely)
        values, own = entries[name].read(name), entries[name].time
        clocks = [] if options.time_column == "none" else [clock for clock in clocks if clock != name]
        time = pd.Index(entries[clocks[0]].read(clocks[0]).ravel(), name=clocks[0]) if clocks else None
        if own is not None and time is None and options.time_column != "none":
            time = own[1]
        inputs = [entries[control].read(control) for control in driving]
        dt = float(entries["dt"].read("dt").item()) if "dt" in entries and math.prod(entries["dt"].shape) == 1 else None
    if values.dtype.names:
        return _from_frame(pd.DataFrame(values), options)
    if values.dtype.kind not in "fciub" or not values.ndim:
        raise InputError(f"the variable {name!r} is not an array of numbers. Choose another with --variable.")
    values = np.moveaxis(values, _time_axis(values, options.time_axis, own, time), 0)
    values = values.reshape(len(values), -1) if sum(size > 1 for size in values.shape[1:]) <= 1 else values
    if time is not None and len(time) != len(values):
        raise InputError(f"{name!r} has {len(values)} rows for {len(time)} times. Give --time-axis or --time-column.")
    controls = None
    if inputs:
        rows = (len(values), len(values) - 1)
        controls = np.column_stack([x if len(x) in rows else x.T for x in inputs])
    inside = [control for control in options.controls if control not in driving]
    column_time = options.time_column if not clocks and options.time_column is not None else "none"
    if options.columns is not None or inside or column_time != "none":
        if values.ndim > 2:
            raise InputError(f"{name!r} is a field, which has no columns to choose. Name whole variables instead.")
        frame = pd.DataFrame(values.astype(np.promote_types(values.dtype, float)))
        columns = options.columns or [k for k in frame if str(k) not in map(str, inside)]
        values, chosen = assign_roles(frame, columns, column_time, inside, options.date_format)
        controls = controls if chosen is None else chosen if controls is None else np.column_stack([controls, chosen])
        values, time = (values, None) if time is None else (values.set_axis(time), None)
    return Dataset(values, controls, dt, time)


def _time_axis(values: np.ndarray, given: int | None, own: tuple[int, Any] | None, time: pd.Index | None) -> int:
    if given is not None:
        if not -values.ndim <= given < values.ndim:
            raise InputError(f"--time-axis {given} is not an axis of an array of shape {values.shape}.")
        return given
    if own is not None:
        return own[0]
    if time is not None and len(time) in values.shape:
        return values.shape.index(len(time))
    return 1 if values.ndim == 2 and len(values) == 1 else 0
