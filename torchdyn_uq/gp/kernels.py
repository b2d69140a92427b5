"""The paper's correlation functions, from direct differences, as a GPyTorch kernel."""

import math
from collections.abc import Callable
from contextlib import nullcontext
from typing import Any

import gpytorch
import torch
from torch import Tensor
from torch.overrides import TorchFunctionMode

from ..support.checks import choice
from . import fused, separable
from .loops import FOLD, POWER, PRODUCT

#: With r = factor · distance / lengthscale, the correlations are e⁻ʳ, (1 + r) e⁻ʳ,
#: (1 + r + r²/3) e⁻ʳ, exp(−r^1.9) and exp(−r²).
FAMILIES = {
    "matern12": 1.0,
    "matern32": math.sqrt(3),
    "matern52": math.sqrt(5),
    "power_exponential": 1.0,
    "squared_exponential": math.sqrt(0.5),
}
FARTHEST = 1e8
#: Above this many inputs, one pass of `cdist` beats one pass for each input.
LOOP_INPUTS = 12
#: With more outputs, a matrix product beats the fused sums.
FUSED_OUTPUTS = 8
BLOCK_VALUES = 2**23


def log_constraint(floor: float = 0.0) -> gpytorch.constraints.Interval:
    """A constraint whose raw value is log(value − floor), with the floor kept in float64."""
    constraint = gpytorch.constraints.GreaterThan(0.0, transform=torch.exp, inv_transform=torch.log).double()
    constraint.lower_bound.fill_(floor)
    return constraint


def kind_of(family: str, product: bool) -> int:
    """A kernel as the fused loops name it."""
    return list(FAMILIES).index(family) + PRODUCT * product


def correlate(a: Tensor, b: Tensor, family: str, product: bool) -> Tensor:
    """Correlations (..., n, k) of scaled inputs (..., n, p) and (..., k, p), without gradients."""
    if a.ndim == b.ndim == 2 and fused.applies(a, b):
        return fused.correlations(a, b, kind_of(family, product))
    if not a.is_cpu and a.numel() * b.shape[-2] <= BLOCK_VALUES:
        return correlate_at_once(a, b, family, product)
    shape = (*torch.broadcast_tensors(a[..., :1, 0], b[..., :1, 0])[0].shape[:-1], a.shape[-2], b.shape[-2])
    total, r, polynomial = (a.new_empty(shape) for _ in range(3))
    radial = not product or family == "squared_exponential"
    if radial and a.shape[-1] > LOOP_INPUTS:
        total = torch.cdist(a, b, compute_mode="donot_use_mm_for_euclid_dist").square_()
        return _radial(total, r, family)
    rows = a.mT.contiguous().unsqueeze(-1).unbind(-3)
    columns = b.mT.contiguous().unsqueeze(-2).unbind(-3)
    for axis, (row, column) in enumerate(zip(rows, columns, strict=True)):
        target = r if axis else total
        torch.sub(row, column, out=target)
        if radial:
            total.addcmul_(r, r) if axis else total.square_()
            continue
        target.abs_()
        if family == "power_exponential":
            target.pow_(POWER)
        if axis:
            total.add_(r)
        if family in ("matern32", "matern52"):
            excess = torch.addcmul(target, target, target, value=1 / 3, out=r) if family == "matern52" else target
            polynomial.addcmul_(polynomial, excess) if axis else torch.add(excess, 1, out=polynomial)
            if axis % FOLD == FOLD - 1:
                total.sub_(polynomial.log_())
                polynomial.fill_(1)
    if radial:
        return _radial(total, r, family)
    return polynomial.div_(total.exp_()) if family in ("matern32", "matern52") else total.neg_().exp_()


