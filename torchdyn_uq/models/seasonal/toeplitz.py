"""The covariance matrix of a stationary series is constant along its diagonals, so it is solved in quadratic time."""

import numpy as np
import torch
from torch import Tensor

from ...gp.linalg import cholesky
from ...support.factors import triangular_inverse
from ...support.operators import as_array, operator
from . import loops


def toeplitz_matrix(covariance: Tensor) -> Tensor:
    """Spread autocovariances (series, lag) into matrices (series, lag, lag)."""
    times = torch.arange(covariance.shape[1], device=covariance.device)
    return covariance[:, (times[:, None] - times).abs()]


def _compiled_factors(covariance: Tensor) -> tuple[Tensor, Tensor] | None:
    series, size = covariance.shape
    upper = np.zeros((series, size, size))
    inverse = np.zeros((series, size, size))
    if not loops.factorise(as_array(covariance), np.empty((2, size)), upper, inverse):
        return None
    return torch.from_numpy(upper).mT, torch.from_numpy(inverse)


@operator(_compiled_factors)
def toeplitz_factors(covariance: Tensor) -> tuple[Tensor, Tensor]:
    """Return the lower Cholesky factors of `toeplitz_matrix`, and their inverses."""
    factor = cholesky(toeplitz_matrix(covariance))
    return factor, triangular_inverse(factor)


def lagged_products(a: Tensor, b: Tensor) -> Tensor:
    """Return (series, lag) the sums of a[i] b[j] over all i and j that are so far apart, for a and b (series, time)."""
    size = a.shape[1]
    spectrum = (torch.fft.rfft(a, 2 * size) * torch.fft.rfft(b, 2 * size).conj()).real
    one_way: Tensor = torch.fft.irfft(spectrum)[:, :size]
    return torch.cat([one_way[:, :1], 2 * one_way[:, 1:]], 1)


def precision_by_lag(inverse: Tensor) -> Tensor:
    """Return (series, lag) the sums of the inverse matrix's entries that are so far from its diagonal.

    By the formula of Gohberg and Semencul, they follow from the last row of the `inverse` Cholesky factor.
    """
    weights = inverse[:, -1].flip(1)
    size = weights.shape[1]
    return lagged_products(weights * (size - 2 * torch.arange(size, device=weights.device)), weights)
