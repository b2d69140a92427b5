"""Checked output paths, and atomic writes."""

import os
import secrets
import shutil
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from os import PathLike
from pathlib import Path

from .errors import InputError

PathName = str | PathLike[str]


def check_output(path: PathName, others: Iterable[PathName] = ()) -> Path:
    """Refuse a path that cannot be written, or that is one of `others`."""
    target = Path(path).resolve()
    for other in map(Path, others):
        if target == other.resolve() or (target.exists() and other.exists() and target.samefile(other)):
            raise InputError(f"The output {path} is the same file as {other}, and would overwrite it. Choose another.")
    if target.is_dir():
        raise InputError(f"The output {path} is a folder. Give a file name.")
    if not target.parent.is_dir():
        raise InputError(f"The folder of the output {path} does not exist. Create it first.")
    if not os.access(target if target.exists() and not target.is_file() else target.parent, os.W_OK):
        raise InputError(f"The folder of the output {path} is not writable. Choose another.")
    return target


@contextmanager
def atomic(path: PathName) -> Iterator[Path]:
    """A temporary path that replaces `path` once the block has finished. Until then the old file stays whole."""
    if Path(path).exists() and not (Path(path).is_file() or Path(path).is_dir()):
        yield Path(path)  # a pipe or a device, which must not be replaced
        return
    target = check_output(path)
    temporary = target.with_name(f".{secrets.token_hex(6)}{target.suffix}")
    try:
        yield temporary
        with temporary.open("rb+") as file:
            os.fsync(file.fileno())
        if target.exists():
            shutil.copymode(target, temporary)
        temporary.replace(target)
    finally:
        temporary.unlink(missing_ok=True)
