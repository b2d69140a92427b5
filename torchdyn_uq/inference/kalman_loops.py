"""The CPU's compiled loop for the Kalman filter of a few states. `kalman.filter_all` is its way in."""

import math

from numpy import ndarray

from ..support.compiling import in_place, inner

#: A, b and Q, and then y, H and R.
Model = tuple[ndarray, ndarray, ndarray, ndarray, ndarray, ndarray]
#: The predicted mean and covariance, the updated ones, the white innovations, the whitener, the gain and I − K H.
Results = tuple[ndarray, ndarray, ndarray, ndarray, ndarray, ndarray, ndarray, ndarray]
#: The share by which an innovation's variance is raised, so that rounding cannot make it negative.
CUSHION = 1e-13


@inner
def _add_product(a: ndarray, b: ndarray, sign: float, out: ndarray) -> None:
    """out += sign · a b."""
    for i in range(a.shape[0]):
        for k in range(a.shape[1]):
            factor = sign * a[i, k]
            for j in range(b.shape[1]):
                out[i, j] += factor * b[k, j]


@inner
def _add_sandwich(a: ndarray, middle: ndarray, row: ndarray, out: ndarray) -> None:
    """out += a · middle · aᵀ, exactly symmetric. `row` is scratch space."""
    for i in range(len(a)):
        for j in range(len(middle)):
            row[j] = 0.0
            for k in range(len(middle)):
                row[j] += a[i, k] * middle[k, j]
        for j in range(i + 1):
            total = out[i, j]
            for k in range(len(middle)):
                total += row[k] * a[j, k]
            out[i, j] = out[j, i] = total


@inner
def _invert_factor(matrix: ndarray) -> None:
    """Replace a covariance by its inverse Cholesky factor, as `kalman._whitener` finds it."""
    size = len(matrix)
    for i in range(size):
        matrix[i, i] = matrix[i, i] * (1 + CUSHION) if matrix[i, i] else 1.0
        for j in range(i + 1):
            total = matrix[i, j]
            for k in range(j):
                total -= matrix[i, k] * matrix[j, k]
            matrix[i, j] = total / matrix[j, j] if j < i else math.sqrt(total)
    for i in range(size):
        matrix[i, i] = 1 / matrix[i, i]
        for j in range(i):
            total = 0.0
            for k in range(j, i):
                total += matrix[i, k] * matrix[k, j]
            matrix[i, j] = -total * matrix[i, i]
            matrix[j, i] = 0.0


@inner
def _update_covariance(
    before: ndarray, h: ndarray, variance: ndarray, results: Results, at: int, cross: ndarray, row: ndarray
) -> None:
    """`kalman.update`, into one row of the results. `cross`, (output, state), and `row` are scratch space."""
    after, whitener, gain, kept = results[3][at], results[5][at], results[6][at], results[7][at]
    outputs, size = h.shape
    for i in range(outputs):
        whitener[i, i] = variance[i]
        for j in range(size):
            cross[i, j] = 0.0
    _add_sandwich(h, before, row, whitener)
    _invert_factor(whitener)
    _add_product(h, before, 1.0, cross)
    for j in range(size):
        kept[j, j] = 1.0
        for i in range(outputs):
            white = 0.0
            for k in range(i + 1):
                white += whitener[i, k] * cross[k, j]
            for k in range(i + 1):
                gain[j, k] += white * whitener[i, k]
    _add_product(gain, h, -1.0, kept)
    for i in range(size):
        for j in range(i + 1):
            for k in range(outputs):
                after[i, j] += gain[i, k] * variance[k] * gain[j, k]
    _add_sandwich(kept, before, row, after)


@inner
def _copy(source: ndarray, out: ndarray) -> None:
    for i in range(out.shape[0]):
        for j in range(out.shape[1]):
            out[i, j] = source[i, j]


@in_place
def filter_rows(model: Model, cases: int, room: tuple[ndarray, ndarray, ndarray], results: Results) -> None:
    """Fill results that come as zeros. The first axis of those, and of the model, is time · case.

    Args:
        room: (output, column), (output, state) and (state,).
    """
    a, b, q, y, h, variance = model
    ahead, spread, mean, covariance, white, whitener, gain, _ = results
    error, cross, row = room
    for at in range(len(a)):
        _copy(b[at], ahead[at])
        _copy(q[at], spread[at])
        if at >= cases:
            _add_product(a[at], mean[at - cases], 1.0, ahead[at])
            _add_sandwich(a[at], covariance[at - cases], row, spread[at])
        _update_covariance(spread[at], h[at], variance[at], results, at, cross, row)
        _copy(y[at], error)
        _add_product(h[at], ahead[at], -1.0, error)
        _add_product(whitener[at], error, 1.0, white[at])
        _copy(ahead[at], mean[at])
        _add_product(gain[at], error, 1.0, mean[at])
