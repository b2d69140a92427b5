"""The CPU's compiled loops for the flow of a polynomial field, `WIDTH` points at a time. See `gp.vector_field`.

Inputs are (point, 1 + state + control), with a one in front. `lengths` are (1 or point,) those of the steps, `factors`
are those of `monomial_index`, and coefficients are (group, term, state). Consecutive points share a group.
"""

from numpy import ndarray

from ..support.compiling import in_place, inner
from ..support.lanes import WIDTH, Lanes, as_lanes, everywhere, scratch
from ..support.runge_kutta import OFFSETS, WEIGHTS, runge_kutta_stage

#: The lanes' inputs and then their length; their coefficients; each stage's inputs and monomials; and three states.
Room = tuple[ndarray, ndarray, ndarray, ndarray, ndarray]


def room_for(inputs: int, terms: int, size: int, substeps: int) -> Room:
    """Make the scratch space of `flow`."""
    stages = 4 * substeps
    return scratch(inputs + 1), scratch(terms, size), scratch(stages, inputs), scratch(stages, terms), scratch(3, size)


@inner
def _load(inputs: ndarray, lengths: ndarray, coefficients: ndarray, first: int, room: Room) -> None:
    """Fill the lanes with the points from `first` on. Copies of the last point fill up any that are spare."""
    members = len(inputs) // len(coefficients)
    for lane in range(WIDTH):
        i = min(first + lane, len(inputs) - 1)
        for k in range(inputs.shape[1]):
            room[0][k, lane] = inputs[i, k]
        room[0][-1, lane] = lengths[i % len(lengths)]
        if not first or len(coefficients) > 1:
            for term in range(coefficients.shape[1]):
                for k in range(coefficients.shape[2]):
                    room[1][term, k, lane] = coefficients[i // members, term, k]


@inner
def _integrate(factors: ndarray, room: Room) -> None:
    """Move the lanes' states to the end of their step, and record each stage."""
    z, weights, points, basis = as_lanes(room[0]), as_lanes(room[1]), as_lanes(room[2]), as_lanes(room[3])
    states = as_lanes(room[4])
    slope = states[0]
    for stage in range(len(points)):
        for k in range(points.shape[1]):
            points[stage, k] = z[k]
        for term in range(factors.shape[1]):
            value = z[-1]
            for factor in range(len(factors)):
                value *= z[factors[factor, term]]
            basis[stage, term] = value
        for k in range(len(slope)):
            total = everywhere(0.0)
            for term in range(factors.shape[1]):
                total += basis[stage, term] * weights[term, k]
            slope[k] = total
        runge_kutta_stage(stage, 4 / len(points), slope, z[1:], states[1], states[2])


@inner
def _store(lanes: ndarray, first: int, out: ndarray) -> None:
    """Copy lanes (value, WIDTH) to the rows of out (point, value) from `first` on."""
    for lane in range(min(WIDTH, len(out) - first)):
        for k in range(out.shape[1]):
            out[first + lane, k] = lanes[k, lane]


@in_place
def flow(inputs: ndarray, lengths: ndarray, factors: ndarray, coefficients: ndarray, room: Room, out: ndarray) -> None:
    """Fill out (point, state) with the states one step later."""
    for first in range(0, len(inputs), WIDTH):
        _load(inputs, lengths, coefficients, first, room)
        _integrate(factors, room)
        _store(room[0][1:], first, out)


@inner
def _jacobian(point: Lanes, length: Lanes, factors: ndarray, weights: Lanes, out: Lanes) -> None:
    """Fill out (state, state) with the slope's derivatives at a point."""
    for a in range(len(out)):
        for b in range(len(out)):
            out[a, b] = everywhere(0.0)
    for term in range(factors.shape[1]):
        for factor in range(len(factors)):
            along = factors[factor, term] - 1
            if 0 <= along < len(out):
                others = length
                for other in range(len(factors)):
                    if other != factor:
                        others *= point[factors[other, term]]
                for a in range(len(out)):
                    out[a, along] += others * weights[term, a]


@inner
def _adjoint(factors: ndarray, room: Room, matrices: Lanes, out: Lanes) -> None:
    """Go back through the recorded stages as `integrate.rk4_adjoint` does, for one row of the result at a time."""
    z, weights, points, basis = as_lanes(room[0]), as_lanes(room[1]), as_lanes(room[2]), as_lanes(room[3])
    terms, size = weights.shape
    jacobian, along_end, along_next_point, along_slope = matrices[0], matrices[1], matrices[2], matrices[3, 0]
    dt = 4 / len(points)
    for k in range(len(out)):
        out[k] = everywhere(0.0)
    for a in range(size):
        out[a * size + a] = everywhere(1.0)
    for stage in range(len(points) - 1, -1, -1):
        phase = stage % 4
        _jacobian(points[stage], z[-1], factors, weights, jacobian)
        for a in range(size):
            for b in range(size):
                if phase == 3:
                    along_end[a, b] = out[a * size + b]
                    along_next_point[a, b] = everywhere(0.0)
                along_slope[b] = (WEIGHTS[phase] * along_end[a, b] + OFFSETS[phase] * along_next_point[a, b]) * dt
            for b in range(size):
                total = everywhere(0.0)
                for k in range(size):
                    total += along_slope[k] * jacobian[k, b]
                along_next_point[a, b] = total
                out[a * size + b] += total
                for term in range(terms):
                    out[(size + a * terms + term) * size + b] += along_slope[b] * basis[stage, term]


@in_place
def derivatives(
    inputs: ndarray,
    lengths: ndarray,
    factors: ndarray,
    coefficients: ndarray,
    room: Room,
    more_room: tuple[ndarray, ndarray],
    ahead: ndarray,
    out: ndarray,
) -> None:
    """Fill `ahead` as `flow` does, and each row of `out` with that step's derivatives.

    Args:
        out: a row has those in the state, (state, state), and then those in the coefficients, (state, term, state).
        more_room: lanes (4, state, state), and as many as `out` has columns.
    """
    for first in range(0, len(inputs), WIDTH):
        _load(inputs, lengths, coefficients, first, room)
        _integrate(factors, room)
        _store(room[0][1:], first, ahead)
        _adjoint(factors, room, as_lanes(more_room[0]), as_lanes(more_room[1]))
        _store(more_room[1], first, out)
