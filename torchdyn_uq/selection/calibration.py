"""Calibration of a model's spread by cross-validated rollouts."""

import math
from dataclasses import dataclass

import torch
from scipy import special
from torch import Tensor

from ..core.forecast import relative_spread
from ..core.laws import Gaussian, sample_crps
from ..core.transition import Transition
from ..data.trajectories import Trajectories, evenly, nonzero
from ..dynamics.escapes import Domain
from ..support.progress import progress
from ..support.random import Draws
from .folds import Fold, Refit, longest_horizon, make_folds

HORIZON, LONGEST_HORIZON = 64, 256
ORIGINS = 16
CHAINS = 12
POOLED_COLUMNS = 64
LEVEL = 0.95
#: Above this spread, in training standard deviations, errors no longer grow in proportion to the noise.
SATURATED = 0.25
#: Recurrent data never needs much more spread than the training values have.
WIDEST = 1.0
#: A deterministic error adds up faster than independent noise does. Past the leads that were checked,
#: the spread gains this power of the lead, until it reaches twice `SATURATED`.
COHERENT_GROWTH = 0.4
#: Data that has not yet recurred is about to go somewhere new. A deterministic error is taken to be up to
#: this many times the held-out one, and any variance to gain the second number for each training length ahead.
UNEXPLORED, DRIFT_VARIANCE = 4.0, 2.0


@dataclass(frozen=True)
class Calibration:
    """What cross-validation found.

    Attributes:
        spread: multiplies the noise inside the rollout, which moves the time at which chains part.
        persistence: the correlation between successive one-step errors.
        by_lead: multiplies deviations from the mean afterwards; the last factor holds for later leads.
        largest_error: the largest one-step error, in training standard deviations; None if not measured.
        skill: the lead from which the model forecasts no better than the training values do, or None.
    """

    spread: float = 1.0
    persistence: float = 0.0
    by_lead: tuple[float, ...] = (1.0,)
    largest_error: float | None = None
    skill: int | None = None

    def factors(self, spread: Tensor, domain: Domain | None) -> Tensor:
        """(steps, 1) factors for a forecast whose relative spread is `spread`, (steps,)."""
        leads = torch.arange(len(spread), device=spread.device).clamp_max(len(self.by_lead) - 1)
        factors = spread.new_tensor(self.by_lead)[leads]
        spread = spread.detach().nan_to_num(1.0)
        if domain is None:
            return factors[:, None]
        ahead = torch.arange(1, len(spread) + 1, dtype=spread.dtype, device=spread.device)
        novelty = 1 - domain.recurrent.double().mean()
        factors = factors * (1 + novelty * DRIFT_VARIANCE * ahead / domain.rows).sqrt()
        if self.persistence:
            gain = UNEXPLORED**novelty * (ahead / len(self.by_lead)).clamp_min(1) ** COHERENT_GROWTH
            factors = factors * torch.minimum(gain, 2 * SATURATED / (factors * spread)).clamp_min(1)
        capped = torch.minimum(factors, (WIDEST / spread).clamp_min(1))
        return torch.where(novelty > 0, factors, capped)[:, None]


