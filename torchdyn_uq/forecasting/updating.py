"""What `update` does to a record: it joins the rows, scores the model on them, and then conditions it."""

from dataclasses import dataclass, replace
from typing import TYPE_CHECKING

import torch

from ..core.wrapper import with_innermost, wrappers_of
from ..data.readings import without_wild
from ..data.trajectories import Trajectories, thin_to
from ..selection.folds import Folds, origins_for
from ..selection.rescoring import rescore_model, rescore_pool
from ..support.errors import warn
from ..support.module import evaluating
from ..support.random import derived_seed
from ..support.threads import one_thread
from ..wrappers.pooling import pool_of
from .joining import Tail
from .recent import Recent
from .record import Record, record_of

if TYPE_CHECKING:
    from .forecaster import Forecaster


@dataclass(frozen=True)
class UpdatePolicy:
    """When `update` learns from its rows, and how fast it forgets.

    The values were set by trial, on the series of docs/results.md.

    Attributes:
        fewest_rows, waiting_share: rows wait until there are so many, or this share of those that are kept. The origin
            moves at once.
        origins: the most origins among the new rows that are forecast from.
        least_half_life, half_life_share: a row's weight halves after so many further rows, or after this share of those
            that are kept.
        too_wide: a fresh fit is due once the first step's interval must be this many times as wide.
        screened_rows: new rows are checked for bad readings beside so many earlier ones.
    """

    fewest_rows: int = 10
    waiting_share: float = 0.025
    origins: int = 48
    least_half_life: int = 100
    half_life_share: float = 0.2
    too_wide: float = 2.0
    screened_rows: int = 60


UPDATES = UpdatePolicy()


def _screen_new_rows(record: Record, known: Trajectories, number: int, tail: Tail) -> Tail:
    """Turn wild readings among the new rows into gaps, if the fit did so."""
    if record.wild is None:
        return tail
    span = known.spans()[number]
    before = known.select((max(span.start, span.stop - UPDATES.screened_rows), span.stop))
    states = torch.cat([before.states, tail.states])
    rows = Trajectories(states, torch.cat([before.controls[:-1], tail.controls]), (len(states),), known.layout)
    return tail._replace(states=without_wild(rows, "the rows and those just before", record.wild).states[len(before) :])


def _problems(data: Trajectories, recent: Recent, lags: int) -> Folds | None:
    """Forecasts of the pending rows, from those and from the last row before them."""
    pending = data.owners.new_tensor(recent.pending)[data.owners]
    origins = data.origins(lags, complete=False)
    origins = origins[data.remaining[origins] <= pending[origins].clamp_max(recent.most)]
    if not len(origins):
        return None
    horizon = min(recent.monitor.horizon, max(recent.pending))
    folds = Folds.at(data, thin_to(origins, 5 * origins_for(data, UPDATES.origins // 5, 4 * UPDATES.origins)), horizon)
    return None if folds.truth[:, 0].isnan().all() else folds


def _rescore(record: Record, data: Trajectories, seed: int) -> Record:
    """Correct the spread, and a pool's weights, by forecasts of the pending rows."""
    recent = record.recent_rows()
    rows = sum(recent.pending)
    kept = 0.5 ** (rows / max(UPDATES.least_half_life, UPDATES.half_life_share * recent.most))
    seed = derived_seed(seed, "update", recent.later)
    pool = pool_of(record.process)
    if pool is not None:
        for wrapper in wrappers_of(record.process):
            data = wrapper.later_rows_for_inner(data)
        folds = _problems(data, recent, 1)
        if folds is None:
            return record
        pool, monitor = rescore_pool(pool, recent.monitor, folds, rows, kept, seed)
        return record.changed(process=with_innermost(record.process, pool), recent=recent.changed(monitor=monitor))
    folds = _problems(data, recent, record.process.lags)
    if record.calibration is None or folds is None:
        return record
    found = record.process, record.calibration, record.scale, recent.monitor
    calibration, monitor = rescore_model(*found, folds, rows, kept, seed)
    return record.changed(calibration=calibration, recent=recent.changed(monitor=monitor))


def _why_due(recent: Recent) -> str:
    if not recent.fitted:
        return (
            "the model does not hold its training rows, since they were too many or an earlier release saved it. So "
            "updates move its origin and correct its spread, but it learns nothing from them"
        )
    if recent.monitor.counts.any() and recent.monitor.factors()[0, 1] > UPDATES.too_wide:
        return f"the model's errors on the new rows are over {UPDATES.too_wide:g} times what its fit expects"
    return "there are now more new rows than the model was fitted to" if recent.later > recent.fitted else ""


@torch.no_grad()
def update_model(model: "Forecaster", tails: dict[int, Tail]) -> None:
    """Give a model some new rows that are already validated. Its record is swapped only at the end."""
    with evaluating(model), one_thread(model._is_small(record_of(model).past_rows())):
        model._keep_record(_updated_record(model, tails))


def _updated_record(model: "Forecaster", tails: dict[int, Tail]) -> Record:
    """Join the new rows, and score and condition the model on them once enough have come."""
    record = record_of(model)
    known = record.recent_rows().rows(record.layout, record.ids)
    tails = {number: _screen_new_rows(record, known, number, tail) for number, tail in tails.items()}
    recent = record.recent_rows().append({number: (tail.states, tail.controls) for number, tail in tails.items()})
    data = recent.rows(record.layout, record.ids)
    if model.takes_gaps is False:
        data.require_no_gaps(type(model).__name__)
    clocks = [clock for _, _, clock in record.series] if record.series else [record.clock] * len(data.lengths)
    clocks = [tails[number].clock if number in tails else clock for number, clock in enumerate(clocks)]
    record = record.changed(recent=recent)

    # A model in closed form costs so little that no row waits to be learned from.
    is_due = sum(recent.pending) >= max(UPDATES.fewest_rows, UPDATES.waiting_share * recent.most)
    if is_due or record.process.gaussian:
        record = _rescore(record, data, model.seed)
        recent, data = record.recent_rows().drop_oldest(data)
        process = record.process
        process = model._condition_process(process, data).update_escape_bounds(data) if recent.fitted else process
        record = record.changed(process=process.eval(), recent=recent)
    if not recent.due and (due := _why_due(recent)):
        warn(f"A fresh fit is due: {due}.")
        record = record.changed(recent=recent.changed(due=due))
    return record.ending_with(replace(data, ids=record.ids), clocks[-len(data.lengths) :], model._bounds_of(data))
