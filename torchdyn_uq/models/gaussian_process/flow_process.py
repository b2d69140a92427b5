"""PP-GP on the vector field, integrated by Runge-Kutta."""

from collections.abc import Callable, Sequence
from typing import Any

import torch
from torch import Tensor, nn

from ...core.drawn_map import DrawnMap
from ...core.markov import WindowProcess, apply_to_chains, sample_states
from ...core.process import Chains, Origin
from ...data.trajectories import Trajectories, moments, nonzero, thin_to
from ...gp import functions
from ...gp.model import PPGP
from ...gp.trend_fit import MIN_DF
from ...support.errors import InputError
from ...support.integrate import rk4
from ...support.module import Float64Module
from ...support.operators import THREAD_VALUES, is_compilable, operator
from ...support.random import RandomSource
from ...support.sorting import order_statistic
from ...support.threads import own_threads
from .chain_noise import GPNoise, ResidualSchedule, plug_in_path
from .flow_loops import compiled_step
from .map_process import describe_gp

#: Central differences reach this many rows to each side, for an error of order 8.
HALF_WIDTH = 4
CORRECTED = "corrected differences"
#: How many inputs of the GP the error of its steps is measured on.
STEP_ERROR_POINTS = 500
#: A forecast with this many sites, chains and steps in all repays the search for redundant centres.
LONG_RUN = 200_000


