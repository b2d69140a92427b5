"""Who uses the cores.

Torch's waiting threads spin. So two programs on the same cores slow each other several times over, and so do torch and
threads of ours. Jobs that are too small to share out run on one thread, and those that we share out leave torch one.
"""

import ctypes
import os
from collections import deque
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor, wait
from contextlib import contextmanager, suppress
from contextvars import ContextVar, copy_context
from functools import cache
from itertools import chain
from typing import TypeVar

import torch

from .errors import collecting, warn

Part = TypeVar("Part")
Result = TypeVar("Result")
_TAKEN: ContextVar[int] = ContextVar("threads taken from torch", default=0)


@cache
def _torch_library() -> ctypes.CDLL | None:
    """Torch's own code, if the OpenMP that it uses can be reached through that."""
    with suppress(OSError):
        library = ctypes.CDLL(torch._C.__file__)
        if hasattr(library, "omp_set_num_threads"):
            return library
    return None


def _set_threads(threads: int) -> None:
    """Set torch's count for this thread. `torch.set_num_threads` also sets it for every thread that starts later."""
    torch.get_num_threads()  # a thread's first call of torch would overwrite its count
    library = _torch_library()
    if library is not None:
        library.omp_set_num_threads(threads)
        if hasattr(library, "MKL_Set_Num_Threads_Local"):
            library.MKL_Set_Num_Threads_Local(threads)
    if torch.get_num_threads() != threads:
        torch.set_num_threads(threads)


@contextmanager
def one_thread(small: bool) -> Iterator[None]:
    """If `small`, torch uses one thread for this thread's work inside the block."""
    before = torch.get_num_threads()
    if not small or before == 1:
        yield
        return
    _set_threads(1)
    try:
        yield
    finally:
        _set_threads(before)


@contextmanager
def own_threads(wanted: bool) -> Iterator[None]:
    """If `wanted`, torch's threads serve `map_in_threads` inside the block. No gradient flows out of that."""
    if not wanted or (threads := torch.get_num_threads()) == 1:
        yield
        return
    token = _TAKEN.set(threads)
    try:
        with one_thread(True):
            yield
    finally:
        _TAKEN.reset(token)


def spare_threads() -> bool:
    """Whether `map_in_threads` would use more than this thread."""
    return _TAKEN.get() > 1


def available() -> int:
    """How many threads a compiled loop may use."""
    return _TAKEN.get() or torch.get_num_threads()


@cache
def _workers(process: int) -> ThreadPoolExecutor:
    """They are kept, as a new thread is slow to find a free core. A forked process needs its own."""
    return ThreadPoolExecutor(os.cpu_count(), "torchdyn_uq", _set_threads, (1,))


def map_in_threads(job: Callable[[Part], Result], parts: Sequence[Part], threads: int | None = None) -> list[Result]:
    """A job's result for each part, on this many threads: by default those of `own_threads`, or else one.

    Each thread takes the next part when it is free. Warnings come afterwards, in the order of the parts.
    """
    threads = min(threads or _TAKEN.get(), len(parts))
    if threads <= 1:
        return [job(part) for part in parts]
    waiting = deque(range(len(parts)))
    done: dict[int, tuple[Result, list[str]]] = {}

    def work() -> None:
        _TAKEN.set(1)
        try:
            with torch.no_grad():
                for number in _taken_from(waiting):
                    with collecting() as messages:
                        done[number] = job(parts[number]), messages
        finally:
            waiting.clear()  # after an error, the other threads begin no further part

    others = [_workers(os.getpid()).submit(copy_context().run, work) for _ in range(1, threads)]
    try:
        copy_context().run(work)
    finally:
        others = [other for other in others if not other.cancel()]
        wait(others)
    for other in others:
        other.result()
    results = [done[number] for number in range(len(parts))]
    for message in chain.from_iterable(messages for _, messages in results):
        warn(message)
    return [result for result, _ in results]


def _taken_from(waiting: deque[int]) -> Iterator[int]:
    with suppress(IndexError):
        while True:
            yield waiting.popleft()
