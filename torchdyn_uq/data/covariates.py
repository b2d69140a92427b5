"""Inputs that act on their own row, as columns of numbers."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, Self

import numpy as np
import pandas as pd

from ..support.errors import InputError
from ..support.saveable import Saveable
from .frames import column_names


def _text(column: pd.Series) -> pd.Series:
    """Categories as text, so that 1, 1.0 and "1" are one."""

    def spelled(value: Any) -> str:
        return str(int(value) if isinstance(value, float) and value.is_integer() else value)

    return column.astype(object).map(spelled, na_action="ignore")


def _is_categorical(column: pd.Series) -> bool:
    if isinstance(column.dtype, pd.CategoricalDtype):
        return True
    return column.dtype.kind in "OU" and any(isinstance(value, str) for value in column)


@dataclass(frozen=True)
class Covariates(Saveable, tag="covariates"):
    """The columns of the user's covariates. A category becomes an indicator for each of its levels but the first.

    Attributes:
        names: of the columns, or None.
        levels: for each column, its levels with the most common first; or None if it holds numbers.
    """

    names: tuple[str | int, ...] | None
    levels: tuple[tuple[str, ...] | None, ...]

    @classmethod
    def of(cls, frames: Sequence[pd.DataFrame]) -> Self:
        """The columns of the training covariates."""
        whole = pd.concat(frames, ignore_index=True) if len(frames) > 1 else frames[0]
        levels: list[tuple[str, ...] | None] = []
        for label, first in frames[0].items():
            if _is_categorical(first) or _is_categorical(whole[label]):
                counts = _text(whole[label]).value_counts().sort_index().sort_values(ascending=False, kind="stable")
                if len(counts) > max(2, len(whole) / 2):
                    raise InputError(
                        f"The covariate {label!r} is text with {len(counts)} values in {len(whole)} rows, which are "
                        "too many to be categories. Convert it to numbers, or drop it."
                    )
                levels.append(tuple(counts.index))
            else:
                levels.append(None)
        return cls(column_names(frames[0]), tuple(levels))

    def labels(self) -> list[str | int]:
        """The name of each column of numbers."""
        found: list[str | int] = []
        for name, levels in zip(self.names or range(len(self.levels)), self.levels, strict=True):
            found += [name] if levels is None else [f"{name}={level}" for level in levels[1:] or levels]
        return found

    def encoded(self, name: str, frame: pd.DataFrame) -> pd.DataFrame:
        """A table whose columns are in the training order, as numbers. A missing category is NaN."""
        columns = []
        for (label, column), levels in zip(frame.items(), self.levels, strict=True):
            if levels is None:
                try:
                    columns.append(column.to_numpy(dtype=float, na_value=np.nan))
                except (TypeError, ValueError):
                    raise InputError(f"Column {label!r} of {name} must hold real numbers. Convert it.") from None
                continue
            text = _text(column)
            unseen = text[text.notna() & ~text.isin(levels)]
            if len(unseen):
                raise InputError(
                    f"Column {label!r} of {name} has the category {unseen.iloc[0]!r}, whose effect is unknown: "
                    f"training had only {list(levels)[:10]}. Give the most similar of those."
                )
            columns += [np.where(text.isna(), np.nan, text == level) for level in levels[1:] or levels]
        return pd.DataFrame(np.column_stack(columns))
