"""`read`: the one way from files to data, for Python and the command line."""

import bz2
import gzip
import io
import lzma
import re
import sys
import zipfile
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import partial
from os import PathLike
from pathlib import Path
from typing import IO, Any

import pandas as pd

from ..data.calendars import read_clock
from ..data.dataset import Dataset
from ..support.checks import choice, memory_limit, optional, require_memory
from ..support.errors import InputError, UQError
from ..support.files import PathName
from . import arrays
from .cells import to_frame
from .known import Known, Name
from .options import Options
from .text import decode, split_rows
from .variables import from_arrays, from_frame, joined_runs
from .workbooks import sheet_rows

Opener = Callable[[], IO[bytes]]
#: Parsing text takes about this many bytes of memory for each byte of the file.
TEXT_GROWTH = 24
_HDF5 = b"\x89HDF\r\n\x1a\n"
_COMPRESSED: dict[bytes, Any] = {b"\x1f\x8b": gzip, b"BZh[1-9]1AY&SY": bz2, b"\xfd7zXZ": lzma}


@dataclass(frozen=True)
class Piped:
    """What came on standard input."""

    content: bytes

    @classmethod
    def standard_input(cls) -> "Piped":
        """Read all of it."""
        return cls(_text_bytes(sys.stdin.buffer))

    def __str__(self) -> str:
        return "standard input"


Source = PathName | Piped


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
    """Read a text table, .npy, .npz, .mat, HDF5, NetCDF, Parquet or .xlsx file, or a Zarr store. The content decides.

    A Zarr or NetCDF array that would take over a gigabyte stays on disk, as a dask array.

    Args:
        source: a path, "-" for standard input, or several paths for several trajectories.
        variable: the array, dataset or sheet, where the file has several. Several arrays, as a list or with
            commas between them, become named columns, or the channels of a field. A MATLAB cell array is several
            trajectories.
        columns: the states, by name or by number from 0. By default all but time and the inputs.
        time_column: the time column or array; "none" treats the rows as evenly spaced. By default it is recognised.
        controls: the columns or arrays that are known inputs.
        time_axis: which axis of an array is time. By default the first, unless the file says.
        delimiter, decimal, encoding: of a text table, where they cannot be recognised.
        date_format: a `strptime` pattern, where the dates are ambiguous.
        id_column: the column that tells the series of a long table apart.
        covariates: the columns or arrays that are known inputs to their own row. A column may hold categories.

    Returns:
        The observations, with their time axis and any inputs. `fit` takes it as it is.

    Examples:
        >>> with open("tank.csv", "w") as file:
        ...     print("time,level,pump", "0.0,1.2,1", "0.5,1.4,0", "1.0,1.3,0", sep="\\n", file=file)
        >>> list(uq.read("tank.csv", controls=["pump"]).to_pandas().columns)
        ['level']
    """
    settings = dict(locals())
    return read_for(Known(), settings.pop("source"), **settings)


def read_for(known: Known, source: Source | Sequence[Source], **settings: Any) -> Dataset:
    """Read files as `read` does, for a model of which something is `known`."""
    sources = [source] if isinstance(source, str | PathLike | Piped) else list(source)
    if not sources:
        raise InputError("No file was given to read.")
    settings["variables"] = settings.pop("variable", None)
    for name in ("variables", "columns", "controls", "covariates"):
        settings[name] = [x] if isinstance(x := settings.get(name), str | int) else x
    options = Options(known=known, **{name: value for name, value in settings.items() if value is not None})
    if options.decimal is not None:
        choice("decimal", options.decimal, [".", ","])
    parts = [_read_one(each, options) for each in sources]
    if len(parts) == 1:
        return parts[0]
    if options.id_column is not None:
        raise InputError("A long table holds all its series. Give one file with --id-column, or several without.")
    return joined_runs(list(map(str, sources)), parts)


def _read_one(source: Source, options: Options) -> Dataset:
    source = Piped.standard_input() if source == "-" else source
    is_store = not isinstance(source, Piped) and arrays.is_zarr(Path(source))
    if not isinstance(source, Piped) and not is_store and (not Path(source).exists() or Path(source).is_dir()):
        raise InputError(f"There is no file {source}. Check the path.")
    try:
        if is_store:
            data = from_arrays(arrays.zarr, Path(str(source)), options)
        elif isinstance(source, Piped) or not Path(source).is_file():  # a pipe can be read only once
            content = source.content if isinstance(source, Piped) else Path(source).read_bytes()
            data = _parse(partial(io.BytesIO, content), "", options)
        else:
            data = _parse(partial(_opened, Path(source)), Path(source).suffix.lower(), options)
        return _with_step(data) if options.known.width is None else data
    except InputError as error:
        raise InputError(f"{source}: {error}") from None
    except (UQError, Warning):
        raise
    except Exception as error:  # each parser has its own errors for a damaged file
        raise InputError(f"{source} cannot be read: {error or type(error).__name__}. Is it whole?") from error


def _opened(path: Path) -> IO[bytes]:
    return path.open("rb")


def _with_step(data: Dataset) -> Dataset:
    """Set `dt` from the time axis of the longest series."""
    times = data.time if isinstance(data.time, list) else [data.time]
    table = max(data.y, key=len) if isinstance(data.y, list) else data.y
    is_indexed = isinstance(table, pd.DataFrame) and table.index.name
    axis = table.index if is_indexed else max(times, key=lambda time: 0 if time is None else len(time))
    if axis is None or len(axis) < 2:
        return data
    clock = read_clock(axis).clock
    return replace(data, dt=clock.dt if clock.even else None)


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
    if start.startswith((b"PK\x03\x04", b"PK\x05\x06")):
        with opener() as file, zipfile.ZipFile(file) as archive:
            members = {item.filename: item.file_size for item in archive.infolist()}
        if "xl/workbook.xml" in members:
            require_memory(sum(members.values()), "Parsing this workbook", "Save it as CSV.")
            with opener() as file:
                return from_frame(to_frame(sheet_rows(file, options), "\t", options), options)
        if len(members) != 1 or min(members).endswith(".npy"):
            return from_arrays(arrays.npz, opener, options)
    with opener() as file:
        rows, delimiter = split_rows(decode(_text_bytes(_decompressed(file, start)), options.encoding), options)
    return from_frame(to_frame(rows, delimiter, options), options)


def _decompressed(file: IO[bytes], start: bytes) -> IO[bytes]:
    if start.startswith(b"PK\x03\x04"):
        archive = zipfile.ZipFile(file)
        return archive.open(archive.namelist()[0])
    codec = next((module for mark, module in _COMPRESSED.items() if re.match(mark, start)), None)
    return file if codec is None else codec.open(file)


def _parquet(opener: Opener) -> pd.DataFrame:
    optional("pyarrow", "parquet")
    with opener() as file:
        table = optional("pyarrow.parquet", "parquet").ParquetFile(file)
        require_memory(4 * table.metadata.num_rows * table.metadata.num_columns, "This table", "Save a smaller part.")
        frame = table.read().to_pandas()
    return frame if isinstance(frame.index, pd.RangeIndex) else frame.reset_index()
