"""What a model's forecasts of later rows have shown about its spread. Older rows count less and less."""

import math

import torch
from torch import Tensor

from ..support.module import Float64Module
from .calibrator import Calibrator, lead_knots

#: The histograms have so many bins, evenly spaced in the log ratio, out to this ratio and its inverse.
BINS = 64
FARTHEST = 40.0
KNOT_RATIO = 4.0
#: Of the 50% and the 90% interval.
CALIBRATORS = (
    Calibrator(0.5, noise=1.0, prior=0.3, lowest=0.2, highest=FARTHEST),
    Calibrator(0.9, noise=1.2, narrowing=2.0, prior=0.3, optimism=0.05, lowest=0.3, highest=FARTHEST),
)


class Monitor(Float64Module, tag="monitor"):
    """Histograms of errors over the half widths that the fit claimed; see `Calibrator`. Its size never changes.

    Args:
        horizon: how many leads are watched.
        counts: (interval, knot, bin) for the 50% and the 90% interval, and for some leads that are evenly spaced in the
            log. Each histogram adds up to the number of independent forecasts behind it.
    """

    counts: Tensor

    def __init__(self, horizon: int, counts: Tensor) -> None:
        super().__init__()
        self.horizon = horizon
        self.hold(counts=counts)

    @classmethod
    def empty(cls, horizon: int, like: Tensor) -> "Monitor":
        """Before any later row."""
        return cls(horizon, like.new_zeros(len(CALIBRATORS), lead_knots(horizon, KNOT_RATIO, like).shape[1], BINS))

    @property
    def knots(self) -> Tensor:
        """(lead, knot)."""
        return lead_knots(self.horizon, KNOT_RATIO, self.counts)

    @property
    def _centres(self) -> Tensor:
        return FARTHEST ** torch.linspace(-1, 1, BINS, dtype=self.counts.dtype, device=self.counts.device)

    def add_ratios(self, ratios: Tensor, independent: Tensor, kept: float) -> "Monitor":
        """Add ratios (interval, origin, lead, column), which amount to (lead,) independent forecasts.

        Args:
            kept: the share of its weight that is left to what came before.
        """
        knots = self.knots[: ratios.shape[2]]
        edges = (self._centres[1:] * self._centres[:-1]).sqrt()
        by_lead = ratios.transpose(1, 2).flatten(2)
        seen = (~by_lead.isnan()).to(ratios.dtype)
        bins = torch.bucketize(by_lead.nan_to_num().contiguous(), edges)
        counts = ratios.new_zeros(*by_lead.shape[:2], BINS).scatter_add(2, bins, seen)
        shares = counts / seen.sum(2, keepdim=True).clamp_min(1) * independent[:, None]
        return self.changed(counts=kept * self.counts + (knots / self.knots.sum(0)).mT @ shares)

    def rescale(self, factor: float) -> "Monitor":
        """Multiply every ratio by a factor, to the nearest bin."""
        shift = round((BINS - 1) / 2 * math.log(factor, FARTHEST))
        bins = (torch.arange(BINS, device=self.counts.device) + shift).clamp(0, BINS - 1)
        return self.changed(counts=torch.zeros_like(self.counts).index_add(2, bins, self.counts))

    def factors(self) -> Tensor:
        """(lead, interval) on the widths. Where a lead has little evidence, it leans on the one before."""
        found = []
        for calibrator, histograms in zip(CALIBRATORS, self.counts, strict=True):
            factors = [1.0]
            for histogram in histograms:
                independent = float(histogram.sum())
                change = calibrator.factor(self._centres / factors[-1], independent, histogram) if independent else 1.0
                factors.append(min(max(factors[-1] * change, calibrator.lowest), calibrator.highest))
            found.append(factors[1:])
        return (self.knots @ self.counts.new_tensor(found).log().mT).exp()
