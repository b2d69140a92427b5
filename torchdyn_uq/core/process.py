"""What a rollout needs of a model: where it is, how its chains begin, and how they go on."""

from collections.abc import Callable, Mapping, Sequence
from typing import TYPE_CHECKING, Any, NamedTuple

import torch
from torch import Tensor

from ..data.trajectories import Trajectories
from ..support.errors import InputError
from ..support.module import Float64Module
from ..support.random import RandomSource
from .drawn_map import DrawnMap
from .escapes import Fence
from .readout import Readout

if TYPE_CHECKING:
    from .smoothing import Smoothing

#: The rows of a table of candidates.
Board = list[dict[str, Any]]
#: A function that conditions a fitted process on other rows.
Conditioner = Callable[["Process", Trajectories], "Process"]


class Origin(NamedTuple):
    """What some histories say about the present. The first axis of every tensor is the history.

    Attributes:
        root: a square root of the state's covariance, or None if the state is known.
        controls: the latest controls, for a process that remembers them.
        rows: the number of each history's last row in its run, for a process that `counts_rows`.
        trust: for a pool, (history, member) factors on its weights; or None.
    """

    state: Any
    root: Tensor | None = None
    controls: Tensor | None = None
    rows: Tensor | None = None
    trust: Tensor | None = None


class Chains(NamedTuple):
    """All that a rollout carries from step to step. The first axis of every tensor is the chain.

    Attributes:
        size: how many chains there are. Those of one origin are consecutive.
        state: what changes at each step. For a process that holds others, it is their chains.
        dynamics: the function that each chain drew, or the one that they share.
        parameters: what else each chain keeps, such as the size of its noise.
        fence: what keeps the chains near the training data, if anything does.
        lead: how many steps have been taken.
        left: the step, from 1, at which each chain left the training domain, or 0; None where nothing counts.
    """

    size: int
    state: Any
    dynamics: DrawnMap | None = None
    parameters: Any = None
    fence: Fence | None = None
    lead: int = 0
    left: Tensor | None = None


def map_tensors(function: Callable[..., Tensor], *nests: Any) -> Any:
    """Apply a function to corresponding tensors of nested tuples, lists and dicts. Other values are the first's."""
    first = nests[0]
    if isinstance(first, Tensor):
        return function(*nests)
    if isinstance(first, Mapping):
        return {key: map_tensors(function, *(nest[key] for nest in nests)) for key in first}
    if not isinstance(first, tuple | list):
        return first
    parts = [map_tensors(function, *items) for items in zip(*nests, strict=True)]
    return type(first)(*parts) if hasattr(first, "_fields") else parts


def _with_rows(nest: Any, rows: Tensor) -> Any:
    """Give their rows to an origin, and to the origins of the processes inside its own."""
    if isinstance(nest, Origin):
        return nest._replace(state=_with_rows(nest.state, rows), rows=rows)
    return [_with_rows(part, rows) for part in nest] if isinstance(nest, list) else nest


def with_trust(origin: Origin, trust: Tensor) -> Origin:
    """Give its `trust` to the origin of a pool. A wrapper that has a state of its own holds the inner origin first."""
    if isinstance(origin.state, list) and isinstance(origin.state[0], Origin):
        return origin._replace(state=[with_trust(origin.state[0], trust), *origin.state[1:]])
    return origin._replace(trust=trust)


def concatenate_chains(batches: Sequence[Chains]) -> Chains:
    """Join the chains of several refits of a `portable` process into one batch."""
    first = batches[0]
    size = sum(batch.size for batch in batches)
    chains: Chains = map_tensors(
        lambda *tensors: torch.cat(tensors), *(batch._replace(state=None) for batch in batches)
    )
    states = [batch.state for batch in batches]
    state = concatenate_chains(states) if isinstance(first.state, Chains) else torch.cat(states)
    others = [batch.dynamics for batch in batches[1:] if batch.dynamics is not None]
    return chains._replace(size=size, state=state, dynamics=first.dynamics and first.dynamics.joined(others))


