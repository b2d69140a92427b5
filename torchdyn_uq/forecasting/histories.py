"""From histories to the states that forecasts start from, and what the histories say about the model."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import torch
from torch import Tensor

from ..core.escapes import EscapePolicy
from ..core.forecast import relative_spread
from ..core.markov import WindowProcess
from ..core.process import Origin, map_tensors, with_trust
from ..core.rollout import simulate_paths
from ..data.clock import Clock
from ..data.inputs import as_trajectories
from ..data.novelty import VisitedRegion
from ..data.readings import without_wild
from ..data.trajectories import Trajectories
from ..selection.folds import CHECKED_COLUMNS
from ..support.errors import InputError, warn
from ..support.random import RandomSource
from ..wrappers.escapes import guard_of
from .record import Record
from .track_record import trust_in_members


@dataclass(frozen=True)
class HistoryChecks:
    """How a history is compared with the training data.

    The values were set by trial, on the series of docs/results.md.

    Attributes:
        negligible: one-step errors below this, in training standard deviations, are never unfamiliar.
        claim_chains: a model's claim for one step is the spread of this many chains.
        latest_steps: whether a history is unfamiliar is judged on this many of its last steps.
        control_slack: new inputs pass the training extremes now and then by chance. They may do so by this share of the
            range.
    """

    negligible: float = 1e-5
    claim_chains: int = 16
    latest_steps: int = 8
    control_slack: float = 0.05


CHECKS = HistoryChecks()


class History(NamedTuple):
    """The rows before one origin, their clock, and whether their controls are known."""

    rows: Trajectories
    clock: Clock
    driven: bool = True


def read_histories(record: Record, history: Any, controls: Any, covariates: Any = None) -> dict[Any, History]:
    """The history of each id, or under the key None that of the last trajectory. By default, of the training data."""
    layout = record.layout
    device = record.scale.device
    if history is None:
        if controls is not None or covariates is not None:
            name = "history_covariates" if controls is None else "history_controls"
            raise InputError(f"{name} were given without a history. Pass both, or neither.")
        ids, _, clocks = zip(*record.series or [(None, 0, record.clock)], strict=True)
        data = record.past_rows()
    else:
        known = record.clock if record.clock.stamped or layout.timed else None
        inputs = {"controls": controls, "covariates": covariates}
        data, read = as_trajectories(history, **inputs, like=layout, clock=known, name="history")
        data = replace(data, states=data.states.to(device), controls=data.controls.to(device))
        data = data if record.wild is None else without_wild(data, "the history", record.wild)
        ids = data.ids or (None,)
        clocks = tuple(read)
    driven = data.controls.is_meta or not bool(data.controls[-1].isnan().any())
    given = data.controls if driven or record.process.guesses_controls else data.controls.nan_to_num()
    histories = {}
    for key, span, clock in zip(ids, data.spans()[-len(ids) :], clocks[-len(ids) :], strict=True):
        numbers = data.numbers[span] if history is None else _numbers_by_stamps(record, key, clock, data.numbers[span])
        rows = Trajectories(data.states[span], given[span], (len(numbers),), layout, given_numbers=numbers)
        histories[key] = History(rows, clock, driven)
    return histories


def _numbers_by_stamps(record: Record, key: Any, clock: Clock, numbers: Tensor) -> Tensor:
    """Number a history's rows as those of the training run were, if both have time stamps."""
    if not clock.stamped or not record.process.reads_row_numbers():
        return numbers
    past = record.past_rows()
    for (name, _, known), span in zip(record.series or [(None, 0, record.clock)], past.spans(), strict=True):
        if name == key and known.stamped:
            later = float(known.steps_to(clock.stamps(0, 1), "history")[0])
            last = past.numbers[span][-1]
            aligned = numbers - numbers[-1] + last + (later if record.layout.timed else round(later))
            # Among runs without ids, a history may as well be a new one.
            is_one_of_many = name is None and len(record.recent_rows().lengths) > 1
            return numbers if is_one_of_many and not 0 <= aligned[0] <= last else aligned
    return numbers


def history_at(record: Record, data: Trajectories, origin: int) -> History:
    """The history that ends on a row of data that is already validated."""
    rows = data.select((origin - int(data.depths[origin]), origin + 1))
    device = record.scale.device
    rows = Trajectories(rows.states.to(device), rows.controls.to(device), rows.lengths, record.layout)
    rows = rows if record.wild is None else without_wild(rows, "the history", record.wild)
    return History(rows, Clock.counting(len(rows), record.layout.dt))


