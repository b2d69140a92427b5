"""After an install, a second process compiles the loops of a default fit while the first is still importing torch."""

import os
import sys
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from subprocess import DEVNULL, Popen

import numpy as np

from ..gp import loops, separable_loops
from ..models.autoregressive import loops as window_loops
from ..models.seasonal import loops as seasonal_loops
from ..support import sorting_loops
from ..support.caching import SafeCache
from ..support.lanes import scratch


def compile_loops() -> None:
    """Call the loops on empty inputs, in the order in which a default fit first needs them."""
    matrix = np.zeros((1, 1))
    stack = np.zeros((1, 1, 1))
    seasonal_loops.factorise(matrix[:0], matrix, stack, stack)
    law = np.zeros(0, np.int64), matrix, matrix, matrix
    room = window_loops.room_for(1, matrix, 1)
    window_loops.autoregress(matrix[:0], stack, stack, (matrix, matrix, 0), matrix[0], stack, law, 1, room)
    sorting_loops.sort(stack[:0], sorting_loops.sorting_network(2), matrix, stack)
    loops.correlations(matrix, stack, 0, matrix, 0, 0)
    loops.product_matern52_gradients(matrix[:0], matrix, matrix, matrix, matrix)
    sums = matrix[0], matrix[0], scratch(0, 1, 1, 1), scratch(0, 1, 1, 1)
    separable_loops.add_sums(matrix[:0], sums, separable_loops.room_for(0, sums), 1, 0, matrix)
    loops.weighted_decay_rates(0, matrix, matrix, matrix, matrix, 0, 0)
    loops.weighted_sums(matrix, matrix, 0, stack, matrix, 0, 0)


@contextmanager
def in_the_background() -> Iterator[None]:
    """`compile_loops` during the block, if the cache is empty and there is a second core. Nothing waits for it."""
    cache = loops.correlations._cache
    if not isinstance(cache, SafeCache) or not cache.is_empty() or (os.cpu_count() or 1) < 2:
        yield
        return
    command = [sys.executable, "-m", __name__]
    with Popen(command, cwd=Path(__file__).parents[2], stdin=DEVNULL, stdout=DEVNULL, stderr=DEVNULL) as helper:
        try:
            yield
        finally:
            helper.kill()


if __name__ == "__main__":
    compile_loops()
