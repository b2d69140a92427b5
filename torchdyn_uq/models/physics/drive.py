"""All that is known of a row and of the step from it: the inputs, the time, and the step's length."""

from dataclasses import dataclass

import torch
from torch import Tensor
from torch.nn.functional import pad

from ...data.trajectories import Trajectories
from ...support.saveable import Saveable


@dataclass(frozen=True)
class Drive(Saveable, tag="drive"):
    """The layout of those values in one vector u. Times and lengths are in mean steps.

    A plain u is a row of the controls. A detailed one holds, in this order: the inputs at the start of the step; if
    they are smooth, their cubic's three other coefficients; the row's own inputs; its time; and the step's length.

    Attributes:
        inputs, controls: how many inputs there are, and how many of them are controls. The others are covariates.
        timed: the steps differ in length. Plain controls then end with it.
    """

    inputs: int
    timed: bool
    is_detailed: bool = False
    controls: int = 0
    is_smooth: bool = False

    def length(self, u: Tensor) -> Tensor | float:
        """Return the (..., 1) length of the step."""
        return u[..., -1:] if self.timed else 1.0

    def time(self, u: Tensor, elapsed: Tensor | float = 0.0) -> Tensor:
        """Return the (...,) time since the run's first row, so long after this one."""
        return (u[..., -2:-1] + elapsed)[..., 0]

    def own_inputs(self, u: Tensor) -> Tensor:
        """Return the inputs that stand beside the row. A covariate's are not those of the step from it."""
        return u[..., -2 - self.inputs : -2] if self.is_detailed else u[..., : self.inputs]

    def inputs_after(self, u: Tensor, elapsed: Tensor | float) -> Tensor:
        """Return the inputs so long after the row."""
        if not self.is_smooth:
            return u[..., : self.inputs]
        value, slope, bend, twist = u[..., : 4 * self.inputs].tensor_split(4, -1)
        return value + elapsed * (slope + elapsed * (bend + elapsed * twist))

    def hold(self, controls: Tensor, time: Tensor) -> Tensor:
        """Lay out controls (..., control) that are held over their step, at times (..., 1)."""
        if not self.is_detailed:
            return controls
        inputs = controls[..., : self.inputs]
        flat = pad(inputs, (0, 3 * self.inputs * self.is_smooth))
        return torch.cat([flat, inputs, time, controls[..., -1:] if self.timed else torch.ones_like(time)], -1)

    def along(self, controls: Tensor, last_time: Tensor, first_covariates: Tensor | None = None) -> Tensor:
        """Lay out consecutive rows of controls (run, row, control), given the (run,) time of the last.

        Args:
            first_covariates: (run, covariate) those of the first row. By default the second row's stand in.
        """
        if not self.is_detailed:
            return controls
        lengths = controls[..., -1:] if self.timed else controls.new_ones(*controls.shape[:2], 1)
        times = pad(lengths[:, :-1].cumsum(1), (0, 0, 1, 0))
        times = times - times[:, -1:] + last_time[:, None, None]
        held = controls[..., : self.inputs]
        covariates = held[..., self.controls :]
        first = covariates[:, :1] if first_covariates is None else first_covariates[:, None]
        own = torch.cat([held[..., : self.controls], torch.cat([first, covariates[:, :-1]], 1)], 2)
        return torch.cat([_cubics(own, lengths) if self.is_smooth else held, own, times, lengths], 2)

    def of_runs(self, data: Trajectories) -> Tensor:
        """Lay out every row of some data."""
        if not self.is_detailed:
            return data.controls
        times = data.numbers.to(data.controls)
        runs = []
        for span in data.spans():
            first = None if data.covariates is None else data.covariates[span][:1].to(times)
            runs.append(self.along(data.controls[None, span], times[span][-1:], first)[0])
        return torch.cat(runs)

    def ahead(self, past: Tensor, future: Tensor, origin_time: Tensor) -> Tensor:
        """Lay out the origin's row and each row of a forecast, from the controls before the origin and from it on.

        The last row's own controls are unknown. They are held, or if they are smooth they go on along their slope.
        """
        known = torch.cat([past, future], 1)
        lengths = known[..., -1:] if self.timed else known.new_ones(*known.shape[:2], 1)
        last = known[:, -1:]
        if self.is_smooth:
            slope = _slopes(known[..., : self.controls], lengths)[:, -1:]
            last = last + pad(slope * lengths[:, -1:], (0, known.shape[2] - self.controls))
        end_time = origin_time + lengths[:, past.shape[1] :].sum((1, 2))
        return self.along(torch.cat([known, last], 1), end_time)[:, past.shape[1] :]


def _secants(values: Tensor, lengths: Tensor) -> Tensor:
    """Return the mean slope over each step. One of no length has none."""
    steps = lengths[:, :-1]
    return values.diff(dim=1) / torch.where(steps > 0, steps, torch.inf)


def _slopes(values: Tensor, lengths: Tensor) -> Tensor:
    """Return the slope at each of some samples (run, row, ·), from the parabola through it and its neighbours."""
    secants = _secants(values, lengths)
    if values.shape[1] < 3:
        return secants.sum(1, keepdim=True).expand_as(values)
    before, after = lengths[:, :-2], lengths[:, 1:-1]
    share = torch.where(before * after > 0, before / (before + after), (after > 0).to(after))
    inner = secants[:, :-1].lerp(secants[:, 1:], share)
    return torch.cat([2 * secants[:, :1] - inner[:, :1], inner, 2 * secants[:, -1:] - inner[:, -1:]], 1)


def _cubics(values: Tensor, lengths: Tensor) -> Tensor:
    """Return the four coefficients of Hermite's cubic from each sample to the next, side by side."""
    slopes = _slopes(values, lengths)
    secants = _secants(values, lengths)
    start, end = slopes[:, :-1], slopes[:, 1:]
    steps = torch.where(lengths[:, :-1] > 0, lengths[:, :-1], torch.inf)
    curves = torch.cat([(3 * secants - 2 * start - end) / steps, (start + end - 2 * secants) / steps**2], 2)
    return torch.cat([values, slopes, pad(curves, (0, 0, 0, 1))], 2)