def calibrate(
    transition: Transition, data: Trajectories, refit: Refit, domain: Domain | None, scale: Tensor, seed: int
) -> Calibration | None:
    """Make 95% intervals cover 95% of held-out values. None if no block can be left out."""
    horizon = longest_horizon(data, HORIZON, LONGEST_HORIZON)
    folds = make_folds(data, refit, max(2, min(ORIGINS, 320 // data.states.shape[1])), horizon)
    if not folds or not scale.any():
        return None if not folds else Calibration()
    truth = torch.cat([fold.truth for fold in folds])
    persistence = 0.0 if transition.linear else _persistence(folds)
    chains = 4 * CHAINS if transition.linear else CHAINS
    # The spread of a few chains is itself uncertain, which widens the standardised errors.
    expected = float(special.stdtrit(2 * chains, (1 + LEVEL) / 2)) * math.sqrt(1 + 1 / chains)
    if folds[0].transition.moments(folds[0].state, folds[0].controls[:, :1]) is not None:
        expected = float(special.ndtri((1 + LEVEL) / 2))

    def check(spread: float, leads: int) -> tuple[Tensor, Tensor, Tensor]:
        """Errors over the interval's half-width, (origin, lead, state); the relative spreads; the errors."""
        parts = [
            fold.moments(domain, chains, Draws(seed + k, scale.device, spread, persistence), leads)
            for k, fold in enumerate(progress(folds, "Calibrating"))
        ]
        mean, std = (torch.cat(part) for part in zip(*parts, strict=True))
        error = (mean - truth[:, :leads]).masked_fill(scale == 0, torch.nan).abs()
        return error / (expected * std + 1e-15 * nonzero(scale)), relative_spread(std, scale), error

    spread = 1.0
    if not transition.linear:
        for leads in (max(1, horizon // 8), max(1, horizon // 3)):
            ratios, spreads, _ = check(spread, leads)
            growing = ratios[spreads < SATURATED]
            if len(growing) > spreads.numel() / 4:
                spread *= _factor(growing, len(ratios), 0.1 if domain is None or domain.has_long_run else 1.0, 1e3)
    ratios, _, errors = check(spread, horizon)
    skill = None
    if domain is not None and domain.bank is not None and domain.has_long_run:
        skill = _skill_horizon(errors, errors / (expected * ratios), truth, data, scale)
    # Each lead pools many values, so a few dozen coordinates settle its factor.
    factors, ratios = [], evenly(ratios.movedim(2, 0), POOLED_COLUMNS).movedim(0, 2)
    for lead in range(horizon):
        near = ratios[:, lead // 2 : 2 * lead + 2]
        # Overlapping forecasts from nearby origins are not independent evidence.
        independent = min(len(ratios), len(data) / (lead + 1))
        factors.append(_factor(near, independent, 0.1 if transition.linear else 1.0, 1e6))
    largest = relative_spread(errors[:, 0].nan_to_num(), scale).max()
    return Calibration(spread, persistence, tuple(factors), float(largest), skill)


def _skill_horizon(errors: Tensor, std: Tensor, truth: Tensor, data: Trajectories, scale: Tensor) -> int | None:
    """The lead from which the held-out CRPS stays above that of the training values taken as a forecast."""
    states = evenly(data.states[data.origins(1, 0)], 100)
    if len(states) < 10:
        return None
    zero = torch.zeros_like(errors)
    own = Gaussian(zero, std.nan_to_num(), lambda: NotImplemented).crps(errors)
    naive = torch.stack([sample_crps(states[:, None], origin) for origin in truth]) + 0 * own
    own, naive = ((score / nonzero(scale)).nansum((0, 2)) for score in (own, naive))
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


def _persistence(folds: list[Fold]) -> float:
    """The lag-one correlation of held-out one-step errors. It is high where the error is a smooth function's."""
    now: list[Tensor] = []
    later: list[Tensor] = []
    for fold in folds:
        model, block = fold.transition, fold.block
        if fold.root is not None and model.readout.noise is not None:
            return 0.0
        rows = evenly(block.origins(model.lags, 2), 100)
        if not len(rows):
            continue
        for errors, at in ((now, rows), (later, rows + 1)):
            state = model.locate(block.windows(at, model.lags), block.controls[at, None])[0]
            ahead = model.readout(model.output(model.step(state, block.controls[at], None)))
            errors.append((block.states[at + 1] - ahead).flatten().sign())
    if not now:
        return 0.0
    # From the agreement of signs, which a few large errors cannot sway.
    agreement = torch.cat(now) * torch.cat(later)
    correlation = math.sin(math.pi / 2 * float(agreement.nanmean()))
    return min(correlation, 0.98) if correlation > 4 / math.sqrt(len(agreement)) else 0.0
