"""What the CPU's compiled loops share. Numba compiles them on first use, and caches them on disk.

No module of loops imports torch, so that another process can compile them at once; see `cli.precompiling`.
"""

from collections.abc import Callable
from contextlib import suppress
from typing import Any

import numba

from .caching import SafeCache


def compiled(*freedoms: str, **options: Any) -> Callable[[Callable[..., Any]], Any]:
    """A decorator that compiles a function, with these of LLVM's fast-math flags beside fused multiply-adds."""
    options |= {"nogil": True, "error_model": "numpy", "fastmath": {"contract", *freedoms}}

    def decorate(function: Callable[..., Any]) -> Any:
        dispatcher = numba.njit(**options)(function)
        with suppress(RuntimeError, OSError):  # where no folder can be written to, each process compiles for itself
            dispatcher._cache = SafeCache(function)
        return dispatcher

    return decorate


def in_place(function: Callable[..., Any]) -> Any:
    """A decorator for a function that makes no array, and so need count no references. It compiles sooner."""
    return compiled(_nrt=False)(function)


def inner(function: Callable[..., Any]) -> Any:
    """Compile a function that only compiled functions call. It may return an array only to one that is `in_place`."""
    return compiled(_nrt=False, no_cpython_wrapper=True, no_cfunc_wrapper=True)(function)


_intrinsic: Any = numba.extending.intrinsic


@_intrinsic
def widest_vectors(context: Any) -> Any:
    """Let the calling loop use 512-bit vectors where the CPU has them. LLVM prefers 256 bits on Intel's."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        set.add(builder.function.attributes, '"prefer-vector-width"="512"')  # its own `add` knows only plain words
        return context.get_dummy_value()

    return numba.types.none(), generate
