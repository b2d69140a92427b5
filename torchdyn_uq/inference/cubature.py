"""The Kalman filter for a nonlinear map: each step is linearised over cubature points of the current belief."""

import math
from collections.abc import Iterator
from typing import Protocol

import torch
from torch import Tensor

from ..data.gaps import interpolate
from ..support.checks import require_memory
from . import kalman
from .kalman import Belief, ObservationModel, TransitionModel, covariance_root


class WindowModel(Protocol):
    """What the filter needs from a transition."""

    lags: int

    def predictive_scale(self, window: Tensor, control: Tensor) -> Tensor: ...

    def mean(self, window: Tensor, control: Tensor) -> Tensor: ...


def _predict(model: WindowModel, belief: Belief, control: Tensor) -> tuple[Belief, Tensor]:
    """The belief about the next window, and its covariance with this one."""
    batch, size, _ = belief.mean.shape
    offsets = math.sqrt(size) * covariance_root(belief.covariance).mT
    offsets = torch.cat([offsets, -offsets], 1)
    points = (belief.mean.mT + offsets).reshape(batch * 2 * size, model.lags, -1)
    newest = model.mean(points, control.repeat_interleave(2 * size, 0))
    points = torch.cat([points[:, 1:], newest[:, None]], 1).reshape(batch, 2 * size, size)
    mean = points.mean(1, keepdim=True)
    centred = points - mean
    scale = model.predictive_scale(belief.mean.reshape(batch, model.lags, -1), control).expand(batch, newest.shape[1])
    process = torch.diag_embed(torch.nn.functional.pad(scale.square(), (size - newest.shape[1], 0)))
    return Belief(mean.mT, centred.mT @ centred / (2 * size) + process), centred.mT @ offsets / (2 * size)


def _evidence(past: Tensor, lags: int, noise: Tensor) -> ObservationModel:
    """Histories (origin, time, state) as observations of the newest snapshot of each window."""
    width = past.shape[2]
    newest = torch.eye(lags * width, dtype=past.dtype, device=past.device)[-width:]
    return ObservationModel.of(past.transpose(0, 1)[..., None], newest, noise.expand_as(past).transpose(0, 1).square())


def _either(choice: Tensor, chosen: Belief | None, other: Belief) -> Belief:
    if chosen is None:
        return other
    return Belief(*(torch.where(choice[:, None, None], a, b) for a, b in zip(chosen, other, strict=True)))


def _with_heavy_tails(observations: ObservationModel, ahead: Belief, df: float) -> ObservationModel:
    """Raise the variance of the readings that are far from what was expected, as Student's law does."""
    errors = (observations.y - observations.matrix @ ahead.mean)[..., 0]
    expected = ahead.covariance.diagonal(0, 1, 2)[:, -errors.shape[1] :] + observations.variance
    excess = (errors.square() - expected).clamp_min(0) / (df + 1)
    return observations._replace(variance=observations.variance + excess)


