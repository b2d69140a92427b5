"""The CPU's compiled loops for jobs at which a general matrix product is wasteful."""

from numpy import ndarray

from .compiling import in_place, inner
from .lanes import REGISTERS, WIDTH, Lanes, as_lanes, everywhere

#: So many rows of a matrix are copied at a time, into panels of `WIDTH` columns that stay in the cache.
PANEL_ROWS = 120
#: So many panels are multiplied at a time. A tile of two needs eight registers for its sums alone.
TILE_PANELS = 2 if REGISTERS > 8 else 1


@inner
def _pack(x: ndarray, panels: ndarray) -> None:
    whole = x.shape[1] // WIDTH
    for row in range(len(x)):
        for k in range(whole):
            for lane in range(WIDTH):
                panels[k, row, lane] = x[row, WIDTH * k + lane]
        for lane in range(x.shape[1] % WIDTH):
            panels[whole, row, lane] = x[row, WIDTH * whole + lane]


@in_place
def gram(x: ndarray, panels: ndarray, sums: ndarray, out: ndarray) -> None:
    """out = xᵀx, of which only the upper half is worked out. Tiles of 4 rows by `TILE_PANELS` stay in registers.

    Args:
        panels, sums: lanes of zeros, (panel, PANEL_ROWS) and (column, panel), for an even number of panels.
    """
    right = as_lanes(panels)
    tiles = as_lanes(sums)
    for start in range(0, len(x), PANEL_ROWS):
        block = x[start : start + PANEL_ROWS]
        _pack(block, panels)
        for k in range(0, len(panels), TILE_PANELS):
            last = k + TILE_PANELS - 1
            for i in range(0, min(len(out), WIDTH * (last + 1)), 4):
                left = panels[i // WIDTH]
                j = i % WIDTH
                a, b, c, d = tiles[i, k], tiles[i + 1, k], tiles[i + 2, k], tiles[i + 3, k]
                e, f, g, h = tiles[i, last], tiles[i + 1, last], tiles[i + 2, last], tiles[i + 3, last]
                for row in range(len(block)):
                    a += left[row, j] * right[k, row]
                    b += left[row, j + 1] * right[k, row]
                    c += left[row, j + 2] * right[k, row]
                    d += left[row, j + 3] * right[k, row]
                    if TILE_PANELS > 1:
                        e += left[row, j] * right[last, row]
                        f += left[row, j + 1] * right[last, row]
                        g += left[row, j + 2] * right[last, row]
                        h += left[row, j + 3] * right[last, row]
                tiles[i, k], tiles[i + 1, k], tiles[i + 2, k], tiles[i + 3, k] = a, b, c, d
                if TILE_PANELS > 1:
                    tiles[i, last], tiles[i + 1, last], tiles[i + 2, last], tiles[i + 3, last] = e, f, g, h
    for i in range(len(out)):
        for j in range(i, len(out)):
            out[i, j] = out[j, i] = sums[i, j // WIDTH, j % WIDTH]


@inner
def _substitute(matrix: ndarray, x: Lanes, first: int, count: int, step: int) -> None:
    """Solve a triangular system in place, for so many rows from `first` on. `step` is 1 to go down, and −1 to go up."""
    for done in range(0, count, 4):
        p, q = first + step * done, first + step * min(done + 1, count - 1)
        r, s = first + step * min(done + 2, count - 1), first + step * min(done + 3, count - 1)
        solved = slice(first, p) if step > 0 else slice(p + 1, first + 1)
        known, on_p, on_q = x[solved], matrix[p, solved], matrix[q, solved]
        on_r, on_s = matrix[r, solved], matrix[s, solved]
        a, b, c, d = x[p], x[q], x[r], x[s]
        for k in range(len(known)):
            a -= on_p[k] * known[k]
            b -= on_q[k] * known[k]
            c -= on_r[k] * known[k]
            d -= on_s[k] * known[k]
        x[p], x[q], x[r], x[s] = a, b, c, d
        for row in range(p, s + step, step):
            for k in range(p, row, step):
                x[row] -= matrix[row, k] * x[k]
            x[row] *= 1 / matrix[row, row]


@in_place
def invert(upper: ndarray, both_ways: bool, part: int, parts: int, room: ndarray, out: ndarray) -> None:
    """Fill the lower half of `out` with L⁻¹, or with `both_ways` all of it with (L Lᵀ)⁻¹. No zero is multiplied.

    Args:
        upper: Lᵀ.
        part, parts: it fills only this one of so many interleaved sets of columns. Threads can take one each.
        room: lanes, one for each row.
    """
    x = as_lanes(room)
    size = len(upper)
    for first in range(part * WIDTH, size, parts * WIDTH):
        width = min(WIDTH, size - first)
        for row in range(first, size):
            x[row] = everywhere(0.0)
        for lane in range(width):
            room[first + lane, lane] = 1.0
        _substitute(upper.T, x, first, size - first, 1)
        if both_ways:
            _substitute(upper, x, size - 1, size - first, -1)
        for row in range(first, size):
            for lane in range(width):
                out[row, first + lane] = room[row, lane]
        for lane in range(width if both_ways else 0):
            for row in range(first + lane, size):
                out[first + lane, row] = room[row, lane]


@in_place
def recur(matrix: ndarray, z: ndarray, both_sides: bool, moved: ndarray) -> None:
    """`kalman.recur` for (time, case, state, ·). z comes filled with the offsets, and `moved` is room for one of it."""
    size, columns = moved.shape
    for t in range(1, len(z)):
        for case in range(z.shape[1]):
            for i in range(size):
                for j in range(columns):
                    total = 0.0
                    for k in range(size):
                        total += matrix[t, case, i, k] * z[t - 1, case, k, j]
                    moved[i, j] = total
            for i in range(size):
                for j in range(columns):
                    total = 0.0 if both_sides else moved[i, j]
                    for k in range(size if both_sides else 0):
                        total += moved[i, k] * matrix[t, case, j, k]
                    z[t, case, i, j] += total
