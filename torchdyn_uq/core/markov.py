"""The rollout of a model with dynamics: each chain draws a function, iterates it, and adds noise."""

import torch
from torch import Tensor

from ..data.gaps import interpolate
from ..inference.cubature import filter_states
from ..support.random import RandomSource
from .drawn_map import DrawnMap
from .escapes import Fence, FenceWatch
from .process import Chains, Origin, Process, per_chain

#: Nothing is more certain than this share of its size: an exact fit still has rounding error.
ROUNDING = 1e-11


class MarkovProcess(Process):
    """x' = f(x, u) + process noise, and y = readout(output(x)), with f drawn from a posterior.

    A subclass writes `mean_dynamics`, `posterior_dynamics` and `add_process_noise`.
    """

    has_dynamics = True

    def mean_dynamics(self) -> DrawnMap:
        """The function of the plug-in path, as one draw."""
        raise NotImplementedError

    def posterior_dynamics(self, draws: int, rng: RandomSource) -> DrawnMap:
        """Posterior draws of the function. A model that keeps no posterior has only its mean."""
        return self.mean_dynamics()

    def sample_dynamics(self, draws: int, rng: RandomSource, example: Chains, controls: int) -> DrawnMap:
        return self.posterior_dynamics(draws, rng)

    def add_process_noise(self, chains: Chains, ahead: Tensor, control: Tensor, rng: RandomSource) -> Chains:
        """The chains at the states `ahead`, plus one step's noise."""
        raise NotImplementedError

    def output_of(self, chains: Chains, rng: RandomSource | None) -> Tensor:
        """(chain, output) what `readout` turns into an observation."""
        state: Tensor = chains.state
        return state[:, -1] if self.windowed else state

    def fence_for(self, state: Tensor) -> Fence | None:
        """What keeps chains that begin at these states in bounds. Windows get theirs from `Guarded`."""
        return None

    def begin(self, origin: Origin, chains: int, controls: Tensor, rng: RandomSource | None) -> Chains:
        if rng is None:
            return Chains(len(origin.state), origin.state, self.mean_dynamics(), fence=self.fence_for(origin.state))
        begun = self.sample_chains(origin, chains, controls, rng)
        return begun._replace(fence=self.fence_for(begun.state))

    def sample_chains(self, origin: Origin, chains: int, controls: Tensor, rng: RandomSource) -> Chains:
        """Each chain's first state, and all that it draws once."""
        state = sample_states(origin, chains, rng)
        return Chains(len(state), state, self.posterior_dynamics(len(state), rng))

    def step_chains(self, chains: Chains, control: Tensor, rng: RandomSource | None) -> Chains:
        """The chains one step later, given (chain, control)."""
        assert chains.dynamics is not None
        ahead = apply_to_chains(chains.dynamics, chains.state, control)
        return chains._replace(state=ahead) if rng is None else self.add_process_noise(chains, ahead, control, rng)

    def simulate(self, chains: Chains, controls: Tensor, rng: RandomSource | None) -> tuple[Chains, Tensor]:
        watch = None
        if chains.fence is not None:
            leads = torch.arange(chains.lead + 1, chains.lead + 1 + controls.shape[1], device=controls.device)
            watch = FenceWatch(chains.fence, leads, rng and rng.spawn("returns", chains.lead))
        outputs = []
        for step, control in enumerate(per_chain(controls, chains.size).unbind(1)):
            previous = chains.state
            chains = self.step_chains(chains, control, rng)
            state = chains.state
            if rng is not None and self.windowed:  # chaos can grow a step's rounding error into the whole
                rounding = rng.normal((chains.size, 1, *state.shape[2:]))
                state = torch.addcmul(state, state - previous, rounding, value=ROUNDING)
            state = state if watch is None else watch(step, previous, state)
            chains = chains._replace(state=state, lead=chains.lead + 1)
            outputs.append(self.output_of(chains, rng))
        left = None if watch is None else watch.escape_steps(chains.left)
        return chains._replace(left=left), torch.stack(outputs, 1)


class WindowProcess(MarkovProcess):
    """A process whose state is its latest `lags` observations, in the user's units."""

    windowed = True

    def forward(self, window: Tensor, control: Tensor) -> tuple[Tensor, Tensor]:
        """Predict the next snapshot.

        Args:
            window: (chain, lags, state), oldest first.
            control: (chain, control); it has no columns if the model has no controls.

        Returns:
            Its location and its scale, each (chain, state).
        """
        raise NotImplementedError(f"{type(self).__name__} must define forward(window, control).")

    def mean(self, window: Tensor, control: Tensor) -> Tensor:
        """The location alone. Override it where that is cheaper than `forward`."""
        return self(window, control)[0]

    def predictive_scale(self, window: Tensor, control: Tensor) -> Tensor:
        """The scale alone, likewise."""
        return self(window, control)[1]

    def filter_history(self, past: Tensor, controls: Tensor) -> Origin:
        """Gaps and measurement noise are dealt with by the cubature Kalman filter."""
        window = past[:, -self.lags :]
        if self.readout.noise is None and (window.is_meta or not window.isnan().any()):
            return Origin(window)
        noise = self.readout.noise_at(interpolate(past.detach())[0])
        return Origin(*filter_states(self, past, controls, noise, self.readout.df))


def sample_states(origin: Origin, chains: int, rng: RandomSource) -> Tensor:
    """(origin · chains, ...) draws of the state at each origin."""
    state: Tensor = origin.state
    if origin.root is None:
        return state.repeat_interleave(chains, 0)
    error = rng.normal((len(state), chains, origin.root.shape[-1])) @ origin.root.mT
    return (state.flatten(1)[:, None] + rng.spread * error).reshape(-1, *state.shape[1:])


def apply_to_chains(dynamics: DrawnMap, state: Tensor, control: Tensor) -> Tensor:
    """The next state of each chain, in its own shape. Consecutive chains share a draw."""
    batch = dynamics.draws, len(state) // dynamics.draws
    ahead: Tensor = dynamics(state.reshape(*batch, -1), control.reshape(*batch, control.shape[1]))
    return ahead.reshape(state.shape)


def shift(window: Tensor, newest: Tensor) -> Tensor:
    """The window (chain, lags, state) one step later."""
    return newest[:, None] if window.shape[1] == 1 else torch.cat([window[:, 1:], newest[:, None]], 1)
