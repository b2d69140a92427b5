"""The CPU's compiled loop that sorts many short runs side by side. `sorting.ordered_along` is its way in."""

from functools import cache

import numpy as np
from numpy import ndarray

from .compiling import in_place

#: So many runs are sorted at a time, and stay in the nearest cache.
TILE = 128


@cache
def sorting_network(size: int) -> ndarray:
    """List the (comparison, 2) places that Batcher's merge exchange compares (Knuth's algorithm 5.2.2M)."""
    pairs = []
    powers = [2**k for k in reversed(range((size - 1).bit_length()))]
    for p in powers:
        pairs += [(i, i + p) for i in range(size - p) if not i & p]
        pairs += [(i, i + q - p) for q in powers if q > p for i in range(size - q + p) if i & p]
    return np.array(pairs, np.int64).reshape(-1, 2)


@in_place
def sort(values: ndarray, network: ndarray, tile: ndarray, out: ndarray) -> None:
    """Fill `out` with values (batch, place, run), each run in ascending order and NaN last. `tile` is (place, TILE)."""
    for batch in range(len(values)):
        for first in range(0, values.shape[2], TILE):
            runs = min(TILE, values.shape[2] - first)
            for place in range(len(tile)):
                source = values[batch, place, first:]
                for run in range(runs):
                    tile[place, run] = source[run]
            for pair in network:
                low, high = tile[pair[0]], tile[pair[1]]
                for run in range(runs):
                    a, b = low[run], high[run]
                    is_swapped = (a > b) | np.isnan(a)
                    low[run] = b if is_swapped else a
                    high[run] = a if is_swapped else b
            for place in range(len(tile)):
                target = out[batch, place, first:]
                for run in range(runs):
                    target[run] = tile[place, run]
