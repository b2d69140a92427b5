"""The result of every forecast."""

import math
from dataclasses import dataclass
from os import PathLike
from statistics import NormalDist
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
import torch
from torch import Tensor

from ..data.clock import Clock
from ..data.trajectories import Layout, nonzero
from ..support.checks import optional, positive, probability
from ..support.files import atomic
from .distributions import PathDistribution

if TYPE_CHECKING:
    from matplotlib.figure import Figure

#: No site of a field counts as having moved less than this share of the typical site.
QUIET_SITE = 0.1


def error_units(layout: Layout, scale: Tensor) -> Tensor:
    """Return what errors are measured in: the training standard deviations, with a floor at a field's quiet sites."""
    parts = 1 + layout.is_complex
    channels = layout.width // math.prod(layout.grid or (1,))
    if layout.grid is None or len(scale) % (channels * parts):  # some sites may be masked in only some channels
        return scale
    by_site = scale.view(-1, channels, parts)
    return by_site.maximum(QUIET_SITE * by_site.square().mean((0, 2), keepdim=True).sqrt()).flatten()


def relative_spread(std: Tensor, scale: Tensor) -> Tensor:
    """The root mean square over the last axis of `std`, in units of `scale`. Constant columns are left out."""
    moving = scale > 0
    return (torch.where(moving, std / nonzero(scale), 0.0).square().sum(-1) / moving.sum().clamp_min(1)).sqrt()


