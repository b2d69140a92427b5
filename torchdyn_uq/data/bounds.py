"""The least and the greatest value that each column can take."""

import math
import numbers
from collections.abc import Mapping
from typing import Any

import torch
from torch import Tensor

from ..support.errors import InputError
from .trajectories import Layout, Trajectories


def _pair(value: Any) -> tuple[float, float]:
    if isinstance(value, list | tuple) and len(value) == 2 and all(isinstance(x, numbers.Real | None) for x in value):
        lower, upper = (
            default if x is None else float(x) for x, default in zip(value, (-math.inf, math.inf), strict=True)
        )
        if lower < upper:
            return lower, upper
    raise InputError(
        "bounds must be 'auto', None, a pair (lower, upper) with None for no bound, or a dict of such pairs by "
        f"column; got {value!r}."
    )


def check_bounds(bounds: Any) -> Any:
    """The setting in a form that can be saved: "auto", None, a pair, or a dict of pairs."""
    if bounds is None or (isinstance(bounds, str) and bounds == "auto"):
        return bounds
    if isinstance(bounds, Mapping):
        return {column: _pair(pair) for column, pair in bounds.items()}
    return _pair(bounds)


def column_number(layout: Layout, column: Any, setting: str) -> int:
    """The position of a column that a setting gives by name or by number."""
    labels = layout.labels()
    if column in labels:
        return labels.index(column)
    if isinstance(column, int) and 0 <= column < len(labels):
        return column
    raise InputError(f"{setting} names the column {column!r}, which the data lacks. Its first are {labels[:10]}.")


def bounds_for(bounds: Any, data: Trajectories) -> Tensor | None:
    """(2, state), or None if there are none. "auto" keeps a real column that was never negative so."""
    if bounds is None or (bounds == "auto" and data.layout.is_complex):
        return None
    found = data.states.new_tensor([[-math.inf], [math.inf]]).repeat(1, data.states.shape[1])
    if not isinstance(bounds, tuple) and not data.layout.is_complex:
        found[0] = torch.where((data.states < 0).any(0), found[0], 0.0)
    found[0, [column for column, _, _ in data.layout.angles]] = -math.inf
    if isinstance(bounds, tuple):
        found[:] = found.new_tensor(bounds)[:, None]
    for column, pair in bounds.items() if isinstance(bounds, dict) else ():
        found[:, column_number(data.layout, column, "bounds")] = found.new_tensor(pair)
    return found if found.isfinite().any() else None
