"""A function in a finite basis, polynomials plus a sparse GP, and the step that it defines."""

from functools import reduce
from typing import Any

import torch
from torch import Tensor

from ..support.integrate import rk4
from ..support.module import Float64Module
from ..support.polynomial import monomial_index
from . import fused
from .kernels import FAMILIES, Correlation, kind_of


def spread_out(x: Tensor, size: int) -> Tensor:
    """At most `size` of the points, each the farthest from those before it."""
    chosen = [x[0]]
    distance = (x - x[0]).square().sum(1)
    for _ in range(min(size, len(x)) - 1):
        chosen.append(x[distance.argmax()])
        distance = torch.minimum(distance, (x - chosen[-1]).square().sum(1))
    return torch.stack(chosen)


def whitening_of(correlation: Tensor, least: float = 1e-9) -> Tensor:
    """(centre, feature) W, such that the features k(x, centres) W have independent standard normal weights."""
    values, vectors = torch.linalg.eigh(correlation)
    keep = values > least * values[-1]
    whitening: Tensor = vectors[:, keep] / values[keep].sqrt()
    return whitening


class VectorField(Float64Module, tag="field"):
    """One step of a standardised state: the flow of a vector field, an increment, or the next state itself.

    Args:
        weights: (feature, output).
        inputs: states and controls together.
        degree: of the polynomial; −1 for none.
        substeps: Runge-Kutta steps for each time step; 0 treats the field as the step itself.
        family, lengthscale, centres, whitening: the sparse GP, whose features k(x, centres) @ whitening
            have independent standard normal weights; or None.
        isotropic: the kernel acts on distance, and is not a product over inputs.
        increment: with no substeps, whether the field is added to the state or replaces it.
        timed: the controls' last column is the length of the step, and no input.
    """

    weights: Tensor
    ones: Tensor
    picks: Tensor
    factors: Tensor
    centres: Tensor | None
    whitening: Tensor | None

    def __init__(
        self,
        weights: Tensor,
        inputs: int,
        degree: int,
        substeps: int,
        family: str | None = None,
        lengthscale: float | None = None,
        centres: Tensor | None = None,
        whitening: Tensor | None = None,
        isotropic: bool = True,
        increment: bool = True,
        timed: bool = False,
    ) -> None:
        super().__init__()
        self.inputs = inputs
        self.degree = degree
        self.substeps = substeps
        self.timed = timed
        self.family = family
        self.lengthscale = lengthscale
        self.isotropic = isotropic
        self.increment = increment
        # Picking the monomials' factors by a matrix product is several times faster than by indexing.
        index = monomial_index(inputs, max(1, degree), weights.device)[:, : None if degree > 0 else degree + 1]
        picks = (index.flatten() == torch.arange(inputs + 1, device=index.device)[:, None]).to(weights.dtype)
        self.terms = index.shape[1]
        self.hold(weights=weights, centres=centres, whitening=whitening, ones=picks[0], picks=picks[1:], factors=index)
        self.kernel = None
        if family is not None:
            self.kernel = Correlation(family, None if isotropic else inputs).to(weights.device).requires_grad_(False)
            self.kernel.lengthscale = weights.new_tensor(lengthscale)

    @classmethod
    def empty(
        cls, x: Tensor, outputs: int, degree: int, substeps: int, centres: int = 0, **settings: Any
    ) -> "VectorField":
        """A zero field for inputs `x`, with at most this many inducing points."""
        x = x[:, :-1] if settings.get("timed") else x
        field = cls(x.new_zeros(0, outputs), x.shape[1], degree, substeps, **settings)
        if field.kernel is not None:
            field.centres = spread_out(x, centres)
            field.whitening = whitening_of(field.kernel.forward(field.centres, field.centres))
        field.weights = x.new_zeros(field.terms + (0 if field.whitening is None else field.whitening.shape[1]), outputs)
        return field

    def changed(self, **settings: Any) -> "VectorField":
        """The same field but for these settings."""
        return VectorField(**{**self.saved_settings(), **settings})

    @property
    def vector(self) -> Tensor:
        """The weights, flat."""
        return self.weights.flatten()

    def with_vector(self, vector: Tensor) -> "VectorField":
        """The inverse of `vector`."""
        return self.with_parts(weights=vector.view_as(self.weights))

    def design(self, x: Tensor, control: Tensor) -> Tensor:
        """(point, output, weight) the derivatives of `advance` in `vector`."""
        return self.linearise(x, control)[2]

    def basis(self, x: Tensor, control: Tensor) -> Tensor:
        """(point, term + centre) monomials, and correlations with the centres. If `timed`, times the step's length."""
        if self.timed:
            return self._basis(x, control[:, :-1]) * control[:, -1:]
        return self._basis(x, control)

    def _basis(self, x: Tensor, control: Tensor) -> Tensor:
        x = torch.cat([x, control], 1) if control.shape[1] else x
        values = reduce(torch.mul, torch.addmm(self.ones, x, self.picks).chunk(max(1, self.degree), 1))
        if self.kernel is None or self.centres is None:
            return values
        return torch.cat([values, self.kernel.forward(x, self.centres)], 1)

    def whitened(self, basis: Tensor) -> Tensor:
        """The features (..., feature) that `weights` multiply."""
        if self.whitening is None:
            return basis
        return torch.cat([basis[..., : self.terms], basis[..., self.terms :] @ self.whitening], -1)

    def features(self, x: Tensor, control: Tensor) -> Tensor:
        """(point, feature)."""
        return self.whitened(self.basis(x, control))

    def coefficients(self, weights: Tensor | None = None) -> Tensor:
        """Weights (..., feature, output) as what multiplies `basis`."""
        weights = self.weights if weights is None else weights
        if self.whitening is None:
            return weights
        return torch.cat([weights.mT[..., : self.terms], weights.mT[..., self.terms :] @ self.whitening.mT], -1).mT

    def advance(
        self, x: Tensor, control: Tensor, coefficients: Tensor | None = None, stages: list[Tensor] | None = None
    ) -> Tensor:
        """The state one time step later.

        Args:
            coefficients: (point, term + centre, output) to give each point its own.
            stages: collects the points at which the field is evaluated.
        """
        chosen = self.coefficients() if coefficients is None else coefficients
        if stages is None and fused.applies(x, control, chosen):
            kernel = (self.picks.mT[:0], 0.0, 0)
            if self.family is not None and self.lengthscale is not None and self.centres is not None:
                kernel = (
                    self.centres,
                    FAMILIES[self.family] / self.lengthscale,
                    kind_of(self.family, not self.isotropic),
                )
            lengths = control[:, -1] if self.timed else x.new_ones(1)
            moved = fused.field_steps(
                torch.cat([x, control], 1)[:, : self.inputs], lengths, self.factors, *kernel, chosen, self.substeps
            )
            return x + moved if self.increment and not self.substeps else moved

        if (
            stages is None
            and not x.is_cpu
            and self.kernel is None
            and self.substeps
            and self.degree > 0
            and not self.timed
        ):
            return self.lifted_flow(x, control, chosen)

        def slope(state: Tensor, time: float) -> Tensor:
            if stages is not None:
                stages.append(state)
            basis = self.basis(state, control)
            return basis @ chosen if chosen.ndim == 2 else (basis[:, None] @ chosen)[:, 0]

        if not self.substeps:
            return x + slope(x, 0.0) if self.increment else slope(x, 0.0)
        for _ in range(self.substeps):
            x = rk4(slope, x, 1 / self.substeps)
        return x

    def lifted_flow(self, x: Tensor, control: Tensor, coefficients: Tensor) -> Tensor:
        """`advance` for a polynomial, in half the operations, which is what an accelerator wants.

        The monomials' factors are linear in the state, so they are integrated in its place.
        """
        size = x.shape[1]
        dt = 1 / self.substeps
        now = torch.addmm(self.ones, torch.cat([x, control], 1) if control.shape[1] else x, self.picks)[:, None]
        rates = (coefficients @ self.picks[:size]).expand(len(x), -1, -1)

        def monomials(factors: Tensor) -> Tensor:
            return factors.view(len(x), self.degree, -1).prod(1, keepdim=True)

        for _ in range(self.substeps):
            values = [monomials(now)]
            for reach in (0.5, 0.5, 1.0):
                values.append(monomials(torch.baddbmm(now, values[-1], rates, alpha=reach * dt)))
            total = torch.cat([*values, *values[1:3]], 1).sum(1, keepdim=True)
            now = torch.baddbmm(now, total, rates, alpha=dt / 6)
        return now[:, 0, -self.terms :][:, 1 : 1 + size]

    def linearise(self, x: Tensor, control: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        """`advance`, and its derivatives in x, (point, output, state), and the weights, (point, output, weight)."""
        stages: list[Tensor] = []
        ahead = self.advance(x, control, stages=stages)
        with torch.enable_grad():
            points = torch.cat(stages).requires_grad_()
            basis = self.basis(points, control.repeat(len(stages), 1))
            sums = basis.sum(0) @ self.coefficients()
            rows = [torch.autograd.grad(total, points, retain_graph=True)[0] for total in sums]
        slopes = torch.stack(rows, 1).unflatten(0, (len(stages), -1))
        eye = torch.eye(ahead.shape[1], dtype=x.dtype, device=x.device).expand(len(x), -1, -1)
        if self.substeps:
            jacobian, gains = _backwards_through_rk4(slopes, eye, 1 / self.substeps)
        else:
            jacobian = slopes[0] + eye if self.increment else slopes[0]
            gains = eye[None]
        features = self.whitened(basis.detach()).unflatten(0, (len(stages), -1))
        return ahead, jacobian, torch.einsum("snab,snf->nafb", gains, features).flatten(2)


def _backwards_through_rk4(slopes: Tensor, pull: Tensor, dt: float) -> tuple[Tensor, Tensor]:
    """From each stage's Jacobian: the end's derivative in the start, and in each stage's slope."""
    gains = []
    for stages in reversed(slopes.split(4)):
        total = pull
        carried = torch.zeros_like(pull)
        for jacobian, weight, reach in zip(stages.flip(0), (1, 2, 2, 1), (0, 1, 0.5, 0.5), strict=True):
            gains.append(torch.add(pull * (weight * dt / 6), carried, alpha=reach * dt))
            carried = gains[-1] @ jacobian
            total = total + carried
        pull = total
    return pull, torch.stack(gains[::-1])
