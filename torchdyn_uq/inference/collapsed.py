"""Many sensors, collapsed to as many pseudo-observations as there are states (Jungbacker and Koopman, 2015).

A filter then works in the space of the states, and the sensors cost time only in proportion to their number.
"""

from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor

from . import extended
from .kalman import ObservationModel, TransitionModel

#: Of central differences. A network in single precision needs wide ones.
DIFFERENCE = 0.02
#: The information about a direction of the state that no sensor sees.
LEAST_INFORMATION = 1e-3
#: The most sensor values that are decoded at once.
BLOCK_VALUES = 2**20


class Collapsed(NamedTuple):
    """estimate = state + error, where whitener @ error is standard normal.

    Attributes:
        estimate: (..., state); NaN where no sensor was read.
        whitener: (..., state, state).
    """

    estimate: Tensor
    whitener: Tensor

    def observations(self) -> ObservationModel:
        """As the Kalman filter takes them."""
        white = self.whitener @ self.estimate.nan_to_num()[..., None]
        white = white.masked_fill(self.estimate.isnan()[..., None], torch.nan)
        return ObservationModel.of(white, self.whitener, torch.ones_like(self.estimate))

    def table(self) -> Tensor:
        """(..., state, state + 1) both parts side by side, as `CollapsedModel` takes them."""
        return torch.cat([self.whitener, self.estimate[..., None]], -1)


class CollapsedModel(NamedTuple):
    """x' = step(x, control) + N(0, diag `process`), seen through `Collapsed.table`."""

    step: extended.Function
    process: Tensor

    def transition(self, x: Tensor, control: Tensor) -> TransitionModel:
        """The step, linearised about some states."""
        return extended.linearised_step(self.step, self.process, x, control)

    def observations(self, x: Tensor, y: Tensor) -> ObservationModel:
        """They are linear already."""
        return Collapsed(y[..., -1], y[..., :-1]).observations()


def _collapse_block(emit: Callable[[Tensor], Tensor], x: Tensor, y: Tensor, variance: Tensor) -> Collapsed:
    expected, jacobian = extended.linearise(lambda points, _: emit(points), x, x[:, :0], DIFFERENCE)
    seen = ~y.isnan()
    weight = (seen * variance.rsqrt())[..., None]
    jacobian = jacobian * weight
    residual = (y.nan_to_num()[..., None] - expected) * weight
    eye = torch.eye(x.shape[1], dtype=x.dtype, device=x.device)
    factor = torch.linalg.cholesky_ex(jacobian.mT @ jacobian + LEAST_INFORMATION * eye).L
    step = torch.cholesky_solve(jacobian.mT @ residual, factor)

    # A row that no state explains, such as a corrupt frame, counts as noisier in proportion.
    misfit = (residual - jacobian @ step).square().sum((1, 2)) / seen.sum(1).clamp_min(1)
    estimate = (x + step[..., 0]).masked_fill(~seen.any(1, keepdim=True), torch.nan)
    return Collapsed(estimate, factor.mT * misfit.clamp_min(1).rsqrt()[:, None, None])


def collapse(emit: Callable[[Tensor], Tensor], x: Tensor, y: Tensor, variance: Tensor) -> Collapsed:
    """What y = emit(state) + N(0, diag variance) says about each state, with `emit` linearised about x.

    Args:
        x, y: (..., state) and (..., sensor), with NaN at gaps.
    """
    rows = max(1, BLOCK_VALUES // (y.shape[-1] * (2 * x.shape[-1] + 1)))
    blocks = zip(x.flatten(0, -2).split(rows), y.flatten(0, -2).split(rows), strict=True)
    found = [_collapse_block(emit, *block, variance) for block in blocks]
    return Collapsed(*(torch.cat(part).unflatten(0, x.shape[:-1]) for part in zip(*found, strict=True)))
