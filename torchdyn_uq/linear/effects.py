"""What a short autoregression says about inputs: whether they come a row late, and which days of the month matter."""

import math
from collections.abc import Sequence
from dataclasses import dataclass

import torch
from torch import Tensor

from ..data.clock import Clock
from ..data.gaps import interpolate_gaps
from ..data.month_days import DAYS, beside, has_month_days
from ..data.trajectories import Trajectories, moments, nonzero, thin_to
from ..gp.regression import affine_fit
from ..support.errors import warn
from ..support.sorting import order_statistic


@dataclass(frozen=True)
class EffectTests:
    """When an input or a day of the month is taken to have an effect.

    The values were set by trial, on the series of docs/results.md.

    Attributes:
        columns, lags: the most columns that are regressed, and the lags of their own past that they are regressed on.
        far_better, material: controls explain the data far better as covariates if that leaves at most this share of
            the error's variance, and if that error was at least the second share of the data's variance.
        months, significant: a day of the month must come this often, and three in four of its effects be this many
            standard errors of their mean.
    """

    columns: int = 8
    lags: int = 8
    far_better: float = 0.5
    material: float = 0.01
    months: int = 4
    significant: float = 3.5


EFFECTS = EffectTests()


def _standard(values: Tensor) -> Tensor:
    centre, scale = moments(values)
    return ((values - centre) / nonzero(scale)).nan_to_num()


def _errors(data: Trajectories, rows: Tensor, lags: int, inputs: Tensor) -> Tensor:
    """(row, column) the errors after some rows, of each column's regression on its own past and on (row, input)."""
    states = _standard(thin_to(interpolate_gaps(data).states.mT, EFFECTS.columns).mT)
    windows = states[rows[:, None] - torch.arange(lags, device=rows.device)]
    fits = (
        affine_fit(torch.cat([own, inputs], 1), states[rows + 1, k, None]) for k, own in enumerate(windows.unbind(2))
    )
    return torch.cat([errors for _, errors in fits], 1)


def warn_of_late_controls(data: Trajectories) -> None:
    """Warn if the controls in a row explain that row far better than they explain the next."""
    own = data.layout.own_controls
    lags = min(EFFECTS.lags, len(data) // (8 * (1 + data.controls.shape[1])))
    if not own or lags < 1 or data.states.is_meta:
        return
    rows = thin_to(data.origins(lags, 2, complete=False), 2000)
    if len(rows) < 4 * lags * (1 + data.controls.shape[1]):
        return
    controls = _standard(data.controls)
    moved_up = torch.cat([controls[:, :own].roll(-1, 0), controls[:, own:]], 1)
    back = rows[:, None] - torch.arange(lags, device=rows.device)
    as_given, as_covariates = (_errors(data, rows, lags, x[back].flatten(1)).var(0) for x in (controls, moved_up))
    late = (as_covariates < EFFECTS.far_better * as_given) & (as_given > EFFECTS.material)
    if late.any():
        share = float((1 - as_covariates / as_given)[late].max())
        warn(
            "The controls seem to act on their own row, but a control acts only on the next. As covariates they would "
            f"explain {share:.0%} of what is now left unexplained. Pass them as covariates= (--covariates), unless "
            "they were set in response to that row."
        )


def month_days(data: Trajectories, clocks: Sequence[Clock]) -> tuple[int, ...]:
    """The days of the month on which the data jumps, the same way in most months."""
    rows = data.origins(EFFECTS.lags, complete=False)
    if (
        not all(map(has_month_days, clocks))
        or len(rows) * clocks[0].dt < 30 * EFFECTS.months
        or len(rows) < 4 * EFFECTS.lags
    ):
        return ()
    errors = _errors(data, rows, EFFECTS.lags, _standard(data.controls)[rows])
    falls_on = beside(data.lengths, clocks, DAYS).to(errors.device)
    begins = falls_on[rows] > falls_on[rows - 1]
    scale = torch.maximum(1.48 * order_statistic(errors.abs(), 0.5, 0), errors.std(0) / 4).clamp_min(1e-4)
    found = []
    for day, first_rows in zip(DAYS, begins.unbind(1), strict=True):
        jumps = errors[first_rows] / scale
        if len(jumps) >= EFFECTS.months:
            least = torch.maximum(order_statistic(jumps, 0.25, 0), order_statistic(-jumps, 0.25, 0))
            found += [day] if least.max() * math.sqrt(len(jumps)) > EFFECTS.significant else []
    return tuple(found)
