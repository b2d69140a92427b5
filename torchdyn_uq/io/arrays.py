"""Containers of named arrays. Each lists its shapes first, so that nothing huge is read by surprise."""

import math
import os
import zipfile
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from functools import partial
from importlib.util import find_spec
from pathlib import Path
from typing import IO, Any, NamedTuple, cast

import numpy as np

from ..data.blocks import is_too_large
from ..data.labelled import other_axes, time_dimension
from ..support.checks import memory_limit, optional, require_memory
from ..support.errors import InputError

_MATLAB_NUMBERS = ("double", "single", "int", "uint", "logical")
#: Of the chunks in which a large NetCDF file is read.
CHUNK_BYTES = 2**26


class Entry(NamedTuple):
    """An array that has not been read.

    Attributes:
        time: its own time axis, as a position and the stamps.
        axes: the coordinates of its other axes.
        runs: for a MATLAB cell array, lists its cells; or none, unless they are all numeric.
        in_blocks: opens it as a dask array, where the format allows.
    """

    shape: tuple[int, ...]
    load: Callable[[], Any]
    time: tuple[int, Any] | None = None
    axes: dict[str, Any] | None = None
    runs: Callable[[], list["Entry"]] | None = None
    in_blocks: Callable[[], Any] | None = None

    def read(self, name: str) -> np.ndarray:
        """The values, if they fit in memory as float64 beside their stored form. A large one stays in dask."""
        if self.in_blocks is not None and is_too_large(self.shape) and find_spec("dask"):
            return cast("np.ndarray", self.in_blocks())
        require_memory(2 * math.prod(self.shape), f"The array {name!r} of shape {self.shape}", "Save a smaller part.")
        values = np.asarray(self.load())
        if values.dtype.names in (("r", "i"), ("real", "imag")):
            return np.asarray(values[values.dtype.names[0]] + 1j * values[values.dtype.names[1]])
        return values


Entries = Iterator[dict[str, Entry]]


def _npy_entry(opener: Callable[[], IO[bytes]]) -> Entry:
    with opener() as file:
        version = np.lib.format.read_magic(file)
        header = np.lib.format.read_array_header_1_0 if version == (1, 0) else np.lib.format.read_array_header_2_0
        shape, _, dtype = header(file)

    def load() -> np.ndarray:
        if dtype.hasobject:
            raise InputError("it holds pickled objects, which are never loaded. Save a numeric array.")
        require_memory(math.prod(shape) * dtype.itemsize / 8, f"An array of type {dtype}", "Save a numeric array.")
        with opener() as file:
            return np.asarray(np.lib.format.read_array(file, allow_pickle=False))

    return Entry(shape, load)


@contextmanager
def npy(opener: Callable[[], IO[bytes]]) -> Entries:
    """A NumPy array."""
    yield {"array": _npy_entry(opener)}


@contextmanager
def npz(opener: Callable[[], IO[bytes]]) -> Entries:
    """A NumPy archive."""
    with opener() as file, zipfile.ZipFile(file) as archive:
        names = [name for name in archive.namelist() if name.endswith(".npy")]
        yield {name[:-4]: _npy_entry(partial(archive.open, name)) for name in names}


@contextmanager
def matlab(opener: Callable[[], IO[bytes]]) -> Entries:
    """A MATLAB file before version 7.3."""
    from scipy.io import loadmat, whosmat

    with opener() as file:

        def load(name: str) -> Any:
            return loadmat(file, variable_names=[name])[name]

        def runs(name: str) -> list[Entry]:
            cells = [cell for cell in load(name).ravel("F") if np.size(cell)]
            are_numbers = all(isinstance(cell, np.ndarray) and cell.dtype.kind in "fciub" for cell in cells)
            return [Entry(cell.shape, partial(np.asarray, cell)) for cell in cells if are_numbers]

        yield {
            name: Entry(shape, partial(load, name), runs=partial(runs, name) if kind == "cell" else None)
            for name, shape, kind in whosmat(file)
            if kind.startswith((*_MATLAB_NUMBERS, "cell"))
        }


def _unpack_values(item: Any) -> Any:
    """A dataset's values, with the fill values, scale and offset of the CF conventions applied."""
    values = item[()]
    if item.dtype.kind not in "fiu":
        return values
    for name in {"_FillValue", "missing_value"} & item.attrs.keys():
        values = np.where(np.isin(item[()], item.attrs[name]), np.nan, values)
    if {"scale_factor", "add_offset"} & item.attrs.keys():
        scale = np.ravel(item.attrs.get("scale_factor", 1.0))[0]
        values = values.astype(float) * scale + np.ravel(item.attrs.get("add_offset", 0.0))[0]
    return values


