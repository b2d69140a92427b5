"""Output files that lose nothing: checked paths, atomic writes, and one writer at a time."""

import io
import os
import secrets
import signal
import stat
import sys
import threading
from collections.abc import Callable, Collection, Iterator
from contextlib import contextmanager, suppress
from os import PathLike
from pathlib import Path
from types import FrameType

from .errors import InputError, warn

PathName = str | PathLike[str]
#: The temporary files that `atomic` is writing now.
_UNFINISHED = set[Path]()


def is_same_file(first: PathName, second: PathName) -> bool:
    """Whether two paths lead to one file, or would once it exists."""
    one = Path(first).resolve()
    other = Path(second).resolve()
    return one == other or (one.exists() and other.exists() and one.samefile(other))


def is_standard_input(path: PathName) -> bool:
    """Whether standard input is redirected from this file, or a config parser has read its text from there."""
    try:
        if isinstance(sys.stdin, io.StringIO):
            text = sys.stdin.getvalue()
            return bool(text) and Path(path).stat().st_size <= 4 * len(text) and Path(path).read_text() == text
        return Path(path).is_file() and os.path.samestat(os.fstat(sys.stdin.fileno()), Path(path).stat())
    except (OSError, ValueError, AttributeError):  # it is closed, or is no file
        return False


def check_output(path: PathName, others: Collection[PathName] = ()) -> Path:
    """Refuse a path that cannot be written, or that is one of `others`. Among those, "-" is standard input."""
    target = Path(path).resolve()
    clash = next((other for other in others if is_same_file(target, other)), None)
    if clash is not None:
        raise InputError(f"The output {path} is the same file as {clash}, and would overwrite it. Choose another.")
    if "-" in others and is_standard_input(target):
        raise InputError(f"The output {path} is the same file as standard input. Choose another.")
    if target.is_dir():
        raise InputError(f"The output {path} is a folder. Give a file name.")
    if _is_stream(path):
        return Path(path)
    if not target.parent.is_dir():
        raise InputError(f"The folder of the output {path} does not exist. Create it first.")
    if not os.access(target.parent, os.W_OK):
        raise InputError(f"The folder of the output {path} is not writable. Choose another.")
    return target


def _is_stream(path: PathName) -> bool:
    """Whether a path is a pipe or a device, which must not be replaced."""
    return Path(path).exists() and not (Path(path).is_file() or Path(path).is_dir())


@contextmanager
def atomic(path: PathName) -> Iterator[Path]:
    """Yield a temporary path that replaces `path` when the block ends, and takes its owner and mode.

    Until then the old file stays whole.
    """
    if _is_stream(path):
        yield Path(path)
        return
    target = check_output(path)
    temporary = target.with_name(f".{secrets.token_hex(6)}{target.suffix}")
    _UNFINISHED.add(temporary)
    try:
        temporary.touch(0o600 if target.exists() else 0o666)  # a private file stays so while it is written
        yield temporary
        with temporary.open("rb+") as file:
            os.fsync(file.fileno())
        if target.exists():
            _copy_owner_and_mode(target, temporary)
        temporary.replace(target)
    finally:
        temporary.unlink(missing_ok=True)
        _UNFINISHED.discard(temporary)


def _copy_owner_and_mode(source: Path, copy: Path) -> None:
    """Give `copy` the owner, group and mode of `source`, and warn if the system refuses."""
    old = source.stat()
    new = copy.stat()
    if (old.st_uid, old.st_gid) != (new.st_uid, new.st_gid):
        try:
            os.chown(copy, -1, old.st_gid)
            os.chown(copy, old.st_uid, -1)
        except OSError:
            warn(f"{source} was replaced, and could not keep its owner or group. Restore them with chown.")
    copy.chmod(stat.S_IMODE(old.st_mode))


@contextmanager
def cleaning_up_if_terminated() -> Iterator[None]:
    """Make a signal that ends the process remove the unfinished files first. This is for commands only."""

    def clean_up(number: int, frame: FrameType | None) -> None:
        for temporary in list(_UNFINISHED):
            temporary.unlink(missing_ok=True)
        signal.signal(number, signal.SIG_DFL)
        signal.raise_signal(number)

    is_main = threading.current_thread() is threading.main_thread()
    known = [getattr(signal, name) for name in ("SIGTERM", "SIGHUP", "SIGQUIT") if is_main and hasattr(signal, name)]
    fatal = [number for number in known if signal.getsignal(number) == signal.SIG_DFL]
    for number in fatal:
        signal.signal(number, clean_up)
    try:
        yield
    finally:
        for number in fatal:
            signal.signal(number, signal.SIG_DFL)


def version_of(path: PathName) -> tuple[int, ...] | None:
    """Return numbers that change whenever a file is replaced or written to, or None if there is no file."""
    if not Path(path).is_file():
        return None
    status = Path(path).stat()
    return status.st_ino, status.st_size, status.st_mtime_ns


@contextmanager
def exclusive(path: PathName, on_wait: Callable[[], None]) -> Iterator[None]:
    """Hold a file against other callers of this, and wait for any that holds it now.

    The lock is on the file itself, so it leaves nothing behind and ends with the process. Windows and some network
    drives have no such lock: compare `version_of` before replacing the file.
    """
    while sys.platform != "win32" and Path(path).is_file():
        with Path(path).open("rb") as file:
            _lock(file.fileno(), on_wait)
            if os.path.samestat(os.fstat(file.fileno()), Path(path).stat()):  # else the last holder replaced it
                yield
                return
    yield


def _lock(descriptor: int, on_wait: Callable[[], None]) -> None:
    import fcntl

    with suppress(OSError):
        try:
            fcntl.flock(descriptor, fcntl.LOCK_EX | fcntl.LOCK_NB)
        except BlockingIOError:
            on_wait()
            fcntl.flock(descriptor, fcntl.LOCK_EX)
