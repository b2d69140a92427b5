"""A process that runs on POD coefficients."""

from typing import Any

from torch import Tensor

from ..core.process import Chains, Process, Wrapper
from ..core.readout import Readout
from ..data.gaps import interpolated
from ..data.trajectories import Trajectories, evenly, moments, nonzero
from ..linear.pod import POD
from ..support.random import RandomSource


def _project(pod: POD, states: Tensor, unit: Tensor | None) -> Tensor:
    basis = pod.basis if unit is None else pod.basis / unit
    gaps = states.isnan()
    if not gaps.any():
        return states @ basis.mT - pod.mean @ pod.basis.mT
    centred = (states if unit is None else states / unit) - pod.mean
    scores = centred @ pod.basis.mT
    partial = gaps.any(-1) & ~gaps.all(-1)
    return scores.index_put((partial,), pod.scores_of_parts(centred[partial]))


def coefficients(pod: POD, data: Trajectories, unit: Tensor | None = None) -> Trajectories:
    """The same rows in POD coordinates. A row that is wholly missing stays so."""
    return data.with_states(_project(pod, data.states, unit))


def standardised_pod(data: Trajectories, most: int) -> tuple[POD, Tensor]:
    """At most this many modes of the columns in their own standard deviations, and those."""
    unit = nonzero(moments(data.states)[1])
    states = evenly(interpolated(data).states, 2000) / unit
    return POD(most).fit_states(states, data.layout, quiet=True), unit


class Reduced(Wrapper, tag="reduced"):
    """What the basis leaves out is independent noise in the output.

    Args:
        unit: (state,) what the columns were divided by before the basis was found; or None.
    """

    unit: Tensor | None

    def __init__(self, inner: Process, pod: POD, unit: Tensor | None = None) -> None:
        super().__init__(inner)
        parts = pod.basis, pod.mean, pod.residual_variances.sqrt()
        self.pod = pod
        self.readout = Readout(*(part if unit is None else part * unit for part in parts))
        self.hold(unit=unit)

    def seen_by_inner(self, data: Trajectories) -> Trajectories:
        return coefficients(self.pod, data, self.unit)

    def locate(self, past: Tensor, controls: Tensor) -> tuple[Any, ...]:
        return self.inner.locate(_project(self.pod, past, self.unit), controls)

    def simulate(self, chains: Chains, controls: Tensor, rng: RandomSource | None) -> tuple[Chains, Tensor]:
        return self.inner.observed(chains, controls, rng)

    def describe(self) -> dict[str, object]:
        return {"POD rank": len(self.pod.basis), **self.inner.describe()}
