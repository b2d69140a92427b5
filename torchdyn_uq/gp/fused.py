"""The fused CPU path: kernels, their weighted sums and Runge-Kutta steps, each as one compiled loop.

It serves plain float64 tensors on the CPU that need no gradient. Everything else takes the torch path beside each
call, and the tests compare the two.
"""

import torch
from torch import Tensor

from ..support.compiling import as_array, over_rows
from . import loops


def applies(*tensors: Tensor) -> bool:
    """Whether this path can stand in for torch's on these tensors."""
    tracked = torch.is_grad_enabled() and any(x.requires_grad for x in tensors)
    return not tracked and all(type(x) is Tensor and x.is_cpu and x.dtype == torch.float64 for x in tensors)


def correlations(a: Tensor, b: Tensor, kind: int) -> Tensor:
    """(n, k) of scaled inputs (n, p) and (k, p)."""
    out = a.new_empty(len(a), len(b))
    over_rows(loops.correlations, len(a), len(b), as_array(a), as_array(b.mT), kind, out.numpy())
    return out


def weighted_sums(a: Tensor, b: Tensor, kind: int, weights: Tensor) -> Tensor:
    """(n, output) correlations times weights (group, k, output). Consecutive rows of `a` share a group."""
    out = a.new_empty(len(a), weights.shape[2])
    over_rows(loops.weighted_sums, len(a), len(b), as_array(a), as_array(b.mT), kind, as_array(weights.mT), out.numpy())
    return out


def product_matern52_pulls(a: Tensor, b: Tensor, weight: Tensor) -> tuple[Tensor, Tensor]:
    """The default kernel's backward pass, where `weight` is the gradient times the correlations."""
    along_a = a.new_empty(a.shape)
    along_b = b.new_zeros(b.mT.shape)
    loops.product_matern52_pulls(as_array(a), as_array(b.mT), as_array(weight), along_a.numpy(), along_b.numpy())
    return along_a, along_b.mT


def times_decay_rates(a: Tensor, b: Tensor, kind: int, weight: Tensor) -> Tensor:
    """`weight` (n, k) times an isotropic Matérn kernel's −(d log k / dr) / r. It may be overwritten."""
    weight = weight.contiguous()
    over_rows(loops.times_decay_rates, len(a), len(b), as_array(a), as_array(b.mT), kind, as_array(weight))
    return weight


def polynomial_sums(x: Tensor, factors: Tensor, weights: Tensor) -> Tensor:
    """(row, point, output) the monomials of x (row, point, input) times weights (1 or row, term, output)."""
    out = x.new_empty(*x.shape[:2], weights.shape[2])
    work = x.shape[1] * factors.shape[1] // 8
    over_rows(loops.polynomial_sums, len(x), work, as_array(x), as_array(factors), as_array(weights), out.numpy())
    return out


def field_steps(
    x: Tensor,
    lengths: Tensor,
    factors: Tensor,
    centres: Tensor,
    stretch: float,
    kind: int,
    coefficients: Tensor,
    substeps: int,
) -> Tensor:
    """See `loops.field_steps`. `centres` is (centre, input), and `coefficients` ([point,] term + centre, output)."""
    out = x.new_empty(len(x), coefficients.shape[-1])
    own = as_array(coefficients.mT)
    given = as_array(torch.nn.functional.pad(x, (1, 0), value=1.0)), as_array(factors), as_array(centres.mT) * stretch
    loops.field_steps(
        as_array(lengths), *given, stretch, kind, own if own.ndim == 3 else own[None], substeps, out.numpy()
    )
    return out
