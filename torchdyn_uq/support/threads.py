"""Small jobs run on one thread.

Their operations are too small to share out, and torch's waiting threads spin, so that two programs on the same cores
slow each other several times over.
"""

import threading
from collections.abc import Iterator
from contextlib import contextmanager

import torch

_LOCK = threading.Lock()
#: The user's setting, once for each block that is running. A thread that starts meanwhile would read 1 as its own.
_SETTINGS: list[int] = []


@contextmanager
def one_thread(small: bool) -> Iterator[None]:
    """If `small`, torch uses one thread inside the block. Its setting is put back afterwards."""
    if not small:
        yield
        return
    with _LOCK:
        own = torch.get_num_threads()
        _SETTINGS.append(before := own if own > 1 or not _SETTINGS else _SETTINGS[0])
        torch.set_num_threads(1)
    try:
        yield
    finally:
        with _LOCK:
            _SETTINGS.pop()
            torch.set_num_threads(before)
