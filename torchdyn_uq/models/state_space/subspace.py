"""A first, linear, model of a hidden state: by subspace identification, or by the SVD of a Hankel matrix."""

import torch
from torch import Tensor

from ...data.gaps import interpolate_gaps
from ...data.trajectories import Trajectories, moments, thin_to
from ...gp.encoding import Encoding
from ...gp.regression import affine_fit
from ...support.errors import InputError
from .hidden_state import HiddenState
from .initial_state import fit_initial_encoder
from .tanh_layer import TanhLayer

MOST_ROWS = 6000


def varying_columns(data: Trajectories) -> Tensor:
    """Return the numbers of the columns that are not constant."""
    return moments(data.states)[1].nonzero()[:, 0]


def linear_start(data: Trajectories, size: int | None, span: int) -> tuple[HiddenState, Tensor, Tensor, Tensor]:
    """A linear model from windows of `span` rows; and the states, controls and next states that it was fitted to.

    With inputs, the states are the part of the past that predicts the future beyond what future inputs do. Without,
    they are the leading components of the window round each row. With no `size` they are the columns that vary.
    """
    encoding = Encoding.of(data)
    width = data.states.shape[1]
    y = encoding.standard(interpolate_gaps(data).states).nan_to_num()
    u = encoding.standard_controls(data.controls)
    rows = thin_to(data.origins(span + 1, span, complete=False), MOST_ROWS)
    if len(rows) < 2 * (size or width) + 6:
        raise InputError(f"Too few rows: {len(data)} cannot show {size or width} hidden state(s). Give more rows.")

    def around(values: Tensor, first: int, stop: int) -> Tensor:
        return values[rows[:, None] + torch.arange(first, stop, device=rows.device)]

    both = torch.cat([y, u], 1)
    if size is None:
        now = y[rows][:, varying_columns(data)]
        later = y[rows + 1][:, varying_columns(data)]
    elif u.shape[1]:
        now, later = (around(both, k - span, k).flatten(1) for k in (0, 1))
        weights = affine_fit(torch.cat([now, around(u, 0, span).flatten(1)], 1), around(y, 0, span).flatten(1), 1e-7)[0]
        now, later = (part @ weights[1 : 1 + part.shape[1]] for part in (now, later))
    else:
        now, later = (around(y, k - span // 2, k - span // 2 + span).flatten(1) for k in (0, 1))
    if size is not None:
        centre = now.mean(0)
        _, values, directions = torch.linalg.svd(now - centre, full_matrices=False)
        if size > len(values) or values[size - 1] <= 1e-9 * values[0]:
            raise InputError(f"The data shows fewer than {size} hidden state(s). Lower states.")
        now, later = (
            (part - centre) @ directions[:size].mT / values[:size] * len(rows) ** 0.5 for part in (now, later)
        )
    weights, process = affine_fit(torch.cat([now, u[rows]], 1), later)
    matrix = weights[1 : 1 + now.shape[1]]
    matrix /= torch.linalg.eigvals(matrix).abs().max().clamp_min(1)
    seen, measurement = affine_fit(now, y[rows])
    dynamics = TanhLayer.linear(weights)
    emission = TanhLayer.linear(seen)
    measurement = measurement.square().mean(0)
    if size is None:  # the errors of the observations are shared out between the two noises
        measurement[varying_columns(data)] += process.square().mean(0) / 10
    model = HiddenState(
        encoding,
        dynamics,
        emission,
        fit_initial_encoder(around(both, -span, 0), now),
        process.square().mean(0) + 1e-10,
        measurement + 1e-10,
        y.new_ones(weights.numel() + seen.numel()),
        y.new_zeros(weights.numel(), weights.numel()),
        now.abs().amax(0),
    )
    return model, now, u[rows], later
