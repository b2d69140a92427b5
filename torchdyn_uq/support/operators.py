"""The one place that chooses between an operator's definition in torch and its compiled loop.

The definition says what the operator means. It runs on any device, and it is the derivative rule for every mode of
differentiation. The loop stands in for it only where the result is all that is wanted: on float64 tensors on the CPU,
with no derivative and no tracing.
"""

import functools
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from typing import Any, ParamSpec, TypeVar

import numpy as np
import torch
from torch import Tensor
from torch.autograd import forward_ad

from .threads import available, map_in_threads

Arguments = ParamSpec("Arguments")
Result = TypeVar("Result")
_UNCOMPILED = ContextVar("uncompiled", default=False)
_FIRST_ORDER = ContextVar("first_order", default=False)
#: Kernel values that make it worth starting a thread.
THREAD_VALUES = 400_000


@contextmanager
def uncompiled() -> Iterator[None]:
    """Inside the block, this thread runs the definitions."""
    token = _UNCOMPILED.set(True)
    try:
        yield
    finally:
        _UNCOMPILED.reset(token)


@contextmanager
def first_order() -> Iterator[None]:
    """Inside the block, this thread takes only plain gradients. So a loop that also gives its gradient may serve."""
    token = _FIRST_ORDER.set(True)
    try:
        yield
    finally:
        _FIRST_ORDER.reset(token)


def is_first_order() -> bool:
    """Whether this thread is inside `first_order`, and may run compiled loops."""
    return _FIRST_ORDER.get() and not _UNCOMPILED.get()


def is_traced() -> bool:
    """Whether operations are being recorded or transformed: by a compiler, `torch.func` or forward-mode derivatives."""
    if torch.compiler.is_compiling():
        return True
    transformed = torch._C._are_functorch_transforms_active()
    return transformed or forward_ad._current_level >= 0 or torch.jit.is_tracing()


def needs_gradient(*values: Any) -> bool:
    """Whether reverse-mode autograd follows any of the tensors among some values."""
    return torch.is_grad_enabled() and any(isinstance(x, Tensor) and x.requires_grad for x in values)


def is_compilable(*values: Any) -> bool:
    """Whether a compiled loop may take the tensors among some values."""
    if is_traced() or needs_gradient(*values) or _UNCOMPILED.get():
        return False
    tensors = (x for x in values if isinstance(x, Tensor))
    return all(type(x) is Tensor and x.is_cpu and x.dtype in (torch.float64, torch.int64, torch.bool) for x in tensors)


def operator(compiled: Callable[..., Any]) -> Callable[[Callable[Arguments, Result]], Callable[Arguments, Result]]:
    """A decorator that gives a torch function a compiled twin.

    The twin takes the same positional arguments, and returns None for a case that it does not cover. Every tensor
    that a derivative could flow through must be one of those arguments.
    """

    def decorate(definition: Callable[Arguments, Result]) -> Callable[Arguments, Result]:
        @functools.wraps(definition)
        def dispatch(*arguments: Arguments.args, **options: Arguments.kwargs) -> Result:
            result: Result | None = compiled(*arguments) if is_compilable(*arguments) and not options else None
            return definition(*arguments, **options) if result is None else result

        return dispatch

    return decorate


def as_array(values: Tensor) -> np.ndarray:
    """A tensor as a loop takes it; a view where that is contiguous."""
    return values.detach().contiguous().numpy()


def over_rows(loop: Callable[..., None], rows: int, columns: int, *arguments: Any) -> None:
    """Call loop(*arguments, start, stop), with the rows shared among as many threads as torch has."""
    threads = max(1, min(available(), rows * columns // THREAD_VALUES))
    map_in_threads(lambda k: loop(*arguments, rows * k // threads, rows * (k + 1) // threads), range(threads), threads)
