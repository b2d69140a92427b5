"""The random one-step map that every model is."""

import math

import torch
from torch import Tensor

from ..inference.cubature import filter_states
from ..support.module import Float64Module
from ..support.random import Draws


class Readout(Float64Module):
    """The map from a transition's output z to an observation: z @ matrix + offset + noise · ε.

    Args:
        matrix: (latent, state), or None for the identity.
        offset: (state,), or None for zero.
        noise: (state,) standard deviations of independent noise, which is not fed back; or None.
    """

    matrix: Tensor | None
    offset: Tensor | None
    noise: Tensor | None

    def __init__(self, matrix: Tensor | None = None, offset: Tensor | None = None, noise: Tensor | None = None) -> None:
        super().__init__()
        self.hold(matrix=matrix, offset=offset, noise=noise)

    def forward(self, z: Tensor, columns: slice = slice(None)) -> Tensor:
        """The mean of some columns of the observation."""
        values = z[..., columns] if self.matrix is None else z @ self.matrix[:, columns]
        return values if self.offset is None else values + self.offset[columns]

    def sample(self, z: Tensor, draws: Draws, columns: slice = slice(None)) -> Tensor:
        """Some columns of the observation, with noise."""
        values = self(z, columns)
        return values if self.noise is None else values + self.noise[columns] * draws.normal(values.shape)

    def variance(self, root: Tensor) -> Tensor:
        """(steps, state) variances, where z has covariance rootᵀ root, with `root` (steps, any, latent)."""
        if self.matrix is None:
            variance = root.square().sum(-2)
        else:
            rows = max(1, 2**21 // (root.shape[-2] * self.matrix.shape[1]))
            variance = torch.cat([(block @ self.matrix).square().sum(-2) for block in root.split(rows)])
        return variance if self.noise is None else variance + self.noise.square()


class Transition(Float64Module):
    """A random map from the latest snapshots to the next one.

    To add a model, subclass this and write `forward`. A model whose state is not a window of
    snapshots, or whose noise is not independent across coordinates, overrides `start`, `step`
    and `output` instead.

    Attributes:
        lags: how many snapshots `forward` reads.
        df: degrees of freedom of the Student-t noise; infinite for Gaussian noise.
        readout: the map from `output` to observations; the identity by default.
    """

    lags: int = 1
    df: float = math.inf
    #: A linear model has no domain to escape from, and its spread is proportional to its noise.
    linear: bool = False
    #: How far outside the training range a chain counts as escaped, in widths of that range.
    reach: float = 0.5
    #: How many rows of history, beyond `lags`, the filter reads.
    memory: int = 0

    def __init__(self) -> None:
        super().__init__()
        self.readout = Readout()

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

    def context(self, gaps: bool) -> int:
        """How many rows of a history `locate` reads."""
        return self.lags + max(self.memory, 2 * self.lags + 30 if gaps else 0)

    def locate(self, past: Tensor, controls: Tensor) -> tuple[Tensor, Tensor | None]:
        """The state at the end of each history, and a square root of its covariance if it is uncertain.

        Args:
            past: (origin, time, state), with NaN at gaps and before the history starts.
            controls: (origin, time, control).
        """
        window = past[:, -self.lags :]
        if self.readout.noise is None and (window.is_meta or not window.isnan().any()):
            return window, None
        return filter_states(self, past, controls, self.readout.noise)

    def start(self, state: Tensor, root: Tensor | None, chains: int, draws: Draws) -> Tensor:
        """(origin · chains, ...): where the chains of each origin begin, given what `locate` returned."""
        if root is None:
            return state.repeat_interleave(chains, 0)
        error = draws.normal((len(state), chains, root.shape[-1])) @ root.mT
        return (state.flatten(1)[:, None] + draws.spread * error).reshape(-1, *state.shape[1:])

    def step(self, state: Tensor, control: Tensor, draws: Draws | None) -> Tensor:
        """The next state of each chain; with no `draws`, the plug-in step."""
        if draws is None:
            return shift(state, self.mean(state, control))
        location, scale = self(state, control)
        return shift(state, location + scale * self._innovation(location.shape, draws))

    def _innovation(self, shape: torch.Size, draws: Draws) -> Tensor:
        """One step's noise at unit scale."""
        return draws.innovation(shape, self.df)

    def output(self, state: Tensor, draws: Draws | None = None) -> Tensor:
        """(chain, latent): what `readout` turns into an observation."""
        return state[:, -1]

    def moments(self, state: Tensor, controls: Tensor) -> tuple[Tensor, Tensor] | None:
        """Means (origin, steps, latent) and standard deviations (steps, state), if the forecast is Gaussian.

        Args:
            state: what `locate` returned.
            controls: (origin, steps, control).
        """
        return None

    def describe(self) -> dict[str, object]:
        """What the model's summary says about this transition."""
        return {"lags": self.lags}


def shift(window: Tensor, newest: Tensor) -> Tensor:
    """The window (chain, lags, state) one step later."""
    return torch.cat([window[:, 1:], newest[:, None]], 1)
