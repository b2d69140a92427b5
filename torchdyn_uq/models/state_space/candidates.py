"""The candidates with a hidden state: linear, with a GP in the transition, or a flow behind nonlinear sensors."""

import math
from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import Any

import torch
from torch import Tensor

from ...core.process import Process
from ...data.trajectories import Trajectories
from ...flows.noise_free import midpoint_fit
from ...gp.features import Features, Monomials
from ...gp.regression import affine_fit
from ...gp.trend import num_terms
from ...gp.vector_field import VectorField
from ...selection.candidate import Candidate, Standings
from ...selection.deferred import LEAST_GAINFUL, Deferred, best_linear
from ...support.random import RandomSource
from . import identification
from .hidden_state import HiddenState
from .segments import Segments
from .subspace import linear_start, varying_columns
from .tanh_layer import TanhLayer

RIDGES = 6
UNFORCED_RIDGES = 10


@dataclass(frozen=True)
class HiddenStateTuning:
    """The sizes of hidden state that are tried, and how their fits start.

    The values were set by trial, on the series of docs/results.md.

    Attributes:
        sizes: of the state.
        draws, penalties: without inputs, a fit starts from the best of this many regressions with each of these
            penalties.
        usual_size: above this many numbers times values, the work of a fit grows with them.
        forgetting: with this many rows for each of its numbers, a model remembers little of any one block.
        sensor_bends: where a nonlinear sensor's ridges start, along its own reading.
        linear_rounds: of the fit of a linear model.
    """

    sizes: tuple[int, ...] = (1, 2, 3, 4, 6, 8, 12)
    draws: int = 4
    penalties: tuple[float, ...] = (1e-5, 1e-4, 1e-3)
    usual_size: int = 600_000
    forgetting: int = 20
    sensor_bends: tuple[float, ...] = (-1.0, 0.0, 1.0)
    linear_rounds: int = 2


HIDDEN = HiddenStateTuning()


def _directions(z: Tensor, count: int, rng: RandomSource) -> Tensor:
    """(1 + input, ridge) random ridges, each of which bends somewhere among the points `z`."""
    slopes = rng.normal((z.shape[1], count))
    slopes = slopes / (z @ slopes).std(0).clamp_min(1e-9) * 0.7
    return torch.cat([-(z[rng.integers(len(z), count)] * slopes.mT).sum(1)[None], slopes])


def _raise_degree(model: HiddenState, field: VectorField, degree: int) -> HiddenState:
    """Add monomials to a flow, with weights that start at zero and are expected to stay small."""
    features = Features(Monomials.up_to(degree, field.features.polynomial.inputs, field.weights.device))
    weights = torch.nn.functional.pad(field.weights, (0, 0, 0, features.size - field.features.size))
    own = len(field.vector)
    prior = torch.cat([model.prior[:own], model.prior.new_full((weights.numel() - own,), 1e-3), model.prior[own:]])
    return model.changed(dynamics=field.changed(features=features, weights=weights), prior=prior)


