"""Sorting many short runs, as of samples."""

import numpy as np
import torch
from torch import Tensor


def ordered_along(values: Tensor, dim: int) -> Tensor:
    """The values in ascending order, NaN last. On the CPU, NumPy's sort is many times quicker than torch's."""
    if type(values) is Tensor and values.is_cpu and not values.requires_grad:
        return torch.from_numpy(np.sort(values.numpy(), dim))
    return values.sort(dim).values
