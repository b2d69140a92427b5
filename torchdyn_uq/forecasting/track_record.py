"""How a pool's members have done on the part of a history that is new to them.

Their weights come from the training rows. A history that has since gone elsewhere, to a smaller amplitude or another
pitch, shows which of them have kept up.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import torch
from torch import Tensor

from ..core.markov import ROUNDING
from ..core.wrapper import wrappers_of
from ..data.trajectories import Trajectories, nonzero
from ..selection.folds import CHECKED_COLUMNS, FARTHEST, Folds
from ..wrappers.pooling import pool_of
from .record import Record


@dataclass(frozen=True)
class TrackRecord:
    """The forecasts that members are tried on.

    The values were set by trial, on the series of docs/results.md.

    Attributes:
        starts: each begins so many rows before the history's end, and runs to it.
        fewest_rows: that must come before such a start.
        matched_rows: so many rows in a row that the model holds are taken to be ones that it has learned from.
        tolerance: rows match to this share of a standard deviation, so that a rounded copy is known too.
    """

    starts: tuple[int, ...] = (16, 32, 48, 64)
    fewest_rows: int = 8
    matched_rows: int = 8
    tolerance: float = 1e-4


TRACK = TrackRecord()


class _HeldStretches:
    """The short stretches of the rows that a model holds, sorted by their sums so that they can be looked up."""

    def __init__(self, states: Tensor, scale: Tensor) -> None:
        self.scale = nonzero(scale)
        stretches = self._stretches(states)
        self.sums, order = stretches.sum(1).sort()
        self.stretches = stretches[order]

    def _stretches(self, states: Tensor) -> Tensor:
        return (states.detach() / self.scale)[:, [0, -1]].nan_to_num().unfold(0, TRACK.matched_rows, 1).flatten(1)

    def count_unseen(self, states: Tensor) -> int:
        """Count a history's last rows that follow any stretch which the model holds."""
        latest = self._stretches(states[-max(TRACK.starts) - TRACK.matched_rows :]).flip(0)
        places = torch.searchsorted(self.sums, latest.sum(1))[:, None] + torch.arange(-2, 2, device=latest.device)
        nearest = self.stretches[places.clamp(0, len(self.sums) - 1)]
        is_held = ((nearest - latest[:, None]).abs() < TRACK.tolerance).all(2).any(1)
        return int(is_held.byte().argmax()) if is_held.any() else len(states)


def _trial_rows(histories: Sequence[Trajectories], rows: int) -> Trajectories:
    tails = [each.select((max(0, len(each) - rows), len(each))) for each in histories]
    states, controls, numbers = (
        torch.cat(part) for part in zip(*((each.states, each.controls, each.numbers) for each in tails), strict=True)
    )
    return Trajectories(states, controls, tuple(map(len, tails)), tails[0].layout, given_numbers=numbers)


def trust_in_members(record: Record, histories: Sequence[Trajectories], driven: Sequence[bool]) -> Tensor | None:
    """Return (history, member) factors on a pool's weights, or None if no history has anything to say.

    Args:
        driven: whether each history's controls are known.
    """
    pool = pool_of(record.process)
    recent = record.recent
    if pool is None or not pool.heeding or len(pool.members) < 2 or len(pool.scale) > CHECKED_COLUMNS:
        return None
    shortest = min(TRACK.starts) + TRACK.fewest_rows
    if recent is None or len(recent.states) < shortest or record.scale.is_meta:
        return None
    held = _HeldStretches(recent.states, record.scale)
    usable = [
        min(held.count_unseen(each.states), len(each) - TRACK.fewest_rows) if len(each) >= shortest and is_driven else 0
        for each, is_driven in zip(histories, driven, strict=True)
    ]
    if max(usable) < min(TRACK.starts):
        return None

    data = _trial_rows(histories, record.process.context(True) + max(TRACK.starts))
    for wrapper in wrappers_of(record.process):
        data = wrapper.later_rows_for_inner(data)
    is_start = torch.isin(data.remaining, data.owners.new_tensor(TRACK.starts))
    origins = (is_start & (data.remaining <= data.owners.new_tensor(usable)[data.owners])).nonzero()[:, 0]
    folds = Folds.at(data, origins, min(max(usable), max(TRACK.starts)))
    origin = pool.filter_at(data, origins, pool.context(data.has_gaps))
    errors = (pool.plug_in_members(origin, folds.controls) - folds.truth.nan_to_num()) / nonzero(pool.scale)
    is_known = ~folds.truth.isnan()
    misses = (errors.abs().nan_to_num(FARTHEST).clamp_max(FARTHEST) * is_known).sum((2, 3)) + ROUNDING
    scores = misses.new_zeros(len(histories), len(misses)).index_add(0, data.owners[origins], misses.log().mT)
    return (-pool.heeding * scores / len(TRACK.starts)).softmax(1).clamp_min(ROUNDING)
