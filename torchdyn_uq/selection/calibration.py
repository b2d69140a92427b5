"""Calibration of one model's spread by cross-validated rollouts."""

import math
from dataclasses import dataclass, replace
from typing import NamedTuple

import scipy
import torch
from torch import Tensor

from ..core.distributions import gaussian_crps, sample_crps
from ..core.markov import ROUNDING
from ..core.policy import Calibration, InflationLimits
from ..core.process import Process
from ..core.rollout import simulate_paths
from ..data.character import RECURRENT_CROSSINGS, crossings
from ..data.trajectories import Trajectories, thin_to
from ..support.random import RandomSource
from ..wrappers.escapes import guard_of
from .calibrator import Calibrator
from .folds import Folds, Refit, Trial, longest_horizon, origins_for


class HeldOut(NamedTuple):
    """(origin, lead, column) in training standard deviations: absolute errors, spreads, and `Calibrator`'s ratios."""

    errors: Tensor
    std: Tensor
    ratios: Tensor


@dataclass(frozen=True)
class CrossValidation:
    """How a model's `Calibration` is found.

    Attributes:
        horizon: how many leads are checked: usually, and at the most for oversampled data.
        origins, chains: the forecasts in each block, and the chains in each of those.
        saturated: above this spread, in training standard deviations, errors no longer grow with the noise.
        coherent: an error that repeats adds up as the lead, and independent noise as its root. It gains by this power.
        noiseless: one-step errors below this are the fit's own, and repeat. Rounding hides that over a few leads.
    """

    calibrator: Calibrator = Calibrator(0.95, noise=0.5, narrowing=4.0, lowest=0.1, highest=1e6, knot_ratio=2.0)
    horizon: tuple[int, int] = (64, 256)
    origins: int = 16
    chains: int = 12
    saturated: float = 0.25
    coherent: float = 0.5
    noiseless: float = 1e-6

    def calibrate(self, process: Process, data: Trajectories, refit: Refit, seed: int) -> Calibration | None:
        """Make the intervals cover held-out values. None if no block can be left out.

        A guarded process is also told the lead from which its chains should replay the training data.
        """
        origins = origins_for(data, self.origins, 20 * self.origins)
        folds = Folds.of(data, origins, longest_horizon(data, *self.horizon), process.lags)
        trial = Trial(folds, refit)
        if not trial.parts:
            return None
        if folds.truth.isnan().all():
            return Calibration()
        found = self.process_noise(trial, seed)
        held_out = self._held_out(trial, found, self.chains * (4 if process.linear else 1), folds.horizon, seed)
        guard = guard_of(process)
        if guard is not None and guard.domain.bank is not None and guard.domain.has_long_run:
            guard.escapes = replace(guard.escapes, skill=_skill_horizon(folds, held_out))

        # Overlapping forecasts from nearby origins are not independent evidence.
        leads = torch.arange(1, folds.horizon + 1, dtype=folds.scale.dtype, device=folds.scale.device)
        independent = (len(data) / leads).clamp_max(len(held_out.ratios))
        calibrator = self.calibrator if process.linear else replace(self.calibrator, lowest=1.0)
        by_lead = tuple(calibrator.by_lead(held_out.ratios, independent).tolist())

        # With all of a nonlinear model's error in its chains, a surprise in a history can be put down to them.
        feeds_back = not process.linear and process.readout.noise is None
        limits = found.limits if feeds_back else replace(found.limits, surprising=None)
        largest = largest_error(held_out.errors[:, 0])
        repeating = largest < self.noiseless and not process.linear
        growth = self.coherent if repeating else self._growth(held_out.ratios, float(independent[-1]))
        return replace(found, by_lead=by_lead, largest_error=largest, limits=limits, growth=growth)

    def process_noise(self, trial: Trial, seed: int) -> Calibration:
        """The part of a calibration that acts inside the rollout."""
        folds = trial.folds
        process = trial.parts[0].process
        passes = crossings(folds.data.with_states(folds.data.states[:, folds.columns]))
        if process.shared:  # every site has seen what any of them has
            passes = passes.sum().expand_as(passes)
        recurrent = passes >= RECURRENT_CROSSINGS
        # Only data that recurs by itself has a spread that forecasts need not pass.
        bounded = bool(recurrent.all()) and not process.linear and not folds.data.layout.num_controls
        found = Calibration(limits=InflationLimits() if bounded else InflationLimits(widest=None))
        if process.linear or not process.inflatable:
            return found
        found = replace(found, persistence=_persistence(trial))

        # Data that has not recurred is about to go somewhere new, so its noise is never narrowed.
        familiar = recurrent.double().mean() >= 0.5 and (passes > 1).all()
        calibrator = replace(self.calibrator, lowest=self.calibrator.lowest if familiar else 1.0, highest=1e3)
        for leads in (max(1, folds.horizon // 8), max(1, folds.horizon // 3)):
            held_out = self._held_out(trial, found, self.chains, leads, seed)
            small = held_out.std.square().nanmean(2).sqrt() < self.saturated
            if small.sum() <= small.numel() / 4:
                break
            factor = calibrator.factor(held_out.ratios[small], len(held_out.ratios))
            found = replace(found, spread=found.spread * factor)
        return found

    def _held_out(self, trial: Trial, found: Calibration, chains: int, leads: int, seed: int) -> HeldOut:
        folds = trial.folds
        exact = trial.marginals()
        if exact is not None:
            mean, std = (part[:, :leads] for part in exact)
            half_width = self.calibrator.gaussian_half_width
        else:
            rng = RandomSource(seed, folds.scale.device, found.spread, found.persistence)
            samples = trial.samples(chains, rng, leads)
            mean = samples.mean(0)
            std = samples.std(0)
            # The spread of a few chains is itself uncertain, which widens the standardised errors.
            quantile = float(scipy.special.stdtrit(2 * chains, (1 + self.calibrator.level) / 2))
            half_width = quantile * math.sqrt(1 + 1 / chains)
        errors = (mean - folds.truth[:, :leads]).abs() / folds.scale
        std = std / folds.scale
        return HeldOut(errors, std, errors / (half_width * std + ROUNDING))

    def _growth(self, ratios: Tensor, independent: float) -> float:
        """The power of the lead by which errors outgrow their claims, less what chance explains."""
        eighth = ratios.shape[1] // 8
        if eighth < 1:
            return 0.0
        early, late = (float(ratios[:, k * eighth : 2 * k * eighth].nanmedian()) for k in (1, 4))
        slope = math.log(late / early, 4) if min(early, late) > 0 else 0.0
        return min(self.coherent, max(0.0, slope - independent**-0.5 / 2))


def largest_error(errors: Tensor) -> float:
    """The largest root mean square of errors (origin, column)."""
    return float(errors.square().nanmean(1).nan_to_num().max().sqrt())


def _skill_horizon(folds: Folds, held_out: HeldOut) -> int | None:
    """The lead from which the held-out CRPS stays above that of the training values taken as a forecast."""
    states = thin_to(folds.data.states[folds.data.origins(1, 0)], 100)[:, None, folds.columns]
    if len(states) < 10:
        return None
    own = gaussian_crps(held_out.errors, held_out.std.nan_to_num())
    naive = torch.stack([sample_crps(states, origin) for origin in folds.truth]) / folds.scale + 0 * own
    own, naive = (score.nansum((0, 2)).cpu() for score in (own, naive))
    for lead in range(1, len(own) // 2):
        if all(own[lead:stop].sum() > naive[lead:stop].sum() for stop in (2 * lead, len(own))):
            return lead + 1
    return None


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
        rows = thin_to(rows[(rows >= block.start) & (rows < block.stop - 2)], 100)
        if len(rows):
            rows = torch.cat([rows, rows + 1])
            ahead = simulate_paths(process, process.filter_at(data, rows, context), data.controls[rows, None])
            signs = (data.states[rows + 1][:, columns] - process.readout(ahead[:, 0], columns)).sign()
            agreements.append(torch.mul(*signs.chunk(2)).flatten())
    if not agreements:
        return 0.0
    # From the agreement of signs, which a few large errors cannot sway.
    agreement = torch.cat(agreements)
    correlation = math.sin(math.pi / 2 * float(agreement.nanmean()))
    return min(correlation, 0.98) if correlation > 4 / math.sqrt(len(agreement)) else 0.0
