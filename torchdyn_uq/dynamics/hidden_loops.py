"""The CPU's compiled loops over the rows of a hidden state's segments. `hidden_fused` is their way in from torch.

A `Part` is the dynamics or the emission: (weights, directions, factors, substeps, the place of its numbers in
`vector`). With no substeps it is `TanhLayer`, and otherwise a polynomial `VectorField`.
Its input z is a one, the state, and then any controls. Arrays are (row, segment, ·).
"""

import math

import numpy as np
from numpy import ndarray

from ..support.compiling import compiled, inner, widest_vectors

Part = tuple[ndarray, ndarray, ndarray, int, int]
#: A part's value, its Jacobian in the state, and scratch space: each stage's features, and matrices.
Work = tuple[ndarray, ndarray, ndarray, ndarray]
#: What is wanted beside the value: nothing, the Jacobian, or also the derivatives in the part's numbers.
#: Numba would compile a function anew for each plain integer constant.
VALUE, JACOBIAN, DESIGN = np.arange(3)


@compiled()
def _work_for(part: Part, size: int) -> Work:
    features, outputs = part[0].shape
    stages = 4 * part[3]
    matrices = np.empty((stages + 4, size, size))
    return np.empty(outputs), np.empty((outputs, size)), np.empty((stages + 4, features)), matrices


@inner
def _ridges(part: Part, z: ndarray, work: Work, wanted: int, design: ndarray) -> None:
    weights, directions, _, _, first = part
    value, jacobian, _, _ = work
    terms, ridges = directions.shape
    outputs, size = jacobian.shape
    for k in range(outputs):
        value[k] = 0.0
        for j in range(terms):
            value[k] += z[j] * weights[j, k]
        for j in range(size if wanted else 0):
            jacobian[k, j] = weights[1 + j, k]
        for j in range(terms if wanted == DESIGN else 0):
            design[k, first + j * outputs + k] += z[j]
    for r in range(ridges):
        along = 0.0
        for j in range(terms):
            along += z[j] * directions[j, r]
        ridge = 1 - 2 / (1 + math.exp(2 * along))  # tanh, at a third of the cost
        for k in range(outputs):
            value[k] += ridge * weights[terms + r, k]
        for k in range(outputs if wanted else 0):
            slope = (1 - ridge * ridge) * weights[terms + r, k]
            for j in range(size):
                jacobian[k, j] += slope * directions[1 + j, r]
            if wanted == DESIGN:
                design[k, first + (terms + r) * outputs + k] += ridge
                for j in range(terms):
                    design[k, first + weights.size + j * ridges + r] += slope * z[j]


@inner
def _flow(part: Part, z: ndarray, work: Work, wanted: int) -> None:
    """Runge-Kutta forwards. Each stage's features and Jacobian are kept."""
    weights, _, factors, substeps, _ = part
    value, _, features, matrices = work
    size = len(value)
    at = 4 * substeps
    slope = 4 * substeps + 1
    total = 4 * substeps + 2
    for j in range(len(z)):
        features[at, j] = z[j]
    for stage in range(4 * substeps):
        for k in range(size):
            features[slope, k] = 0.0
            for j in range(size if wanted else 0):
                matrices[stage, k, j] = 0.0
        for term in range(len(weights)):
            product = 1.0
            for place in range(len(factors)):
                product *= features[at, factors[place, term]]
            features[stage, term] = product
            for k in range(size):
                features[slope, k] += product * weights[term, k]
            for place in range(len(factors) if wanted else 0):
                if 0 < factors[place, term] <= size:
                    rest = 1.0
                    for other in range(len(factors)):
                        rest *= 1.0 if other == place else features[at, factors[other, term]]
                    for k in range(size):
                        matrices[stage, k, factors[place, term] - 1] += rest * weights[term, k]
        phase = stage % 4
        for k in range(size):
            change = features[slope, k] / substeps
            if phase == 0:
                value[k] = features[total, k] = features[at, 1 + k]
            features[total, k] += change / (3 if 0 < phase < 3 else 6)
            if phase == 3:
                value[k] = features[total, k]
            features[at, 1 + k] = value[k] + (0.5, 0.5, 1.0, 0.0)[phase] * change


