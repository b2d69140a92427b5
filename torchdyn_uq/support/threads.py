"""Who uses the cores.

Torch's waiting threads spin. So two programs on the same cores slow each other several times over, and so do torch and
threads of ours. Jobs that are too small to share out run on one thread, and those that we share out leave torch one.
"""

import ctypes
import os
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor, wait
from contextlib import contextmanager, suppress
from contextvars import ContextVar
from functools import cache
from typing import TypeVar

import torch

Part = TypeVar("Part")
Result = TypeVar("Result")
_TAKEN: ContextVar[int] = ContextVar("threads taken from torch", default=0)


@cache
def _torch_library() -> ctypes.CDLL | None:
    """Torch's own code, if the OpenMP that it uses can be reached through that."""
    with suppress(OSError):
        library = ctypes.CDLL(torch._C.__file__)  # noqa: SLF001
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
    """If `wanted`, torch's threads serve `shared_out` inside the block. Nothing there may need a gradient."""
    if not wanted or (threads := torch.get_num_threads()) == 1:
        yield
        return
    token = _TAKEN.set(threads)
    try:
        with one_thread(True):
            yield
    finally:
        _TAKEN.reset(token)


def available() -> int:
    """How many threads a compiled loop may use."""
    return _TAKEN.get() or torch.get_num_threads()


@cache
def _workers(process: int) -> ThreadPoolExecutor:
    """They are kept, as a new thread is slow to find a free core. A forked process needs its own."""
    return ThreadPoolExecutor(os.cpu_count(), "torchdyn_uq", _set_threads, (1,))


def shared_out(job: Callable[[Part], Result], parts: Sequence[Part], threads: int | None = None) -> list[Result]:
    """A job's result for each part, on this many threads: by default those of `own_threads`, or else one."""
    threads = min(threads or _TAKEN.get(), len(parts))
    if threads <= 1:
        return [job(part) for part in parts]

    def share(number: int) -> list[Result]:
        token = _TAKEN.set(1)
        try:
            with torch.no_grad():
                return [
                    job(part) for part in parts[len(parts) * number // threads : len(parts) * (number + 1) // threads]
                ]
        finally:
            _TAKEN.reset(token)

    others = [_workers(os.getpid()).submit(share, number) for number in range(1, threads)]
    try:
        first = share(0)
    finally:
        wait(others)
    return [*first, *(result for other in others for result in other.result())]
