"""PP-GP on the vector field, integrated by Runge-Kutta."""

from collections.abc import Callable, Sequence
from typing import Any

import torch
from torch import Tensor

from ..core.process import Chains
from ..core.transition import Transition, shift
from ..data.trajectories import Trajectories, evenly, moments, nonzero
from ..gp import functions, fused
from ..gp.marginal import MIN_DF
from ..gp.model import PPGP
from ..gp.prediction import Function, Terms
from ..gp.stepping import Stepper
from ..support.compiling import THREAD_VALUES
from ..support.errors import InputError
from ..support.integrate import rk4
from ..support.module import Float64Module
from ..support.random import RandomSource
from ..support.threads import own_threads
from .gp_map import ANCHOR_REACH, ANCHOR_STEPS, describe_gp

#: Central differences reach this many rows to each side, for an error of order 8.
REACH = 4
CORRECTED = "corrected differences"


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
        centre, scale = moments(plain(evenly(data.states, 2000), evenly(data.controls, 2000)))
        return cls(index, centre, nonzero(scale), data.layout.timed)

    def stepper(self, gp: PPGP, terms: Terms) -> Stepper | None:
        """The compiled steps of a field that reads these inputs, if it has them."""
        if self.timed:
            return None
        controls = torch.arange(len(self.centre) - self.index.shape[1], device=self.index.device)
        index = torch.cat([self.index, (len(self.index) * gp.y.shape[1] + controls).expand(len(self.index), -1)], 1)
        return Stepper.of(gp, terms, index, self.centre, self.scale)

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


