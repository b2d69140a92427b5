"""The paper's benchmark: a noisy autoregression for each coordinate."""

import math
from typing import Any

import torch
from torch import Tensor

from ..core.readout import Readout
from ..core.transition import Transition
from ..data.trajectories import Trajectories, moments, nonzero
from ..inference import kalman
from ..support.errors import InputError
from ..support.random import RandomSource
from .base import Forecaster

GRID = 9
ZOOMS = 11


def _filter(y: Tensor, slope: Tensor, share: Tensor) -> tuple[Tensor, Tensor, Tensor, Tensor]:
    """Filter y (time, ...), with unit total variance of which `share` is observation noise. Gaps are skipped.

    Returns the last state's mean and variance, the sum of squared standardised innovations, and
    the sum of their log variances. The batch is far larger than the series is long, so this goes row by row.
    """
    slope = slope[..., None, None]
    share = share[..., None, None]
    transition = kalman.TransitionModel(slope, slope.new_zeros(1), (1 - share) * (1 - slope.square()))
    belief = kalman.Belief(torch.zeros_like(slope), 1 - share)
    one = slope.new_ones(1, 1)
    squares = logs = slope.new_zeros(())
    for row in y[..., None, None]:
        observations = kalman.ObservationModel.of(row, one, share[..., 0])
        belief, white, update = kalman.observe(kalman.propagate(belief, transition), observations)
        squares = torch.addcmul(squares, white, white)
        logs = logs + update.half_log_det()
    return belief.mean[..., 0, 0], belief.covariance[..., 0, 0], squares[..., 0, 0], 2 * logs


class AR1Transition(Transition, tag="noisy_ar1"):
    """x' = slope · x + noise and y = x + noise, for each coordinate alone.

    Args:
        slope, share, variance: (state,) the autocorrelation, the share of y's variance that is
            observation noise, and that variance.
    """

    linear = True
    gaussian = True
    windowed = False
    memory = 300
    offset: Tensor
    slope: Tensor
    share: Tensor
    variance: Tensor

    def __init__(self, slope: Tensor, share: Tensor, variance: Tensor, offset: Tensor) -> None:
        super().__init__()
        self.hold(slope=slope, share=share, variance=variance, offset=offset)
        self.readout = Readout(None, offset, (share * variance).sqrt())

    def locate(self, past: Tensor, controls: Tensor) -> tuple[Tensor, Tensor | None]:
        """The state is (origin, 2, state): the filtered mean, and its variance."""
        mean, variance, _, _ = _filter((past - self.offset).transpose(0, 1), self.slope, self.share)
        return torch.stack([mean, (variance * self.variance).expand_as(mean)], 1), None

    def _process(self) -> Tensor:
        return self.variance * (1 - self.share) * (1 - self.slope.square())

    def step(self, state: Tensor, control: Tensor, rng: RandomSource | None, **own: Any) -> Tensor:
        mean = self.slope * state[:, 0]
        variance = self.slope.square() * state[:, 1] + self._process()
        if rng is not None:
            mean = mean + variance.sqrt() * rng.innovation(mean.shape)
            variance = torch.zeros_like(variance)
        return torch.stack([mean, variance], 1)

    def output(self, state: Tensor, rng: RandomSource | None = None, **own: Any) -> Tensor:
        return state[:, 0]

    def moments(self, state: Tensor, controls: Tensor) -> tuple[Tensor, Tensor] | None:
        leads = torch.arange(1, controls.shape[1] + 1, device=state.device)[:, None]
        decay = self.slope**leads
        variance = decay.square() * state[:, 1:] + self.variance * (1 - self.share) * (1 - decay.square())
        return decay * state[:, :1], (variance + self.share * self.variance).sqrt()

    def refit(self, data: Trajectories) -> "AR1Transition":
        """Its three numbers for each coordinate are held, like any other hyperparameters."""
        return self


class AR1(Forecaster, tag="ar1"):
    """A stationary first-order autoregression with observation noise, for each coordinate, by exact likelihood.

    This is the paper's benchmark, which has mean zero. It takes gaps, and no controls.

    Args:
        intercept: revert to the training mean instead of zero.
        calibrate: scale the spread so that cross-validated 95% intervals cover 95%.
    """

    takes_gaps = True

    def __init__(self, *, intercept: bool = False, calibrate: bool = True, seed: int = 0) -> None:
        super().__init__(calibrate=calibrate, seed=seed)
        self.intercept = bool(intercept)

    def fit_transition(self, data: Trajectories) -> Transition:
        """Maximise each coordinate's likelihood on a shrinking grid, all coordinates at once."""
        if data.controls.shape[1]:
            raise InputError("AR1 takes no controls. Use DMD or GPForecaster.")
        data.require_pairs(1, 2, "AR1")
        offset = moments(data.states)[0] * self.intercept
        size = nonzero((data.states - offset).nan_to_num().abs().amax(0))
        parts = [(data.states[span] - offset) / size for span in data.spans()]
        y = torch.nn.utils.rnn.pad_sequence(parts, padding_value=math.nan)
        slope, share, variance = (torch.cat(part) for part in zip(*map(_maximise, y.split(2048, 2)), strict=True))
        return AR1Transition(slope, share, variance * size.square(), offset)


def _maximise(y: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    """Slope, noise share and variance of each coordinate of y, (time, trajectory, state)."""
    rows = (~y.isnan()).sum((0, 1))
    axis = torch.linspace(-1, 1, GRID, dtype=y.dtype, device=y.device)
    grid = torch.cartesian_prod(axis, axis)[:, :, None]
    centre = y.new_tensor([[2.0], [-8.0]]).expand(2, y.shape[2])
    reach = y.new_tensor([[6.0], [14.0]])
    for _ in range(ZOOMS):
        points = centre + reach * grid
        slope = points[:, 0].clamp(-9, 9).tanh()
        share = points[:, 1].sigmoid()
        _, _, squares, logs = _filter(y[:, :, None], slope, share)
        variance = squares.sum(0) / rows
        best = (rows * variance.clamp_min(1e-300).log() + logs.sum(0)).argmin(0, keepdim=True)
        centre = points.gather(0, best[:, None].expand(1, 2, -1))[0]
        reach = reach * 0.45
    return slope.gather(0, best)[0], share.gather(0, best)[0], variance.gather(0, best)[0]
