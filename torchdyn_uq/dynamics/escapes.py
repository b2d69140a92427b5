"""Where the training data lies, and what becomes of chains that leave it."""

import torch
from torch import Tensor

from ..data.trajectories import Trajectories, evenly
from ..inference.cubature import interpolate
from ..support.module import Float64Module
from ..support.random import Draws

BANK_RUNS, RUN_ROWS, BANK_VALUES = 16, 128, 2**21
#: A trend crosses once, and a random walk seldom more than four times, however long they are.
RECURRENT_CROSSINGS = 8
#: A random walk has a `smoothness` of 0.71.
SWINGS, SMOOTH = 3, 1.2
#: The box of a coordinate that does not recur widens by this many ranges for each training length forecast.
DRIFT = 4.0
#: A trend's box grows as its range did in training, up to this factor.
DIVERGED = 1e6


def crossings(data: Trajectories) -> Tensor:
    """(state,) how often each coordinate passes between its lowest and its highest quarter."""
    states = interpolate(data.states)[0] if data.has_gaps else data.states
    low = states.kthvalue(max(1, len(states) // 4), 0).values
    high = states.kthvalue(len(states) - len(states) // 4, 0).values
    side = (states >= high).to(torch.int8) - (states <= low).to(torch.int8)
    time = torch.arange(len(states), device=states.device)[:, None]
    side = side.gather(0, (time * (side != 0)).cummax(0).values)
    passes = torch.stack([(side[span].diff(dim=0).abs() == 2).sum(0) for span in data.spans()]).sum(0)
    return torch.where(low == high, RECURRENT_CROSSINGS, passes)


def smoothness(data: Trajectories) -> Tensor:
    """(state,) first differences over second ones: the steps to a radian of a smooth signal, and under 1 for noise."""
    rows = evenly(data.origins(2), 500)
    before, now, after = (data.states[rows + k] for k in (-1, 0, 1))
    ratio: Tensor = (after - now).norm(dim=0) / (after - 2 * now + before).norm(dim=0)
    return ratio


def drifting(data: Trajectories) -> Tensor:
    """(state,) which coordinates look like a trend or a random walk. A few smooth swings look like neither."""
    passes = crossings(data)
    return (passes < RECURRENT_CROSSINGS) & ~((passes >= SWINGS) & (smoothness(data) > SMOOTH))


class Domain(Float64Module):
    """A box round the training states, and a bank of training windows for chains to return to.

    Args:
        lower, upper: (state,) the training range.
        passes: (state,) see `crossings`.
        rates: (state,) the exponential rate, for each step, at which the range grew over the later half of the rows.
        rows: the length of the training data.
        bank: (window, lags, state) in runs of consecutive windows, or None if escapes are only counted.
    """

    lower: Tensor
    upper: Tensor
    passes: Tensor
    rates: Tensor
    bank: Tensor | None

    def __init__(
        self, lower: Tensor, upper: Tensor, passes: Tensor, rates: Tensor, rows: int, bank: Tensor | None
    ) -> None:
        super().__init__()
        self.rows = rows
        self.hold(lower=lower, upper=upper, passes=passes, rates=rates, bank=bank)

    @classmethod
    def around(cls, data: Trajectories, lags: int, *, returning: bool) -> "Domain":
        """The domain of some training data."""
        states = interpolate(data.states)[0] if data.has_gaps else data.states
        origins = data.origins(lags, 0, complete=False)
        run = max(1, min(RUN_ROWS, BANK_VALUES // (BANK_RUNS * lags * states.shape[1])))
        if len(origins) > BANK_RUNS * run:
            origins = evenly(origins.unfold(0, run, run), BANK_RUNS).flatten()
        bank = data.with_states(states).windows(origins, lags) if returning else None
        lower, upper = states.aminmax(dim=0)
        early = torch.cat([states[span.start : (span.start + span.stop + 1) // 2] for span in data.spans()])
        ratio = ((upper - lower) / (early.amax(0) - early.amin(0))).nan_to_num(1.0).clamp(2, DIVERGED)
        return cls(lower, upper, crossings(data), 2 * ratio.log() / max(data.lengths), len(data), bank)

    @property
    def recurrent(self) -> Tensor:
        """(state,) which coordinates keep returning to where they have been."""
        return self.passes >= RECURRENT_CROSSINGS

    @property
    def has_long_run(self) -> bool:
        """Whether the training states can stand for the long-run distribution."""
        return bool(self.recurrent.double().mean() >= 0.5) and bool((self.passes > 1).all())

    def box(self, reach: float) -> tuple[Tensor, Tensor]:
        """The training range, widened on each side by `reach` times its width."""
        margin = reach * (self.upper - self.lower) + 1e-9 * (self.upper.abs() + self.lower.abs())
        return self.lower - margin, self.upper + margin


class Guard:
    """Watches the chains of one rollout, without a host synchronisation.

    A chain that leaves the box continues from a random training window, so the forecast falls back
    towards the long-run distribution. Coordinates that drift have a box that widens with time, and
    keep their values while they are inside it. A trend sends no chain back: it is held at the edge of a box
    that keeps growing as the trend did.

    Args:
        skill: the lead round which chains leave the model for good, and replay the training data; or None.

    Attributes:
        left: (chain,) the first step, from 1, at which each chain was outside; 0 if it never was.
    """

    def __init__(self, domain: Domain, reach: float, state: Tensor, skill: int | None = None) -> None:
        self.domain, self.skill = domain, skill
        lower, upper = domain.box(reach)
        # An origin that is already outside takes the box with it.
        origin, width = state.detach()[:, -1], domain.upper - domain.lower
        slack = 2 * ((origin - domain.upper).clamp_min(0) + (domain.lower - origin).clamp_min(0))
        self.centre, self.radius = (lower + upper) / 2, (upper - lower) / 2 + slack
        self.growth = ~domain.recurrent * width * DRIFT / domain.rows
        self.trend = domain.passes <= 1
        self.rates = self.trend * domain.rates
        self.left = torch.zeros(len(state), dtype=torch.long, device=state.device)

    def __call__(self, step: int, previous: Tensor, state: Tensor, draws: Draws | None) -> Tensor:
        """The windows to continue from. The plug-in path, which has no `draws`, is held at the edge."""
        distance, radius = (state[:, -1] - self.centre).abs(), self.radius + step * self.growth
        self.left = torch.where(~(distance <= self.radius).all(1) & (self.left == 0), step, self.left)
        if (bank := self.domain.bank) is None:
            return state
        limit = radius * (step * self.rates).exp().clamp_max(DIVERGED)
        outside = ~(distance <= limit)
        held = torch.where(state.isnan(), previous, state).clamp(
            (self.centre - limit)[:, None], (self.centre + limit)[:, None]
        )
        state = torch.where(outside[:, None], held, state)
        if draws is None:
            return state
        outside = outside & ~self.trend
        replaced = outside.any(1, keepdim=True) & (self.domain.recurrent | outside)
        state = torch.where(replaced[:, None], bank[draws.integers(len(bank), len(state))], state)
        if self.skill is None:
            return state
        start, share = draws.once(
            "replay", lambda: (draws.integers(len(bank), len(state)), draws.uniform([len(state)]))
        )
        expired = step > self.skill * (0.5 + share)
        return torch.where(expired[:, None, None], bank[(start + step) % len(bank)], state)
