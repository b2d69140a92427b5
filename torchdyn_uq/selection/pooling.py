"""From fitted candidates to their pool."""

import math

import torch
from torch import Tensor

from ..core.distributions import sample_crps
from ..core.policy import Calibration
from ..core.transition import ROUNDING
from ..data.trajectories import evenly, moments
from ..dynamics.escapes import guarded
from ..dynamics.pooled import OUTER, Pooled
from ..support.errors import InputError
from ..support.progress import progress
from ..support.random import RandomSource, derived_seed
from .calibration import largest_error, noise_of
from .folds import Folds
from .search import Entry, Search
from .weights import CHAINS, blend, pool_shape, pool_weights


def _held_out(search: Search, entry: Entry, folds: Folds) -> tuple[Calibration, Tensor] | None:
    """A finalist's calibration, and its samples under it; None if it cannot answer every problem."""
    with entry.recording():
        trial = search.trial(entry, folds)
        if trial.complete:
            found = noise_of(trial, search.seed)
            device = folds.scale.device
            seed = derived_seed(search.seed, entry.candidate.name)
            samples = trial.samples(CHAINS, RandomSource(seed, device, found.spread, found.persistence))
            entry.final_score = folds.score(samples)
            return found, samples
        entry.failure = InputError("Too few rows are left for it when a block is held out.")
    return None


def _fallback(entries: list[Entry], errors: Tensor, shape: Tensor) -> tuple[Entry, float] | None:
    """Of the finalists that cannot blow up, the one that scores best over the later half of the leads.

    With it comes the factor that would make it cover there on its own, under the pool's `shape`.
    """
    late = errors[:, :, :, errors.shape[3] // 2 :]
    steady = [(entry, own) for entry, own in zip(entries, late, strict=True) if entry.candidate.steady]
    if not steady:
        return None
    entry, own = min(steady, key=lambda pair: float(sample_crps(pair[1], late.new_zeros(())).nanmean()))
    ratios = evenly((own.mean(0).abs() / (own.std(0) + ROUNDING)).flatten(), 30_000)
    return entry, max(1.0, float((ratios.nanquantile(0.9) / OUTER / shape[-1, 1]).nan_to_num()))


def pool(search: Search, finalists: list[Entry], folds: Folds) -> Pooled:
    """Weigh the finalists by their held-out forecasts. If no block can be left out, only their simplicity counts."""
    data = search.data
    tried = {entry: _held_out(search, entry, folds) for entry in progress(finalists, "Weighing")}
    checked = {entry: result for entry, result in tried.items() if result is not None}
    notes: dict[str, object] = {}
    finalists = [entry for entry in finalists if entry.fitted is not None]
    if not finalists:
        raise search.first_failure()
    if checked and not folds.truth.isnan().all():
        errors = torch.stack([folds.errors(samples) for _, samples in checked.values()])
        simplicity = errors.new_tensor([entry.candidate.simplicity for entry in checked])
        rows = folds.blocks[-1].stop - folds.blocks[0].start
        weights = pool_weights(errors, simplicity, rows)
        shape = pool_shape(blend(errors, weights), rows)
        pooled = blend(errors, weights, shape)
        notes = {"leads checked": folds.horizon, "score": float(f"{math.exp(folds.score(folds.samples(pooled))):.3g}")}
        entries = list(checked)
        calibrations = [found for found, _ in checked.values()]
        largest = largest_error(pooled.mean(0)[:, 0])
        fallback = _fallback(entries, errors, shape)
    else:
        entries = [max(finalists, key=lambda e: e.candidate.simplicity)]
        calibrations = [Calibration()]
        largest = None
        weights = data.states.new_ones(1, 1)
        shape = data.states.new_ones(1, 2)
        fallback = None
    for entry, weight in zip(entries, weights.mean(0).tolist(), strict=True):
        entry.weight = weight
        entry.failure = None
    kept = [k for k, entry in enumerate(entries) if entry.weight > 0 or (fallback and entry is fallback[0])]
    notes["members"] = {entries[k].candidate.name: round(entries[k].weight, 3) for k in kept if entries[k].weight}
    notes["leader"] = int(weights[:, kept].sum(0).argmax())
    members = [guarded(entries[k].process, data) for k in kept]
    scale = moments(data.states)[1]
    given = members, [calibrations[k] for k in kept], weights[:, kept], shape, scale, largest, notes
    process = Pooled(*given, fallback and (kept.index(entries.index(fallback[0])), fallback[1]))
    process.board = search.board()
    return process