class Stencil(Float64Module, tag="stencil"):
    """How states become the field's standardised inputs: whole, or site by site round a ring.

    Args:
        index: (site, input) the real columns that each site reads; one site without a stencil.
        centre, scale: (input + control,).
        timed: the controls' last column is the length of the step, and no input.
    """

    index: Tensor
    centre: Tensor
    scale: Tensor

    def __init__(self, index: Tensor, centre: Tensor, scale: Tensor, timed: bool = False) -> None:
        super().__init__()
        self.timed = timed
        self.hold(index=index, centre=centre, scale=scale)

    @classmethod
    def of(cls, data: Trajectories, offsets: Sequence[int] | None) -> "Stencil":
        """The stencil with these offsets, standardised on the data."""
        columns = torch.arange(data.states.shape[1], device=data.states.device).reshape(data.layout.width, -1)
        if offsets is not None and len({offset % len(columns) for offset in offsets}) < len(offsets):
            raise InputError(f"The stencil {offsets} wraps onto itself on a ring of {len(columns)} site(s). Narrow it.")
        index = columns.reshape(1, -1) if offsets is None else torch.cat([columns.roll(-k, 0) for k in offsets], 1)
        plain = cls(index, data.states.new_zeros(1), data.states.new_ones(1), data.layout.timed)
        centre, scale = moments(plain(thin_to(data.states, 2000), thin_to(data.controls, 2000)))
        return cls(index, centre, nonzero(scale), data.layout.timed)

    def forward(self, states: Tensor, controls: Tensor) -> Tensor:
        """(row · site, input + control)."""
        controls = controls[:, :-1] if self.timed else controls
        sites, inputs = self.index.shape
        values = states.gather(1, self.index.view(1, -1).expand(states.shape[0], -1))
        if controls.shape[1]:
            values = torch.cat([values.view(-1, sites, inputs), controls[:, None].expand(-1, sites, -1)], 2).flatten(1)
        # A few inputs would make a short inner loop, which is several times slower.
        centre, scale = (x.expand(sites, values.shape[1] // sites).flatten() for x in (self.centre, self.scale))
        return ((values - centre) / scale).view(-1, values.shape[1] // sites)


def _integrate_step(field: Callable[[Tensor, float], Tensor], x: Tensor, dt: float, lengths: Tensor | None) -> Tensor:
    """One step of a field. An uneven one, of `lengths` times `dt`, may be long and is taken in two halves."""
    if lengths is None:
        return rk4(field, x, dt)
    for start in (0.0, dt / 2):
        x = rk4(lambda state, time: field(state, time) * lengths, x, dt / 2, start)
    return x


class GPFlow(DrawnMap):
    """The flow of some functions g. See `VectorFieldTransition`."""

    def __init__(self, stencil: Stencil, function: nn.Module, dt: float, draws: int, columns: int) -> None:
        super().__init__(draws, columns, observed=True)
        self.stencil = stencil
        self.function = function
        self.dt = dt

    def inputs(self, x: Tensor, u: Tensor) -> Tensor:
        """(draw, point · site, input) what g reads."""
        inputs: Tensor = self.stencil(x.flatten(0, 1), u.flatten(0, 1))
        return inputs.view(len(x), -1, inputs.shape[1])

    def slope(self, x: Tensor, u: Tensor) -> Tensor:
        """g."""
        slope: Tensor = self.function(self.inputs(x, u))
        return slope.view(x.shape)

    def forward(self, x: Tensor, u: Tensor, forcing: Tensor | None = None) -> Tensor:
        """`forcing` is added to the field, and held over the step."""
        weights = self.function.kernel_sum.weights if isinstance(self.function, functions.KernelExpansion) else None
        return gp_step(self, weights, x, u, torch.zeros_like(x) if forcing is None else forcing)

    def vector_field(self, x: Tensor, u: Tensor) -> Tensor:
        return self.dt * self.slope(x, u)


def _compiled_gp_step(flow: GPFlow, weights: Tensor | None, x: Tensor, u: Tensor, forcing: Tensor) -> Tensor | None:
    stencil = flow.stencil
    if stencil.timed or not isinstance(flow.function, functions.KernelExpansion):
        return None
    return compiled_step(flow.function, stencil.index, stencil.centre, stencil.scale, x, u, forcing, flow.dt)


@operator(_compiled_gp_step)
def gp_step(flow: GPFlow, weights: Tensor | None, x: Tensor, u: Tensor, forcing: Tensor) -> Tensor:
    """One step of dx/dt = g(x, u) + forcing. Gradients in the GP's parameters flow through its `weights`."""
    lengths = u[..., -1:] if flow.stencil.timed else None
    return _integrate_step(lambda state, _: flow.slope(state, u) + forcing, x, flow.dt, lengths)


class VectorFieldTransition(WindowProcess, tag="gp_slope"):
    """dy/dt = g(y, u) + noise, where g is a PP-GP, by one RK4 step with the controls held (the paper's Lorenz 96).

    Args:
        derivatives: where they came from: "given", "differences" or "corrected differences".
        seed: of the subsample.
        draws: each chain follows one "function", or makes the paper's "independent" draw at each stage. The scale of
            those is computed once, at the start of the step: it varies slowly, and costs more than the mean.
        step_error: (state,) the standard deviation, as a derivative, of what steps miss beyond the GP's own
            uncertainty; or None. Chains that follow a function add it to their noise.
    """

    schedule = ResidualSchedule()
    step_error: Tensor | None

    def __init__(
        self,
        stencil: Stencil,
        gp: PPGP,
        dt: float,
        derivatives: str,
        seed: int,
        draws: str = "independent",
        step_error: Tensor | None = None,
    ) -> None:
        super().__init__()
        self.hold(step_error=step_error)
        self.stencil = stencil
        self.gp = gp
        self.dt = dt
        self.derivatives = derivatives
        self.seed = seed
        self.draws = draws
        self.columns = len(stencil.index) * gp.y.shape[1]

    def slope(self, states: Tensor, controls: Tensor) -> Tensor:
        """The mean derivative, (row, state)."""
        return self.gp.mean_at(self.stencil(states, controls)).reshape(states.shape)

    def _length(self, control: Tensor) -> Tensor | float:
        return self.dt * control[:, -1:] if self.stencil.timed else self.dt

    def mean(self, window: Tensor, control: Tensor) -> Tensor:
        return apply_to_chains(self.mean_dynamics(), window[:, -1], control)

    def forward(self, window: Tensor, control: Tensor) -> tuple[Tensor, Tensor]:
        scale = self.gp.moments_at(self.stencil(window[:, -1], control))[1]
        return self.mean(window, control), self._length(control) * scale.reshape(len(window), -1)

    def _flow(self, function: nn.Module, draws: int) -> GPFlow:
        return GPFlow(self.stencil, function, self.dt, draws, self.columns)

    def mean_dynamics(self) -> DrawnMap:
        return self._flow(functions.mean_function(self.gp), 1)

    def posterior_dynamics(self, draws: int, rng: RandomSource) -> DrawnMap:
        return self._flow(functions.sample_functions(self.gp, draws, rng), draws)

    def sample_chains(self, origin: Origin, chains: int, controls: Tensor, rng: RandomSource) -> Chains:
        """Functions are anchored along the plug-in path, where the chains are going."""
        state = sample_states(origin, chains, rng)
        if self.draws == "independent":
            return Chains(len(state), state, self.mean_dynamics())
        scale = self.stencil.scale[: self.stencil.index.shape[1]].max()
        windows, driving = plug_in_path(self.mean_dynamics(), origin.state, controls, scale)
        path = self.stencil(windows[:, 0], driving).unflatten(0, (len(windows) // len(origin.state), -1))
        drawn = functions.AnchoredDraws(self.gp, functions.anchors_along(self.gp, path), len(state), rng)
        is_long = len(state) * len(self.stencil.index) * controls.shape[1] >= LONG_RUN
        if is_long and is_compilable(state) and not torch.is_grad_enabled():
            drawn.drop_redundant_centres()
        nugget_sd = (drawn.sigma * self.gp.tracked_nugget().sqrt()).expand(-1, len(self.stencil.index), -1)
        noise_sd = nugget_sd.flatten(1) if self.step_error is None else nugget_sd.flatten(1).hypot(self.step_error)
        return Chains(len(state), state, self._flow(drawn, len(state)), GPNoise(noise_sd))

    def simulate(self, chains: Chains, controls: Tensor, rng: RandomSource | None) -> tuple[Chains, Tensor]:
        many = chains.size * len(self.stencil.index) * len(self.gp.x) >= 2 * THREAD_VALUES
        plain = self.gp.is_thread_safe() and is_compilable(chains.state) and not torch.is_grad_enabled()
        with own_threads(many and plain):
            return super().simulate(chains, controls, rng)

    def step_chains(self, chains: Chains, control: Tensor, rng: RandomSource | None) -> Chains:
        """The noise is an error in the field, so it acts within the step."""
        if rng is None:
            return super().step_chains(chains, control, rng)
        if self.draws == "independent":
            return self._papers_step(chains, control, rng)
        flow: Any = chains.dynamics
        u = control[:, None]

        def residual_sd() -> Tensor:
            sd: Tensor = flow.function.residual_sd(flow.inputs(chains.state, u))
            return sd.flatten(1)

        error, parameters = self.schedule.sample(chains.parameters, chains.lead, residual_sd, None, rng)
        return chains._replace(state=flow(chains.state, u, error[:, None]), parameters=parameters)

    def _papers_step(self, chains: Chains, control: Tensor, rng: RandomSource) -> Chains:
        mean: Any = chains.dynamics
        now = chains.state[:, -1]
        first_slope, scale = (part.reshape(now.shape) for part in self.gp.moments_at(self.stencil(now, control)))
        # An error that persists from step to step is also the same at each stage.
        held = rng.innovation(now.shape, self.gp.df) if rng.persistence else None

        def field(states: Tensor, time: float) -> Tensor:
            slope = mean.function(self.stencil(states, control)[None]).view_as(now) if time else first_slope
            return torch.addcmul(slope, scale, rng.innovation(now.shape, self.gp.df) if held is None else held)

        lengths = control[:, -1:] if self.stencil.timed else None
        return chains._replace(state=_integrate_step(field, now, self.dt, lengths)[:, None])

    def defects(self, data: Trajectories, rows: Tensor) -> Tensor:
        """(row, state) what the step from each row misses, as a derivative."""
        controls = data.controls[rows]
        return (data.states[rows + 1] - self.mean(data.states[rows, None], controls)) / self._length(controls)

    def refit(self, data: Trajectories) -> "VectorFieldTransition":
        corrector = self if self.derivatives == CORRECTED else None
        x, y = derivative_pairs(data, self.stencil, len(self.gp.x), self.seed, corrector)
        again = self.changed(gp=self.gp.condition_on_pairs(x, y))
        return again if self.step_error is None else again.with_step_error(data)

    def with_step_error(self, data: Trajectories) -> "VectorFieldTransition":
        """Measure `step_error` on the training steps.

        A GP can pass through its derivatives exactly, and claim no doubt there, while its steps still miss the data by
        the error of the differences and of the integrator.
        """
        rows = thin_to(data.origins(1), max(20, STEP_ERROR_POINTS // len(self.stencil.index)))
        if not len(rows):
            return self
        claimed = self.gp.moments_at(self.stencil(data.states[rows], data.controls[rows]))[1]
        excess = self.defects(data, rows).square().view_as(claimed) - claimed.square()
        variance = order_statistic(excess, 0.75, 0).clamp_min(0)  # the quantile by which a history surprises
        return self.changed(step_error=variance.sqrt().repeat(len(self.stencil.index)))

    def describe(self) -> dict[str, object]:
        return {**describe_gp(self.gp), "derivatives": self.derivatives, "draws": self.draws}


def central_differences(data: Trajectories, dt: float) -> tuple[Tensor, Tensor]:
    """Rows that are far enough from the ends and from gaps, and their derivatives."""
    half_width = next((k for k in range(HALF_WIDTH, 1, -1) if len(data.origins(k + 1, k)) >= len(data) / 2), 1)
    rows = data.origins(half_width + 1, half_width)
    steps = torch.arange(-half_width, half_width + 1, device=rows.device)
    times = steps[None].double()
    if data.layout.timed:
        elapsed = data.controls[:, -1].cumsum(0) - data.controls[:, -1]
        times = elapsed[rows[:, None] + steps] - elapsed[rows, None]
    # The slope at the middle of the polynomial through the rows, in Lagrange's form.
    others = times[:, steps != 0]
    ratios = (others[:, None] / (others[:, None] - others[..., None])).nan_to_num(1.0, 1.0, 1.0)
    slopes = torch.zeros_like(data.states[rows])
    for step, weight in zip(steps[steps != 0], (ratios.prod(2) / others).unbind(1), strict=True):
        slopes += weight[:, None] / dt * (data.states[rows + step] - data.states[rows])
    return rows, slopes


def derivative_pairs(
    data: Trajectories, stencil: Stencil, size: int, seed: int, corrector: VectorFieldTransition | None
) -> tuple[Tensor, Tensor]:
    """At most `size` random inputs and their derivatives: given, differenced, or corrected by a fitted field."""
    if data.derivatives is None:
        rows, slopes = central_differences(data, data.layout.dt or 1.0)
    else:
        rows = (~data.derivatives.isnan()).any(1).nonzero()[:, 0]
        slopes = data.derivatives[rows]
    kept = thin_to(torch.arange(len(rows), device=rows.device), max(200, 8 * size // len(stencil.index)))
    if data.derivatives is None:
        rows = rows[kept]
        slopes = slopes[kept]
    if corrector is not None:
        defects = (corrector.defects(data, rows - 1) + corrector.defects(data, rows)) / 2
        slopes = corrector.slope(data.states[rows], data.controls[rows]) + defects
    x = stencil(data.states[rows], data.controls[rows])
    y = slopes.reshape(len(x), slopes.shape[1] // len(stencil.index))
    order = RandomSource(seed, x.device).permutation(len(x))
    order = order[(x.sum(1) + y.sum(1)).isfinite()[order]]
    if len(order) <= MIN_DF:
        raise InputError(
            f"Too few rows: {len(data)} row(s) give {len(order)} derivative(s), and ODEForecaster needs at least "
            f"{MIN_DF + 1}. Give more rows. Arrays are (time, state)."
        )
    return x[order[:size]], y[order[:size]]
