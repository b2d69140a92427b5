"""A vector field in a finite basis, and its fit to snapshots through the integrator."""

from functools import reduce

import torch
from torch import Tensor

from ..support.integrate import rk4
from ..support.module import Float64Module
from ..support.polynomial import monomial_index
from .kernels import Correlation

#: Each substep slows every forecast, so none is added to improve on this error, in standard deviations.
FINE_ENOUGH, MOST_SUBSTEPS = 2e-5, 16
#: A step that misses by this many standard deviations says nothing about how to improve the field.
LOST = 2.0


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


def flow_error(field: Field, x: Tensor, control: Tensor, ahead: Tensor) -> float:
    """The RMS error of one step. No value counts as more than `LOST`, so that a few diverging rows do not decide."""
    return float((ahead - field.advance(x, control)).nan_to_num(LOST).clamp(-LOST, LOST).square().mean().sqrt())


def fit_flow(x: Tensor, control: Tensor, ahead: Tensor, degree: int, substeps: int) -> tuple[Field, float]:
    """The polynomial field whose flow takes `x` closest to `ahead`, and its RMS error.

    Gauss-Newton needs its line search where the sampling is coarse. The substeps double while the
    integrator's own error is what limits the fit.
    """
    field = Field.empty(torch.cat([x, control], 1), x.shape[1], degree, substeps)
    guess = _ridge(field.features((x + ahead) / 2, control), ahead - x)

    def along(step: Tensor, shares: tuple[float, ...] = (1, 0.5, 0.2)) -> tuple[Field, float]:
        trials = (field.with_weights(field.weights + share * step) for share in shares)
        return min(((trial, flow_error(trial, x, control, ahead)) for trial in trials), key=lambda pair: pair[1])

    field, error = along(guess, (1, 0.5, 0.25, 0.125, 0))
    for _ in range(30):
        predicted, _, design = field.linearise(x, control)
        near = ((ahead - predicted).abs() < LOST).all(1) & design.isfinite().all((1, 2))
        step = _ridge(design[near].flatten(0, 1), (ahead - predicted)[near].reshape(-1, 1))
        trial, lower = along(step.reshape(guess.shape))
        stalled = not lower < 0.98 * error
        if lower < error:
            field, error = trial, lower
        if stalled:
            finer = field.with_weights(field.weights)
            finer.substeps *= 2
            limited = flow_error(finer, x, control, field.advance(x, control)) > 0.3 * error
            if not limited or error < FINE_ENOUGH or finer.substeps > MOST_SUBSTEPS:
                break
            field, error = finer, flow_error(finer, x, control, ahead)
    return field, error
