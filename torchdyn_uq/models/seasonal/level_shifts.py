"""A level that can jump: rare and sudden shifts, which may or may not last, and which the process inside never sees."""

from collections.abc import Mapping
from dataclasses import replace

import torch
from torch import Tensor
from torch.nn.functional import pad

from ...core.drawn_map import DrawnMap
from ...core.process import Chains, Conditioner, Origin, Process, per_chain
from ...core.smoothing import Smoothing
from ...core.wrapper import Wrapper
from ...data.gaps import interpolate_gaps
from ...data.trajectories import Trajectories
from ...support.random import RandomSource
from .jump_fates import Fates, LatestJump
from .jumps import jumps_along, jumps_in, without_jumps
from .process import Structural

#: Files of release 0.3 hold no fates. They keep their forecasts, except from a jump that is fresher than this.
RELEASED_FATES = Fates(permanent_after=10)


class Shifted(Wrapper, tag="shifted"):
    """y = the inner process + a level that jumps now and then.

    The inner process is given each history with its jumps taken out, at whichever of its levels is nearest to the one
    that it was fitted at. Its forecast is then moved to the latest level, from which some chains go back.

    Args:
        detector: a model of the series without its jumps.
        level: (state,) that of the last training rows.
        rate, size: (state,) the chance of a further jump at each step, and the standard deviation of one.
        fates: what became of the jumps that it has seen.
    """

    level: Tensor
    rate: Tensor
    size: Tensor

    def __init__(
        self,
        inner: Process,
        detector: Structural,
        level: Tensor,
        rate: Tensor,
        size: Tensor,
        fates: Fates = RELEASED_FATES,
    ) -> None:
        super().__init__(inner)
        self.detector = detector
        self.fates = fates
        self.gaussian = self.portable = False
        self.hold(level=level, rate=rate, size=size)

    def seen_by_inner(self, data: Trajectories) -> Trajectories:
        return without_jumps(data, jumps_along(self.detector, data).steps)

    def later_rows_for_inner(self, data: Trajectories) -> Trajectories:
        """Each trajectory without its jumps, at whichever of its levels is nearest to the inner process's."""
        steps = jumps_along(self.detector, data).steps
        parts = []
        for span in data.spans():
            levels = steps[span].cumsum(0)
            rest = data.states[span] - levels
            distance = (rest[-self.detector.memory :].nanmean(0) + levels - self.level).abs().nan_to_num()
            parts.append(rest + levels.gather(0, distance.argmin(0, keepdim=True)))
        return replace(data, states=torch.cat(parts))

    def condition_on(self, data: Trajectories, conditioners: Mapping[str, Conditioner]) -> Process:
        jumps = jumps_along(self.detector, data)
        rows = without_jumps(data, jumps.steps)
        inner = self.inner.condition_on(rows, conditioners)
        return self.changed(inner=inner, level=latest_level(rows, self.detector), fates=Fates.of(jumps, data))

    def sample_smoothed(self, problem: Smoothing) -> Tensor:
        data = problem.data
        rest = self.later_rows_for_inner(data)
        shifts = interpolate_gaps(replace(data, states=data.states - rest.states)).states.nan_to_num()
        inner = replace(problem, process=self.inner, training=self.seen_by_inner(problem.training), data=rest)
        return self.inner.sample_smoothed(inner) + shifts

    def context(self, gaps: bool) -> int:
        return max(self.inner.context(gaps), self.detector.context(gaps))

    def filter_history(self, past: Tensor, controls: Tensor) -> Origin:
        jumps = jumps_in(self.detector, past)
        since = pad(jumps.steps, (1, max(0, past.shape[1] - jumps.steps.shape[2]))).cumsum(2)[..., : past.shape[1]]
        past = past + since.flip(2).mT
        distance = (past.detach().nanmean(1) - self.level)[..., None] - since
        offset = since.gather(2, distance.abs().nan_to_num().argmin(2, keepdim=True)).mT
        return Origin([self.inner.filter_history(past - offset, controls), offset, LatestJump.of(jumps)])

    def begin(self, origin: Origin, chains: int, controls: Tensor, rng: RandomSource | None) -> Chains:
        inner, offset, latest = origin.state
        begun = self.inner.begin(inner, chains, controls, rng)
        latest = LatestJump(*(per_chain(part, begun.size) for part in latest))
        returns = self.fates.sample_returns(latest, rng and rng.spawn("fates"))
        return Chains(begun.size, begun, parameters=(per_chain(offset, begun.size), returns))

    def simulate(self, chains: Chains, controls: Tensor, rng: RandomSource | None) -> tuple[Chains, Tensor]:
        inner, values = self.inner.simulate(chains.state, controls, rng)
        offsets, returns = chains.parameters
        leads = torch.arange(chains.lead + 1, chains.lead + 1 + values.shape[1], device=values.device)
        values = values + returns.at(leads)
        if rng is not None:
            source = rng.spawn("jumps", chains.lead)
            jumps = (source.uniform(values.shape) < self.rate) * self.size * source.normal(values.shape)
            offsets = offsets + jumps.cumsum(1)
        kept = offsets[:, -1:], returns
        return Chains(chains.size, inner, None, kept, lead=inner.lead, left=inner.left), values + offsets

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
