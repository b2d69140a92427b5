"""Any candidate, on a logarithmic scale, in POD coordinates, or with a memory of the controls."""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass, replace
from typing import Protocol

from torch import Tensor

from ..core.process import Process, Wrapper
from ..data.trajectories import Trajectories
from ..dynamics.escapes import guarded, unguarded
from ..dynamics.lagged import Lagged, with_past_controls
from ..dynamics.reduced import Reduced, coefficients
from ..dynamics.scaled import Logarithmic, to_log
from ..linear.delays import input_delay
from ..linear.pod import POD
from ..selection.candidate import Candidate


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


@dataclass(frozen=True, eq=False)
class Transformed(Candidate):
    """A candidate in the coordinates of `transform`, or in the data's own.

    Attributes:
        other: where the view is open to the search, those that it does not have now.
        cold: its parent had another view, and is no start for it.
    """

    inner: Candidate
    transform: Transform | None
    other: tuple[Transform | None, ...] = ()
    cold: bool = False

    def __post_init__(self) -> None:
        for name in ("takes_gaps", "simplicity", "steady", "waits"):
            object.__setattr__(self, name, getattr(self.inner, name))

    @property
    def family(self) -> str:
        return (
            self.inner.family if self.other or self.transform is None else f"{self.inner.family}, {self.transform.name}"
        )

    @property
    def name(self) -> str:
        return self.inner.name if self.transform is None else f"{self.inner.name}, {self.transform.name}"

    @property
    def linear(self) -> bool:
        return self.inner.linear

    def _seen(self, data: Trajectories) -> Trajectories:
        return data if self.transform is None else self.transform.of(data)

    def _inner(self, process: Process | None) -> Process | None:
        """A fitted process as the inner candidate made it."""
        return unguarded(process.inner) if self.transform is not None and isinstance(process, Wrapper) else process

    def suits(self, data: Trajectories) -> bool:
        return self.inner.suits(self._seen(data))

    def promising(self, standings: Mapping[Candidate, float]) -> bool:
        return self.inner.promising(standings)

    def conclusive(self, fitted: Process) -> bool:
        return self.transform is None and self.inner.conclusive(fitted)

    def cost(self, data: Trajectories) -> float:
        return self.inner.cost(self._seen(data))

    def handicap(self, data: Trajectories) -> float:
        return self.inner.handicap(self._seen(data))

    def fit(self, data: Trajectories, parent: Process | None) -> Process:
        seen = self._seen(data)
        fitted = self.inner.fit(seen, None if self.cold else self._inner(parent))
        return fitted if self.transform is None else self.transform.wrap(guarded(fitted, seen), data)

    def refit(self, fitted: Process, data: Trajectories) -> Process | None:
        if self.transform is None or not isinstance(fitted, Wrapper):
            return self.inner.refit(fitted, data)
        again = self.inner.refit(fitted.inner, fitted.seen_by_inner(data))
        return None if again is None else self.transform.wrap(again, data)

    def variants(self, data: Trajectories, fitted: Process) -> Iterator[Candidate]:
        for transform in self.other:
            yield Transformed(
                self.inner,
                transform,
                tuple(each for each in (self.transform, *self.other) if each is not transform),
                True,
            )
        inner = self._inner(fitted)
        assert inner is not None
        yield from (
            replace(self, inner=variant, cold=False) for variant in self.inner.variants(self._seen(data), inner)
        )

    def finals(self) -> list[Candidate]:
        return [replace(self, inner=final, cold=False) for final in self.inner.finals()]