@inner
def _flow_backwards(part: Part, work: Work, wanted: int, design: ndarray) -> None:
    """The derivatives of `_flow`, for one output after another."""
    weights, _, _, substeps, _ = part
    value, jacobian, features, matrices = work
    size = len(value)
    pull = 4 * substeps
    gain = 4 * substeps + 1
    carried = 4 * substeps + 2
    for k in range(size):
        for j in range(size):
            jacobian[k, j] = 1.0 * (j == k)
            features[carried, j] = 0.0
        for stage in range(4 * substeps - 1, -1, -1):
            phase = stage % 4
            share = 1 / (3 if 0 < phase < 3 else 6)
            reach = (0.5, 0.5, 1.0, 0.0)[phase]
            for j in range(size):
                if phase == 3:
                    features[pull, j] = jacobian[k, j]
                features[gain, j] = (share * features[pull, j] + reach * features[carried, j]) / substeps
            for j in range(size):
                through = 0.0
                for i in range(size):
                    through += features[gain, i] * matrices[stage, i, j]
                features[carried, j] = through
                jacobian[k, j] += through
            for term in range(len(weights) if wanted == DESIGN else 0):
                for j in range(size):
                    design[k, term * size + j] += features[gain, j] * features[stage, term]


@inner
def _evaluate(part: Part, z: ndarray, work: Work, wanted: int, design: ndarray) -> None:
    """Fill `work`. The derivatives in the part's numbers are added to `design`."""
    if not part[3]:
        return _ridges(part, z, work, wanted, design)
    _flow(part, z, work, wanted)
    if wanted:
        _flow_backwards(part, work, wanted, design)
    return None


@inner
def _place(z: ndarray, first: int, values: ndarray, row: int, segment: int) -> None:
    for j in range(values.shape[2]):
        z[first + j] = values[row, segment, j]


@compiled()
def replay(
    parts: tuple[Part, Part], y: ndarray, controls: ndarray, first: ndarray, gain: ndarray, out: tuple[ndarray, ...]
) -> None:
    """`identification.replayed`. `out` takes the states before and after each row is seen, and the plain errors."""
    dynamics, emission = parts
    before, after, errors = out
    size = first.shape[1]
    moved = _work_for(dynamics, size)
    seen = _work_for(emission, size)
    z = np.ones(1 + size + controls.shape[2])
    none = np.empty((0, 0))
    for s in range(y.shape[1]):
        for j in range(size):
            z[1 + j] = first[s, j]
        for t in range(len(y)):
            _evaluate(emission, z, seen, VALUE, none)
            for k in range(y.shape[2]):
                errors[t, s, k] = y[t, s, k] - seen[0][k]
            for j in range(size):
                before[t, s, j] = z[1 + j]
                for k in range(y.shape[2]):
                    z[1 + j] += gain[t, s, j, k] * errors[t, s, k]
                after[t, s, j] = z[1 + j]
            _place(z, 1 + size, controls, t, s)
            _evaluate(dynamics, z, moved, VALUE, none)
            for j in range(size):
                z[1 + j] = moved[0][j]


@inner
def _add_product(out: ndarray, sign: float, matrix: ndarray, values: ndarray) -> None:
    """out += sign · matrix @ values. A free run's gains are mostly zero."""
    widest_vectors()
    for i in range(matrix.shape[0]):
        for k in range(matrix.shape[1]):
            factor = sign * matrix[i, k]
            if factor != 0:
                for j in range(values.shape[1]):
                    out[i, j] += factor * values[k, j]


