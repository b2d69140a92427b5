"""Calibration of one model's spread by cross-validated rollouts."""

import math
from dataclasses import replace

import torch
from scipy import special
from torch import Tensor

from ..core.distributions import gaussian_crps, sample_crps
from ..core.policy import Calibration, InflationLimits
from ..core.process import Origin, Process
from ..core.rollout import paths
from ..core.transition import ROUNDING
from ..data.character import RECURRENT_CROSSINGS, crossings
from ..data.trajectories import Trajectories, evenly
from ..dynamics.escapes import guard_of
from ..support.random import RandomSource
from .folds import Folds, Refit, Trial, longest_horizon, origins_for

HORIZON = 64
LONGEST_HORIZON = 256
ORIGINS = 16
CHAINS = 12
LEVEL = 0.95
#: Above this spread, in training standard deviations, errors no longer grow in proportion to the noise.
SATURATED = 0.25
#: An error that repeats adds up as the lead, and independent noise as its square root, so it gains by this power.
COHERENT = 0.5
#: One-step errors below this are the fit's own, and repeat. Rounding hides that over the few leads that are checked.
NOISELESS = 1e-6


def calibrate(process: Process, data: Trajectories, refit: Refit, seed: int) -> Calibration | None:
    """Make 95% intervals cover 95% of held-out values. None if no block can be left out.

    A guarded process is also told the lead from which its chains should replay the training data.
    """
    origins = origins_for(data, ORIGINS, 320)
    folds = Folds.of(data, origins, longest_horizon(data, HORIZON, LONGEST_HORIZON), process.lags)
    trial = Trial(folds, refit)
    if not trial.parts:
        return None
    if folds.truth.isnan().all():
        return Calibration()
    found = noise_of(trial, seed)
    guard = guard_of(process)
    errors, std, width = _check(trial, found, 4 * CHAINS if process.linear else CHAINS, folds.horizon, seed)
    if guard is not None and guard.domain.bank is not None and guard.domain.has_long_run:
        guard.escapes = replace(guard.escapes, skill=_skill_horizon(folds, errors, std))
    factors = []
    ratios = errors / (width * std + ROUNDING)
    for lead in range(folds.horizon):
        near = ratios[:, lead // 2 : 2 * lead + 2]
        # Overlapping forecasts from nearby origins are not independent evidence.
        independent = min(len(ratios), len(data) / (lead + 1))
        factors.append(_factor(near, independent, 0.1 if process.linear else 1.0, 1e6))
    # With all of a nonlinear model's error in its chains, a surprise in a history can be put down to them.
    feeds_back = not process.linear and process.readout.noise is None
    caution = replace(found.caution, surprising=InflationLimits.surprising if feeds_back else None)
    largest = largest_error(errors[:, 0])
    growth = COHERENT if largest < NOISELESS and not process.linear else _growth(ratios, independent)
    return replace(found, by_lead=tuple(factors), largest_error=largest, caution=caution, growth=growth)


def _growth(ratios: Tensor, independent: float) -> float:
    """The power of the lead by which errors (origin, lead, column) outgrow their claims, less what chance explains."""
    eighth = ratios.shape[1] // 8
    if eighth < 1:
        return 0.0
    early, late = (float(ratios[:, k * eighth : 2 * k * eighth].nanmedian()) for k in (1, 4))
    slope = math.log(late / early, 4) if min(early, late) > 0 else 0.0
    return min(COHERENT, max(0.0, slope - independent**-0.5 / 2))


def largest_error(errors: Tensor) -> float:
    """The largest root mean square of errors (origin, column)."""
    return float(errors.square().nanmean(1).nan_to_num().max().sqrt())


def noise_of(trial: Trial, seed: int) -> Calibration:
    """The part of a calibration that acts inside the rollout."""
    folds = trial.folds
    process = trial.parts[0].process
    passes = crossings(folds.data.with_states(folds.data.states[:, folds.columns]))
    if process.shared:  # every site has seen what any of them has
        passes = passes.sum().expand_as(passes)
    recurrent = passes >= RECURRENT_CROSSINGS
    # Only data that recurs by itself has a spread that forecasts need not pass.
    bounded = bool(recurrent.all()) and not process.linear and not folds.data.layout.num_controls
    found = Calibration(caution=InflationLimits(widest=InflationLimits.widest if bounded else None))
    if process.linear:
        return found
    found = replace(found, persistence=_persistence(trial))
    # Data that has not recurred is about to go somewhere new, so its noise is never narrowed.
    lowest = 0.1 if recurrent.double().mean() >= 0.5 and (passes > 1).all() else 1.0
    for leads in (max(1, folds.horizon // 8), max(1, folds.horizon // 3)):
        errors, std, width = _check(trial, found, CHAINS, leads, seed)
        small = std.square().nanmean(2).sqrt() < SATURATED
        if small.sum() > small.numel() / 4:
            ratios = (errors / (width * std + 1e-15))[small]
            found = replace(found, spread=found.spread * _factor(ratios, len(errors), lowest, 1e3))
    return found


def _check(trial: Trial, found: Calibration, chains: int, leads: int, seed: int) -> tuple[Tensor, Tensor, float]:
    """Absolute errors and spreads, (origin, lead, column) in training standard deviations, and the number of
    spreads that should hold `LEVEL` of the errors."""
    folds = trial.folds
    exact = trial.marginals()
    if exact is not None:
        mean, std = (part[:, :leads] for part in exact)
        width = float(special.ndtri((1 + LEVEL) / 2))
    else:
        samples = trial.samples(chains, RandomSource(seed, folds.scale.device, found.spread, found.persistence), leads)
        # The spread of a few chains is itself uncertain, which widens the standardised errors.
        width = float(special.stdtrit(2 * chains, (1 + LEVEL) / 2)) * math.sqrt(1 + 1 / chains)
        mean = samples.mean(0)
        std = samples.std(0)
    return (mean - folds.truth[:, :leads]).abs() / folds.scale, std / folds.scale, width


def _skill_horizon(folds: Folds, errors: Tensor, std: Tensor) -> int | None:
    """The lead from which the held-out CRPS stays above that of the training values taken as a forecast."""
    states = evenly(folds.data.states[folds.data.origins(1, 0)], 100)[:, None, folds.columns]
    if len(states) < 10:
        return None
    own = gaussian_crps(errors, std.nan_to_num())
    naive = torch.stack([sample_crps(states, origin) for origin in folds.truth]) / folds.scale + 0 * own
    own, naive = (score.nansum((0, 2)) for score in (own, naive))
    for lead in range(1, len(own) // 2):
        if all(own[lead:stop].sum() > naive[lead:stop].sum() for stop in (2 * lead, len(own))):
            return lead + 1
    return None


def _factor(ratios: Tensor, independent: float, lowest: float, highest: float) -> float:
    """The factor that brings `LEVEL` of the ratios under 1, less what chance could explain."""
    ratios = evenly(ratios[~ratios.isnan()], 30_000).clamp_max(1e12)
    if not len(ratios):
        return 1.0
    log_factor = math.log(max(float(ratios.quantile(LEVEL)), 1e-12))
    # The standard error of the log of a Gaussian 95% bound. Narrowing needs more evidence than widening.
    chance = (0.5 if log_factor > 0 else 2.0) * 0.95 / math.sqrt(independent)
    kept = max(0.0, 1 - (chance / log_factor) ** 2) if log_factor else 0.0
    return min(max(math.exp(kept * log_factor), lowest), highest)


def _persistence(trial: Trial) -> float:
    """The lag-one correlation of held-out one-step errors. It is high where the error is a smooth function's."""
    data = trial.folds.data
    columns = trial.folds.columns
    agreements = []
    for block, process, origin in trial.parts:
        if origin.root is not None and process.readout.noise is not None:
            return 0.0
        context = process.context(False)
        rows = data.origins(context, 2)
        rows = evenly(rows[(rows >= block.start) & (rows < block.stop - 2)], 100)
        if len(rows):
            rows = torch.cat([rows, rows + 1])
            ahead = paths(process, Origin(*process.locate(*data.pasts(rows, context))), data.controls[rows, None])
            signs = (data.states[rows + 1][:, columns] - process.readout(ahead[:, 0], columns)).sign()
            agreements.append(torch.mul(*signs.chunk(2)).flatten())
    if not agreements:
        return 0.0
    # From the agreement of signs, which a few large errors cannot sway.
    agreement = torch.cat(agreements)
    correlation = math.sin(math.pi / 2 * float(agreement.nanmean()))
    return min(correlation, 0.98) if correlation > 4 / math.sqrt(len(agreement)) else 0.0
