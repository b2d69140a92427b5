"""A memory of the controls, for a process that reads only the current row of them."""

from dataclasses import replace
from typing import Any

import torch
from torch import Tensor

from ..core.process import Chains, Origin, Process, Wrapper
from ..data.trajectories import Trajectories
from ..support.errors import InputError
from ..support.random import RandomSource
from .windows import held_controls


def _stacked(controls: Tensor, lags: int, dead_time: int) -> Tensor:
    """(..., time, control) as (..., time − lags + 1, (lags − dead_time) · control), the newest rows first."""
    return controls.unfold(-2, lags, 1)[..., : lags - dead_time].flip(-1).mT.flatten(-2)


def with_past_controls(data: Trajectories, lags: int, dead_time: int) -> Trajectories:
    """The rows that have `lags` rows of controls behind them, with those as their controls."""
    if max(data.lengths) <= lags:
        raise InputError(f"Too few rows: {max(data.lengths)} cannot show {lags} control lags. Lower control_lags.")
    controls = _stacked(torch.nn.functional.pad(data.controls, (0, 0, lags - 1, 0)), lags, dead_time)
    layout = replace(data.layout, num_controls=controls.shape[1], control_names=None)
    return replace(data, controls=controls, layout=layout).select(*((s.start + lags - 1, s.stop) for s in data.spans()))


class Lagged(Wrapper, tag="lagged"):
    """
    Args:
        control_lags: how many rows of the controls are remembered, the current one among them.
        dead_time: how many of the newest are not passed on, since they have yet to act.
    """

    incidental = True

    def __init__(self, inner: Process, control_lags: int, dead_time: int) -> None:
        super().__init__(inner)
        self.control_lags = control_lags
        self.dead_time = dead_time
        self.gaussian = inner.gaussian
        self.guesses_controls = True

    def seen_by_inner(self, data: Trajectories) -> Trajectories:
        return with_past_controls(data, self.control_lags, self.dead_time)

    def context(self, gaps: bool) -> int:
        return self.inner.context(gaps) + self.control_lags - 1

    def locate(self, past: Tensor, controls: Tensor) -> Origin:
        """Controls from before a history began are taken to equal its first."""
        rows = (
            self.inner.lags if controls.isnan().any() else max(self.inner.lags, past.shape[1] - self.control_lags + 1)
        )
        index = torch.arange(past.shape[1] - rows - self.control_lags + 1, past.shape[1], device=past.device)
        controls = controls[:, index.clamp_min(0)]
        inner = self.inner.locate(past[:, -rows:], _stacked(controls.nan_to_num(), self.control_lags, self.dead_time))
        own = Origin(*inner)
        return Origin([own], own.root, controls[:, -self.control_lags : -1])

    def _extended(self, recent: Tensor | None, controls: Tensor) -> tuple[Tensor, Tensor]:
        """The inner process's controls for some steps, and the rows to remember after them."""
        assert recent is not None
        joined = torch.cat([held_controls(recent, controls), controls], 1)
        return _stacked(joined, self.control_lags, self.dead_time), joined[:, controls.shape[1] :]

    def begin(self, origin: Origin, chains: int, controls: Tensor, rng: RandomSource | None) -> Chains:
        begun = self.inner.begin(origin.state[0], chains, self._extended(origin.controls, controls)[0], rng)
        return Chains(begun.size, begun, {"controls": origin.controls})

    def simulate(self, chains: Chains, controls: Tensor, rng: RandomSource | None) -> tuple[Chains, Tensor]:
        stacked, recent = self._extended(chains.own["controls"], controls)
        inner, outputs = self.inner.simulate(chains.state, stacked, rng)
        return Chains(chains.size, inner, {"controls": recent}, inner.lead, inner.left), outputs

    def marginals(self, origin: Origin, controls: Tensor) -> tuple[Tensor, Tensor] | None:
        return self.inner.marginals(origin.state[0], self._extended(origin.controls, controls)[0])

    def describe(self) -> dict[str, Any]:
        return {**self.inner.describe(), "control_lags": self.control_lags, "dead time": self.dead_time}
