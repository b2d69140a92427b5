"""A pool's weights and the calibration of its whole distribution, from its members' held-out forecasts."""

import math

import torch
from torch import Tensor

from ..core.distributions import sample_quantiles
from ..data.trajectories import evenly
from ..dynamics.pooled import INNER, OUTER, reshaped
from ..support.sorting import ordered_along

#: With 19 chains, the lowest and the highest are the ends of the 90% interval.
CHAINS = 19
#: The quantiles whose losses stand for the CRPS.
LEVELS = (0.05, 0.2, 0.35, 0.5, 0.65, 0.8, 0.95)
#: Weights and calibration are found at leads about this factor apart, and blend between them.
KNOT_RATIO = 4.0
PASSES = 30
#: The weights start as each member's own score to this power, which is safe. They then move towards the mix that
#: scores best, by the second number of log odds for each unit of log score and each independent forecast.
SHARPNESS = 8.0
EVIDENCE = 0.5
#: The members were chosen on the very blocks that calibrate them, so new errors are larger by about this log factor.
OPTIMISM = 0.1
#: A member that has less of the weight at every lead is left out.
LEAST_WEIGHT = 0.05


def _knots(horizon: int, like: Tensor) -> Tensor:
    """(lead, knot) each knot's share of each lead."""
    count = round(math.log(horizon) / math.log(KNOT_RATIO))
    at = torch.arange(1, horizon + 1, dtype=like.dtype, device=like.device).log() * count / max(math.log(horizon), 1)
    return (1 - (at[:, None] - torch.arange(count + 1, device=like.device)).abs()).clamp_min(0)


def _independent(errors: Tensor, rows: int) -> Tensor:
    """(lead,) about how many independent forecasts errors (origin, lead, column) amount to.

    Forecasts from nearby origins overlap, and columns are partly alike.
    """
    leads = torch.arange(1, errors.shape[1] + 1, dtype=errors.dtype, device=errors.device)
    return (~errors.isnan()).any(2).sum(0).minimum(rows / leads.pow(0.75)).clamp_min(1) * errors.shape[2] ** 0.25


def pool_weights(errors: Tensor, simplicity: Tensor, rows: int) -> Tensor:
    """(lead, member) the weights that minimise the pool's log CRPS, less so the less evidence there is.

    Args:
        errors: (member, chain, origin, lead, column) samples less the truth, in training standard deviations.
        simplicity: (member,) log weights before any evidence.
        rows: how many rows the origins are spread over.
    """
    horizon = errors.shape[3]
    knots = _knots(horizon, errors)
    independent = _independent(errors[0, 0], rows)
    leads = (
        torch.logspace(0, 1, 24, base=horizon, dtype=errors.dtype, device=errors.device).round().long() - 1
    ).unique()
    shares = knots[leads] / knots[leads].sum(0)
    # (lead, member, level, case)
    few = evenly(errors[:, :, :, leads].movedim(4, 0), 12)
    quantiles = sample_quantiles(few.permute(2, 4, 1, 0, 3).flatten(3), LEVELS).permute(1, 2, 0, 3).nan_to_num()
    levels = errors.new_tensor(LEVELS).repeat_interleave(quantiles.shape[3])
    quantiles = quantiles.flatten(2)

    def slopes(values: Tensor) -> Tensor:
        return (values > 0).to(values.dtype) - levels

    alone = shares.mT @ ((quantiles * slopes(quantiles)).sum(2) + 1e-300).log()
    evidence = EVIDENCE * (shares.mT @ independent[leads])[:, None]
    prior = simplicity - (2 * evidence).clamp_max(SHARPNESS) * alone
    logits = prior.log_softmax(1)
    for number in range(PASSES):
        pooled = (knots[leads] @ logits.exp())[:, None] @ quantiles
        along = (quantiles @ slopes(pooled).mT)[..., 0]
        gradient = shares.mT @ (along / ((pooled * slopes(pooled)).sum(2) + 1e-300))
        step = gradient - 1 + (logits - prior.log_softmax(1)) / evidence
        logits = (logits - evidence.clamp_max(4) / (1 + number / 10) * step.clamp(-0.5, 0.5)).log_softmax(1)
    weights = knots @ logits.exp()
    weights = weights * (weights.amax(0) >= min(LEAST_WEIGHT, float(weights.max())))
    return weights / weights.sum(1, keepdim=True).clamp_min(1e-300)


def pool_shape(ordered: Tensor, rows: int) -> Tensor:
    """(lead, 2) the factors that make the 50% and the 90% interval cover, less what chance could explain.

    Args:
        ordered: (chain, origin, lead, column) the pool's sorted samples less the truth.
    """
    knots = _knots(ordered.shape[2], ordered)
    independent = _independent(ordered[0], rows)
    median, *ends = sample_quantiles(ordered, (0.5, 0.25, 0.75, 0.05, 0.95))
    factors = []
    for level, lower, upper, chance in ((0.5, *ends[:2], 1.5), (0.9, *ends[2:], 2.0)):
        ratios = median.abs() / (torch.where(median > 0, median - lower, upper - median) + 1e-300)
        logs = []
        for shares in knots.mT:
            known = ~ratios.isnan() & (shares > 0)[:, None]
            values, order = ratios[known].sort()
            mass = (shares / torch.arange(1, len(shares) + 1, device=shares.device))[:, None].expand_as(ratios)[known]
            if not len(values):
                logs.append(0.0)
                continue
            found = math.log(min(max(float(values[(mass[order].cumsum(0) < level * mass.sum()).sum()]), 0.05), 20))
            # Narrowing the tails needs more evidence than widening them.
            found += OPTIMISM
            count = float(shares @ independent / shares.sum())
            doubt = chance**2 / count * (4 if found < 0 and level > 0.5 else 1)
            # A spread that rests on few forecasts is itself unsure, as in Student's t.
            unsure = math.log1p((1 + (OUTER if level > 0.5 else INNER) ** 2) / (4 * count))
            logs.append(found * (found**2 + 0.05) / (found**2 + 0.05 + doubt) + unsure)
        factors.append((knots @ knots.new_tensor(logs)).exp())
    return torch.stack(factors, 1)


def blend(errors: Tensor, weights: Tensor, shape: Tensor | None = None) -> Tensor:
    """The pool's sorted samples (chain, origin, lead, column), from its members'."""
    ordered = (ordered_along(errors, 1) * weights.mT[:, None, None, :, None]).sum(0)
    return ordered if shape is None else reshaped(ordered.transpose(0, 1), shape).transpose(0, 1)
