"""Sites on a grid of up to three axes, and the patch of neighbours round each."""

import math
from dataclasses import replace
from itertools import product
from typing import Any

import torch
from torch import Tensor

from ..support.checks import count
from ..support.errors import InputError
from .trajectories import Layout, Trajectories, thin_to


def check_grid(grid: Any, name: str = "grid") -> tuple[int, ...] | None:
    """None, or the number of sites along one, two or three axes."""
    if grid is None:
        return None
    sizes = tuple(grid) if isinstance(grid, list | tuple) or getattr(grid, "ndim", 0) > 0 else (grid,)
    if len(sizes) not in (1, 2, 3):
        raise InputError(
            f"{name} must give the sites along one to three axes, such as (64,) or (24, 32); got {grid!r}."
        )
    return tuple(count(f"Each size in {name}", size) for size in sizes)


def on_grid(data: Trajectories, grid: tuple[int, ...] | None) -> Trajectories:
    """The data with its grid in its layout. By default that is its first one or two axes; any others are channels."""
    layout = data.layout
    grid = grid or layout.grid or layout.shape[:2]
    if layout.width % math.prod(grid) or (len(layout.shape) > 1 and layout.shape[: len(grid)] != grid):
        raise InputError(
            f"The grid {grid} does not fit snapshots of shape {layout.shape}. Flat columns are the grid and then the "
            "channels, in C order."
        )
    return replace(data, layout=replace(layout, grid=grid))


def present_sites(layout: Layout) -> Tensor:
    """(site,) booleans: False where a site is masked."""
    assert layout.grid is not None
    present = torch.ones(layout.width, dtype=torch.bool)
    present[list(layout.masked)] = False
    present = present.reshape(math.prod(layout.grid), -1)
    if (present.any(1) != present.all(1)).any():
        raise InputError("A site is missing throughout in some channels but not in all. Mask it in all, or fill it.")
    return present.all(1)


def offsets_within(radius: int, axes: int) -> Tensor:
    """(neighbour, axis) the steps to every site within a distance, the nearest first."""
    steps = [step for step in product(range(-radius, radius + 1), repeat=axes) if math.hypot(*step) < radius + 0.1]
    return torch.tensor(sorted(steps, key=lambda step: math.hypot(*step)))


def patches(layout: Layout, radius: int, periodic: tuple[bool, ...]) -> tuple[Tensor, Tensor]:
    """(site, neighbour) for the sites that are present: each neighbour's number among them, and whether it is real.

    A closed edge is a mirror, and a masked neighbour is the site itself. Both are exact where nothing flows across.
    """
    assert layout.grid is not None
    present = present_sites(layout)
    sizes = torch.tensor(layout.grid)
    places = torch.stack(torch.unravel_index(present.nonzero()[:, 0], layout.grid), 1)
    wanted = places[:, None] + offsets_within(radius, len(sizes))
    wraps = torch.tensor(periodic)
    folded = wanted % (2 * sizes)
    found = torch.where(wraps, wanted % sizes, torch.minimum(folded, 2 * sizes - 1 - folded))
    flat = (found * torch.tensor([math.prod(layout.grid[axis + 1 :]) for axis in range(len(sizes))])).sum(2)
    numbers = torch.where(present[flat], (present.cumsum(0) - 1)[flat], torch.arange(len(places))[:, None])
    return numbers, present[flat] & ((found == wanted) | wraps).all(2)


def conserved_channels(data: Trajectories, channels: int) -> Tensor | None:
    """(channel,) which keep their mean over the grid, up to rounding or to white measurement noise; None if none do."""
    rows = data.origins(1)
    if len(rows) < 20:
        return None
    fields = data.states.unflatten(1, (-1, channels))
    means = fields.mean(1)
    steps = (means[rows + 1] - means[rows]).square().mean(0)
    drift = torch.cat([means[span] - means[span].nanmean(0) for span in data.spans()]).square().nanmean(0)
    change = (fields[thin_to(rows, 200) + 1] - fields[thin_to(rows, 200)]).square().mean((0, 1))
    # White noise makes steps with twice its own variance, and independent sites average to one part in their number.
    white = (drift < 0.7 * steps) & (steps < 1.5 * change / fields.shape[1])
    conserved = white | (drift < 1e-6 * change)
    return conserved if conserved.any() else None
