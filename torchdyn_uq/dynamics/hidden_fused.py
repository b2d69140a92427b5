"""The fused CPU path of a hidden state's filter and fit. The tests compare it with the torch path beside each call."""

from typing import Self

import numpy as np
import torch
from torch import Tensor

from ..gp import fused
from ..gp.tanh_layer import TanhLayer
from ..gp.vector_field import VectorField
from ..inference import kalman
from ..inference.extended import Run
from ..support.compiling import as_array
from . import hidden_loops


def _part(part: TanhLayer | VectorField, first: int) -> hidden_loops.Part:
    if isinstance(part, VectorField):
        return as_array(part.weights), np.empty((0, 0)), as_array(part.factors), part.substeps, first
    return as_array(part.weights), as_array(part.directions), np.empty((0, 0), dtype=np.int64), 0, first


def _arrays(*tensors: Tensor) -> tuple[np.ndarray, ...]:
    return tuple(map(as_array, tensors))


class Fused:
    """The passes over (row, segment, ·) of a model with these parts, and no networks."""

    def __init__(self, dynamics: TanhLayer | VectorField, emission: TanhLayer) -> None:
        self.parts = _part(dynamics, 0), _part(emission, len(dynamics.vector))

    @classmethod
    def of(cls, dynamics: TanhLayer | VectorField, emission: TanhLayer, *inputs: Tensor) -> Self | None:
        """One, if this path serves these parts and inputs."""
        known = isinstance(dynamics, TanhLayer) or (dynamics.substeps > 0 and dynamics.kernel is None)
        return cls(dynamics, emission) if known and fused.applies(dynamics.weights, emission.weights, *inputs) else None

    def replay(self, y: Tensor, controls: Tensor, first: Tensor, gain: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        """With the gains held: the states before and after each row is seen, and the errors."""
        before = y.new_empty(gain.shape[:3])
        after = y.new_empty(gain.shape[:3])
        errors = y.new_empty(y.shape)
        hidden_loops.replay(self.parts, *_arrays(y, controls, first, gain), _arrays(before, after, errors))
        return before, after, errors

    def design(self, controls: Tensor, before: Tensor, after: Tensor, gain: Tensor, whitener: Tensor) -> Tensor:
        """(row, segment, output, number + 1) that replay's whitened errors' derivatives, and a spare column."""
        out = gain.new_zeros(*whitener.shape[:3], 1 + sum(part[0].size + part[1].size for part in self.parts))
        hidden_loops.design(
            self.parts, as_array(controls), _arrays(before, after), _arrays(gain, whitener), out.numpy()
        )
        return out

    def track(self, noise: Tensor, first: kalman.Belief, y: Tensor, controls: Tensor, waiting: Tensor | None) -> Run:
        """`extended.track`. The loop finds the predicted beliefs, and the rest follows for all rows at once."""
        mean, covariance = (torch.stack([part] * len(y)) for part in first)
        size = mean.shape[2]
        matrix = torch.zeros_like(covariance)
        expected = y.new_empty(y.shape)
        view = y.new_empty(*y.shape, size)
        begins = y.new_zeros(y.shape[1], dtype=torch.long) if waiting is None else waiting[1:].sum(0)
        out = _arrays(mean[..., 0], covariance, matrix, expected, view)
        hidden_loops.track(self.parts, *_arrays(y, controls, noise, begins), out)
        ahead = kalman.Belief(mean, covariance)
        observations = kalman.ObservationModel.of((y - expected)[..., None] + view @ mean, view, noise[size:])
        belief, white, update = kalman.observe(ahead, observations)
        added = torch.cat([first.covariance[None], torch.diag(noise[:size]).expand_as(covariance[1:])])
        transitions = kalman.TransitionModel(matrix, mean - matrix @ belief.mean.roll(1, 0), added)
        return Run(transitions, observations, kalman.Filtered(ahead, belief, white, update))