@dataclass(frozen=True)
class Hidden(Candidate):
    """One design of a `HiddenState`, which is fitted by `identification`.

    Attributes:
        states: the size of the state.
        sizes: those that its variants may have.
        ridges: how many features the GP in the transition has; 0 for a linear model.
        sensors: whether the observations are a nonlinear function of the state.
        flow: the dynamics is a polynomial flow of this degree; or 0.
        rounds, rows: the most rounds of the fit, and the most rows that it takes.
        final_rows: if it is chosen, it goes on with this many rows; or 0.
    """

    states: int
    sizes: tuple[int, ...] = HIDDEN.sizes
    ridges: int = 0
    sensors: bool = False
    flow: int = 0
    rounds: int = 6
    rows: int = identification.USUAL_ROWS
    final_rows: int = 0
    final: bool = False
    seed: int = 0

    takes_gaps = True

    @property
    def is_linear(self) -> bool:
        return not (self.ridges or self.flow or self.sensors)

    @property
    def family(self) -> str:
        """Nonlinear fits of different sizes end in different places, so each size is worth pooling."""
        return self._kind

    @property
    def _kind(self) -> str:
        if self.is_linear:
            return "linear hidden state"
        return f"{self.states} hidden states, {'flow' if self.flow else 'GP'}"

    @property
    def name(self) -> str:
        details = [f"size {self.states}" if self.is_linear else f"{self.ridges} ridges"]
        if self.flow:
            details = [f"degree {self.flow}"]
        extras = {"nonlinear sensors": self.sensors, f"start {self.seed}": self.seed, "final": self.final}
        details += [text for text, shown in extras.items() if shown]
        return f"{self._kind}: {', '.join(details)}"

    def _numbers(self, data: Trajectories) -> int:
        inputs = 1 + self.states + data.controls.shape[1]
        width = data.states.shape[1]
        features = num_terms(("quadratic", "cubic")[self.flow - 2], inputs - 1) if self.flow else inputs + self.ridges
        return features * self.states + self.ridges * inputs + (1 + self.states) * width

    def suits(self, data: Trajectories) -> bool:
        """Where its size is open, a nonlinear model needs more data: held-out blocks flatter one that is too large."""
        numbers = self._numbers(data)
        width = data.states.shape[1]
        if numbers > min(600, data.states.numel() / 2):
            return False
        if self.is_linear or not self.sizes:
            return True
        if not data.controls.shape[1]:
            return numbers <= data.states.numel() / 5
        # The errors of a free run are much alike from output to output.
        return numbers + self.sensors * len(HIDDEN.sensor_bends) * width * (1 + self.states + width) <= len(data) / 2

    def promising(self, standings: Standings) -> bool:
        return self.is_linear or not self.sizes or best_linear(standings) > math.log(LEAST_GAINFUL)

    def search_cost(self, data: Trajectories) -> float:
        size = (
            self._numbers(data)
            * min(len(data), identification.rows_for(data, self.rows))
            * data.states.shape[1]
            / HIDDEN.usual_size
        )
        return 1.0 if self.is_linear else max(2.0, 3.0 * size)

    def _whole(self, data: Trajectories) -> bool:
        """Whether the state starts as the observations."""
        return bool(self.flow) and self.states == len(varying_columns(data))

    def _span(self, data: Trajectories) -> int:
        wanted = 3 if self._whole(data) else max(3, max(3 * self.states, 12) // data.states.shape[1])
        return max(-(-self.states // data.states.shape[1]), min(wanted, len(data) // 12, max(data.lengths) // 4))

    def segments(self, model: HiddenState, data: Trajectories) -> Segments:
        """What a model is fitted to."""
        return identification.segments_for(model, data, self.rows)

    def _random_ridge_starts(self, model: HiddenState, x: Tensor, later: Tensor) -> Iterator[HiddenState]:
        """Regressions of the next states on random ridges. Most are too wild beside the data for a filter to follow."""
        assert isinstance(model.dynamics, TanhLayer)
        rng = RandomSource(self.seed, x.device)
        for penalty in HIDDEN.penalties * HIDDEN.draws:
            blank = model.dynamics.with_ridges(_directions(x, self.ridges, rng))
            weights, errors = affine_fit(blank.basis(x, x[:, :0])[:, 1:], later, penalty)
            yield model.changed(dynamics=TanhLayer(weights, blank.directions), process=4 * errors.square().mean(0))

    def _start_from_linear(self, data: Trajectories) -> HiddenState:
        """From the linear start. Without inputs the nonlinear part is first regressed on its states."""
        model, x, controls, later = linear_start(data, None if self._whole(data) else self.states, self._span(data))
        if self.flow:
            field, errors = midpoint_fit(VectorField.polynomial(x, controls, self.flow, 2), x, controls, later, 1e-2)
            variance = errors.square().mean(0)
            measurement = model.measurement
            if self._whole(data):
                measurement = measurement.index_copy(0, varying_columns(data), variance / 4)
            return model.changed(dynamics=field, process=variance / 2, measurement=measurement)
        if self.ridges and not controls.shape[1]:
            starts = self._random_ridge_starts(model, x, later)
            segments = self.segments(model, data)
            return min(
                starts, key=lambda start: identification.filter_loss(identification.filter_segments(start, segments))
            )
        if not self.is_linear and controls.shape[1]:
            return identification.fit_map_estimate(model, self.segments(model, data), HIDDEN.linear_rounds, free=True)
        return model

    def _extends(self, parent: HiddenState) -> bool:
        dynamics = parent.dynamics
        more = dynamics.ridges < self.ridges if isinstance(dynamics, TanhLayer) else dynamics.degree < self.flow
        return len(parent.process) == self.states and (more or self.final)

    def _start(self, data: Trajectories, parent: Process | None) -> HiddenState:
        """The parent, if this one only adds to it; with any further ridges."""
        grows = isinstance(parent, HiddenState) and self._extends(parent)
        model = parent if grows and isinstance(parent, HiddenState) else self._start_from_linear(data)
        if isinstance(model.dynamics, VectorField) and model.dynamics.degree < self.flow:
            model = _raise_degree(model, model.dynamics, self.flow)
        dynamics = model.dynamics
        emission = model.emission
        if isinstance(dynamics, TanhLayer) and (more := self.ridges - dynamics.ridges) > 0:
            segments = self.segments(model, data)
            run = identification.filter_segments(model, segments)
            z = torch.cat([run.filtered.updated.mean[..., 0], segments.controls], 2).flatten(0, 1)
            dynamics = dynamics.with_ridges(_directions(z, more, RandomSource(self.seed + self.ridges, z.device)))
        if self.sensors and not emission.ridges:
            # Each sensor starts with ridges along its own reading.
            offsets = emission.weights.new_tensor(HIDDEN.sensor_bends).repeat(emission.weights.shape[1])
            directions = 0.7 * emission.weights.repeat_interleave(len(HIDDEN.sensor_bends), 1)
            emission = emission.with_ridges(torch.cat([directions[:1] + offsets, directions[1:]]))
        model = model.changed(dynamics=dynamics, emission=emission)
        return model if grows and self.flow else model.changed(prior=torch.ones_like(model.vector))

    def fit(self, data: Trajectories, parent: Process | None) -> HiddenState:
        if self.final and isinstance(parent, HiddenState) and len(data) < HIDDEN.forgetting * len(parent.vector):
            return parent
        model = self._start(data, parent)
        rounds = self.rounds if not self.is_linear else HIDDEN.linear_rounds
        segments = self.segments(model, data)
        model = identification.fit_map_estimate(model, segments, rounds, free=bool(data.controls.shape[1]))
        return identification.with_posterior(model, segments)

    def refit_transition(self, fitted: Process, data: Trajectories) -> Process:
        assert isinstance(fitted, HiddenState)
        return identification.refit(fitted, data, self.rows, final=self.final)

    def variants(self, data: Trajectories, fitted: Process) -> Iterator[Candidate]:
        if self.flow == 2:
            yield replace(self, flow=3)
        again = [replace(self, seed=self.seed + 1)] if self.ridges else []
        yield from () if data.controls.shape[1] else again
        if not self._whole(data):
            larger = [n for n in self.sizes if n > self.states]
            smaller = [n for n in self.sizes if n < self.states]
            yield from (replace(self, states=states) for states in (*larger[:1], *smaller[-1:]))
        if self.ridges:
            yield replace(self, ridges=self.ridges + RIDGES)
        yield from again

    def finals(self) -> list[Candidate]:
        if not self.final_rows or self.is_linear:
            return [self]
        return [replace(self, rows=self.final_rows, ridges=self.ridges, final=True)]


@dataclass(frozen=True)
class Unforced(Deferred, Hidden):
    """The same without inputs, where it is less often worth its time. Each start is worth pooling."""

    @property
    def family(self) -> str:
        return super().family + (f", start {self.seed}" if self.seed else "")


def hidden_seeds(data: Trajectories, states: int | None = None, **effort: int) -> list[Candidate]:
    """The first ones to try. `effort` gives `Hidden`'s rounds, rows, final_rows and seed."""
    width = len(varying_columns(data))
    settings: dict[str, Any] = {"sizes": HIDDEN.sizes if states is None else (), **effort}
    size = states or min(max(4, width + 2), 12, max(1, len(data) // 40))
    found = [Hidden(size, **settings)]
    if data.controls.shape[1]:
        first = Hidden(size, ridges=RIDGES, sensors=True, **settings)
        if not effort.get("final_rows"):
            return [*found, first]
        # One poor fit can leave a size far behind, and it then proposes nothing. So a long search starts from a larger
        # size too, and twice from the smaller ones, which cost little.
        larger = [n for n in first.sizes if n > size][:1]
        smaller = [n for n in first.sizes if n < size][-2:]
        again = (replace(first, states=n, seed=first.seed + k) for n in smaller for k in (0, 1))
        return [*found, first, *(replace(first, states=n) for n in larger), *again]
    if 1 < width == (states or width):
        return [*found, Unforced(width, flow=2, sensors=True, **settings)]
    # Here too one poor fit can leave the whole kind behind, so there are several starts.
    first = Unforced(size, ridges=UNFORCED_RIDGES, **settings)
    flow = Unforced(min(size, 3) if states is None else size, flow=2, sensors=True, **settings)
    return [*found, first, replace(first, seed=first.seed + 1), replace(first, states=flow.states), flow]
