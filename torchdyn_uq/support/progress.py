"""Progress bars that show only on a terminal, and only for long work."""

from collections.abc import Iterable
from typing import TypeVar

from tqdm import tqdm

Item = TypeVar("Item")


def progress(items: Iterable[Item], label: str | None, total: int | None = None) -> Iterable[Item]:
    """Iterate with a bar on standard error after one second. No label means no bar."""
    return items if label is None else tqdm(items, desc=label, total=total, delay=1.0, leave=False, disable=None)
