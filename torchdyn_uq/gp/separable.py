"""Weighted sums of the default kernel, the product Matérn 5/2, with no exponential for each pair of points.

As |x − c| = x + c − 2 min(x, c), the decay exp(−|x − c|) is e⁻ˣ e⁻ᶜ min(e²ˣ, e²ᶜ). So exponentials are taken once for
each point and each centre, and the rest is seven operations for each input. That is as exact as `loops.weighted_sums`,
and two or three times as fast.
"""

import numpy as np
import torch
from numpy import ndarray
from torch import Tensor
from torch.nn.functional import pad

from ..support.compiling import as_array, compiled, over_rows, widest_vectors
from .loops import decay

#: Centres and inputs are taken this many at a time: the first stay in the nearest cache, the second in registers.
TILE = 64
QUAD = 4
#: Nothing overflows with at most this many inputs, while the centres' largest sizes add up to at most the second.
MOST_INPUTS = 16
WIDEST = 150.0
#: A point that is this far beyond the centres has no correlation with them, in float64.
GONE = 750.0


@compiled(inline="always")
def _factor(x: float, rise: float, table: ndarray, at: int) -> float:
    r = abs(x - table[at]) + 1.5
    other = table[at + TILE]
    factor: float = (r * r + 0.75) * (rise if rise < other else other)
    return factor


@compiled(inline="always")
def _quad(x: tuple[float, ...], rise: tuple[float, ...], table: ndarray, j: int) -> float:
    """Four inputs' factors for the centre j of a tile, each three times too large."""
    first: float = _factor(x[0], rise[0], table, j) * _factor(x[1], rise[1], table, j + 2 * TILE)
    second: float = _factor(x[2], rise[2], table, j + 4 * TILE) * _factor(x[3], rise[3], table, j + 6 * TILE)
    return first * second


@compiled(inline="always")
def _four(values: ndarray, at: int) -> tuple[float, ...]:
    return values[at], values[at + 1], values[at + 2], values[at + 3]


@compiled()
def _prepared(points: ndarray, gain: ndarray, reach: ndarray) -> tuple[ndarray, ndarray, ndarray]:
    """Scaled inputs x and e²ˣ, both (point · padded input,), and each point's e⁻ˣ.

    Beyond `reach`, the rest of the way is a decay that all the centres share.
    """
    size = len(points) * len(reach)
    x = np.zeros(size)
    exponents = np.zeros(size + len(points))
    results = np.ones(size + len(points))
    for i in range(len(points)):
        for k in range(points.shape[1]):
            value = points[i, k] * gain[k]
            edge = reach[k]
            value = edge + GONE if value > edge + GONE else -edge - GONE if value < -edge - GONE else value
            held = edge if value > edge else -edge if value < -edge else value
            x[i * len(reach) + k] = value
            exponents[i * len(reach) + k] = -2 * held
            exponents[size + i] += held + abs(value - held)
    decay(exponents, results)
    return x, results[:size], results[size:]


@compiled("reassoc", "nsz")
def add_sums(
    points: ndarray,
    gain: ndarray,
    reach: ndarray,
    tables: ndarray,
    weights: ndarray,
    out: ndarray,
    start: int,
    stop: int,
) -> None:
    """Add to out (point, output), for tables (tile, quad, ·) and weights (tile, group, output, centre)."""
    widest_vectors()
    x, rises, falls = _prepared(points[start:stop], gain, reach)
    row = np.empty(TILE)
    members = len(points) // weights.shape[1]
    for tile in range(len(tables)):
        table = tables[tile, 0]
        group = start // members
        left = members - start % members
        for i in range(stop - start):
            if not left:
                group = group + 1
                left = members
            at = i * len(reach)
            left = left - 1
            here = _four(x, at)
            rise = _four(rises, at)
            if len(reach) == QUAD and out.shape[1] == 1:  # nothing needs to be stored
                total = 0.0
                for j in range(TILE):
                    total += _quad(here, rise, table, j) * weights[tile, group, 0, j]
                out[start + i, 0] += falls[i] * total
                continue
            for j in range(TILE):
                row[j] = _quad(here, rise, table, j)
            for quad in range(1, tables.shape[1]):
                here = _four(x, at + QUAD * quad)
                rise = _four(rises, at + QUAD * quad)
                further = tables[tile, quad]
                for j in range(TILE):
                    row[j] *= _quad(here, rise, further, j)
            for k in range(out.shape[1]):
                total = 0.0
                for j in range(TILE):
                    total += row[j] * weights[tile, group, k, j]
                out[start + i, k] += falls[i] * total


def _suits(centres: Tensor) -> bool:
    """Whether these scaled centres (centre, input) can be taken this way."""
    return centres.shape[1] <= MOST_INPUTS and bool(centres.abs().amax(0).sum() <= WIDEST)


class Sums:
    """`operators.kernel_sums` for some centres, weights and gain.

    Attributes:
        arrays: what `add_sums` takes after the points.
    """

    def __init__(self, centres: Tensor, weights: Tensor, gain: Tensor) -> None:
        spare = -len(centres) % TILE
        centres = pad(centres, (0, -centres.shape[1] % QUAD, 0, spare))
        weights = pad(weights.mT, (0, spare)) * ((-centres).exp() / 3).prod(1)
        tiles = centres.unflatten(0, (-1, TILE)).mT
        tables = torch.stack([tiles, (2 * tiles).exp()], 2).view(len(tiles), -1, 2 * QUAD * TILE)
        parts = gain, centres.abs().amax(0), tables, weights.unflatten(2, (-1, TILE)).movedim(2, 0)
        self.arrays = tuple(map(as_array, parts))
        self.centres = len(centres)
        self.outputs = weights.shape[1]

    def __call__(self, x: Tensor) -> Tensor:
        points = as_array(x).reshape(-1, x.shape[2])
        out = np.zeros((len(points), self.outputs))
        over_rows(add_sums, len(out), self.centres, points, *self.arrays, out)
        return torch.from_numpy(out.reshape(*x.shape[:2], -1))


class Cache:
    """The `Sums` of the latest centres and weights. A copy starts empty."""

    def __init__(self) -> None:
        self._entry: tuple[tuple[Tensor, ...], Sums | None] | None = None

    def __reduce__(self) -> tuple[type["Cache"], tuple[()]]:
        return Cache, ()

    def sums(self, centres: Tensor, weights: Tensor, gain: Tensor) -> Sums | None:
        """Those of these tensors, or None if they cannot be taken this way."""
        key = centres, weights, gain
        entry = self._entry
        if entry is None or any(new is not old for new, old in zip(key, entry[0], strict=True)):
            entry = key, Sums(*key) if _suits(centres) else None
            self._entry = entry
        return entry[1]
