"""A regression on a window as a drawn function, and its steps."""

import numpy as np
import torch
from torch import Tensor

from ...core.drawn_map import DrawnMap
from ...core.escapes import Fence
from ...core.noise import NoiseLaw
from ...core.process import Chains, per_chain
from ...gp.features import Affine, Features
from ...gp.operators import FAMILIES, kernel_code
from ...support.operators import as_array, operator
from . import loops
from .layout import WindowLayout


class WindowMap(DrawnMap):
    """The regression's mean for some weights. A state is the standardised window, and then the earlier controls.

    Args:
        coefficients: (problem, draw, output, basis).
    """

    coefficients: Tensor

    def __init__(self, layout: WindowLayout, features: Features, coefficients: Tensor, columns: int) -> None:
        self.columns = columns
        self.window_size = layout.lags * columns
        size = self.window_size + (layout.control_lags - 1) * (len(layout.encoding.scale) - columns)
        super().__init__(coefficients.shape[1], size, observed=size == columns)
        self.layout = layout
        self.features = features
        self.register_buffer("coefficients", coefficients)

    def predict(self, window: Tensor, controls: Tensor) -> Tensor:
        """(row, lead, state) after standardised windows and controls. Consecutive rows share a draw."""
        x, level = self.layout.inputs(window, controls)
        basis = self.features.basis(x)
        if self.draws == 1:
            values = basis @ self.coefficients[:, 0].mT
        else:  # a product for each draw is too small for a matrix routine
            by_draw = basis.unflatten(1, (self.draws, -1))
            values = torch.linalg.vecdot(by_draw[:, :, :, None], self.coefficients[:, :, None]).flatten(1, 2)
        ahead = self.layout.merged(values)
        return ahead if level is None else ahead + level

    def scale_errors(self, errors: Tensor, window: Tensor, shocks: NoiseLaw | None) -> Tensor:
        """Scale errors (row, 1, state) by any law of their size, for the steps from some standardised windows."""
        return errors if shocks is None else errors * shocks(self.layout.encoding.in_units(window[:, -1:]))

    def forward(self, x: Tensor, u: Tensor) -> Tensor:
        rows = x.flatten(0, 1)
        window = rows[:, : self.window_size].unflatten(1, (-1, self.columns))
        current = self.layout.encoding.standard_controls(u.flatten(0, 1))
        controls = torch.cat([rows[:, self.window_size :], current], 1).view(
            len(rows), self.layout.control_lags, u.shape[2]
        )
        parts = window[:, 1:], self.predict(window, controls), controls[:, 1:]
        return torch.cat([part.flatten(1) for part in parts], 1).view(x.shape)

    def observe(self, x: Tensor) -> Tensor:
        return x[..., self.window_size - self.columns : self.window_size]

    def state_of(self, chains: Chains) -> Tensor:
        return torch.cat(
            [chains.state.window.flatten(1), per_chain(chains.state.controls, len(chains.state.window)).flatten(1)], 1
        )


def _kernel_arrays(features: Features) -> tuple[np.ndarray, np.ndarray, int] | None:
    """The GP as the loop takes it, or None if it does not cover these features."""
    gp = features.gp
    if not isinstance(features.polynomial, Affine) or features.polynomial.projection is not None or features.user:
        return None
    if gp is None:
        return np.empty((0, 0)), np.empty((0, 0)), 0
    if not isinstance(gp.kernel, str) or gp.projection.shape[:-2] != (1,):
        return None
    projection, centres = (as_array(FAMILIES[gp.kernel] * values[0].mT) for values in (gp.projection, gp.centres))
    return projection, centres, kernel_code(gp.kernel, gp.product)


def _law_arrays(shocks: NoiseLaw | None, layout: WindowLayout, columns: slice) -> loops.Law | None:
    """The law of some columns' errors as the loop takes it, or None if it reads any other column."""
    if shocks is None:
        return np.empty(0, np.int64), np.empty((0, 4)), np.empty((0, 0)), np.empty((0, 0))
    driver = shocks.driver[columns]
    if ((driver < columns.start) | (driver >= columns.stop)).any():
        return None
    units = layout.encoding.centre[driver], layout.encoding.scale[driver]
    numbers = torch.stack([*units, shocks.power[columns], shocks.floor[columns]], 1)
    line = as_array(shocks.knots[columns]), as_array(shocks.heights[columns])
    return as_array(driver - columns.start), as_array(numbers), *line


def _compiled_autoregress(
    dynamics: WindowMap,
    coefficients: Tensor,
    window: Tensor,
    controls: Tensor,
    errors: Tensor,
    fence: Fence,
    shocks: NoiseLaw | None,
) -> Tensor | None:
    layout = dynamics.layout
    kernel = _kernel_arrays(dynamics.features)
    if kernel is None or layout.level_rows > 1:
        return None
    relative = torch.zeros_like(window[0, 0]) if layout.encoding.relative is None else layout.encoding.relative.double()
    box = torch.stack([fence.centre - fence.radius, fence.centre + fence.radius], 3)[:, 0]
    rows = torch.cat([window, errors], 1)
    outputs = coefficients.shape[2]
    room = loops.room_for(coefficients.shape[3], kernel[1], outputs)
    for problem, own in enumerate(coefficients):
        columns = slice(problem * outputs, (problem + 1) * outputs)
        law = _law_arrays(shocks, layout, columns)
        if law is None:
            return None
        part = rows[..., columns].contiguous()
        given = as_array(controls), as_array(own), kernel, as_array(relative[columns]), as_array(box[:, columns])
        loops.autoregress(part.numpy().reshape(len(part), -1), *given, law, layout.lags, room)
        rows[..., columns] = part
    return rows[:, layout.lags :]


@operator(_compiled_autoregress)
def autoregress(
    dynamics: WindowMap,
    coefficients: Tensor,
    window: Tensor,
    controls: Tensor,
    errors: Tensor,
    fence: Fence,
    shocks: NoiseLaw | None,
) -> Tensor:
    """(chain, step, state) the rows after some windows, of a regression with one lead and with these `coefficients`.

    Args:
        window, errors: (chain, lag, state) and (chain, step, state).
        controls: (origin, time, control), from the first that the first step reads.
        shocks: the law by which the errors are scaled, or None.
    """
    lower = fence.centre - fence.radius
    upper = fence.centre + fence.radius
    rows = []
    for step, error in enumerate(errors.split(1, 1)):
        recent = per_chain(controls[:, step : step + dynamics.layout.control_lags], len(window))
        ahead = dynamics.predict(window, recent) + dynamics.scale_errors(error, window, shocks)
        rows.append(ahead.clamp(lower, upper))
        window = torch.cat([window[:, 1:], rows[-1]], 1)
    return torch.cat(rows, 1)
