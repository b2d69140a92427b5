"""Whether a series recurs, drifts or is smooth."""

import math

import torch
from torch import Tensor

from ..support.sorting import order_statistic
from .gaps import interpolate_gaps
from .trajectories import Trajectories, thin_to

#: A trend crosses once, and a random walk seldom more than four times, however long they are.
RECURRENT_CROSSINGS = 8
#: A random walk has a `smoothness` of 0.71.
SWINGS = 3
SMOOTH = 1.2


def crossings(data: Trajectories) -> Tensor:
    """(state,) how often each coordinate passes between its lowest and its highest quarter."""
    states = interpolate_gaps(data).states
    low = order_statistic(states, len(states) // 4 / len(states), 0)
    high = order_statistic(states, 0.75, 0)
    side = (states >= high).to(torch.int8) - (states <= low).to(torch.int8)
    time = torch.arange(len(states), device=states.device)[:, None]
    side = side.gather(0, (time * (side != 0)).cummax(0).values)
    passes = torch.stack([(side[span].diff(dim=0).abs() == 2).sum(0) for span in data.spans()]).sum(0)
    return torch.where(low == high, RECURRENT_CROSSINGS, passes)


def smoothness(data: Trajectories) -> Tensor:
    """(state,) first differences over second ones: the steps to a radian of a smooth signal, and under 1 for noise."""
    rows = thin_to(data.origins(2), 500)
    before, now, after = (data.states[rows + k] for k in (-1, 0, 1))
    return (after - now).norm(dim=0) / (after - 2 * now + before).norm(dim=0)


def drifting(data: Trajectories) -> Tensor:
    """(state,) which coordinates look like a trend or a random walk. A few smooth swings look like neither."""
    passes = crossings(data)
    return (passes < RECURRENT_CROSSINGS) & ~((passes >= SWINGS) & (smoothness(data) > SMOOTH))


def rough_noise(states: Tensor) -> Tensor:
    """(state,) a first guess at the measurement noise's standard deviation, from the typical fourth difference."""
    return order_statistic(states.diff(n=4, dim=0).abs(), 0.5, 0) / (0.6745 * math.sqrt(math.comb(8, 4)))


def is_transient(data: Trajectories) -> bool:
    """Whether the data is several runs, or one that does not recur, and is smoother than a random walk."""
    states = interpolate_gaps(data).states
    stride = max(1, min(data.lengths) // 20)
    rows = data.origins(stride + 1, stride, complete=False)
    if len(rows) < 10 or (len(data.lengths) == 1 and (crossings(data) >= RECURRENT_CROSSINGS).all()):
        return False
    before, now, after = (states[rows + k] for k in (-stride, 0, stride))
    bends = (after - 2 * now + before).norm(dim=0) / (after - now).norm(dim=0)
    return bool((bends < 1).any() | (smoothness(data) > SMOOTH).any())
