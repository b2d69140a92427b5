"""The CPU's compiled loop over the steps of a window's regression. `drawn_map.autoregress` is its way in."""

import math

import numpy as np
from numpy import ndarray

from ...gp.loops import dot, kernel_row
from ...support.compiling import in_place, inner

#: For each column, a `NoiseLaw`'s driver; that one's centre and scale, the power and the floor; its knots; its heights.
Law = tuple[ndarray, ndarray, ndarray, ndarray]


def room_for(basis: int, centres: ndarray, columns: int) -> tuple[ndarray, ndarray, ndarray, ndarray]:
    """The basis, the kernel's location and its scratch space, and the level."""
    return np.ones(basis), np.empty(len(centres)), np.empty(centres.shape[1]), np.empty(columns)


@inner
def _error_factor(law: Law, column: int, newest: ndarray) -> float:
    """`NoiseLaw` for one column, after a standardised row."""
    driver, numbers, knots, heights = law
    x = numbers[column, 0] + numbers[column, 1] * newest[driver[column]]
    line = heights[column, 0]
    for k in range(1, knots.shape[1]):
        passed = (x - knots[column, k - 1]) / max(knots[column, k] - knots[column, k - 1], 1e-100)
        line += min(max(passed, 0.0), 1.0) * (heights[column, k] - heights[column, k - 1])
    return math.sqrt((x * x + numbers[column, 3] ** 2) ** numbers[column, 2] * math.exp(line))


@in_place
def autoregress(
    rows: ndarray,
    controls: ndarray,
    coefficients: ndarray,
    kernel: tuple[ndarray, ndarray, int],
    relative: ndarray,
    box: ndarray,
    law: Law,
    lags: int,
    room: tuple[ndarray, ndarray, ndarray, ndarray],
) -> None:
    """One regression's steps, chain by chain, so that a chain's coefficients stay in the cache.

    Args:
        rows: (chain, time · column) the window, and then each step's error, to which the prediction is added.
        controls: (origin, time, control).
        coefficients: (draw, column, basis). Consecutive chains share a draw, as they do an origin.
        kernel: its projection (component, input), its centres (component, centre) and its kind. There may be no centre.
        relative: (column,) ones where the last row is taken out as a level.
        box: (chain, column, 2) the lowest and the highest values.
        law: of the errors' size. It has no rows if they have one size.
    """
    projection, centres, kind = kernel
    basis, location, scratch, level = room
    columns = coefficients.shape[1]
    size = lags * columns
    x = basis[1 : len(basis) - len(scratch)]
    for chain in range(len(rows)):
        own = coefficients[chain * len(coefficients) // len(rows)]
        driving = controls[chain * len(controls) // len(rows)]
        for step in range(rows.shape[1] // columns - lags):
            window = rows[chain, step * columns :]
            for k in range(columns):
                level[k] = relative[k] * window[size - columns + k]
            for j in range(size):
                x[j] = window[j]
            for k in range(columns):
                for j in range(k, size if relative[k] else 0, columns):
                    x[j] -= level[k]
            for j in range(len(x) - size):
                x[size + j] = driving[step + j // driving.shape[1], j % driving.shape[1]]
            if len(scratch):
                for j in range(len(location)):
                    location[j] = dot(x, projection[j])
                kernel_row(location, centres, kind, basis[1 + len(x) :], scratch)
            for k in range(columns):
                factor = _error_factor(law, k, window[size - columns :]) if len(law[0]) else 1.0
                value = factor * window[size + k] + level[k] + dot(basis, own[k])
                lowest, highest = box[chain, k, 0], box[chain, k, 1]
                window[size + k] = lowest if value < lowest else highest if value > highest else value
