"""From fitted candidates to their pool."""

import math
from collections.abc import Mapping, Sequence
from functools import partial
from typing import NamedTuple

import torch
from torch import Tensor

from ..core.distributions import sample_crps
from ..core.forecast import error_units
from ..core.markov import ROUNDING
from ..core.noise import NoiseLaw
from ..core.policy import Calibration
from ..core.process import Process
from ..data.gaps import interpolate_gaps, split_at_gaps
from ..data.trajectories import Trajectories, moments, thin_to
from ..support.errors import InputError
from ..support.progress import progress
from ..support.random import RandomSource, derived_seed
from ..wrappers.escapes import guard_escapes
from ..wrappers.pooling import Pooled
from ..wrappers.relations import LinearRelations
from .calibration import CrossValidation, largest_error
from .candidate import Candidate
from .folds import Folds, overall_score
from .search import Entry, Search
from .weights import Stacking, apply_stretch, blend

STACKING = Stacking()
#: A pool beats a naive forecast at the leads where its log score is lower by this much.
USEFUL_GAIN = 0.1
#: The log odds on a member that has a law of noise. All the rows spoke for that, and the CRPS of a few hardly sees it.
LAW_PRIOR = 1.0
#: See `Pooled`.
HEEDING = 3.0


class Checked(NamedTuple):
    """A finalist's calibration, its held-out samples under that, and their log score by lead."""

    calibration: Calibration
    samples: Tensor
    by_lead: Tensor


def _held_out(search: Search, entry: Entry, folds: Folds) -> Checked | None:
    """Check a finalist; None if it cannot answer every problem."""
    with entry.recording():
        trial = search.trial(entry, folds)
        if trial.complete:
            found = CrossValidation().process_noise(trial, search.seed)
            seed = derived_seed(search.seed, entry.name)
            rng = RandomSource(seed, folds.scale.device, found.spread, found.persistence)
            samples = trial.samples(STACKING.chains, rng)
            by_lead = folds.by_lead(samples)
            entry.final_score = overall_score(by_lead)
            return Checked(found, samples, by_lead)
        entry.failure = InputError("Too few rows are left for it when a block is held out.")
    return None


def stacking_weights(folds: Folds, errors: Tensor, log_prior: Tensor, rows: int) -> Tensor:
    """Weigh members by their errors on some folds, as a forecast would report them. See `Stacking.weights`."""
    reported = errors if folds.small_counts is None else folds.errors(folds.as_reported(folds.samples(errors)))
    return STACKING.weights(reported * folds.emphasis if folds.data.has_gaps else reported, log_prior, rows, folds.tied)


def _log_prior(entry: Entry) -> float:
    has_law = any(isinstance(part, NoiseLaw) for part in entry.process.modules())
    return entry.candidate.simplicity + LAW_PRIOR * has_law


