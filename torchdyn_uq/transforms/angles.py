"""A process that sees angles as their cosines and sines."""

import math
from dataclasses import dataclass

import torch
from torch import Tensor

from ..core.process import Chains, Conditioner, Process
from ..core.smoothing import Smoothing
from ..core.wrapper import CoordinateChange, Wrapper
from ..data.gaps import interpolate_gaps
from ..data.trajectories import Trajectories
from ..support.random import RandomSource

#: Each angle's column, its period, and the least of its values.
Angles = tuple[tuple[int, float, float], ...]


def on_circles(states: Tensor, angles: Angles) -> Tensor:
    """Each angle's column becomes its cosine, and its sine is added at the end."""
    sines = []
    for column, period, _ in angles:
        phase = states[..., column] * (2 * math.pi / period)
        states = states.select_scatter(phase.cos(), -1, column)
        sines.append(phase.sin())
    return torch.cat([states, torch.stack(sines, -1)], -1)


def as_angles(points: Tensor, angles: Angles, near: Tensor | None = None) -> Tensor:
    """The inverse of `on_circles`: within half a turn of the rows `near`, or else in the data's range."""
    states, sines = points.tensor_split([-len(angles)], -1)
    for (column, period, start), sine in zip(angles, sines.unbind(-1), strict=True):
        angle = torch.atan2(sine, states[..., column]) * (period / (2 * math.pi))
        least = start if near is None else near[..., column] - period / 2
        states = states.select_scatter(angle - period * ((angle - least) / period).floor(), -1, column)
    return states


class Circular(CoordinateChange, tag="circular"):
    """At each step, the chains' angles lie within half a turn of their circular mean, which is in the data's range.

    So their mean and intervals are meaningful, and an interval may pass an end of that range.
    """

    def __init__(self, inner: Process, angles: Angles, columns: int) -> None:
        super().__init__(inner, columns)
        self.angles = angles

    def encode(self, y: Tensor) -> Tensor:
        return on_circles(y, self.angles)

    def decode(self, z: Tensor, near: Tensor | None = None) -> Tensor:
        return as_angles(z, self.angles, near)

    def sample_smoothed(self, problem: Smoothing) -> Tensor:
        """The rows are smoothed as points on circles, where nothing jumps."""
        noise = problem.noise
        if noise is not None:
            rows = interpolate_gaps(problem.data).states
            noise = (self.encode(rows + noise * problem.rng.normal(rows.shape)) - self.encode(rows)).std(0)
        return self._round_their_mean(self.smooth_inside(problem, noise), 0)

    def _round_their_mean(self, points: Tensor, chain_axis: int) -> Tensor:
        circular_mean = self.decode(self.encode(self.decode(points)).mean(chain_axis, keepdim=True))
        return self.decode(points, circular_mean)

    def simulate(self, chains: Chains, controls: Tensor, rng: RandomSource | None) -> tuple[Chains, Tensor]:
        chains, points = self.inner.simulate_observations(chains, controls, rng)
        return chains, self._round_their_mean(points.unflatten(0, (len(controls), -1)), 1).flatten(0, 1)


class Unrolled(CoordinateChange, tag="unrolled"):
    """The inverse of `Circular`: a process that takes the angles as they are, among others that do not."""

    def __init__(self, inner: Process, angles: Angles, columns: int) -> None:
        super().__init__(inner, columns)
        self.angles = angles

    def encode(self, y: Tensor) -> Tensor:
        return as_angles(y, self.angles)

    def decode(self, z: Tensor, near: Tensor | None = None) -> Tensor:
        return on_circles(z, self.angles)

    def condition_by(self, conditioner: Conditioner, data: Trajectories) -> Process:
        return self.around(self.inner.condition_by(conditioner, self.seen_by_inner(data)))


@dataclass(frozen=True)
class AsAngles:
    """Show a candidate the angles as they were given; see `Unrolled`."""

    angles: Angles
    name = ""

    def of(self, data: Trajectories) -> Trajectories:
        return data.with_states(as_angles(data.states, self.angles))

    def wrap(self, inner: Process, data: Trajectories) -> Wrapper:
        return Unrolled(inner, self.angles, data.states.shape[1])
