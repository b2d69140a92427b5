"""The one estimate of how far intervals must be stretched to cover: a quantile of held-out errors, shrunk towards 1."""

import math
from dataclasses import dataclass
from statistics import NormalDist

import torch
from torch import Tensor


def lead_knots(horizon: int, ratio: float, like: Tensor) -> Tensor:
    """(lead, knot) each knot's share of each lead. The knots are evenly spaced in the log, about `ratio` apart."""
    count = round(math.log(horizon) / math.log(ratio))
    leads = torch.arange(1, horizon + 1, dtype=like.dtype, device=like.device)
    positions = leads.log() * count / max(math.log(horizon), 1)
    return (1 - (positions[:, None] - torch.arange(count + 1, device=like.device)).abs()).clamp_min(0)


@dataclass(frozen=True)
class Calibrator:
    """The factor on an interval's width that makes it hold the share `level` of held-out values.

    A *ratio* is an error over the half width that the model claimed. As in split conformal prediction, the factor is
    the `level` quantile of the ratios. Its logarithm q is then shrunk, since it rests on n independent forecasts:

        q · s² / (s² + noise² / n),    s² = q² + prior²

    Attributes:
        noise: the standard error of q for n = 1.
        narrowing: multiplies that where q is negative: narrowing an interval needs more evidence than widening it.
        prior: the size of q that is expected before any evidence.
        optimism: is added to q, for models that were chosen on the very blocks that calibrate them.
        student: also widen for the uncertainty of the spread itself, as Student's t does.
        lowest, highest: the limits of the factor.
        knot_ratio: factors are found at leads about this many times apart, and blend between them.
    """

    level: float
    noise: float
    narrowing: float = 1.0
    prior: float = 0.0
    optimism: float = 0.0
    student: bool = False
    lowest: float = 0.05
    highest: float = 20.0
    knot_ratio: float = 4.0

    @property
    def gaussian_half_width(self) -> float:
        """The half width of a Gaussian's interval at this level, in standard deviations."""
        return NormalDist().inv_cdf((1 + self.level) / 2)

    def factor(self, ratios: Tensor, independent: float, weights: Tensor | None = None) -> float:
        """The factor for some ratios, which count equally or by their weights. NaN is left out."""
        weights = torch.ones_like(ratios) if weights is None else weights
        known = (~ratios.isnan() & (weights > 0)).flatten().nonzero()[:, 0]
        if not len(known):
            return 1.0
        values, order = ratios.flatten()[known].sort()
        mass = weights.flatten()[known[order]].cumsum(0)
        quantile = float(values[(mass < self.level * mass[-1]).sum(0, keepdim=True)])
        found = math.log(min(max(quantile, self.lowest / 10), self.highest)) + self.optimism
        signal = found**2 + self.prior**2
        variance = (self.noise * (self.narrowing if found < 0 else 1)) ** 2 / independent
        unsure = 1 + self.student * (1 + self.gaussian_half_width**2) / (4 * independent)
        return max(math.exp(found * signal / (signal + variance)) * unsure, self.lowest)

    def by_lead(self, ratios: Tensor, independent: Tensor) -> Tensor:
        """(lead,) factors for ratios (origin, lead, column), which amount to (lead,) independent forecasts."""
        knots = lead_knots(ratios.shape[1], self.knot_ratio, ratios)
        leads = torch.arange(1, len(knots) + 1, device=knots.device)
        factors = []
        for shares in knots.mT:
            weights = (shares / leads)[:, None].expand_as(ratios)
            factors.append(self.factor(ratios, float(shares @ independent / shares.sum()), weights))
        return (knots @ knots.new_tensor(factors).log()).exp()
