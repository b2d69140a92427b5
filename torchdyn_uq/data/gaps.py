"""Plain ways round gaps, none of which reaches across the end of a trajectory."""

from dataclasses import replace

import torch
from torch import Tensor

from ..support.errors import InputError
from .trajectories import Trajectories

#: A sensor is dead once it has missed so many of its usual readings.
DEAD_SPACINGS = 5


def interpolate(values: Tensor) -> tuple[Tensor, Tensor]:
    """Fill the gaps of (..., time, state) linearly; also return each row's distance from an observation."""
    rows = values.shape[-2]
    time = torch.arange(rows, device=values.device)[:, None].expand_as(values)
    seen = ~values.isnan()
    before = torch.where(seen, time, -1).cummax(-2).values
    after = torch.where(seen, time, rows).flip(-2).cummin(-2).values.flip(-2)
    before, after = torch.where(before < 0, after, before), torch.where(after == rows, before, after)
    if (before >= rows).any() or (after < 0).any():
        raise InputError("A column has no observed value in the rows that the model reads. Give a longer history.")
    weight = (time - before).to(values.dtype) / (after - before).clamp_min(1)
    distance = torch.minimum((time - before).abs(), (after - time).abs())
    return torch.lerp(values.gather(-2, before), values.gather(-2, after), weight), distance


def interpolate_gaps(data: Trajectories) -> Trajectories:
    """Fill each trajectory's gaps linearly. A column that one of them never saw gets the overall mean."""
    if not data.has_gaps:
        return data
    centre = data.states.nanmean(0)
    parts = (data.states[span] for span in data.spans())
    filled = [interpolate(torch.where(part.isnan().all(0), centre, part))[0] for part in parts]
    return replace(data, states=torch.cat(filled))


def split_at_gaps(data: Trajectories) -> Trajectories:
    """The stretches of complete rows, each as a trajectory."""
    if not data.has_gaps:
        return data
    whole = torch.nn.functional.pad((~data.states.isnan().any(1)).to(torch.int8), (1, 1))
    edges = whole.diff().nonzero().reshape(-1, 2).tolist()
    if not edges:
        raise InputError("Every row has a missing value (NaN). Fill them, or use GPForecaster.")
    return data.select(*edges)


def split_at_long_gaps(data: Trajectories, longest: int) -> Trajectories:
    """Without each stretch of more than so many empty rows, unless that leaves only scraps."""
    if not data.has_gaps or len(data) <= longest:
        return data
    begins = data.states.isnan().all(1).unfold(0, longest + 1, 1).all(1)
    inside = torch.nn.functional.pad(begins, (longest, longest)).unfold(0, longest + 1, 1).any(1)
    edges = torch.nn.functional.pad((~inside).to(torch.int8), (1, 1)).diff().nonzero().reshape(-1, 2).tolist()
    return data.select(*edges) if edges and int((~inside).sum()) >= 4 * longest * len(edges) else data


def empty_stretches(values: Tensor, shortest: int) -> list[tuple[int, int]]:
    """List the start and the stop of each stretch of at least so many empty rows."""
    is_empty = torch.nn.functional.pad(values.isnan().all(1).to(torch.int8), (1, 1))
    edges = is_empty.diff().nonzero().reshape(-1, 2).tolist()
    return [(start, stop) for start, stop in edges if stop - start >= shortest]


def dead_readings(data: Trajectories, shortest: int) -> Tensor:
    """Flag the (time, state) gaps that are `shortest` rows or longer, and far longer than their column's usual one."""
    rows = torch.arange(len(data), device=data.states.device)[:, None].expand_as(data.states)
    seen = ~data.states.isnan()
    before = torch.where(seen, rows, -1).cummax(0).values
    after = torch.where(seen, rows, len(data)).flip(0).cummin(0).values.flip(0)
    spacing = torch.where(seen[1:], rows[1:] - before[:-1], torch.nan).nanquantile(0.5, 0).nan_to_num(1.0)
    return ~seen & (after - before > (DEAD_SPACINGS * spacing).clamp_min(shortest))
