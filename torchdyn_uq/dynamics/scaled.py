"""A process that runs on the logarithm of its data."""

from dataclasses import replace
from typing import Any

import torch
from torch import Tensor

from ..core.process import Chains, Process, Wrapper
from ..core.readout import Readout
from ..data.trajectories import Trajectories
from ..support.random import Draws

#: No value passes this many times the largest in training, however far its logarithm wanders.
HIGHEST = 30.0


def log_units(data: Trajectories) -> Tensor:
    """(state,) a small value of each column that is never negative and varies by a fair factor; 0 for the others."""
    positive = data.states.masked_fill(~(data.states > 0), torch.nan)
    lowest, highest = data.states.nan_to_num(torch.inf).amin(0), data.states.nan_to_num(-torch.inf).amax(0)
    unit = torch.where(lowest > 0, lowest / 2, positive.nanquantile(0.2, dim=0)).nan_to_num()
    return unit.maximum(highest / 1e4) * ((lowest >= 0) & (highest > 1.2 * lowest)) * (not data.layout.is_complex)


def to_log(values: Tensor, unit: Tensor) -> Tensor:
    """arcsinh(value / unit): the logarithm, but finite at zero and below it. Columns with no unit pass through."""
    return torch.where(unit > 0, (values / torch.where(unit > 0, unit, 1.0)).asinh(), values)


class Logarithmic(Wrapper, tag="logarithmic"):
    """
    Args:
        unit: (state,) see `log_units`.
        top: (state,) the largest training values.
    """

    unit: Tensor
    top: Tensor

    def __init__(self, inner: Process, unit: Tensor, top: Tensor) -> None:
        super().__init__(inner)
        self.readout = Readout()
        self.hold(unit=unit, top=top)

    def seen_by_inner(self, data: Trajectories) -> Trajectories:
        return replace(data, states=to_log(data.states, self.unit))

    def locate(self, past: Tensor, controls: Tensor) -> tuple[Any, ...]:
        return self.inner.locate(to_log(past, self.unit), controls)

    def simulate(self, chains: Chains, controls: Tensor, draws: Draws | None) -> tuple[Chains, Tensor]:
        chains, values = self.inner.observed(chains, controls, draws)
        logged = self.unit > 0
        held = torch.where(logged, values, 0.0).clamp_min(-1).minimum(to_log(HIGHEST * self.top, self.unit) * logged)
        return chains, torch.where(logged, self.unit * held.sinh(), values)

    def describe(self) -> dict[str, object]:
        return {"scale": "logarithm", **self.inner.describe()}
