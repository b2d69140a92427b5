"""Readings that are not what they seem: codes for a missing value, isolated wild values, and angles that wrap."""

import math
import re
from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import torch
from torch import Tensor

from ..support.errors import InputError, warn
from ..support.sorting import order_statistic, ordered_along
from .bounds import column_number
from .gaps import interpolate_gaps
from .seasons import COMMON
from .trajectories import Layout, Trajectories, column_range

#: A wild value stands out from its neighbours this many times as far as any sound one does, and by the second
#: number of large steps.
APART = 4.0
STEPS = 8.0
#: At most this share of a column is wild.
MOST_WILD = 0.03
#: An imaginary part that is at most this share of the real one is rounding.
RESIDUE = 1e-7
#: Fewer rows do not show what is usual.
FEWEST_SCREENED = 20
#: An input can announce a spike this many rows ahead.
NOTICE = 8
_CODE = re.compile(r"-?9{2,}(\.9+)?|-?3276[78]|65535|-?214748364[78]")
PERIODS = {"radians": 2 * math.pi, "degrees": 360.0}


def _codes(column: Tensor) -> Tensor:
    """(time,) values such as −999 or 1e20 that lie well outside the others."""
    values = column[~column.isnan()].unique()
    suspects = [
        x
        for x in set(map(float, (*values[:2], *values[-2:])))
        if _CODE.fullmatch(f"{x:.7g}") or _CODE.fullmatch(f"{x:.0f}" * (x % 1 == 0)) or abs(x) >= 1e20
    ]
    if not suspects or len(others := values[~torch.isin(values, values.new_tensor(suspects))]) < 3:
        return torch.zeros_like(column, dtype=torch.bool)
    lowest = float(others[0])
    highest = float(others[-1])
    far = [x for x in suspects if max(lowest - x, x - highest) > (highest - lowest) / 2 or x < 0 <= lowest]
    return torch.isin(column, column.new_tensor(far))


def _shortest_way(changes: Tensor, layout: Layout) -> Tensor:
    """Take changes (..., state) of the angles the short way round their circles."""
    for column, period, _ in layout.angles:
        change = changes[..., column]
        changes = changes.select_scatter(change - period * (change / period).round(), -1, column)
    return changes


def _standing_out(data: Trajectories) -> tuple[Tensor, Tensor]:
    """(time, state) each value less the median of the five rows round it; and (state,) the size of a large step."""
    states = interpolate_gaps(data.with_states(data.states.masked_fill(data.states.isnan().all(0), 0.0))).states
    rows = torch.arange(len(data), device=data.states.device)
    # Near an end, the five rows are the last five.
    middle = rows + (2 - data.depths).clamp_min(0) - (2 - data.remaining).clamp_min(0)
    around = (middle[:, None] + torch.arange(-2, 3, device=rows.device)).clamp(
        rows[:, None] - data.depths[:, None], rows[:, None] + data.remaining[:, None]
    )
    steps = _shortest_way(states.diff(dim=0), data.layout).abs()[data.depths[1:] > 0]
    large = order_statistic(steps, 0.9, 0) if len(steps) else states[0] * 0
    above_neighbours = _shortest_way(states[:, None] - states[around], data.layout)
    return order_statistic(above_neighbours, 0.5, 1).masked_fill(data.states.isnan(), 0.0), large


def _steep_ends(data: Trajectories, large: Tensor) -> Tensor:
    """(time, state) the first and last rows of a run that begins or ends in a rush, such as a fast decay.

    A wild reading makes one large step there, and a rush makes at least two the same way.
    """
    steep = torch.zeros_like(data.states, dtype=torch.bool)
    is_long = data.depths + data.remaining >= 4
    for distance, inwards in ((data.depths, 1), (data.remaining, -1)):
        rows = ((distance == 0) & is_long).nonzero() + inwards * torch.arange(3, device=distance.device)
        outer, inner = data.states[rows].diff(dim=1).unbind(1)
        is_same_way = inner * outer.sign() > outer.abs() / STEPS
        steep[rows] |= (is_same_way & (inner.abs() > large) & (outer.abs() > large))[:, None]
    return steep


