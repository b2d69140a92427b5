"""GPyTorch's kernels as plain tensor arithmetic.

Calling a GPyTorch kernel builds lazy operators, compares its two inputs' values, and may enter an autograd function
that has no forward mode. `torch.func` and `torch.compile` can follow none of that. The kernel's own `forward` is plain,
once it is given a plain distance.
"""

from typing import Any

import gpytorch
import torch
from gpytorch.kernels import AdditiveKernel, LinearKernel, MaternKernel, ProductKernel, RBFKernel, ScaleKernel
from torch import Tensor, nn


def _distance(
    x1: Tensor, x2: Tensor, diag: bool = False, last_dim_is_batch: bool = False, square_dist: bool = False, **_: Any
) -> Tensor:
    """`Kernel.covar_dist`, from direct differences."""
    if last_dim_is_batch:
        x1 = x1.mT[..., None]
        x2 = x2.mT[..., None]
    differences = x1 - x2 if diag else x1[..., :, None, :] - x2[..., None, :, :]
    squares = differences.square().sum(-1)
    return squares if square_dist else squares.clamp_min(1e-200).sqrt()


class TraceableKernel(nn.Module):
    """A kernel's values, with its sums, products and scales taken apart. It shares the kernel's parameters."""

    active_dims: Tensor | None

    def __init__(self, kernel: gpytorch.kernels.Kernel) -> None:
        super().__init__()
        self.is_sum = type(kernel) is AdditiveKernel
        self.is_product = type(kernel) is ProductKernel
        self.is_scale = type(kernel) is ScaleKernel
        self.is_linear = type(kernel) is LinearKernel
        parts = kernel.kernels if self.is_sum or self.is_product else [kernel.base_kernel] if self.is_scale else []
        self.parts = nn.ModuleList(TraceableKernel(part) for part in parts)
        # A scale repeats its base kernel's choice of inputs.
        self.register_buffer("active_dims", None if self.is_scale else kernel.active_dims)
        self.kernel = object.__new__(type(kernel))  # `copy.copy` would share a kernel's very attributes
        vars(self.kernel).update(vars(kernel))
        self.kernel.covar_dist = _distance
        if isinstance(kernel, (RBFKernel, MaternKernel)):
            self.kernel.ard_num_dims = 2  # with several lengthscales these two avoid their autograd functions

    def forward(self, a: Tensor, b: Tensor, diag: bool = False) -> Tensor:
        """The matrix (..., n, k), or with `diag` the values for corresponding rows."""
        if self.active_dims is not None:
            a = a.index_select(-1, self.active_dims)
            b = b.index_select(-1, self.active_dims)
        if self.is_linear:
            a = a * self.kernel.variance
            return (a * b).sum(-1) if diag else a @ b.mT
        if not len(self.parts):
            values = self.kernel.forward(a, b, diag=diag)
            return values if isinstance(values, Tensor) else values.to_dense()
        result: Tensor = self.parts[0](a, b, diag)
        for part in list(self.parts)[1:]:
            result = result + part(a, b, diag) if self.is_sum else torch.mul(result, part(a, b, diag))
        return result * self.kernel.outputscale if self.is_scale else result
