"""A Cholesky factor that does not wait for the device."""

import math

import torch
from torch import Tensor

from .errors import InputError, NumericalError

#: What a model raises when it does not suit the data. A failed factorisation is among that.
UNSUITABLE = InputError, NumericalError, torch.linalg.LinAlgError


def cholesky_or_nan(matrix: Tensor) -> Tensor:
    """The lower factors of matrices (..., n, n). One that has none gives NaN, which carries on into the result."""
    factor, failed = torch.linalg.cholesky_ex(matrix)
    return factor.masked_fill(failed[..., None, None] > 0, math.nan)