def _rows_read(record: Record, history: History, refuser: str | None) -> int:
    """How many of a history's last rows locate its origin."""
    process = record.process
    past = history.rows
    if len(past) < process.lags:
        raise InputError(
            f"Too few rows: the history has {len(past)}, and the model reads the last {process.lags}. "
            "Give a longer history, of shape (time, state)."
        )
    gaps = not past.states.is_meta and bool(past.states[-process.context(False) :].isnan().any())
    if gaps and refuser:
        past.require_no_gaps(refuser)
    rows = min(len(past), process.context(gaps))
    if not history.driven and (record.layout.own_controls or record.layout.covariates) and rows > process.lags:
        layout = record.layout
        names = " and ".join(
            ["history_controls"] * bool(layout.own_controls) + ["history_covariates"] * bool(layout.covariates)
        )
        if not process.guesses_controls:
            warn(f"Without {names} the history cannot be filtered, so the origin is less certain than need be.")
            return process.lags
        warn(f"The model reads past inputs. Without {names}, the first future ones stand in for them.")
    # Reach back over a long gap at the end.
    return min(len(past), rows + int((~past.states.isnan()).flip(0).byte().argmax(0).max())) if gaps else rows


def filter_histories(
    record: Record, histories: Sequence[History], refuser: str | None, *, examine: bool
) -> tuple[Origin, Tensor | None]:
    """The origins, and (origin,) the factors by which recent errors exceeded the model's claims, or None.

    Args:
        refuser: the model's name if it takes no gaps.
        examine: try the model on the histories' last steps, and warn if they are unlike the training data.
    """
    found = record.calibration
    read = [_rows_read(record, history, refuser) for history in histories]
    steps = found.limits.recent_steps if examine and found is not None and found.largest_error is not None else 0
    if found is not None and found.limits.surprising is None:  # only a surprise is judged on the older ones
        steps = min(steps, CHECKS.latest_steps)
    kept = [min(len(each.rows), rows + steps * each.driven) for each, rows in zip(histories, read, strict=True)]
    ends = [
        (each.rows.states[-n:], each.rows.controls[-n:], each.rows.numbers[-n:])
        for each, n in zip(histories, kept, strict=True)
    ]
    states, controls, numbers = (torch.cat(part) for part in zip(*ends, strict=True))
    data = Trajectories(states, controls, tuple(kept), record.layout, given_numbers=numbers)
    tried = data.origins(max(read) if refuser and data.has_gaps else record.process.lags)
    tried = tried[(data.remaining[tried] <= steps) & ~data.controls[tried].isnan().any(1)]
    last = (data.remaining == 0).nonzero()[:, 0]
    origin = record.process.filter_at(data, torch.cat([last, tried]), max(read))
    now: Origin = map_tensors(lambda values: values[: len(last)], origin)
    if not examine:
        return now, None
    trust = trust_in_members(record, [history.rows for history in histories], [history.driven for history in histories])
    now = now if trust is None else with_trust(now, trust)
    reason = _outside(record, now)
    surprise = None
    if len(tried) >= 3:
        recent, surprise = _examine(
            record, data, tried, map_tensors(lambda values: values[len(last) :].detach(), origin)
        )
        reason = recent or reason
    elif not reason and min(kept) < record.process.lags + 3 and _is_new_start(record, data.states[last]):
        warn(
            "The history ends where no training row was, and is too short for the model to be tried on it. Intervals "
            "may fail; give a longer history, or fit to runs that go there too."
        )
    if reason:
        warn(f"The history no longer resembles the training data: {reason}. Intervals may fail; refit on it.")
    return now, surprise


def _is_new_start(record: Record, newest: Tensor) -> bool:
    """Whether any of some last rows is far from all the training rows, of a model that knows only those."""
    process = record.process
    recent = record.recent
    if process.linear or process.extrapolates or process.shared or record.layout.num_controls or newest.is_meta:
        return False
    if recent is None or not recent.fitted or newest.shape[1] > CHECKED_COLUMNS:
        return False
    region = VisitedRegion.of(recent.rows(record.layout, record.ids))
    return not (region.contains(newest) | newest.isnan().all(1)).all()


