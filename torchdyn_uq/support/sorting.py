"""Sorting many short runs, as of samples, and order statistics."""

import math

import numpy as np
import torch
from torch import Tensor

from .operators import operator


def _numpy_sort(values: Tensor, dim: int) -> Tensor:
    """On the CPU it is many times quicker than torch's."""
    return torch.from_numpy(np.sort(values.detach().numpy(), dim))


@operator(_numpy_sort)
def ordered_along(values: Tensor, dim: int) -> Tensor:
    """The values in ascending order, NaN last."""
    return values.sort(dim).values


def order_statistic(values: Tensor, share: float, dim: int) -> Tensor:
    """The least value that this share of the values does not exceed: the lower median, for a half.

    Torch's `median` and `kthvalue` find its position too, which CUDA refuses to do in deterministic mode.
    """
    return ordered_along(values, dim).select(dim, max(1, math.ceil(share * values.shape[dim] - 1e-9)) - 1)
