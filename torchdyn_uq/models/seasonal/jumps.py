"""Sudden jumps of a series' level, which may last or fade: Tsay's (1988) level shifts and transient changes."""

from dataclasses import dataclass, replace
from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import avg_pool1d, pad

from ...data.trajectories import Trajectories
from .process import Structural


@dataclass(frozen=True)
class JumpDetection:
    """Which steps count as jumps of the level.

    The values were set by trial, on the series of docs/results.md.

    Attributes:
        significant, long: a step is a jump if it is so many standard errors from what the rows round it imply, and so
            many usual steps long.
        nearby: the standard errors are widened where so many steps on either side are more surprising than they allow.
        apart: large steps with no more rows than this between them are a spike or a burst, and no jumps.
        most_jumps: the most jumps that are sought in one column of one history.
        margin: a long record is searched in windows, each of which answers for rows that are at least so far from its
            end.
        fades, fade_nats: the shares of a fading jump that may be left after each step, and the evidence that it needs.
        alike: a jump undoes the one before it if it leaves less than this share of that one.
    """

    significant: float = 8.0
    long: float = 2.0
    nearby: int = 10
    apart: int = 4
    most_jumps: int = 8
    margin: int = 10
    fades: tuple[float, ...] = (0.98, 0.95, 0.92, 0.88, 0.83, 0.75, 0.6)
    fade_nats: float = 3.0
    alike: float = 0.5


JUMPS = JumpDetection()


class Jumps(NamedTuple):
    """What is known of the step into each of some rows.

    Attributes:
        sizes: of the jump there, or 0.
        fades: the share of that jump which is left after each further step; 1 if it holds, or if there is none.
        steps: of the level: the jumps, and their fading.
        surprise: of what is left of the step, in standard errors.
    """

    sizes: Tensor
    fades: Tensor
    steps: Tensor
    surprise: Tensor


def _step_dummies(steps: Tensor, precision: Tensor) -> tuple[Tensor, Tensor]:
    """Find the jumps among steps (origin, state, age) by generalised least squares, and then each step's surprise."""
    found = torch.zeros_like(steps, dtype=torch.bool)
    sizes = torch.zeros_like(steps)
    diagonal = precision.diagonal(0, 1, 2)
    for _ in range(JUMPS.most_jumps + 1):
        pull = ((steps - sizes).transpose(0, 1) @ precision).transpose(0, 1)
        surprise = (pull * diagonal.rsqrt()).abs()
        largest, age = (surprise * ((pull / diagonal).abs() > JUMPS.long)).max(2, keepdim=True)
        if not (largest > JUMPS.significant).any() or found.sum(2).max() == JUMPS.most_jumps:
            break
        found = found | torch.zeros_like(found).scatter(2, age, largest > JUMPS.significant)
        for origin, column in (largest[..., 0] > JUMPS.significant).nonzero().tolist():
            rows = precision[column, found[origin, column]]
            chosen = found[origin, column]
            sizes[origin, column, chosen] = torch.linalg.solve(rows[:, chosen], rows @ steps[origin, column])
    # In a turbulent stretch, such as an outbreak, a jump must stand out from the other steps there too.
    turbulence = avg_pool1d(surprise.square(), 2 * JUMPS.nearby + 1, 1, JUMPS.nearby, count_include_pad=False).sqrt()
    strength = sizes.abs() * diagonal.sqrt()
    crowded = pad(found, (JUMPS.apart, JUMPS.apart)).unfold(2, 2 * JUMPS.apart + 1, 1).sum(3) > 1
    doubtful = found & (crowded | (strength < JUMPS.significant * turbulence))
    return sizes * ~doubtful, torch.where(doubtful, strength, surprise)


def _fading_jump(steps: Tensor, precision: Tensor, age: int) -> tuple[Tensor, Tensor]:
    """Fit one jump to steps (age,), newest first. Return the share of it that each step leaves, and its steps."""
    fades = steps.new_tensor([1.0, *JUMPS.fades])
    since = age - torch.arange(len(steps), device=steps.device)
    levels = torch.where(since >= 0, fades[:, None] ** since.clamp_min(0), 0.0)
    shapes = -pad(levels, (0, 1)).diff()
    weighted = shapes @ precision
    sizes = weighted @ steps / (weighted * shapes).sum(1)
    best = (sizes * (weighted @ steps) / 2 - JUMPS.fade_nats * (fades < 1)).argmax()
    return fades[best], sizes[best] * shapes[best]


def jumps_in(detector: Structural, past: Tensor) -> Jumps:
    """Find the jumps into the latest rows of some histories, as (origin, state, age) with the newest first."""
    steps = detector.filter_history(past, past[..., :0]).state[..., 1:].detach()
    precision = detector.precision()
    sizes, surprise = _step_dummies(steps, precision)
    fades = torch.ones_like(sizes)
    moves = sizes.clone()
    for place in sizes.nonzero():
        origin, column, age = map(int, place)  # in torch 2.6, `torch.func` allows no `tolist`
        others = moves[origin, column].clone()
        others[age] -= sizes[origin, column, age]
        fade, own = _fading_jump(steps[origin, column] - others, precision[column], age)
        if fade < 1:
            fades[origin, column, age] = fade
            sizes[origin, column, age] = own[age]
            moves[origin, column] = others + own
    return Jumps(sizes * detector.scale[:, None], fades, moves * detector.scale[:, None], surprise)


def undoes(later: Tensor, earlier: Tensor) -> Tensor:
    """Say whether jumps of these sizes take the level back to where it was before some earlier ones."""
    return (later + earlier).abs() < JUMPS.alike * earlier.abs()


def jumps_along(detector: Structural, data: Trajectories) -> Jumps:
    """Find the jumps into every row, as (time, state)."""
    stride = max(1, detector.memory - 2 * JUMPS.margin)
    window = (data.remaining - JUMPS.margin).clamp_min(0) // stride * stride
    ends, which = (torch.arange(len(data), device=window.device) + data.remaining - window).unique(return_inverse=True)
    ages = (data.remaining - window).clamp_max(detector.memory - 1)
    found = Jumps(*(part[which, :, ages] for part in jumps_in(detector, data.pasts(ends, detector.memory + 1)[0])))
    follows = (data.depths > 0)[:, None]
    return found._replace(sizes=found.sizes * follows, steps=found.steps * follows)


def without_jumps(data: Trajectories, steps: Tensor) -> Trajectories:
    """Move each trajectory, whose level took these steps, as if it had always been at its latest level."""
    so_far = steps.cumsum(0)
    ends = torch.arange(len(data), device=steps.device) + data.remaining
    return replace(data, states=data.states + so_far[ends] - so_far)
