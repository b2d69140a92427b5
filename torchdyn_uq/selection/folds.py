"""Blocked cross-validation: forecast problems that all candidates share, and one model's answers to them."""

from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import accumulate, pairwise
from typing import NamedTuple

import torch
from torch import Tensor

from ..core.counts import FEW_EVENTS, count_columns
from ..core.distributions import sample_crps
from ..core.forecast import error_units
from ..core.process import Origin, Process, concatenate_chains
from ..core.rollout import continue_paths
from ..data.character import smoothness
from ..data.trajectories import Trajectories, moments, nonzero, thin_to
from ..support.errors import InputError, NumericalError, collecting
from ..support.random import RandomSource
from ..support.threads import available, map_in_threads

FOLDS = 5
FEWEST_RUNS = 3
#: The edges of blocks that are forecast only from the rows before them, as shares of all the rows.
FORWARD = (0.5, 0.65, 0.8, 1.0)
#: Horizons suit data with up to this many steps to a radian, or 50 to a period.
USUAL_STEPS = 8.0
#: Forecasts are checked on at most this many evenly spaced columns.
CHECKED_COLUMNS = 64
LARGE_FIELD = 1000
#: A median is found from at most this many rows.
MEDIAN_ROWS = 5000
#: A sample that is further from the truth, in training standard deviations, or not finite, counts as this far.
FARTHEST = 100.0

Refit = Callable[[Trajectories], Process]
Refits = dict[tuple[int, int], "Part"]


