"""Where the training data lies, and what becomes of chains that leave it."""

import torch
from torch import Tensor

from .filtering import interpolate
from .module import Float64Module
from .random import Draws
from .trajectories import Trajectories, evenly

BANK_SIZE = 512
RECURRENT_CROSSINGS = 8
#: A drifting coordinate has no long-run distribution; it counts as diverged this many ranges away.
DIVERGED = 1e4


def recurrent_columns(data: Trajectories) -> Tensor:
    """(state,) booleans: which coordinates keep returning to where they have been.

    A coordinate recurs if it passes between its lowest and highest quarter at least eight times.
    A trend does so once, and a random walk seldom more than four times, however long they are.
    """
    states = interpolate(data.states)[0] if data.has_gaps else data.states
    low = states.kthvalue(max(1, len(states) // 4), 0).values
    high = states.kthvalue(len(states) - len(states) // 4, 0).values
    side = (states >= high).to(torch.int8) - (states <= low).to(torch.int8)
    time = torch.arange(len(states), device=states.device)[:, None]
    side = side.gather(0, (time * (side != 0)).cummax(0).values)
    crossings = sum((side[span].diff(dim=0).abs() == 2).sum(0) for span in data.spans())
    return (crossings >= RECURRENT_CROSSINGS) | (low == high)


class Domain(Float64Module):
    """A box round the training states, and a bank of training windows for escaped chains.

    Args:
        lower, upper: (state,) the training range.
        recurrent: (state,) booleans; False for a trend or a random walk.
        bank: (window, lags, state), or None if escaped chains are only counted.
    """

    lower: Tensor
    upper: Tensor
    recurrent: Tensor
    bank: Tensor | None

    def __init__(self, lower: Tensor, upper: Tensor, recurrent: Tensor, bank: Tensor | None) -> None:
        super().__init__()
        self.hold(lower=lower, upper=upper, recurrent=recurrent, bank=bank)

    @classmethod
    def around(cls, data: Trajectories, lags: int, *, returning: bool) -> "Domain":
        """The domain of some training data."""
        states = interpolate(data.states)[0] if data.has_gaps else data.states
        origins = evenly(data.origins(lags, 0, complete=False), BANK_SIZE)
        bank = data.with_states(states).windows(origins, lags) if returning else None
        return cls(states.amin(0), states.amax(0), recurrent_columns(data), bank)

    def box(self, reach: float) -> tuple[Tensor, Tensor]:
        """The training range, widened on each side by `reach` times its width."""
        margin = reach * (self.upper - self.lower) + 1e-9 * (self.upper.abs() + self.lower.abs())
        return self.lower - margin, self.upper + margin


class Guard:
    """Watches the chains of one rollout, without a host synchronisation.

    A chain that leaves the box in a recurrent coordinate continues from a random training window,
    so the forecast falls back towards the long-run distribution. Drifting coordinates keep their values.

    Attributes:
        left: (chain,) the first step, from 1, at which each chain was outside; 0 if it never was.
    """

    def __init__(self, domain: Domain, reach: float, state: Tensor) -> None:
        self.domain = domain
        lower, upper = domain.box(reach)
        far_lower, far_upper = domain.box(DIVERGED)
        # An origin that is already outside takes the box with it.
        origin = state.detach()[:, -1]
        slack = (origin - domain.upper).clamp_min(0) + (domain.lower - origin).clamp_min(0)
        self.lower, self.upper = lower - 2 * slack, upper + 2 * slack
        self.floor = torch.where(domain.recurrent, self.lower, far_lower - 2 * slack)
        self.ceiling = torch.where(domain.recurrent, self.upper, far_upper + 2 * slack)
        self.left = torch.zeros(len(state), dtype=torch.long, device=state.device)

    def __call__(self, step: int, previous: Tensor, state: Tensor, draws: Draws | None) -> Tensor:
        """The windows to continue from. The plug-in path, which has no `draws`, is held at the edge."""
        newest = state[:, -1]
        outside = ~((newest >= self.lower) & (newest <= self.upper)).all(1)
        self.left = torch.where(outside & (self.left == 0), step, self.left)
        bank = self.domain.bank
        if bank is None:
            return state
        held = torch.where(state.isnan(), previous, state).clamp(self.floor[:, None], self.ceiling[:, None])
        lost = ~((newest >= self.floor) & (newest <= self.ceiling)).all(1)[:, None, None]
        if draws is not None:
            held = torch.where(self.domain.recurrent, bank[draws.integers(len(bank), len(state))], held)
        return torch.where(lost, held, state)
