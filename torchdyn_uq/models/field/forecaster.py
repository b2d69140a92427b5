"""The forecaster for fields on a grid."""

import copy
import math
from collections.abc import Sequence
from dataclasses import replace
from typing import Any, Self

import gpytorch
import numpy as np
import torch

from ...core.process import Process
from ...core.wrapper import layers
from ...data.dataset import Dataset
from ...data.grids import check_grid, on_grid
from ...data.inputs import as_trajectories
from ...data.trajectories import Trajectories
from ...forecasting.forecaster import Forecaster
from ...forecasting.record import Record, record_of
from ...gp.kernels import check_user_kernel
from ...selection.search import best_candidate
from ...support.checks import choice, count
from ...support.errors import InputError
from ...transforms.coarsening import Coarser, Regridding, Resampled
from .candidates import local_seeds
from .process import LocalTransition, Patches


def _on_grid_of(process: Process, data: Trajectories) -> Process:
    """A fitted rule for some other data's grid. A coarser grid keeps its spacing, to the nearest site."""
    if isinstance(process, Resampled):
        old = process.grids
        grid = data.layout.grid
        assert grid is not None
        if data.layout.masked:
            raise InputError("This rule runs on a coarser grid, and so takes no mask. Fit it with resolution=None.")
        coarse = tuple(max(1, round(new * b / a)) for new, a, b in zip(grid, old.fine, old.coarse, strict=True))
        grids = Regridding(grid, coarse, old.periodic).to(data.states.device)
        return process.changed(inner=_on_grid_of(process.inner, grids.of(data)), grids=grids)
    assert isinstance(process, LocalTransition)
    known = process.patches
    patches = Patches(data.layout, known.radius, known.periodic, known.edged).to(data.states.device)
    return process.changed(rule=process.rule.changed(patches=patches))


class FieldForecaster(Forecaster, tag="field_forecaster"):
    """One local rule, shared over a grid of up to three axes, so that every site of every row teaches it.

    A site that is NaN throughout is masked, as land is in a map of the sea. Its forecast is NaN too. A history may
    be on a grid of another size; see `resized`.

    Args:
        grid: the sites along each axis. Flat columns are the grid and then the channels, in C order. By default it is
            the first one or two axes of a `Dataset`'s snapshots, or else each column is a site on a line. A 3-D
            grid must be given.
        resolution: the sites along each axis of the grid that the rule runs on; or None for the data's own. "auto"
            coarsens a grid that is far finer than its features, unless it has a mask or `radius` or `kernel` is given.
            Forecasts are always on the data's grid.
        radius: how many of the rule's sites away it reads.
        periodic: whether the edges wrap round: True, False, or one of those for each axis.
        target: a sparse PP-GP predicts each site's "increment", or a polynomial vector field gives its "flow".
        measurement_noise: "auto" filters the observations where that predicts better; 0 takes them as exact.
        kernel: a GPyTorch kernel for the increment's GP. It reads a site's standardised patch: the channels of the site
            and of each neighbour, nearest first; then two numbers for any closed edge; then the controls.
        calibrate, seed: as for `GPForecaster`.

    Examples:
        >>> y = uq.systems.lorenz96(60, sites=12)
        >>> model = uq.FieldForecaster(radius=2, periodic=True, target="flow", measurement_noise=0).fit(y)
        >>> model.forecast(5).mean.shape
        torch.Size([5, 12])
    """

    takes_gaps = takes_masks = True
    kernel: gpytorch.kernels.Kernel | None

    def __init__(
        self,
        *,
        grid: Sequence[int] | int | None = None,
        resolution: Sequence[int] | int | str | None = "auto",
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
        automatic = isinstance(resolution, str) and choice("resolution", resolution, ["auto"])
        self.resolution = automatic or check_grid(resolution, "resolution")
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

    def _prepare_trajectories(self, data: Trajectories) -> Trajectories:
        return super()._prepare_trajectories(on_grid(data, self.grid))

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
        coarser = self._coarser(data)
        seen = data if coarser is None else coarser.of(data)
        seeds = local_seeds(seen, self.radius, periodic, self.target, noisy, self.seed, self.kernel)
        rule = best_candidate(seeds, seen, self.seed)
        return rule if coarser is None else coarser.wrap(rule, data)

    def _coarser(self, data: Trajectories) -> Coarser | None:
        grid = data.layout.grid
        assert grid is not None
        if not isinstance(self.resolution, tuple):
            chosen = self.resolution == "auto" and self.radius == "auto" and self.kernel is None
            return Coarser.for_field(data) if chosen else None
        fits = len(self.resolution) == len(grid) and all(a <= b for a, b in zip(self.resolution, grid, strict=True))
        if not fits:
            raise InputError(f"resolution is {self.resolution}. Give one size for each axis, up to the grid's {grid}.")
        if data.layout.masked and self.resolution != grid:
            raise InputError("A field with masked sites cannot be resampled. Drop resolution, or fill those sites.")
        return Coarser.for_field(data, self.resolution)

    def refit_transition(self, fitted: Process, data: Trajectories) -> Process:
        """New weights, with all else held."""
        return fitted.condition_on(data, {})

    def resized(
        self, history: Any, *, grid: Sequence[int] | int | None = None, controls: Any = None, covariates: Any = None
    ) -> Self:
        """Move the fitted rule to another grid, with the same spacing and channels.

        Args:
            grid: the new grid, where the history's flat columns cannot show it.
            controls, covariates: beside the history.

        Returns:
            A copy of the model that forecasts from the end of `history`.
        """
        record = record_of(self)
        rule = layers(record.process)[-1]
        assert isinstance(rule, LocalTransition)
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
        data = model._prepare_trajectories(data)
        drive = {name: getattr(record.layout, name) for name in ("num_controls", "control_names", "covariates")}
        layout = replace(data.layout, **drive)
        driven, clocks = as_trajectories(history, controls=controls, covariates=covariates, like=layout, name="history")
        inputs = driven.controls.to(rule.centre.device)
        # The training mean stands in for unknown inputs.
        data = replace(data, layout=layout, controls=torch.where(inputs.isnan(), rule.centre[rule.channels :], inputs))
        made = Record.of(_on_grid_of(model._fitted_as(Process), data), record.calibration, data, clocks)
        sites = data.states.shape[1] // rule.channels
        made.centre, made.scale = (x[: rule.channels].repeat(sites) for x in (rule.centre, rule.scale))
        made.board = record.board
        made.control_range = record.control_range
        model.fit_record = made
        return model

    def forecast(self, steps: int, history: Any = None, controls: Any = None, *more: Any, **options: Any) -> Any:
        """As `Forecaster.forecast`. A history on a grid of another size is forecast there."""
        given = history.y if isinstance(history, Dataset) else history
        layout = record_of(self).layout
        shape = tuple(getattr(given, "shape", ()))[1:]
        if not shape or math.prod(shape) == layout.width or not hasattr(given, "ndim"):
            return super().forecast(steps, history, controls, *more, **options)
        field = history if isinstance(history, Dataset) else Dataset(history)
        model = self.resized(
            field, controls=options.get("history_controls"), covariates=options.get("history_covariates")
        )
        return model.forecast(steps, history, controls, *more, **options)
