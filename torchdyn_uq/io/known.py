"""A fitted model's names, and how the text of a file is matched to them."""

from collections import Counter
from collections.abc import Sequence
from contextlib import suppress
from typing import Any, NamedTuple

import pandas as pd

Name = str | int


class Known(NamedTuple):
    """What is known of a file before it is read, from the model that it is for.

    Attributes:
        names: of the columns that it must have, whatever their role. Columns that were only numbered are left out.
        time: the name of the model's time axis, or None if it has none.
        width: how many columns of values there are to read, or None.
        labels: what those are called in the model, where that is a number; or None.
    """

    names: tuple[Name, ...] = ()
    time: str | None = None
    width: int | None = None
    labels: tuple[Name, ...] | None = None


def _spelling(name: Name) -> str | float:
    """Reduce a name to what survives a file: its number, or its words without spacing or a comment's mark."""
    text = " ".join(str(name).split())
    if text[-1:].isdigit() and "_" not in text:
        with suppress(ValueError):
            return float(text)
    return text.lstrip("#%/ ")


def as_known(cells: Sequence[Name], names: Sequence[Name]) -> list[Name]:
    """Replace each cell of a header by the name that it spells. Names that are spelt alike are taken in order."""
    exact = {cell for cell, times in Counter(cells).items() if times == 1} & set(names)
    waiting: dict[str | float, list[Name]] = {}
    for name in names:
        if name not in exact:
            waiting.setdefault(_spelling(name), []).append(name)
    alike = ([] if cell in exact else waiting.get(_spelling(cell), []) for cell in cells)
    return [options.pop(0) if options else cell for cell, options in zip(cells, alike, strict=True)]


def spells(cells: Sequence[Name], names: Sequence[Name]) -> bool:
    """Whether a row holds every one of some names."""
    return bool(names) and set(map(_spelling, names)) <= set(map(_spelling, cells))


def find_label(labels: Sequence[Name] | pd.Index, name: Name, known: Known) -> Any:
    """Find a column by its name, its number from 0, or its name in another case; or return None."""
    if name in labels:
        return name
    if str(name).isdecimal() and int(name) < len(labels) and name not in known.names:
        return labels[int(name)]
    alike = [label for label in labels if str(label).casefold() == str(name).casefold()]
    return alike[0] if len(alike) == 1 else None
