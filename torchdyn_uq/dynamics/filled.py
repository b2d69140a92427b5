"""Gaps, for a process that has no filter of its own."""

import torch
from torch import Tensor

from ..core.process import Chains, Origin, Process, Wrapper, combine
from ..core.rollout import paths
from ..data.gaps import interpolate
from ..data.trajectories import Trajectories
from ..linear.completion import impute_gaps
from ..support.errors import InputError
from ..support.random import RandomSource

#: Gaps in this many rows before a process's own are stepped through too. Earlier ones are interpolated.
RUN_UP = 8


class Filled(Wrapper, tag="filled"):
    """A gap takes the process's own forecast of it. Chains begin before any wholly missing rows at the end, and step
    through those with their noise."""

    incidental = True

    def __init__(self, inner: Process) -> None:
        super().__init__(inner)
        self.gaussian = inner.gaussian

    def seen_by_inner(self, data: Trajectories) -> Trajectories:
        return impute_gaps(data, self.lags)

    def locate(self, past: Tensor, controls: Tensor) -> Origin:
        rows = self.inner.context(False)
        inner = self.inner
        if past.is_meta or not past[:, -rows:].isnan().any():
            return Origin([Origin(*inner.locate(past[:, -rows:], controls[:, -rows:])), None])
        seen = (~past.isnan()).any(2)
        if not seen.any(1).all():
            raise InputError("A history has no observed value in the rows that the model reads. Give a longer one.")
        missing = seen.flip(1).byte().argmax(1)
        late = torch.arange(past.shape[1], device=past.device) - missing[:, None]
        observed, driving = (x.take_along_dim(late.clamp_min(0)[..., None], 1) for x in (past, controls))
        states = interpolate(
            torch.where(observed.isnan().all(1, keepdim=True), observed.nanmean((1, 2), True), observed)
        )[0]
        wanted = observed.isnan() & (seen.take_along_dim(late.clamp_min(0), 1).cumsum(1) > inner.lags)[..., None]
        for row in wanted.any(2).any(0).nonzero()[:, 0].tolist():
            if row >= max(inner.lags, past.shape[1] - rows - RUN_UP):
                before = slice(max(0, row - rows), row)
                origin = Origin(*inner.locate(states[:, before], driving[:, before]))
                ahead = inner.readout(paths(inner, origin, driving[:, row - 1 : row].nan_to_num()))[:, 0]
                states = states.select_scatter(torch.where(wanted[:, row], ahead, states[:, row]), 1, row)
        origin = Origin(*inner.locate(states[:, -rows:], driving[:, -rows:]))
        most = int(missing.max())
        return (
            Origin([origin, missing], None, controls[:, -most - 1 : -1].nan_to_num())
            if most
            else Origin([origin, None])
        )

    def begin(self, origin: Origin, chains: int, controls: Tensor, rng: RandomSource | None) -> Chains:
        located, missing = origin.state
        begun = self.inner.begin(located, chains, controls, rng)
        for ago, control in enumerate(() if origin.controls is None else origin.controls.split(1, 1)):
            assert origin.controls is not None
            due = missing >= origin.controls.shape[1] - ago

            def either(new: Tensor, old: Tensor, due: Tensor = due) -> Tensor:
                return torch.where(
                    due.repeat_interleave(len(new) // len(due)).reshape(-1, *[1] * (new.ndim - 1)), new, old
                )

            begun = begun._replace(
                state=combine(either, self.inner.simulate(begun, control, rng)[0].state, begun.state)
            )
        return begun

    def simulate(self, chains: Chains, controls: Tensor, rng: RandomSource | None) -> tuple[Chains, Tensor]:
        return self.inner.simulate(chains, controls, rng)

    def marginals(self, origin: Origin, controls: Tensor) -> tuple[Tensor, Tensor] | None:
        return self.inner.marginals(origin.state[0], controls) if origin.controls is None else None
