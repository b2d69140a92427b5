"""What the residuals of a linear fit say about its assumptions."""

import math
from dataclasses import dataclass

import scipy
import torch
from torch import Tensor

from ...data.trajectories import nonzero
from .exponentials import Projection

#: Residuals below this share of the data are rounding, whatever their pattern.
NEGLIGIBLE = 1e-6


def _log_determinant(errors: Tensor) -> float:
    covariance = errors.mH @ errors / len(errors)
    return float(torch.linalg.slogdet(covariance + torch.diag(torch.full_like(covariance[0], NEGLIGIBLE**2)))[1])


@dataclass(frozen=True)
class ResidualChecks:
    """When a pattern in the residuals is warned of.

    Attributes:
        chance: how often a test may fire on residuals that have no pattern.
        cosines: a mode's amplitude is tested for drift along so many slow cosines.
        drift: a drift matters if it is this many times the variance that the noise would give.
        orders: of the autoregressions that a sum of exponentials must beat.
        standard_errors: how far a correlation must be from zero.
        shortest_memory: in a mode whose eigenvalue is smaller, the sensors' noise cannot be told from the process's.
        lost_amplitude, false_damping: noise's bias matters if it takes this share from a mode's amplitude over the
            record, and is this share of the mode's damping.
    """

    chance: float = 1e-3
    cosines: int = 8
    drift: float = 2.0
    orders: tuple[int, ...] = (1, 2, 4, 8, 16)
    standard_errors: float = 4.0
    shortest_memory: float = 0.3
    lost_amplitude: float = 0.1
    false_damping: float = 0.1

    def has_process_noise(self, fit: Projection) -> bool:
        """Whether a sum of exponentials leaves its modes drifting, or explains less than an autoregression does."""
        if fit.residuals.abs().max() < NEGLIGIBLE:
            return False
        return self._modes_drift(fit) or (fit.runs.is_even and self._autoregression_wins(fit))

    def _modes_drift(self, fit: Projection) -> bool:
        """Regress the residuals along each mode on slow changes of its amplitude, past those that the fit made."""
        runs = fit.runs
        white = fit.coefficients @ fit.whitener
        along = (fit.residuals @ fit.whitener) @ torch.nn.functional.normalize(white, dim=2, eps=1e-300).mH
        orders = torch.arange(2, 2 + self.cosines, device=along.device)
        cosines = torch.cos(math.pi * (runs.times / nonzero(runs.times[:, -1:]))[..., None] * orders)
        cosines = cosines * runs.seen[..., None]
        demodulated = along * torch.exp(-1j * runs.times[..., None] * fit.exponents.rates.imag)
        powers = (cosines.mT.to(along.dtype) @ demodulated).abs().square().sum(0)
        powers = powers / nonzero(cosines.square().sum((0, 1)))[:, None]
        # A random walk has most of its power in the slowest cosines, so each leading set of them is tested.
        counts = torch.arange(1.0, self.cosines + 1, dtype=powers.dtype)[:, None]
        ratios = powers.cumsum(0).cpu() / counts
        parts = 2 - (runs.is_real & (fit.exponents.rates.imag.sin().abs() < NEGLIGIBLE)).cpu().double()
        freedom = (counts * parts * float(runs.seen.sum() / runs.seen.sum(1).max())).numpy()
        chances = scipy.special.chdtrc(freedom, ratios.numpy() * freedom)
        return bool(((chances < self.chance / len(parts)) & (ratios.numpy() > self.drift)).any())

    def _autoregression_wins(self, fit: Projection) -> bool:
        """Compare the two by the Bayesian information criterion, on the same rows."""
        runs = fit.runs
        scores = runs.scores.shape[2]
        modes = len(fit.exponents)
        for order in (order for order in self.orders if order < runs.seen.shape[1]):
            is_whole = runs.seen.unfold(1, order + 1, 1).all(2)
            rows = int(is_whole.sum())
            if rows < 4 * order * scores:
                break
            windows = runs.scores.unfold(1, order + 1, 1)[is_whole]
            before, after = windows[..., :-1].flatten(1), windows[..., -1]
            errors = after - before @ (torch.linalg.pinv(before) @ after)
            saved = modes * (len(runs.times) * scores + 2) - order * scores**2
            gain = _log_determinant(fit.residuals[:, order:][is_whole]) - _log_determinant(errors)
            if rows * gain + saved * math.log(rows) > -2 * math.log(self.chance):
                return True
        return False

    def noise_bias(self, operator: Tensor, scores: Tensor, errors: Tensor, linked: Tensor) -> float:
        """Estimate how much the sensors' noise adds to a mode's damping in one step. It is 0 unless that matters.

        That noise enters one residual, and the next with the opposite sign. Process noise leaves them uncorrelated.

        Args:
            operator: (rank, rank), with ahead = scores @ operator + errors.
            scores, errors: (pair, rank).
            linked: (pair − 1,) whether each pair follows on from the one before.
        """
        count = int(linked.sum())
        if count < 2 * len(operator) + 10 or errors.norm() < NEGLIGIBLE * scores.norm():
            return 0.0
        values, vectors = torch.linalg.eig(operator)
        scores, errors = (part.to(vectors.dtype) @ vectors for part in (scores, errors))
        lagged = -((errors[1:] * errors[:-1].conj())[linked].mean(0) * values.sgn().conj()).real
        is_clear = lagged > self.standard_errors * errors.abs().square().mean(0) / math.sqrt(count)
        bias = lagged / nonzero(values.abs().square() * scores.abs().square().mean(0))
        is_clear &= values.abs() > self.shortest_memory
        matters = (bias * count > self.lost_amplitude) & (bias > self.false_damping * -values.abs().log())
        return float((bias * (is_clear & matters)).max())


RESIDUALS = ResidualChecks()
