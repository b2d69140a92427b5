"""Forecasts at given time stamps."""

from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import torch
from torch import Tensor

from ..core.distributions import Resampled
from ..core.forecast import Forecast
from ..data.controls import Future, future_inputs
from ..data.frames import as_pandas
from ..support.errors import InputError
from .histories import History
from .record import Record

#: A stretch of more than this many mean steps is integrated in parts.
LONGEST = 1.5


class Timed(NamedTuple):
    """Future controls that are already validated, with any lengths of the steps as their last column."""

    values: Tensor


def future_of(record: Record, history: History, future: Future | Timed, steps: int) -> Tensor:
    """(steps, control) what drives a forecast. A model of uneven stamps takes mean steps."""
    if isinstance(future, Timed):
        return future.values
    values = future_inputs(future, steps, record.layout, history.clock, history.rows.controls)
    return torch.nn.functional.pad(values, (0, 1), value=1.0) if record.layout.timed else values


def plan_steps(record: Record, history: History, times: Any, future: Future) -> tuple[pd.Index, np.ndarray, Any]:
    """The stamps, how many of the model's steps ahead each is, and the controls for those steps."""
    clock = history.clock
    times = as_pandas(times)
    if not np.size(times):
        raise InputError("times is empty. Give at least one time stamp.")
    ahead = clock.steps_to(times, "times")
    stamps = pd.Index(times if np.ndim(times) else [times])
    if (
        not pd.api.types.is_numeric_dtype(stamps)
        and clock.calendar is None
        and not isinstance(stamps, pd.PeriodIndex | pd.TimedeltaIndex)
    ):
        stamps = pd.DatetimeIndex(stamps)
    lengths = np.diff(ahead, prepend=0)
    if (lengths <= 1e-9).any():
        raise InputError(
            f"times must increase, and come after the origin at {clock.stamps(0, 1)[0]}; "
            f"{stamps[int(lengths.argmin())]} does not. Sort them, or give a shorter history."
        )
    if not record.layout.timed:
        return stamps, np.where(np.abs(ahead - np.rint(ahead)) < 1e-6, np.rint(ahead), ahead), future
    values = future_inputs(future, stamps, record.layout, clock, history.rows.controls)
    parts = np.ceil(lengths / LONGEST).astype(np.int64)
    values = torch.cat([values, values.new_tensor(lengths / parts)[:, None]], 1)
    return stamps, parts.cumsum(), Timed(values.repeat_interleave(torch.tensor(parts, device=values.device), 0))


def resample_forecast(forecast: Forecast, stamps: pd.Index, ahead: np.ndarray) -> Forecast:
    """Interpolate a forecast to some stamps, which are whole or fractional numbers of its steps ahead."""
    last = torch.where(forecast.past[-1].isnan(), forecast.path[0], forecast.past[-1])
    distribution = Resampled(forecast.distribution, forecast.path.new_tensor(ahead), last, forecast.value_bounds)
    left = torch.searchsorted(distribution.ahead.ceil().long(), forecast.left) + 1
    return replace(
        forecast,
        distribution=distribution,
        path=distribution.curve(forecast.path),
        left=left * (forecast.left > 0),
        stamps=stamps,
    )
