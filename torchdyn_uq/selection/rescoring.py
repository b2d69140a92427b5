"""A fitted process is tried on rows that came after its own, and its spread and its weights are corrected."""

from dataclasses import replace

import torch
from torch import Tensor

from ..core.forecast import relative_spread
from ..core.policy import Calibration
from ..core.process import Process
from ..support.random import RandomSource, derived_seed
from ..wrappers.pooling import Pooled
from .folds import Folds, Trial
from .monitor import CALIBRATORS, Monitor
from .pooling import STACKING, stacking_weights
from .weights import apply_stretch, blend, discount_narrowing, half_width_ratios, independent_forecasts

#: A pool's present weights count as so many independent forecasts, beside those of the new rows.
WEIGHTS_EVIDENCE = 20.0


def _samples(process: Process, found: Calibration, folds: Folds, seed: int) -> Tensor:
    """(chain, origin, lead, column) before any correction."""
    rng = RandomSource(seed, folds.scale.device, found.spread, found.persistence)
    return Trial(folds, lambda _: process).samples(STACKING.chains, rng)


def _update_monitor(monitor: Monitor, ordered: Tensor, rows: int, kept: float, tied: float = 0.0) -> Monitor:
    ratios = torch.stack([half_width_ratios(ordered, calibrator.level) for calibrator in CALIBRATORS])
    ratios = discount_narrowing(ratios, tied)
    ratios = ratios.masked_fill(ratios == 0, torch.nan)  # a tie, as at zero demand, says nothing about the width
    return monitor.add_ratios(ratios, independent_forecasts(ordered[0], rows), kept)


def rescore_model(
    process: Process,
    found: Calibration,
    scale: Tensor,
    monitor: Monitor,
    folds: Folds,
    rows: int,
    kept: float,
    seed: int,
) -> tuple[Calibration, Monitor]:
    """Correct one model's calibration by its forecasts of so many new rows.

    Args:
        scale: (state,) the training standard deviations.
        kept: see `Monitor.after`.
    """
    samples = _samples(process, found, folds, seed)
    spread = relative_spread(samples.std(0), scale[folds.columns])
    samples = samples.mean(0).lerp(samples, replace(found, correction=(1.0,)).factors(spread)[..., None])
    monitor = _update_monitor(monitor, folds.errors(samples), rows, kept)
    return replace(found, correction=tuple(monitor.factors()[:, 1].tolist())), monitor


def rescore_pool(
    pool: Pooled, monitor: Monitor, folds: Folds, rows: int, kept: float, seed: int
) -> tuple[Pooled, Monitor]:
    """Correct a pool's spread, and move its weights towards those that were best on the new rows."""
    members = zip(pool.processes, pool.calibrations, pool.names, strict=False)
    samples = (_samples(member, found, folds, derived_seed(seed, name)) for member, found, name in members)
    errors = torch.stack([folds.errors(each) for each in samples])
    leads = (torch.arange(len(pool.weights), device=errors.device)).clamp_max(folds.horizon - 1)
    added = independent_forecasts(errors[0, 0], rows)[leads]
    best = stacking_weights(folds, errors, (pool.weights.mean(0) + 0.05).log(), rows)[leads]
    weights = pool.weights.lerp(best, (added / (added + WEIGHTS_EVIDENCE))[:, None])

    # The spread is judged with the weights that the forecasts had, which knew nothing of these rows.
    fitted_shape = pool.shape / monitor.factors()
    blended = blend(errors, pool.weights[: folds.horizon], pool.counts_dissent)
    ordered = apply_stretch(blended, fitted_shape[: folds.horizon])
    monitor = _update_monitor(monitor, ordered, rows, kept, folds.tied)
    shares = zip(pool.names, weights.mean(0).tolist(), strict=False)
    notes = pool.notes | {"members": {name: round(share, 3) for name, share in shares if round(share, 3)}}
    return pool.changed(weights=weights, shape=fitted_shape * monitor.factors(), notes=notes), monitor
