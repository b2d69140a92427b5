"""The drawn function under every model: a map from one state to the next, with no noise in it."""

from collections.abc import Sequence
from typing import TYPE_CHECKING, Any, ClassVar, Self

import torch
from torch import Tensor, nn

from ..support.errors import InputError

if TYPE_CHECKING:
    from .process import Chains


class DrawnMap(nn.Module):
    """Some draws of the map x' = f(x, u), and the observation y = h(x) that a state shows.

    A forecast iterates one and adds the noise, and `sample_dynamics` hands one to the user. States are flat,
    (draw, point, size), and controls are (draw, point, control). A map with a single draw takes any number of them.

    Attributes:
        draws, size: the number of draws, and of coordinates in a state.
        observed: the state is the observation.
        per_draw: the buffers whose first axis is the draw, if nothing else differs between refits of the model.
    """

    per_draw: ClassVar[tuple[str, ...]] = ()

    def __init__(self, draws: int, size: int, *, observed: bool) -> None:
        super().__init__()
        self.draws = draws
        self.size = size
        self.observed = observed

    def forward(self, x: Tensor, u: Tensor) -> Tensor:
        """The next state."""
        raise NotImplementedError

    def vector_field(self, x: Tensor, u: Tensor) -> Tensor:
        """dx/dt, with one time step as the unit of time."""
        raise InputError(
            "This model is a map in discrete time, so it has no time derivative. Call f(x) for the next state, or fit "
            "a flow: ODEForecaster(), GPForecaster(target='flow', lags=1) or StateSpaceForecaster(dynamics='flow')."
        )

    def observe(self, x: Tensor) -> Tensor:
        """(draw, point, column) h(x)."""
        return x

    def state_of(self, chains: "Chains") -> Tensor:
        """(chain, size) where the chains of its process are."""
        return chains.state.flatten(1)

    def joined(self, others: Sequence[Self]) -> Self:
        """Concatenate its draws and those of some other maps."""
        whole = object.__new__(type(self))
        vars(whole).update(vars(self), _buffers=dict(self._buffers), draws=self.draws + sum(f.draws for f in others))
        for name in self.per_draw:
            setattr(whole, name, torch.cat([getattr(f, name) for f in (self, *others)]))
        return whole


class Standardisation(nn.Module):
    """Coordinates in standard deviations from the mean."""

    centre: Tensor
    scale: Tensor

    def __init__(self, centre: Tensor, scale: Tensor) -> None:
        super().__init__()
        self.register_buffer("centre", centre)
        self.register_buffer("scale", scale)

    def encode(self, y: Tensor) -> Tensor:
        """From the user's units."""
        return (y - self.centre) / self.scale

    def decode(self, z: Tensor, near: Tensor | None = None) -> Tensor:
        """The inverse of `encode`."""
        return torch.addcmul(self.centre, z, self.scale)

    def inner_chains(self, chains: "Chains") -> "Chains":
        """They are the same chains."""
        return chains


class InCoordinates(DrawnMap):
    """A map whose observations are in other coordinates than the user's.

    If its state is its observation, then this one's state is the user's observation. Otherwise the state is the same.

    Args:
        coordinates: has the methods of `Standardisation`. Where `decode` has a choice, it stays `near` a given state.
        columns: how many the user's observation has.
    """

    def __init__(self, inner: DrawnMap, coordinates: Any, columns: int) -> None:
        super().__init__(inner.draws, columns if inner.observed else inner.size, observed=inner.observed)
        self.inner = inner
        self.coordinates = coordinates

    def forward(self, x: Tensor, u: Tensor) -> Tensor:
        ahead: Tensor = self.inner(self.coordinates.encode(x) if self.observed else x, u)
        return self.coordinates.decode(ahead, x) if self.observed else ahead

    def vector_field(self, x: Tensor, u: Tensor) -> Tensor:
        if not self.observed:
            return self.inner.vector_field(x, u)
        z = self.coordinates.encode(x).contiguous()
        return torch.func.jvp(self.coordinates.decode, (z,), (self.inner.vector_field(z, u),))[1]

    def observe(self, x: Tensor) -> Tensor:
        return x if self.observed else self.coordinates.decode(self.inner.observe(x))

    def state_of(self, chains: "Chains") -> Tensor:
        state = self.inner.state_of(self.coordinates.inner_chains(chains))
        return self.coordinates.decode(state) if self.observed else state
