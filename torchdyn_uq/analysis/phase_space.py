"""Drawn dynamics, with the region of their states that the data has shown."""

from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor

from ..core.smoothing import chains_from
from ..data.trajectories import column_range
from ..forecasting.forecaster import Forecaster
from ..forecasting.record import record_of
from ..support.checks import as_tensor, count
from ..support.errors import InputError
from ..support.random import RandomSource, derived_seed

#: Of central differences, in units of the states' spread.
DIFFERENCE = 1e-4
#: Orbits start this far from training states, in the same units, so that no two are alike.
JITTER = 1e-3
#: An orbit has escaped when it is this many times further out than any training state.
ESCAPED = 6.0
VISITED = 48
Function = Callable[[Tensor], Tensor]


class PhaseSpace:
    """States here are (draw, point, state), in units of their spread and about their middle.

    Attributes:
        f: the drawn dynamics.
        visited: (row, state) the filtered states at some of the training rows.
        radius: (state,) how far from the middle the training states reach.
    """

    def __init__(self, model: Any, draws: int, seed: int | None) -> None:
        if not isinstance(model, Forecaster):
            raise InputError(f"model must be a fitted forecaster, such as GPForecaster; got {type(model).__name__}.")
        self.f = model.sample_dynamics(count("draws", draws), seed)
        self.record = record = record_of(model)
        self.rng = RandomSource(None if seed is None else derived_seed(seed, "analysis"), model.device)
        rows = record.recent_rows().rows(record.layout, record.ids)
        chains = chains_from(record.process.select_dynamics()[0], rows, VISITED, 1, None)[0]
        states = self.f.function.state_of(chains)
        lower, upper = states.aminmax(dim=0)
        scale = states.std(0, correction=0)
        if self.f.function.observed:  # the record also knows the spread of any rows that it has not kept
            lowest, highest = column_range(rows.states)
            lower = lower.minimum(lowest).minimum(record.centre - 1.5 * record.scale)
            upper = upper.maximum(highest).maximum(record.centre + 1.5 * record.scale)
            scale = record.scale
        self.middle = (lower + upper) / 2
        self.scale = torch.where(scale > 1e-9 * self.middle.abs(), scale, self.middle.abs().clamp_min(1.0))
        self.radius = ((upper - lower) / (2 * self.scale)).clamp_min(1)
        self.visited = (states - self.middle) / self.scale

    def held_controls(self, controls: Any) -> Tensor:
        """(control,) the user's, or else the middle of their training range."""
        known = self.record.control_range
        if controls is None:
            return self.middle[:0] if known is None else known.mean(0)
        given = as_tensor("controls", controls).to(self.middle.device).flatten()
        if len(given) != self.f.controls or not given.isfinite().all():
            raise InputError(f"controls must be {self.f.controls} finite number(s), one for each input of the model.")
        return given

    def in_units(self, z: Tensor) -> Tensor:
        """As the dynamics takes them."""
        return torch.addcmul(self.middle, z, self.scale)

    def step(self, z: Tensor, u: Tensor) -> Tensor:
        """The next states."""
        ahead: Tensor = self.f(self.in_units(z), u)
        return (ahead - self.middle) / self.scale

    def slope(self, z: Tensor, u: Tensor) -> Tensor:
        """The time derivative, for each time step."""
        return self.f.field(self.in_units(z), u) * self.f.dt / self.scale

    def is_flow(self, u: Tensor) -> bool:
        """Whether the dynamics has a `slope`."""
        try:
            self.slope(self.visited[:1], u)
        except InputError:
            return False
        return True

    def starts(self, points: int) -> Tensor:
        """Beside random training states."""
        chosen = self.visited[self.rng.integers(len(self.visited), self.f.draws * points)]
        return (chosen + JITTER * self.rng.normal(chosen.shape)).unflatten(0, (self.f.draws, points))

    def outside(self, z: Tensor, reach: float) -> Tensor:
        """(draw, point) whether states are further out than this many times the training states, or not finite."""
        return ~(z.abs() <= reach * self.radius).all(-1)

    def restart_escaped(self, z: Tensor) -> tuple[Tensor, Tensor]:
        """Give fresh `starts` to the states that have escaped, and say which those are."""
        escaped = self.outside(z, ESCAPED)
        if z.is_cpu and not escaped.any():  # only the CPU can look before it acts
            return z, escaped
        return torch.where(escaped[..., None], self.starts(z.shape[1]), z), escaped


def along(function: Function, z: Tensor, directions: Tensor) -> tuple[Tensor, Tensor]:
    """A function's values at z, and its derivatives (draw, point, state, direction) along directions of that shape."""
    offsets = DIFFERENCE * directions.mT
    points = z[:, :, None] + torch.cat([torch.zeros_like(offsets[:, :, :1]), offsets, -offsets], 2)
    values = function(points.flatten(1, 2)).view(points.shape)
    forward, backward = values[:, :, 1:].chunk(2, 2)
    return values[:, :, 0], (forward - backward).mT / (2 * DIFFERENCE)


def jacobians(function: Function, z: Tensor) -> tuple[Tensor, Tensor]:
    """`along` every axis."""
    return along(function, z, torch.diag_embed(torch.ones_like(z)))