def per_chain(values: Tensor, chains: int, dim: int = 0) -> Tensor:
    """(origin, ...) as (chain, ...)."""
    return values if values.shape[dim] == chains else values.repeat_interleave(chains // values.shape[dim], dim)


class Process(Float64Module):
    """A random process that continues a history. Most are a `MarkovProcess`; the others wrap or pool those.

    Wherever `rng` is None, there is one chain for each origin and it follows the plug-in path.

    Attributes:
        lags: the fewest rows of history that it needs.
        memory: how many further rows it reads, if they are there.
        linear: its spread is proportional to its noise, and it has no domain to escape from.
        gaussian: `marginals` gives its forecast in closed form.
        has_dynamics: `sample_dynamics` gives its map from one state to the next.
        portable: its chains carry all that `refit` changes, so those of several refits can run as one batch.
        shared: one rule has learned from all its coordinates, so what recurs at any of them has recurred.
        guesses_controls: it takes NaN for past controls that are unknown.
        counts_rows: its step depends on the row's number in its run.
        readout: the map from its outputs to observations; the identity by default.
        inflatable: calibration may scale the noise and the draws inside its rollout, and not only its forecasts.
        board: the candidates that it was chosen from, if there was a choice.
        extrapolates: it is a law that holds away from the training rows, so a history there needs no warning.
        windowed: its state is its latest observations, (chain, lags, state), which can be watched for escapes.
        reach: how far outside the training range such a chain counts as escaped, in widths of that range.
        periodic_axes: for a rule on a grid, which axes wrap round; None for any other process.
    """

    lags: int = 1
    memory: int = 0
    linear: bool = False
    gaussian: bool = False
    has_dynamics: bool = False
    portable: bool = False
    shared: bool = False
    guesses_controls: bool = False
    counts_rows: bool = False
    inflatable: bool = True
    board: Board | None = None
    extrapolates: bool = False
    windowed: bool = False
    reach: float = 0.5
    periodic_axes: tuple[bool, ...] | None = None

    def __init__(self) -> None:
        super().__init__()
        self.readout = Readout()

    def context(self, gaps: bool) -> int:
        """How many rows of a history `filter_history` reads."""
        return self.lags + max(self.memory, 2 * self.lags + 30 if gaps else 0)

    def filter_history(self, past: Tensor, controls: Tensor) -> Origin:
        """What each history says about the state at its end.

        Args:
            past: (origin, time, state), with NaN at gaps and before the history starts.
            controls: (origin, time, control).
        """
        raise NotImplementedError

    def filter_at(self, data: Trajectories, origins: Tensor, rows: int) -> Origin:
        """Filter the histories of so many rows that end at some origins of the data."""
        origin = self.filter_history(*data.pasts(origins, rows))
        return _with_rows(origin, data.numbers.to(origins.device)[origins]) if self.reads_row_numbers() else origin

    def reads_row_numbers(self) -> bool:
        """Whether it, or any process inside it, `counts_rows`."""
        return any(part.counts_rows for part in self.modules() if isinstance(part, Process))

    def begin(self, origin: Origin, chains: int, controls: Tensor, rng: RandomSource | None) -> Chains:
        """`chains` chains for each origin. `controls`, (origin, steps, control), are those of the whole forecast."""
        raise NotImplementedError

    def simulate(self, chains: Chains, controls: Tensor, rng: RandomSource | None) -> tuple[Chains, Tensor]:
        """The chains after the steps of `controls`, (origin, steps, control), and their (chain, steps, output)."""
        raise NotImplementedError

    def simulate_observations(
        self, chains: Chains, controls: Tensor, rng: RandomSource | None
    ) -> tuple[Chains, Tensor]:
        """Simulate, and read the outputs out as observations."""
        chains, outputs = self.simulate(chains, controls, rng)
        values = self.readout(outputs) if rng is None else self.readout.sample(outputs, rng)
        return chains, self.readout.clamp_to_bounds(values)

    def marginals(self, origin: Origin, controls: Tensor) -> tuple[Tensor, Tensor] | None:
        """If `gaussian`: means (origin, steps, output), and standard deviations ([origin,] steps, state)."""
        return None

    def sample_dynamics(self, draws: int, rng: RandomSource, example: Chains, controls: int) -> DrawnMap:
        """If `has_dynamics`: posterior draws that hold at any state, with observations in the user's units.

        Args:
            example: a plug-in chain that has begun.
            controls: how many there are.
        """
        raise NotImplementedError

    def refit(self, data: Trajectories) -> "Process | None":
        """Condition on other rows, and only on those, with the hyperparameters held.

        Returns:
            The conditioned copy, or None if the model must be fitted anew.
        """
        return None

    def condition_on(self, data: Trajectories, conditioners: Mapping[str, Conditioner]) -> "Process":
        """Condition on the rows of an update, with the hyperparameters held. One that cannot be stays as it is.

        Args:
            conditioners: for those members of a pool that are the user's forecasters, by name.
        """
        return self.refit(data) or self

    def condition_by(self, conditioner: Conditioner, data: Trajectories) -> "Process":
        """Condition a member of a pool by its own forecaster, which is given the rows as it first saw them."""
        return conditioner(self, data)

    def with_noise_law(self, data: Trajectories) -> "Process":
        """Give its noise the law that its errors on the training rows call for. Return itself if that is plain."""
        return self

    def update_escape_bounds(self, data: Trajectories) -> "Process":
        """Move any bounds on the chains round these rows, so that none is sent back to where the system once was."""
        return self

    def select_dynamics(self) -> "tuple[Process, list[str]]":
        """Replace each pool in it by the heaviest member that has dynamics, and return those members' names too."""
        if not self.has_dynamics:
            raise InputError(
                "This model has no dynamics: it forecasts all its leads at once, or from the calendar. Fit a model of "
                "the step from one state to the next, such as GPForecaster, StateSpaceForecaster or BayesianDMD."
            )
        return self, []

    def sample_smoothed(self, problem: "Smoothing") -> Tensor:
        """Draw the noise-free values behind the problem's rows, (draw, time, column)."""
        return problem.solve()

    def readout_error(self, rows: int) -> Tensor | None:
        """Return the (column,) error of any sensors' weights that were fitted to so many rows, and are not drawn."""
        return None

    def forget_search(self) -> None:
        """Drop whatever it holds only for refits during its own fit."""

    def is_polynomial_flow(self) -> bool:
        """Whether a polynomial explains its steps, so that sparse equations are worth a try."""
        return False

    def describe(self) -> dict[str, object]:
        """What the model's summary says about it."""
        return {"lags": self.lags}
