"""A process that runs on POD coefficients."""

from dataclasses import dataclass

from torch import Tensor

from ..core.process import Chains, Origin, Process
from ..core.readout import Readout
from ..core.wrapper import Projection, Wrapper
from ..data.gaps import interpolate_gaps
from ..data.trajectories import Trajectories, moments, nonzero, thin_to
from ..linear.pod import POD
from ..support.random import RandomSource


def _project_complete(pod: POD, states: Tensor, unit: Tensor | None) -> Tensor:
    basis = pod.basis if unit is None else pod.basis / unit
    return states @ basis.mT - pod.mean @ pod.basis.mT


def _project(pod: POD, states: Tensor, unit: Tensor | None) -> Tensor:
    gaps = states.isnan()
    if not gaps.any():
        return _project_complete(pod, states, unit)
    centred = (states if unit is None else states / unit) - pod.mean
    scores = centred @ pod.basis.mT
    partial = gaps.any(-1) & ~gaps.all(-1)
    return scores.index_put((partial,), pod.scores_of_parts(centred[partial]))


def pod_coefficients(pod: POD, data: Trajectories, unit: Tensor | None = None) -> Trajectories:
    """Project rows on the modes. A row that is wholly missing stays so."""
    return data.with_states(_project(pod, data.states, unit))


def standardised_pod(data: Trajectories, most: int) -> tuple[POD, Tensor]:
    """At most this many modes of the columns in their own standard deviations, and those."""
    unit = nonzero(moments(data.states)[1])
    states = thin_to(interpolate_gaps(data).states, 2000) / unit
    return POD(most).fit_states(states, data.layout, quiet=True), unit


class Reduced(Projection, tag="reduced"):
    """y = mean + z · basis + noise, where the noise is independent and stands for what the basis leaves out.

    Args:
        unit: (state,) what the columns were divided by before the basis was found; or None.
    """

    unit: Tensor | None

    def __init__(self, inner: Process, pod: POD, unit: Tensor | None = None) -> None:
        super().__init__(inner, len(pod.mean))
        parts = pod.basis, pod.mean, pod.residual_variances.sqrt()
        matrix, offset, noise = (part if unit is None else part * unit for part in parts)
        self.pod = pod
        self.readout = Readout(matrix, offset, noise)
        self.hold(unit=unit)

    def encode(self, y: Tensor) -> Tensor:
        return _project_complete(self.pod, y, self.unit)

    def decode(self, z: Tensor, near: Tensor | None = None) -> Tensor:
        return self.readout(z)

    def seen_by_inner(self, data: Trajectories) -> Trajectories:
        return pod_coefficients(self.pod, data, self.unit)

    def filter_history(self, past: Tensor, controls: Tensor) -> Origin:
        return self.inner.filter_history(_project(self.pod, past, self.unit), controls)

    def simulate(self, chains: Chains, controls: Tensor, rng: RandomSource | None) -> tuple[Chains, Tensor]:
        """Paths stay in POD coordinates until `readout` is asked for some columns."""
        return self.inner.simulate_observations(chains, controls, rng)

    def describe(self) -> dict[str, object]:
        return {"POD rank": len(self.pod.basis), **self.inner.describe()}


class Compressed(Reduced, tag="compressed"):
    """The basis of snapshots that were read in blocks. What is inside is still the forecaster's own transition."""

    incidental = True

    def __init__(self, inner: Process, pod: POD) -> None:
        super().__init__(inner, pod)
        self.gaussian = False

    def marginals(self, origin: Origin, controls: Tensor) -> None:
        """A column's spread needs the covariance of the coefficients, so forecasts are sampled."""


@dataclass(frozen=True, eq=False)
class Modes:
    """Show a candidate the leading POD coefficients; see `standardised_pod`."""

    pod: POD
    unit: Tensor

    @property
    def name(self) -> str:
        return f"on {len(self.pod.basis)} POD modes"

    def of(self, data: Trajectories) -> Trajectories:
        return pod_coefficients(self.pod, data, self.unit)

    def wrap(self, inner: Process, data: Trajectories) -> Wrapper:
        return Reduced(inner, self.pod, self.unit)
