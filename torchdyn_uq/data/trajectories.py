"""Validated time series in the one form that every model sees."""

from dataclasses import dataclass, replace
from functools import cached_property
from itertools import accumulate, product
from typing import Self

import torch
from torch import Tensor

from ..support.errors import InputError


@dataclass(frozen=True)
class Layout:
    """How the user's data maps to real (time, state) columns.

    Complex coordinates take two adjacent columns, real part first.
    """

    shape: tuple[int, ...]
    names: tuple[str | int, ...] | None = None
    is_complex: bool = False
    num_controls: int = 0
    control_names: tuple[str | int, ...] | None = None
    dt: float | None = None

    @property
    def width(self) -> int:
        """The number of the user's coordinates."""
        return torch.Size(self.shape).numel()

    def labels(self) -> list[str | int]:
        """The name of each real column."""
        names: list[str | int] = list(self.names or range(self.width))
        if len(self.shape) > 1:
            names = ["_".join(map(str, index)) for index in product(*map(range, self.shape))]
        return [f"{name}.{part}" for name in names for part in ("real", "imag")] if self.is_complex else names

    def restore(self, values: Tensor) -> Tensor:
        """Real columns (..., column) in the user's form (..., *shape)."""
        return (to_complex(values) if self.is_complex else values).unflatten(-1, self.shape)


def to_real(values: Tensor) -> Tensor:
    """Complex (..., m) as real (..., 2m). Real values pass through."""
    return torch.view_as_real(values.resolve_conj()).flatten(-2) if values.is_complex() else values


def to_complex(values: Tensor) -> Tensor:
    """The inverse of `to_real`."""
    return torch.view_as_complex(values.contiguous().unflatten(-1, (-1, 2)))


