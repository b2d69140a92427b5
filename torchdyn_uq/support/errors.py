"""The package's errors and its one warning category."""

import inspect
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from pathlib import Path
from types import FrameType


class UQError(Exception):
    """Base of every error that this package raises on purpose."""


class InputError(UQError, ValueError):
    """The data, a setting or a file is not usable."""


class NotFittedError(UQError, RuntimeError):
    """A model was used before `fit`."""


class NumericalError(UQError, ArithmeticError):
    """A computation failed in floating point."""


class MemoryLimitError(UQError, MemoryError):
    """A request was refused, before allocating, because it would not fit in memory."""


class UQWarning(UserWarning):
    """A result was produced, but it deserves less trust than usual."""


_COLLECTED: ContextVar[list[str] | None] = ContextVar("collected", default=None)


@contextmanager
def collecting() -> Iterator[list[str]]:
    """Inside the block, this thread's warnings go to a list. Python's own filters are shared by all threads."""
    messages: list[str] = []
    token = _COLLECTED.set(messages)
    try:
        yield messages
    finally:
        _COLLECTED.reset(token)


def warn(message: str) -> None:
    """Issue a `UQWarning` that points at the first caller outside the package."""
    messages = _COLLECTED.get()
    if messages is not None:
        return messages.append(message)
    # The second is the wrapper that `torch.no_grad` puts round a function.
    package = str(Path(__file__).parents[1])
    wrapper = "_contextlib.py"
    frame: FrameType | None = inspect.currentframe()
    level = 1
    while frame is not None and ((name := frame.f_code.co_filename).startswith(package) or name.endswith(wrapper)):
        frame = frame.f_back
        level = level + 1
    warnings.warn(message, UQWarning, stacklevel=level)
