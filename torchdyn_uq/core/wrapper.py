"""Processes that change one thing about another."""

from collections.abc import Callable, Mapping
from dataclasses import replace
from typing import TYPE_CHECKING, Self

from torch import Tensor

from ..data.trajectories import Trajectories
from ..support.random import RandomSource
from .drawn_map import DrawnMap, InCoordinates
from .process import Chains, Conditioner, Origin, Process
from .readout import Readout

if TYPE_CHECKING:
    from .smoothing import Smoothing


class Wrapper(Process):
    """It passes on to `inner` all that a subclass leaves alone.

    Attributes:
        incidental: what is inside is still the forecaster's own transition, in the user's coordinates.
    """

    incidental = True

    def __init__(self, inner: Process) -> None:
        super().__init__()
        self.inner = inner
        self.readout = inner.readout
        for name in ("lags", "memory", "linear", "has_dynamics", "portable", "shared", "guesses_controls", "board"):
            setattr(self, name, getattr(inner, name))
        self.inflatable = inner.inflatable
        self.extrapolates = inner.extrapolates
        self.periodic_axes = inner.periodic_axes
        self.gaussian = inner.gaussian and self.incidental

    def around(self, inner: Process) -> Self:
        """Put this wrapper round another process."""
        return self.changed(inner=inner)

    def seen_by_inner(self, data: Trajectories) -> Trajectories:
        """Training data as the inner process takes it."""
        return data

    def later_rows_for_inner(self, data: Trajectories) -> Trajectories:
        """Convert rows that the inner process is to forecast as it stands, without being fitted to them."""
        return self.seen_by_inner(data)

    def context(self, gaps: bool) -> int:
        return self.inner.context(gaps)

    def filter_history(self, past: Tensor, controls: Tensor) -> Origin:
        return self.inner.filter_history(past, controls)

    def begin(self, origin: Origin, chains: int, controls: Tensor, rng: RandomSource | None) -> Chains:
        return self.inner.begin(origin, chains, controls, rng)

    def simulate(self, chains: Chains, controls: Tensor, rng: RandomSource | None) -> tuple[Chains, Tensor]:
        return self.inner.simulate(chains, controls, rng)

    def marginals(self, origin: Origin, controls: Tensor) -> tuple[Tensor, Tensor] | None:
        return self.inner.marginals(origin, controls) if self.gaussian else None

    def sample_dynamics(self, draws: int, rng: RandomSource, example: Chains, controls: int) -> DrawnMap:
        return self.inner.sample_dynamics(draws, rng, example, controls)

    def refit(self, data: Trajectories) -> Process | None:
        inner = self.inner.refit(self.seen_by_inner(data))
        return None if inner is None else self.around(inner)

    def condition_on(self, data: Trajectories, conditioners: Mapping[str, Conditioner]) -> Process:
        return self.around(self.inner.condition_on(self.seen_by_inner(data), conditioners))

    def with_noise_law(self, data: Trajectories) -> Process:
        inner = self.inner.with_noise_law(self.seen_by_inner(data))
        return self if inner is self.inner else self.around(inner)

    def update_escape_bounds(self, data: Trajectories) -> Process:
        return self.around(self.inner.update_escape_bounds(self.seen_by_inner(data)))

    def select_dynamics(self) -> tuple[Process, list[str]]:
        inner, names = self.inner.select_dynamics()
        return self.around(inner) if names else self, names

    def sample_smoothed(self, problem: "Smoothing") -> Tensor:
        return self.inner.sample_smoothed(problem) if self.incidental else problem.solve()

    def readout_error(self, rows: int) -> Tensor | None:
        return self.inner.readout_error(rows) if self.incidental else None

    def forget_search(self) -> None:
        self.inner.forget_search()

    def is_polynomial_flow(self) -> bool:
        return self.incidental and self.inner.is_polynomial_flow()

    def describe(self) -> dict[str, object]:
        return self.inner.describe()


class CoordinateChange(Wrapper):
    """The inner process sees z = encode(y), and its observations are decoded.

    Attributes:
        columns: how many y has.
    """

    incidental = False

    def __init__(self, inner: Process, columns: int) -> None:
        super().__init__(inner)
        self.columns = columns
        self.readout = Readout()

    def encode(self, y: Tensor) -> Tensor:
        """Complete rows (..., column) in the inner coordinates."""
        raise NotImplementedError

    def decode(self, z: Tensor, near: Tensor | None = None) -> Tensor:
        """The inverse of `encode`. Where it has several, it is the one that is `near` some rows."""
        raise NotImplementedError

    def inner_chains(self, chains: Chains) -> Chains:
        """The inner process's chains."""
        return chains

    def seen_by_inner(self, data: Trajectories) -> Trajectories:
        return data.with_states(self.encode(data.states))

    def filter_history(self, past: Tensor, controls: Tensor) -> Origin:
        return self.inner.filter_history(self.encode(past), controls)

    def simulate(self, chains: Chains, controls: Tensor, rng: RandomSource | None) -> tuple[Chains, Tensor]:
        chains, values = self.inner.simulate_observations(chains, controls, rng)
        return chains, self.decode(values)

    def smooth_inside(self, problem: "Smoothing", noise: Tensor | None) -> Tensor:
        """Smooth a problem's rows in the inner coordinates, where the sensors have this noise."""
        training = self.seen_by_inner(problem.training)
        data = self.seen_by_inner(problem.data)
        return self.inner.sample_smoothed(
            replace(problem, process=self.inner, training=training, data=data, noise=noise)
        )

    def sample_dynamics(self, draws: int, rng: RandomSource, example: Chains, controls: int) -> DrawnMap:
        inner = self.inner.sample_dynamics(draws, rng, self.inner_chains(example), controls)
        return InCoordinates(inner, self.with_parts(inner=Process()), self.columns)


class Projection(CoordinateChange):
    """A linear change to fewer coordinates. Rows are smoothed in those, so that the smoother's state is small."""

    def sample_smoothed(self, problem: "Smoothing") -> Tensor:
        noise = problem.noise
        if noise is not None:
            noise = self.encode(noise * problem.rng.normal((200, len(noise)))).std(0)
        return self.decode(self.smooth_inside(problem, noise))


def wrappers_of(process: Process) -> list[Wrapper]:
    """List the wrappers of a process, from the outside in."""
    return [process, *wrappers_of(process.inner)] if isinstance(process, Wrapper) else []


def layers(process: Process) -> list[Process]:
    """List a process and those that it wraps, from the outside in."""
    return [process, *(wrapper.inner for wrapper in wrappers_of(process))]


def core_of(process: Process) -> Process:
    """What is inside a process's incidental wrappers."""
    return core_of(process.inner) if isinstance(process, Wrapper) and process.incidental else process


def with_innermost(process: Process, innermost: Process) -> Process:
    """Put a process's wrappers round another."""
    return process.around(with_innermost(process.inner, innermost)) if isinstance(process, Wrapper) else innermost


def map_core(process: Process, data: Trajectories, change: Callable[[Process, Trajectories], Process]) -> Process:
    """Replace the core of a process, by a function of that core and of the data as it sees it."""
    if isinstance(process, Wrapper) and process.incidental:
        return process.around(map_core(process.inner, process.seen_by_inner(data), change))
    return change(process, data)
