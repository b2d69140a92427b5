"""From windows of snapshots to a regression's standardised inputs and outputs, and back."""

import torch
from torch import Tensor

from ..data.trajectories import Trajectories, moments, nonzero, thin_to
from ..support.module import Float64Module
from .vector_field import VectorField


class Encoding(Float64Module, tag="encoding"):
    """How windows become a GP's standardised inputs, and how its outputs become the next snapshot.

    Args:
        centre, scale: (state + control,) of the training data.
        target: the GP's output is the next "state", its "increment", or what is left of it after the "flow".
        relative: (state,) booleans: coordinates whose level the GP does not see, only their changes. Or None.
        flow: the fitted vector field, for that target.
    """

    centre: Tensor
    scale: Tensor
    relative: Tensor | None

    def __init__(
        self, centre: Tensor, scale: Tensor, lags: int, target: str, relative: Tensor | None, flow: VectorField | None
    ) -> None:
        super().__init__()
        self.hold(centre=centre, scale=scale, relative=relative)
        self.lags = lags
        self.target = target
        self.flow = flow

    @classmethod
    def of(cls, data: Trajectories, lags: int = 1, target: str = "increment") -> "Encoding":
        """The plain encoding of some data."""
        centre, scale = moments(torch.cat([data.states, data.controls], 1))
        if data.layout.timed:  # a step's length stays as it is
            centre[-1] = 0.0
            scale[-1] = 1.0
        return cls(centre, nonzero(scale), lags, target, None, None)

    def standard(self, states: Tensor) -> Tensor:
        """States (..., state) in training standard deviations from the training mean."""
        return (states - self.centre[: states.shape[-1]]) / self.scale[: states.shape[-1]]

    def in_units(self, states: Tensor) -> Tensor:
        """The inverse of `standard`."""
        return torch.addcmul(self.centre[: states.shape[-1]], states, self.scale[: states.shape[-1]])

    def standard_controls(self, controls: Tensor) -> Tensor:
        """Standardise controls (..., control) by the training data."""
        if not controls.shape[-1]:
            return controls
        first = len(self.centre) - controls.shape[-1]
        return (controls - self.centre[first:]) / self.scale[first:]

    def inputs(self, window: Tensor, control: Tensor) -> Tensor:
        """(chain, lags · state + control)."""
        window = self.standard(window)
        if self.relative is not None:
            window = torch.addcmul(window, self.relative, window[:, -1:], value=-1)
        flat = window.flatten(1)
        return torch.cat([flat, self.standard_controls(control)], 1) if control.shape[1] else flat

    def baseline(self, window: Tensor, control: Tensor) -> Tensor:
        """What the GP's output is added to, in the user's units."""
        newest = window[:, -1]
        width = newest.shape[1]
        if self.flow is not None:
            return self.in_units(self.flow.advance(self.standard(newest), self.standard_controls(control)))
        return newest if self.target == "increment" else self.centre[:width].expand_as(newest)

    def ahead(self, window: Tensor, control: Tensor, outputs: Tensor) -> Tensor:
        """The next snapshot, given the GP's outputs."""
        return torch.addcmul(self.baseline(window, control), outputs, self.scale[: outputs.shape[1]])

    def steps(self, data: Trajectories, most: int) -> tuple[Tensor, Tensor, Tensor]:
        """Standardised states, controls and next states, of at most this many transitions."""
        rows = thin_to(data.origins(1), most)
        x = self.standard(data.states[rows])
        ahead = self.standard(data.states[rows + 1])
        return x, self.standard_controls(data.controls[rows]), ahead

    def regression(self, data: Trajectories, origins: Tensor) -> tuple[Tensor, Tensor]:
        """The GP's inputs and outputs for the transitions that start at `origins`."""
        window = data.windows(origins, self.lags)
        control = data.controls[origins]
        change = data.states[origins + 1] - self.baseline(window, control)
        return self.inputs(window, control), change / self.scale[: change.shape[1]]
