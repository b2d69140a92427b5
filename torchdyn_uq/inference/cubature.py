"""A cubature Kalman filter and smoother for any transition: noisy observations and gaps."""

import math
from collections.abc import Iterator
from typing import NamedTuple, Protocol

import torch
from torch import Tensor

from ..support.checks import require_memory
from ..support.errors import InputError


class Dynamics(Protocol):
    """What the filter needs from a transition."""

    lags: int

    def __call__(self, window: Tensor, control: Tensor) -> tuple[Tensor, Tensor]: ...

    def mean(self, window: Tensor, control: Tensor) -> Tensor: ...


class Belief(NamedTuple):
    """One step of the filter. Windows are flattened, and the first axis is the history."""

    mean: Tensor
    covariance: Tensor
    predicted_mean: Tensor
    predicted_covariance: Tensor
    cross_covariance: Tensor  # of the previous window with this one


def interpolate(values: Tensor) -> tuple[Tensor, Tensor]:
    """Fill the gaps of (..., time, state) linearly; also return each row's distance from an observation."""
    rows = values.shape[-2]
    time = torch.arange(rows, device=values.device)[:, None].expand_as(values)
    seen = ~values.isnan()
    before = torch.where(seen, time, -1).cummax(-2).values
    after = torch.where(seen, time, rows).flip(-2).cummin(-2).values.flip(-2)
    before, after = torch.where(before < 0, after, before), torch.where(after == rows, before, after)
    if (before >= rows).any() or (after < 0).any():
        raise InputError("A column has no observed value in the rows that the model reads. Give a longer history.")
    weight = (time - before).to(values.dtype) / (after - before).clamp_min(1)
    distance = torch.minimum((time - before).abs(), (after - time).abs())
    return torch.lerp(values.gather(-2, before), values.gather(-2, after), weight), distance


def covariance_root(covariance: Tensor) -> Tensor:
    """A root L with L Lᵀ equal to a semi-definite covariance, accurate for coordinates of any size.

    No gradient flows through it: repeated eigenvalues have none.
    """
    scale = covariance.detach().diagonal(dim1=-2, dim2=-1).clamp_min(0).sqrt()
    safe = torch.where(scale > 0, scale, 1.0)
    values, vectors = torch.linalg.eigh(covariance.detach() / safe[..., None] / safe[..., None, :])
    return scale[..., None] * (vectors * values.clamp_min(0).sqrt()[..., None, :]) @ vectors.mT


def _solve(covariance: Tensor, right: Tensor) -> Tensor:
    """covariance⁺ @ right, for coordinates of any size."""
    scale = covariance.diagonal(dim1=-2, dim2=-1)
    scale = torch.where(scale > 0, scale, 1.0).sqrt()[..., None].detach()
    return torch.linalg.pinv(covariance / scale / scale.mT, hermitian=True, rtol=1e-12) @ (right / scale) / scale


