"""A pool's weights and the calibration of its whole distribution, from its members' held-out forecasts."""

from dataclasses import dataclass

import torch
from torch import Tensor

from ..core.distributions import sample_quantiles
from ..core.markov import ROUNDING
from ..data.trajectories import thin_to
from ..support.sorting import ordered_along
from ..wrappers.pooling import add_dissent, stretch_about_median
from .calibrator import Calibrator, lead_knots


def independent_forecasts(errors: Tensor, rows: int) -> Tensor:
    """(lead,) about how many independent forecasts errors (origin, lead, column) amount to.

    Forecasts from nearby origins overlap, and columns are partly alike.
    """
    leads = torch.arange(1, errors.shape[1] + 1, dtype=errors.dtype, device=errors.device)
    return (~errors.isnan()).any(2).sum(0).minimum(rows / leads.pow(0.75)).clamp_min(1) * errors.shape[2] ** 0.25


def half_width_ratios(errors: Tensor, level: float) -> Tensor:
    """(origin, lead, column) the median's error over the interval's half width, for samples less the truth."""
    tail = (1 - level) / 2
    lower, median, upper = sample_quantiles(errors, (tail, 0.5, 1 - tail))
    half_width = torch.where(median > 0, median - lower, upper - median)
    # An interval that is one point holds a value that ties with it, and no factor makes it hold another.
    ratios = (median.abs() / half_width).masked_fill(half_width <= ROUNDING, torch.nan)
    return ratios.masked_fill(median.abs().maximum(half_width) <= ROUNDING, 0.0)


def discount_narrowing(factors: Tensor, tied: float) -> Tensor:
    """Move factors on a width that are below 1 towards it, and all the way once half of the values are `tied`.

    Values that equal the median, as the zeros of intermittent demand do, are in an interval however narrow it is.
    """
    return factors.maximum(factors ** max(0.0, 1 - 2 * tied))


@dataclass(frozen=True)
class Stacking:
    """How a pool is fitted: weights that minimise the CRPS of its averaged quantiles, and then a stretch of those.

    The weights start as each member's own score to a power, which is safe. Exponentiated gradient steps then move them
    towards the mix that scores best, as far as the evidence allows.

    Attributes:
        chains: of each held-out forecast. With 19, the lowest and the highest are the ends of the 90% interval.
        levels: the quantiles whose losses stand for the CRPS.
        sharpness: that power, at the most.
        evidence: the log odds for each unit of log score and each independent forecast.
        least_weight: a member that has less at every lead is left out.
        inner, outer: the calibrators of the 50% and the 90% interval.
    """

    chains: int = 19
    levels: tuple[float, ...] = (0.05, 0.2, 0.35, 0.5, 0.65, 0.8, 0.95)
    passes: int = 30
    sharpness: float = 8.0
    evidence: float = 0.5
    least_weight: float = 0.05
    inner: Calibrator = Calibrator(0.5, noise=1.5, prior=0.22, optimism=0.1, student=True)
    outer: Calibrator = Calibrator(0.9, noise=2.0, narrowing=2.0, prior=0.22, optimism=0.1, student=True)

    def weights(self, errors: Tensor, simplicity: Tensor, rows: int, tied: float) -> Tensor:
        """(lead, member).

        Args:
            errors: (member, chain, origin, lead, column) samples less the truth, in training standard deviations.
            simplicity: (member,) log weights before any evidence.
            rows: how many rows the origins are spread over.
            tied: the share of the truths that equal the median, as the zeros of intermittent demand do. One lead
                may have nothing else, so its loss is blended with the other leads'.
        """
        horizon = errors.shape[3]
        knots = lead_knots(horizon, self.outer.knot_ratio, errors)
        spaced = torch.logspace(0, 1, 24, base=horizon, dtype=errors.dtype, device=errors.device)
        leads = (spaced.round().long() - 1).unique()
        shares = knots[leads] / knots[leads].sum(0)
        few_columns = thin_to(errors[:, :, :, leads].movedim(4, 0), 12)
        quantiles = sample_quantiles(few_columns.permute(2, 4, 1, 0, 3).flatten(3), self.levels)
        levels = errors.new_tensor(self.levels).repeat_interleave(quantiles.shape[3])
        quantiles = quantiles.permute(1, 2, 0, 3).nan_to_num().flatten(2)  # (lead, member, level · case)

        def pinball_slopes(values: Tensor) -> Tensor:
            return (values > 0).to(values.dtype) - levels

        def blended(losses: Tensor) -> Tensor:
            return losses.lerp(losses.mean(0), tied) + 1e-300

        own_scores = shares.mT @ blended((quantiles * pinball_slopes(quantiles)).sum(2)).log()
        evidence = self.evidence * (shares.mT @ independent_forecasts(errors[0, 0], rows)[leads])[:, None]
        prior = (simplicity - (2 * evidence).clamp_max(self.sharpness) * own_scores).log_softmax(1)
        logits = prior
        for number in range(self.passes):
            pooled = (knots[leads] @ logits.exp())[:, None] @ quantiles
            slopes = pinball_slopes(pooled)
            gradient = shares.mT @ ((quantiles @ slopes.mT)[..., 0] / blended((pooled * slopes).sum(2)))
            step = (gradient - 1 + (logits - prior) / evidence).clamp(-0.5, 0.5)
            logits = (logits - evidence.clamp_max(4) / (1 + number / 10) * step).log_softmax(1)
        weights = knots @ logits.exp()
        weights = weights * (weights.amax(0) >= min(self.least_weight, float(weights.max())))
        return weights / weights.sum(1, keepdim=True).clamp_min(1e-300)

    def shape(self, ordered: Tensor, rows: int, tied: float) -> Tensor:
        """(lead, 2) the factors that make the inner and the outer interval cover.

        Args:
            ordered: (chain, origin, lead, column) the pool's sorted samples less the truth.
            tied: see `discount_narrowing`.
        """
        factors = []
        for calibrator in (self.inner, self.outer):
            ratios = half_width_ratios(ordered, calibrator.level)
            factors.append(calibrator.by_lead(ratios, independent_forecasts(ordered[0], rows)))
        return discount_narrowing(torch.stack(factors, 1), tied)


def blend(errors: Tensor, weights: Tensor, counts_dissent: bool = True) -> Tensor:
    """The pool's sorted samples (chain, origin, lead, column), from its members'."""
    members = weights.any(0)
    errors, weights = errors[members], weights[:, members]
    ordered = torch.zeros_like(errors[0])
    for own, weight in zip(errors, weights.mT, strict=True):
        ordered.addcmul_(ordered_along(own, 0), weight[:, None])
    if not counts_dissent:
        return ordered
    paths = errors.transpose(1, 2)
    return add_dissent(ordered.transpose(0, 1), paths, weights.mT[:, None, None, :, None]).transpose(0, 1)


def apply_stretch(ordered: Tensor, shape: Tensor) -> Tensor:
    """Stretch blended errors by the factors that `Stacking.shape` finds."""
    return stretch_about_median(ordered.transpose(0, 1), shape).transpose(0, 1)
