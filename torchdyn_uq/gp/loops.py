"""The CPU's compiled loops for kernels and fields. `gp.operators` is their way in from torch.

A kernel is a `kind`: its position in `operators.FAMILIES`, plus `PRODUCT` if it is a product over inputs. Centres are
(input, centre), so that every inner loop runs along memory and is vectorised.
"""

import math

import numpy as np
from numpy import ndarray

from ..support.compiling import compiled, inner, widest_vectors
from ..support.runge_kutta import runge_kutta_stage

MATERN12, MATERN32, MATERN52, POWER_EXPONENTIAL, SQUARED_EXPONENTIAL = range(5)
PRODUCT = 8
POWER = 1.9
#: Each factor's function, (1 + input, factor) its offset and slopes, and (2, feature) the factors of each feature.
ElementaryParts = tuple[ndarray, ndarray, ndarray]
#: A product's polynomial part is folded into its exponential this often, so that it cannot overflow.
FOLD = 16
#: How many points a polynomial is evaluated for side by side.
LANES = 128
#: Elementary functions are held at these arguments, so that a stray chain stays finite.
LARGEST_EXPONENT = 60.0
LEAST_ARGUMENT = 1e-30
_TAYLOR = tuple(1 / math.factorial(k) for k in range(13))


@inner
def decay(exponents: ndarray, factors: ndarray) -> None:
    """factors *= exp(−exponents), to an ulp or two. Unlike the C library's exponential, this one is vectorised."""
    widest_vectors()
    for j in range(len(exponents)):
        x = 700.0 if exponents[j] > 700.0 else exponents[j]
        shifted = 6755399441055744.0 - x * 1.4426950408889634  # 1.5 · 2⁵² rounds to a whole number of octaves
        octaves = shifted - 6755399441055744.0
        r = (-x - octaves * 0.6931471803691238) - octaves * 1.9082149292705877e-10
        c = _TAYLOR
        r2 = r * r  # Estrin's scheme: the terms do not wait for each other
        r4 = r2 * r2
        low = (c[2] + c[3] * r) + r2 * (c[4] + c[5] * r)
        high = ((c[6] + c[7] * r) + r2 * (c[8] + c[9] * r)) + r4 * ((c[10] + c[11] * r) + r2 * c[12])
        series = 1 + (r + r2 * (low + r4 * high))
        power = np.int64((np.float64(shifted).view(np.int64) + 1023) << 52).view(np.float64)
        factors[j] *= series * power if x != 700.0 else 0.0


@inner
def _squared_distances(point: ndarray, centres: ndarray, total: ndarray) -> None:
    """Four inputs are taken at a time, since the time goes to reading and writing `total`."""
    widest_vectors()
    whole = len(point) - len(point) % 4
    for j in range(len(total)):
        total[j] = 0.0
    for k in range(0, whole, 4):
        w = point[k]
        x = point[k + 1]
        y = point[k + 2]
        z = point[k + 3]
        for j in range(len(total)):
            a = w - centres[k, j]
            b = x - centres[k + 1, j]
            c = y - centres[k + 2, j]
            d = z - centres[k + 3, j]
            total[j] += (a * a + b * b) + (c * c + d * d)
    for k in range(whole, len(point)):
        x = point[k]
        for j in range(len(total)):
            total[j] += (x - centres[k, j]) * (x - centres[k, j])


@inner
def _products(point: ndarray, centres: ndarray, linear: float, square: float, out: ndarray, total: ndarray) -> None:
    """A product of Matérn kernels, as its polynomial part `out` and its exponent `total`."""
    widest_vectors()
    whole = len(point) - len(point) % 2
    for j in range(len(out)):
        total[j] = 0.0
        out[j] = 1.0
    for k in range(0, whole, 2):
        x = point[k]
        y = point[k + 1]
        for j in range(len(out)):
            r = abs(x - centres[k, j])
            s = abs(y - centres[k + 1, j])
            total[j] += r + s
            out[j] *= (1 + r * (linear + square * r)) * (1 + s * (linear + square * s))
        if k % FOLD == FOLD - 2:
            for j in range(len(out)):
                total[j] = total[j] - math.log(out[j])
                out[j] = 1.0
    for k in range(whole, len(point)):
        x = point[k]
        for j in range(len(out)):
            r = abs(x - centres[k, j])
            total[j] += r
            out[j] *= 1 + r * (linear + square * r)


