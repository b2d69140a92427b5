"""How few sites can hold a field, and the interpolation from those to its own."""

import math
from dataclasses import dataclass

import numpy as np
import scipy
import torch
from torch import Tensor

from ..support.sorting import order_statistic
from .gaps import interpolate
from .trajectories import Trajectories, thin_to

SPLINE_DEGREE = 5


@dataclass(frozen=True)
class ResolutionPolicy:
    """When a field is finer than its features, and how far it is coarsened.

    The values were set by trial, on the series of docs/results.md.

    Attributes:
        unresolved: the share of a field's variance that may lie in waves which are too short to count.
        sites_to_a_wave: sites to the shortest wave that counts. Two just hold it. Many more leave room for waves that
            no data shows, and that a rule then fails to damp.
        chance: a wave's power counts as noise up to this many standard errors above the floor.
        fewest_sites: along an axis of a coarse grid.
        least_factor: an axis is coarsened only if that takes off this factor, or more.
    """

    unresolved: float = 3e-4
    sites_to_a_wave: float = 2.3
    chance: float = 6.0
    fewest_sites: int = 12
    least_factor: int = 2


RESOLUTION = ResolutionPolicy()


def _lines(data: Trajectories, axis: int) -> Tensor:
    """(channel, 2, line, site) some rows and their next ones, cut into lines along one axis, with their gaps filled."""
    assert data.layout.grid is not None
    rows = thin_to(data.origins(1, complete=False), 100)
    fields = data.states[torch.stack([rows, rows + 1])].unflatten(2, (*data.layout.grid, -1))
    lines = fields.movedim(2 + axis, -2).flatten(1, -3)
    lines = lines[:, (~lines.isnan()).any(2).all(2).all(0)]
    return (interpolate(lines)[0] if data.has_gaps else lines).movedim(3, 0)


def _sites_needed(lines: Tensor) -> int:
    """From the spectrum of (2, line, site), less the floor of white noise. What lasts for a step is no noise."""
    _, count, sites = lines.shape
    window = torch.hann_window(sites, dtype=lines.dtype, device=lines.device)
    now, later = torch.fft.rfft((lines - lines.mean()) * window)
    power = now.abs().square().mean(0)
    lasting = (later * now.conj()).mean(0).abs()
    floor = order_statistic(power[len(power) // 2 :], 0.5, 0)
    signal = torch.maximum(power - floor, lasting)
    signal = signal * (signal > RESOLUTION.chance * floor / math.sqrt(count))
    if not signal.sum() > 0:
        return sites
    beyond = signal.flip(0).cumsum(0).flip(0)
    return math.ceil(RESOLUTION.sites_to_a_wave * int((beyond > RESOLUTION.unresolved * beyond[0]).sum()))


def interpolation(coarse: int, fine: int, periodic: bool) -> Tensor:
    """(fine, coarse) from one grid to another over the same length: by Fourier series, or else by a spline."""
    if coarse == fine:
        return torch.eye(fine, dtype=torch.float64)
    if periodic:
        spectrum = np.fft.rfft(np.eye(coarse), axis=0)
        spectrum[-1] /= 2 - coarse % 2  # the shortest wave of an even grid has no twin
        return torch.from_numpy(np.fft.irfft(spectrum, fine, axis=0) * fine / coarse)
    centres, wanted = ((np.arange(sites) + 0.5) / sites for sites in (coarse, fine))
    return torch.from_numpy(
        scipy.interpolate.make_interp_spline(centres, np.eye(coarse), min(SPLINE_DEGREE, coarse - 1))(wanted)
    )


def wraps_smoothly(data: Trajectories, axis: int, coarse: int) -> bool:
    """Whether a Fourier series of so many terms holds the field as well as a spline does."""
    lines = _lines(data, axis)[:, 0].flatten(0, 1)
    fine = lines.shape[1]

    def missed(periodic: bool) -> float:
        basis = torch.linalg.qr(interpolation(coarse, fine, periodic).to(lines)).Q
        return float((lines - lines @ basis @ basis.mT).square().mean())

    return missed(True) <= missed(False) * (1 + 1 / fine)


def resolution_of(data: Trajectories) -> tuple[int, ...]:
    """The sites along each axis that the field's features call for. It is the grid itself where little is saved."""
    assert data.layout.grid is not None
    found = []
    for axis, sites in enumerate(data.layout.grid):
        lines = _lines(data, axis)
        if sites < RESOLUTION.least_factor * RESOLUTION.fewest_sites or not lines.shape[2]:
            found.append(sites)
            continue
        needed = max(RESOLUTION.fewest_sites, *(_sites_needed(channel) for channel in lines))
        found.append(2 * math.ceil(needed / 2) if RESOLUTION.least_factor * needed <= sites else sites)
    return tuple(found)
