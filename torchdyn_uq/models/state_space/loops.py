"""The CPU's compiled loops over the rows of a hidden state's segments. `operators` is their way in.

A `Part` is the dynamics or the emission: (weights, directions, factors, substeps, the place of its numbers in
`vector`). With no substeps it is `TanhLayer`, and otherwise a polynomial `VectorField`.
Its input z is a one, the state, and then any controls. Segments run side by side as `Lanes`, so arrays are
(block of segments, row, ·).
"""

import numpy as np
from numpy import ndarray

from ...support.compiling import in_place, inner
from ...support.lanes import WIDTH, Lanes, as_lanes, everywhere, scratch, tanh, where_less
from ...support.runge_kutta import OFFSETS, WEIGHTS, runge_kutta_stage

Part = tuple[ndarray, ndarray, ndarray, int, int]
#: A part's value, its Jacobian in the state, each stage's features and three rows of scratch space, and each stage's
#: Jacobian.
Work = tuple[ndarray, ndarray, ndarray, ndarray]
#: What is wanted beside the value: nothing, the Jacobian, or also the derivatives in the part's numbers.
#: Numba would compile a function anew for each plain integer constant.
VALUE, JACOBIAN, DESIGN = np.arange(3)


def work_for(part: Part, size: int) -> Work:
    """Room to evaluate a part at a state of this size."""
    features, outputs = part[0].shape
    stages = 4 * part[3]
    return scratch(outputs), scratch(outputs, size), scratch(stages + 3, features), scratch(stages, size, size)


@inner
def _in_lanes(work: Work) -> Work:
    return as_lanes(work[0]), as_lanes(work[1]), as_lanes(work[2]), as_lanes(work[3])


@inner
def _tanh_layer(part: Part, z: ndarray, work: Work, wanted: int, design: ndarray) -> None:
    weights, directions, _, _, first = part
    value, jacobian, features, _ = work
    terms, ridges = directions.shape
    outputs, size = jacobian.shape
    for j in range(terms):
        features[0, j] = z[j]
    for r in range(ridges):
        along = everywhere(0.0)
        for j in range(terms):
            along += z[j] * directions[j, r]
        features[0, terms + r] = tanh(along)
    for k in range(outputs):
        total = everywhere(0.0)
        for j in range(terms + ridges):
            total += features[0, j] * weights[j, k]
        value[k] = total
    for k in range(outputs if wanted else 0):
        for r in range(ridges):
            features[1, r] = (1 - features[0, terms + r] * features[0, terms + r]) * weights[terms + r, k]
        for j in range(size):
            total = everywhere(weights[1 + j, k])
            for r in range(ridges):
                total += features[1, r] * directions[1 + j, r]
            jacobian[k, j] = total
        if wanted == DESIGN:
            for j in range(terms + ridges):
                design[k, first + j * outputs + k] += features[0, j]
            for j in range(terms):
                for r in range(ridges):
                    design[k, first + weights.size + j * ridges + r] += features[1, r] * z[j]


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
            slope[k] = everywhere(0.0)
            for j in range(size if wanted else 0):
                jacobians[stage, k, j] = everywhere(0.0)
        for term in range(len(weights)):
            product = everywhere(1.0)
            for place in range(len(factors)):
                product *= point[factors[place, term]]
            features[stage, term] = product
            for k in range(size):
                slope[k] += product * weights[term, k]
            for place in range(len(factors) if wanted else 0):
                if 0 < factors[place, term] <= size:
                    rest = everywhere(1.0)
                    for other in range(len(factors)):
                        if other != place:
                            rest *= point[factors[other, term]]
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
            jacobian[k, j] = everywhere(j == k)
            along_point[j] = everywhere(0.0)
        for stage in range(stages - 1, -1, -1):
            phase = stage % 4
            for j in range(size):
                if phase == 3:
                    along_end[j] = jacobian[k, j]
                along_slope[j] = WEIGHTS[phase] / substeps * along_end[j] + OFFSETS[phase] / substeps * along_point[j]
            for j in range(size):
                total = everywhere(0.0)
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
def _place(z: ndarray, first: int, values: ndarray) -> None:
    for j in range(len(values)):
        z[first + j] = values[j]


@inner
def _store(out: ndarray, block: int, values: ndarray) -> None:
    """Into out (segment, ·), a block's values (·, WIDTH)."""
    for lane in range(min(WIDTH, len(out) - WIDTH * block)):
        for j in range(min(len(values), out.shape[1])):
            out[WIDTH * block + lane, j] = values[j, lane]


