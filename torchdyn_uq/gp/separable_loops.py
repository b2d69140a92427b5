"""Weighted sums of the default kernel, the product Matérn 5/2, with no exponential for each pair of points.

As |x − c| = x + c − 2 min(x, c), the decay exp(−|x − c|) is e⁻ˣ e⁻ᶜ min(e²ˣ, e²ᶜ). So exponentials are taken once for
each point and each centre, and the rest is seven operations for each input. That is as exact as `loops.weighted_sums`,
and two or three times as fast.
"""

import numpy as np
from numpy import ndarray

from ..support.compiling import in_place, inner
from ..support.lanes import WIDTH, Lanes, as_lanes, everywhere, magnitude, scratch, where_less
from .loops import decay

Arrays = tuple[ndarray, ndarray, ndarray, ndarray]
Room = tuple[ndarray, ndarray, ndarray]
#: So many lanes of centres stay in the nearest cache at a time, and so many inputs in registers.
TILE = 8
QUAD = 4
#: A point that is this far beyond the centres has no correlation with them, in float64.
GONE = 750.0


@inner
def _prepare(points: ndarray, gain: ndarray, reach: ndarray, x: ndarray, exponents: ndarray, decays: ndarray) -> None:
    """The scaled inputs x, flat and padded; and as `decays`, all their e²ˣ and then each point's e⁻ˣ.

    Beyond `reach`, the rest of the way is a decay that all the centres share.
    """
    size = len(points) * len(reach)
    for i in range(len(points)):
        exponents[size + i] = 0.0
        for k in range(len(reach)):
            value = points[i, k] * gain[k] if k < len(gain) else 0.0
            edge = reach[k]
            value = edge + GONE if value > edge + GONE else -edge - GONE if value < -edge - GONE else value
            held = edge if value > edge else -edge if value < -edge else value
            x[i * len(reach) + k] = value
            exponents[i * len(reach) + k] = -2 * held
            exponents[size + i] += held + abs(value - held)
    for j in range(len(decays)):
        decays[j] = 1.0
    decay(exponents, decays)


@inner
def _factor(x: float, rise: float, centres: Lanes, rises: Lanes) -> Lanes:
    """One input's, three times too large."""
    r = magnitude(x - centres) + 1.5
    return (r * r + 0.75) * where_less(rise, rises, rise, rises)


def room_for(points: int, sums: Arrays) -> Room:
    """What `add_sums` needs for so many points."""
    _, reach, _, weights = sums
    return np.empty((3, points * (len(reach) + 1))), scratch(TILE), scratch(points, weights.shape[2])


@in_place
def add_sums(points: ndarray, sums: Arrays, room: Room, members: int, first: int, out: ndarray) -> None:
    """Add to out (point, output). Runs of `members` points share a group, and `first` points came before these."""
    gain, reach = sums[0], sums[1]
    tables, weights = as_lanes(sums[2]), as_lanes(sums[3])
    x, rises = room[0][0], room[0][2]
    row, totals = as_lanes(room[1]), as_lanes(room[2])
    _prepare(points, gain, reach, x, room[0][1], rises)
    for tile in range(len(tables)):
        group = first // members
        left = members - first % members
        for i in range(len(points)):
            for quad in range(tables.shape[1]):
                table = tables[tile, quad]
                at = i * len(reach) + QUAD * quad
                a, b, c, d = x[at], x[at + 1], x[at + 2], x[at + 3]
                e, f, g, h = rises[at], rises[at + 1], rises[at + 2], rises[at + 3]
                for j in range(TILE):
                    product = _factor(a, e, table[j, 0], table[j, 1]) * _factor(b, f, table[j, 2], table[j, 3])
                    product *= _factor(c, g, table[j, 4], table[j, 5]) * _factor(d, h, table[j, 6], table[j, 7])
                    row[j] = product * row[j] if quad else product
            for k in range(out.shape[1]):
                even = totals[i, k] if tile else everywhere(0.0)
                odd = everywhere(0.0)
                for j in range(0, TILE, 2):
                    even += row[j] * weights[tile, group, k, j]
                    odd += row[j + 1] * weights[tile, group, k, j + 1]
                totals[i, k] = even + odd
            left -= 1
            if not left:
                group += 1
                left = members
    for i in range(len(points)):
        for k in range(out.shape[1]):
            for lane in range(WIDTH):
                out[i, k] += rises[len(points) * len(reach) + i] * room[2][i, k, lane]
