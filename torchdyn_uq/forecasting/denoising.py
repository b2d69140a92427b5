"""The noise-free values behind some rows, and forecasts from histories that are noisier than the training data."""

from dataclasses import dataclass, replace

import pandas as pd
import torch
from torch import Tensor

from ..core.distributions import Sampled
from ..core.forecast import Forecast, relative_spread
from ..core.readout import Readout
from ..core.smoothing import Smoothing
from ..data.clock import Clock
from ..data.gaps import interpolate
from ..data.trajectories import Trajectories
from ..support.errors import InputError, warn
from ..support.random import RandomSource
from ..support.sorting import order_statistic
from ..wrappers.pooling import pool_of
from .histories import History
from .joining import advance_clock
from .record import Record


@dataclass(frozen=True)
class DenoisingPolicy:
    """When a forecast denoises its history first.

    The values were set by trial, on the series of docs/results.md.

    Attributes:
        noisier, judged_rows: a history is noisier than the training data if its fourth differences are so many times as
            large, on so many rows.
        fewest_differences: with fewer known differences, a history is not judged.
        denoised_rows, starts: so many of its last rows are then denoised, and the chains start from at most so many
            draws of them.
    """

    noisier: float = 4.0
    judged_rows: int = 60
    fewest_differences: int = 12
    denoised_rows: int = 100
    starts: int = 40


DENOISING = DenoisingPolicy()
#: No gap is widened past this spread, in training standard deviations.
WIDEST = 1.5


def sample_noise_free(record: Record, data: Trajectories, noise: Tensor | None, draws: int, seed: int | None) -> Tensor:
    """Draw the noise-free values of one validated trajectory, (draw, time, column)."""
    if data.controls.isnan().any():
        raise InputError("The model was fitted with inputs, so it needs those beside the rows. Pass them too.")
    if data.states.isnan().all():
        raise InputError("The rows hold only missing values (NaN). Give some readings.")
    process = record.process.select_dynamics()[0]
    rng = RandomSource(seed, record.scale.device)
    paths = process.sample_smoothed(Smoothing(process, record.past_rows(), data, noise, draws, rng))
    error = process.readout_error(record.recent_rows().fitted or len(record.past))
    paths = paths if error is None else paths + error * rng.normal(paths.shape)
    return Readout(bounds=record.bounds).clamp_to_bounds(paths)


def widen_in_gaps(record: Record, paths: Tensor, data: Trajectories) -> Tensor:
    """Widen the draws of each empty row as a forecast would be, from as far away as the nearest reading."""
    is_empty = data.states.isnan().all(1, keepdim=True)
    if record.calibration is None or not is_empty.any():
        return paths
    distance = interpolate(torch.where(is_empty, torch.nan, data.states.new_zeros(1)))[1][:, 0]
    by_lead = paths.new_tensor([1.0, *record.calibration.by_lead])
    room = WIDEST / relative_spread(paths.std(0), record.scale)
    factors = by_lead[distance.clamp_max(len(by_lead) - 1)].minimum(room).clamp_min(1)
    return Readout(bounds=record.bounds).clamp_to_bounds(paths.mean(0).lerp(paths, factors[:, None]))


def as_forecast(record: Record, paths: Tensor, data: Trajectories, clock: Clock) -> Forecast:
    """Draws of the rows of `data`, whose clock that is."""
    distribution = Sampled(paths, Readout(), 0)
    stamps = None
    if data.layout.timed:
        before_last = data.controls[:-1, -1].flip(0).cumsum(0).flip(0).tolist()
        last, following = clock.stamps(0, 2)
        stamps = pd.Index([last - steps * (following - last) for steps in (*before_last, 0)])
    left = torch.zeros(len(paths), dtype=torch.long, device=paths.device)
    start = advance_clock(clock, -len(data))
    units = record.layout, record.centre, record.scale
    return Forecast(distribution, distribution.mean, *units, start, data.states[:0], left, stamps)


def _roughness(states: Tensor, scale: Tensor) -> float | None:
    """The typical fourth difference of some rows, in standard deviations; None if too few are known."""
    differences = (states.detach()[-DENOISING.judged_rows :].diff(n=4, dim=0) / scale).abs().flatten()
    differences = differences[differences.isfinite()]
    return float(order_statistic(differences, 0.5, 0)) if len(differences) >= DENOISING.fewest_differences else None


def _is_rougher(record: Record, states: Tensor) -> bool:
    """Whether some rows are far rougher than any stretch of the training rows."""
    own = _roughness(states, record.scale) if len(states) > 4 else None
    known = [_roughness(part, record.scale) for part in record.past.split(DENOISING.judged_rows) if len(part) > 4]
    usual = max((each for each in known if each is not None), default=None)
    return own is not None and usual is not None and own > max(DENOISING.noisier * usual, 1e-3)


def denoise_history(record: Record, history: History, chains: int, seed: int | None) -> list[History] | None:
    """Draws of a history's last rows, if its sensors are far noisier than in training; or else None.

    A pool needs several chains from each draw, to average its members' quantiles.
    """
    if not record.process.has_dynamics or record.process.linear or record.scale.is_meta or not history.driven:
        return None
    if not _is_rougher(record, history.rows.states):
        return None
    rows = history.rows.select(
        (max(0, len(history.rows) - max(DENOISING.denoised_rows, record.process.lags)), len(history.rows))
    )
    starts = min(DENOISING.starts, chains if pool_of(record.process) is None else max(1, chains // 5))
    paths = sample_noise_free(record, rows, None, max(2, starts), seed)
    if _is_rougher(record, paths.mean(0)):  # the shocks have moved the state itself, so they are no sensor's
        return None
    warn("The history no longer resembles the training data: it is far noisier, so it has been denoised first.")
    return [history._replace(rows=replace(rows, states=path)) for path in paths[:starts]]
