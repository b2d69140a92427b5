"""A memory of the controls, for a process that reads only the current row of them."""

from dataclasses import dataclass, replace
from typing import Any

import torch
from torch import Tensor

from ..core.drawn_map import DrawnMap
from ..core.process import Chains, Origin, Process, per_chain
from ..core.wrapper import Wrapper
from ..data.trajectories import Trajectories
from ..linear.delays import input_delay
from ..support.errors import InputError
from ..support.random import RandomSource


def _stacked(controls: Tensor, lags: int, dead_time: int) -> Tensor:
    """(..., time, control) as (..., time − lags + 1, (lags − dead_time) · control), the newest rows first."""
    return controls.unfold(-2, lags, 1)[..., : lags - dead_time].flip(-1).mT.flatten(-2)


def with_past_controls(data: Trajectories, lags: int, dead_time: int) -> Trajectories:
    """The rows that have `lags` rows of controls behind them, with those as their controls."""
    if max(data.lengths) <= lags:
        raise InputError(f"Too few rows: {max(data.lengths)} cannot show {lags} control lags. Lower control_lags.")
    controls = _stacked(torch.nn.functional.pad(data.controls, (0, 0, lags - 1, 0)), lags, dead_time)
    layout = replace(data.layout, num_controls=controls.shape[1], control_names=None, covariates=None, month_days=())
    return replace(data, controls=controls, layout=layout).select(*((s.start + lags - 1, s.stop) for s in data.spans()))


def held_controls(past: Tensor, future: Tensor) -> Tensor:
    """Past controls, with the first future one standing in for those that are unknown."""
    return torch.where(past.isnan(), future[:, :1], past)


class LaggedMap(DrawnMap):
    """A map whose state is another's, and then the last `control_lags` − 1 rows of the controls, oldest first."""

    def __init__(self, inner: DrawnMap, control_lags: int, dead_time: int, controls: int) -> None:
        super().__init__(inner.draws, inner.size + (control_lags - 1) * controls, observed=False)
        self.inner = inner
        self.control_lags = control_lags
        self.dead_time = dead_time

    def forward(self, x: Tensor, u: Tensor) -> Tensor:
        state, recent = x.tensor_split([self.inner.size], -1)
        rows = torch.cat([recent, u], -1).unflatten(-1, (self.control_lags, -1))
        acting = rows[..., : self.control_lags - self.dead_time, :].flip(-2).flatten(-2)
        return torch.cat([self.inner(state, acting), rows[..., 1:, :].flatten(-2)], -1)

    def observe(self, x: Tensor) -> Tensor:
        return self.inner.observe(x[..., : self.inner.size])

    def state_of(self, chains: Chains) -> Tensor:
        states = self.inner.state_of(chains.state)
        return torch.cat([states, per_chain(chains.parameters.flatten(1), len(states))], 1)


class Lagged(Wrapper, tag="lagged"):
    """The inner process is driven by u[t − dead_time], ..., u[t − control_lags + 1] in place of u[t].

    Args:
        control_lags: how many rows of the controls are remembered, the current one among them.
        dead_time: how many of the newest are not passed on, since they have yet to act.
    """

    def __init__(self, inner: Process, control_lags: int, dead_time: int) -> None:
        super().__init__(inner)
        self.control_lags = control_lags
        self.dead_time = dead_time
        self.guesses_controls = True

    def seen_by_inner(self, data: Trajectories) -> Trajectories:
        return with_past_controls(data, self.control_lags, self.dead_time)

    def context(self, gaps: bool) -> int:
        return self.inner.context(gaps) + self.control_lags - 1

    def filter_history(self, past: Tensor, controls: Tensor) -> Origin:
        """Controls from before a history began are taken to equal its first."""
        length = past.shape[1]
        rows = self.inner.lags if controls.isnan().any() else max(self.inner.lags, length - self.control_lags + 1)
        index = torch.arange(length - rows - self.control_lags + 1, length, device=past.device)
        controls = controls[:, index.clamp_min(0)]
        stacked = _stacked(controls.nan_to_num(), self.control_lags, self.dead_time)
        inner = self.inner.filter_history(past[:, -rows:], stacked)
        return Origin([inner], inner.root, controls[:, -self.control_lags : -1])

    def _extended(self, recent: Tensor | None, controls: Tensor) -> tuple[Tensor, Tensor]:
        """The inner process's controls for some steps, and the rows to remember after them."""
        assert recent is not None
        joined = torch.cat([held_controls(recent, controls), controls], 1)
        return _stacked(joined, self.control_lags, self.dead_time), joined[:, controls.shape[1] :]

    def begin(self, origin: Origin, chains: int, controls: Tensor, rng: RandomSource | None) -> Chains:
        assert origin.controls is not None
        begun = self.inner.begin(origin.state[0], chains, self._extended(origin.controls, controls)[0], rng)
        return Chains(begun.size, begun, parameters=held_controls(origin.controls, controls))

    def simulate(self, chains: Chains, controls: Tensor, rng: RandomSource | None) -> tuple[Chains, Tensor]:
        stacked, recent = self._extended(chains.parameters, controls)
        inner, outputs = self.inner.simulate(chains.state, stacked, rng)
        return chains._replace(state=inner, parameters=recent, lead=inner.lead, left=inner.left), outputs

    def marginals(self, origin: Origin, controls: Tensor) -> tuple[Tensor, Tensor] | None:
        return self.inner.marginals(origin.state[0], self._extended(origin.controls, controls)[0])

    def sample_dynamics(self, draws: int, rng: RandomSource, example: Chains, controls: int) -> DrawnMap:
        inner = self.inner.sample_dynamics(draws, rng, example.state, controls * (self.control_lags - self.dead_time))
        return LaggedMap(inner, self.control_lags, self.dead_time, controls)

    def describe(self) -> dict[str, Any]:
        return {**self.inner.describe(), "control_lags": self.control_lags, "dead time": self.dead_time}


@dataclass(frozen=True)
class PastControls:
    """Show a candidate several past rows of the controls; see `Lagged`."""

    lags: int
    dead_time: int = 0

    @classmethod
    def options(cls, data: Trajectories) -> list["PastControls"]:
        """What a linear model suggests, and then some longer and shorter memories."""
        lags, dead = input_delay(data)
        spans = (lags - dead, lags - dead + 2, 2, 4, 8) if data.controls.shape[1] else ()
        found = (cls(dead + span, dead) for span in spans if 1 < dead + span <= max(data.lengths) / 3)
        return list(dict.fromkeys(found))

    @property
    def name(self) -> str:
        return f"{self.lags} control lags" + (f" with {self.dead_time} dead" if self.dead_time else "")

    def of(self, data: Trajectories) -> Trajectories:
        return with_past_controls(data, self.lags, self.dead_time)

    def wrap(self, inner: Process, data: Trajectories) -> Wrapper:
        return Lagged(inner, self.lags, self.dead_time)