def _spikes_recur(rows: Tensor, sizes: Tensor) -> bool:
    """Whether spikes are so alike, and so many or so regular, that they belong to the signal."""
    if len(rows) < 2 or sizes.min() * sizes.max() < 0 or sizes.abs().max() > 2.5 * sizes.abs().min():
        return False
    gaps = rows.diff().double()[rows.diff() > 2]
    if not len(gaps):
        return False
    if len(gaps) == 1:
        return any(abs(float(gaps[0]) - period) < 1 for period in COMMON[2:])
    return bool(gaps.std() < 0.35 * gaps.mean()) or len(gaps) >= 7


def _isolated_spikes(column: Tensor, outliers: Tensor, large: float) -> Tensor:
    """Those of some rows at which the series is calm on either side. A true spike has shoulders."""
    kept = (~column.isnan()).index_fill(0, outliers, False).nonzero()[:, 0]
    after = torch.searchsorted(kept, outliers)
    sides = column[kept[(after[:, None] + torch.arange(-2, 2, device=kept.device)).clamp(0, len(kept) - 1)]]
    return outliers[sides.diff(dim=1).abs().amax(1) <= STEPS * large]


def _follows_unusual_input(data: Trajectories, rows: Tensor) -> Tensor:
    """(row,) whether an input was as unusual, at one of the steps before each of some rows, as those rows are rare."""
    controls = data.controls[:, : data.layout.num_controls].detach().nan_to_num()
    if not controls.shape[1]:
        return torch.zeros_like(rows, dtype=torch.bool)
    distances = (controls - order_statistic(controls, 0.5, 0)).abs()
    # The row's own controls count too: they may have been meant as covariates.
    before = (rows[:, None] - torch.arange(NOTICE + 1, device=rows.device)).clamp_min(0)
    as_unusual = len(data) - torch.searchsorted(
        ordered_along(distances.mT, 1).contiguous(), distances[before].flatten(0, 1).mT.contiguous()
    )
    return (as_unusual <= 2 * len(rows)).any(0).view(before.shape).any(1)


def wild_limits(data: Trajectories) -> Tensor:
    """(state,) how far a new value must stand out from its neighbours to be wild, given sound data."""
    distances, large = _standing_out(data)
    return torch.maximum(APART * distances.abs().amax(0), STEPS * large).masked_fill(large == 0, math.inf)


def without_wild(data: Trajectories, name: str, limits: Tensor | None = None) -> Trajectories:
    """Turn what `find_wild` finds into gaps."""
    return mask_wild(data, find_wild(data, limits), name)


def find_wild(data: Trajectories, limits: Tensor | None = None) -> Tensor:
    """Find the codes and the isolated wild values, as (time, state) flags.

    Args:
        limits: see `wild_limits`. Without them, a column's wild values are the few that stand apart from all the rest.
    """
    if limits is None and not data.states.is_cpu and not data.states.is_meta:  # a device would wait at every column
        on_cpu = replace(data, states=data.states.detach().cpu())
        return find_wild(on_cpu).to(data.states.device)
    detached = data.states.detach()
    bad = torch.stack([_codes(column) for column in detached.unbind(1)], 1)
    sound = replace(data, states=detached.masked_fill(bad, math.nan))
    distances, large = _standing_out(sound)
    distances = distances.masked_fill(_steep_ends(sound, large), 0.0)
    sizes, order = distances.abs().topk(min(len(data), max(1, int(MOST_WILD * len(data))) + 1), 0)
    if limits is None:
        wild = (
            (sizes[:-1] > APART * sizes[1:])
            & (sizes[:-1] > STEPS * large)
            & (large > 0)
            & (len(data) >= FEWEST_SCREENED)
        )
        wild = wild.flip(0).cumsum(0).flip(0) > 0
    else:
        wild = sizes > limits
    for column in map(int, wild.any(0).nonzero()[:, 0]):  # in torch 2.6, `torch.func` allows no `tolist`
        rows = order[: len(wild), column][wild[:, column]].sort().values
        rows = rows[~_follows_unusual_input(data, rows)]
        if len(rows) and not _spikes_recur(rows, distances[rows, column]):
            bad[_isolated_spikes(sound.states[:, column], rows, float(large[column])), column] = True
    return bad