def longest_horizon(data: Trajectories, usual: int, most: int, *, forward: bool = False) -> int:
    """How far to check forecasts: `usual` steps, up to `most` for oversampled data, and within one block."""
    some = data.with_states(thin_to(data.states.mT, CHECKED_COLUMNS).mT)
    oversampling = max(1.0, float(smoothness(some).nanmedian().nan_to_num(0.0)) / USUAL_STEPS)
    block = 3 * len(data) // 8 if forward else len(data) // FOLDS
    return max(1, int(min(most, usual * oversampling, 2 * min(block, max(data.lengths)) // 3)))


def origins_for(data: Trajectories, most: int, values: int) -> int:
    """How many origins a block needs for about this many values at each lead. One is enough for a large field."""
    width = data.states.shape[1]
    return 1 if width > LARGE_FIELD else max(2, min(most, values // width))


def has_separate_runs(data: Trajectories) -> bool:
    """Whether there are enough runs to hold whole ones out. Series with ids are continued, not begun anew."""
    return data.ids is None and len(data.lengths) >= FEWEST_RUNS and 2 * max(data.lengths) <= len(data)


def _edges(data: Trajectories, *, forward: bool) -> list[int]:
    """Place the edges of the blocks. Where whole runs can be held out, each moves to the nearest end of one."""
    edges = [round(share * len(data)) for share in (FORWARD if forward else [k / FOLDS for k in range(FOLDS + 1)])]
    if forward or not has_separate_runs(data):
        return edges
    ends = [0, *accumulate(data.lengths)]
    return sorted({min(ends, key=lambda end: abs(end - edge)) for edge in edges})


def _early(data: Trajectories, rows: Tensor, most: int) -> Tensor:
    """At most this many of some rows. Half of them are among the earliest eighth of their runs."""
    by_depth = rows[data.depths[rows].argsort(stable=True)]
    places = torch.arange(most, dtype=torch.float64, device=rows.device).div(most).pow(3) * len(rows)
    return rows if len(rows) <= most else by_depth[places.long()].unique()


class Block(NamedTuple):
    """The rows from `start` to `stop` are left out together. Forecasts start from `origins`, at `place` in `Folds`."""

    start: int
    stop: int
    origins: Tensor
    place: slice


@dataclass(frozen=True, eq=False)
class Folds:
    """Blocks of time, with forecast problems inside each.

    Attributes:
        controls: (origin, lead, control).
        truth: (origin, lead, column); NaN at gaps, past the end of a block, and in constant columns.
        columns, scale: (column,) the columns that are checked, and their training standard deviations.
    """

    data: Trajectories
    blocks: list[Block]
    controls: Tensor
    truth: Tensor
    columns: Tensor
    scale: Tensor

    @classmethod
    def of(cls, data: Trajectories, origins: int, horizon: int, first: int = 1, *, forward: bool = False) -> "Folds":
        """About `origins` origins in each block, none of which has fewer than `first` rows of history.

        Args:
            forward: leave out all that follows a block too, and take the blocks from the later half. A model of
                data that drifts is flattered by having seen where it went.
        """
        rows = data.origins(first, complete=False)
        blocks = []
        taken = 0
        seen = ~data.states[rows].isnan().any(1) if data.has_gaps else torch.ones_like(rows, dtype=torch.bool)
        for start, end in pairwise(_edges(data, forward=forward)):
            stop = len(data) if forward else end
            inside = (rows >= start - 1) & (rows < min(end - 1, stop - max(1, horizon // 3)))
            # Where most rows have a gap, so will the origins of real forecasts.
            whole = rows[inside & seen]
            usable = whole if 2 * len(whole) >= int(inside.sum()) else rows[inside]
            chosen = _early(data, usable, origins) if has_separate_runs(data) else thin_to(usable, origins)
            if len(chosen):
                blocks.append(Block(start, stop, chosen, slice(taken, taken := taken + len(chosen))))
        return cls._from_blocks(data, blocks, horizon)

    @classmethod
    def at(cls, data: Trajectories, origins: Tensor, horizon: int) -> "Folds":
        """Forecasts from some rows, as one block that leaves nothing out."""
        return cls._from_blocks(data, [Block(len(data), len(data), origins, slice(0, len(origins)))], horizon)

    @classmethod
    def _from_blocks(cls, data: Trajectories, blocks: list[Block], horizon: int) -> "Folds":
        rows = data.owners
        at = torch.cat([rows[:0], *(block.origins for block in blocks)])
        room = torch.cat([rows[:0], *(block.stop - 1 - block.origins for block in blocks)]).minimum(data.remaining[at])
        leads = torch.arange(1, horizon + 1, device=at.device)
        ahead = at[:, None] + leads.minimum(room[:, None])
        columns = thin_to(torch.arange(data.states.shape[1], device=at.device), CHECKED_COLUMNS)
        checked = data.states[:, columns]
        scale = (
            moments(checked)[1]
            if data.layout.grid is None
            else error_units(data.layout, moments(data.states)[1])[columns]
        )
        truth = checked[ahead].masked_fill((leads > room[:, None])[..., None] | (scale == 0), torch.nan)
        return cls(data, blocks, data.controls[ahead - 1], truth, columns, nonzero(scale))

    def shortened(self, horizon: int) -> "Folds":
        """The same problems, checked less far ahead."""
        return replace(self, controls=self.controls[:, :horizon], truth=self.truth[:, :horizon])

    @property
    def horizon(self) -> int:
        """How many leads are checked."""
        return self.truth.shape[1]

    @cached_property
    def emphasis(self) -> Tensor:
        """(column,) weights under which a column that is seldom observed counts as much as any other."""
        seen = (~self.data.states[:, self.columns].isnan()).double().mean(0)
        return seen.max() / nonzero(seen)

    @cached_property
    def tied(self) -> float:
        """The share of values that equal their column's median, such as the zeros of intermittent demand."""
        is_checked = ~self.truth.isnan().flatten(0, 1).all(0)
        states = thin_to(self.data.states[:, self.columns], MEDIAN_ROWS)
        median = states.nanquantile(0.5, dim=0, interpolation="lower")
        return float(((states == median) & is_checked).sum() / (~states.isnan() & is_checked).sum().clamp_min(1))

    @cached_property
    def small_counts(self) -> Tensor | None:
        """(column,) which hold small counts, or None if none does."""
        states = self.data.states[:, self.columns]
        found = count_columns(states) & (states.nanmean(0) < FEW_EVENTS)
        return found if found.any() else None

    def as_reported(self, samples: Tensor) -> Tensor:
        """Round the samples of small counts, as a forecast will. A model that resamples rows would else be favoured."""
        counts = self.small_counts
        return samples if counts is None else torch.where(counts, samples.round().clamp_min(0), samples)

    def errors(self, samples: Tensor) -> Tensor:
        """Samples (chain, origin, lead, column) less the truth, in training standard deviations."""
        errors = (samples - self.truth.nan_to_num()).div_(self.scale)
        return errors.nan_to_num_(FARTHEST).clamp_(-FARTHEST, FARTHEST).add_(0 * self.truth)

    def samples(self, errors: Tensor) -> Tensor:
        """The inverse of `errors`."""
        return torch.addcmul(self.truth, errors, self.scale)

    def by_lead(self, samples: Tensor) -> Tensor:
        """(lead,) the log of the typical CRPS."""
        crps = sample_crps(self.errors(self.as_reported(samples)), self.scale * 0).mul(self.emphasis).nanmean(2)
        # The square root keeps a few origins in unfamiliar places from deciding alone.
        return 2 * (crps.clamp_min(0).sqrt().nanmean(0) + 1e-6).log()

    def score(self, samples: Tensor) -> float:
        """The `overall_score` of some samples."""
        return overall_score(self.by_lead(samples))


def overall_score(by_lead: Tensor) -> float:
    """The one score: the log scores by lead, averaged with weight 1 / √lead. Lower is better."""
    weights = torch.arange(1, len(by_lead) + 1, device=by_lead.device).rsqrt() * by_lead.isfinite()
    return float((by_lead.nan_to_num() * weights).sum() / weights.sum().clamp_min(1e-9))


class Part(NamedTuple):
    """A model fitted without one block, and located at that block's origins."""

    block: Block
    process: Process
    origin: Origin

    @classmethod
    def at(cls, block: Block, data: Trajectories, process: Process) -> "Part":
        """Filter the histories that end at a block's origins."""
        rows = min(process.context(data.has_gaps), max(process.lags, int(data.depths[block.origins].max()) + 1))
        return cls(block, process, process.filter_at(data, block.origins, rows))


class Trial:
    """One model, refitted without each block in turn.

    Args:
        training: the rows to refit to, if they are not the folds' own: the same rows with their gaps filled.
        refits: those of an earlier trial on the same rows, by the block's start and stop. New ones are added.
        threads: how many share the blocks; by default those of `own_threads`.

    Attributes:
        parts: one for each block that could be left out.
    """

    def __init__(
        self,
        folds: Folds,
        refit: Refit,
        training: Trajectories | None = None,
        refits: Refits | None = None,
        threads: int | None = None,
    ) -> None:
        refits = {} if refits is None else refits
        self.folds = folds
        data = folds.data

        def part(block: Block) -> Part | None:
            # Where too little data is left, the other blocks have to do. Warnings are for the fit to all the rows.
            with suppress(InputError, NumericalError), collecting():
                key = block.start, block.stop
                earlier = refits.get(key)
                if earlier is None or earlier.block is not block:
                    rest = (training or data).select((0, block.start), (block.stop, len(data)))
                    refits[key] = Part.at(block, data, refit(rest) if earlier is None else earlier.process)
                return refits[key]
            return None

        self.parts = [each for each in map_in_threads(part, folds.blocks, threads) if each is not None]

    @property
    def complete(self) -> bool:
        """Whether it answered every problem, as it must to be compared."""
        return len(self.parts) == len(self.folds.blocks) > 0

    def samples(self, chains: int, rng: RandomSource, leads: int | None = None) -> Tensor:
        """(chain, origin, lead, column) forecasts; NaN for a block that could not be left out."""
        folds = self.folds
        controls = self.folds.controls[:, :leads]
        result = controls.new_full((len(controls), chains, controls.shape[1], len(folds.columns)), torch.nan)
        is_one_batch = self.complete and self.parts[0].process.portable
        batches = [self.parts] if is_one_batch else [[part] for part in self.parts]

        def fill(number: int) -> None:
            batch = batches[number]
            source = rng.spawn("batch", number, persistence=rng.persistence)
            process = batch[0].process
            begun = [part.process.begin(part.origin, chains, controls[part.block.place], source) for part in batch]
            place = slice(batch[0].block.place.start, batch[-1].block.place.stop)
            outputs = continue_paths(
                process, concatenate_chains(begun) if len(begun) > 1 else begun[0], controls[place], source
            )
            values = process.readout.clamp_to_bounds(
                process.readout.sample(outputs, source, folds.columns), folds.columns
            )
            result[place] = values.unflatten(0, (-1, chains))

        # A last batch that would leave the other threads idle shares its own steps among them.
        together = len(batches) - (len(batches) % available() == 1)
        map_in_threads(fill, range(together))
        for number in range(together, len(batches)):
            fill(number)
        return result.transpose(0, 1)

    def marginals(self) -> tuple[Tensor, Tensor] | None:
        """Means and standard deviations, (origin, lead, column), where they have a closed form."""
        folds = self.folds
        mean = torch.full_like(folds.truth, torch.nan)
        std = torch.full_like(folds.truth, torch.nan)
        for block, process, origin in self.parts:
            exact = process.marginals(origin, folds.controls[block.place])
            if exact is None:
                return None
            mean[block.place] = process.readout(exact[0], folds.columns)
            std[block.place] = exact[1][..., folds.columns]
        return mean, std
