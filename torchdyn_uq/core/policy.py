"""How a fitted model's spread is corrected. These objects are saved with it, so old files keep their behaviour."""

from dataclasses import dataclass

import torch
from torch import Tensor

from ..support.saveable import Saveable


@dataclass(frozen=True)
class InflationLimits(Saveable, tag="caution"):
    """The limits of variance inflation, where held-out blocks end. Spreads are in training standard deviations.

    Attributes:
        widest: no forecast is widened beyond this spread; or None.
        recent_steps: how many of a new history's last steps the model is tried on.
        surprising: its noise grows once its errors there are this many times what it claimed; or None.
        unfamiliar: it warns once they are typically this many times the worst held-out error.
        growing_until: past the checked leads, widening grows up to this spread, and for this many times those leads.
        examines_training: the last training steps are tried too, when no history is given. Not so before format 3.
    """

    widest: float | None = 1.0
    recent_steps: int = 24
    surprising: float | None = 3.0
    unfamiliar: float = 3.0
    growing_until: tuple[float, float] = (0.25, 16.0)
    examines_training: bool = True


@dataclass(frozen=True)
class Calibration(Saveable, tag="calibration"):
    """What cross-validation found.

    Attributes:
        spread: multiplies the noise inside the rollout, which moves the time at which chains part.
        persistence: the correlation between successive one-step errors.
        by_lead: multiplies deviations from the mean afterwards; the last factor holds for later leads.
        largest_error: the largest one-step error, in training standard deviations; None if not measured.
        growth: errors outgrew the spread as this power of the lead, and are taken to go on so past the last factor.
        correction: further factors by lead, which later rows have called for. No limit applies to them.
    """

    spread: float = 1.0
    persistence: float = 0.0
    by_lead: tuple[float, ...] = (1.0,)
    largest_error: float | None = None
    limits: InflationLimits = InflationLimits()
    growth: float = 0.0
    correction: tuple[float, ...] = (1.0,)

    def factors(self, spread: Tensor, lead: int = 0) -> Tensor:
        """Factors (..., steps) for the steps after `lead` of forecasts whose relative spread is `spread`."""
        spread = spread.detach().nan_to_num(1.0)
        ahead = torch.arange(lead + 1, lead + spread.shape[-1] + 1, device=spread.device)
        factors = self.unlimited_factors(spread, ahead).expand_as(spread)
        if self.limits.widest is not None:
            factors = factors.minimum((self.limits.widest / spread).clamp_min(1))
        return factors * spread.new_tensor(self.correction)[ahead.clamp_max(len(self.correction)) - 1]

    def unlimited_factors(self, spread: Tensor, ahead: Tensor) -> Tensor:
        """Return the factors at some leads, from 1, before any limit on the spread."""
        factors = spread.new_tensor(self.by_lead)[ahead.clamp_max(len(self.by_lead)) - 1]
        if not self.growth:
            return factors
        widest, farthest = self.limits.growing_until
        gain = (ahead.to(spread) / len(self.by_lead)).clamp(1, farthest) ** self.growth
        return factors * torch.minimum(gain, widest / (factors * spread)).clamp_min(1)

    def __str__(self) -> str:
        return (
            f"noise × {self.spread:.3g}, persistence {self.persistence:.2f}, "
            f"spread × {self.by_lead[0]:.3g} at lead 1 and × {self.by_lead[-1]:.3g} at {len(self.by_lead)}"
        )
