"""The paper's correlation functions as a GPyTorch kernel, and the evaluation of any kernel."""

from contextlib import nullcontext
from typing import Any

import gpytorch
import torch
from torch import Tensor, nn
from torch.overrides import TorchFunctionMode

from ..support.checks import choice
from ..support.errors import InputError
from . import operators, separable
from .operators import FAMILIES
from .traceable import TraceableKernel


def log_constraint(floor: float = 0.0) -> gpytorch.constraints.Interval:
    """A constraint whose raw value is log(value − floor), with the floor kept in float64."""
    constraint = gpytorch.constraints.GreaterThan(0.0, transform=torch.exp, inv_transform=torch.log).double()
    constraint.lower_bound.fill_(floor)
    return constraint


class Correlation(gpytorch.kernels.Kernel):
    """A Matérn, power exponential or squared exponential correlation.

    GPyTorch's own kernels expand squared distances, which cancels for near points, and its ARD
    Matérn is radial. This one takes direct differences and is a product over inputs.

    Args:
        family: a key of `FAMILIES`.
        inputs: the number of lengthscales of a product kernel, or None for an isotropic one.
    """

    has_lengthscale = True

    def __init__(self, family: str, inputs: int | None) -> None:
        super().__init__(ard_num_dims=inputs, lengthscale_constraint=log_constraint())
        self.family = choice("kernel", family, FAMILIES)
        self.product = inputs is not None
        self.double()

    def gain(self) -> Tensor:
        """(1 or input,) what takes inputs to the units of `gp.operators`."""
        return FAMILIES[self.family] / self.lengthscale[0]

    def scaled(self, x: Tensor) -> Tensor:
        """Inputs in those units."""
        return operators.scaled(x, self.gain())

    def forward(self, x1: Tensor, x2: Tensor, diag: bool = False, **params: Any) -> Tensor:
        """Correlations (..., n, k), or with `diag` those of corresponding rows."""
        gain = self.gain()
        a = operators.scaled(x1, gain)
        b = a if x2 is x1 else operators.scaled(x2, gain)
        if diag:
            return operators.correlations(a[..., None, :], b[..., None, :], self.family, self.product)[..., 0, 0]
        return operators.correlations(a, b, self.family, self.product)


class _NoComparing(TorchFunctionMode):
    """GPyTorch asks whether a kernel's two inputs are equal, to save work. On a device, that means waiting."""

    def __torch_function__(self, function: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        return args[0] is args[1] if function is torch.equal else function(*args, **kwargs or {})


def evaluate(kernel: nn.Module, a: Tensor, b: Tensor) -> Tensor:
    """Any kernel's dense matrix."""
    if isinstance(kernel, (Correlation, TraceableKernel)):  # torch 2.6 cannot compile a union of types
        return kernel.forward(a, b)
    with nullcontext() if a.is_cpu or a is b else _NoComparing():
        matrix: Tensor = kernel(a, b).to_dense()
    return matrix


def diagonal(kernel: nn.Module, a: Tensor) -> Tensor | float:
    """Any kernel's value at zero distance, for each row of `a`."""
    if isinstance(kernel, Correlation):
        return 1.0
    if isinstance(kernel, TraceableKernel):
        return kernel.forward(a, a, diag=True)
    with nullcontext() if a.is_cpu else _NoComparing():
        values: Tensor = kernel(a, a, diag=True)
    return values


def make_traceable(module: nn.Module) -> None:
    """Replace the GPyTorch kernels inside a module by equals that `torch.func` and `torch.compile` can follow."""
    for name, child in module.named_children():
        if isinstance(child, gpytorch.kernels.Kernel) and not isinstance(child, Correlation):
            setattr(module, name, TraceableKernel(child))
        elif not isinstance(child, TraceableKernel):
            make_traceable(child)


def check_user_kernel(kernel: Any) -> Any:
    """The setting, if it is a GPyTorch kernel or None."""
    if kernel is not None and not isinstance(kernel, gpytorch.kernels.Kernel):
        raise InputError(f"kernel must be a GPyTorch kernel, such as gpytorch.kernels.RQKernel(); got {kernel!r}.")
    return kernel


def fixed_inputs(kernel: Any) -> int | None:
    """The number of inputs that a user's kernel insists on, by having a lengthscale for each; or None."""
    if not isinstance(kernel, nn.Module):
        return None
    parts = (part for part in kernel.modules() if getattr(part, "active_dims", None) is None)
    sizes = (getattr(part, "ard_num_dims", None) for part in parts)
    return next((size for size in sizes if size), None)


class KernelSum(nn.Module):
    """The functions x ↦ Σⱼ k(x, centre j) · weight j, from (group, point, input) to (group, point, output).

    What does not depend on x is worked out once, for a whole rollout.

    Args:
        centres, weights: (centre, input) and (1 or group, centre, output).
    """

    centres: Tensor
    weights: Tensor
    gain: Tensor

    def __init__(self, kernel: nn.Module, centres: Tensor, weights: Tensor) -> None:
        super().__init__()
        self.kernel = kernel
        self.cache = separable.Cache()
        if isinstance(kernel, Correlation):
            self.register_buffer("gain", kernel.gain())
            centres = operators.scaled(centres, self.gain)
        # The compiled loops run along the centres.
        self.register_buffer("centres", centres.mT.contiguous().mT)
        self.register_buffer("weights", weights.mT.contiguous().mT)

    def forward(self, x: Tensor) -> Tensor:
        kernel = self.kernel
        if isinstance(kernel, Correlation):
            terms = self.gain, self.centres, self.weights
            return operators.kernel_sums(x, *terms, kernel.family, kernel.product, self.cache)
        return user_kernel_sums(kernel, x, self.centres, self.weights)

    def _load_from_state_dict(self, *arguments: Any) -> None:
        self.cache = separable.Cache()
        super()._load_from_state_dict(*arguments)


def user_kernel_sums(kernel: nn.Module, x: Tensor, centres: Tensor, weights: Tensor) -> Tensor:
    """`KernelSum` through a kernel's own matrix, some points of every group at a time."""
    rows = max(1, operators.BLOCK_VALUES // (len(x) * len(centres)))
    sums = []
    for block in x.split(rows, 1):
        matrix = evaluate(kernel, block.flatten(0, 1), centres)
        sums.append(matrix.unflatten(0, block.shape[:2]) @ weights)
    return torch.cat(sums, 1)