def is_netcdf(opener: Callable[[], IO[bytes]]) -> bool:
    """Whether an HDF5 file was written as NetCDF 4 with no groups, and xarray is there to read it."""
    import h5py

    with opener() as raw, h5py.File(raw, "r") as file:
        items = list(file.values())
        marked = "_NCProperties" in file.attrs or any("_Netcdf4Dimid" in item.attrs for item in items)
        is_flat = all(isinstance(item, h5py.Dataset) for item in items)
    return marked and is_flat and all(map(find_spec, ("xarray", "h5netcdf")))


def _matlab_class(item: Any) -> str:
    return np.bytes_(item.attrs.get("MATLAB_class", "")).decode()


def _transposed(item: Any) -> Entry:
    return Entry(item.shape[::-1], lambda: item[()].T)


def _referenced_runs(item: Any) -> list[Entry]:
    """List the cells of a MATLAB 7.3 cell array, if they are all numeric."""
    targets = [] if "MATLAB_empty" in item.attrs else [item.file[reference] for reference in item[()].ravel()]
    cells = [cell for cell in targets if "MATLAB_empty" not in cell.attrs]
    are_numbers = all(_matlab_class(cell).startswith(_MATLAB_NUMBERS) and hasattr(cell, "shape") for cell in cells)
    return [_transposed(cell) for cell in cells if are_numbers]


@contextmanager
def hdf5(opener: Callable[[], IO[bytes]]) -> Entries:
    """HDF5, including MATLAB 7.3, whose axes are stored in reverse."""
    import h5py

    entries = {}

    def visit(name: str, item: Any) -> None:
        if isinstance(item, h5py.Dataset) and item.shape is not None and not name.startswith("#"):
            if "MATLAB_class" not in item.attrs:
                entries[name] = Entry(item.shape, partial(_unpack_values, item))
            elif _matlab_class(item).startswith(_MATLAB_NUMBERS):
                entries[name] = _transposed(item)
            elif _matlab_class(item) == "cell":
                entries[name] = Entry(item.shape[::-1], item.__array__, runs=partial(_referenced_runs, item))

    with opener() as raw, h5py.File(raw, "r") as file:
        file.visititems(visit)
        yield entries


def _labelled_entries(file: Any, reopen: Callable[[], Any] | None) -> dict[str, Entry]:
    """List the numeric variables of an xarray `Dataset`. `reopen` opens it for good, for those that stay in it."""

    def in_blocks(name: Any) -> Any:
        assert reopen is not None
        return reopen()[name].data

    entries = {}
    for name, item in file.data_vars.items():
        axis = time_dimension(item)
        own = None if axis is None else (item.dims.index(axis), file.indexes.get(axis))
        if item.dtype.kind in "fciub":  # not the bounds of the times
            entry = Entry(item.shape, item.to_numpy, own, other_axes(item, axis) if axis else None)
            entries[str(name)] = entry if reopen is None else entry._replace(in_blocks=partial(in_blocks, name))
    return entries


def _open_in_chunks(path: str, engine: str) -> Any:
    """Open a file through dask, in chunks that are whole multiples of its own, and that a laptop can hold."""
    size = min(CHUNK_BYTES, int(memory_limit() / 64))
    with optional("dask", "dask").config.set({"array.chunk-size": size}):
        return optional("xarray", "netcdf").open_dataset(path, engine=engine, chunks="auto")


@contextmanager
def netcdf(opener: Callable[[], IO[bytes]]) -> Entries:
    """NetCDF, with its fill values, scale factors and time coordinate."""
    xarray = optional("xarray", "netcdf")
    with opener() as raw:
        engine = "scipy" if raw.read(3) == b"CDF" else optional("h5netcdf", "netcdf").__name__
        raw.seek(0)
        path = getattr(raw, "name", None)
        with xarray.open_dataset(path or raw, engine=engine) as file:
            yield _labelled_entries(file, path and partial(_open_in_chunks, os.path.abspath(path), engine))


@contextmanager
def zarr(path: Path) -> Entries:
    """A Zarr store that xarray wrote, or one of plain arrays."""
    module = optional("zarr", "dask", "A Zarr store")
    root = module.open(str(path.absolute()), mode="r")
    items = {"array": root} if isinstance(root, module.Array) else dict(root.arrays())

    def names_axes(item: Any) -> bool:
        return bool(
            "_ARRAY_DIMENSIONS" in item.attrs or getattr(getattr(item, "metadata", None), "dimension_names", None)
        )

    def plain(item: Any) -> Entry:
        return Entry(item.shape, lambda: item[...], in_blocks=lambda: optional("dask.array", "dask").from_zarr(item))

    if isinstance(root, module.Array) or not any(map(names_axes, items.values())):
        yield {name: plain(item) for name, item in items.items()}
        return
    opened = partial(optional("xarray", "netcdf").open_zarr, str(path.absolute()), consolidated=False)
    with opened(chunks=None) as file:
        yield _labelled_entries(file, partial(opened, chunks={}))


def is_zarr(path: Path) -> bool:
    """Whether a folder is a Zarr store."""
    return any((path / name).is_file() for name in ("zarr.json", ".zgroup", ".zarray"))
