"""xarray objects, as tables and fields."""

from typing import Any

import numpy as np
import pandas as pd

from ..support.errors import InputError
from .dataset import Dataset


def is_xarray(data: Any) -> bool:
    """Whether it is a `DataArray` or a `Dataset` of xarray, which need not be installed."""
    return type(data).__module__.startswith("xarray.")


def time_dimension(array: Any) -> str | None:
    """The dimension of a `DataArray` that holds dates, or is named as time."""
    dated = (
        dim
        for dim in array.dims
        if array[dim].dtype.kind == "M" or type(array.indexes.get(dim)).__name__ == "CFTimeIndex"
    )
    return next(dated, None) or next((dim for dim in array.dims if str(dim).lower() in ("time", "t")), None)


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
        return joined_variables(
            {key: (x.transpose(*order) if set(x.dims) == set(order) else x).to_numpy() for key, x in arrays.items()},
            time,
        )
    (array,) = arrays.values()
    if array.ndim == 2 and array[array.dims[1]].dtype.kind in "OU":
        return Dataset(pd.DataFrame(array.to_numpy(), time, array[array.dims[1]].to_numpy()))
    return Dataset(array.to_numpy(), time=time)
