"""Validation of settings, arrays and memory needs."""

import math
import numbers
import os
from collections.abc import Collection
from importlib import import_module
from pathlib import Path
from typing import Any

import numpy as np
import psutil
import torch
from torch import Tensor

from .errors import InputError, MemoryLimitError
from .operators import is_traced
from .precision import ordinary_tensor

LIMIT_VARIABLE = "TORCHDYN_UQ_MAX_GB"
LARGEST_VALUE = 1e100  # variances, and products of them, must stay finite


def count(name: str, value: Any, minimum: int = 1) -> int:
    """`value` as an int of at least `minimum`."""
    if isinstance(value, bool) or not isinstance(value, numbers.Integral) or int(value) < minimum:
        raise InputError(f"{name} must be a whole number of at least {minimum}; got {value!r}.")
    return int(value)


def positive(name: str, value: Any, *, zero: bool = False) -> float:
    """`value` as a finite float above zero, or equal to it if `zero`."""
    number = float(value) if isinstance(value, numbers.Real | Tensor) else math.nan
    if not math.isfinite(number) or number < 0 or (number == 0 and not zero):
        raise InputError(f"{name} must be a finite number {'of at least' if zero else 'above'} 0; got {value!r}.")
    return number


def probability(name: str, value: Any) -> float:
    """`value` as a float strictly between 0 and 1."""
    if not isinstance(value, numbers.Real) or not 0 < float(value) < 1:
        raise InputError(f"{name} must lie strictly between 0 and 1, such as 0.95; got {value!r}.")
    return float(value)


def choice(name: str, value: Any, options: Collection[str]) -> str:
    """Return `value`, if it is one of `options`."""
    if not isinstance(value, str) or value not in options:
        raise InputError(f"{name} must be one of {', '.join(map(repr, options))}; got {value!r}.")
    return value


def is_dask(values: Any) -> bool:
    """Whether something is an array of dask, which need not be installed."""
    return type(values).__module__.startswith("dask.array")


def as_tensor(name: str, values: Any) -> Tensor:
    """Numbers as float64 or complex128. Shares memory with `values` where it can."""
    if isinstance(values, Tensor):
        return ordinary_tensor(values.to(torch.complex128 if values.is_complex() else torch.float64).resolve_conj())
    if is_dask(values):
        remedy = (
            "DMD, HODMD, OptDMD, BayesianDMD and PODForecaster read real training data in blocks. Else give a part."
        )
        require_memory(2 * values.size, f"Loading {name}, of shape {values.shape},", remedy)
    try:
        array = np.asanyarray(values)
        if array.dtype.kind not in "biufcO":
            raise TypeError(f"its type is {array.dtype}")
        array = array.astype(np.complex128 if array.dtype.kind == "c" else np.float64, copy=False)
    except (TypeError, ValueError) as error:
        raise InputError(f"{name} must be a rectangular array of numbers: {error}.") from None
    array = np.ma.filled(array, np.nan) if np.ma.isMaskedArray(array) else np.asarray(array)
    if not array.flags.writeable or any(stride < 0 or stride % array.itemsize for stride in array.strides):
        array = array.copy()
    return torch.from_numpy(array)


def as_matrix(name: str, values: Any, axes: str, *, gaps: bool = False) -> Tensor:
    """A finite 2-D tensor; 1-D input becomes one column. NaN is let through if `gaps`."""
    matrix = as_tensor(name, values)
    if matrix.ndim == 1:
        matrix = matrix[:, None]
    if matrix.ndim != 2:
        raise InputError(f"{name} must have shape {axes}; got shape {tuple(matrix.shape)}.")
    if matrix.numel() == 0:
        raise InputError(f"{name} is empty: it has shape {tuple(matrix.shape)}, and must have shape {axes}.")
    if not matrix.is_meta and not is_traced():
        _require_finite(name, matrix.detach(), gaps)
    return matrix


def _require_finite(name: str, matrix: Tensor, gaps: bool) -> None:
    parts = torch.view_as_real(matrix) if matrix.is_complex() else matrix
    lowest, highest = parts.aminmax()
    if (lowest >= -LARGEST_VALUE) & (highest <= LARGEST_VALUE):
        return
    faults = [
        (matrix.isinf(), "an infinite value", "Remove it" + (", or mark it as a gap with NaN." if gaps else ".")),
        (matrix.abs() > LARGEST_VALUE, f"a value above {LARGEST_VALUE:g} in size", "Change the units."),
    ]
    if not gaps:
        faults.append((matrix.isnan(), "a missing value (NaN)", "Fill or remove it."))
    for where, what, remedy in faults:
        if where.any():
            row, column = where.nonzero()[0].tolist()
            raise InputError(f"{name} has {what} at row {row}, column {column} (counting from 0). {remedy}")


def memory_limit(device: torch.device | None = None) -> float:
    """Bytes that one request may take: `TORCHDYN_UQ_MAX_GB`, or 80% of the device's memory."""
    setting = os.environ.get(LIMIT_VARIABLE)
    if setting:
        try:
            return positive(LIMIT_VARIABLE, float(setting)) * 1e9
        except ValueError:
            raise InputError(f"{LIMIT_VARIABLE} must be a positive number of gigabytes; got {setting!r}.") from None
    if device is not None and device.type == "cuda":
        return 0.8 * torch.cuda.get_device_properties(device).total_memory
    total = psutil.virtual_memory().total
    container = Path("/sys/fs/cgroup/memory.max")
    if os.access(container, os.R_OK) and (allowance := container.read_text().strip()).isdigit():
        total = min(total, int(allowance))
    return 0.8 * total


def require_memory(values: float, what: str, alternative: str, device: torch.device | None = None) -> None:
    """Refuse a job that holds `values` float64 numbers at once, if they pass the limit."""
    needed = 8 * values
    if needed > 1e6 and needed > (limit := memory_limit(device)):
        raise MemoryLimitError(
            f"{what} needs about {needed / 1e9:,.3g} GB of memory, and the limit is {limit / 1e9:,.3g} GB. "
            f"{alternative} To raise the limit, set {LIMIT_VARIABLE}."
        )


def optional(module: str, extra: str, what: str = "this format") -> Any:
    """Import a module of an extra, or say how to install it."""
    try:
        return import_module(module)
    except ImportError:
        raise InputError(
            f"{what} needs {module}. Install it with: pip install {module} (or the extra torchdyn-uq[{extra}])."
        ) from None
