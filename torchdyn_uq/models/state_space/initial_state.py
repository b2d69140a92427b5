"""Where the filter of a hidden state starts: a regression of the state on the rows before it."""

import torch
from torch import Tensor

from ...gp.regression import affine_fit
from ...inference import kalman
from ...support.module import Float64Module

#: An initial state has at least this share of the states' variance, so that it does not hold their coordinates still.
LEAST_SHARE = 3e-3


class InitialStateEncoder(Float64Module, tag="state_guess"):
    """x[t] ~ N([1, the rows before t] @ weights, covariance): where a filter starts.

    Args:
        weights: (1 + rows · (output + control), state).
        covariance: (state, state).
    """

    weights: Tensor
    covariance: Tensor

    def __init__(self, rows: int, weights: Tensor, covariance: Tensor) -> None:
        super().__init__()
        self.rows = rows
        self.hold(weights=weights, covariance=covariance)

    def forward(self, windows: Tensor) -> kalman.Belief:
        """From (window, rows, output + control), standardised and complete."""
        mean = torch.addmm(self.weights[0], windows.flatten(1), self.weights[1:])
        return kalman.Belief(mean[..., None], self.covariance.expand(len(mean), -1, -1))


def fit_initial_encoder(windows: Tensor, states: Tensor) -> InitialStateEncoder:
    """The regression of states on the windows (row, before, ·) that led to them."""
    weights, errors = affine_fit(windows.flatten(1), states, 1e-4)
    covariance = 2 * errors.mT @ errors / max(1, len(errors) - len(weights))
    return InitialStateEncoder(
        windows.shape[1], weights, covariance + LEAST_SHARE * torch.diag(states.var(0).clamp_min(1e-6))
    )
