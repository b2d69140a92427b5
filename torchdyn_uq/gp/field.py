"""A vector field in a finite basis, and its fit to snapshots through the integrator."""

from functools import reduce

import torch
from torch import Tensor

from ..core.integrate import rk4
from ..core.module import Float64Module
from ..core.polynomial import monomial_index
from .kernels import Correlation


class Field(Float64Module):
    """The increment of a standardised state over one step: polynomials plus a sparse GP.

    Args:
        weights: (feature, state).
        inputs: states and controls together.
        degree: of the polynomial.
        substeps: Runge-Kutta steps for each time step; 0 treats the field as the increment itself.
        family, lengthscale, centres, whitening: the sparse GP, whose features k(x, centres) @ whitening
            have independent standard normal weights; or None.
    """

    weights: Tensor
    ones: Tensor
    picks: Tensor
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
    ) -> None:
        super().__init__()
        self.inputs, self.degree, self.substeps = inputs, degree, substeps
        self.family, self.lengthscale = family, lengthscale
        self.hold(weights=weights, centres=centres, whitening=whitening)
        # Picking the monomials' factors by a matrix product is several times faster than by indexing.
        index = monomial_index(inputs, degree, weights.device)
        picks = torch.nn.functional.one_hot(index.flatten(), inputs + 1).mT.to(weights.dtype)
        self.terms = index.shape[1]
        self.hold(ones=picks[0].clone(), picks=picks[1:].contiguous())
        self.kernel = None if family is None else Correlation(family, None).to(weights.device).requires_grad_(False)
        if self.kernel is not None:
            self.kernel.lengthscale = weights.new_tensor(lengthscale)

    @classmethod
    def empty(
        cls, x: Tensor, outputs: int, degree: int, substeps: int, kernel: tuple[str, float, int] | None = None
    ) -> "Field":
        """A zero field for inputs `x`. `kernel` is a family, a lengthscale and a number of inducing points."""
        terms = monomial_index(x.shape[1], degree, x.device).shape[1]
        if kernel is None:
            return cls(x.new_zeros(terms, outputs), x.shape[1], degree, substeps)
        family, lengthscale, size = kernel
        chosen, distance = [0], (x - x[0]).norm(dim=1)
        for _ in range(min(size, len(x)) - 1):  # each new centre is the point farthest from the others
            chosen.append(int(distance.argmax()))
            distance = torch.minimum(distance, (x - x[chosen[-1]]).norm(dim=1))
        field = cls(x.new_zeros(terms, outputs), x.shape[1], degree, substeps, family, lengthscale, x[chosen])
        assert field.kernel is not None
        values, vectors = torch.linalg.eigh(field.kernel.forward(x[chosen], x[chosen]))
        keep = values > 1e-9 * values[-1]
        field.whitening = vectors[:, keep] / values[keep].sqrt()
        field.weights = x.new_zeros(terms + int(keep.sum()), outputs)
        return field

    def with_weights(self, weights: Tensor) -> "Field":
        """The same basis."""
        kernel = (self.family, self.lengthscale, self.centres, self.whitening)
        return Field(weights, self.inputs, self.degree, self.substeps, *kernel)

    def features(self, x: Tensor, control: Tensor) -> Tensor:
        """(point, feature)."""
        x = torch.cat([x, control], 1) if control.shape[1] else x
        values = reduce(torch.mul, torch.addmm(self.ones, x, self.picks).chunk(self.degree, 1))
        if self.kernel is None or self.centres is None or self.whitening is None:
            return values
        return torch.cat([values, self.kernel.forward(x, self.centres) @ self.whitening], 1)

    def advance(self, x: Tensor, control: Tensor, weights: Tensor | None = None, taps: list | None = None) -> Tensor:
        """The state one time step later.

        Args:
            weights: (point, feature, state) to give each point its own.
            taps: collects the features and the slope of each stage.
        """

        def slope(state: Tensor, time: float) -> Tensor:
            features = self.features(state, control)
            value = features @ self.weights if weights is None else (features[:, None] @ weights)[:, 0]
            if taps is not None:
                taps.append((features.detach(), value))
            return value

        if not self.substeps:
            return x + slope(x, 0.0)
        for _ in range(self.substeps):
            x = rk4(slope, x, 1 / self.substeps)
        return x

    def linearise(self, x: Tensor, control: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        """Next states, and their derivatives in x, (point, state, state), and the weights, (point, state, weight)."""
        taps: list[tuple[Tensor, Tensor]] = []
        with torch.enable_grad():
            x = x.detach().requires_grad_()
            ahead = self.advance(x, control, taps=taps)
            slopes = [value for _, value in taps]
            rows = [torch.autograd.grad(column.sum(), [x, *slopes], retain_graph=True) for column in ahead.unbind(1)]
        gains = torch.stack([torch.stack(row[1:], 1) for row in rows], 1)
        features = torch.stack([features for features, _ in taps], 1)
        design = torch.einsum("nasb,nsf->nafb", gains, features).flatten(2)
        return ahead.detach(), torch.stack([row[0] for row in rows], 1), design


def _ridge(design: Tensor, target: Tensor) -> Tensor:
    """Least squares that leaves undetermined directions at zero."""
    size = design.norm(dim=0).clamp_min(1e-300)
    stacked = torch.cat([design / size, 1e-9 * torch.eye(len(size), dtype=size.dtype, device=size.device)])
    q, r = torch.linalg.qr(stacked)
    solution: Tensor = torch.linalg.solve_triangular(r, q[: len(target)].mT @ target, upper=True) / size[:, None]
    return solution


def fit_flow(x: Tensor, control: Tensor, ahead: Tensor, degree: int, substeps: int) -> tuple[Field, float]:
    """The polynomial field whose flow takes `x` closest to `ahead`, by Gauss-Newton, and its RMS error."""
    field = Field.empty(torch.cat([x, control], 1), x.shape[1], degree, substeps)
    field.weights = _ridge(field.features((x + ahead) / 2, control), ahead - x)
    best, best_error = field, float("inf")
    for _ in range(8):
        predicted, _, design = field.linearise(x, control)
        error = float((ahead - predicted).square().mean().sqrt())
        improved = error < 0.9 * best_error and bool(design.isfinite().all())
        if error < best_error:
            best, best_error = field, error
        if not improved:
            break
        step = _ridge(design.flatten(0, 1), (ahead - predicted).reshape(-1, 1))
        field = field.with_weights(field.weights + step.reshape(field.weights.shape))
    return best, best_error
