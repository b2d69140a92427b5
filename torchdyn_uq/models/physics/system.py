"""The user's equations and priors, and their integration from one row to the next."""

from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor

from ...support.integrate import unit_flow
from ...support.module import Float64Module
from .discrepancy import NetworkDiscrepancy, SumOfGPs
from .priors import Sites

Parameters = dict[str, Tensor]
Field = Callable[[Tensor, Tensor, Parameters], Tensor]
Sensors = Callable[[Tensor, Parameters], Tensor]


class Draw(NamedTuple):
    """What some draws of a system differ in.

    Attributes:
        values: (draw, 1 or point, value) the shared parameters, and then those of a run.
        coefficients: (draw, basis, state) of the GP, or None.
    """

    values: Tensor
    coefficients: Tensor | None = None


class System(Float64Module, tag="physical_system"):
    """dx/dt = field(x, u, p) + δ(x, u), and y = observe(x, p). States are (draw, point, state), in the user's units.

    Args:
        shared, per_run: the priors of the parameters that all runs share, and of those that each has for itself.
        initial, noise: those of a run's first state, and of the sensors' standard deviations.
        centre, scale: (state + input,) where the states and the inputs lie.
        timed: the controls end with the length of the step, in units of `dt`.
        substeps: the Runge-Kutta steps in one row.
        discrepancy: δ, in units of `scale` for each `dt`; or None.
    """

    centre: Tensor
    scale: Tensor

    def __init__(
        self,
        field: Field,
        observe: Sensors | None,
        shared: Sites,
        per_run: Sites,
        initial: Sites,
        noise: Sites,
        centre: Tensor,
        scale: Tensor,
        dt: float,
        timed: bool,
        substeps: int = 1,
        discrepancy: SumOfGPs | NetworkDiscrepancy | None = None,
    ) -> None:
        super().__init__()
        self.field = field
        self.observe = observe
        self.shared = shared
        self.per_run = per_run
        self.initial = initial
        self.noise = noise
        self.dt = dt
        self.timed = timed
        self.substeps = substeps
        self.discrepancy = discrepancy
        self.states = len(initial.labels())
        self.inputs = len(centre) - self.states
        self.features = 0 if discrepancy is None else discrepancy.size
        self.shared_values = len(shared.labels())
        self.hold(centre=centre, scale=scale)

    @property
    def state_scale(self) -> Tensor:
        """(state,) the typical size of a change in each."""
        return self.scale[: self.states]

    def draw(self, shared: Tensor, per_run: Tensor, weights: Tensor) -> Draw:
        """From the priors' z, (draw, size) and (draw, point, size), and the GP's weights (draw, state, feature)."""
        values = self.shared.values(shared)[:, None].expand(-1, per_run.shape[1], -1)
        return Draw(torch.cat([values, self.per_run.values(per_run)], 2), self.coefficients(weights))

    def coefficients(self, weights: Tensor) -> Tensor | None:
        """Turn a GP's weights into what its forward pass takes; None for any other discrepancy."""
        return self.discrepancy.coefficients(weights) if isinstance(self.discrepancy, SumOfGPs) else None

    def parameters_at(self, x: Tensor, draw: Draw) -> Parameters:
        """p, with an entry for each of the states x."""
        shared, per_run = draw.values.expand(*x.shape[:2], -1).tensor_split([self.shared_values], 2)
        return {**self.shared.named(shared), **self.per_run.named(per_run)}

    def standardised(self, x: Tensor, u: Tensor) -> Tensor:
        """z, from states and from controls of the same leading shape."""
        return (torch.cat([x, u[..., : self.inputs]], -1) - self.centre) / self.scale

    def discrepancy_at(self, x: Tensor, u: Tensor, draw: Draw) -> Tensor:
        """Evaluate δ, in the user's units."""
        if self.discrepancy is None:
            return torch.zeros_like(x)
        added: Tensor = self.discrepancy(self.standardised(x, u), draw.coefficients)
        return added * (self.state_scale / self.dt)

    def slope(self, x: Tensor, u: Tensor, draw: Draw, p: Parameters | None = None) -> Tensor:
        """dx/dt."""
        known = self.field(x, u[..., : self.inputs], self.parameters_at(x, draw) if p is None else p)
        return known if self.discrepancy is None else known + self.discrepancy_at(x, u, draw)

    def step(self, x: Tensor, u: Tensor, draw: Draw, push: Tensor | None = None, substeps: int | None = None) -> Tensor:
        """The states one row later.

        Args:
            u: broadcasts to (draw, point, control).
            push: a constant that is added to dx/dt.
        """
        u = u.expand(*x.shape[:2], -1)
        p = self.parameters_at(x, draw)
        duration = self.dt * u[..., -1:] if self.timed else self.dt

        def change(state: Tensor) -> Tensor:
            slope = self.slope(state, u, draw, p)
            return duration * (slope if push is None else slope + push)

        return unit_flow(change, x, substeps or self.substeps)

    def sense(self, x: Tensor, draw: Draw) -> Tensor:
        """(draw, point, column) what the sensors show."""
        return x if self.observe is None else self.observe(x, self.parameters_at(x, draw))

    def run(self, x: Tensor, controls: Tensor, draw: Draw, disturbances: Tensor | None = None) -> Tensor:
        """(draw, point, time, column) what the sensors show from the states x on, those included.

        Args:
            controls: (point, time − 1, control).
            disturbances: (draw, point, time − 1, state), added after each step; or None.
        """
        shown = [self.sense(x, draw)]
        for row, u in enumerate(controls.unbind(1)):
            x = self.step(x, u, draw)
            x = x if disturbances is None else x + disturbances[:, :, row]
            shown.append(self.sense(x, draw))
        return torch.stack(shown, 2)
