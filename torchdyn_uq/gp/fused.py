"""The fused CPU path: kernels, their weighted sums and Runge-Kutta steps, each as one compiled loop.

It serves plain float64 tensors on the CPU that need no gradient. Everything else takes the torch path beside each
call, and the tests compare the two.
"""

from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from typing import Any

import numpy as np
import torch
from torch import Tensor

from . import loops

#: Kernel values that make it worth starting a thread.
THREAD_VALUES = 400_000


def applies(*tensors: Tensor) -> bool:
    """Whether this path can stand in for torch's on these tensors."""
    tracked = torch.is_grad_enabled() and any(x.requires_grad for x in tensors)
    return not tracked and all(type(x) is Tensor and x.is_cpu and x.dtype == torch.float64 for x in tensors)


def _array(values: Tensor) -> np.ndarray:
    return np.ascontiguousarray(values.detach().numpy())


def _over_rows(loop: Callable[..., None], rows: int, columns: int, *arguments: Any) -> None:
    """Share the rows among as many threads as torch has."""
    threads = max(1, min(torch.get_num_threads(), rows * columns // THREAD_VALUES))
    edges = [rows * k // threads for k in range(threads + 1)]
    if threads == 1:
        return loop(*arguments, 0, rows)
    with ThreadPoolExecutor(threads - 1) as pool:
        others = [pool.submit(loop, *arguments, edges[k], edges[k + 1]) for k in range(1, threads)]
        loop(*arguments, 0, edges[1])
        for other in others:
            other.result()


def correlations(a: Tensor, b: Tensor, kind: int) -> Tensor:
    """(n, k) of scaled inputs (n, p) and (k, p)."""
    out = a.new_empty(len(a), len(b))
    _over_rows(loops.correlations, len(a), len(b), _array(a), _array(b.mT), kind, out.numpy())
    return out


def weighted_sums(a: Tensor, b: Tensor, kind: int, weights: Tensor) -> Tensor:
    """(n, output) correlations times weights (group, k, output). Consecutive rows of `a` share a group."""
    out = a.new_empty(len(a), weights.shape[2])
    _over_rows(loops.weighted_sums, len(a), len(b), _array(a), _array(b.mT), kind, _array(weights.mT), out.numpy())
    return out


def product_matern52_pulls(a: Tensor, b: Tensor, weight: Tensor) -> tuple[Tensor, Tensor]:
    """The default kernel's backward pass, where `weight` is the gradient times the correlations."""
    along_a, along_b = a.new_empty(a.shape), b.new_zeros(b.mT.shape)
    loops.product_matern52_pulls(_array(a), _array(b.mT), _array(weight), along_a.numpy(), along_b.numpy())
    return along_a, along_b.mT


def times_decay_rates(a: Tensor, b: Tensor, kind: int, weight: Tensor) -> Tensor:
    """`weight` (n, k) times an isotropic Matérn kernel's −(d log k / dr) / r. It may be overwritten."""
    weight = weight.contiguous()
    _over_rows(loops.times_decay_rates, len(a), len(b), _array(a), _array(b.mT), kind, _array(weight))
    return weight


def polynomial_sums(x: Tensor, factors: Tensor, weights: Tensor) -> Tensor:
    """(row, point, output) the monomials of x (row, point, input) times weights (1 or row, term, output)."""
    out, work = x.new_empty(*x.shape[:2], weights.shape[2]), x.shape[1] * factors.shape[1] // 8
    _over_rows(loops.polynomial_sums, len(x), work, _array(x), _array(factors), _array(weights), out.numpy())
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
    out, own = x.new_empty(len(x), coefficients.shape[-1]), _array(coefficients.mT)
    given = _array(torch.nn.functional.pad(x, (1, 0), value=1.0)), _array(factors), _array(centres.mT) * stretch
    loops.field_steps(
        _array(lengths), *given, stretch, kind, own if own.ndim == 3 else own[None], substeps, out.numpy()
    )
    return out
