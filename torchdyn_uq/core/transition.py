"""The base of a user's own model: a random map from the latest snapshots to the next."""

import math
from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor

from ..support.errors import InputError
from ..support.random import RandomSource
from .drawn_map import DrawnMap
from .markov import WindowProcess, sample_states, shift
from .process import Chains, Origin, map_tensors, per_chain


class Transition(WindowProcess):
    """A random map from the latest snapshots to the next one.

    To add a model, subclass this and write `forward`. For noise that is not independent across
    coordinates, override `step`. For parameters that each chain draws once, override `parameters_for`
    too. A model whose state is not a window of snapshots overrides `locate`, `start`, `step` and `output`.

    `sample_dynamics` gives each draw its own `parameters_for`, and calls `step` with all its noise at zero.

    Attributes:
        lags: how many snapshots `forward` reads.
        df: degrees of freedom of the Student-t noise; infinite for Gaussian noise.
        windowed: the state is a window of snapshots, so that its chains can be watched for escapes.
        reach: how far outside the training range a chain counts as escaped, in widths of that range.
        readout, memory, linear, gaussian: see `Process`.

    Examples:
        >>> class Damped(uq.Transition):
        ...     def forward(self, window, control):
        ...         return 0.9 * window[:, -1], torch.full_like(window[:, -1], 0.1)
    """

    df: float = math.inf

    def __init_subclass__(cls, **options: Any) -> None:
        """A class that writes `output` or `moments` has declared what goes with it, unless it says otherwise."""
        super().__init_subclass__(**options)
        for method, capability, value in (("output", "windowed", False), ("moments", "gaussian", True)):
            if method in vars(cls) and capability not in vars(cls):
                setattr(cls, capability, value)

    def locate(self, past: Tensor, controls: Tensor) -> tuple[Tensor, Tensor | None]:
        """The state at the end of each history, and a square root of its covariance if it is uncertain."""
        return super().filter_history(past, controls)[:2]

    def start(self, state: Tensor, root: Tensor | None, chains: int, draws: RandomSource) -> Tensor:
        """Start the chains of each origin, from what `locate` returned.

        Returns:
            (origin · chains, ...) their states.
        """
        return sample_states(Origin(state, root), chains, draws)

    def parameters_for(self, state: Tensor, chains: int, controls: Tensor, draws: RandomSource) -> dict[str, Any]:
        """Draw what each of the origin · `chains` chains keeps for its whole path.

        Returns:
            Values by name. `step` and `output` get them as keyword arguments.
        """
        return {}

    def step(self, state: Tensor, control: Tensor, draws: RandomSource | None, **parameters: Any) -> Tensor:
        """Advance each chain by one step. With no `draws`, take the plug-in step.

        Returns:
            The next states.
        """
        if draws is None or isinstance(draws, _Noiseless):
            return shift(state, self.mean(state, control))
        location, scale = self(state, control)
        return shift(state, location + scale * draws.innovation(location.shape, self.df))

    def output(self, state: Tensor, draws: RandomSource | None = None, **parameters: Any) -> Tensor:
        """(chain, latent): what `readout` turns into an observation."""
        return state[:, -1]

    def moments(self, state: Tensor, controls: Tensor) -> tuple[Tensor, Tensor] | None:
        """Means (origin, steps, latent) and standard deviations ([origin,] steps, state), if the forecast is Gaussian.

        Args:
            state: what `locate` returned.
            controls: (origin, steps, control).
        """
        return None

    def filter_history(self, past: Tensor, controls: Tensor) -> Origin:
        return Origin(*self.locate(past, controls))

    def marginals(self, origin: Origin, controls: Tensor) -> tuple[Tensor, Tensor] | None:
        return self.moments(origin.state, controls)

    def begin(self, origin: Origin, chains: int, controls: Tensor, rng: RandomSource | None) -> Chains:
        if rng is None:
            return Chains(len(origin.state), origin.state, parameters={})
        state = self.start(origin.state, origin.root, chains, rng)
        return Chains(len(state), state, parameters=self.parameters_for(origin.state, chains, controls, rng))

    def step_chains(self, chains: Chains, control: Tensor, rng: RandomSource | None) -> Chains:
        return chains._replace(state=self.step(chains.state, control, rng, **chains.parameters))

    def output_of(self, chains: Chains, rng: RandomSource | None) -> Tensor:
        return self.output(chains.state, rng, **chains.parameters)

    def sample_dynamics(self, draws: int, rng: RandomSource, example: Chains, controls: int) -> DrawnMap:
        parameters = self.parameters_for(example.state, draws, example.state.new_zeros(1, 1, controls), rng)
        return _TransitionMap(self, parameters, draws, example.state.shape[1:])


class _Noiseless(RandomSource):
    """A source whose normal and Student-t values are all zero."""

    def __init__(self, device: torch.device) -> None:
        self.device = device
        self.spread = 1.0
        self.persistence = 0.0
        self.gain = None
        self._memory = {}

    def __getattr__(self, name: str) -> Any:
        if name in ("generator", "seed"):
            raise InputError(
                "sample_dynamics cannot take the noise out of this Transition's step, which draws more than normal "
                "and Student-t values. Draw its noise with draws.innovation or draws.normal."
            )
        raise AttributeError(name)

    def normal(self, shape: Sequence[int], dtype: torch.dtype = torch.float64) -> Tensor:
        return torch.zeros(tuple(shape), dtype=dtype, device=self.device)

    def student_t(self, shape: Sequence[int], df: float) -> Tensor:
        return self.normal(shape)


class _TransitionMap(DrawnMap):
    """A `Transition`'s step, with each draw's parameters and no noise. One state has the shape `shape`."""

    def __init__(self, transition: Transition, parameters: dict[str, Any], draws: int, shape: torch.Size) -> None:
        observed = transition.windowed and transition.lags == 1 and transition.readout.matrix is None
        super().__init__(draws, shape.numel(), observed=observed and transition.readout.offset is None)
        self.transition = transition
        self.drawn = parameters
        self.shape = tuple(shape)

    def _arguments(self, x: Tensor) -> tuple[Tensor, RandomSource | None, dict[str, Any]]:
        """Each point as a chain, with its source and its parameters."""
        state = x.reshape(-1, *self.shape)

        def for_points(values: Tensor) -> Tensor:
            values = values.to(x.device)
            return per_chain(values, len(state)) if values.shape[:1] == (self.draws,) else values

        return state, _Noiseless(x.device) if self.drawn else None, map_tensors(for_points, self.drawn)

    def forward(self, x: Tensor, u: Tensor) -> Tensor:
        state, source, parameters = self._arguments(x)
        return self.transition.step(state, u.flatten(0, 1), source, **parameters).reshape(x.shape)

    def observe(self, x: Tensor) -> Tensor:
        state, source, parameters = self._arguments(x)
        values: Tensor = self.transition.readout(self.transition.output(state, source, **parameters))
        return values.reshape(*x.shape[:2], -1)
