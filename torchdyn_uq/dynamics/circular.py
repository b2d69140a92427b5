"""A process that sees angles as their cosines and sines."""

import math
from typing import Any

import torch
from torch import Tensor

from ..core.process import Chains, Process, Wrapper
from ..core.readout import Readout
from ..data.trajectories import Trajectories
from ..support.random import RandomSource

Angles = tuple[tuple[int, float, float], ...]


def on_circles(states: Tensor, angles: Angles) -> Tensor:
    """Each angle's column becomes its cosine, and its sine is added at the end."""
    columns = [column for column, _, _ in angles]
    phases = states[..., columns] * states.new_tensor([2 * math.pi / period for _, period, _ in angles])
    return torch.cat(
        [states.index_copy(-1, torch.tensor(columns, device=states.device), phases.cos()), phases.sin()], -1
    )


class Circular(Wrapper, tag="circular"):
    """At each step, the chains' angles lie within half a turn of their circular mean, which is in the data's range.

    So their mean and intervals are meaningful, and an interval may pass an end of that range.
    """

    def __init__(self, inner: Process, angles: Angles) -> None:
        super().__init__(inner)
        self.angles = angles
        self.readout = Readout()

    def seen_by_inner(self, data: Trajectories) -> Trajectories:
        return data.with_states(on_circles(data.states, self.angles))

    def locate(self, past: Tensor, controls: Tensor) -> tuple[Any, ...]:
        return self.inner.locate(on_circles(past, self.angles), controls)

    def simulate(self, chains: Chains, controls: Tensor, rng: RandomSource | None) -> tuple[Chains, Tensor]:
        chains, values = self.inner.observed(chains, controls, rng)
        values, sines = values.tensor_split([-len(self.angles)], 2)
        for (column, period, start), sine in zip(self.angles, sines.unbind(2), strict=True):
            points = torch.complex(values[..., column], sine).unflatten(0, (len(controls), -1))
            centre = points.sgn().mean(1, keepdim=True).angle()
            turns = (points.angle() - centre) / (2 * math.pi)
            angle = (centre * period / (2 * math.pi) - start) % period + start + (turns - turns.round()) * period
            values = values.select_scatter(angle.flatten(0, 1), 2, column)
        return chains, values
