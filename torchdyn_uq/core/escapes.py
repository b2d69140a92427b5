"""What becomes of a chain that leaves the region that its model has seen. Every model has the one rule here."""

from dataclasses import dataclass
from typing import NamedTuple

import torch
from torch import Tensor

from ..data.character import RECURRENT_CROSSINGS, crossings
from ..data.gaps import interpolate_gaps
from ..data.trajectories import Trajectories
from ..support.module import Float64Module
from ..support.random import RandomSource
from ..support.saveable import Saveable
from ..support.sorting import ordered_along


@dataclass(frozen=True)
class EscapePolicy(Saveable, tag="escapes"):
    """Chains are kept in a box round the training states. Distances are in widths of the training range.

    A chain that leaves it may continue from a random training window, so that the forecast falls back towards the
    long-run distribution. A coordinate that drifts has a box that widens with time. A trend sends no chain back: it
    is held at the edge of a box that keeps growing as the trend did. So is the plug-in path.

    Inputs can rightly take a state anywhere, and no training window stands for where. So a driven chain is only held,
    and its box moves out as fast as the fastest training step.

    Attributes:
        reach: the margin of the box.
        action: "return" a chain to a training window, "hold" it at the edge, or "keep" it as it is.
        drift: how much the box of a coordinate that does not recur widens for each training length.
        skill: the lead round which chains leave the model for good, and replay the training data; or None.
        free_reach: where the box does not widen, the margin of a coordinate that drifts or is driven.
        slack: an origin that is outside the training range widens the box by this many times its distance.
        most_growth: the factor at which a trend's box stops growing.
        tether: see `hold_runaways`; or None to let them run.
    """

    reach: float
    action: str = "hold"
    drift: float = 4.0
    skill: int | None = None
    free_reach: float = 10.0
    slack: float = 2.0
    most_growth: float = 1e6
    tether: float | None = None

    def box(self, lower: Tensor, upper: Tensor, free: Tensor | bool = False) -> Tensor:
        """(2, state) a training range with its margins. `free` marks the coordinates that drift or are driven."""
        reach = torch.where(torch.as_tensor(free, device=lower.device), upper.new_tensor(self.free_reach), self.reach)
        margin = reach * (upper - lower) + 1e-9 * (upper.abs() + lower.abs())
        return torch.stack([lower - margin, upper + margin])