def correlate_at_once(a: Tensor, b: Tensor, family: str, product: bool) -> Tensor:
    """`correlate` in few operations on a large array, which is what an accelerator wants."""
    differences = a.unsqueeze(-2) - b.unsqueeze(-3)
    if family == "squared_exponential":
        return differences.square_().sum(-1).neg_().exp_()
    r = differences.abs_() if product else torch.linalg.vector_norm(differences, dim=-1)
    if family in ("matern32", "matern52"):
        logs = (torch.addcmul(r, r, r, value=1 / 3).log1p_() if family == "matern52" else r.log1p()).sub_(r)
    else:
        logs = (r.pow_(POWER) if family == "power_exponential" else r).neg_()
    return (logs.sum(-1) if product else logs).exp_()


def _radial(squared: Tensor, scratch: Tensor, family: str) -> Tensor:
    if family in ("squared_exponential", "power_exponential"):
        return (squared.pow_(POWER / 2) if family == "power_exponential" else squared).neg_().exp_()
    r = squared.sqrt_()
    decay = torch.neg(r, out=scratch).exp_()
    if family == "matern12":
        return r.copy_(decay)
    return (r.addcmul_(r, r, value=1 / 3) if family == "matern52" else r).add_(1).mul_(decay)


def _decay_rate(r: Tensor, family: str) -> Tensor:
    """−(d log k / dr) / r. Where that is infinite at r = 0 it is given a finite value, which multiplies 0."""
    if family == "matern52":
        return (r + 1) / torch.addcmul(3 * r + 3, r, r)
    if family == "matern32":
        return 1 / (r + 1)
    safe = torch.where(r > 0, r, math.inf)
    return 1 / safe if family == "matern12" else POWER * safe ** (POWER - 2)


class _Correlate(torch.autograd.Function):
    """`correlate` with its gradient in closed form, so that no (n, k, p) array is kept."""

    @staticmethod
    def forward(ctx: Any, a: Tensor, b: Tensor, family: str, product: bool) -> Tensor:
        correlation = correlate(a, b, family, product)
        ctx.save_for_backward(a, b, correlation)
        ctx.family = family
        ctx.product = product
        return correlation

    @staticmethod
    def backward(ctx: Any, gradient: Tensor) -> tuple[Tensor, Tensor, None, None]:
        a, b, correlation = ctx.saved_tensors
        weight = gradient * correlation
        if ctx.product and ctx.family == "matern52" and weight.ndim == 2 and fused.applies(a, b, weight):
            return (*fused.product_matern52_pulls(a, b, weight), None, None)
        if ctx.product and ctx.family != "squared_exponential":
            along_a = []
            along_b = []
            for axis in range(a.shape[-1]):
                difference = a[..., axis, None] - b[..., None, :, axis].contiguous()
                pull = _decay_rate(difference.abs(), ctx.family) * difference * weight
                along_a.append(-pull.sum(-1))
                along_b.append(pull.sum(-2))
            return torch.stack(along_a, -1), torch.stack(along_b, -1), None, None
        if ctx.family == "squared_exponential":
            weight = 2 * weight
        elif ctx.family in ("matern32", "matern52") and weight.ndim == 2 and fused.applies(a, b, weight):
            weight = fused.times_decay_rates(a, b, kind_of(ctx.family, False), weight)
        else:
            # Expanded distances cancel for near points, where only the roughest kernels' rates depend on them.
            mode = (
                "use_mm_for_euclid_dist" if ctx.family in ("matern32", "matern52") else "donot_use_mm_for_euclid_dist"
            )
            weight = weight * _decay_rate(torch.cdist(a, b, compute_mode=mode), ctx.family)
        return weight @ b - weight.sum(-1)[..., None] * a, weight.mT @ a - weight.sum(-2)[..., None] * b, None, None


def _correlate(a: Tensor, b: Tensor, family: str, product: bool) -> Tensor:
    correlation: Tensor = (_Correlate.apply if a.requires_grad or b.requires_grad else correlate)(a, b, family, product)
    return correlation