@compiled()
def design(
    parts: tuple[Part, Part], controls: ndarray, states: tuple[ndarray, ...], gains: tuple[ndarray, ...], out: ndarray
) -> None:
    """Add `identification._design` to out (row, segment, output, number + 1), but for its last column."""
    widest_vectors()
    dynamics, emission = parts
    before, after = states
    gain, whitener = gains
    size = before.shape[2]
    numbers = out.shape[3] - 1
    moved = _work_for(dynamics, size)
    seen = _work_for(emission, size)
    z = np.ones(1 + size + controls.shape[2])
    slope = np.empty((size, numbers))
    onward = np.empty((size, numbers))
    shown = np.empty((out.shape[2], numbers))
    for s in range(out.shape[1]):
        slope.fill(0.0)
        for t in range(len(out)):
            shown.fill(0.0)
            onward.fill(0.0)
            _place(z, 1, before, t, s)
            _evaluate(emission, z, seen, DESIGN, shown)
            _add_product(shown, 1.0, seen[1], slope)
            _add_product(out[t, s], -1.0, whitener[t, s], shown)
            _add_product(slope, -1.0, gain[t, s], shown)
            _place(z, 1, after, t, s)
            _place(z, 1 + size, controls, t, s)
            _evaluate(dynamics, z, moved, DESIGN, onward)
            _add_product(onward, 1.0, moved[1], slope)
            slope, onward = onward, slope


@inner
def _condition(mean: ndarray, covariance: ndarray, view: ndarray, error: float, variance: float, gain: ndarray) -> None:
    """On one output, in Joseph's form."""
    size = len(mean)
    spread = variance
    for i in range(size):
        gain[size + i] = 0.0
        for j in range(size):
            gain[size + i] += covariance[i, j] * view[j]
        spread += view[i] * gain[size + i]
    for i in range(size):
        gain[i] = gain[size + i] / spread
        mean[i] += gain[i] * error
    for i in range(size):
        left = 0.0
        for j in range(size):
            covariance[i, j] -= gain[i] * gain[size + j]
            left += covariance[i, j] * view[j]
        for j in range(size):
            covariance[i, j] += (variance * gain[i] - left) * gain[j]


@compiled()
def track(
    parts: tuple[Part, Part], y: ndarray, controls: ndarray, noise: ndarray, begins: ndarray, out: tuple[ndarray, ...]
) -> None:
    """`extended.track`, with the variances of the process and then of the outputs in `noise`.

    `out` takes each row's predicted mean and covariance, its link's matrix, and the emission's value and matrix. The
    first two come filled with the first belief, which holds up to the row at which a segment `begins`.
    """
    dynamics, emission = parts
    means, covariances, links, expected, views = out
    size = means.shape[2]
    none = np.empty((0, 0))
    moved = _work_for(dynamics, size)
    seen = _work_for(emission, size)
    z = np.ones(1 + size + controls.shape[2])
    mean = z[1 : 1 + size]
    covariance = np.empty((size, size))
    half = np.empty((size, size))
    gain = np.empty(2 * size)
    for s in range(y.shape[1]):
        for t in range(len(y)):
            _place(z, 1, means, t, s)
            _evaluate(emission, z, seen, JACOBIAN, none)
            for i in range(size):
                for j in range(size):
                    covariance[i, j] = (covariances[t, s, i, j] + covariances[t, s, j, i]) / 2
            for k in range(y.shape[2]):
                expected[t, s, k] = seen[0][k]
                error = y[t, s, k] - seen[0][k]
                for j in range(size):
                    views[t, s, k, j] = seen[1][k, j]
                    error -= seen[1][k, j] * (mean[j] - means[t, s, j])
                if not math.isnan(y[t, s, k]):
                    _condition(mean, covariance, views[t, s, k], error, noise[size + k], gain)
            if t + 1 == len(y) or t < begins[s]:
                continue
            _place(z, 1 + size, controls, t, s)
            _evaluate(dynamics, z, moved, JACOBIAN, none)
            half.fill(0.0)
            _add_product(half, 1.0, moved[1], covariance)
            for i in range(size):
                means[t + 1, s, i] = moved[0][i]
                for j in range(size):
                    links[t + 1, s, i, j] = moved[1][i, j]
                    total = noise[i] * (i == j)
                    for k in range(size):
                        total += half[i, k] * moved[1][j, k]
                    covariances[t + 1, s, i, j] = total
