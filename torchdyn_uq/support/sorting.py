"""Sorting many short runs, as of samples."""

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
