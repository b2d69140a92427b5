"""Warnings of a regression that the rows cannot support: too high a rank, or inputs whose effects are not known."""

from dataclasses import dataclass

import scipy
import torch
from torch import Tensor

from ...data.trajectories import Trajectories, nonzero, thin_to
from ...gp.regression import affine_fit
from ...support.errors import warn
from .process import LiftedProcess
from .residual_checks import NEGLIGIBLE


def _unexplained(regressors: Tensor, targets: Tensor) -> Tensor:
    """(target,) the share of each target's variance that an affine regression leaves."""
    centred = regressors - regressors.mean(0)
    errors = affine_fit(centred / nonzero(centred.std(0)), targets)[1]
    return errors.square().mean(0) / nonzero(targets.var(0, correction=0))


@dataclass(frozen=True)
class RegressionChecks:
    """When a regression is warned of.

    Attributes:
        crowded: there are too many regressors if they are more than this share of the pairs.
        refit_share: a refit to part of the rows keeps its rank within this share of its pairs.
        determined: a control is not free if the other regressors leave less than this share of its variance.
        rows: the most that are regressed.
        chance, material: earlier controls are missed if they pass an F-test at this level, and would explain this
            share of what is left.
    """

    crowded: float = 0.8
    refit_share: float = 2 / 3
    determined: float = 1e-4
    rows: int = 2000
    chance: float = 1e-3
    material: float = 0.05

    def check_rank(self, scores: Tensor, drive: Tensor, ahead: Tensor) -> None:
        """Warn if the regressors are so many that they would fit any pairs, unless spare pairs confirm an exact fit."""
        pairs, rank = scores.shape
        size = rank + drive.shape[1]
        if size <= self.crowded * pairs:
            return
        regressors = torch.cat([scores, drive], 1)
        regressors = regressors / nonzero(regressors.norm(dim=0))
        errors = ahead - regressors @ (torch.linalg.pinv(regressors) @ ahead)
        if size >= pairs or errors.norm() > NEGLIGIBLE * ahead.norm():
            warn(
                f"A rank of {rank} can fit almost any {pairs} pairs of rows, so the fit says little of the next row, "
                "and the intervals are rough. Lower the rank, or give more rows."
            )

    def refit_rank(self, rank: int, pairs: int, inputs: int) -> int:
        """Lower a rank for a refit to fewer pairs. One that fitted them exactly would claim no error at all."""
        return max(1, min(rank, int(self.refit_share * pairs) - inputs))

    def check_controls(self, data: Trajectories) -> None:
        """Warn of a control that never moved, or that followed the state and the other inputs."""
        rows = data.origins(1)
        if not data.layout.own_controls or len(rows) < 2:
            return
        is_constant = (data.controls[rows] == data.controls[rows[0]]).all(0)
        rows = thin_to(rows, self.rows)
        controls = data.controls[rows]
        states = data.states[rows] if 4 * data.states.shape[1] < len(rows) else controls[:, :0]
        for number, name in enumerate(data.layout.input_labels()[: data.layout.own_controls]):
            own = controls[:, number, None]
            others = torch.cat([states, controls[:, :number], controls[:, number + 1 :]], 1)
            can_tell = 0 < 2 * others.shape[1] < len(rows) and bool(own.std() > 0)
            if is_constant[number] or (can_tell and _unexplained(others, own) < self.determined):
                how = "never moved" if is_constant[number] else "only followed the state or the other inputs"
                warn(
                    f"The control {name!r} {how}, so its effect cannot be told from the rest of the model. Forecasts "
                    "hold only while it goes on doing so. Record data in which it is varied freely, or drop it."
                )
                return

    def check_control_delays(self, data: Trajectories, process: LiftedProcess) -> None:
        """Warn if a model of several lags would predict better with as many rows of its controls."""
        lags = process.lags
        rows = thin_to(data.origins(lags), self.rows)
        if lags == 1 or not data.controls.shape[1] or len(rows) * lags * data.states.shape[1] > 2**24:
            return
        reduced = process.encode(data.windows(rows, lags))
        newest = thin_to(data.states[rows + 1].mT, 16).mT
        controls = data.controls[rows[:, None] - torch.arange(lags, device=rows.device)]
        spare = len(rows) - reduced.shape[1] - controls[0].numel() - 1
        if spare < 2:
            return
        without, with_delays = (
            _unexplained(torch.cat([reduced, x.flatten(1)], 1), newest) for x in (controls[:, :1], controls)
        )
        explained = float(((1 - with_delays / nonzero(without)) * (without > NEGLIGIBLE)).max())
        by_chance = scipy.special.betaincinv(controls[0, 1:].numel() / 2, spare / 2, 1 - self.chance / len(without))
        if explained > max(self.material, by_chance):
            warn(
                f"The model reads {lags} rows of the state but only one of the controls, whose earlier rows would "
                f"explain {explained:.0%} of its error. Set control_lags={lags} or 'auto'."
            )


REGRESSION = RegressionChecks()
