"""PP-GP on the vector field, integrated by Runge-Kutta."""

import copy
import math
from collections.abc import Sequence
from contextlib import suppress
from itertools import product
from typing import Any, Self

import gpytorch
import torch
from torch import Tensor

from ..core.transition import Transition, shift
from ..data.inputs import as_trajectories
from ..data.trajectories import Trajectories, evenly, moments, nonzero
from ..dynamics.escapes import Domain
from ..dynamics.gp_map import describe_gp
from ..gp import fitting
from ..gp.model import MIN_DF, PPGP
from ..gp.trend import TrendLike, num_terms
from ..support.checks import count
from ..support.errors import InputError, NumericalError
from ..support.integrate import rk4
from ..support.module import Float64Module
from ..support.random import Draws
from .base import Forecaster
from .gp import check_gp_settings
from .gp_search import PRODUCT_INPUTS, SCREEN_GRID

#: Central differences reach this many rows to each side, for an error of order 8.
REACH = 4
CORRECTIONS = 3


class Stencil(Float64Module):
    """How states become the field's standardised inputs: whole, or site by site round a ring.

    Args:
        index: (site, input) the real columns that each site reads; one site without a stencil.
        centre, scale: (input + control,).
    """

    index: Tensor
    centre: Tensor
    scale: Tensor

    def __init__(self, index: Tensor, centre: Tensor, scale: Tensor) -> None:
        super().__init__()
        self.hold(index=index, centre=centre, scale=scale)

    @classmethod
    def of(cls, data: Trajectories, offsets: Sequence[int] | None) -> "Stencil":
        """The stencil with these offsets, standardised on the data."""
        columns = torch.arange(data.states.shape[1], device=data.states.device).reshape(data.layout.width, -1)
        if offsets is not None and len({offset % len(columns) for offset in offsets}) < len(offsets):
            raise InputError(f"The stencil {offsets} wraps onto itself on a ring of {len(columns)} site(s). Narrow it.")
        index = columns.reshape(1, -1) if offsets is None else torch.cat([columns.roll(-k, 0) for k in offsets], 1)
        plain = cls(index, data.states.new_zeros(1), data.states.new_ones(1))
        centre, scale = moments(plain(evenly(data.states, 2000), evenly(data.controls, 2000)))
        return cls(index, centre, nonzero(scale))

    def forward(self, states: Tensor, controls: Tensor) -> Tensor:
        """(row · site, input + control)."""
        inputs = torch.cat([states[:, self.index], controls[:, None].expand(-1, len(self.index), -1)], 2)
        return (inputs.flatten(0, 1) - self.centre) / self.scale


class FieldTransition(Transition):
    """One RK4 step with a draw of the field at each stage, as in the paper. Controls are held over the step.

    The draws' scale is computed once, at the start of the step: it varies slowly, and costs more than the mean.
    """

    def __init__(self, stencil: Stencil, gp: PPGP, dt: float, notes: dict[str, Any]) -> None:
        super().__init__()
        self.stencil, self.gp, self.dt, self.notes, self.df = stencil, gp, dt, notes, gp.df

    def slope(self, states: Tensor, controls: Tensor) -> Tensor:
        """The mean derivative, (row, state)."""
        return self.gp._mean(self.stencil(states, controls)).reshape(states.shape)

    def mean(self, window: Tensor, control: Tensor) -> Tensor:
        return rk4(lambda states, _: self.slope(states, control), window[:, -1], self.dt)

    def forward(self, window: Tensor, control: Tensor) -> tuple[Tensor, Tensor]:
        scale = self.gp._moments(self.stencil(window[:, -1], control))[1]
        return self.mean(window, control), self.dt * scale.reshape(len(window), -1)

    def step(self, state: Tensor, control: Tensor, draws: Draws | None) -> Tensor:
        if draws is None:
            return super().step(state, control, None)
        now = state[:, -1]
        first, scale = (part.reshape(now.shape) for part in self.gp._moments(self.stencil(now, control)))
        # An error that persists from step to step is also the same at each stage.
        held = draws.innovation(now.shape, self.df) if draws.persistence else None

        def field(states: Tensor, time: float) -> Tensor:
            error = draws.innovation(now.shape, self.df) if held is None else held
            return torch.addcmul(self.slope(states, control) if time else first, scale, error)

        return shift(state, rk4(field, now, self.dt))

    def defects(self, data: Trajectories, rows: Tensor) -> Tensor:
        """(row, state) what the step from each row misses, as a derivative."""
        return (data.states[rows + 1] - self.mean(data.states[rows, None], data.controls[rows])) / self.dt

    def describe(self) -> dict[str, object]:
        return {**describe_gp(self.gp), **self.notes}