class Domain(Float64Module, tag="domain"):
    """The training range, how it grew, and a bank of training windows for chains to return to.

    Args:
        lower, upper: (state,) the training range.
        passes: (state,) see `crossings`.
        rates: (state,) the exponential rate, for each step, at which the range grew over the later half of the rows.
        rows: the length of the training data.
        bank: (window, lags, state) in runs of consecutive windows, or None if no chain returns.
        speed: (state,) how fast inputs may carry the state beyond the range, or None if there are no inputs.
    """

    lower: Tensor
    upper: Tensor
    passes: Tensor
    rates: Tensor
    bank: Tensor | None
    speed: Tensor | None

    def __init__(
        self,
        lower: Tensor,
        upper: Tensor,
        passes: Tensor,
        rates: Tensor,
        rows: int,
        bank: Tensor | None,
        speed: Tensor | None = None,
    ) -> None:
        super().__init__()
        self.rows = rows
        self.hold(lower=lower, upper=upper, passes=passes, rates=rates, bank=bank, speed=speed)

    @classmethod
    def around(cls, data: Trajectories, bank: Tensor | None = None) -> "Domain":
        """The domain of some training data."""
        states = interpolate_gaps(data).states
        lower, upper = states.aminmax(dim=0)
        early = torch.cat([states[span.start : (span.start + span.stop + 1) // 2] for span in data.spans()])
        growth = ((upper - lower) / (early.amax(0) - early.amin(0))).nan_to_num(1.0).clamp(2, EscapePolicy.most_growth)
        speed = None
        if data.layout.num_controls:
            rows = data.origins(1, complete=False)
            speed = (states[rows + 1] - states[rows]).abs().amax(0)
        return cls(lower, upper, crossings(data), 2 * growth.log() / max(data.lengths), len(data), bank, speed)

    @property
    def recurrent(self) -> Tensor:
        """(state,) which coordinates keep returning to where they have been."""
        return self.passes >= RECURRENT_CROSSINGS

    @property
    def trending(self) -> Tensor:
        """(state,) which coordinates have crossed their range only once."""
        return self.passes <= 1

    @property
    def has_long_run(self) -> bool:
        """Whether the training states can stand for the long-run distribution."""
        return bool(self.recurrent.double().mean() >= 0.5) and not self.trending.any()

    def widening(self, policy: EscapePolicy) -> Tensor:
        """(state,) how far the box moves out at each step."""
        drift = ~self.recurrent * (self.upper - self.lower) * policy.drift / self.rows
        return drift if self.speed is None else drift + self.speed


def hold_runaways(paths: Tensor, domain: Domain, tether: float) -> Tensor:
    """Hold the few chains that run off, so that they do not take the mean with them.

    A value is held only if it is well outside the training range, and `tether` times as far from the chains' median
    as their first or last decile is.

    Args:
        paths: (origin, chain, step, state).
    """
    lower, upper = EscapePolicy(0.5).box(domain.lower, domain.upper)
    if paths.shape[1] < 10 or (paths.is_cpu and torch.equal(paths.clamp(lower, upper), paths)):
        return paths
    ordered = ordered_along(paths.detach(), 1)
    tail = paths.shape[1] // 10
    low, median, high = (ordered[:, place, None] for place in (tail, paths.shape[1] // 2, -tail - 1))
    reach = tether * torch.maximum(high - median, median - low)
    return paths.clamp(lower.minimum(median - reach), upper.maximum(median + reach))


class Fence(NamedTuple):
    """A policy at work on the chains of one rollout.

    Attributes:
        centre, radius: (chain, 1, state) each chain's box at its origin.
        domain: None where the box stays as it is, and escapes are neither counted nor returned.
        replay: each chain's first window in the bank, and the lead from which it replays those; or None.
    """

    policy: EscapePolicy
    centre: Tensor
    radius: Tensor
    domain: Domain | None = None
    replay: tuple[Tensor, Tensor] | None = None

    @classmethod
    def around(
        cls,
        policy: EscapePolicy,
        box: Tensor,
        origins: Tensor,
        domain: Domain | None = None,
        rng: RandomSource | None = None,
    ) -> "Fence":
        """The fence for chains that begin from the rows `origins`, (chain, row, state)."""
        lower, upper = box if domain is None else (domain.lower, domain.upper)
        outside = torch.maximum(origins.detach() - upper, lower - origins.detach()).nan_to_num().clamp_min(0)
        radius = (box[1] - box[0]) / 2 + policy.slack * outside.amax(1, keepdim=True)
        replay = None
        if rng is not None and policy.skill is not None and domain is not None and domain.bank is not None:
            replay = rng.integers(len(domain.bank), len(origins)), policy.skill * (0.5 + rng.uniform([len(origins)]))
        return cls(policy, box.mean(0).expand_as(radius), radius, domain, replay)

    def hold(self, rows: Tensor) -> Tensor:
        """Rows (chain, row, state) within the boxes at the origins."""
        return rows.clamp(self.centre - self.radius, self.centre + self.radius)


class FenceWatch:
    """A fence over a stretch of steps. What it needs at each is worked out for all of them at once.

    Args:
        leads: (step,) from 1.
        rng: None for the plug-in path.
    """

    def __init__(self, fence: Fence, leads: Tensor, rng: RandomSource | None) -> None:
        self.fence = fence
        self.leads = leads
        self.visited: list[Tensor] = []
        policy, centre, radius, domain, _ = fence
        if domain is not None:
            ahead = leads[:, None, None, None]
            growth = (ahead * domain.trending * domain.rates).exp().clamp_max(policy.most_growth)
            radius = (radius + ahead * domain.widening(policy)) * growth
        self.lower = (centre - radius).expand(len(leads), *centre.shape)
        self.upper = (centre + radius).expand(len(leads), *centre.shape)
        self.returns = None
        if rng is not None and domain is not None and domain.bank is not None and policy.action == "return":
            self.returns = rng.integers(len(domain.bank), len(leads) * len(centre)).view(len(leads), -1)
            self.may_return = ~domain.trending
            self.recurrent = domain.recurrent

    def __call__(self, step: int, previous: Tensor, proposed: Tensor) -> Tensor:
        """Where the chains go at a step, given where the model would take them."""
        policy, centre, _, domain, replay = self.fence
        state = proposed.reshape(len(centre), -1, centre.shape[2])
        newest = state.detach()[:, -1:]
        lower = self.lower[step]
        upper = self.upper[step]
        if domain is not None:
            self.visited.append(newest)
        # Only the CPU can look before it acts: any other device would have to wait.
        if policy.action != "keep" and not (state.is_cpu and torch.equal(newest.clamp(lower, upper), newest)):
            held = torch.where(state.isnan(), previous.reshape(state.shape), state).clamp(lower, upper)
            outside = held.detach()[:, -1:] != newest
            state = torch.where(outside, held, state)
            if self.returns is not None and domain is not None and domain.bank is not None:
                outside = outside & self.may_return
                returning = outside.any(2, keepdim=True) & (self.recurrent | outside)
                state = torch.where(returning, domain.bank[self.returns[step]], state)
        if replay is not None and domain is not None and domain.bank is not None:
            lead = self.leads[step]
            first_window, first_lead = replay
            replayed = domain.bank[(first_window + lead) % len(domain.bank)]
            state = torch.where((first_lead < lead)[:, None, None], replayed, state)
        return state.view_as(proposed)

    def escape_steps(self, earlier: Tensor | None) -> Tensor | None:
        """(chain,) the lead at which each chain first left its box, or 0; given the same for the earlier stretches."""
        if not self.visited:
            return None
        inside = (torch.stack(self.visited) - self.fence.centre).abs() <= self.fence.radius
        outside = ~inside.flatten(2).all(2)
        first = self.leads[outside.byte().argmax(0)] * outside.any(0)
        return first if earlier is None else torch.where(earlier > 0, earlier, first)
