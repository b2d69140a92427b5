"""Which of an update's readings a model learns from: none that is wild, and none beside a dead sensor."""

from dataclasses import dataclass, replace

import torch
from torch import Tensor

from ..data.gaps import dead_readings
from ..data.readings import FEWEST_SCREENED, find_wild, mask_wild, wild_limits, without_wild
from ..data.trajectories import Trajectories
from .joining import Tail


@dataclass(frozen=True)
class ScreeningPolicy:
    """When a new reading is taken to be bad, and a sensor to be dead.

    The values were set by trial, on noisy oscillators with the faults of docs/contract.md.

    Attributes:
        earlier_rows: new rows are checked beside so many earlier ones.
        confirming_rows: so many later rows tell a bad reading from a jump.
        dead_rows: a sensor is dead once it has been off for so many rows.
        dead_share: nothing is learned from a row in which more than this share of the sensors are dead.
    """

    earlier_rows: int = 60
    confirming_rows: int = 2
    dead_rows: int = 10
    dead_share: float = 0.05


SCREENING = ScreeningPolicy()
ROWS_NAME = "the rows and those just before"


def screen_tail(known: Trajectories, number: int, tail: Tail, limits: Tensor) -> Tail:
    """Turn wild readings among one trajectory's new rows into gaps, up to the last row, as in a history."""
    span = known.spans()[number]
    before = known.select((max(span.start, span.stop - SCREENING.earlier_rows), span.stop))
    states = torch.cat([before.states, tail.states])
    rows = Trajectories(states, torch.cat([before.controls[:-1], tail.controls]), (len(states),), known.layout)
    return tail._replace(states=without_wild(rows, ROWS_NAME, limits).states[len(before) :])


def screen_settled_rows(known: Trajectories, data: Trajectories, tails: dict[int, Tail]) -> Trajectories:
    """Turn wild readings among the new rows into gaps, once later rows have shown that they were no jump.

    Args:
        known, data: the rows without the `tails`, and with them.
    """
    if len(known) < FEWEST_SCREENED:
        return data
    waiting = SCREENING.confirming_rows
    counts = [len(tails[number].states) if number in tails else 0 for number in range(len(data.lengths))]
    new_rows = data.owners.new_tensor(counts)[data.owners]
    is_near = (new_rows > 0) & (data.remaining < new_rows + SCREENING.earlier_rows)
    is_judged = (data.remaining >= waiting) & (data.remaining < new_rows + waiting)
    lengths = tuple(data.owners[is_near].unique_consecutive(return_counts=True)[1].tolist())
    near = Trajectories(data.states[is_near], data.controls[is_near], lengths, data.layout)

    settled = replace(known, states=known.states.masked_fill(known.remaining[:, None] < waiting, torch.nan))
    is_wild = find_wild(near, wild_limits(settled)) & is_judged[is_near, None]
    return replace(data, states=data.states.index_put((is_near,), mask_wild(near, is_wild, ROWS_NAME).states))


def without_dead_sensors(data: Trajectories) -> Trajectories:
    """Empty the rows in which sensors are dead. A fit would have to invent their values, and then learn from those."""
    if not data.has_gaps:
        return data
    is_blind = dead_readings(data, SCREENING.dead_rows).double().mean(1) > SCREENING.dead_share
    return replace(data, states=data.states.masked_fill(is_blind[:, None], torch.nan))


def clear_of_outages(data: Trajectories, origins: Tensor, context: int) -> Tensor:
    """Keep the origins that have no outage among the `context` rows that a model reads."""
    if not data.has_gaps:
        return origins
    outages = torch.nn.functional.pad(dead_readings(data, SCREENING.dead_rows).all(1).cumsum(0), (1, 0))
    return origins[outages[origins + 1] == outages[(origins + 1 - context).clamp_min(0)]]