@inner
def kernel_row(point: ndarray, centres: ndarray, kind: int, out: ndarray, total: ndarray) -> None:
    """One point's correlations with the centres. `total` is scratch space."""
    widest_vectors()
    family = kind % PRODUCT
    size = len(out)
    linear = 1.0 if family in (MATERN32, MATERN52) else 0.0
    square = 1 / 3 if family == MATERN52 else 0.0
    if PRODUCT <= kind < PRODUCT + POWER_EXPONENTIAL:
        _products(point, centres, linear, square, out, total)
    elif kind == PRODUCT + POWER_EXPONENTIAL:
        for j in range(size):
            total[j] = 0.0
            out[j] = 1.0
            for k in range(len(point)):
                total[j] += abs(point[k] - centres[k, j]) ** POWER
    else:
        _squared_distances(point, centres, total)
        for j in range(size):
            out[j] = 1.0
    if kind == POWER_EXPONENTIAL:
        for j in range(size):
            total[j] = total[j] ** (POWER / 2)
    elif kind < POWER_EXPONENTIAL:
        for j in range(size):
            r = math.sqrt(total[j])
            total[j] = r
            out[j] = 1 + r * (linear + square * r)
    decay(total, out)


@compiled("reassoc", "nsz")
def dot(a: ndarray, b: ndarray) -> float:
    """The inner product."""
    widest_vectors()
    total = 0.0
    for j in range(len(a)):
        total += a[j] * b[j]
    return total


