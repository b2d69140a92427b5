"""The forecaster for fields on a grid."""

import copy
import math
from collections.abc import Sequence
from dataclasses import replace
from typing import Any, Self

import gpytorch
import numpy as np
import torch

from ..candidates.local import Local, local_seeds
from ..core.process import Process
from ..data.dataset import Dataset
from ..data.grids import check_grid, on_grid
from ..data.inputs import as_trajectories
from ..data.trajectories import Trajectories
from ..dynamics.local import LocalTransition, Patches
from ..gp.kernels import check_user_kernel
from ..selection.search import best_candidate
from ..support.checks import choice, count
from ..support.errors import InputError
from .base import Forecaster
from .record import Record


class FieldForecaster(Forecaster, tag="field_forecaster"):
    """One local rule, shared over a 1-D or 2-D grid, so that every site of every row teaches it.

    A site that is NaN throughout is masked, as land is in a map of the sea. Its forecast is NaN too. A history may
    be on a grid of another size; see `resized`.

    Args:
        grid: the sites along each axis. Flat columns are the grid and then the channels, in C order. By default it is
            the first one or two axes of a `Dataset`'s snapshots, or else each column is a site on a line.
        radius: how many sites away the rule reads.
        periodic: whether the edges wrap round: True, False, or one of those for each axis.
        target: a sparse PP-GP predicts each site's "increment", or a polynomial vector field gives its "flow".
        measurement_noise: "auto" filters the observations where that predicts better; 0 takes them as exact.
        kernel: a GPyTorch kernel for the increment's GP. It reads a site's standardised patch: the channels of the site
            and of each neighbour, nearest first; then two numbers for any closed edge; then the controls.
        calibrate, seed: as for `GPForecaster`.
    """

    takes_gaps = takes_masks = True
    kernel: gpytorch.kernels.Kernel | None

    def __init__(
        self,
        *,
        grid: Sequence[int] | int | None = None,
        radius: int | str = "auto",
        periodic: bool | Sequence[bool] | str = "auto",
        target: str = "auto",
        measurement_noise: float | str = "auto",
        kernel: gpytorch.kernels.Kernel | None = None,
        calibrate: bool = True,
        seed: int = 0,
    ) -> None:
        super().__init__(calibrate=calibrate, seed=seed)
        self.grid = check_grid(grid)
        self.radius = radius if radius == "auto" else count("radius", radius)
        flags = periodic if isinstance(periodic, list | tuple) else [periodic]
        if periodic != "auto" and not all(isinstance(flag, bool | np.bool_) for flag in flags):
            raise InputError(
                f"periodic must be 'auto', True, False, or one of those two for each axis; got {periodic!r}."
            )
        if measurement_noise not in ("auto", 0):
            raise InputError(f"measurement_noise must be 'auto' or 0; got {measurement_noise!r}.")
        self.periodic = periodic
        self.measurement_noise = measurement_noise
        self.target = choice("target", target, ["auto", "increment", "flow"])
        if kernel is not None and target == "flow":
            raise InputError("A field's flow is a polynomial, and has no kernel. Drop one of those settings.")
        self.keep_templates(kernel=check_user_kernel(kernel))

    def prepare_data(self, data: Trajectories) -> Trajectories:
        return super().prepare_data(on_grid(data, self.grid))

    def fit_transition(self, data: Trajectories) -> Process:
        """Choose the open settings by held-out forecasts, and fit the best rule."""
        data = on_grid(data, self.grid)
        assert data.layout.grid is not None
        periodic: Any = self.periodic
        if periodic != "auto":
            periodic = tuple(
                map(bool, periodic if isinstance(periodic, list | tuple) else [periodic] * len(data.layout.grid))
            )
            if len(periodic) != len(data.layout.grid):
                raise InputError(
                    f"periodic has {len(periodic)} value(s) for the grid {data.layout.grid}. Give one each."
                )
        noisy = self.measurement_noise == "auto"
        seeds = local_seeds(data, self.radius, periodic, self.target, noisy, self.seed, self.kernel)
        return best_candidate(seeds, data, self.seed)

    def refit_transition(self, fitted: Process, data: Trajectories) -> Process:
        """New weights, with all else held."""
        assert isinstance(fitted, LocalTransition)
        gp = fitted.features.gp
        centres = max(0 if gp is None else len(gp.centres), Local.centres)
        design = fitted.patches.radius, (), fitted.patches.periodic, bool(fitted.rule.substeps), fitted.jitter
        return Local(*design, centres=centres).refit_transition(fitted, data)

    def resized(
        self, history: Any, *, grid: Sequence[int] | int | None = None, controls: Any = None, covariates: Any = None
    ) -> Self:
        """A copy that runs the fitted rule on another grid, with the same spacing and channels, from this history.

        Args:
            grid: the new grid, where the history's flat columns cannot show it.
            controls, covariates: beside the history.
        """
        record = self.fitted_record()
        rule = self.fitted_as(LocalTransition)
        data = as_trajectories(history, dt=record.layout.dt, name="history")[0]
        axes = len(rule.patches.periodic)
        channels = rule.channels // (1 + data.layout.is_complex)
        shape = data.layout.shape
        wanted = check_grid(grid) or (shape[:axes] if len(shape) > 1 else (shape[0] // channels,))
        if len(wanted) != axes or math.prod(wanted) * channels != data.layout.width:
            raise InputError(
                f"The rule is for a {axes}-D grid of {channels} channel(s), and the history's snapshots have shape "
                f"{shape}. Give a field as Dataset(array), or name its grid with resized(history, grid=...)."
            )
        model = copy.deepcopy(self)
        model.grid = wanted
        data = model.prepare_data(data)
        drive = {name: getattr(record.layout, name) for name in ("num_controls", "control_names", "covariates")}
        layout = replace(data.layout, **drive)
        driven, clocks = as_trajectories(history, controls=controls, covariates=covariates, like=layout, name="history")
        inputs = driven.controls.to(rule.centre.device)
        # The training mean stands in for unknown inputs.
        data = replace(data, layout=layout, controls=torch.where(inputs.isnan(), rule.centre[rule.channels :], inputs))
        patches = Patches(data.layout, rule.patches.radius, rule.patches.periodic, rule.patches.edged).to(self.device)
        local = model.fitted_as(LocalTransition)
        made = Record.of(local.changed(rule=local.rule.changed(patches=patches)), record.calibration, data, clocks)
        made.centre, made.scale = (x[: rule.channels].repeat(len(patches.index)) for x in (rule.centre, rule.scale))
        made.board = record.board
        made.control_range = record.control_range
        model.fit_record = made
        return model

    def forecast(self, steps: int, history: Any = None, controls: Any = None, *more: Any, **options: Any) -> Any:
        """As `Forecaster.forecast`. A history on a grid of another size is forecast there."""
        given = history.y if isinstance(history, Dataset) else history
        layout = self.fitted_record().layout
        shape = tuple(getattr(given, "shape", ()))[1:]
        if not shape or math.prod(shape) == layout.width or not hasattr(given, "ndim"):
            return super().forecast(steps, history, controls, *more, **options)
        field = history if isinstance(history, Dataset) else Dataset(history)
        model = self.resized(
            field, controls=options.get("history_controls"), covariates=options.get("history_covariates")
        )
        return model.forecast(steps, history, controls, *more, **options)