def _reserve(entries: list[Entry], errors: Tensor, shape: Tensor) -> tuple[Entry, float] | None:
    """Of the finalists that cannot blow up, the one that scores best over the later half of the leads.

    With it comes the factor that would make it cover there on its own, under the pool's `shape`.
    """
    late = errors[:, :, :, errors.shape[3] // 2 :]
    steady = [(entry, own) for entry, own in zip(entries, late, strict=True) if entry.candidate.is_steady]
    if not steady:
        return None
    entry, own = min(steady, key=lambda pair: float(sample_crps(pair[1], late.new_zeros(())).nanmean()))
    ratios = thin_to((own.mean(0).abs() / (own.std(0) + ROUNDING)).flatten(), 30_000)
    needed = ratios.nanquantile(STACKING.outer.level) / STACKING.outer.gaussian_half_width
    return entry, max(1.0, float((needed / shape[-1, 1]).nan_to_num()))


def _refit_member(candidate: Candidate, member: Process, data: Trajectories) -> Process:
    if not candidate.takes_gaps and data.has_gaps:
        data = split_at_gaps(data) if 2 * len(data.origins(member.lags)) >= len(data) else interpolate_gaps(data)
    return candidate.refit_process(member, data)


def _best_with_dynamics(search: Search) -> Entry | None:
    entries = [entry for entry in search.entries.values() if entry.fitted is not None and entry.fitted.has_dynamics]
    return min(entries, key=lambda entry: (entry.final_score, entry.score), default=None)


def _beside_naive(
    search: Search, naive: Sequence[Candidate], folds: Folds, own: Tensor, known: Mapping[str, Tensor]
) -> dict[str, object]:
    """Notes on the best naive forecast of the same problems, and on how far ahead the pool beats them all.

    Args:
        own, known: the log scores by lead of the pool, and of its finalists by name.
    """
    others = Search(folds, search.effort, search.seed)
    results = {each.name: known[each.name] for each in naive if each.name in known}
    for entry in (others.fit(each, None) for each in naive if each.name not in known):
        if (found := others.held_out(entry, folds, STACKING.chains)) is not None:
            results[entry.name] = folds.by_lead(found)
    if not results:
        return {}
    least, name = min((overall_score(found), name) for name, found in results.items())
    gains = torch.stack(list(results.values())).amin(0) - own
    score = float(f"{math.exp(least):.3g}")
    return {"naive forecast": name, "naive score": score, "useful leads": _useful_leads(gains.cpu(), len(folds.truth))}


def _useful_leads(gains: Tensor, origins: int) -> int:
    """The last lead up to which the mean gain is beyond chance, both in all and over the last quarter."""
    for end in range(len(gains), 0, -1):
        recent = gains[3 * end // 4 : end]
        if min(gains[:end].nanmean(), recent.nanmean()) > USEFUL_GAIN + (origins * len(recent)) ** -0.5:
            return end
    return 0


def pool(search: Search, finalists: list[Entry], folds: Folds, naive: Sequence[Candidate] = ()) -> Pooled:
    """Weigh the finalists by their held-out forecasts. If no block can be left out, only their simplicity counts.

    Args:
        naive: the forecasts that its notes compare it with.
    """
    data = search.data
    tried = {entry: _held_out(search, entry, folds) for entry in progress(finalists, "Weighing")}
    checked = {entry: result for entry, result in tried.items() if result is not None}
    finalists = [entry for entry in finalists if entry.fitted is not None]
    if not finalists:
        raise search.first_failure()
    notes: dict[str, object] = {}
    largest = reserve = None
    if checked and not folds.truth.isnan().all():
        entries = list(checked)
        calibrations = [each.calibration for each in checked.values()]
        errors = torch.stack([folds.errors(each.samples) for each in checked.values()])
        rows = folds.blocks[-1].stop - folds.blocks[0].start
        simplicity = errors.new_tensor([_log_prior(entry) for entry in entries])
        weights = stacking_weights(folds, errors, simplicity, rows)
        ordered = blend(errors, weights)
        shape = STACKING.shape(ordered, rows, folds.tied)
        pooled = apply_stretch(ordered, shape)
        by_lead = folds.by_lead(folds.samples(pooled))
        notes = {"leads checked": folds.horizon, "score": float(f"{math.exp(overall_score(by_lead)):.3g}")}
        notes |= _beside_naive(search, naive, folds, by_lead, {key.name: each.by_lead for key, each in checked.items()})
        largest = largest_error(pooled.mean(0)[:, 0])
        reserve = _reserve(entries, errors, shape)
    else:
        entries = [max(finalists, key=lambda entry: entry.candidate.simplicity)]
        calibrations = [Calibration()]
        weights = data.states.new_ones(1, 1)
        shape = data.states.new_ones(1, 2)
    for entry, weight in zip(entries, weights.mean(0).tolist(), strict=True):
        entry.weight = weight
        entry.failure = None

    kept = [k for k, entry in enumerate(entries) if entry.weight > 0 or (reserve and entry is reserve[0])]
    members = [entries[k] for k in kept]
    notes["members"] = {entry.name: round(entry.weight, 3) for entry in members if entry.weight}
    stand_in = None if any(entry.process.has_dynamics for entry in members) else _best_with_dynamics(search)
    lowest, highest = interpolate_gaps(data).states.aminmax(dim=0)
    process = Pooled(
        [guard_escapes(entry.process, data) for entry in members],
        [entry.name for entry in (*members, stand_in) if entry is not None],
        [calibrations[k] for k in kept],
        weights[:, kept],
        shape,
        error_units(data.layout, moments(data.states)[1]),
        highest - lowest,
        largest,
        notes,
        reserve and (members.index(reserve[0]), reserve[1]),
        LinearRelations.of(data),
        None if stand_in is None else stand_in.process,
        counts_dissent=True,
        heeding=HEEDING,
    )
    process.board = search.board()
    process.refitters = [partial(_refit_member, entry.candidate) for entry in members]
    return process
