"""A level that can jump: rare, sudden and lasting shifts, which the process inside never sees."""

from collections.abc import Mapping
from dataclasses import dataclass, replace

import torch
from torch import Tensor
from torch.nn.functional import avg_pool1d, pad

from ...core.drawn_map import DrawnMap
from ...core.process import Chains, Conditioner, Origin, Process, per_chain
from ...core.smoothing import Smoothing
from ...core.wrapper import Wrapper
from ...data.gaps import interpolate_gaps
from ...data.trajectories import Trajectories
from ...support.random import RandomSource
from .process import Structural

#: A jump is believed once so many further rows have stayed with it.
CONFIRMING_ROWS = 2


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
    """

    significant: float = 8.0
    long: float = 2.0
    nearby: int = 10
    apart: int = 4
    most_jumps: int = 8
    margin: int = 10


JUMPS = JumpDetection()


def jumps_in(detector: Structural, past: Tensor) -> tuple[Tensor, Tensor]:
    """The jump into each of the latest rows, and then each step's surprise in standard errors once those are known.

    Both are (origin, state, age), newest first. Each jump is a step dummy, by generalised least squares.
    """
    steps = detector.filter_history(past, past[..., :0]).state[..., 1:].detach()
    precision = detector.precision()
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
    return sizes * ~doubtful * detector.scale[:, None], torch.where(doubtful, strength, surprise)


def jumps_along(detector: Structural, data: Trajectories) -> tuple[Tensor, Tensor]:
    """`jumps_in` for every row, as (time, state)."""
    stride = max(1, detector.memory - 2 * JUMPS.margin)
    window = (data.remaining - JUMPS.margin).clamp_min(0) // stride * stride
    ends, which = (torch.arange(len(data), device=window.device) + data.remaining - window).unique(return_inverse=True)
    ages = (data.remaining - window).clamp_max(detector.memory - 1)
    sizes, surprise = jumps_in(detector, data.pasts(ends, detector.memory + 1)[0])
    return sizes[which, :, ages] * (data.depths > 0)[:, None], surprise[which, :, ages]


def without_jumps(data: Trajectories, jumps: Tensor) -> Trajectories:
    """Each trajectory as if it had always been at its latest level."""
    so_far = jumps.cumsum(0)
    ends = torch.arange(len(data), device=jumps.device) + data.remaining
    return replace(data, states=data.states + so_far[ends] - so_far)


class Shifted(Wrapper, tag="shifted"):
    """y = the inner process + a level that jumps now and then.

    The inner process is given each history with its jumps taken out, at whichever of its levels is nearest to the one
    that it was fitted at. Its forecast is then moved to the latest level.

    Args:
        detector: a model of the series without its jumps.
        level: (state,) that of the last training rows.
        rate, size: (state,) the chance of a further jump at each step, and the standard deviation of one.
    """

    level: Tensor
    rate: Tensor
    size: Tensor

    def __init__(self, inner: Process, detector: Structural, level: Tensor, rate: Tensor, size: Tensor) -> None:
        super().__init__(inner)
        self.detector = detector
        self.gaussian = self.portable = False
        self.hold(level=level, rate=rate, size=size)

    def seen_by_inner(self, data: Trajectories) -> Trajectories:
        jumps = jumps_along(self.detector, data)[0]
        return without_jumps(data, jumps * (data.remaining >= CONFIRMING_ROWS)[:, None])

    def later_rows_for_inner(self, data: Trajectories) -> Trajectories:
        """Each trajectory without its jumps, at whichever of its levels is nearest to the inner process's."""
        jumps = jumps_along(self.detector, data)[0]
        parts = []
        for span in data.spans():
            levels = jumps[span].cumsum(0)
            rest = data.states[span] - levels
            distance = (rest[-self.detector.memory :].nanmean(0) + levels - self.level).abs().nan_to_num()
            parts.append(rest + levels.gather(0, distance.argmin(0, keepdim=True)))
        return replace(data, states=torch.cat(parts))

    def condition_on(self, data: Trajectories, conditioners: Mapping[str, Conditioner]) -> Process:
        rows = self.seen_by_inner(data)
        return self.changed(inner=self.inner.condition_on(rows, conditioners), level=latest_level(rows, self.detector))

    def sample_smoothed(self, problem: Smoothing) -> Tensor:
        data = problem.data
        rest = self.later_rows_for_inner(data)
        shifts = interpolate_gaps(replace(data, states=data.states - rest.states)).states.nan_to_num()
        inner = replace(problem, process=self.inner, training=self.seen_by_inner(problem.training), data=rest)
        return self.inner.sample_smoothed(inner) + shifts

    def context(self, gaps: bool) -> int:
        return max(self.inner.context(gaps), self.detector.context(gaps))

    def filter_history(self, past: Tensor, controls: Tensor) -> Origin:
        sizes = jumps_in(self.detector, past)[0]
        sizes[..., :CONFIRMING_ROWS] = 0
        since = pad(sizes, (1, max(0, past.shape[1] - sizes.shape[2]))).cumsum(2)[..., : past.shape[1]]
        past = past + since.flip(2).mT
        distance = (past.detach().nanmean(1) - self.level)[..., None] - since
        offset = since.gather(2, distance.abs().nan_to_num().argmin(2, keepdim=True)).mT
        return Origin([self.inner.filter_history(past - offset, controls), offset])

    def begin(self, origin: Origin, chains: int, controls: Tensor, rng: RandomSource | None) -> Chains:
        inner, offset = origin.state
        begun = self.inner.begin(inner, chains, controls, rng)
        return Chains(begun.size, begun, parameters=per_chain(offset, begun.size))

    def simulate(self, chains: Chains, controls: Tensor, rng: RandomSource | None) -> tuple[Chains, Tensor]:
        inner, values = self.inner.simulate(chains.state, controls, rng)
        offsets = chains.parameters
        if rng is not None:
            source = rng.spawn("jumps", chains.lead)
            jumps = (source.uniform(values.shape) < self.rate) * self.size * source.normal(values.shape)
            offsets = offsets + jumps.cumsum(1)
        return Chains(chains.size, inner, None, offsets[:, -1:], lead=inner.lead, left=inner.left), values + offsets

    def sample_dynamics(self, draws: int, rng: RandomSource, example: Chains, controls: int) -> DrawnMap:
        return _AtOneLevel(self.inner.sample_dynamics(draws, rng, example.state, controls))


class _AtOneLevel(DrawnMap):
    """The inner process's dynamics, which knows only the level that it was fitted at."""

    def __init__(self, inner: DrawnMap) -> None:
        super().__init__(inner.draws, inner.size, observed=inner.observed)
        self.inner = inner

    def forward(self, x: Tensor, u: Tensor) -> Tensor:
        return self.inner(x, u)

    def vector_field(self, x: Tensor, u: Tensor) -> Tensor:
        return self.inner.vector_field(x, u)

    def observe(self, x: Tensor) -> Tensor:
        return self.inner.observe(x)

    def state_of(self, chains: Chains) -> Tensor:
        return self.inner.state_of(chains.state)


def latest_level(data: Trajectories, detector: Structural) -> Tensor:
    """(state,) the mean of as many of the last rows as a history has."""
    return data.states[-detector.memory :].nanmean(0).nan_to_num()
