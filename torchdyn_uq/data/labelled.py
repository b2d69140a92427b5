"""xarray objects, as tables and fields."""

from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from ..support.errors import InputError
from .blocks import is_blocked
from .dataset import Dataset
from .dates import looks_like_dates
from .trajectories import Coordinates


def time_dimension(array: Any) -> str | None:
    """The dimension of a `DataArray` that holds dates, or is named as time."""
    indexes = {dim: array.indexes[dim] for dim in array.dims if dim in array.indexes}
    dated = (
        dim
        for dim, index in indexes.items()
        if index.dtype.kind != "m" and looks_like_dates(pd.Series(list(index[:20])))
    )
    return next(dated, None) or next((dim for dim in array.dims if str(dim).lower() in ("time", "t")), None)


def _values_of(array: Any) -> Any:
    """Load a `DataArray`, unless it is in dask and too large."""
    return array.data if array.chunks and is_blocked(array.data) else array.to_numpy()


def joined_variables(arrays: dict[Any, np.ndarray], time: pd.Index | None) -> Dataset:
    """Several arrays whose first axis is time: named columns, or the channels of a field."""
    shapes = {name: values.shape for name, values in arrays.items()}
    if len({shape[0] for shape in shapes.values()}) > 1:
        raise InputError(f"The variables have different numbers of rows: {shapes}. Choose some that share their times.")
    flat = {name: values.reshape(len(values), -1) for name, values in arrays.items()}
    if len(set(shapes.values())) == 1 and next(iter(flat.values())).shape[1] > 1:
        return Dataset(np.stack(list(arrays.values()), -1), time=time)
    names = [name if x.shape[1] == 1 else f"{name}_{k}" for name, x in flat.items() for k in range(x.shape[1])]
    return Dataset(pd.DataFrame(np.hstack(list(flat.values())), time, names))


def from_xarray(name: str, data: Any) -> Dataset:
    """The variables that have a time dimension, with that first."""
    variables = data.data_vars if type(data).__name__ == "Dataset" else {data.name or 0: data}
    timed = {
        key: (array, dim)
        for key, array in variables.items()
        if (dim := time_dimension(array)) and array.dtype.kind in "fciub"
    }
    if not timed and type(data).__name__ != "Dataset" and data.ndim:
        timed = {data.name or 0: (data, data.dims[0])}
    if not timed:
        raise InputError(f"{name} has no numeric variable with a time dimension. Name that dimension 'time'.")
    first, dim = next(iter(timed.values()))
    arrays = {key: x.transpose(d, ...) for key, (x, d) in timed.items()}
    time = first.indexes.get(dim)
    if len(arrays) > 1 or first.ndim == 1:
        order = next(iter(arrays.values())).dims
        values = {key: _values_of(x.transpose(*order) if set(x.dims) == set(order) else x) for key, x in arrays.items()}
        joined = joined_variables(values, time)
        return replace(joined, coordinates=with_channels(other_axes(first, dim), list(arrays), joined.y))
    (array,) = arrays.values()
    if array.ndim == 2 and array[array.dims[1]].dtype.kind in "OU":
        return Dataset(pd.DataFrame(array.to_numpy(), time, array[array.dims[1]].to_numpy()))
    return Dataset(_values_of(array), time=time, coordinates=other_axes(array, dim))


def other_axes(array: Any, time: str) -> dict[str, Any] | None:
    """The coordinates along each dimension of a `DataArray` but time, or None if it has none."""
    dims = [dim for dim in array.dims if dim != time]
    return {str(dim): array[dim].to_numpy() for dim in dims} if set(dims) & set(array.indexes) else None


def with_channels(axes: dict[str, Any] | None, variables: list[Any], values: Any) -> dict[str, Any] | None:
    """The coordinates of some variables that were joined as the channels of a field; None if they are columns."""
    if axes is None or isinstance(values, pd.DataFrame):
        return None
    axes = axes if len(variables) == 1 else {**axes, "channel": [str(name) for name in variables]}
    if np.shape(values)[1:] != tuple(map(len, axes.values())):  # axes of one site were dropped
        axes = {dim: sites for dim, sites in axes.items() if len(sites) > 1}
    return axes if np.shape(values)[1:] == tuple(map(len, axes.values())) else None


def saved_coordinates(coordinates: Any) -> Coordinates:
    """Coordinates as plain numbers or text."""

    def plain(sites: np.ndarray) -> tuple[Any, ...]:
        return tuple((sites if sites.dtype.kind in "fiu" else sites.astype(str)).tolist())

    return tuple((str(dim), plain(np.asarray(sites))) for dim, sites in dict(coordinates or {}).items())


def _positions(name: str, dim: str, have: tuple[Any, ...], wanted: tuple[Any, ...]) -> np.ndarray:
    """Where each wanted site is among some others, which may have been rounded to single precision."""
    ours = np.asarray(wanted)
    theirs = np.asarray(have)
    if ours.shape == theirs.shape and (ours.dtype.kind == "U") == (theirs.dtype.kind == "U"):
        positions = np.argsort(theirs, kind="stable")[np.argsort(np.argsort(ours, kind="stable"))]
        if ours.dtype.kind == "U":
            matches = np.array_equal(theirs[positions], ours)
        else:
            matches = np.allclose(theirs[positions], ours, rtol=1e-6, atol=1e-4 * np.ptp(ours), equal_nan=True)
        if matches:
            return positions
    raise InputError(
        f"{name} has {len(have)} sites along {dim!r}, from {have[0]!r} to {have[-1]!r}, which are not the "
        f"{len(wanted)} from {wanted[0]!r} to {wanted[-1]!r}. Regrid it, or pass an array to take them by position."
    )


def on_coordinates(name: str, data: Dataset, coordinates: Any) -> Dataset:
    """A field with its axes and its sites in the order of some coordinates, where both name the same axes."""
    wanted = dict(saved_coordinates(coordinates))
    have = dict(saved_coordinates(data.coordinates))
    if not wanted or wanted.keys() != have.keys() or list(wanted.items()) == list(have.items()):
        return data

    def arranged(values: Any) -> np.ndarray:
        values = np.transpose(values, [0, *(1 + list(have).index(dim) for dim in wanted)])
        for axis, dim in enumerate(wanted, 1):
            values = values.take(_positions(name, dim, have[dim], wanted[dim]), axis)
        return np.asarray(values)

    y = [arranged(part) for part in data.y] if isinstance(data.y, list) else arranged(data.y)
    return replace(data, y=y, coordinates=wanted)
