"""Any candidate, on a logarithmic scale, in POD coordinates, on a coarser grid, or with a memory of the controls."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import Protocol

from torch import Tensor

from ..core.process import Process
from ..core.wrapper import Wrapper
from ..data.resolution import resolution_of, wraps_smoothly
from ..data.trajectories import Trajectories
from ..dynamics.circular import Angles, Unrolled, as_angles
from ..dynamics.guarded import guarded, unguarded
from ..dynamics.lagged import Lagged, with_past_controls
from ..dynamics.reduced import Reduced, coefficients
from ..dynamics.resampled import Regridding, Resampled
from ..dynamics.scaled import Logarithmic, to_log
from ..linear.delays import input_delay
from ..linear.pod import POD
from ..selection.learner import Candidate, Standings, as_candidate


class Transform(Protocol):
    """Another way to see some data."""

    @property
    def name(self) -> str:
        """How it is told in a candidate's name."""

    def of(self, data: Trajectories) -> Trajectories:
        """Some rows, seen this way."""

    def wrap(self, inner: Process, data: Trajectories) -> Wrapper:
        """A process that sees them this way, as one that takes them as they are."""


@dataclass(frozen=True, eq=False)
class LogScale:
    """See `log_units`."""

    unit: Tensor
    name = "on a log scale"

    def of(self, data: Trajectories) -> Trajectories:
        return replace(data, states=to_log(data.states, self.unit))

    def wrap(self, inner: Process, data: Trajectories) -> Wrapper:
        return Logarithmic(inner, self.unit, data.states.nan_to_num().amax(0))


@dataclass(frozen=True, eq=False)
class Modes:
    """See `standardised_pod`."""

    pod: POD
    unit: Tensor

    @property
    def name(self) -> str:
        return f"on {len(self.pod.basis)} POD modes"

    def of(self, data: Trajectories) -> Trajectories:
        return coefficients(self.pod, data, self.unit)

    def wrap(self, inner: Process, data: Trajectories) -> Wrapper:
        return Reduced(inner, self.pod, self.unit)


@dataclass(frozen=True, eq=False)
class Coarser:
    """See `Resampled`."""

    grids: Regridding

    @classmethod
    def for_field(cls, data: Trajectories, sites: tuple[int, ...] | None = None) -> "Coarser | None":
        """With so many sites, or with those that the field's features call for. None if that is its own grid."""
        grid = data.layout.grid
        assert grid is not None
        sites = sites or (grid if data.layout.masked else resolution_of(data))
        if sites == grid:
            return None
        periodic = tuple(wraps_smoothly(data, axis, coarse) for axis, coarse in enumerate(sites))
        return cls(Regridding(grid, sites, periodic).to(data.states.device))

    @property
    def name(self) -> str:
        return f"on {' × '.join(map(str, self.grids.coarse))} sites"

    def of(self, data: Trajectories) -> Trajectories:
        return self.grids.of(data)

    def wrap(self, inner: Process, data: Trajectories) -> Wrapper:
        return Resampled(inner, self.grids, self.grids.residual_sd(data))


@dataclass(frozen=True)
class PastControls:
    """See `Lagged`."""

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


@dataclass(frozen=True)
class AsAngles:
    """See `Unrolled`."""

    angles: Angles
    name = ""

    def of(self, data: Trajectories) -> Trajectories:
        return data.with_states(as_angles(data.states, self.angles))

    def wrap(self, inner: Process, data: Trajectories) -> Wrapper:
        return Unrolled(inner, self.angles, data.states.shape[1])


@dataclass(frozen=True, eq=False)
class Transformed(Candidate):
    """A candidate that sees the data through a transform, or as it is.

    Attributes:
        other: where the transform is open to the search, those that it does not have now.
        cold: its parent had another transform, and is no start for it.
    """

    inner: Candidate
    transform: Transform | None
    other: tuple[Transform | None, ...] = ()
    cold: bool = False

    def __post_init__(self) -> None:
        for name in ("takes_gaps", "simplicity", "is_steady", "is_deferred"):
            object.__setattr__(self, name, getattr(self.inner, name))

    def _named(self, name: str) -> str:
        return f"{name}, {self.transform.name}" if self.transform is not None and self.transform.name else name

    @property
    def family(self) -> str:
        return self.inner.family if self.other else self._named(self.inner.family)

    @property
    def name(self) -> str:
        return self._named(self.inner.name)

    @property
    def is_linear(self) -> bool:
        return self.inner.is_linear

    def _seen(self, data: Trajectories) -> Trajectories:
        return data if self.transform is None else self.transform.of(data)

    def _unwrapped(self, process: Process) -> Process:
        """A fitted process as the inner candidate made it."""
        return unguarded(process.inner) if self.transform is not None and isinstance(process, Wrapper) else process

    def suits(self, data: Trajectories) -> bool:
        return self.inner.suits(self._seen(data))

    def promising(self, standings: Standings) -> bool:
        return self.inner.promising(standings)

    def conclusive(self, fitted: Process) -> bool:
        return self.transform is None and self.inner.conclusive(fitted)

    def search_cost(self, data: Trajectories) -> float:
        return self.inner.search_cost(self._seen(data))

    def handicap(self, data: Trajectories) -> float:
        return self.inner.handicap(self._seen(data))

    def fit(self, data: Trajectories, parent: Process | None) -> Process:
        seen = self._seen(data)
        fitted = self.inner.fit(seen, None if self.cold or parent is None else self._unwrapped(parent))
        return fitted if self.transform is None else self.transform.wrap(guarded(fitted, seen), data)

    def refit_process(self, fitted: Process, data: Trajectories) -> Process:
        if self.transform is None:
            return self.inner.refit_process(fitted, data)
        assert isinstance(fitted, Wrapper)
        return self.transform.wrap(self.inner.refit_process(fitted.inner, fitted.seen_by_inner(data)), data)

    def variants(self, data: Trajectories, fitted: Process) -> Iterator[Candidate]:
        for transform in self.other:
            others = tuple(each for each in (self.transform, *self.other) if each is not transform)
            yield Transformed(self.inner, transform, others, cold=True)
        for variant in self.inner.variants(self._seen(data), self._unwrapped(fitted)):
            yield replace(self, inner=as_candidate(variant), cold=False)

    def finals(self) -> list[Candidate]:
        return [replace(self, inner=final, cold=False) for final in self.inner.finals()]
