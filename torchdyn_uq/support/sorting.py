"""Sorting many short runs, as of samples, and order statistics."""

import math

import numpy as np
import torch
from torch import Tensor

from . import sorting_loops
from .operators import as_array, operator

#: Runs of up to this length go through a sorting network, if at least the second number of them lie side by side.
SHORT_RUN = 32
MANY_RUNS = 512


def _compiled_sort(values: Tensor, dim: int) -> Tensor:
    """On the CPU, NumPy's is many times quicker than torch's, and a network that sorts runs together quicker still."""
    dim %= max(1, values.ndim)
    size = values.shape[dim]
    runs = values.shape[dim + 1 :].numel()
    if not 0 < size <= SHORT_RUN or runs < MANY_RUNS or not values.is_floating_point():
        return torch.from_numpy(np.sort(values.detach().numpy(), dim))
    stacked = as_array(values).reshape(-1, size, runs)
    out = np.empty_like(stacked)
    sorting_loops.sort(stacked, sorting_loops.sorting_network(size), np.empty((size, sorting_loops.TILE)), out)
    return torch.from_numpy(out).view(values.shape)


@operator(_compiled_sort)
def ordered_along(values: Tensor, dim: int) -> Tensor:
    """The values in ascending order, NaN last."""
    return values.sort(dim).values


def order_statistic(values: Tensor, share: float, dim: int) -> Tensor:
    """The least value that this share of the values does not exceed: the lower median, for a half.

    Torch's `median` and `kthvalue` find its position too, which CUDA refuses to do in deterministic mode.
    """
    return ordered_along(values, dim).select(dim, max(1, math.ceil(share * values.shape[dim] - 1e-9)) - 1)
