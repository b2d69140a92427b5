"""Any candidate, on a logarithmic scale, in POD coordinates, on a coarser grid, or with a memory of the controls."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import Protocol

from ..core.process import Process
from ..core.wrapper import Wrapper
from ..data.trajectories import Trajectories
from ..selection.candidate import Candidate, Standings, as_candidate
from ..wrappers.escapes import guard_escapes, without_guard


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
class Transformed(Candidate):
    """A candidate that sees the data through a transform, or as it is.

    Attributes:
        other: where the transform is open to the search, those that it does not have now.
        cold: its parent had another transform, and is no start for it.
        once: the other transforms are tried on this design alone, and not again on its variants.
        is_settled: they have been.
    """

    inner: Candidate
    transform: Transform | None
    other: tuple[Transform | None, ...] = ()
    cold: bool = False
    once: bool = False
    is_settled: bool = False

    def __post_init__(self) -> None:
        for name in ("takes_gaps", "simplicity", "is_steady", "is_deferred", "is_conditional"):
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
        return without_guard(process.inner) if self.transform is not None and isinstance(process, Wrapper) else process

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
        return fitted if self.transform is None else self.transform.wrap(guard_escapes(fitted, seen), data)

    def refit_process(self, fitted: Process, data: Trajectories) -> Process:
        if self.transform is None:
            return self.inner.refit_process(fitted, data)
        assert isinstance(fitted, Wrapper)
        return self.transform.wrap(self.inner.refit_process(fitted.inner, fitted.seen_by_inner(data)), data)

    def variants(self, data: Trajectories, fitted: Process) -> Iterator[Candidate]:
        for transform in () if self.is_settled else self.other:
            others = tuple(each for each in (self.transform, *self.other) if each is not transform)
            yield replace(self, transform=transform, other=others, cold=True)
        yield from map(self._around, self.inner.variants(self._seen(data), self._unwrapped(fitted)))

    def minor_variants(self, data: Trajectories, fitted: Process) -> Iterator[Candidate]:
        yield from map(self._around, self.inner.minor_variants(self._seen(data), self._unwrapped(fitted)))

    def _around(self, variant: Candidate) -> Candidate:
        return replace(self, inner=as_candidate(variant), cold=False, is_settled=self.once)

    def finals(self) -> list[Candidate]:
        return [replace(self, inner=final, cold=False) for final in self.inner.finals()]
