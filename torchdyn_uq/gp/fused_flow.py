"""A vector field's flow in as few tensor operations as can be, since a GPU's time goes to launching them."""

from collections.abc import Callable

import torch
from torch import Tensor
from torch.nn.functional import pad

from .features import Features, KernelFeatures, Monomials
from .operators import BLOCK_VALUES, FAMILIES, correlations_of_differences

#: From points (group, point, 1 + input), whose first value is a one, to some of their basis.
Basis = Callable[[Tensor], Tensor]


def with_one(x: Tensor, control: Tensor) -> Tensor:
    """Put the inputs after a one, which is how the factors of monomials number them."""
    return torch.cat([x.new_ones(*x.shape[:-1], 1), x, control], -1)


def can_fuse(features: Features, points: int) -> bool:
    """Say whether these are monomials and at most one of our kernels, whose differences fit in one block."""
    if not isinstance(features.polynomial, Monomials) or features.parametric > features.polynomial.size:
        return False
    gp = features.gp
    return gp is None or (gp.is_plain and points * gp.centres.numel() <= BLOCK_VALUES)


def _kernel_basis(gp: KernelFeatures) -> Basis:
    family = gp.name
    gain = FAMILIES[family] * gp.projection
    offsets = -FAMILIES[family] * gp.centres

    def basis(points: Tensor) -> Tensor:
        return correlations_of_differences(torch.addcmul(offsets, points[..., None, 1:], gain), family, gp.product)

    return basis


def _whole_basis(features: Features) -> Basis:
    assert isinstance(features.polynomial, Monomials)
    factors = features.polynomial.factors

    def monomials(points: Tensor) -> Tensor:
        return points[..., factors].prod(2) if len(factors) > 1 else points[..., factors[0]]

    if features.gp is None:
        return monomials
    kernel = _kernel_basis(features.gp)
    return lambda points: torch.cat([monomials(points), kernel(points)], 2)


def fused_flow(
    features: Features, x: Tensor, control: Tensor, lengths: Tensor | None, coefficients: Tensor, substeps: int
) -> Tensor:
    """Integrate as `vector_field.flow` does, without gradients.

    One product gives a stage's slope and moves to the next stage's point. The step's end follows from those points.
    """
    weights = pad(coefficients, (1, control.shape[-1]))
    weights = weights if weights.ndim == 3 else weights[None]
    start = with_one(x, control).view(len(weights), -1, weights.shape[2])
    lengths = None if lengths is None else lengths.reshape(len(weights), -1, 1)
    basis_at = _whole_basis(features)

    def move(origin: Tensor, points: Tensor, share: float) -> Tensor:
        basis = basis_at(points)
        return torch.baddbmm(origin, basis if lengths is None else basis * lengths, weights, alpha=share / substeps)

    for _ in range(substeps):
        second = move(start, start, 1 / 2)
        third = move(start, second, 1 / 2)
        fourth = move(start, third, 1.0)
        start = move(second.lerp(third, 2 / 3).add_(fourth - start, alpha=1 / 3), fourth, 1 / 6)
    return start[..., 1 : 1 + x.shape[-1]].reshape(x.shape)