def mask_wild(data: Trajectories, bad: Tensor, name: str) -> Trajectories:
    """Turn some flagged values into gaps, with a warning that names their rows."""
    if not bad.any():
        return data
    detached = data.states.detach()
    rows, columns = bad.nonzero().unbind(1)
    places = [
        f"row {row} ({value:g})" for row, value in zip(rows[:8].tolist(), detached[bad][:8].tolist(), strict=True)
    ]
    warn(
        f"{len(rows)} value(s) of {name} look like bad readings, and are taken as gaps: {', '.join(places)}"
        f"{', ...' if len(rows) > 8 else ''}, counting from 0; the first is in column "
        f"{data.layout.labels()[int(columns[0])]!r}. If they are real, set outliers=None."
    )
    return replace(data, states=data.states.masked_fill(bad, math.nan))


def without_residue(data: Trajectories) -> Trajectories:
    """Zero a complex field's imaginary part if it is only rounding, as a Fourier transform leaves."""
    if not data.layout.is_complex or data.layout.grid is None:
        return data
    parts = data.states.unflatten(1, (-1, 2))
    real, imaginary = parts.abs().nan_to_num().amax((0, 1))
    if imaginary > RESIDUE * real:
        return data
    return replace(data, states=(parts * parts.new_tensor([1.0, 0.0])).flatten(1))


def check_angles(angles: Any) -> Any:
    """ "auto", None, or a dict from columns to "radians" or "degrees"."""
    if angles in (None, "auto") or (isinstance(angles, Mapping) and all(unit in PERIODS for unit in angles.values())):
        return dict(angles) if isinstance(angles, Mapping) else angles
    raise InputError(f"angles must be 'auto', None, or a dict from columns to 'radians' or 'degrees'; got {angles!r}.")


def with_angles(data: Trajectories, angles: Any) -> Trajectories:
    """Note in the layout what `find_angles` finds."""
    return replace(data, layout=replace(data.layout, angles=find_angles(data, angles)))


def find_angles(data: Trajectories, angles: Any) -> tuple[tuple[int, float, float], ...]:
    """Each column that wraps, with its period and the start of its range.

    "auto" finds those that fill a circle, and that jump from one end of it to the other but seldom halfway. They
    must take small steps too, which rare spikes among zeros do not.
    """
    if angles is None or (angles == "auto" and (data.layout.is_complex or data.layout.grid or len(data) < 3)):
        return ()
    lowest, highest = column_range(data.states)
    found = (
        {}
        if angles == "auto"
        else {column_number(data.layout, k, "angles"): PERIODS[unit] for k, unit in angles.items()}
    )
    steps = data.states.diff(dim=0).abs()[data.depths[1:] > 0]
    for period in PERIODS.values() if angles == "auto" else ():
        start = torch.where(lowest < -period / 4, -period / 2, 0.0)
        fills = (lowest > start - period / 50) & (highest < start + period * 1.02) & (highest - lowest > 0.9 * period)
        wraps = (steps > 0.75 * period).sum(0)
        halfway = ((steps / period - 0.5).abs() < 0.125).sum(0)
        small = ((steps > 0) & (steps < period / 4)).sum(0)
        found |= dict.fromkeys((fills & (wraps > 3 * halfway) & (wraps < 4 * small)).nonzero()[:, 0].tolist(), period)
    return tuple((k, period, -period / 2 if lowest[k] < -period / 4 else 0.0) for k, period in sorted(found.items()))
