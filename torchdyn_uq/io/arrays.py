"""Containers of named arrays. Each lists its shapes first, so that nothing huge is read by surprise."""

import math
import zipfile
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from functools import partial
from importlib.util import find_spec
from typing import IO, Any, NamedTuple

import numpy as np

from ..data.labelled import other_axes, time_dimension
from ..support.checks import optional, require_memory
from ..support.errors import InputError

_MATLAB_NUMBERS = ("double", "single", "int", "uint", "logical")


class Entry(NamedTuple):
    """An array that has not been read.

    Attributes:
        time: its own time axis, as a position and the stamps.
        axes: the coordinates of its other axes.
        runs: for a MATLAB cell array, lists its cells; or none, unless they are all numeric.
    """

    shape: tuple[int, ...]
    load: Callable[[], Any]
    time: tuple[int, Any] | None = None
    axes: dict[str, Any] | None = None
    runs: Callable[[], list["Entry"]] | None = None

    def read(self, name: str) -> np.ndarray:
        """The values, if they fit in memory as float64 beside their stored form."""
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


@contextmanager
def netcdf(opener: Callable[[], IO[bytes]]) -> Entries:
    """NetCDF, with its fill values, scale factors and time coordinate."""
    xarray = optional("xarray", "netcdf")
    with opener() as raw:
        engine = "scipy" if raw.read(3) == b"CDF" else optional("h5netcdf", "netcdf").__name__
        raw.seek(0)
        with xarray.open_dataset(raw, engine=engine) as file:
            entries = {}
            for name, item in file.data_vars.items():
                axis = time_dimension(item)
                own = None if axis is None else (item.dims.index(axis), file.indexes.get(axis))
                if item.dtype.kind in "fciub":  # not the bounds of the times
                    entries[str(name)] = Entry(item.shape, item.to_numpy, own, other_axes(item, axis) if axis else None)
            yield entries
