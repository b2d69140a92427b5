"""The likelihood of a linear system that is seen through measurement noise, with its states integrated out.

The state here is the error of an observation, e[t] = A e[t−1] + d[t] + N(0, Σ), where d is the one-step residual. It is
seen as 0 = e[t] + N(0, R). The first state of a run has a flat prior, so its error is N(0, R).
"""

import math
from typing import Any

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import pad

from ...inference import kalman
from ...support import lanes
from ...support.operators import as_array, is_first_order
from . import noise_loops


def error_model(
    a: Tensor, sigma: Tensor, variance: Tensor, offsets: Tensor, linked: Tensor
) -> tuple[kalman.TransitionModel, kalman.ObservationModel]:
    """Build the model for the filter, for parameters with any batch axes.

    Args:
        variance, offsets: (..., state) R, and (..., pair, state) d.
        linked: (pair − 1,) whether each pair follows on from the one before.
    """
    batch = torch.broadcast_shapes(offsets.shape[:-2], variance.shape[:-1], sigma.shape[:-2])
    follows = pad(linked, (1, 0)).reshape(-1, *[1] * (len(batch) + 2))
    offset = offsets.expand(*batch, -1, -1).movedim(-2, 0)[..., None]
    covariance = torch.where(follows, sigma, sigma + a * variance[..., None, :] @ a.mT).expand(*offset.shape[:-1], -1)
    transitions = kalman.TransitionModel((a * follows).expand_as(covariance), offset, covariance)
    eye = torch.eye(a.shape[-1], dtype=a.dtype, device=a.device)
    return transitions, kalman.ObservationModel.of(torch.zeros_like(offset), eye, variance)


def _eight_at_once(parts: list[np.ndarray], follows: np.ndarray) -> list[np.ndarray]:
    """Return the log likelihood and its gradients, for A, Σ, R and d with a last axis of lanes."""
    a, sigma, variance, offsets = parts
    pairs, size = offsets.shape[:2]
    turned = np.ascontiguousarray(a.swapaxes(0, 1))
    saved = lanes.scratch(6, size + 1, size), lanes.scratch(pairs, size), lanes.scratch(pairs, size, size)
    terms = lanes.scratch(pairs, 2, size)
    gradients = [np.zeros_like(part) for part in parts]
    noise_loops.forward(a, turned, sigma, variance, offsets, follows, *saved, terms)
    noise_loops.backward(a, turned, variance, follows, *saved, *gradients)
    with np.errstate(all="ignore"):  # a covariance that is not positive gives NaN, which a sampler rejects
        return [-(terms[:, 0] + np.log(2 * math.pi * terms[:, 1])).sum((0, 1)) / 2, *gradients]


class _Compiled(torch.autograd.Function):
    """The compiled loop on (case, ...) parameters. It returns the gradients after the value, and has only those."""

    @staticmethod
    def forward(a: Tensor, sigma: Tensor, variance: Tensor, offsets: Tensor, linked: Tensor) -> tuple[Tensor, ...]:
        follows = as_array(pad(linked, (1, 0)))
        blocks = zip(
            *(lanes.in_lanes(as_array(part)[None])[:, 0] for part in (a, sigma, variance, offsets)), strict=True
        )
        results = zip(*(_eight_at_once(list(block), follows) for block in blocks), strict=True)
        return tuple(torch.from_numpy(lanes.from_lanes(np.stack(part)[:, None], len(a))[0]) for part in results)

    @staticmethod
    def setup_context(context: Any, inputs: Any, outputs: Any) -> None:
        context.mark_non_differentiable(*outputs[1:])
        context.save_for_backward(*outputs[1:])

    @staticmethod
    def backward(context: Any, outer: Tensor, *_: Tensor) -> tuple[Tensor | None, ...]:
        return *(outer.reshape(-1, *[1] * (each.ndim - 1)) * each for each in context.saved_tensors), None

    @staticmethod
    def vmap(info: Any, axes: tuple[int | None, ...], *inputs: Tensor) -> tuple[tuple[Tensor, ...], int]:
        batched = (
            part.expand(info.batch_size, *part.shape) if axis is None else part.movedim(axis, 0)
            for part, axis in zip(inputs[:-1], axes, strict=False)
        )
        outputs = _Compiled.apply(*(part.flatten(0, 1) for part in batched), inputs[-1])
        return tuple(each.unflatten(0, (info.batch_size, -1)) for each in outputs), 0


def log_likelihood(a: Tensor, sigma: Tensor, variance: Tensor, offsets: Tensor, linked: Tensor) -> Tensor:
    """Return the log density of the residuals; see `error_model`. A sampler on the CPU runs the compiled loop."""
    parts = a, sigma, variance, offsets
    is_single = [part.ndim for part in parts] == [2, 2, 1, 2]
    if is_first_order() and is_single and all(part.is_cpu and part.dtype == torch.float64 for part in parts):
        value: Tensor = _Compiled.apply(*(part[None] for part in parts), linked)[0][0]
        return value
    transitions, observations = error_model(*parts, linked)
    return kalman.filter_all(transitions, observations).log_likelihood(observations)[..., 0]