@inner
def _load(values: ndarray, block: int, source: ndarray) -> None:
    """The inverse of `_store`."""
    for lane in range(min(WIDTH, len(source) - WIDTH * block)):
        for j in range(source.shape[1]):
            values[j, lane] = source[WIDTH * block + lane, j]


@in_place
def replay(
    parts: tuple[Part, Part],
    work: tuple[Work, Work, ndarray],
    given: tuple[ndarray, ...],
    room: ndarray,
    out: tuple[ndarray, ndarray, ndarray],
) -> None:
    """`operators.replay`, whose arrays (row, segment, ·) are `out`.

    Args:
        given: those of a `HeldFilter`.
        room: (2, output).
    """
    dynamics, emission = parts
    moved, seen, z = _in_lanes(work[0]), _in_lanes(work[1]), as_lanes(work[2])
    y, controls, first = as_lanes(given[0]), as_lanes(given[1]), as_lanes(given[2])
    gain, whitener = as_lanes(given[3]), as_lanes(given[4])
    errors, white = as_lanes(room[0]), as_lanes(room[1])
    size = first.shape[2]
    for s in range(len(y)):
        _place(z, 1, first[s, 0])
        for t in range(y.shape[1]):
            _store(out[0][t], s, work[2][1:])
            _evaluate(emission, z, seen, VALUE, seen[1])
            for k in range(len(errors)):
                errors[k] = y[s, t, k] - seen[0][k]
            for j in range(size):
                for k in range(len(errors)):
                    z[1 + j] += gain[s, t, j, k] * errors[k]
            for j in range(len(errors)):
                white[j] = everywhere(0.0)
                for k in range(len(errors)):
                    white[j] += whitener[s, t, j, k] * errors[k]
            _store(out[1][t], s, work[2][1:])
            _store(out[2][t], s, room[1])
            _place(z, 1 + size, controls[s, t])
            _evaluate(dynamics, z, moved, VALUE, moved[1])
            _place(z, 1, moved[0])


@inner
def _clear(values: ndarray) -> None:
    for i in range(values.shape[0]):
        for j in range(values.shape[1]):
            values[i, j] = everywhere(0.0)


@inner
def _add_product(out: ndarray, sign: float, matrix: ndarray, values: ndarray) -> None:
    """out += sign · matrix @ values. Three terms are taken at a time, since the time goes to reading and writing."""
    whole = len(values) - len(values) % 3
    for i in range(len(out)):
        for k in range(0, whole, 3):
            a = sign * matrix[i, k]
            b = sign * matrix[i, k + 1]
            c = sign * matrix[i, k + 2]
            for j in range(out.shape[1]):
                out[i, j] += a * values[k, j] + b * values[k + 1, j] + c * values[k + 2, j]
        for k in range(whole, len(values)):
            a = sign * matrix[i, k]
            for j in range(out.shape[1]):
                out[i, j] += a * values[k, j]


@in_place
def design(
    parts: tuple[Part, Part],
    work: tuple[Work, Work, ndarray],
    given: tuple[ndarray, ...],
    states: tuple[ndarray, ndarray],
    room: tuple[ndarray, ndarray, ndarray, ndarray],
    out: ndarray,
) -> None:
    """`operators.design` as out (row, segment, output, number + 1), but for its last column.

    Args:
        given, states: those of a `HeldFilter`, and a replay's states.
        room: two arrays (state, number), and two (output, number).
    """
    dynamics, emission = parts
    moved, seen, z = _in_lanes(work[0]), _in_lanes(work[1]), as_lanes(work[2])
    controls, gain, whitener = as_lanes(given[1]), as_lanes(given[3]), as_lanes(given[4])
    slope, onward, shown, white = as_lanes(room[0]), as_lanes(room[1]), as_lanes(room[2]), as_lanes(room[3])
    for s in range(len(gain)):
        _clear(slope)
        for t in range(len(out)):
            _clear(shown)
            _load(work[2][1:], s, states[0][t])
            _evaluate(emission, z, seen, DESIGN, shown)
            _add_product(shown, 1.0, seen[1], slope)
            _clear(white)
            _add_product(white, -1.0, whitener[s, t], shown)
            for lane in range(min(WIDTH, out.shape[1] - WIDTH * s)):
                for k in range(white.shape[0]):
                    for j in range(white.shape[1]):
                        out[t, WIDTH * s + lane, k, j] = room[3][k, j, lane]
            _add_product(slope, -1.0, gain[s, t], shown)
            _clear(onward)
            _load(work[2][1:], s, states[1][t])
            _place(z, 1 + len(slope), controls[s, t])
            _evaluate(dynamics, z, moved, DESIGN, onward)
            _add_product(onward, 1.0, moved[1], slope)
            slope, onward = onward, slope


