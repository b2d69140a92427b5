"""The CPU's compiled loops over the rows of a hidden state's segments. `hidden_operators` is their way in.

A `Part` is the dynamics or the emission: (weights, directions, factors, substeps, the place of its numbers in
`vector`). With no substeps it is `TanhLayer`, and otherwise a polynomial `VectorField`.
Its input z is a one, the state, and then any controls. Arrays are (row, segment, ·).
"""

import math

import numpy as np
from numpy import ndarray

from ..gp.loops import runge_kutta_stage
from ..support.compiling import compiled, inner, widest_vectors
from ..support.integrate import OFFSETS, WEIGHTS

Part = tuple[ndarray, ndarray, ndarray, int, int]
#: A part's value, its Jacobian in the state, each stage's features and three rows of scratch space, and each stage's
#: Jacobian.
Work = tuple[ndarray, ndarray, ndarray, ndarray]
#: What is wanted beside the value: nothing, the Jacobian, or also the derivatives in the part's numbers.
#: Numba would compile a function anew for each plain integer constant.
VALUE, JACOBIAN, DESIGN = np.arange(3)


@compiled()
def _work_for(part: Part, size: int) -> Work:
    features, outputs = part[0].shape
    stages = 4 * part[3]
    matrices = np.empty((stages, size, size))
    return np.empty(outputs), np.empty((outputs, size)), np.empty((stages + 3, features)), matrices


@inner
def _tanh_layer(part: Part, z: ndarray, work: Work, wanted: int, design: ndarray) -> None:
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
    value, _, features, jacobians = work
    size = len(value)
    stages = 4 * substeps
    point = features[stages]
    state = point[1 : 1 + size]
    slope = features[stages + 1, :size]
    start = features[stages + 2, :size]
    for j in range(len(z)):
        point[j] = z[j]
    for stage in range(stages):
        for k in range(size):
            slope[k] = 0.0
            for j in range(size if wanted else 0):
                jacobians[stage, k, j] = 0.0
        for term in range(len(weights)):
            product = 1.0
            for place in range(len(factors)):
                product *= point[factors[place, term]]
            features[stage, term] = product
            for k in range(size):
                slope[k] += product * weights[term, k]
            for place in range(len(factors) if wanted else 0):
                if 0 < factors[place, term] <= size:
                    rest = 1.0
                    for other in range(len(factors)):
                        rest *= 1.0 if other == place else point[factors[other, term]]
                    for k in range(size):
                        jacobians[stage, k, factors[place, term] - 1] += rest * weights[term, k]
        runge_kutta_stage(stage, 1 / substeps, slope, state, start, value)


@inner
def _flow_adjoint(part: Part, work: Work, wanted: int, design: ndarray) -> None:
    """`integrate.rk4_adjoint` of `_flow`, for one output after another."""
    weights, _, _, substeps, _ = part
    value, jacobian, features, jacobians = work
    size = len(value)
    stages = 4 * substeps
    along_end = features[stages]
    along_slope = features[stages + 1]
    along_point = features[stages + 2]
    for k in range(size):
        for j in range(size):
            jacobian[k, j] = 1.0 * (j == k)
            along_point[j] = 0.0
        for stage in range(stages - 1, -1, -1):
            phase = stage % 4
            for j in range(size):
                if phase == 3:
                    along_end[j] = jacobian[k, j]
                along_slope[j] = (WEIGHTS[phase] * along_end[j] + OFFSETS[phase] * along_point[j]) / substeps
            for j in range(size):
                total = 0.0
                for i in range(size):
                    total += along_slope[i] * jacobians[stage, i, j]
                along_point[j] = total
                jacobian[k, j] += total
            for term in range(len(weights) if wanted == DESIGN else 0):
                for j in range(size):
                    design[k, term * size + j] += along_slope[j] * features[stage, term]


@inner
def _evaluate(part: Part, z: ndarray, work: Work, wanted: int, design: ndarray) -> None:
    """Fill `work`. The derivatives in the part's numbers are added to `design`."""
    if not part[3]:
        return _tanh_layer(part, z, work, wanted, design)
    _flow(part, z, work, wanted)
    if wanted:
        _flow_adjoint(part, work, wanted, design)
    return None


@inner
def _place(z: ndarray, first: int, values: ndarray, row: int, segment: int) -> None:
    for j in range(values.shape[2]):
        z[first + j] = values[row, segment, j]


@compiled()
def replay(
    parts: tuple[Part, Part], y: ndarray, controls: ndarray, first: ndarray, gain: ndarray, out: tuple[ndarray, ...]
) -> None:
    """`hidden_operators.replay`. `out` takes the states before and after each row is seen, and the plain errors."""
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
    """Add `hidden_operators.design` to out (row, segment, output, number + 1), but for its last column."""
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
def _condition(
    mean: ndarray, covariance: ndarray, sensor: ndarray, error: float, variance: float, gain: ndarray
) -> None:
    """On one output, in Joseph's form."""
    size = len(mean)
    spread = variance
    for i in range(size):
        gain[size + i] = 0.0
        for j in range(size):
            gain[size + i] += covariance[i, j] * sensor[j]
        spread += sensor[i] * gain[size + i]
    for i in range(size):
        gain[i] = gain[size + i] / spread
        mean[i] += gain[i] * error
    for i in range(size):
        left = 0.0
        for j in range(size):
            covariance[i, j] -= gain[i] * gain[size + j]
            left += covariance[i, j] * sensor[j]
        for j in range(size):
            covariance[i, j] += (variance * gain[i] - left) * gain[j]


@compiled()
def track(
    parts: tuple[Part, Part], y: ndarray, controls: ndarray, noise: ndarray, begins: ndarray, out: tuple[ndarray, ...]
) -> None:
    """`extended.track`, with the variances of the process and then of the outputs in `noise`.

    `out` takes each row's predicted mean and covariance, its transition matrix, and the emission's value and matrix.
    The first two come filled with the first belief, which holds up to the row at which a segment `begins`.
    """
    dynamics, emission = parts
    means, covariances, transition_matrices, expected, sensor_matrices = out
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
                    sensor_matrices[t, s, k, j] = seen[1][k, j]
                    error -= seen[1][k, j] * (mean[j] - means[t, s, j])
                if not math.isnan(y[t, s, k]):
                    _condition(mean, covariance, sensor_matrices[t, s, k], error, noise[size + k], gain)
            if t + 1 == len(y) or t < begins[s]:
                continue
            _place(z, 1 + size, controls, t, s)
            _evaluate(dynamics, z, moved, JACOBIAN, none)
            half.fill(0.0)
            _add_product(half, 1.0, moved[1], covariance)
            for i in range(size):
                means[t + 1, s, i] = moved[0][i]
                for j in range(size):
                    transition_matrices[t + 1, s, i, j] = moved[1][i, j]
                    total = noise[i] * (i == j)
                    for k in range(size):
                        total += half[i, k] * moved[1][j, k]
                    covariances[t + 1, s, i, j] = total
