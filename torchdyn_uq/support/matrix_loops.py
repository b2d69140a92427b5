"""The CPU's compiled loops for two jobs at which a general matrix product is wasteful."""

from numpy import ndarray

from .compiling import in_place, inner
from .lanes import REGISTERS, WIDTH, as_lanes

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
