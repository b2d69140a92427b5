"""Validated time series in the one form that every model sees."""

from bisect import bisect
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import accumulate, product
from operator import attrgetter
from typing import Any, Self

import torch
from torch import Tensor

from ..support.devices import block_values
from ..support.errors import InputError, warn
from ..support.saveable import Saveable
from .covariates import Covariates

#: The name of each axis of a field, with its sites.
Coordinates = tuple[tuple[str, tuple[Any, ...]], ...]


@dataclass(frozen=True)
class Layout(Saveable, tag="layout"):
    """How the user's data maps to real (time, state) columns.

    Complex coordinates take two adjacent columns, real part first.

    Attributes:
        num_controls: how many known inputs a model is given: the user's controls, the covariates, and `month_days`.
        seasons: the periods, in rows, that a date index suggests.
        grid: the sites along each axis of a field, whose other coordinates are channels; or None.
        masked: the coordinates that were never observed, such as land. They have no columns.
        timed: the stamps are uneven. The controls then end with a column of the steps' lengths, in units of `dt`.
        id_column: what told the series of a long table apart, or None.
        angles: each column that wraps round, with its period and the least of its values.
        covariates: the inputs that act on their own row, or None. A model is given them a row early, as controls.
        month_days: the days of the month that are covariates too; −1 is the last.
        coordinates: of a labelled array.
    """

    shape: tuple[int, ...]
    names: tuple[str | int, ...] | None = None
    is_complex: bool = False
    num_controls: int = 0
    control_names: tuple[str | int, ...] | None = None
    dt: float | None = None
    seasons: tuple[float, ...] = ()
    grid: tuple[int, ...] | None = None
    masked: tuple[int, ...] = ()
    timed: bool = False
    id_column: str | int | None = None
    angles: tuple[tuple[int, float, float], ...] = ()
    covariates: Covariates | None = None
    month_days: tuple[int, ...] = ()
    coordinates: Coordinates = ()

    @property
    def own_controls(self) -> int:
        """How many of the inputs the user gave as controls. They come first."""
        return self.num_controls - len(self.month_days) - (len(self.covariates.labels()) if self.covariates else 0)

    def input_labels(self) -> list[str | int]:
        """The name of each input."""
        covariates = self.covariates.labels() if self.covariates else []
        days = [f"day {day} of the month" for day in self.month_days]
        return [*(self.control_names or range(self.own_controls)), *covariates, *days]

    @property
    def width(self) -> int:
        """The number of the user's coordinates."""
        return torch.Size(self.shape).numel()

    @property
    def field_shape(self) -> tuple[int, ...] | None:
        """The grid and then the number of channels, if the data is a field."""
        grid = self.grid or (self.shape[:2] if len(self.shape) > 1 else None)
        return None if grid is None else (*grid, self.width // torch.Size(grid).numel())

    @cached_property
    def present(self) -> list[int]:
        """The coordinates that have columns."""
        return sorted(set(range(self.width)) - set(self.masked))

    def labels(self) -> list[str | int]:
        """The name of each real column."""
        names: list[str | int] = list(self.names or range(self.width))
        if len(self.shape) > 1:
            names = ["_".join(map(str, index)) for index in product(*map(range, self.shape))]
        names = [names[k] for k in self.present] if self.masked else names
        return [f"{name}.{part}" for name in names for part in ("real", "imag")] if self.is_complex else names

    def variable_names(self) -> list[str]:
        """Name the columns as variables in an equation. Those that are only numbered are x0, x1, …"""
        named = self.names is not None and all(isinstance(name, str) for name in self.names)
        return [str(label) if named else f"x{label}" for label in self.labels()]

    def input_names(self) -> list[str]:
        """Name the inputs as variables in an equation. Those that are only numbered are u0, u1, …"""
        return [label if isinstance(label, str) else f"u{k}" for k, label in enumerate(self.input_labels())]

    def restore(self, values: Tensor) -> Tensor:
        """Real columns (..., column) in the user's form (..., *shape)."""
        return self.unmasked(to_complex(values) if self.is_complex else values).unflatten(-1, self.shape)

    def unmasked(self, values: Tensor) -> Tensor:
        """(..., present) as (..., coordinate), with NaN where masked."""
        if not self.masked:
            return values
        whole = values.new_full((*values.shape[:-1], self.width), torch.nan)
        return whole.index_copy(-1, torch.tensor(self.present, device=values.device), values)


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
        ids: the name of each trajectory, if each is to have a forecast of its own.
        given_numbers: (time,) on the CPU, the `numbers` of rows that were cut out of longer runs; or None.
        covariates: (time, covariate) those of each row itself, which `controls` has a row early; or None.

    Examples:
        >>> class Inspector(uq.DMD):
        ...     def fit_transition(self, data):
        ...         window, control, ahead = data.pairs(lags=2)
        ...         print(data.lengths, tuple(window.shape))
        ...         return super().fit_transition(data)
        >>> model = Inspector(calibrate=False).fit(uq.systems.lorenz63(50))
        (50,) (48, 2, 3)
    """

    states: Tensor
    controls: Tensor
    lengths: tuple[int, ...]
    layout: Layout
    derivatives: Tensor | None = None
    ids: tuple[Any, ...] | None = None
    given_numbers: Tensor | None = None
    covariates: Tensor | None = None

    def __len__(self) -> int:
        return len(self.states)

    @cached_property
    def has_gaps(self) -> bool:
        """Whether any value is missing."""
        return bool(self.states.sum().isnan())

    @cached_property
    def _places(self) -> Tensor:
        """(3, time) `owners`, `depths` and `remaining` on the CPU, where rows can be picked by them without a wait."""
        lengths = torch.tensor(self.lengths, device="cpu")
        owners = torch.repeat_interleave(lengths, output_size=len(self))
        remaining = lengths.cumsum(0)[owners] - 1 - torch.arange(len(self), device="cpu")
        return torch.stack([owners, lengths[owners] - 1 - remaining, remaining])

    @cached_property
    def owners(self) -> Tensor:
        """(time,) the number of each row's trajectory."""
        return self._places[0].to(self.states.device)

    @cached_property
    def depths(self) -> Tensor:
        """(time,) how many rows of its trajectory come before each row."""
        return self._places[1].to(self.states.device)

    @property
    def numbers(self) -> Tensor:
        """(time,) on the CPU, each row's number in its run as the user gave it. No cut restarts it.

        With uneven stamps it is the time since the run's first row, in mean steps.
        """
        if self.given_numbers is not None:
            return self.given_numbers
        return self._times if self.layout.timed and not self.controls.is_meta else self._places[1]

    @cached_property
    def _times(self) -> Tensor:
        lengths = self.controls[:, -1].detach().cpu().split(list(self.lengths))
        return torch.cat([each.cumsum(0) - each for each in lengths])

    @cached_property
    def remaining(self) -> Tensor:
        """(time,) how many rows of its trajectory come after each row."""
        return self._places[2].to(self.states.device)

    def spans(self) -> list[slice]:
        """The rows of each trajectory."""
        return self._spans

    @cached_property
    def _spans(self) -> list[slice]:
        return [slice(stop - n, stop) for n, stop in zip(self.lengths, accumulate(self.lengths), strict=True)]

    def origins(self, before: int, after: int = 1, *, complete: bool = True) -> Tensor:
        """Rows that end `before` rows, and are followed by `after` rows, of one trajectory.

        With `complete`, none of those rows has a gap.
        """
        _, depths, remaining = self._places
        rows = ((depths >= before - 1) & (remaining >= after)).nonzero()[:, 0].to(self.states.device)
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
        first = (origins - self.depths[origins])[:, None]
        index = origins[:, None] + torch.arange(1 - rows, 1, device=origins.device)
        inside = torch.maximum(index, first)
        return self.states[inside].masked_fill((index < first)[..., None], torch.nan), self.controls[inside]

    def pairs(self, lags: int = 1) -> tuple[Tensor, Tensor, Tensor]:
        """List every step that has no gap in it.

        Returns:
            The windows (pair, lags, state), the controls (pair, control) and the next states (pair, state).
        """
        origins = self.origins(lags)
        return self.windows(origins, lags), self.controls[origins], self.states[origins + 1]

    def select(self, *ranges: tuple[int, int]) -> Self:
        """The rows in some (start, stop) ranges. A cut ends a trajectory."""
        spans = self.spans()
        end = attrgetter("stop")
        cuts = [
            (max(a, s.start), min(b, s.stop))
            for a, b in ranges
            for s in spans[bisect(spans, a, key=end) : bisect(spans, b, key=end) + 1]
        ]
        cuts = [(a, b) for a, b in cuts if a < b]

        def take(values: Tensor) -> Tensor:
            return torch.cat([values[a:b] for a, b in cuts])

        return replace(
            self,
            states=take(self.states),
            controls=take(self.controls),
            lengths=tuple(b - a for a, b in cuts),
            ids=None,
            given_numbers=take(self.numbers),
            derivatives=None if self.derivatives is None else take(self.derivatives),
            covariates=None if self.covariates is None else take(self.covariates),
        )

    def to(self, device: torch.device | str) -> Self:
        """Move the rows to a device, without a graph."""
        states = self.states.detach().to(device)
        controls = self.controls.detach().to(device)
        derivatives = None if self.derivatives is None else self.derivatives.detach().to(device)
        return replace(self, states=states, controls=controls, derivatives=derivatives)

    def with_states(self, states: Tensor, *, is_complex: bool = False) -> Self:
        """Replace the states by the same rows in other coordinates."""
        shape = (states.shape[1] // (2 if is_complex else 1),)
        layout = replace(self.layout, shape=shape, names=None, is_complex=is_complex, grid=None, masked=(), angles=())
        layout = replace(layout, coordinates=())
        return replace(self, states=states, layout=layout, derivatives=None)

    def without_masked(self) -> Self:
        """The data without the coordinates that it never observed, which its layout then records."""
        if self.layout.masked or not self.has_gaps or not (empty := self.states.isnan().all(0)).any() or empty.all():
            return self
        masked = tuple(empty[:: 1 + self.layout.is_complex].nonzero()[:, 0].tolist())
        if len(self.layout.shape) == 1 and self.layout.grid is None:
            name = self.layout.labels()[int(empty.nonzero()[0])]
            warn(f"{len(masked)} column(s), the first {name!r}, have only missing values. Their forecasts are NaN.")
        return replace(self, states=self.states[:, ~empty], layout=replace(self.layout, masked=masked))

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
    means = []
    deviations = []
    for block in values.split(max(1, block_values(values, 2**18) // len(values)), dim=1):
        gaps = bool(block.sum().isnan())
        first = block.gather(0, (~block.isnan()).byte().argmax(0, keepdim=True))[0] if gaps else block[0]
        centred = block - first
        shift = centred.nanmean(0) if gaps else centred.mean(0)
        squares = centred.sub_(shift).square_()
        means.append(first + shift)
        deviations.append((squares.nanmean(0) if gaps else squares.mean(0)).sqrt())
    return torch.cat(means), torch.cat(deviations)


def column_range(values: Tensor) -> tuple[Tensor, Tensor]:
    """Return each column's least and greatest value, ignoring gaps."""
    return values.nan_to_num(torch.inf).amin(0), values.nan_to_num(-torch.inf).amax(0)


def nonzero(scale: Tensor) -> Tensor:
    """A scale that is safe to divide by: zeros become ones."""
    return torch.where(scale > 0, scale, 1.0)


def thin_to(items: Tensor, most: int) -> Tensor:
    """Take at most `most` of the items, evenly spaced, with the first and the last."""
    if len(items) <= most:
        return items
    return items[torch.linspace(0, len(items) - 1, most, dtype=torch.float64, device=items.device).round().long()]
