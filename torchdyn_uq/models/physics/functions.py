"""The user's functions: their types, how they are called, and what is said when they fail."""

import inspect
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any

from torch import Tensor

from ...support.errors import InputError, UQError

Parameters = dict[str, Tensor]
#: field(x, u, p), observe(x, p) and likelihood(shown, u, p). Each may also take the time, as t.
Field = Callable[..., Tensor]
Sensors = Callable[..., Tensor]
Likelihood = Callable[..., Any]


def takes_time(function: Any, arguments: int) -> bool:
    """Say whether a function has an argument named t, after its usual ones."""
    try:
        return "t" in list(inspect.signature(getattr(function, "forward", function)).parameters)[arguments:]
    except (TypeError, ValueError):  # it is None, or has no signature
        return False


def call(function: Callable[..., Any], *arguments: Any, t: Tensor) -> Any:
    """Call a function, with the time if it takes that."""
    return function(*arguments, t=t) if takes_time(function, len(arguments)) else function(*arguments)


@contextmanager
def explaining(name: str, remedy: str) -> Iterator[None]:
    """Turn a failure of one of the user's functions into an `InputError` that names it."""
    try:
        yield
    except UQError:
        raise
    except KeyError as error:
        raise InputError(
            f"{name} reads the parameter {error}, which has no prior before it. Add it to priors."
        ) from error
    except (IndexError, RuntimeError, TypeError, ValueError) as error:
        raise InputError(f"{name} failed with {error!r}. {remedy}") from error
