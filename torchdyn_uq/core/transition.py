"""The random one-step map that most models are."""

import math
from typing import Any

import torch
from torch import Tensor

from ..inference.cubature import filter_states
from ..support.random import RandomSource
from .process import Chains, Origin, Process, per_chain

#: Nothing is more certain than this share of its size: an exact fit still has rounding error.
ROUNDING = 1e-11
RENEWAL = 8


class Transition(Process):
    """A random map from the latest snapshots to the next one.

    To add a model, subclass this and write `forward`. For noise that is not independent across
    coordinates, override `step`. For parameters that each chain draws once, override `parameters_for`
    too. A model whose state is not a window of snapshots overrides `locate`, `start`, `step` and `output`.

    Attributes:
        lags: how many snapshots `forward` reads.
        df: degrees of freedom of the Student-t noise; infinite for Gaussian noise.
        windowed: the state is a window of snapshots, so that its chains can be watched for escapes.
        reach: how far outside the training range a chain counts as escaped, in widths of that range.
        readout, memory, linear, gaussian, portable: see `Process`.
    """

    df: float = math.inf
    windowed: bool = True
    reach: float = 0.5

    def __init_subclass__(cls, **options: Any) -> None:
        """A class that writes `output` or `moments` has declared what goes with it, unless it says otherwise."""
        super().__init_subclass__(**options)
        for method, capability, value in (("output", "windowed", False), ("moments", "gaussian", True)):
            if method in vars(cls) and capability not in vars(cls):
                setattr(cls, capability, value)

    def forward(self, window: Tensor, control: Tensor) -> tuple[Tensor, Tensor]:
        """The location and scale of the next snapshot, each (chain, state).

        Args:
            window: (chain, lags, state), oldest first.
            control: (chain, control); it has no columns if the model has no controls.
        """
        raise NotImplementedError(f"{type(self).__name__} must define forward(window, control).")

    def mean(self, window: Tensor, control: Tensor) -> Tensor:
        """The location alone. Override it where that is cheaper than `forward`."""
        location: Tensor = self(window, control)[0]
        return location

    def locate(self, past: Tensor, controls: Tensor) -> tuple[Tensor, Tensor | None]:
        """The state at the end of each history, and a square root of its covariance if it is uncertain."""
        window = past[:, -self.lags :]
        if self.readout.noise is None and (window.is_meta or not window.isnan().any()):
            return window, None
        return filter_states(self, past, controls, self.readout.noise)

    def start(self, state: Tensor, root: Tensor | None, chains: int, draws: RandomSource) -> Tensor:
        """(origin · chains, ...): where the chains of each origin begin, given what `locate` returned."""
        if root is None:
            return state.repeat_interleave(chains, 0)
        error = draws.normal((len(state), chains, root.shape[-1])) @ root.mT
        return (state.flatten(1)[:, None] + draws.spread * error).reshape(-1, *state.shape[1:])

    def parameters_for(self, state: Tensor, chains: int, controls: Tensor, draws: RandomSource) -> dict[str, Any]:
        """What each of the origin · `chains` chains draws once. `step` and `output` get it as keyword arguments."""
        return {}

    def plug_in_parameters(self) -> dict[str, Any]:
        """What the plug-in path's `step` gets as keyword arguments, so that it need not work it out each time."""
        return {}

    def renewed(self, state: Tensor, control: Tensor, draws: RandomSource, **own: Any) -> dict[str, Any]:
        """The chains' parameters, brought up to date. It is called at the start, and then every `RENEWAL` steps."""
        return own

    def step(self, state: Tensor, control: Tensor, draws: RandomSource | None, **own: Any) -> Tensor:
        """The next state of each chain; with no `draws`, the plug-in step."""
        if draws is None:
            return shift(state, self.mean(state, control))
        location, scale = self(state, control)
        return shift(state, location + scale * draws.innovation(location.shape, self.df))

    def output(self, state: Tensor, draws: RandomSource | None = None, **own: Any) -> Tensor:
        """(chain, latent): what `readout` turns into an observation."""
        return state[:, -1]

    def moments(self, state: Tensor, controls: Tensor) -> tuple[Tensor, Tensor] | None:
        """Means (origin, steps, latent) and standard deviations ([origin,] steps, state), if the forecast is Gaussian.

        Args:
            state: what `locate` returned.
            controls: (origin, steps, control).
        """
        return None

    def marginals(self, origin: Origin, controls: Tensor) -> tuple[Tensor, Tensor] | None:
        return self.moments(origin.state, controls)

    def begin(self, origin: Origin, chains: int, controls: Tensor, draws: RandomSource | None) -> Chains:
        if draws is None:
            return Chains(len(origin.state), origin.state, self.plug_in_parameters())
        state = self.start(origin.state, origin.root, chains, draws)
        return Chains(len(state), state, self.parameters_for(origin.state, chains, controls, draws))

    def advanced(self, chains: Chains, control: Tensor, draws: RandomSource | None) -> Chains:
        """The chains one step later. A window's change has rounding error, which chaos can grow into the whole."""
        size, state, own, lead, left = chains
        if draws is not None and own and lead % RENEWAL == 0:
            own = self.renewed(state, control, draws, **own)
        ahead = self.step(state, control, draws, **own)
        if draws is not None and self.windowed:
            ahead = torch.addcmul(ahead, ahead - state, draws.normal((size, 1, *ahead.shape[2:])), value=ROUNDING)
        return Chains(size, ahead, own, lead + 1, left)

    def plug_in_windows(self, state: Tensor, controls: Tensor, lower: Tensor, upper: Tensor) -> Tensor:
        """(lead, origin, lags, state) the windows that the plug-in path steps from, held within some bounds."""
        windows = [state]
        own = self.plug_in_parameters()
        for control in controls.unbind(1)[:-1]:
            windows.append(self.step(windows[-1], control, None, **own).nan_to_num().clamp(lower, upper))
        return torch.stack(windows)

    def simulate(self, chains: Chains, controls: Tensor, draws: RandomSource | None) -> tuple[Chains, Tensor]:
        outputs = []
        for control in per_chain(controls, chains).unbind(1):
            chains = self.advanced(chains, control, draws)
            outputs.append(self.output(chains.state, draws, **chains.own))
        return chains, torch.stack(outputs, 1)


def shift(window: Tensor, newest: Tensor) -> Tensor:
    """The window (chain, lags, state) one step later."""
    return newest[:, None] if window.shape[1] == 1 else torch.cat([window[:, 1:], newest[:, None]], 1)