@compiled()
def correlations(points: ndarray, centres: ndarray, kind: int, out: ndarray, start: int, stop: int) -> None:
    """out (point, centre), for centres (group, input, centre). Consecutive points share a group."""
    scratch = np.empty(centres.shape[2])
    members = len(points) // len(centres)
    for i in range(start, stop):
        kernel_row(points[i], centres[i // members], kind, out[i], scratch)


@compiled()
def weighted_sums(
    points: ndarray, centres: ndarray, kind: int, weights: ndarray, out: ndarray, start: int, stop: int
) -> None:
    """out (point, output), for weights (group, output, centre). Consecutive points share a group."""
    row = np.empty(centres.shape[1])
    scratch = np.empty(centres.shape[1])
    members = len(points) // len(weights)
    for i in range(start, stop):
        kernel_row(points[i], centres, kind, row, scratch)
        for k in range(out.shape[1]):
            out[i, k] = dot(row, weights[i // members, k])


@compiled()
def product_matern52_gradients(
    points: ndarray, centres: ndarray, weight: ndarray, along_points: ndarray, along_centres: ndarray
) -> None:
    """The gradients, in both sets of inputs, of Σ weight · log correlation."""
    widest_vectors()
    slope = np.empty(centres.shape[1])
    ones = np.ones(len(slope))
    for i in range(len(points)):
        for axis in range(len(centres)):
            here = points[i, axis]
            there = centres[axis]
            row = weight[i]
            total = along_centres[axis]
            for j in range(len(slope)):
                s = abs(here - there[j]) + 1
                slope[j] = (here - there[j]) * s / (s * s + s + 1) * row[j]
                total[j] += slope[j]
            along_points[i, axis] = -dot(slope, ones)


@compiled()
def weighted_decay_rates(
    kind: int, points: ndarray, centres: ndarray, weight: ndarray, out: ndarray, start: int, stop: int
) -> None:
    """out (point, centre) = weight · −(d log k / dr) / r, for the isotropic Matérn 3/2 or 5/2."""
    widest_vectors()
    squared = np.empty(centres.shape[1])
    for i in range(start, stop):
        _squared_distances(points[i], centres, squared)
        for j in range(len(squared)):
            s = math.sqrt(squared[j]) + 1
            rate = (s if kind == MATERN52 else 1.0) / (3 * s + squared[j] if kind == MATERN52 else s)
            out[i, j] = weight[i, j] * rate


@inner
def elementary(function: int, a: float) -> float:
    """The function with this number in `elementary.FUNCTIONS`."""
    if function < 3:
        return a if function == 0 else math.sin(a) if function == 1 else math.exp(min(a, LARGEST_EXPONENT))
    if function < 5:
        return math.log(max(a, LEAST_ARGUMENT)) if function == 3 else math.sqrt(max(a, LEAST_ARGUMENT))
    if function < 7:
        return a / (a * a + LEAST_ARGUMENT**2) if function == 5 else a / (1 + abs(a))
    if function < 9:
        return (a * a if function == 7 else a) / (1 + a * a)
    return math.tanh(a) if function == 9 else a * abs(a)


@inner
def _elementary_features(z: ndarray, parts: ElementaryParts, factors: ndarray, out: ndarray) -> None:
    """`Elementary` at one point, which has a one in front. `factors` is scratch space."""
    functions, affine, pairs = parts
    for number in range(len(functions)):
        argument = 0.0
        for k in range(len(z)):
            argument += z[k] * affine[k, number]
        factors[number] = elementary(functions[number], argument)
    for feature in range(len(out)):
        out[feature] = factors[pairs[0, feature]] * factors[pairs[1, feature]]


@compiled()
def flow(
    inputs: ndarray,
    lengths: ndarray,
    factors: ndarray,
    functions: ElementaryParts,
    centres: ndarray,
    gain: ndarray,
    kind: int,
    coefficients: ndarray,
    substeps: int,
    out: ndarray,
) -> None:
    """`vector_field.flow`.

    Args:
        inputs: (point, 1 + state + control), with a one in front.
        lengths: (1 or point,) of the steps.
        factors: (degree, term) see `monomial_index`.
        gain: (input,) what takes inputs to the units of the centres.
        coefficients: (group, output, basis). Consecutive points share a group.
    """
    terms = factors.shape[1]
    size = out.shape[1]
    members = len(inputs) // len(coefficients)
    basis = np.empty(coefficients.shape[2])
    parametric = terms + functions[2].shape[1]
    function_values = basis[terms:parametric]
    function_room = np.empty(len(functions[0]))
    kernel_values = basis[parametric:]
    scratch = np.empty(centres.shape[1])
    location = np.empty(len(gain))
    z = np.empty(inputs.shape[1])
    state = z[1 : 1 + size]
    slope = np.empty(size)
    start = np.empty(size)
    end = np.empty(size)
    for i in range(len(inputs)):
        own = coefficients[i // members]
        for k in range(len(z)):
            z[k] = inputs[i, k]
        for stage in range(max(1, 4 * substeps)):
            for term in range(terms):
                value = 1.0
                for factor in range(len(factors)):
                    value *= z[factors[factor, term]]
                basis[term] = value
            _elementary_features(z, functions, function_room, function_values)
            if len(scratch):
                for k in range(len(location)):
                    location[k] = z[k + 1] * gain[k]
                kernel_row(location, centres, kind, kernel_values, scratch)
            for k in range(size):
                slope[k] = dot(basis, own[k]) * lengths[i % len(lengths)]
            if substeps:
                runge_kutta_stage(stage, 1 / substeps, slope, state, start, end)
        for k in range(size):
            out[i, k] = state[k] if substeps else slope[k]


@compiled()
def polynomial_sums(x: ndarray, factors: ndarray, weights: ndarray, out: ndarray, start: int, stop: int) -> None:
    """out (row, point, output), for some rows of x (row, point, input) and weights (1 or row, term, output)."""
    table = np.ones((x.shape[2] + 1, LANES))
    value = np.empty(LANES)
    total = np.empty((out.shape[2], LANES))
    for row in range(start, stop):
        own = weights[row % len(weights)]
        for first in range(0, x.shape[1], LANES):
            size = min(LANES, x.shape[1] - first)
            for j in range(size):
                for axis in range(x.shape[2]):
                    table[axis + 1, j] = x[row, first + j, axis]
            total[:] = 0.0
            for term in range(factors.shape[1]):
                source = table[factors[-1, term]]
                for j in range(size):
                    value[j] = source[j]
                for factor in range(len(factors) - 1):
                    if factors[factor, term]:
                        source = table[factors[factor, term]]
                        for j in range(size):
                            value[j] *= source[j]
                for k in range(len(total)):
                    weight = own[term, k]
                    target = total[k]
                    for j in range(size):
                        target[j] += weight * value[j]
            for j in range(size):
                for k in range(len(total)):
                    out[row, first + j, k] = total[k, j]