def _cubature_filter(
    model: WindowModel, past: Tensor, controls: Tensor, noise: Tensor, df: float = math.inf
) -> Iterator[tuple[Belief, Belief, Tensor]]:
    """For the windows that end at rows lags − 1, lags, ...: the beliefs before and after that row, and the
    covariance with the window before. A belief that starts afresh has none."""
    lags = model.lags
    batch, rows, width = past.shape
    what = f"Filtering {width} coordinates over {lags} lag(s)"
    require_memory((6 + rows) * batch * (lags * width) ** 2, what, "Fill the gaps first.", past.device)
    filled, distance = interpolate(past)
    change = filled.detach().diff(dim=1).square().mean(1, keepdim=True) if rows > 1 else 0.0
    ceiling = filled.detach().var(1, correction=0, keepdim=True) + change
    variance = noise.square() + torch.minimum(distance.square() * change, ceiling)
    vaguest = 1e4 * (ceiling + noise.square()).amax(1) + 1e-20
    # Until a history's first window is full, its belief is the interpolation.
    waiting = (~past.isnan()).any(2).cumsum(1) == 0

    def guess(end: int) -> Belief:
        span = slice(end - lags + 1, end + 1)
        return Belief(filled[:, span].flatten(1)[..., None], torch.diag_embed(variance[:, span].flatten(1)))

    observations = _evidence(past, lags, noise)
    belief = guess(lags - 1)
    yield belief, belief, torch.zeros_like(belief.covariance)
    for end in range(lags, rows):
        ahead, cross = _predict(model, belief, controls[:, end - 1])
        # A belief that has become vaguer than the history itself starts again from the interpolation.
        lost = ~(ahead.covariance.diagonal(0, 1, 2)[:, -width:] <= vaguest).all(1) | waiting[:, end - lags]
        fresh = None if lost.is_cpu and not lost.any() else guess(end)
        ahead = _either(lost, fresh, ahead)
        row = ObservationModel(*(part[end] for part in observations))
        row = row if math.isinf(df) else _with_heavy_tails(row, ahead, df)
        belief = _either(lost, fresh, kalman.observe(ahead, row)[0])
        yield ahead, belief, cross.masked_fill(lost[:, None, None], 0.0)


def filter_states(
    model: WindowModel, past: Tensor, controls: Tensor, noise: Tensor | None, df: float = math.inf
) -> tuple[Tensor, Tensor]:
    """The last window (origin, lags, state) of each history, and a root of its covariance.

    Args:
        past: (origin, time, state), with NaN at gaps.
        controls: (origin, time, control).
        noise: the standard deviations of the measurement noise, which broadcast to `past`; or None.
        df: the degrees of freedom of its tails.
    """
    usable = (~past.isnan()).any(2).any(0)
    first = min(int(usable.byte().argmax()), past.shape[1] - model.lags)
    if noise is None:  # an exactly observed window makes all before it irrelevant
        whole = (~past.isnan()).all(2).unfold(1, model.lags, 1).all(2)
        latest = (whole * torch.arange(whole.shape[1], device=past.device)).amax(1)
        first = max(first, int(latest.min()))
        noise = past.new_zeros(past.shape[2])
    for _, belief, _ in _cubature_filter(
        model, past[:, first:], controls[:, first:], noise.expand_as(past)[:, first:], df
    ):
        last = belief
    return last.mean.reshape(len(past), model.lags, -1), covariance_root(last.covariance)


def fill_gaps(model: WindowModel, states: Tensor, controls: Tensor) -> Tensor:
    """One trajectory (time, state) with its gaps filled by the smoother."""
    width = states.shape[1]
    lags = model.lags
    exact = states.new_zeros(width)
    before, after, crosses = zip(*_cubature_filter(model, states[None], controls[None], exact), strict=True)
    predicted, updated = (Belief(*map(torch.stack, zip(*beliefs, strict=True))) for beliefs in (before, after))
    # The linear map that the cubature points stood for at each step.
    earlier = updated.covariance.roll(1, 0)
    scale = states.nan_to_num().std(0).repeat(lags).clamp_min(1e-100)
    inverse = torch.linalg.pinv(earlier / scale / scale[:, None], hermitian=True, rtol=1e-12, atol=1e-20)
    matrix = torch.stack(crosses) / scale @ inverse / scale
    observations = ObservationModel(*(part[lags - 1 :] for part in _evidence(states[None], lags, exact)))
    _, white, updates = kalman.observe(predicted, observations)
    transitions = TransitionModel(matrix, predicted.mean, predicted.covariance)
    windows = kalman.smooth(transitions, observations, kalman.Filtered(predicted, updated, white, updates)).states.mean
    smoothed = torch.cat([windows[0].reshape(lags, width), windows[1:, 0, -width:, 0]])
    return torch.where(states.isnan(), smoothed, states)
