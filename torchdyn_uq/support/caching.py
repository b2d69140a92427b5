"""Numba's disk cache, made safe: it is never stale, and whatever goes wrong with it only costs a compilation."""

import hashlib
import inspect
import pickle
from collections.abc import Callable
from contextlib import suppress
from functools import cache
from pathlib import Path
from types import CodeType
from typing import Any

from numba.core import caching, serialize

_FunctionCache: Any = caching.FunctionCache
_IndexFile: Any = caching.IndexDataCacheFile
_dumps: Any = serialize.dumps


def _global_names(code: CodeType) -> list[str]:
    nested = (name for constant in code.co_consts if isinstance(constant, CodeType) for name in _global_names(constant))
    return sorted({*code.co_names, *nested})


@cache
def _source_digest(path: str) -> str:
    return hashlib.sha256(Path(path).read_bytes()).hexdigest()


def _dependencies(function: Callable[..., Any], found: dict[str, str]) -> dict[str, str]:
    """All that is compiled into a function: its source file, its constants, and the same for what it calls."""
    found[f"{function.__module__}.{function.__qualname__}"] = _source_digest(inspect.getfile(function))
    for name in _global_names(function.__code__):
        value = function.__globals__.get(name)
        callee = getattr(value, "py_func", None)
        if callee is not None and f"{callee.__module__}.{callee.__qualname__}" not in found:
            _dependencies(callee, found)
        elif isinstance(value, int | float | str | tuple):
            found[f"{function.__module__}.{name}"] = repr(value)
    return found


class _CheckedFiles(_IndexFile):
    """Machine code is kept with its key and a checksum. Damaged code would crash the process when it is run."""

    def save(self, key: Any, data: Any) -> None:
        payload = _dumps(data)
        super().save(key, (key, hashlib.sha256(payload).digest(), payload))

    def load(self, key: Any) -> Any:
        saved_key, digest, payload = super().load(key) or (None, b"", b"")
        return pickle.loads(payload) if saved_key == key and hashlib.sha256(payload).digest() == digest else None


class SafeCache(_FunctionCache):
    """The cache of one function. Numba's own notices a change only in that function's file."""

    def __init__(self, function: Callable[..., Any]) -> None:
        super().__init__(function)
        stamp = self._impl.locator.get_source_stamp()
        self._cache_file = _CheckedFiles(self._cache_path, self._impl.filename_base, stamp)

    def is_empty(self) -> bool:
        """Whether nothing has been compiled into it yet."""
        return not Path(self._cache_file._index_path).exists()

    def _index_key(self, signature: Any, codegen: Any) -> Any:
        options = _source_digest(str(Path(__file__).with_name("compiling.py")))
        sources = repr((_dependencies(self._py_func, {}), options))
        return *super()._index_key(signature, codegen), hashlib.sha256(sources.encode()).hexdigest()

    def load_overload(self, signature: Any, context: Any) -> Any:
        """The compiled function, or None. A damaged index is started afresh."""
        try:
            return super().load_overload(signature, context)
        except Exception:  # unpickling a damaged file can raise anything
            with suppress(OSError):
                self.flush()
            return None

    def save_overload(self, signature: Any, data: Any) -> None:
        """Keep a compiled function, if the disk allows."""
        try:
            super().save_overload(signature, data)
        except Exception as error:
            # Ctrl-C during a compilation lands in a callback from LLVM, which drops it and leaves only this trace.
            if "no compiled object yet" in str(error):
                raise KeyboardInterrupt from error
