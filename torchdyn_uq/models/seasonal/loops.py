"""The CPU's compiled loop for a Toeplitz matrix. `toeplitz.toeplitz_factors` is its way in."""

import math

from numpy import ndarray

from ...support.compiling import in_place


@in_place
def factorise(covariance: ndarray, room: ndarray, upper: ndarray, inverse: ndarray) -> bool:
    """Fill in the transposed Cholesky factors by Schur's algorithm, and the inverse factors by Levinson's.

    Each order is a hyperbolic rotation of the one before. Schur's are taken in the mixed form, which is stable.

    Args:
        room: (2, lag).
        upper, inverse: (series, lag, lag) zeros.

    Returns:
        Whether every matrix is positive definite.
    """
    size = covariance.shape[1]
    rest, backward = room[0], room[1]
    for series in range(len(covariance)):
        if not covariance[series, 0] > 0:
            return False
        root = math.sqrt(covariance[series, 0])
        for j in range(size):
            upper[series, 0, j] = rest[j] = covariance[series, j] / root
            backward[j] = 0.0
        inverse[series, 0, 0] = backward[0] = 1 / root
        for order in range(1, size):
            reflection = rest[order] / upper[series, order - 1, order - 1]
            if not abs(reflection) < 1:
                return False
            cosine = math.sqrt((1 - reflection) * (1 + reflection))
            gain = 1 / cosine
            earlier, column, other = upper[series, order - 1, order - 1 :], upper[series, order, order:], rest[order:]
            for j in range(len(column)):
                column[j] = (earlier[j] - reflection * other[j]) * gain
                other[j] = cosine * other[j] - reflection * column[j]
            earlier, row, other = inverse[series, order - 1], inverse[series, order, 1:], backward[1:]
            inverse[series, order, 0] = -reflection * backward[0] * gain
            backward[0] *= gain
            for j in range(order):
                row[j] = (earlier[j] - reflection * other[j]) * gain
                other[j] = cosine * other[j] - reflection * row[j]
    return True
