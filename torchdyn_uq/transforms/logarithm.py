"""A process that runs on the logarithm of its data."""

from dataclasses import dataclass, replace

import torch
from torch import Tensor

from ..core.process import Chains, Origin, Process, per_chain
from ..core.wrapper import CoordinateChange, Wrapper
from ..data.trajectories import Trajectories, column_range
from ..support.random import RandomSource


def log_units(data: Trajectories) -> Tensor:
    """(state,) a small value of each column that is never negative and varies by a fair factor; 0 for the others."""
    positive = data.states.masked_fill(~(data.states > 0), torch.nan)
    lowest, highest = column_range(data.states)
    unit = torch.where(lowest > 0, lowest / 2, positive.nanquantile(0.2, dim=0)).nan_to_num()
    return unit.maximum(highest / 1e4) * ((lowest >= 0) & (highest > 1.2 * lowest)) * (not data.layout.is_complex)


def to_log(values: Tensor, unit: Tensor) -> Tensor:
    """arcsinh(value / unit): the logarithm, but finite at zero and below it. Columns with no unit pass through."""
    return torch.where(unit > 0, (values / torch.where(unit > 0, unit, 1.0)).asinh(), values)


class Logarithmic(CoordinateChange, tag="logarithmic"):
    """In a forecast, above the largest value seen so far, the way back from the logarithm is its tangent.

    So a rate of growth is not compounded: few last, and one that does not costs far more than one that is missed.

    Args:
        unit: (state,) see `log_units`.
        top: (state,) the largest training values.
    """

    unit: Tensor
    top: Tensor

    def __init__(self, inner: Process, unit: Tensor, top: Tensor) -> None:
        super().__init__(inner, len(unit))
        self.hold(unit=unit, top=top)

    def encode(self, y: Tensor) -> Tensor:
        return to_log(y, self.unit)

    def decode(self, z: Tensor, near: Tensor | None = None) -> Tensor:
        logged = self.unit > 0
        return torch.where(logged, self.unit * (z * logged).sinh(), z)

    def inner_chains(self, chains: Chains) -> Chains:
        return chains.state

    def seen_by_inner(self, data: Trajectories) -> Trajectories:
        return replace(data, states=self.encode(data.states))

    def filter_history(self, past: Tensor, controls: Tensor) -> Origin:
        inner = super().filter_history(past, controls)
        top = self.encode(past.detach().nan_to_num().amax(1).maximum(self.top)) * (self.unit > 0)
        return Origin([inner, top], inner.root)

    def begin(self, origin: Origin, chains: int, controls: Tensor, rng: RandomSource | None) -> Chains:
        inner, top = origin.state
        begun = self.inner.begin(inner, chains, controls, rng)
        return Chains(begun.size, begun, parameters=per_chain(top, begun.size)[:, None])

    def simulate(self, chains: Chains, controls: Tensor, rng: RandomSource | None) -> tuple[Chains, Tensor]:
        inner, values = self.inner.simulate_observations(chains.state, controls, rng)
        logged = self.unit > 0
        top = chains.parameters
        within = torch.where(logged, values, 0.0).clamp_min(-1).minimum(top)
        plain = self.unit * torch.addcmul(within.sinh(), (values - top).clamp_min(0), top.cosh())
        return chains._replace(state=inner, lead=inner.lead, left=inner.left), torch.where(logged, plain, values)

    def describe(self) -> dict[str, object]:
        return {"scale": "logarithm", **self.inner.describe()}


@dataclass(frozen=True, eq=False)
class LogScale:
    """Show a candidate the logarithm of each column that has a `unit`; see `log_units`."""

    unit: Tensor
    name = "on a log scale"

    def of(self, data: Trajectories) -> Trajectories:
        return replace(data, states=to_log(data.states, self.unit))

    def wrap(self, inner: Process, data: Trajectories) -> Wrapper:
        return Logarithmic(inner, self.unit, data.states.nan_to_num().amax(0))