@dataclass(frozen=True, eq=False)
class Trajectories:
    """One or more trajectories, stored end to end as real float64 rows.

    Attributes:
        states: (time, state). NaN marks a gap.
        controls: (time, control), with no columns if there are none. Row t acts between rows t and t + 1.
        lengths: the number of rows in each trajectory.
        layout: names, shape and time step.
        derivatives: (time, state), where the user gave them.
    """

    states: Tensor
    controls: Tensor
    lengths: tuple[int, ...]
    layout: Layout
    derivatives: Tensor | None = None

    def __len__(self) -> int:
        return len(self.states)

    @cached_property
    def has_gaps(self) -> bool:
        """Whether any value is missing."""
        return bool(self.states.sum().isnan())

    def spans(self) -> list[slice]:
        """The rows of each trajectory."""
        return [slice(stop - n, stop) for n, stop in zip(self.lengths, accumulate(self.lengths), strict=True)]

    def origins(self, before: int, after: int = 1, *, complete: bool = True) -> Tensor:
        """Rows that end `before` rows, and are followed by `after` rows, of one trajectory.

        With `complete`, none of those rows has a gap.
        """
        device = self.states.device
        bounds = [(span.start + before - 1, span.stop - after) for span in self.spans()]
        rows = torch.cat([torch.arange(low, max(low, high), device=device) for low, high in bounds])
        if complete and self.has_gaps:
            missing = self.states.isnan().any(1).cumsum(0)
            missing = torch.cat([missing.new_zeros(1), missing])
            rows = rows[missing[rows + after + 1] == missing[rows - before + 1]]
        return rows

    def windows(self, origins: Tensor, before: int) -> Tensor:
        """(origin, before, state): the rows up to and including each origin, oldest first."""
        return self.states[origins[:, None] + torch.arange(1 - before, 1, device=origins.device)]

    def pasts(self, origins: Tensor, rows: int) -> tuple[Tensor, Tensor]:
        """States and controls, (origin, rows, ·), up to each origin. States are NaN before a trajectory starts."""
        starts = origins.new_tensor([span.start for span in self.spans()])
        first = starts[torch.bucketize(origins, starts, right=True) - 1, None]
        index = origins[:, None] + torch.arange(1 - rows, 1, device=origins.device)
        inside = torch.maximum(index, first)
        return self.states[inside].masked_fill((index < first)[..., None], torch.nan), self.controls[inside]

    def pairs(self, lags: int = 1) -> tuple[Tensor, Tensor, Tensor]:
        """Every complete transition: windows (pair, lags, state), controls (pair, control), next (pair, state)."""
        origins = self.origins(lags)
        return self.windows(origins, lags), self.controls[origins], self.states[origins + 1]

    def select(self, *ranges: tuple[int, int]) -> Self:
        """The rows in some (start, stop) ranges. A cut ends a trajectory."""
        cuts = [(max(a, s.start), min(b, s.stop)) for a, b in ranges for s in self.spans()]
        cuts = [(a, b) for a, b in cuts if a < b]

        def take(values: Tensor) -> Tensor:
            return torch.cat([values[a:b] for a, b in cuts])

        return replace(
            self,
            states=take(self.states),
            controls=take(self.controls),
            lengths=tuple(b - a for a, b in cuts),
            derivatives=None if self.derivatives is None else take(self.derivatives),
        )

    def with_states(self, states: Tensor, *, is_complex: bool = False) -> Self:
        """The same rows in other coordinates."""
        shape = (states.shape[1] // (2 if is_complex else 1),)
        layout = replace(self.layout, shape=shape, names=None, is_complex=is_complex)
        return replace(self, states=states, layout=layout, derivatives=None)

    def require_pairs(self, lags: int, needed: int, model: str) -> Tensor:
        """The origins of the complete transitions, or an error if there are fewer than `needed`."""
        origins = self.origins(lags)
        if len(origins) < needed:
            raise InputError(
                f"Too few rows: {model} with {lags} lag(s) needs at least {needed + lags} consecutive rows without "
                f"gaps ({needed} transitions); the data has {len(self)} row(s) and {len(origins)} such "
                f"transition(s). Give more rows{' or fewer lags' if lags > 1 else ''}. Arrays are (time, state)."
            )
        return origins

    def require_no_gaps(self, model: str) -> None:
        """Name the first gap, for models that cannot take one."""
        if self.has_gaps:
            row, column = self.states.isnan().nonzero()[0].tolist()
            number, span = next((i, span) for i, span in enumerate(self.spans()) if row < span.stop)
            where = f" of trajectory {number}" if len(self.lengths) > 1 else ""
            raise InputError(
                f"{model} cannot take gaps, and the data has a missing value (NaN) at row {row - span.start}{where} "
                f"(counting from 0), column {self.layout.labels()[column]!r}. "
                "Fill it, or use GPForecaster (--model gp)."
            )


def moments(values: Tensor) -> tuple[Tensor, Tensor]:
    """Each column's mean and standard deviation, ignoring gaps. A constant column has exactly 0."""
    means, deviations = [], []
    for block in values.split(max(1, 2**18 // len(values)), dim=1):
        gaps = bool(block.sum().isnan())
        first = block.gather(0, (~block.isnan()).byte().argmax(0, keepdim=True))[0] if gaps else block[0]
        centred = block - first
        shift = centred.nanmean(0) if gaps else centred.mean(0)
        squares = centred.sub_(shift).square_()
        means.append(first + shift)
        deviations.append((squares.nanmean(0) if gaps else squares.mean(0)).sqrt())
    return torch.cat(means), torch.cat(deviations)


def nonzero(scale: Tensor) -> Tensor:
    """A scale that is safe to divide by: zeros become ones."""
    return torch.where(scale > 0, scale, 1.0)


def evenly(items: Tensor, most: int) -> Tensor:
    """At most `most` of the items, evenly spaced, with the first and the last."""
    if len(items) <= most:
        return items
    return items[torch.linspace(0, len(items) - 1, most, dtype=torch.float64, device=items.device).round().long()]