def _outside(record: Record, origin: Origin) -> str:
    guard = guard_of(record.process)
    if guard is None or guard.domain.speed is not None:
        return ""
    while not isinstance(origin.state, Tensor):  # a wrapper holds the origin of what it wraps first
        origin = origin.state[0]
    newest = origin.state[:, -1]
    lower, upper = EscapePolicy(WindowProcess.reach).box(guard.domain.lower, guard.domain.upper)
    far = (((newest < lower) | (newest > upper)) & guard.domain.recurrent).any()
    return "its last state is far outside the training range" if far else ""


@torch.no_grad()
def _examine(record: Record, data: Trajectories, tried: Tensor, origin: Origin) -> tuple[str, Tensor | None]:
    """What is unfamiliar about the one-step errors from some rows, and the surprise."""
    process = record.process
    found = record.calibration
    controls = data.controls[tried, None]
    assert found is not None
    assert found.largest_error is not None
    limits = found.limits

    def by_history(values: Tensor) -> Tensor:
        """(history, step), newest first. Fewer than three steps say nothing."""
        table = values.new_full((len(data.lengths), limits.recent_steps), torch.nan)
        table[data.owners[tried], data.remaining[tried] - 1] = values
        return table.masked_fill((~table.isnan()).sum(1, keepdim=True) < 3, torch.nan)

    errors = process.readout(simulate_paths(process, origin, controls)[:, 0]) - data.states[tried + 1]
    latest = by_history(relative_spread(errors, record.scale))[:, : CHECKS.latest_steps]
    typical = float(latest.nanquantile(0.5, dim=1, interpolation="lower").nan_to_num().max())
    reason = ""
    times = typical / max(found.largest_error, 1e-16)
    if times > limits.unfamiliar and typical > CHECKS.negligible:
        reason = f"its one-step errors are {times:.3g} times the largest in training"
    if limits.surprising is None:
        return reason, None
    rng = RandomSource(0, controls.device, found.spread)
    ahead = process.readout.sample(simulate_paths(process, origin, controls, CHECKS.claim_chains, rng)[:, 0], rng)
    claimed = ahead.unflatten(0, (-1, CHECKS.claim_chains)).std(1) + 1e-15 * record.scale
    excess = by_history(relative_spread(errors / claimed, (record.scale > 0).double())).nanquantile(0.75, dim=1)
    surprising = excess > limits.surprising
    return reason, torch.where(surprising, excess.clamp_max(1e8), 1.0) if surprising.any() else None


def broken_bounds(record: Record, histories: Sequence[History]) -> list[list[int]]:
    """List, for each history, the columns in which it is below a bound at zero that the training data kept."""
    if record.bounds is None or record.bounds.is_meta:
        return [[] for _ in histories]
    rows = record.process.context(False)
    negative = torch.stack([(history.rows.states[-rows:].detach() < 0).any(0) for history in histories])
    broken = (record.bounds[0] == 0) & negative & ~(record.past < 0).any(0)
    return [[*map(int, row.nonzero()[:, 0])] for row in broken] if broken.any() else [[] for _ in histories]


def bounds_without(record: Record, columns: list[int]) -> Tensor | None:
    """Return the bounds without the lower ones of some columns, which are no longer never negative."""
    if record.bounds is None or not columns:
        return record.bounds
    name = record.layout.labels()[columns[0]]
    warn(f"The history of column {name!r} is negative, as the training data never was, so its forecast may be too.")
    bounds = record.bounds.clone()
    bounds[0, columns] = -torch.inf
    return bounds


def check_controls(record: Record, future: Tensor) -> None:
    """Warn if future controls, (origin, steps, control), leave their training range. Linear models carry on rightly."""
    if record.control_range is None or record.process.gaussian or future.is_meta:
        return
    lowest, highest = record.control_range
    future = future[..., : record.layout.num_controls]
    beyond = torch.maximum(lowest - future, future - highest).detach() > CHECKS.control_slack * (highest - lowest)
    if beyond.any():
        _, step, column = beyond.nonzero()[0].tolist()
        name = record.layout.input_labels()[column]
        warn(
            f"The input {name!r} leaves its training range, {lowest[column]:.3g} to {highest[column]:.3g}, at step "
            f"{step + 1}. The model has not seen what such an input does, so intervals may fail."
        )
