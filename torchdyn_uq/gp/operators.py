"""The operators in which a GP spends its time. Each is defined in torch, below its twin from `gp.loops`.

Inputs are already scaled, so a kernel is only its `family`, and whether it is a `product` over the inputs or a function
of Euclidean distance.
"""

import math
from typing import Any

import torch
from torch import Tensor

from ..support.operators import as_array, is_traced, needs_gradient, operator, over_rows
from ..support.polynomial import monomials
from . import loops, separable

#: With r = factor · distance / lengthscale, the correlations are e⁻ʳ, (1 + r) e⁻ʳ,
#: (1 + r + r²/3) e⁻ʳ, exp(−r^1.9) and exp(−r²).
FAMILIES = {
    "matern12": 1.0,
    "matern32": math.sqrt(3),
    "matern52": math.sqrt(5),
    "power_exponential": 1.0,
    "squared_exponential": math.sqrt(0.5),
}
#: No scaled input is further from zero, so that no square overflows.
FARTHEST = 1e8
#: With more outputs, a matrix product beats the compiled sums.
COMPILED_OUTPUTS = 8
#: The most values that a definition holds at once.
BLOCK_VALUES = 2**23


def kernel_code(family: str, product: bool) -> int:
    """A kernel as the loops name it."""
    return list(FAMILIES).index(family) + loops.PRODUCT * product


def scaled(x: Tensor, gain: Tensor | float) -> Tensor:
    """Inputs in the units that these operators take."""
    return (x * gain).clamp(-FARTHEST, FARTHEST)


def _log_correlation(r: Tensor, family: str) -> Tensor:
    if family == "matern52":
        return torch.addcmul(r, r, r, value=1 / 3).log1p() - r
    if family == "matern32":
        return r.log1p() - r
    return -r if family == "matern12" else -r.pow(loops.POWER)


def correlations_of_differences(differences: Tensor, family: str, product: bool) -> Tensor:
    """(...) the correlations of inputs that differ by (..., p)."""
    if family == "squared_exponential":
        return differences.square().sum(-1).neg().exp()
    if product:
        return _log_correlation(differences.abs(), family).sum(-1).exp()
    if not is_traced() and not needs_gradient(differences):
        return _log_correlation(torch.linalg.vector_norm(differences, dim=-1), family).exp()
    # The floor gives the root a derivative where two points coincide.
    return _log_correlation(differences.square().sum(-1).clamp_min(1e-200).sqrt(), family).exp()


def _compiled_correlations(a: Tensor, b: Tensor, family: str, product: bool) -> Tensor | None:
    if a.shape[:-2] != b.shape[:-2] or not a.numel() or not b.numel():
        return None
    points = as_array(a).reshape(-1, a.shape[-1])
    centres = as_array(b.mT).reshape(-1, b.shape[-1], b.shape[-2])
    out = a.new_empty(len(points), b.shape[-2])
    over_rows(loops.correlations, *out.shape, points, centres, kernel_code(family, product), out.numpy())
    return out.view(*a.shape[:-1], -1)


