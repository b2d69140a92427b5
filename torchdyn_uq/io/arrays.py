"""Containers of named arrays. Each lists its shapes first, so that nothing huge is read by surprise."""

import math
import zipfile
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from functools import partial
from typing import IO, Any, NamedTuple

import numpy as np

from ..data.labelled import time_dimension
from ..support.checks import optional, require_memory
from ..support.errors import InputError

_MATLAB_NUMBERS = ("double", "single", "int", "uint", "logical")


class Entry(NamedTuple):
    """An array that has not been read. `time` is its own time axis: a position, and the stamps."""

    shape: tuple[int, ...]
    load: Callable[[], Any]
    time: tuple[int, Any] | None = None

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
        listed = [(name, shape) for name, shape, kind in whosmat(file) if kind.startswith(_MATLAB_NUMBERS)]
        yield {
            name: Entry(shape, partial(lambda key: loadmat(file, variable_names=[key])[key], name))
            for name, shape in listed
        }


@contextmanager
def hdf5(opener: Callable[[], IO[bytes]]) -> Entries:
    """HDF5, including MATLAB 7.3, whose axes are stored in reverse."""
    import h5py

    entries = {}

    def visit(name: str, item: Any) -> None:
        if isinstance(item, h5py.Dataset) and item.shape is not None and not name.startswith("#"):
            if "MATLAB_class" not in item.attrs:
                entries[name] = Entry(item.shape, lambda: item[()])
            elif np.bytes_(item.attrs["MATLAB_class"]).decode().startswith(_MATLAB_NUMBERS):
                entries[name] = Entry(item.shape[::-1], lambda: item[()].T)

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
                    entries[str(name)] = Entry(item.shape, item.to_numpy, own)
            yield entries
