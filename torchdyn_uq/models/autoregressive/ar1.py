"""The paper's benchmark: a noisy autoregression for each coordinate."""

import math

import torch
from torch import Tensor

from ...core.drawn_map import DrawnMap, InCoordinates, Standardisation
from ...core.markov import MarkovProcess
from ...core.process import Chains, Origin, Process
from ...core.readout import Readout
from ...data.trajectories import Trajectories, moments, nonzero
from ...forecasting.forecaster import Forecaster
from ...inference import kalman
from ...support.devices import block_values
from ...support.errors import InputError
from ...support.random import RandomSource

#: So many coordinates are fitted at a time.
BLOCK_COLUMNS = 2048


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


class _Decay(DrawnMap):
    """x' = slope · x."""

    slope: Tensor

    def __init__(self, slope: Tensor) -> None:
        super().__init__(1, len(slope), observed=True)
        self.register_buffer("slope", slope)

    def forward(self, x: Tensor, u: Tensor) -> Tensor:
        return self.slope * x


class AR1Transition(MarkovProcess, tag="noisy_ar1"):
    """x' = slope · x + noise and y = offset + x + noise, for each coordinate alone.

    Its coordinates are independent, so an origin's `root` is only the diagonal, (origin, state).

    Args:
        slope, share, variance: (state,) the autocorrelation, the share of y's variance that is
            observation noise, and that variance.
    """

    linear = gaussian = True
    memory = 300
    offset: Tensor
    slope: Tensor
    share: Tensor
    variance: Tensor

    def __init__(self, slope: Tensor, share: Tensor, variance: Tensor, offset: Tensor) -> None:
        super().__init__()
        self.hold(slope=slope, share=share, variance=variance, offset=offset)
        self.readout = Readout(None, offset, (share * variance).sqrt())

    def filter_history(self, past: Tensor, controls: Tensor) -> Origin:
        mean, variance, _, _ = _filter((past - self.offset).transpose(0, 1), self.slope, self.share)
        return Origin(mean, (variance * self.variance).sqrt().expand_as(mean))

    def mean_dynamics(self) -> DrawnMap:
        return _Decay(self.slope)

    def sample_dynamics(self, draws: int, rng: RandomSource, example: Chains, controls: int) -> DrawnMap:
        units = Standardisation(self.offset, torch.ones_like(self.offset))
        return InCoordinates(self.mean_dynamics(), units, len(self.offset))

    def sample_chains(self, origin: Origin, chains: int, controls: Tensor, rng: RandomSource) -> Chains:
        assert origin.root is not None
        mean, sd = (values.repeat_interleave(chains, 0) for values in (origin.state, origin.root))
        return Chains(len(mean), mean + sd * rng.scaled(rng.normal(mean.shape)), self.mean_dynamics())

    def add_process_noise(self, chains: Chains, ahead: Tensor, control: Tensor, rng: RandomSource) -> Chains:
        variance = self.variance * (1 - self.share) * (1 - self.slope.square())
        return chains._replace(state=ahead + variance.sqrt() * rng.innovation(ahead.shape))

    def marginals(self, origin: Origin, controls: Tensor) -> tuple[Tensor, Tensor] | None:
        assert origin.root is not None
        decay = self.slope ** torch.arange(1, controls.shape[1] + 1, device=controls.device)[:, None]
        variance = (decay * origin.root[:, None]).square() + self.variance * (1 - self.share) * (1 - decay.square())
        return decay * origin.state[:, None], (variance + self.share * self.variance).sqrt()


class AR1(Forecaster, tag="ar1"):
    """A stationary first-order autoregression with observation noise, for each coordinate, by exact likelihood.

    This is the paper's benchmark, which has mean zero. It takes gaps, and no controls.

    Args:
        intercept: revert to the training mean instead of zero.
        calibrate: scale the spread so that cross-validated 95% intervals cover 95%.

    Examples:
        >>> y = torch.randn(100, 2, generator=torch.Generator().manual_seed(0))
        >>> forecast = uq.AR1().fit(y).forecast(5)
    """

    takes_gaps = _is_steady = True

    def __init__(self, *, intercept: bool = False, calibrate: bool = True, seed: int = 0) -> None:
        super().__init__(calibrate=calibrate, seed=seed)
        self.intercept = bool(intercept)

    def fit_transition(self, data: Trajectories) -> Process:
        """Maximise each coordinate's likelihood on a shrinking grid, all coordinates at once."""
        start = data.states.new_tensor([[2.0], [-8.0]]).expand(2, data.states.shape[1])
        return self._maximise_likelihood(data, start, (6.0, 14.0), zooms=11)

    def refit_transition(self, fitted: Process, data: Trajectories) -> Process:
        """Maximise the likelihood on other rows, less finely, from a grid round the fitted values."""
        if not isinstance(fitted, AR1Transition):
            return super().refit_transition(fitted, data)
        start = torch.stack([fitted.slope.atanh(), fitted.share.logit(1e-12)])
        return self._maximise_likelihood(data, start, (0.8, 4.0), zooms=3)

    def _maximise_likelihood(
        self, data: Trajectories, start: Tensor, widths: tuple[float, float], zooms: int
    ) -> AR1Transition:
        if data.controls.shape[1]:
            raise InputError("AR1 takes no controls. Use DMD or GPForecaster.")
        data.require_pairs(1, 2, "AR1")
        offset = moments(data.states)[0] * self.intercept
        size = nonzero((data.states - offset).nan_to_num().abs().amax(0))
        parts = [(data.states[span] - offset) / size for span in data.spans()]
        y = torch.nn.utils.rnn.pad_sequence(parts, padding_value=math.nan)
        columns = block_values(y, BLOCK_COLUMNS)
        blocks = zip(y.split(columns, 2), start.split(columns, 1), strict=True)
        found = [_maximise(block, centre, widths, zooms) for block, centre in blocks]
        slope, share, variance = (torch.cat(part) for part in zip(*found, strict=True))
        return AR1Transition(slope, share, variance * size.square(), offset)


def _maximise(y: Tensor, centre: Tensor, widths: tuple[float, float], zooms: int) -> tuple[Tensor, Tensor, Tensor]:
    """Slope, noise share and variance of each coordinate of y, (time, trajectory, state).

    Args:
        centre, widths: (2, state) of the first grid, in the slope's atanh and the share's logit.
    """
    rows = (~y.isnan()).sum((0, 1))
    axis = torch.linspace(-1, 1, 9, dtype=y.dtype, device=y.device)
    grid = (torch.cartesian_prod(axis, axis) * y.new_tensor(widths))[:, :, None]
    for zoom in range(zooms):
        points = centre + 0.45**zoom * grid
        slope = points[:, 0].clamp(-9, 9).tanh()
        share = points[:, 1].sigmoid()
        _, _, squares, logs = _filter(y[:, :, None], slope, share)
        variance = squares.sum(0) / rows
        best = (rows * variance.clamp_min(1e-300).log() + logs.sum(0)).argmin(0, keepdim=True)
        centre = points.gather(0, best[:, None].expand(1, 2, -1))[0]
    return slope.gather(0, best)[0], share.gather(0, best)[0], variance.gather(0, best)[0]
