"""Some draws of a fitted system, as the map from one row to the next."""

import torch
from torch import Tensor

from ...core.drawn_map import DrawnMap
from .readings import Readings
from .system import Draw, System


class PhysicsMap(DrawnMap):
    """A state is the system's, then the values of its run's own parameters, and then the time if anything reads it.

    Args:
        values, coefficients: (draw, 1, value) the shared parameters, and see `Draw`.
    """

    values: Tensor
    coefficients: Tensor | None

    def __init__(self, system: System, values: Tensor, coefficients: Tensor | None) -> None:
        self.edges = [system.states, system.states + len(system.per_run.labels())]
        size = self.edges[1] + bool(system.time_readers)
        super().__init__(len(values), size, observed=system.observe is None and size == system.states)
        self.system = system
        self.register_buffer("values", values)
        self.register_buffer("coefficients", coefficients)

    def _split(self, x: Tensor) -> tuple[Tensor, Draw]:
        states, own, _ = x.tensor_split(self.edges, 2)
        values = torch.cat([self.values.expand(*x.shape[:2], -1), own], 2) if own.shape[2] else self.values
        return states, Draw(values, self.coefficients)

    def _held(self, x: Tensor, controls: Tensor) -> Tensor:
        """Lay out controls that are held from each state's time on."""
        time = x[..., -1:] / self.system.dt if self.system.time_readers else torch.zeros_like(x[..., :1])
        return self.system.drive.hold(controls.expand(*x.shape[:2], -1), time)

    def advance(self, x: Tensor, u: Tensor) -> Tensor:
        """Take one step, under controls that the system's `Drive` has laid out."""
        states, draw = self._split(x)
        _, own, time = x.tensor_split(self.edges, 2)
        return torch.cat(
            [self.system.step(states, u, draw), own, time + self.system.dt * self.system.drive.length(u)], 2
        )

    def forward(self, x: Tensor, u: Tensor) -> Tensor:
        return self.advance(x, self._held(x, u))

    def vector_field(self, x: Tensor, u: Tensor) -> Tensor:
        states, draw = self._split(x)
        _, own, time = x.tensor_split(self.edges, 2)
        slope = self.system.slope(states, self._held(x, u), draw)
        return self.system.dt * torch.cat([slope, torch.zeros_like(own), torch.ones_like(time)], 2)

    def observe(self, x: Tensor) -> Tensor:
        states, draw = self._split(x)
        drive = self.system.drive
        return self.system.sense(states, self._held(x, x.new_zeros(drive.inputs + drive.timed)), draw)

    def read(self, x: Tensor, u: Tensor) -> Readings:
        """Return the likelihood's distribution of the readings, at rows that the `Drive` has laid out."""
        states, draw = self._split(x)
        return self.system.readings(states, u, draw)