@dataclass(frozen=True, eq=False, repr=False)
class Forecast:
    """A distribution over the next steps, in the user's units and on the model's device.

    Arrays are (steps, state), or (steps, y, x) for a field. For complex data, quantiles and
    intervals bound the real and the imaginary part separately, and `std` is real: the root mean
    square distance from the mean. Models make forecasts; the constructor and the fields, which
    are real (steps, column) arrays, are not public.

    Examples:
        >>> forecast = uq.DMD().fit(uq.systems.lorenz63(100)).forecast(10)
        >>> forecast.mean.shape, forecast.samples.shape
        (torch.Size([10, 3]), torch.Size([100, 10, 3]))
    """

    distribution: PathDistribution
    path: Tensor
    layout: Layout
    centre: Tensor
    scale: Tensor
    clock: Clock
    past: Tensor
    left: Tensor
    stamps: pd.Index | None = None
    value_bounds: Tensor | None = None

    def __len__(self) -> int:
        return len(self.path)

    def __repr__(self) -> str:
        return f"Forecast(steps={len(self)}, shape={self.layout.shape}, reliable_steps={self.reliable_steps()})"

    @property
    def mean(self) -> Tensor:
        """The predictive mean."""
        return self.layout.restore(self.distribution.mean)

    @property
    def std(self) -> Tensor:
        """The predictive standard deviation."""
        std = self.layout.restore(self.distribution.std)
        return std.abs() if std.is_complex() else std

    @property
    def plug_in(self) -> Tensor:
        """The path that iterates the one-step predictive mean."""
        return self.layout.restore(self.path)

    @property
    def samples(self) -> Tensor:
        """(sample, steps, state) joint sample paths. Linear models make them on first use."""
        return self.layout.restore(self.distribution.samples)

    @property
    def time(self) -> pd.Index:
        """The time stamp of each step."""
        return (self.clock.stamps(1, len(self) + 1) if self.stamps is None else self.stamps).rename(
            self.clock.name or "time"
        )

    @property
    def escape_steps(self) -> Tensor:
        """(sample,) the step, from 1, at which each chain first left the training domain; 0 if it stayed."""
        return self.left

    @property
    def escaped(self) -> Tensor:
        """(steps,) how many chains have left the training domain by each step. Linear models have no domain."""
        return torch.bincount(self.left, minlength=len(self) + 1)[1:].cumsum(0)

    def quantile(self, q: Any) -> Tensor:
        """Find the quantile `q` of each step and coordinate.

        Returns:
            An array shaped as `mean`. Several levels add a first axis.

        Examples:
            >>> uq.DMD().fit(uq.systems.lorenz63(100)).forecast(10).quantile([0.1, 0.9]).shape
            torch.Size([2, 10, 3])
        """
        levels = [probability("q", level) for level in torch.as_tensor(q, dtype=torch.float64).flatten().tolist()]
        values = self.layout.restore(self.distribution.quantiles(levels))
        return values if np.ndim(q) else values[0]

    def interval(self, level: float = 0.95) -> tuple[Tensor, Tensor]:
        """Find the central interval that holds probability `level`.

        Returns:
            Its lower and upper ends, each shaped as `mean`.

        Examples:
            >>> lower, upper = uq.DMD().fit(uq.systems.lorenz63(100)).forecast(10).interval(0.9)
        """
        lower, upper = self.layout.restore(self.bounds(level))
        return lower, upper

    def bounds(self, level: float) -> Tensor:
        """`interval` as real columns, (2, steps, column)."""
        tail = (1 - probability("level", level)) / 2
        return self.distribution.quantiles([tail, 1 - tail])

    def reliable_steps(self, tolerance: float = 0.4, level: float = 0.9) -> int:
        """Say how long the error of `mean` should stay under `tolerance`, with probability `level`.

        The error is the root mean square over coordinates, in training standard deviations. The
        rule takes the worst case, in which all of the spread lies along one direction.

        Returns:
            A number of steps, from 0 to the length of the forecast.

        Examples:
            >>> forecast = uq.HODMD(4).fit(uq.systems.lorenz63(200)).forecast(50)
            >>> forecast.reliable_steps(0.1) <= forecast.reliable_steps(1.0)
            True
        """
        bound = positive("tolerance", tolerance) / NormalDist().inv_cdf((1 + probability("level", level)) / 2)
        return int(
            (relative_spread(self.distribution.std, error_units(self.layout, self.scale)) <= bound).cumprod(0).sum()
        )

    def useful_steps(self, gain: float = 0.1) -> int:
        """Say how long the error of `mean` should be less than a naive forecast's, by the share `gain`.

        The naive forecasts are the training mean and the last value, and it must beat both. Their errors are the root
        mean squares that this forecast expects. Noisy data can be forecast usefully far beyond `reliable_steps`.

        Returns:
            The last step at which it is, or 0.
        """
        mean = self.distribution.mean.detach()
        units = error_units(self.layout, self.scale)
        own = relative_spread(self.distribution.std.detach(), units)
        latest = (~self.past.isnan()).cumsum(0).argmax(0, keepdim=True) if len(self.past) else None
        last = self.centre if latest is None else self.past.gather(0, latest)[0]
        naive = torch.stack([self.centre, torch.where(last.isnan(), self.centre, last)])
        theirs = relative_spread(mean - naive[:, None], units).amin(0).hypot(own)
        better = own < (1 - probability("gain", gain)) * theirs
        return int((better * torch.arange(1, len(self) + 1, device=own.device)).max())

    def to_pandas(self, level: float = 0.95) -> pd.DataFrame:
        """Tabulate the forecast.

        A complex variable `z` becomes the two variables `z.real` and `z.imag`.

        Returns:
            A row for each step and variable, with the columns step, time, variable, mean, std, lower and upper.

        Examples:
            >>> uq.DMD().fit(uq.systems.lorenz63(100)).forecast(10).to_pandas().shape
            (30, 7)
        """
        steps, width = self.distribution.mean.shape
        lower, upper = self.bounds(level)
        values = {"mean": self.distribution.mean, "std": self.distribution.std, "lower": lower, "upper": upper}
        return pd.DataFrame(
            {
                "step": np.repeat(np.arange(1, steps + 1), width),
                "time": self.time.repeat(width),
                "variable": self.layout.labels() * steps,
                **{name: value.numpy(force=True).ravel() for name, value in values.items()},
            }
        )

    def to_xarray(self, level: float = 0.95) -> Any:
        """Hand the forecast to xarray. It needs the extra `netcdf`.

        Returns:
            An `xarray.Dataset` of mean, std, lower and upper, by time and site.
        """
        xarray = optional("xarray", "netcdf", "A forecast as xarray")
        layout = self.layout
        lower, upper = self.interval(level)
        values = {"mean": self.mean, "std": self.std, "lower": lower, "upper": upper}
        if layout.is_complex:
            parts = {
                f"{name}_{part}": getattr(x, part)
                for name, x in values.items()
                if name != "std"
                for part in ("real", "imag")
            }
            values = {**parts, "std": values["std"]}
        shape = layout.field_shape
        time = self.time
        axes = ["variable"] if shape is None else [*["z", "y", "x"][-len(layout.grid or shape[:2]) :], "channel"]
        if shape is not None and shape[-1] == 1:
            shape = shape[:-1]
            axes = axes[:-1]
        labelled = dict(layout.coordinates)
        if labelled:
            axes = list(labelled)
            shape = layout.shape
        coordinates = {"time": time.to_timestamp() if isinstance(time, pd.PeriodIndex) else time}
        stamps = coordinates["time"]
        if isinstance(stamps, pd.DatetimeIndex) and stamps.tz is not None:
            coordinates["time"] = stamps.tz_convert(None)  # NetCDF keeps UTC
        coordinates = {
            "time": coordinates["time"].rename("time"),
            **{dim: list(sites) for dim, sites in labelled.items()},
            **({"variable": list(map(str, layout.names))} if shape is None and layout.names else {}),
        }
        arrays = {
            name: (["time", *axes], x.numpy(force=True).reshape(len(self), *(shape or [-1])))
            for name, x in values.items()
        }
        return xarray.Dataset(arrays, coordinates, {"level": level, "reliable_steps": self.reliable_steps()})

    def to_netcdf(self, path: str | PathLike[str], level: float = 0.95) -> None:
        """Write `to_xarray` to a file, atomically."""
        dataset = self.to_xarray(level)
        with atomic(path) as temporary:
            dataset.to_netcdf(temporary, engine=optional("h5netcdf", "netcdf", "Writing NetCDF").__name__)

    def plot(self, truth: Any = None, *, variables: Any = None, level: float = 0.95, ax: Any = None) -> "Figure":
        """Plot a fan chart that marks the horizons; see `plots.forecast`. For a field, see also `plots.maps`.

        Returns:
            The figure.
        """
        from .. import plots

        return plots.forecast(self, truth, variables=variables, level=level, ax=ax)


class Forecasts(dict[Any, Forecast]):
    """A dict of forecasts by id.

    Examples:
        >>> series = {"a": uq.systems.lorenz63(50, seed=1), "b": uq.systems.lorenz63(50, seed=2)}
        >>> uq.DMD().fit(series).forecast(5)["b"].mean.shape
        torch.Size([5, 3])
    """

    def to_pandas(self, level: float = 0.95) -> pd.DataFrame:
        """Tabulate all the forecasts.

        Returns:
            `Forecast.to_pandas` of each, one under another, with an `id` column first.
        """
        tables = [forecast.to_pandas(level) for forecast in self.values()]
        for key, table in zip(self, tables, strict=True):
            table.insert(0, "id", [key] * len(table))
        return pd.concat(tables, ignore_index=True)

    def plot(self, *, variable: Any = 0, level: float = 0.95, ax: Any = None) -> "Figure":
        """Plot a fan chart of one variable for each of the first six ids, or for as many as there are axes.

        Returns:
            The figure.
        """
        from .. import plots

        return plots.by_id(self, variable, level, ax)
