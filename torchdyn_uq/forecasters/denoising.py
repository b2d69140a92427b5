"""The noise-free values behind some rows, and forecasts from histories that are noisier than the training data."""

from dataclasses import replace

import pandas as pd
import torch
from torch import Tensor

from ..core.distributions import Sampled
from ..core.forecast import Forecast
from ..core.process import Process
from ..core.readout import Readout
from ..core.wrapper import core_of, layers
from ..data.clock import Clock
from ..data.gaps import interpolated
from ..data.trajectories import Trajectories
from ..decoded.process import DecodedState
from ..dynamics.hidden import HiddenState
from ..dynamics.local import LocalTransition
from ..dynamics.reduced import Reduced
from ..dynamics.resampled import Resampled
from ..dynamics.shifts import Shifted
from ..support.errors import InputError
from ..support.random import RandomSource
from ..support.sorting import order_statistic
from .assimilation import Assimilation
from .dynamics import part_with_dynamics
from .histories import History
from .joining import advanced
from .record import Record

#: A history is noisier than the training data if its fourth differences are so many times as large, on so many rows.
NOISIER = 4.0
JUDGED_ROWS = 60
FEWEST_DIFFERENCES = 12
#: So many of its last rows are then denoised, and the chains start from at most so many draws of them.
DENOISED_ROWS = 100
STARTS = 40


def _denoised(
    process: Process, training: Trajectories, data: Trajectories, noise: Tensor | None, draws: int, rng: RandomSource
) -> Tensor:
    """(draw, time, column). A change of coordinates is taken off first, so that the smoother's state is small."""
    if isinstance(process, Shifted):
        rest = process.at_inner_level(data)
        shifts = interpolated(replace(data, states=data.states - rest.states)).states.nan_to_num()
        return _denoised(process.inner, process.seen_by_inner(training), rest, noise, draws, rng) + shifts
    core = core_of(process)
    if isinstance(core, Reduced | Resampled):
        if noise is not None:
            white = noise * rng.normal((200, len(noise)))
            noise = core.encode(white).std(0)
        training, data = (core.seen_by_inner(rows) for rows in (training, data))
        return core.decode(_denoised(core.inner, training, data, noise, draws, rng))
    if isinstance(core, DecodedState):
        return core.denoised(data, noise, draws, rng)
    return Assimilation(process, training, _edges(process), rng).denoised(data, noise, draws)


def _edges(process: Process) -> tuple[bool, ...] | None:
    rule = layers(process)[-1]
    return rule.patches.periodic if isinstance(rule, LocalTransition) else None


def denoised_paths(record: Record, data: Trajectories, noise: Tensor | None, draws: int, seed: int | None) -> Tensor:
    """(draw, time, column) for one validated trajectory."""
    if data.controls.isnan().any():
        raise InputError("The model was fitted with inputs, so it needs those beside the rows. Pass them too.")
    if data.states.isnan().all():
        raise InputError("The rows hold only missing values (NaN). Give some readings.")
    process = part_with_dynamics(record.process)[0]
    rng = RandomSource(seed, record.scale.device)
    paths = _denoised(process, record.past_rows(), data, noise, draws, rng)
    if isinstance(core := core_of(process), HiddenState) and core.readout.noise is not None:
        # The sensors' weights are not drawn. Each that was fitted leaves the error of a mean of the training rows.
        weights = len(core.emission.vector) / len(core.measurement)
        rows = record.recent_rows().fitted or len(record.past)
        paths = paths + core.readout.noise * (weights / rows) ** 0.5 * rng.normal(paths.shape)
    return Readout(bounds=record.bounds).bounded(paths)


def as_forecast(record: Record, paths: Tensor, data: Trajectories, clock: Clock) -> Forecast:
    """Draws of the rows of `data`, whose clock that is."""
    distribution = Sampled(paths, Readout(), 0)
    stamps = None
    if data.layout.timed:
        before_last = data.controls[:-1, -1].flip(0).cumsum(0).flip(0).tolist()
        last, following = clock.stamps(0, 2)
        stamps = pd.Index([last - steps * (following - last) for steps in (*before_last, 0)])
    left = torch.zeros(len(paths), dtype=torch.long, device=paths.device)
    start = advanced(clock, -len(data))
    units = record.layout, record.centre, record.scale
    return Forecast(distribution, distribution.mean, *units, start, data.states[:0], left, stamps)


def _roughness(states: Tensor, scale: Tensor) -> float | None:
    """The typical fourth difference of some rows, in standard deviations; None if too few are known."""
    differences = (states.detach()[-JUDGED_ROWS:].diff(n=4, dim=0) / scale).abs().flatten()
    differences = differences[differences.isfinite()]
    return float(order_statistic(differences, 0.5, 0)) if len(differences) >= FEWEST_DIFFERENCES else None


def _is_rougher(record: Record, states: Tensor) -> bool:
    """Whether some rows are far rougher than any stretch of the training rows."""
    own = _roughness(states, record.scale) if len(states) > 4 else None
    known = [_roughness(part, record.scale) for part in record.past.split(JUDGED_ROWS) if len(part) > 4]
    usual = max((each for each in known if each is not None), default=None)
    return own is not None and usual is not None and own > max(NOISIER * usual, 1e-3)


def denoised_histories(record: Record, history: History, chains: int, seed: int | None) -> list[History] | None:
    """Draws of a history's last rows, if its sensors are far noisier than in training; or else None.

    A pool needs several chains from each draw, to average its members' quantiles.
    """
    if not record.process.has_dynamics or record.process.linear or record.scale.is_meta or not history.driven:
        return None
    if not _is_rougher(record, history.rows.states):
        return None
    rows = history.rows.select((max(0, len(history.rows) - max(DENOISED_ROWS, record.process.lags)), len(history.rows)))
    starts = min(STARTS, chains if record.pool() is None else max(1, chains // 5))
    paths = denoised_paths(record, rows, None, max(2, starts), seed)
    if _is_rougher(record, paths.mean(0)):  # the shocks have moved the state itself, so they are no sensor's
        return None
    return [history._replace(rows=replace(rows, states=path)) for path in paths[:starts]]


def merged(parts: list[Forecast], history: History, chains: int) -> Forecast:
    """So many chains of the forecasts from draws of one history, as one forecast."""
    samples = torch.stack([part.distribution.samples for part in parts], 1).flatten(0, 1)[:chains]
    left = torch.stack([part.left for part in parts], 1).flatten()[:chains]
    path = torch.stack([part.path for part in parts]).mean(0)
    past = history.rows.states[-len(parts[0].past) :]
    return replace(parts[0], distribution=Sampled(samples, Readout(), 0), path=path, past=past, left=left)
