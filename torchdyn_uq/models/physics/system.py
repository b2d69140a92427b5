"""The user's equations and priors, and their integration from one row to the next."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import pyro.distributions as dist
import torch
from torch import Tensor

from ...support.adaptive import AdaptiveSolver, Slope
from ...support.distributions import unvalidated
from ...support.integrate import rk4
from ...support.module import Float64Module
from .discrepancy import NetworkDiscrepancy, SumOfGPs
from .drive import Drive
from .functions import Field, Likelihood, Parameters, Sensors, takes_time
from .priors import Given, Sites
from .readings import Readings

#: As a number of substeps, this leaves them to `AdaptiveSolver`.
ADAPTIVE = 0


class Draw(NamedTuple):
    """What some draws of a system differ in.

    Attributes:
        values: (draw, 1 or point, value) the shared parameters, and then those of a run.
        coefficients: (draw, basis, state) of the GP, or None.
    """

    values: Tensor
    coefficients: Tensor | None = None


class System(Float64Module, tag="physical_system"):
    """dx/dt = field(x, u, p) + δ(x, u), and y ~ likelihood(observe(x, p), u, p).

    States are (draw, point, state), in the user's units. `Drive` describes u.

    Args:
        shared, per_run: the priors of the parameters that all runs share, and of those that each has for itself.
        initial, noise: those of a run's first state, and of the sensors' standard deviations.
        centre, scale: (state + input,) where the states and the inputs lie.
        timed: the steps differ in length.
        substeps, tolerance: the Runge-Kutta steps in one row; or `ADAPTIVE`, and that solver's tolerance.
        discrepancy: δ, in units of `scale` for each `dt`; or None.
        likelihood: None for Gaussian noise. With one, `noise` has no sites.
        blur: (own,) the posterior spread of a run's own z, in a hierarchy; see `Problem.log_prior`.
    """

    centre: Tensor
    scale: Tensor
    blur: Tensor | None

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
        likelihood: Likelihood | None = None,
        drive: Drive | None = None,
        tolerance: float = AdaptiveSolver.tolerance,
        blur: Tensor | None = None,
    ) -> None:
        super().__init__()
        self.field = field
        self.observe = observe
        self.likelihood = likelihood
        self.shared = shared
        self.per_run = per_run
        self.initial = initial
        self.noise = noise
        self.dt = dt
        self.timed = timed
        self.substeps = substeps
        self.tolerance = tolerance
        self.discrepancy = discrepancy
        self.states = len(initial.labels())
        self.inputs = len(centre) - self.states
        self.drive = drive or Drive(self.inputs, timed)
        self.features = 0 if discrepancy is None else discrepancy.size
        self.shared_values = len(shared.labels())
        functions = {"field": (field, 3), "observe": (observe, 2), "likelihood": (likelihood, 3)}
        self.time_readers = [name for name, each in functions.items() if self.drive.is_detailed and takes_time(*each)]
        self.hold(centre=centre, scale=scale, blur=blur)

    @property
    def state_scale(self) -> Tensor:
        """(state,) the typical size of a change in each."""
        return self.scale[: self.states]

    @property
    def is_hierarchy(self) -> bool:
        """Whether the prior of a run's own parameters depends on others."""
        return self.per_run.has_functions and self.per_run.size > 0

    @property
    def reads_covariates(self) -> bool:
        """Whether a reading can be judged only beside its own covariates. A history's first row has none."""
        return self.likelihood is not None and self.drive.controls < self.inputs

    def population(self, shared_values: Tensor, points: int) -> Given:
        """Lay out the shared parameters (draw, 1, value) for the priors of so many runs' own."""
        return Given(self.shared.named(shared_values.expand(-1, points, -1)))

    def draw(self, shared: Tensor, per_run: Tensor, weights: Tensor | None = None) -> Draw:
        """Convert the priors' z, (draw, size) and (draw, point, size), and the GP's weights (draw, state, feature)."""
        values = self.shared.values(shared)[:, None]
        own = self.per_run.values(per_run, self.population(values, per_run.shape[1]))
        coefficients = None if weights is None else self.coefficients(weights)
        return Draw(torch.cat([values.expand(-1, own.shape[1], -1), own], 2), coefficients)

    def coefficients(self, weights: Tensor) -> Tensor | None:
        """Turn a GP's weights into what its forward pass takes; None for any other discrepancy."""
        return self.discrepancy.coefficients(weights) if isinstance(self.discrepancy, SumOfGPs) else None

    def parameters_at(self, x: Tensor, draw: Draw) -> Parameters:
        """Return p, with an entry for each of the states x."""
        shared, per_run = draw.values.expand(*x.shape[:2], -1).tensor_split([self.shared_values], 2)
        return {**self.shared.named(shared), **self.per_run.named(per_run)}

    def at_start(self, u: Tensor, draw: Draw) -> Given:
        """Collect what `initial` reads, from the first row of each run."""
        inputs = self.drive.own_inputs(u).expand(*draw.values.shape[:2], -1)
        return Given(self.parameters_at(inputs, draw), inputs)

    def _time_for(self, name: str, x: Tensor, u: Tensor, elapsed: Tensor | float = 0.0) -> dict[str, Tensor]:
        """Return the keyword t, if the function with this name takes it."""
        if name not in self.time_readers:
            return {}
        return {"t": (self.dt * self.drive.time(u, elapsed)).expand(x.shape[:2])}

    def standardised(self, x: Tensor, u: Tensor) -> Tensor:
        """Return z, from states and from controls of the same leading shape."""
        return (torch.cat([x, u[..., : self.inputs]], -1) - self.centre) / self.scale

    def discrepancy_at(self, x: Tensor, u: Tensor, draw: Draw) -> Tensor:
        """Evaluate δ, in the user's units."""
        if self.discrepancy is None:
            return torch.zeros_like(x)
        added: Tensor = self.discrepancy(self.standardised(x, u), draw.coefficients)
        return added * (self.state_scale / self.dt)

    def known_slope(self, x: Tensor, u: Tensor, p: Parameters, elapsed: Tensor | float) -> tuple[Tensor, Tensor]:
        """Evaluate the user's field so many mean steps after a row. Return the inputs at that time too."""
        inputs = self.drive.inputs_after(u, elapsed)
        return self.field(x, inputs, p, **self._time_for("field", x, u, elapsed)), inputs

    def slope(
        self, x: Tensor, u: Tensor, draw: Draw, p: Parameters | None = None, elapsed: Tensor | float = 0.0
    ) -> Tensor:
        """Evaluate dx/dt."""
        known, inputs = self.known_slope(x, u, self.parameters_at(x, draw) if p is None else p, elapsed)
        return known if self.discrepancy is None else known + self.discrepancy_at(x, inputs, draw)

    def step(self, x: Tensor, u: Tensor, draw: Draw, push: Tensor | None = None, substeps: int | None = None) -> Tensor:
        """Return the states one row later.

        Args:
            u: broadcasts to (draw, point, ·).
            push: (point, state) a constant that is added to dx/dt.
        """
        u = u.expand(*x.shape[:2], -1)
        substeps = self.substeps if substeps is None else substeps
        if substeps == ADAPTIVE:
            return self._solve(x, u.flatten(0, 1)[:, None], draw, push)[:, :, 0]
        p = self.parameters_at(x, draw)
        length = self.drive.length(u)
        duration = self.dt * length

        def change(state: Tensor, share: float) -> Tensor:
            slope = self.slope(state, u, draw, p, share * length if self.drive.is_detailed else 0.0)
            return duration * (slope if push is None else slope + push)

        for number in range(substeps):
            x = rk4(change, x, 1 / substeps, number / substeps)
        return x

    def _solve(self, x: Tensor, u: Tensor, draw: Draw, push: Tensor | None = None, stragglers: float = 0.0) -> Tensor:
        """Take adaptive steps along rows u, (point or draw · point, row, ·). Return (draw, point, row, state)."""
        lanes = torch.arange(x.shape[0] * x.shape[1], device=x.device)
        values = draw.values.expand(*x.shape[:2], -1).flatten(0, 1).mT.contiguous()
        pushes = None if push is None else push.expand_as(x).flatten(0, 1)
        batch = _Lanes(self, u, draw.coefficients, lanes % len(u), lanes // x.shape[1], values, pushes)
        ends = AdaptiveSolver(self.tolerance, stragglers=stragglers).solve(
            batch, x.flatten(0, 1), u.shape[1], self.state_scale
        )
        return ends.unflatten(0, x.shape[:2])

    def paths(
        self, x: Tensor, u: Tensor, draw: Draw, disturbances: Tensor | None = None, stragglers: float = 0.0
    ) -> Tensor:
        """Return the (draw, point, row, state) states from x on, those included.

        Args:
            u: (point, row, ·).
            disturbances: (draw, point, row − 1, state), added after each step; or None.
            stragglers: see `AdaptiveSolver`.
        """
        if self.substeps == ADAPTIVE and disturbances is None:
            return torch.cat([x[:, :, None], self._solve(x, u[:, :-1], draw, None, stragglers)], 2)
        states = [x]
        for row, values in enumerate(u[:, :-1].unbind(1)):
            x = self.step(x, values, draw)
            x = x if disturbances is None else x + disturbances[:, :, row]
            states.append(x)
        return torch.stack(states, 2)

    def sense(self, x: Tensor, u: Tensor, draw: Draw) -> Tensor:
        """Return what the sensors show, (draw, point, column)."""
        if self.observe is None:
            return x
        return self.observe(x, self.parameters_at(x, draw), **self._time_for("observe", x, u))

    def readings(self, x: Tensor, u: Tensor, draw: Draw, noise: Tensor | None = None) -> Readings:
        """Return the distribution of the readings at some states. Without a likelihood, `noise` is its scale."""
        shown = self.sense(x, u, draw)
        if self.likelihood is None:
            assert noise is not None
            return Readings(dist.Normal(shown, noise, validate_args=False), shown)
        inputs = self.drive.own_inputs(u).expand(*x.shape[:2], -1)
        with unvalidated():
            given = self.likelihood(shown, inputs, self.parameters_at(x, draw), **self._time_for("likelihood", x, u))
        return Readings(given, shown)

    def expected(self, x: Tensor, u: Tensor, draw: Draw) -> Tensor:
        """Return the mean of the readings, (draw, point, column)."""
        return self.sense(x, u, draw) if self.likelihood is None else self.readings(x, u, draw).mean()

    def run(self, x: Tensor, u: Tensor, draw: Draw) -> Tensor:
        """Return the (draw, point, row, column) expected readings along `paths`."""
        return self.expected(*rows_as_points(self.paths(x, u, draw), u, draw)).unflatten(1, u.shape[:2])


def rows_as_points(paths: Tensor, u: Tensor, draw: Draw) -> tuple[Tensor, Tensor, Draw]:
    """Flatten what `System.paths` takes and gives, so that each row of each path is a point."""
    values = draw.values if draw.values.shape[1] == 1 else draw.values.repeat_interleave(u.shape[1], 1)
    return paths.flatten(1, 2), u.flatten(0, 1), draw._replace(values=values)


@dataclass(frozen=True, eq=False)
class _Lanes:
    """A system's draws and points as `AdaptiveSolver` takes them. Time is in the user's units.

    Attributes:
        sources, draws: (lane,) the number of each lane's rows in `u`, and that of its `coefficients`.
        values, push: (value, lane) its parameters, and (lane, state) what is added to its slope.
    """

    system: System
    u: Tensor
    coefficients: Tensor | None
    sources: Tensor
    draws: Tensor
    values: Tensor
    push: Tensor | None

    def take(self, lanes: Tensor) -> "_Lanes":
        push = None if self.push is None else self.push[lanes]
        values = self.values.index_select(1, lanes)
        return replace(self, sources=self.sources[lanes], draws=self.draws[lanes], values=values, push=push)

    @cached_property
    def _parameters(self) -> Parameters:
        return self.system.parameters_at(self.values.mT[None], Draw(self.values.mT[None]))

    def _discrepancy(self, x: Tensor, inputs: Tensor) -> Tensor:
        if self.coefficients is None or len(self.coefficients) == 1:
            draw = Draw(self.values, self.coefficients)
            return self.system.discrepancy_at(x.flatten(0, 1)[None], inputs.flatten(0, 1)[None], draw).view_as(x)
        draw = Draw(self.values, self.coefficients[self.draws])
        return self.system.discrepancy_at(x.transpose(0, 1), inputs.transpose(0, 1), draw).transpose(0, 1)

    def within(self, stretches: Tensor) -> tuple[Slope, Tensor]:
        system = self.system
        u = self.u[self.sources, stretches][None]
        held = u[..., : system.inputs]
        is_steady = not system.drive.is_smooth and "field" not in system.time_readers

        def slope(x: Tensor, time: Tensor) -> Tensor:
            if x.shape[0] == 1 and is_steady:
                total, inputs = system.field(x, held, self._parameters), held
            else:
                p = self._parameters if x.shape[0] == 1 else system.parameters_at(x, Draw(self.values.mT[None]))
                total, inputs = system.known_slope(x, u.expand(x.shape[0], -1, -1), p, time / system.dt)
            total = total if system.discrepancy is None else total + self._discrepancy(x, inputs)
            return total if self.push is None else total + self.push

        return slope, u.new_full((1, len(stretches), 1), system.dt) * system.drive.length(u)