@operator(_compiled_correlations)
def _correlations(a: Tensor, b: Tensor, family: str, product: bool) -> Tensor:
    rows = max(1, BLOCK_VALUES // max(1, b.numel()))
    if a.shape[-2] > rows:
        return torch.cat([_correlations(block, b, family, product) for block in a.split(rows, -2)], -2)
    return correlations_of_differences(a.unsqueeze(-2) - b.unsqueeze(-3), family, product)


def _decay_rate(r: Tensor, family: str) -> Tensor:
    """−(d log k / dr) / r. Where that is infinite at r = 0 it is given a finite value, which multiplies 0."""
    if family == "matern52":
        return (r + 1) / torch.addcmul(3 * r + 3, r, r)
    if family == "matern32":
        return 1 / (r + 1)
    safe = torch.where(r > 0, r, math.inf)
    return 1 / safe if family == "matern12" else loops.POWER * safe ** (loops.POWER - 2)


def _radial_gradients(a: Tensor, b: Tensor, rates: Tensor) -> tuple[Tensor, Tensor]:
    return rates @ b - rates.sum(-1)[..., None] * a, rates.mT @ a - rates.sum(-2)[..., None] * b


def _compiled_gradients(
    a: Tensor, b: Tensor, weight: Tensor, family: str, product: bool
) -> tuple[Tensor, Tensor] | None:
    if weight.ndim != 2:
        return None
    if product and family == "matern52":
        along_a = a.new_empty(a.shape)
        along_b = b.new_zeros(b.mT.shape)
        loops.product_matern52_gradients(*map(as_array, (a, b.mT, weight, along_a, along_b)))
        return along_a, along_b.mT
    if not product and family in ("matern32", "matern52"):
        rates = weight.new_empty(weight.shape)
        arrays = map(as_array, (a, b.mT, weight, rates))
        over_rows(loops.weighted_decay_rates, *weight.shape, kernel_code(family, product), *arrays)
        return _radial_gradients(a, b, rates)
    return None


@operator(_compiled_gradients)
def _log_correlation_gradients(
    a: Tensor, b: Tensor, weight: Tensor, family: str, product: bool
) -> tuple[Tensor, Tensor]:
    """The gradients of Σ weight · log k(a, b), in a and in b."""
    if family == "squared_exponential":
        return _radial_gradients(a, b, 2 * weight)
    if not product:
        # Expanded distances cancel for near points, where only the roughest kernels' rates depend on them.
        smooth = family in ("matern32", "matern52")
        mode = "use_mm_for_euclid_dist" if smooth else "donot_use_mm_for_euclid_dist"
        return _radial_gradients(a, b, weight * _decay_rate(torch.cdist(a, b, compute_mode=mode), family))
    along_a = []
    along_b = []
    for axis in range(a.shape[-1]):
        difference = a[..., axis, None] - b[..., None, :, axis].contiguous()
        slope = _decay_rate(difference.abs(), family) * difference * weight
        along_a.append(-slope.sum(-1))
        along_b.append(slope.sum(-2))
    return torch.stack(along_a, -1), torch.stack(along_b, -1)


class _Correlations(torch.autograd.Function):
    """The reverse-mode rule in closed form, so that a fit keeps no (n, k, p) array."""

    @staticmethod
    def forward(ctx: Any, a: Tensor, b: Tensor, family: str, product: bool) -> Tensor:
        result = _correlations(a, b, family, product)
        ctx.save_for_backward(a, b, result)
        ctx.kernel = family, product
        return result

    @staticmethod
    def backward(ctx: Any, gradient: Tensor) -> tuple[Tensor, Tensor, None, None]:
        a, b, result = ctx.saved_tensors
        along_a, along_b = _log_correlation_gradients(a, b, gradient * result, *ctx.kernel)
        return along_a, along_b, None, None


def correlations(a: Tensor, b: Tensor, family: str, product: bool) -> Tensor:
    """(..., n, k) correlations of inputs (..., n, p) and (..., k, p), from their direct differences."""
    if not is_traced() and needs_gradient(a, b):
        return _Correlations.apply(a, b, family, product)
    return _correlations(a, b, family, product)


def _compiled_kernel_sums(
    x: Tensor, gain: Any, centres: Tensor, weights: Tensor, family: str, product: bool, cache: separable.Cache | None
) -> Tensor | None:
    if len(weights) == 1 and weights.shape[2] > COMPILED_OUTPUTS:
        return None
    sums = cache.sums(centres, weights, gain) if cache and product and family == "matern52" else None
    if sums is not None:
        return sums(x)
    points = as_array(scaled(x, gain)).reshape(-1, x.shape[2])
    out = x.new_empty(len(points), weights.shape[2])
    arrays = points, as_array(centres.mT), kernel_code(family, product), as_array(weights.mT), out.numpy()
    over_rows(loops.weighted_sums, len(points), len(centres), *arrays)
    return out.view(*x.shape[:2], -1)


@operator(_compiled_kernel_sums)
def kernel_sums(
    x: Tensor, gain: Any, centres: Tensor, weights: Tensor, family: str, product: bool, cache: separable.Cache | None
) -> Tensor:
    """(group, point, output) Σⱼ k(gain · x, centre j) · weight j.

    Args:
        x: (group, point, input), not yet scaled.
        centres, weights: (centre, input) and (1 or group, centre, output).
        cache: where the twin keeps what it works out from the centres and the weights; or None.
    """
    points = scaled(x, gain)
    rows = max(1, BLOCK_VALUES // (len(x) * len(centres)))
    sums = []
    for block in points.split(rows, 1):
        matrix = correlations(block.flatten(0, 1), centres, family, product)
        sums.append(matrix.unflatten(0, block.shape[:2]) @ weights)
    return sums[0] if len(sums) == 1 else torch.cat(sums, 1)


def _compiled_polynomial_sums(x: Tensor, factors: Tensor, weights: Tensor) -> Tensor:
    out = x.new_empty(*x.shape[:2], weights.shape[2])
    work = x.shape[1] * factors.shape[1] // 8
    over_rows(loops.polynomial_sums, len(x), work, *map(as_array, (x, factors, weights, out)))
    return out


@operator(_compiled_polynomial_sums)
def polynomial_sums(x: Tensor, factors: Tensor, weights: Tensor) -> Tensor:
    """(group, point, output) the monomials of x (group, point, input), times weights (1 or group, term, output)."""
    return monomials(x, factors) @ weights