@inner
def _condition(
    mean: ndarray, covariance: ndarray, sensor: ndarray, error: Lanes, variance: float, room: ndarray
) -> None:
    """On one output, in Joseph's form."""
    size = len(mean)
    gain = room[0]
    cross = room[1]
    spread = everywhere(variance)
    for i in range(size):
        cross[i] = everywhere(0.0)
        for j in range(size):
            cross[i] += covariance[i, j] * sensor[j]
        spread += sensor[i] * cross[i]
    for i in range(size):
        gain[i] = cross[i] / spread
        mean[i] += gain[i] * error
    for i in range(size):
        left = everywhere(0.0)
        for j in range(size):
            covariance[i, j] -= gain[i] * cross[j]
            left += covariance[i, j] * sensor[j]
        for j in range(size):
            covariance[i, j] += (variance * gain[i] - left) * gain[j]


@in_place
def extended_kalman_filter(
    parts: tuple[Part, Part],
    work: tuple[Work, Work, ndarray],
    given: tuple[ndarray, ndarray, ndarray, ndarray],
    noise: ndarray,
    room: tuple[ndarray, ndarray],
    out: tuple[ndarray, ...],
) -> None:
    """`extended.track`, with the variances of the process and then of the outputs in `noise`.

    Args:
        given: y with zeros for its gaps, ones where it is seen, the controls, and ones while a segment is waiting.
        room: two arrays (1 + state, state).
        out: each row's predicted mean and covariance, its transition matrix, and the emission's value and matrix.
            The first two come filled with the first belief, which holds while a segment waits.
    """
    dynamics, emission = parts
    moved, shown, z = _in_lanes(work[0]), _in_lanes(work[1]), as_lanes(work[2])
    y, seen, controls, waiting = as_lanes(given[0]), as_lanes(given[1]), as_lanes(given[2]), as_lanes(given[3])
    means, covariances, transition_matrices = as_lanes(out[0]), as_lanes(out[1]), as_lanes(out[2])
    expected, sensor_matrices = as_lanes(out[3]), as_lanes(out[4])
    size = means.shape[2]
    mean = z[1 : 1 + size]
    covariance = as_lanes(room[0])[:size]
    spare = as_lanes(room[1])
    for s in range(len(y)):
        for t in range(y.shape[1]):
            _place(z, 1, means[s, t])
            _evaluate(emission, z, shown, JACOBIAN, spare)
            for i in range(size):
                for j in range(size):
                    covariance[i, j] = (covariances[s, t, i, j] + covariances[s, t, j, i]) * 0.5
            for k in range(y.shape[2]):
                expected[s, t, k] = shown[0][k]
                error = y[s, t, k] - shown[0][k]
                for j in range(size):
                    sensor_matrices[s, t, k, j] = shown[1][k, j] * seen[s, t, k]
                    error -= shown[1][k, j] * (mean[j] - means[s, t, j])
                _condition(mean, covariance, sensor_matrices[s, t, k], error, noise[size + k], spare)
            if t + 1 == y.shape[1]:
                break
            _place(z, 1 + size, controls[s, t])
            _evaluate(dynamics, z, moved, JACOBIAN, spare)
            _clear(spare)
            _add_product(spare[:size], 1.0, moved[1], covariance)
            waits = waiting[s, t + 1]
            for i in range(size):
                means[s, t + 1, i] = where_less(0.0, waits, means[s, t + 1, i], moved[0][i])
                for j in range(size):
                    transition_matrices[s, t + 1, i, j] = where_less(0.0, waits, 0.0, moved[1][i, j])
                    total = everywhere(noise[i] * (i == j))
                    for k in range(size):
                        total += spare[i, k] * moved[1][j, k]
                    covariances[s, t + 1, i, j] = where_less(0.0, waits, covariances[s, t + 1, i, j], total)