def central_differences(data: Trajectories, dt: float) -> tuple[Tensor, Tensor]:
    """Rows that are far enough from the ends and from gaps, and their derivatives."""
    reach = next((k for k in range(REACH, 1, -1) if len(data.origins(k + 1, k)) >= len(data) / 2), 1)
    rows = data.origins(reach + 1, reach)
    slopes = torch.zeros_like(data.states[rows])
    for k in range(1, reach + 1):
        weight = (-1) ** (k + 1) * math.comb(2 * reach, reach + k) / (k * math.comb(2 * reach, reach))
        slopes += weight / dt * (data.states[rows + k] - data.states[rows - k])
    return rows, slopes


class ODEForecaster(Forecaster):
    """PP-GP on dy/dt = f(y, control), integrated by RK4 (the paper's Lorenz 96 method).

    It suits clean, finely sampled, fully observed data; otherwise choose `GPForecaster`. Without
    given derivatives it starts from eighth-order central differences, then corrects them until its
    own RK4 step reproduces the data.

    Args:
        stencil: offsets such as (-2, -1, 0, 1). Every site of a ring then shares one function of those neighbours.
        max_pairs: the GP is fitted to a random subsample of this many (input, derivative) pairs.
        kernel, trend, nugget: as for `PPGP`. "auto" chooses by the error on pairs outside the subsample.
        on_escape, calibrate, seed: as for `GPForecaster`.
    """

    takes_gaps = True
    kernel: Any
    trend: Any

    def __init__(
        self,
        *,
        stencil: Sequence[int] | None = None,
        max_pairs: int = 500,
        kernel: str | gpytorch.kernels.Kernel = "auto",
        trend: TrendLike = "auto",
        nugget: float | None = None,
        on_escape: str = "return",
        calibrate: bool = True,
        seed: int = 0,
    ) -> None:
        super().__init__(calibrate=calibrate, seed=seed)
        check_gp_settings(kernel, trend, nugget, on_escape)
        if stencil is not None and (not hasattr(stencil, "__len__") or not len(stencil)):
            raise InputError(f"stencil must be a sequence of offsets, such as (-2, -1, 0, 1); got {stencil!r}.")
        self.stencil = None if stencil is None else tuple(count("A stencil offset", k, -(2**31)) for k in stencil)
        self.max_pairs, self.nugget, self.on_escape = count("max_pairs", max_pairs, 4), nugget, on_escape
        self._keep_templates(kernel=kernel, trend=trend)

    @classmethod
    def paper(cls, **settings: Any) -> Self:
        """The paper's method: product Matérn 5/2, a constant mean, and nothing added."""
        return cls(**{"kernel": "matern52", "trend": "constant", "on_escape": "keep", "calibrate": False, **settings})

    def fit(self, y: Any, *, dt: float | None = None, controls: Any = None, derivatives: Any = None) -> Self:
        """As `Forecaster.fit`. `derivatives` has the shape of `y`; its NaN entries are left out of training."""
        return self._fit(*as_trajectories(y, dt=dt, controls=controls, derivatives=derivatives))

    @property
    def gp(self) -> PPGP:
        """The fitted regression of derivatives on standardised inputs."""
        assert isinstance(self._fitted, FieldTransition)
        return self._fitted.gp

    def _make_domain(self, transition: Transition, data: Trajectories) -> Domain | None:
        """Sites that share a function share their range: each may go wherever any of them has been."""
        domain = super()._make_domain(transition, data)
        if domain is not None and self.stencil is not None:
            sites = data.layout.width
            domain.lower = domain.lower.reshape(sites, -1).amin(0).repeat(sites)
            domain.upper = domain.upper.reshape(sites, -1).amax(0).repeat(sites)
        return domain

    def _pairs(self, data: Trajectories, stencil: Stencil, corrector: FieldTransition | None) -> tuple[Tensor, Tensor]:
        """Inputs and derivatives in a random order, from a few times `max_pairs` of the rows."""
        if data.derivatives is None:
            rows, slopes = central_differences(data, data.layout.dt or 1.0)
        else:
            rows = (~data.derivatives.isnan()).any(1).nonzero()[:, 0]
            slopes = data.derivatives[rows]
        kept = evenly(torch.arange(len(rows), device=rows.device), max(200, 8 * self.max_pairs // len(stencil.index)))
        if data.derivatives is None:
            rows, slopes = rows[kept], slopes[kept]
        if corrector is not None:
            defects = (corrector.defects(data, rows - 1) + corrector.defects(data, rows)) / 2
            slopes = corrector.slope(data.states[rows], data.controls[rows]) + defects
        x = stencil(data.states[rows], data.controls[rows])
        y = slopes.reshape(len(x), slopes.shape[1] // len(stencil.index))
        order = Draws(self.seed, x.device).permutation(len(x))
        order = order[(x.sum(1) + y.sum(1)).isfinite()[order]]
        if len(order) <= MIN_DF:
            raise InputError(
                f"Too few rows: {len(data)} row(s) give {len(order)} derivative(s), and ODEForecaster needs at least "
                f"{MIN_DF + 1}. Give more rows. Arrays are (time, state)."
            )
        return x[order], y[order]

    def _regression(self, x: Tensor, y: Tensor, kernel: Any, trend: Any) -> PPGP:
        parts = copy.deepcopy({"kernel": kernel, "trend": trend})
        return PPGP(x, y, isotropic=x.shape[1] > PRODUCT_INPUTS, nugget=self.nugget, **parts)

    def _choose(self, x: Tensor, y: Tensor) -> tuple[Any, Any]:
        size = min(250, self.max_pairs, 3 * len(x) // 4)
        kernels = ["matern52", "squared_exponential"] if self.kernel == "auto" else [self.kernel]
        trends = ["constant", *(t for t in ("linear", "quadratic") if 4 * num_terms(t, x.shape[1]) <= size)]
        options = list(product(kernels, trends if self.trend == "auto" else [self.trend]))
        best, least = options[0], math.inf
        for option in options if len(options) > 1 else []:
            with suppress(InputError, NumericalError):
                gp = self._regression(x[:size], y[:size], *option)
                fitting.fit(gp, 1, 20, nats=1.0, grid=SCREEN_GRID)
                error = (gp.condition()._mean(x[size : size + 2000]) - y[size : size + 2000]) / nonzero(y.std(0))
                if (score := float(error.square().mean().sqrt())) < 0.9 * least:
                    best, least = option, score
        return best

    def fit_transition(self, data: Trajectories) -> Transition:
        """Fit the field, and correct differenced derivatives while that lowers the one-step error."""
        stencil, dt, size = Stencil.of(data, self.stencil), data.layout.dt or 1.0, self.max_pairs
        x, y = self._pairs(data, stencil, None)
        notes = {"derivatives": "given" if data.derivatives is not None else "differences"}
        best = FieldTransition(stencil, self._regression(x[:size], y[:size], *self._choose(x, y)).fit(), dt, notes)
        if data.derivatives is not None:
            return best
        rows = evenly(data.origins(1), max(50, 4000 // len(stencil.index)))
        scale = nonzero(moments(data.states)[1])
        least = (best.defects(data, rows) / scale).norm()
        for _ in range(CORRECTIONS):
            with suppress(InputError, NumericalError):
                x, y = self._pairs(data, stencil, best)
                gp = self._regression(x[:size], y[:size], *(best.gp._settings()[key] for key in ("kernel", "trend")))
                candidate = FieldTransition(stencil, gp.fit(starts=1), dt, {"derivatives": "corrected differences"})
                if (error := (candidate.defects(data, rows) / scale).norm()) < 0.8 * least:
                    best, least = candidate, error
                    continue
            break
        return best

    def refit_transition(self, fitted: Transition, data: Trajectories) -> Transition:
        """Condition on other data, with the hyperparameters held."""
        assert isinstance(fitted, FieldTransition)
        x, y = self._pairs(data, fitted.stencil, fitted if "corrected" in fitted.notes["derivatives"] else None)
        gp = fitted.gp._held(x[: self.max_pairs], y[: self.max_pairs])
        return FieldTransition(fitted.stencil, gp, fitted.dt, fitted.notes)