def _predict(model: Dynamics, mean: Tensor, covariance: Tensor, control: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    batch, size = mean.shape
    offsets = math.sqrt(size) * covariance_root(covariance).mT
    offsets = torch.cat([offsets, -offsets], 1)
    points = (mean[:, None] + offsets).reshape(batch * 2 * size, model.lags, -1)
    newest = model.mean(points, control.repeat_interleave(2 * size, 0))
    points = torch.cat([points[:, 1:], newest[:, None]], 1).reshape(batch, 2 * size, size)
    centred = points - points.mean(1, keepdim=True)
    scale = model(mean.reshape(batch, model.lags, -1), control)[1].expand(batch, newest.shape[1])
    process = torch.diag_embed(torch.nn.functional.pad(scale.square(), (size - newest.shape[1], 0)))
    return points.mean(1), centred.mT @ centred / (2 * size) + process, offsets.mT @ centred / (2 * size)


def _update(mean: Tensor, covariance: Tensor, y: Tensor, noise: Tensor) -> tuple[Tensor, Tensor]:
    width = y.shape[1]
    seen = (~y.isnan()).to(y.dtype)
    link = covariance[:, -width:] * seen[..., None]
    spread = link[..., -width:] * seen[:, None] + torch.diag_embed(noise.square() * seen)
    gain = _solve(spread, link)
    mean = mean + ((y.nan_to_num() - mean[:, -width:])[:, None] @ gain)[:, 0]
    covariance = covariance - link.mT @ gain
    exact = torch.nn.functional.pad(seen * (noise == 0), (mean.shape[1] - width, 0))
    mean = torch.where(exact > 0, torch.nn.functional.pad(y.nan_to_num(), (mean.shape[1] - width, 0)), mean)
    covariance = covariance * (1 - exact)[:, None] * (1 - exact)[..., None]
    return mean, (covariance + covariance.mT) / 2


def _beliefs(model: Dynamics, past: Tensor, controls: Tensor, noise: Tensor | None) -> Iterator[Belief]:
    """Beliefs about the windows that end at rows lags - 1, lags, ... of `past`."""
    lags, (batch, rows, width) = model.lags, past.shape
    require_memory(
        (6 * batch + 4 * rows) * (lags * width) ** 2,
        f"Filtering {width} coordinates over {lags} lag(s)",
        "Fill the gaps first.",
        past.device,
    )
    noise = past.new_zeros(width) if noise is None else noise
    filled, distance = interpolate(past)
    change = filled.detach().diff(dim=1).square().mean(1, keepdim=True) if rows > 1 else 0.0
    ceiling = filled.detach().var(1, correction=0, keepdim=True) + change
    variance = noise.square() + torch.minimum(distance.square() * change, ceiling)
    begun = (~past.isnan()).any(2).cumsum(1) > 0
    # Until a history's first window is full, its belief is the interpolation.
    waiting = ~begun[:, : rows - lags] if rows > lags else begun[:, :0]
    restart = waiting.any(0).tolist()

    def guess(end: int) -> tuple[Tensor, Tensor]:
        span = slice(end - lags + 1, end + 1)
        return filled[:, span].flatten(1), torch.diag_embed(variance[:, span].flatten(1))

    mean, covariance = guess(lags - 1)
    yield Belief(mean, covariance, mean, covariance, covariance)
    for end in range(lags, rows):
        ahead, spread, cross = _predict(model, mean, covariance, controls[:, end - 1])
        # A belief that has become vaguer than the history itself starts again from the interpolation.
        lost = ~(spread.diagonal(dim1=1, dim2=2)[:, -width:] <= 1e4 * (ceiling[:, 0] + noise.square()) + 1e-20).all(1)
        lost = lost | waiting[:, end - lags] if restart[end - lags] else lost
        ahead = ahead.nan_to_num(0, 0, 0)
        spread = torch.where(lost[:, None, None], 0.0, spread)
        mean, covariance = _update(ahead, spread, past[:, end], noise)
        fresh_mean, fresh_covariance = guess(end)
        mean = torch.where(lost[:, None], fresh_mean, mean)
        covariance = torch.where(lost[:, None, None], fresh_covariance, covariance)
        yield Belief(mean, covariance, ahead, spread, torch.where(lost[:, None, None], 0.0, cross))


def filter_states(model: Dynamics, past: Tensor, controls: Tensor, noise: Tensor | None) -> tuple[Tensor, Tensor]:
    """The last window (origin, lags, state) of each history, and a root of its covariance.

    Args:
        past: (origin, time, state), with NaN at gaps.
        controls: (origin, time, control).
        noise: (state,) standard deviations of the measurement noise, or None.
    """
    usable = (~past.isnan()).any(2).any(0)
    first = min(int(usable.byte().argmax()), past.shape[1] - model.lags)
    if noise is None:  # an exactly observed window makes all before it irrelevant
        whole = (~past.isnan()).all(2).unfold(1, model.lags, 1).all(2)
        latest = (whole * torch.arange(whole.shape[1], device=past.device)).amax(1)
        first = max(first, int(latest.min()))
    for belief in _beliefs(model, past[:, first:], controls[:, first:], noise):
        last = belief
    return last.mean.reshape(len(past), model.lags, -1), covariance_root(last.covariance)


def fill_gaps(model: Dynamics, states: Tensor, controls: Tensor) -> Tensor:
    """One trajectory (time, state) with its gaps filled by the Rauch-Tung-Striebel smoother."""
    beliefs = list(_beliefs(model, states[None], controls[None], None))
    width, mean, rows = states.shape[1], beliefs[-1].mean, []
    for earlier, later in zip(beliefs[-2::-1], beliefs[:0:-1], strict=True):
        rows.append(mean[:, -width:])
        pull = _solve(later.predicted_covariance, (mean - later.predicted_mean)[..., None])
        mean = earlier.mean + (later.cross_covariance @ pull)[..., 0]
    smoothed = torch.cat([mean.reshape(-1, width), *rows[::-1]])
    return torch.where(states.isnan(), smoothed, states)
