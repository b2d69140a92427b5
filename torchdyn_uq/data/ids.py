"""The ids of a later table, matched to those that a model knows."""

from collections.abc import Iterable, Sequence
from contextlib import suppress
from typing import Any

from ..support.errors import warn


def known_ids(given: Iterable[Any], known: Sequence[Any]) -> list[Any]:
    """Replace each given id by the known one that it stands for, if there is one.

    A file's ids are numbers only if all of them can be, so an id may be text in one file and a number in the next.
    """
    given = list(given)
    same = {key: key for key in known}
    spelt = {" ".join(str(key).split()): key for key in known}
    claimed = {key for key in given if key in same}
    found = []
    for key in given:
        match = same.get(key, spelt.get(" ".join(str(key).split())))
        if match is None and isinstance(key, str):
            with suppress(ValueError, KeyError):
                match = same[float(key)]
                warn(f"The id {key!r} is taken to be the model's {match!r}.")
        is_free = match is not None and (key in same or match not in claimed)
        found.append(match if is_free else key)
        claimed.add(match)
    return found