class VectorFieldTransition(Transition, tag="gp_slope"):
    """One RK4 step of the function that each chain drew, or with a fresh draw at each stage, as in the paper.

    Controls are held over the step. The fresh draws' scale is computed once, at the start of the step: it varies
    slowly, and costs more than the mean.

    Args:
        derivatives: where they came from: "given", "differences" or "corrected differences".
        seed: of the subsample.
        draws: "function" or "independent".
    """

    def __init__(
        self, stencil: Stencil, gp: PPGP, dt: float, derivatives: str, seed: int, draws: str = "independent"
    ) -> None:
        super().__init__()
        self.stencil = stencil
        self.gp = gp
        self.dt = dt
        self.df = gp.df
        self.derivatives = derivatives
        self.seed = seed
        self.draws = draws

    def slope(self, states: Tensor, controls: Tensor) -> Tensor:
        """The mean derivative, (row, state)."""
        return self.gp.mean_at(self.stencil(states, controls)).reshape(states.shape)

    def _stepped(self, field: Callable[[Tensor, float], Tensor], states: Tensor, control: Tensor) -> Tensor:
        """One step of a field. An uneven one may be long, and is taken in two halves."""
        if not self.stencil.timed:
            return rk4(field, states, self.dt)
        for start in (0.0, self.dt / 2):
            states = rk4(lambda x, time: field(x, time) * control[:, -1:], states, self.dt / 2, start)
        return states

    def _length(self, control: Tensor) -> Tensor | float:
        return self.dt * control[:, -1:] if self.stencil.timed else self.dt

    def mean(self, window: Tensor, control: Tensor) -> Tensor:
        return self.step(window[:, -1:], control, None)[:, 0]

    def forward(self, window: Tensor, control: Tensor) -> tuple[Tensor, Tensor]:
        scale = self.gp.moments_at(self.stencil(window[:, -1], control))[1]
        return self.mean(window, control), self._length(control) * scale.reshape(len(window), -1)

    def plug_in_parameters(self) -> dict[str, Any]:
        return {"mean": self.gp.mean_function(), "stepper": self.stencil.stepper(self.gp, self.gp.mean_terms())}

    def parameters_for(self, state: Tensor, chains: int, controls: Tensor, rng: RandomSource) -> dict[str, Any]:
        if self.draws != "function":
            return self.plug_in_parameters()
        controls = controls[:, :ANCHOR_STEPS]
        reach = ANCHOR_REACH * self.stencil.scale[: self.stencil.index.shape[1]].max()
        windows = self.plug_in_windows(state, controls, state.detach() - reach, state.detach() + reach)
        path = self.stencil(windows.flatten(0, 2), controls.transpose(0, 1).flatten(0, 1)).unflatten(
            0, (len(windows), -1)
        )
        drawn = functions.draw_functions(self.gp, functions.anchors_along(self.gp, path), len(state) * chains, rng)
        return {"functions": drawn, "stepper": self.stencil.stepper(self.gp, drawn.terms)}

    def renewed(self, state: Tensor, control: Tensor, rng: RandomSource, **own: Any) -> dict[str, Any]:
        """What the functions lack where the chains now are is an error that each keeps until the next renewal."""
        if self.draws != "function":
            return own
        now = state[:, -1]
        drawn = own["functions"]
        number = own.get("renewals", 0)
        if functions.is_measured(number):
            own = {**own, "lacking": functions.residual_sd(self.gp, drawn, self.stencil(now, control)).view_as(now)}
        noise = (drawn.scale * self.gp.tracked_nugget().sqrt()).expand(-1, len(self.stencil.index), -1).flatten(1)
        error = own["lacking"] * rng.scaled(rng.normal(now.shape))
        return {**own, "error": error, "noise": noise, "renewals": number + 1}

    def advanced(self, chains: Chains, control: Tensor, rng: RandomSource | None) -> Chains:
        many = chains.size * len(self.stencil.index) * len(self.gp.x) >= 2 * THREAD_VALUES
        with own_threads(many and self.gp.is_fused(chains.state)):
            return super().advanced(chains, control, rng)

    def _followed(
        self, field: Function, stepper: Stepper | None, now: Tensor, control: Tensor, error: Tensor
    ) -> Tensor:
        """One step of a function plus a constant error."""
        if stepper is None or not fused.applies(now, control, error):
            return self._stepped(lambda x, _: field(self.stencil(x, control)).view_as(now) + error, now, control)
        return stepper(now, control, error, self.dt)

    def step(self, state: Tensor, control: Tensor, rng: RandomSource | None, **own: Any) -> Tensor:
        now = state[:, -1]
        stencil = self.stencil
        stepper = own.get("stepper")
        if rng is not None and "functions" in own:
            error = torch.addcmul(own["error"], own["noise"], rng.innovation(now.shape))
            return shift(state, self._followed(own["functions"].values, stepper, now, control, error))
        mean = own.get("mean") or self.gp.mean_function()
        if rng is None:
            return shift(state, self._followed(mean, stepper, now, control, torch.zeros_like(now)))
        first, scale = (part.reshape(now.shape) for part in self.gp.moments_at(self.stencil(now, control)))
        # An error that persists from step to step is also the same at each stage.
        held = rng.innovation(now.shape, self.df) if rng.persistence else None

        def field(states: Tensor, time: float) -> Tensor:
            error = rng.innovation(now.shape, self.df) if held is None else held
            return torch.addcmul(mean(stencil(states, control)).view_as(now) if time else first, scale, error)

        return shift(state, self._stepped(field, now, control))

    def defects(self, data: Trajectories, rows: Tensor) -> Tensor:
        """(row, state) what the step from each row misses, as a derivative."""
        return (data.states[rows + 1] - self.mean(data.states[rows, None], data.controls[rows])) / self._length(
            data.controls[rows]
        )

    def refit(self, data: Trajectories) -> "VectorFieldTransition":
        corrector = self if self.derivatives == CORRECTED else None
        x, y = derivative_pairs(data, self.stencil, len(self.gp.x), self.seed, corrector)
        return VectorFieldTransition(
            self.stencil, self.gp.held_on(x, y), self.dt, self.derivatives, self.seed, self.draws
        )

    def describe(self) -> dict[str, object]:
        return {**describe_gp(self.gp), "derivatives": self.derivatives, "draws": self.draws}


def central_differences(data: Trajectories, dt: float) -> tuple[Tensor, Tensor]:
    """Rows that are far enough from the ends and from gaps, and their derivatives."""
    reach = next((k for k in range(REACH, 1, -1) if len(data.origins(k + 1, k)) >= len(data) / 2), 1)
    rows = data.origins(reach + 1, reach)
    steps = torch.arange(-reach, reach + 1, device=rows.device)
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
    kept = evenly(torch.arange(len(rows), device=rows.device), max(200, 8 * size // len(stencil.index)))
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
