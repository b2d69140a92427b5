"""The noise of a flow's fit, row by row: the laws of its sensors and its shocks, and the readings that it distrusts."""

import math
from dataclasses import dataclass, replace

import torch
from torch import Tensor

from ..core.noise import NoiseLaw, noise_factor
from ..core.noise_fitting import Errors, FittedNoise, fit_noise, log_density, reading_weights
from ..data.character import rough_noise
from ..inference.kalman import Belief


@dataclass(frozen=True, eq=False)
class RowNoise:
    """What makes the noise differ from row to row.

    Attributes:
        shocks, sensors: the laws of the process noise and of the measurement noise, or None for plain ones.
        distrust: (time, state) a factor on each reading's variance, for heavy tails and wild readings; or None.
        evidence: what those tails add to the log evidence of the Gaussian that stands in for them.
    """

    shocks: NoiseLaw | None = None
    sensors: NoiseLaw | None = None
    distrust: Tensor | None = None
    evidence: float = 0.0

    def process_factors(self, levels: Tensor) -> Tensor:
        """Return the factors on the variance of the step into each row."""
        return noise_factor(self.shocks, levels.roll(1, 0)).square()

    def measurement_factors(self, levels: Tensor) -> Tensor:
        """Return the factors on the variance of each reading."""
        factors = noise_factor(self.sensors, levels).square()
        return factors if self.distrust is None else factors * self.distrust

    def reweigh(self, errors: Errors, variance: Tensor) -> "RowNoise":
        """Distrust each reading as far as its error calls for, given the (state,) measurement variance."""
        df = None if self.sensors is None else self.sensors.df
        squares = errors.values.nan_to_num().square()
        own = variance * noise_factor(self.sensors, errors.levels).square()
        total = own + errors.known
        weights = reading_weights(squares, total, df)
        distrust = torch.maximum(1 / weights, (total / weights - errors.known) / own).masked_fill(weights == 1, 1.0)
        gained = log_density(squares, total, df) - log_density(squares, errors.known + own * distrust, None)
        return replace(self, distrust=distrust, evidence=float((gained * ~errors.values.isnan()).sum()))


def left_out_errors(disturbances: Belief, variance: Tensor, counted: Tensor, levels: Tensor) -> Errors:
    """Turn a smoother's disturbances into each noise's error, were it left out (de Jong, 1989).

    Args:
        variance, counted: (time, state) what the smoother took each noise's variance to be, and where there is one.
    """
    precision = disturbances.covariance.diagonal(0, -2, -1)
    is_known = (counted > 0) & (precision > 0)
    values = torch.where(is_known, disturbances.mean[..., 0] / precision, torch.nan)
    return Errors(values, torch.where(is_known, 1 / precision - variance, 0.0).clamp_min(0), levels)


def guess_sensor_noise(y: Tensor, levels: Tensor, starts: Tensor) -> FittedNoise:
    """Guess at the sensors' noise before there is any model, from the fourth differences of standardised rows."""
    differences = y.diff(n=4, dim=0) / math.sqrt(math.comb(8, 4))
    differences = differences.masked_fill(starts[1:].unfold(0, 4, 1).any(1, keepdim=True), torch.nan)
    errors = Errors(differences, torch.zeros_like(differences), levels[2:-2])
    found = fit_noise(errors, rough_noise(y.nan_to_num()).square() + 1e-12, is_sensor=True)
    has_profile = found.law is not None and bool(found.law.power.any())
    # The signal's own bends would pass for heavy tails.
    return found._replace(law=found.law.changed(df=None) if found.law is not None and has_profile else None)
