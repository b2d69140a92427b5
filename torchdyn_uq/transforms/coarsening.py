"""A process that runs on a coarser grid than its data."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace

import torch
from torch import Tensor

from ..core.process import Origin, Process
from ..core.readout import Readout
from ..core.wrapper import Projection, Wrapper
from ..data.gaps import interpolate
from ..data.resolution import interpolation, resolution_of, wraps_smoothly
from ..data.trajectories import Trajectories, thin_to
from ..support.module import Float64Module

#: How often gaps are filled from the coarse field, which is then fitted again.
GAP_PASSES = 8


class Regridding(Float64Module, tag="regridding"):
    """Between two grids over the same domain: to the coarse one by least squares, and back by interpolation.

    Args:
        fine, coarse: the sites along each axis.
        periodic: which axes are interpolated by Fourier series. The others take a spline.
    """

    def __init__(self, fine: tuple[int, ...], coarse: tuple[int, ...], periodic: tuple[bool, ...]) -> None:
        super().__init__()
        self.fine = fine
        self.coarse = coarse
        self.periodic = periodic
        for axis, sizes in enumerate(zip(coarse, fine, periodic, strict=True)):
            matrix = interpolation(*sizes)
            self.hold(**{f"up{axis}": matrix, f"down{axis}": torch.linalg.pinv(matrix)})

    def _matrices(self, name: str) -> list[Tensor]:
        return [self.get_buffer(f"{name}{axis}") for axis in range(len(self.fine))]

    def refine(self, z: Tensor) -> Tensor:
        """Interpolate flat fields (..., site · channel) to the fine grid."""
        return _along_axes(z, self._matrices("up"))

    def coarsen(self, y: Tensor) -> Tensor:
        """Fit complete flat fields on the coarse grid."""
        return _along_axes(y, self._matrices("down"))

    def coarsen_with_gaps(self, y: Tensor) -> Tensor:
        """Fit any fields on the coarse grid. A coarse site is a gap if most of the fine ones round it are."""
        gaps = y.isnan()
        if not gaps.any():
            return self.coarsen(y)
        sites = y.unflatten(-1, (math.prod(self.fine), -1))
        filled = interpolate(torch.where(sites.isnan().all(-2, keepdim=True), 0.0, sites))[0].flatten(-2)
        for _ in range(GAP_PASSES):
            filled = torch.where(gaps, self.refine(self.coarsen(filled)), y)
        return self.coarsen(filled).masked_fill(self.coarsen(gaps.to(y.dtype)) > 0.5, torch.nan)

    def of(self, data: Trajectories) -> Trajectories:
        """Some rows on the coarse grid."""
        states = self.coarsen_with_gaps(data.states)
        coarse = data.with_states(states, is_complex=data.layout.is_complex)
        return replace(coarse, layout=replace(coarse.layout, grid=self.coarse))

    def residual_sd(self, data: Trajectories) -> Tensor:
        """(channel,) that of what the coarse grid leaves out of some rows."""
        y = thin_to(data.states, 200)
        errors = y - self.refine(self.coarsen_with_gaps(y))
        squares = errors.reshape(len(y) * math.prod(self.fine), -1).square().nanmean(0)
        return squares.nan_to_num().sqrt()


def _along_axes(values: Tensor, matrices: Sequence[Tensor]) -> Tensor:
    """Flat fields, with a matrix (new sites, old sites) applied along each axis of their grid."""
    field = values.unflatten(-1, (*(matrix.shape[1] for matrix in matrices), -1))
    for axis, matrix in enumerate(matrices, -1 - len(matrices)):
        field = (field.movedim(axis, -1) @ matrix.mT).movedim(-1, axis)
    return field.flatten(-1 - len(matrices))


class Resampled(Projection, tag="resampled"):
    """y = the coarse field, interpolated, plus independent noise that stands for what is finer.

    Args:
        residual: (channel,) the standard deviation of that noise.
    """

    residual: Tensor

    def __init__(self, inner: Process, grids: Regridding, residual: Tensor) -> None:
        super().__init__(inner, len(residual) * math.prod(grids.fine))
        self.grids = grids
        self.hold(residual=residual)
        self.readout = Readout(noise=residual.repeat(math.prod(grids.fine)))

    def encode(self, y: Tensor) -> Tensor:
        return self.grids.coarsen(y)

    def decode(self, z: Tensor, near: Tensor | None = None) -> Tensor:
        return self.grids.refine(z)

    def seen_by_inner(self, data: Trajectories) -> Trajectories:
        return self.grids.of(data)

    def filter_history(self, past: Tensor, controls: Tensor) -> Origin:
        return self.inner.filter_history(self.grids.coarsen_with_gaps(past), controls)

    def describe(self) -> dict[str, object]:
        return {**self.inner.describe(), "grid": self.grids.fine, "resolution": self.grids.coarse}


@dataclass(frozen=True, eq=False)
class Coarser:
    """Show a candidate a field on a coarser grid; see `Resampled`."""

    grids: Regridding

    @classmethod
    def for_field(cls, data: Trajectories, sites: tuple[int, ...] | None = None) -> "Coarser | None":
        """Choose so many sites, or those that the field's features call for. Return None if that is its own grid."""
        grid = data.layout.grid
        assert grid is not None
        sites = sites or (grid if data.layout.masked else resolution_of(data))
        if sites == grid:
            return None
        periodic = tuple(wraps_smoothly(data, axis, coarse) for axis, coarse in enumerate(sites))
        return cls(Regridding(grid, sites, periodic).to(data.states.device))

    @property
    def name(self) -> str:
        return f"on {' × '.join(map(str, self.grids.coarse))} sites"

    def of(self, data: Trajectories) -> Trajectories:
        return self.grids.of(data)

    def wrap(self, inner: Process, data: Trajectories) -> Wrapper:
        return Resampled(inner, self.grids, self.grids.residual_sd(data))