def _scaled(x: Tensor, gain: Tensor) -> Tensor:
    return (x * gain).clamp(-FARTHEST, FARTHEST)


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
        """(1 or input,) what takes inputs to the units of `correlate`."""
        gain: Tensor = FAMILIES[self.family] / self.lengthscale[0]
        return gain

    def scaled(self, x: Tensor) -> Tensor:
        """Inputs in the units that `correlate` takes."""
        return _scaled(x, self.gain())

    def forward(self, x1: Tensor, x2: Tensor, diag: bool = False, **params: Any) -> Tensor:
        """Correlations (..., n, k), or with `diag` those of corresponding rows."""
        gain = self.gain()
        a = _scaled(x1, gain)
        b = a if x2 is x1 else _scaled(x2, gain)
        if diag:
            return _correlate(a[..., None, :], b[..., None, :], self.family, self.product)[..., 0, 0]
        return _correlate(a, b, self.family, self.product)


class _NoComparing(TorchFunctionMode):
    """GPyTorch asks whether a kernel's two inputs are equal, to save work. On a device, that means waiting."""

    def __torch_function__(self, function: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        return args[0] is args[1] if function is torch.equal else function(*args, **kwargs or {})


def evaluate(kernel: gpytorch.kernels.Kernel, a: Tensor, b: Tensor) -> Tensor:
    """Any kernel's dense matrix."""
    if isinstance(kernel, Correlation):
        return kernel.forward(a, b)
    with nullcontext() if a.is_cpu or a is b else _NoComparing():
        return kernel(a, b).to_dense()


def _separates(kernel: Correlation, scaled: Tensor) -> bool:
    return kernel.product and kernel.family == "matern52" and separable.suits(scaled)


def is_separable(kernel: gpytorch.kernels.Kernel, b: Tensor) -> bool:
    """Whether `gp.separable` serves a kernel with these centres."""
    return type(kernel) is Correlation and _separates(kernel, kernel.scaled(b))


def _fused_sums(kernel: Correlation, b: Tensor, weights: Tensor, gain: Tensor) -> Callable[[Tensor], Tensor]:
    """`summing` for scaled centres, by the compiled loops."""
    if _separates(kernel, b):
        return separable.Sums(b, weights, gain)
    b = b.mT.contiguous().mT
    weights = weights.mT.contiguous().mT  # the loops run along the centres
    return lambda a: fused.weighted_sums(_scaled(a, gain), b, kind_of(kernel.family, kernel.product), weights)


def summing(kernel: gpytorch.kernels.Kernel, b: Tensor, weights: Tensor) -> Callable[[Tensor], Tensor]:
    """From `a` to (n, output) any kernel's matrix times weights ([group,] k, output).

    Consecutive rows of `a` share a group. What does not depend on `a` is worked out here, once for a whole rollout.
    """
    weights = weights if weights.ndim == 3 else weights[None]
    own = type(kernel) is Correlation
    groups = len(weights)
    rows = max(1, BLOCK_VALUES // (len(weights) * len(b)))
    fusable = own and (groups > 1 or weights.shape[2] <= FUSED_OUTPUTS)
    if own:
        gain = kernel.gain()
        b = kernel.scaled(b)
        family = kernel.family
        product = kernel.product
    quick = _fused_sums(kernel, b, weights, gain) if fusable and fused.applies(b, weights) else None

    def matrix(a: Tensor) -> Tensor:
        return _correlate(a, b, family, product) if own else evaluate(kernel, a, b)

    def sums(a: Tensor) -> Tensor:
        if quick is not None and fused.applies(a):
            return quick(a)
        a = _scaled(a, gain) if own else a
        # A block takes some rows of every group.
        blocks = a.unflatten(0, (groups, -1)).split(rows, 1)
        parts = [torch.bmm(matrix(block.flatten(0, 1)).unflatten(0, block.shape[:2]), weights) for block in blocks]
        return (torch.cat(parts, 1) if len(parts) > 1 else parts[0]).flatten(0, 1)

    return sums


def diagonal(kernel: gpytorch.kernels.Kernel, a: Tensor) -> Tensor | float:
    """Any kernel's value at zero distance, for each row of `a`."""
    if isinstance(kernel, Correlation):
        return 1.0
    with nullcontext() if a.is_cpu else _NoComparing():
        values: Tensor = kernel(a, a, diag=True)
    return values
