"""Many ODE solutions in one batch, each with steps of its own size. Those that turn out stiff get implicit steps.

Each solution is a *lane*. It crosses a sequence of *stretches* of time, and its slope may jump between them.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import NamedTuple, Protocol, Self

import torch
from torch import Tensor

#: dx/dt, from states (copy, lane, state) and the time (copy, lane, 1) since the start of each lane's stretch.
Slope = Callable[[Tensor, Tensor], Tensor]
Table = Sequence[Sequence[float]]


class Lanes(Protocol):
    """The equations of a batch of solutions."""

    def take(self, lanes: Tensor) -> Self:
        """Keep the lanes with these numbers."""
        ...

    def within(self, stretches: Tensor) -> tuple[Slope, Tensor]:
        """Return the slope and the (1, lane, 1) duration, where each lane is in the stretch with its number."""
        ...


class Attempt(NamedTuple):
    """The end of a step and its error. `probe` is a change of the state, and the change of h · slope that it made."""

    end: Tensor
    error: Tensor
    probe: tuple[Tensor, Tensor] | None = None


def _combine(start: Tensor, weights: Sequence[float], terms: Sequence[Tensor]) -> Tensor:
    for weight, term in zip(weights, terms, strict=True):
        start = torch.add(start, term, alpha=weight) if weight else start
    return start


class DormandPrince:
    """The explicit pair of orders 5 and 4 (Dormand and Prince, 1980)."""

    order = 5
    nodes = 1 / 5, 3 / 10, 4 / 5, 8 / 9, 1.0, 1.0
    stages: Table = (
        (1 / 5,),
        (3 / 40, 9 / 40),
        (44 / 45, -56 / 15, 32 / 9),
        (19372 / 6561, -25360 / 2187, 64448 / 6561, -212 / 729),
        (9017 / 3168, -355 / 33, 46732 / 5247, 49 / 176, -5103 / 18656),
        (35 / 384, 0.0, 500 / 1113, 125 / 192, -2187 / 6784, 11 / 84),
    )
    errors = 71 / 57600, 0.0, -71 / 16695, 71 / 1920, -17253 / 339200, 22 / 525, -1 / 40

    def __init__(self, like: Tensor) -> None:
        self._stages = [like.new_tensor(weights) for weights in self.stages]
        self._errors = like.new_tensor(self.errors)
        self._nodes = like.new_tensor(self.nodes).view(-1, 1, 1, 1)

    def attempt(self, slope: Slope, x: Tensor, time: Tensor, h: Tensor, size: Tensor) -> Attempt:
        """Take one step of length h."""
        wide = h.expand_as(x).contiguous()
        points = [x]
        slopes = [slope(x, time).reshape(-1)]
        for weights, later in zip(self._stages, torch.addcmul(time, self._nodes, h), strict=True):
            points.append(torch.addcmul(x, wide, (weights @ torch.stack(slopes)).view(x.shape)))
            slopes.append(slope(points[-1], later).reshape(-1))
        error = wide * (self._errors @ torch.stack(slopes)).view(x.shape)
        return Attempt(points[-1], error, (points[-1] - points[-2], wide * (slopes[-1] - slopes[-2]).view(x.shape)))


class Rodas:
    """The L-stable Rosenbrock pair of orders 4 and 3 (Hairer and Wanner, "Solving ODEs II", 1996, section VI.4)."""

    order = 4
    gamma = 0.25
    nodes = 0.386, 0.21, 0.63, 1.0, 1.0
    drifts = -0.1043, 0.1035, -0.0362, 0.0, 0.0
    stages: Table = (
        (1.544,),
        (0.9466785280815826, 0.2557011698983284),
        (3.314825187068521, 2.896124015972201, 0.9986419139977817),
        (1.221224509226641, 6.019134481288629, 12.53708332932087, -0.687886036105895),
        (1.221224509226641, 6.019134481288629, 12.53708332932087, -0.687886036105895, 1.0),
    )
    couplings: Table = (
        (-5.6688,),
        (-2.430093356833875, -0.2063599157091915),
        (-0.1073529058151375, -9.594562251023355, -20.47028614809616),
        (7.496443313967647, -10.24680431464352, -33.99990352819905, 11.7089089320616),
        (8.083246795921522, -7.981132988064893, -31.52159432874371, 16.31930543123136, -6.058818238834054),
    )
    #: The step of the differences that give the Jacobian, as a share of a state's size and of h.
    difference = 1e-6

    def _linearise(self, slope: Slope, x: Tensor, time: Tensor, h: Tensor, size: Tensor) -> tuple[Tensor, ...]:
        """Return the slope, its (lane, state, state) Jacobian, and its change over h of time."""
        states = x.shape[2]
        shifts = self.difference * torch.eye(states + 2, dtype=x.dtype, device=x.device)[:, None, 1:]
        slopes = slope(torch.addcmul(x, shifts[..., :-1], size), torch.addcmul(time, shifts[..., -1:], h))
        changes = (slopes[1:] - slopes[:1]) / self.difference
        return slopes[:1], changes[:-1].permute(1, 2, 0) / size[0, :, None], changes[-1:]

    def attempt(self, slope: Slope, x: Tensor, time: Tensor, h: Tensor, size: Tensor) -> Attempt:
        """Take one step of length h, for states of about this size."""
        first, jacobian, drift = self._linearise(slope, x, time, h, size)
        eye = torch.eye(x.shape[2], dtype=x.dtype, device=x.device)
        inverse = torch.linalg.inv_ex(eye / self.gamma - h[0, :, None] * jacobian).inverse

        def solved(values: Tensor) -> Tensor:
            return (inverse @ values[0, :, :, None])[None, ..., 0]

        changes = [solved(h * torch.add(first, drift, alpha=self.gamma))]
        for node, share, weights, couplings in zip(self.nodes, self.drifts, self.stages, self.couplings, strict=True):
            point = _combine(x, weights, changes)
            pushed = _combine(slope(point, torch.add(time, h, alpha=node)), [share], [drift])
            changes.append(solved(_combine(h * pushed, couplings, changes)))
        return Attempt(point + changes[-1], changes[-1])


class _Progress(NamedTuple):
    """Where some lanes are. All but the first two are (1, lane, ·).

    Attributes:
        lanes, stretches: (lane,) each one's number in the whole batch, and that of the stretch that it is in.
        time, h: since that stretch began, and the length of the next step.
        least: the size below which a state's error is no longer relative. It grows with the state.
        strain: how often the explicit method has been held back by its stability.
    """

    lanes: Tensor
    stretches: Tensor
    x: Tensor
    time: Tensor
    h: Tensor
    least: Tensor
    strain: Tensor

    def take(self, kept: Tensor) -> "_Progress":
        return _Progress(self.lanes[kept], self.stretches[kept], *(part[:, kept] for part in self[2:]))


@dataclass(frozen=True)
class AdaptiveSolver:
    """The control of the steps (Hairer, Nørsett and Wanner, "Solving ODEs I", 1993, section II.4).

    Attributes:
        tolerance: of a step's error, relative to the state.
        small: below this share of its scale, a state's error is absolute.
        safety, change: a step is this share of what the error allows, and within these multiples of the last.
        unstable, strained: a lane is stiff once h times its largest rate has passed the first number so many times.
        many_steps: it must also have more steps of that size ahead. Otherwise they are cheaper than implicit ones.
        most_steps: a lane fails after so many steps of one method, and the second number more for each stretch.
            A finer tolerance than the default gets more.
        shortest, blown_up: or with a step of this share of the time so far in its stretch, or with a state of this
            many times the largest scale.
        stragglers, grace: once only this share of the lanes is left, they get half as many steps again, and a few more
            as in `most_steps`. A sampler's worst proposals could otherwise take most of its time.
        check_every: lanes that have ended are dropped after so many steps. A device waits only then.
    """

    tolerance: float = 1e-5
    small: float = 1e-3
    safety: float = 0.85
    change: tuple[float, float] = (0.1, 6.0)
    unstable: float = 2.5
    strained: int = 1
    many_steps: int = 15
    most_steps: tuple[int, int] = (300, 60)
    shortest: float = 1e-9
    blown_up: float = 1e8
    stragglers: float = 0.0
    grace: tuple[int, int] = (10, 1)
    check_every: int = 3

    def solve(self, lanes: Lanes, x: Tensor, stretches: int, scale: Tensor) -> Tensor:
        """Return the (lane, stretch, state) states at the end of each stretch. They are NaN once a lane has failed.

        Args:
            x, scale: (lane, state) the first states, and (state,) their typical sizes.
        """
        ends = x.new_full((len(x), stretches + 1, x.shape[1]), torch.nan)
        numbers = torch.arange(len(x), device=x.device)
        zeros = x.new_zeros(1, len(x), 1)
        least = (self.small * scale).expand_as(x)[None].contiguous()
        start = _Progress(numbers, 0 * numbers, x[None], zeros, zeros + torch.inf, least, zeros)
        limit = self.blown_up * (scale + x.detach().abs().nan_to_num()).max()
        stiff = self._advance(DormandPrince(x), lanes, start, ends, limit) if stretches else []
        if stiff:
            rest = _Progress(*(torch.cat(parts, int(parts[0].ndim > 1)) for parts in zip(*stiff, strict=True)))
            self._advance(Rodas(), lanes.take(rest.lanes), rest._replace(strain=0 * rest.strain), ends, limit)
        return ends[:, :-1]

    def _advance(
        self, method: DormandPrince | Rodas, lanes: Lanes, now: _Progress, ends: Tensor, limit: Tensor
    ) -> list[_Progress]:
        """Fill in `ends`, whose last stretch is scrap. Return the lanes that were given up as stiff."""
        stretches = ends.shape[1] - 1
        stiff = []
        effort = max(1.0, AdaptiveSolver.tolerance / self.tolerance) ** (1 / method.order)
        last = round(effort * (self.most_steps[0] + self.most_steps[1] * stretches))
        for number in range(1, last):
            checks = number % self.check_every == 0 or number == stretches
            slope, duration = lanes.within(now.stretches.clamp_max(stretches - 1))
            to_go = duration * (stretches - now.stretches[:, None]) if checks else None
            now, has_arrived = self._step(method, slope, duration, now, to_go)
            ends[now.lanes, torch.where(has_arrived, now.stretches, stretches).clamp_max(stretches)] = now.x[0]
            now = now._replace(stretches=now.stretches + has_arrived)
            if not checks:
                continue
            is_sound = (now.h > self.shortest * (now.time + self.shortest * duration)) & (now.x.abs() < limit)
            goes_on = is_sound[0].all(1) & (now.stretches < stretches)
            is_stiff = goes_on & (now.strain[0, :, 0] >= self.strained)
            kept, given_up = (mask.nonzero()[:, 0] for mask in (goes_on & ~is_stiff, is_stiff))
            stiff += [now.take(given_up)] if len(given_up) else []
            if len(kept) <= self.stragglers * len(ends):
                last = min(last, round(1.5 * number) + self.grace[0] + self.grace[1] * stretches)
            if not len(kept) or number >= last:
                break
            if len(kept) < len(goes_on):
                now = now.take(kept)
                lanes = lanes.take(kept)
        return stiff

    def _step(
        self, method: DormandPrince | Rodas, slope: Slope, duration: Tensor, now: _Progress, to_go: Tensor | None
    ) -> tuple[_Progress, Tensor]:
        """Try a step in every lane. Return their progress, and (lane,) which have come to the end of a stretch.

        Args:
            to_go: about how much time each lane has left, if the step is to be tested for stiffness.
        """
        left = duration - now.time
        h = now.h.minimum(left)
        size = now.x.detach().abs().maximum(now.least)
        end, error, probe = method.attempt(slope, now.x, now.time, h, size)
        size = size.maximum(end.detach().abs())
        excess = ((error.detach() / size).abs().amax(2, keepdim=True) / self.tolerance).nan_to_num(torch.inf)
        is_accepted = excess <= 1
        has_arrived = is_accepted & (h >= left)
        proposed = h.detach() * (self.safety * excess ** (-1 / method.order)).clamp(*self.change)
        # A step that was cut short by the end of its stretch says little about the next.
        proposed = torch.where(has_arrived, proposed.maximum(now.h), proposed)
        strain = now.strain
        if to_go is not None and probe is not None:
            moved, response = ((part.detach() / size).abs().amax(2, keepdim=True) for part in probe)
            strain = strain + ((response > self.unstable * moved) & (self.many_steps * h < to_go))
        time = torch.where(has_arrived, 0.0, torch.addcmul(now.time, h, is_accepted))
        x = torch.where(is_accepted, end, now.x)
        least = now.least if to_go is None else now.least.maximum(self.small * x.detach().abs())
        return now._replace(x=x, time=time, h=proposed, least=least, strain=strain), has_arrived[0, :, 0]
