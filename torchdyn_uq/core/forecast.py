"""The result of every forecast."""

from dataclasses import dataclass
from statistics import NormalDist
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
import torch
from torch import Tensor

from ..data.clock import Clock
from ..data.trajectories import Layout, nonzero
from ..support.checks import positive, probability
from .laws import Law

if TYPE_CHECKING:
    from matplotlib.figure import Figure


def relative_spread(std: Tensor, scale: Tensor) -> Tensor:
    """The root mean square over the last axis of `std`, in units of `scale`. Constant columns are left out."""
    moving = scale > 0
    return (torch.where(moving, std / nonzero(scale), 0.0).square().sum(-1) / moving.sum().clamp_min(1)).sqrt()


@dataclass(frozen=True, eq=False, repr=False)
class Forecast:
    """A distribution over the next steps, in the user's units and on the model's device.

    Arrays are (steps, state), or (steps, y, x) for a field. For complex data, quantiles and
    intervals bound the real and the imaginary part separately, and `std` is real: the root mean
    square distance from the mean. Models make forecasts; the constructor is not public.
    """

    _law: Law
    _plug_in: Tensor
    _layout: Layout
    _scale: Tensor
    _clock: Clock
    _past: Tensor
    _left: Tensor

    def __len__(self) -> int:
        return len(self._plug_in)

    def __repr__(self) -> str:
        return f"Forecast(steps={len(self)}, shape={self._layout.shape}, reliable_steps={self.reliable_steps()})"

    @property
    def mean(self) -> Tensor:
        """The predictive mean."""
        return self._layout.restore(self._law.mean)

    @property
    def std(self) -> Tensor:
        """The predictive standard deviation."""
        std = self._layout.restore(self._law.std)
        return std.abs() if std.is_complex() else std

    @property
    def plug_in(self) -> Tensor:
        """The path that iterates the one-step predictive mean."""
        return self._layout.restore(self._plug_in)

    @property
    def samples(self) -> Tensor:
        """(sample, steps, state) joint sample paths. Linear models make them on first use."""
        return self._layout.restore(self._law.samples)

    @property
    def time(self) -> pd.Index:
        """The time stamp of each step."""
        return self._clock.stamps(1, len(self) + 1).rename(self._clock.name or "time")

    @property
    def escape_steps(self) -> Tensor:
        """(sample,) the step, from 1, at which each chain first left the training domain; 0 if it stayed."""
        return self._left

    @property
    def escaped(self) -> Tensor:
        """(steps,) how many chains have left the training domain by each step. Linear models have no domain."""
        return torch.bincount(self._left, minlength=len(self) + 1)[1:].cumsum(0)

    def quantile(self, q: Any) -> Tensor:
        """The quantile `q` of each step and coordinate. Several levels add a first axis."""
        levels = [probability("q", level) for level in torch.as_tensor(q, dtype=torch.float64).flatten().tolist()]
        values = self._layout.restore(self._law.quantiles(levels))
        return values if np.ndim(q) else values[0]

    def interval(self, level: float = 0.95) -> tuple[Tensor, Tensor]:
        """The lower and upper ends of the central interval that holds probability `level`."""
        lower, upper = self._layout.restore(self._bounds(level))
        return lower, upper

    def _bounds(self, level: float) -> Tensor:
        tail = (1 - probability("level", level)) / 2
        return self._law.quantiles([tail, 1 - tail])

    def reliable_steps(self, tolerance: float = 0.4, level: float = 0.9) -> int:
        """How many steps the error of `mean` should stay under `tolerance`, with probability `level`.

        The error is the root mean square over coordinates, in training standard deviations. The
        rule takes the worst case, in which all of the spread lies along one direction.
        """
        bound = positive("tolerance", tolerance) / NormalDist().inv_cdf((1 + probability("level", level)) / 2)
        return int((relative_spread(self._law.std, self._scale) <= bound).cumprod(0).sum())

    def to_pandas(self, level: float = 0.95) -> pd.DataFrame:
        """One row per step and variable: step, time, variable, mean, std, lower, upper.

        A complex variable `z` becomes the two variables `z.real` and `z.imag`.
        """
        steps, width = self._law.mean.shape
        lower, upper = self._bounds(level)
        values = {"mean": self._law.mean, "std": self._law.std, "lower": lower, "upper": upper}
        return pd.DataFrame(
            {
                "step": np.repeat(np.arange(1, steps + 1), width),
                "time": self.time.repeat(width),
                "variable": self._layout.labels() * steps,
                **{name: value.numpy(force=True).ravel() for name, value in values.items()},
            }
        )

    def plot(self, truth: Any = None, *, variables: Any = None, level: float = 0.95, ax: Any = None) -> "Figure":
        """A fan chart that marks the reliable horizon; see `plots.forecast`."""
        from .. import plots

        return plots.forecast(self, truth, variables=variables, level=level, ax=ax)
