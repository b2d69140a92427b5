"""Gaps, for a process that has no filter of its own."""

from functools import partial

import torch
from torch import Tensor

from ..core.process import Chains, Origin, map_tensors, per_chain
from ..core.rollout import simulate_paths
from ..core.wrapper import Wrapper
from ..data.gaps import interpolate
from ..data.trajectories import Trajectories
from ..linear.completion import impute_gaps
from ..support.errors import InputError
from ..support.random import RandomSource


class Filled(Wrapper, tag="filled"):
    """A gap takes the process's own forecast of it.

    Chains begin before any wholly missing rows at the end of a history, and step through those with their noise. So
    an origin's state is the inner origin and the number of such rows, and its controls are those rows'.

    Attributes:
        run_up: gaps in this many rows before the process's own are forecast too. Earlier ones are interpolated.
    """

    run_up = 8

    def seen_by_inner(self, data: Trajectories) -> Trajectories:
        return impute_gaps(data, self.lags)

    def filter_history(self, past: Tensor, controls: Tensor) -> Origin:
        rows = self.inner.context(False)
        if past.is_meta or not past[:, -rows:].isnan().any():
            return Origin([self.inner.filter_history(past[:, -rows:], controls[:, -rows:]), None])
        seen = (~past.isnan()).any(2)
        if not seen.any(1).all():
            raise InputError("A history has no observed value in the rows that the model reads. Give a longer one.")
        missing = seen.flip(1).byte().argmax(1)
        # Each history is moved along, so that it ends on an observation.
        index = (torch.arange(past.shape[1], device=past.device) - missing[:, None]).clamp_min(0)
        driving = controls.take_along_dim(index[..., None], 1)
        states = self._forecast_gaps(past.take_along_dim(index[..., None], 1), driving)
        origin = self.inner.filter_history(states[:, -rows:], driving[:, -rows:])
        most = int(missing.max())
        if not most:
            return Origin([origin, None])
        return Origin([origin, missing], None, controls[:, -most - 1 : -1].nan_to_num())

    def _forecast_gaps(self, past: Tensor, controls: Tensor) -> Tensor:
        inner = self.inner
        rows = inner.context(False)
        gaps = past.isnan()
        states = interpolate(torch.where(gaps.all(1, keepdim=True), past.nanmean((1, 2), True), past))[0]
        wanted = gaps & ((~gaps).any(2).cumsum(1) > inner.lags)[..., None]
        for row in wanted.any(2).any(0).nonzero()[:, 0].tolist():
            if row >= max(inner.lags, past.shape[1] - rows - self.run_up):
                before = slice(max(0, row - rows), row)
                origin = inner.filter_history(states[:, before], controls[:, before])
                ahead = inner.readout(simulate_paths(inner, origin, controls[:, row - 1 : row].nan_to_num()))[:, 0]
                states = states.select_scatter(torch.where(wanted[:, row], ahead, states[:, row]), 1, row)
        return states

    def begin(self, origin: Origin, chains: int, controls: Tensor, rng: RandomSource | None) -> Chains:
        inner, missing = origin.state
        if origin.controls is None:
            return self.inner.begin(inner, chains, controls, rng)
        if inner.rows is not None:
            inner = inner._replace(rows=inner.rows - missing)
        begun = self.inner.begin(inner, chains, controls, rng)
        for row, control in enumerate(origin.controls.split(1, 1)):
            due = missing >= origin.controls.shape[1] - row
            moved = self.inner.simulate(begun, control, rng)[0]
            begun = begun._replace(state=map_tensors(partial(_either, due), moved.state, begun.state))
        return begun

    def marginals(self, origin: Origin, controls: Tensor) -> tuple[Tensor, Tensor] | None:
        return self.inner.marginals(origin.state[0], controls) if origin.controls is None else None


def _either(chosen: Tensor, new: Tensor, old: Tensor) -> Tensor:
    """`new` for the chains of the `chosen` origins, and `old` for the others."""
    return torch.where(per_chain(chosen, len(new)).reshape(-1, *[1] * (new.ndim - 1)), new, old)
