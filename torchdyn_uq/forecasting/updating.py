"""What `update` does to a record: it joins the rows, scores the model on them, and then conditions it."""

from dataclasses import dataclass, replace
from typing import TYPE_CHECKING

import torch
from torch import Tensor

from ..core.process import Process
from ..core.smoothing import chains_from
from ..core.wrapper import with_innermost, wrappers_of
from ..data.trajectories import Trajectories, thin_to
from ..selection.folds import Folds, origins_for
from ..selection.rescoring import rescore_model, rescore_pool
from ..support.errors import warn
from ..support.module import evaluating
from ..support.random import RandomSource, derived_seed
from ..support.threads import one_thread
from ..wrappers.pooling import pool_of
from .fitting import fill_refused_gaps
from .joining import Tail
from .recent import Recent
from .record import Record, record_of
from .screening import clear_of_outages, screen_settled_rows, screen_tail, without_dead_sensors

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
        many_share, wider: once this share of the rows is new, conditioning may widen the model by over this factor.
    """

    fewest_rows: int = 10
    waiting_share: float = 0.025
    origins: int = 48
    least_half_life: int = 100
    half_life_share: float = 0.2
    too_wide: float = 2.0
    many_share: float = 0.1
    wider: float = 1.25


UPDATES = UpdatePolicy()


def _problems(data: Trajectories, recent: Recent, lags: int, context: int) -> Folds | None:
    """Forecasts of the pending rows, from those and from the last row before them. A model reads `context` rows."""
    pending = data.owners.new_tensor(recent.pending)[data.owners]
    origins = data.origins(lags, complete=False)
    origins = origins[data.remaining[origins] <= pending[origins].clamp_max(recent.most)]
    origins = clear_of_outages(data, origins, context)  # a forecast out of one says little about the usual ones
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
        folds = _problems(data, recent, 1, pool.context(False))
        if folds is None:
            return record
        pool, monitor = rescore_pool(pool, recent.monitor, folds, rows, kept, seed)
        return record.changed(process=with_innermost(record.process, pool), recent=recent.changed(monitor=monitor))
    folds = _problems(data, recent, record.process.lags, record.process.context(False))
    if record.calibration is None or folds is None:
        return record
    found = record.process, record.calibration, record.scale, recent.monitor
    calibration, monitor = rescore_model(*found, folds, rows, kept, seed)
    return record.changed(calibration=calibration, recent=recent.changed(monitor=monitor))


def _condition(model: "Forecaster", process: Process, data: Trajectories) -> Process:
    """Condition a process on the rows that are kept, unless dead sensors have spoiled most of them."""
    sound = without_dead_sensors(data)
    if 4 * (~sound.states.isnan().all(1)).sum() < (~data.states.isnan().all(1)).sum():
        warn("Some sensors were off for most of the rows that the model holds, so it learns nothing from this update.")
        return process
    return model._condition_process(process, sound).update_escape_bounds(data)


def _one_step_spread(process: Process, data: Trajectories) -> Tensor:
    """Return the (column,) spread that a process claims for one step, before any calibration."""
    rng = RandomSource(0, data.states.device)
    chains, controls = chains_from(process, data, 8, 32, rng)
    return process.simulate_observations(chains, controls, rng)[1].unflatten(0, (len(controls), -1)).std(1).mean((0, 1))


def _discount_new_spread(before: Record, after: Record, data: Trajectories) -> Record:
    """Take out of the correction what conditioning has already put into the spread, so that it counts once."""
    old, new = (_one_step_spread(record.process, data) for record in (before, after))
    change = float((new / old).log().nan_to_num(torch.nan, torch.nan, torch.nan).nanmean().exp())
    recent = after.recent_rows()
    if not change > UPDATES.wider:
        return after
    monitor = recent.monitor.rescale(1 / change)
    after = after.changed(recent=recent.changed(monitor=monitor))
    pool = pool_of(after.process)
    if pool is not None:
        pool = pool.changed(shape=pool.shape * monitor.factors() / recent.monitor.factors())
        return after.changed(process=with_innermost(after.process, pool))
    if after.calibration is None:
        return after
    return after.changed(calibration=replace(after.calibration, correction=tuple(monitor.factors()[:, 1].tolist())))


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
def update_model(model: "Forecaster", tails: dict[int, Tail], *, screen: bool = True) -> None:
    """Give a model some new rows that are already validated. Its record is swapped only at the end."""
    with evaluating(model), one_thread(model._is_small(record_of(model).past_rows())):
        model._keep_record(_updated_record(model, tails, screen))


def _join(model: "Forecaster", tails: dict[int, Tail], screen: bool) -> Recent:
    """Append the new rows to those that the model holds, with any bad readings as gaps."""
    record = record_of(model)
    known = record.recent_rows().rows(record.layout, record.ids)
    if screen and record.wild is not None:
        tails = {number: screen_tail(known, number, tail, record.wild) for number, tail in tails.items()}
    rows = {number: (tail.states, tail.controls) for number, tail in tails.items()}
    recent = record.recent_rows().append(rows, timed=record.layout.timed)
    data = recent.rows(record.layout, record.ids)
    if model.takes_gaps is False:
        data.require_no_gaps(type(model).__name__)
    if screen and record.wild is None and model._checks_readings(data):
        return recent.changed(states=fill_refused_gaps(model, screen_settled_rows(known, data, tails)).states)
    return recent


def _learn(model: "Forecaster", record: Record, data: Trajectories) -> tuple[Record, Trajectories]:
    """Drop the oldest rows, and condition the model on the rest. Return those too."""
    new_rows = sum(record.recent_rows().pending)
    recent, data = record.recent_rows().drop_oldest(data)
    process = _condition(model, record.process, data) if recent.fitted else record.process
    learned = record.changed(process=process.eval(), recent=recent)
    if process is not record.process and new_rows >= UPDATES.many_share * len(data):
        learned = _discount_new_spread(record, learned, data)
    return learned, data


def _updated_record(model: "Forecaster", tails: dict[int, Tail], screen: bool) -> Record:
    """Join the new rows, and score and condition the model on them once enough have come."""
    recent = _join(model, tails, screen)
    record = record_of(model).changed(recent=recent)
    data = recent.rows(record.layout, record.ids)
    clocks = [clock for _, _, clock in record.series] if record.series else [record.clock] * len(data.lengths)
    clocks = [tails[number].clock if number in tails else clock for number, clock in enumerate(clocks)]

    # A model in closed form costs so little that no row waits to be learned from.
    has_enough = sum(recent.pending) >= max(UPDATES.fewest_rows, UPDATES.waiting_share * recent.most)
    due = _why_due(recent)
    if has_enough or record.process.gaussian:
        record = _rescore(record, without_dead_sensors(data), model.seed)
        due = _why_due(record.recent_rows())
        record, data = _learn(model, record, data)
    if due and not recent.due:
        warn(f"A fresh fit is due: {due}.")
        record = record.changed(recent=record.recent_rows().changed(due=due))
    return record.ending_with(replace(data, ids=record.ids), clocks[-len(data.lengths) :], model._bounds_of(data))
