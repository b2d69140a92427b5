"""What a rollout needs of a model: where it is, how its chains begin, and how they go on."""

from collections.abc import Callable, Mapping, Sequence
from types import MappingProxyType
from typing import Any, NamedTuple

import torch
from torch import Tensor

from ..data.trajectories import Trajectories
from ..support.module import Float64Module
from ..support.random import RandomSource
from .readout import Readout

#: The rows of a table of candidates.
Board = list[dict[str, Any]]


class Origin(NamedTuple):
    """What some histories say about the present. The first axis of every tensor is the history.

    Attributes:
        root: a square root of the state's covariance, or None if the state is known.
        controls: the latest controls, for a process that remembers them.
    """

    state: Any
    root: Tensor | None = None
    controls: Tensor | None = None


class Chains(NamedTuple):
    """All that a rollout carries from step to step. The first axis of every tensor is the chain.

    Attributes:
        size: how many chains there are. Those of one origin are consecutive.
        state: what changes at each step.
        own: what each chain drew for itself when it began, such as its weights.
        lead: how many steps have been taken.
        left: the step, from 1, at which each chain left the training domain, or 0; None where nothing watches.
    """

    size: int
    state: Any
    own: Mapping[str, Any] = MappingProxyType({})
    lead: int = 0
    left: Tensor | None = None


def combine(function: Callable[..., Tensor], *nests: Any) -> Any:
    """Apply a function to corresponding tensors of nested tuples, lists and dicts. Other values are the first's."""
    first = nests[0]
    if isinstance(first, Tensor):
        return function(*nests)
    if isinstance(first, Mapping):
        return {key: combine(function, *(nest[key] for nest in nests)) for key in first}
    if not isinstance(first, tuple | list):
        return first
    parts = [combine(function, *items) for items in zip(*nests, strict=True)]
    if isinstance(first, Chains):
        return Chains(len(function(*(torch.empty(nest.size, 0) for nest in nests))), *parts[1:])
    return Origin(*parts) if isinstance(first, Origin) else parts


def joined(batches: Sequence[Chains]) -> Chains:
    """Batches of chains as one."""
    chains: Chains = combine(lambda *tensors: torch.cat(tensors), *batches)
    return chains


def per_chain(values: Tensor, chains: Chains) -> Tensor:
    """(origin, ...) as (chain, ...)."""
    return values.repeat_interleave(chains.size // len(values), 0)


class Process(Float64Module):
    """A random process that continues a history. `Transition` is the usual kind; the others wrap or pool those.

    The class attributes declare what a process can do.

    Attributes:
        lags: the fewest rows of history that it needs.
        memory: how many further rows it reads, if they are there.
        linear: its spread is proportional to its noise, and it has no domain to escape from.
        gaussian: `marginals` gives its forecast in closed form.
        portable: its chains carry all that `refit` changes, so those of several refits can run as one batch.
        shared: one rule has learned from all its coordinates, so what recurs at any of them has recurred.
        guesses_controls: it takes NaN for past controls that are unknown.
        readout: the map from its outputs to observations; the identity by default.
        board: the candidates that it was chosen from, if there was a choice.
    """

    lags: int = 1
    memory: int = 0
    linear: bool = False
    gaussian: bool = False
    portable: bool = False
    shared: bool = False
    guesses_controls: bool = False
    board: Board | None = None

    def __init__(self) -> None:
        super().__init__()
        self.readout = Readout()

    def context(self, gaps: bool) -> int:
        """How many rows of a history `locate` reads."""
        return self.lags + max(self.memory, 2 * self.lags + 30 if gaps else 0)

    def locate(self, past: Tensor, controls: Tensor) -> tuple[Any, ...]:
        """The fields of an `Origin`, for the end of each history.

        Args:
            past: (origin, time, state), with NaN at gaps and before the history starts.
            controls: (origin, time, control).
        """
        raise NotImplementedError

    def begin(self, origin: Origin, chains: int, controls: Tensor, rng: RandomSource | None) -> Chains:
        """`chains` chains for each origin. With no `draws` there is one, the plug-in path.

        Args:
            controls: (origin, steps, control), for the whole forecast.
        """
        raise NotImplementedError

    def simulate(self, chains: Chains, controls: Tensor, rng: RandomSource | None) -> tuple[Chains, Tensor]:
        """The chains after the steps of `controls`, (origin, steps, control), and their (chain, steps, output)."""
        raise NotImplementedError

    def observed(self, chains: Chains, controls: Tensor, rng: RandomSource | None) -> tuple[Chains, Tensor]:
        """`simulate`, with its outputs read out as observations."""
        chains, outputs = self.simulate(chains, controls, rng)
        return chains, self.readout(outputs) if rng is None else self.readout.sample(outputs, rng)

    def marginals(self, origin: Origin, controls: Tensor) -> tuple[Tensor, Tensor] | None:
        """If `gaussian`: means (origin, steps, output), and standard deviations ([origin,] steps, state)."""
        return None

    def refit(self, data: Trajectories) -> "Process | None":
        """The same hyperparameters, conditioned on other data; None if it has to be fitted anew."""
        return None

    def describe(self) -> dict[str, object]:
        """What the model's summary says about it."""
        return {"lags": self.lags}


class Wrapper(Process):
    """A process that changes one thing about another, and passes the rest on.

    Attributes:
        incidental: what is inside is still the forecaster's own transition, in the user's coordinates.
    """

    incidental = False

    def __init__(self, inner: Process) -> None:
        super().__init__()
        self.inner = inner
        self.readout = inner.readout
        self.board = inner.board
        self.lags = inner.lags
        self.memory = inner.memory
        self.linear = inner.linear
        self.portable = inner.portable
        self.guesses_controls = inner.guesses_controls
        self.shared = inner.shared

    def around(self, inner: Process) -> "Wrapper":
        """The same wrapper round another process."""
        return type(self)(**{**self.saved_settings(), "inner": inner})

    def seen_by_inner(self, data: Trajectories) -> Trajectories:
        """Training data as the inner process takes it."""
        return data

    def context(self, gaps: bool) -> int:
        return self.inner.context(gaps)

    def locate(self, past: Tensor, controls: Tensor) -> tuple[Any, ...]:
        return self.inner.locate(past, controls)

    def begin(self, origin: Origin, chains: int, controls: Tensor, rng: RandomSource | None) -> Chains:
        return self.inner.begin(origin, chains, controls, rng)

    def refit(self, data: Trajectories) -> Process | None:
        inner = self.inner.refit(self.seen_by_inner(data))
        return None if inner is None else self.around(inner)

    def describe(self) -> dict[str, object]:
        return self.inner.describe()


def layers(process: Process) -> list[Process]:
    """A process, and those that it wraps, from the outside in."""
    return [process, *layers(process.inner)] if isinstance(process, Wrapper) else [process]


def core_of(process: Process) -> Process:
    """What is inside a process's incidental wrappers."""
    return core_of(process.inner) if isinstance(process, Wrapper) and process.incidental else process


def beneath(process: Process, data: Trajectories, change: Callable[[Process, Trajectories], Process]) -> Process:
    """A process with its core changed, by a function that is given the data as the core sees it."""
    if isinstance(process, Wrapper) and process.incidental:
        return process.around(beneath(process.inner, process.seen_by_inner(data), change))
    return change(process, data)
