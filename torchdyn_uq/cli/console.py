"""Standard output and standard error for a command, which goes on with its files when their reader has gone."""

import os
import sys
from collections.abc import Callable, Iterator
from contextlib import contextmanager, redirect_stderr, redirect_stdout
from typing import Any, TextIO


class _Tolerant:
    """A text stream that drops what is written once its pipe has closed."""

    def __init__(self, stream: TextIO) -> None:
        self.stream = stream

    def _attempt(self, action: Callable[[], object]) -> None:
        try:
            action()
        except BrokenPipeError:
            with open(os.devnull, "w") as nowhere:  # Python flushes the stream again as it exits
                os.dup2(nowhere.fileno(), self.stream.fileno())

    def write(self, text: str) -> int:
        self._attempt(lambda: self.stream.write(text))
        return len(text)

    def flush(self) -> None:
        self._attempt(self.stream.flush)

    def __getattr__(self, name: str) -> Any:
        return getattr(self.stream, name)


@contextmanager
def tolerating_closed_pipes() -> Iterator[None]:
    """Keep a closed pipe, as after `| head`, from stopping the block."""
    with open(os.devnull, "w") as nowhere:
        output = _Tolerant(sys.stdout or nowhere)
        with redirect_stdout(output), redirect_stderr(_Tolerant(sys.stderr or nowhere)):
            try:
                yield
            finally:
                output.flush()
