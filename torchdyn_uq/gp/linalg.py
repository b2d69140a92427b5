"""The owner of the Cholesky factor: the marginal likelihood and the posterior that come from it."""

from typing import Any, NamedTuple

import torch
from torch import Tensor
from torch.linalg import solve_triangular

from ..support.errors import NumericalError
from ..support.factors import cholesky_inverse, cholesky_or_nan
from ..support.module import Float64Module

#: The inverse factor is triangular, and is applied in strips of this many rows to skip most of its zeros.
STRIP = 128
FEW_POINTS = 32


def cholesky(matrix: Tensor) -> Tensor:
    """The lower factor, with no jitter."""
    factor, info = torch.linalg.cholesky_ex(matrix)
    if matrix.device.type != "meta" and info.any():
        raise NumericalError(
            "The correlation matrix is not positive definite in float64, as happens with duplicate inputs "
            "or long lengthscales. Raise the nugget, or leave it to be estimated (nugget=None)."
        )
    return factor


def cholesky_in_a_loss(matrix: Tensor) -> Tensor:
    """Factorise a matrix. Off the CPU a failure leaves NaN, so that only the loss has to be waited for."""
    return cholesky(matrix) if matrix.is_cpu else cholesky_or_nan(matrix)


class Regression(NamedTuple):
    """Generalised least squares on whitened data: basis = q r, and residual = y − q coefficients."""

    q: Tensor
    r: Tensor
    coefficients: Tensor
    residual: Tensor

    @classmethod
    def of(cls, y: Tensor, basis: Tensor) -> "Regression":
        """Regress whitened outputs (point, output) on a whitened basis (point, term)."""
        q, r = torch.linalg.qr(basis)
        coefficients = q.mT @ y
        return cls(q, r, coefficients, torch.addmm(y, q, coefficients, alpha=-1))

    @property
    def df(self) -> int:
        return self.q.shape[0] - self.q.shape[1]

    def squares(self) -> Tensor:
        """(output,) the paper's S²."""
        return torch.linalg.vector_norm(self.residual, dim=0).square()

    def log_likelihood(self, half_log_det: Tensor) -> Tensor:
        """The log likelihood with each output's trend and variance integrated out, up to a constant."""
        volume = half_log_det + self.r.diagonal().abs().log().sum()
        return -self.residual.shape[1] * volume - self.df / 2 * self.squares().log().sum()


def whiten(factor: Tensor, y: Tensor, basis: Tensor) -> Regression:
    """Generalised least squares under the covariance factor @ factorᵀ."""
    return Regression.of(solve_triangular(factor, y, upper=False), solve_triangular(factor, basis, upper=False))


class _LogLikelihood(torch.autograd.Function):
    """One factorisation gives the value and the closed-form gradient."""

    @staticmethod
    def forward(ctx: Any, correlation: Tensor, nugget: Tensor, y: Tensor, basis: Tensor) -> Tensor:
        covariance = correlation.clone()
        covariance.diagonal().add_(nugget)
        factor = cholesky_in_a_loss(covariance)
        fit = whiten(factor, y, basis)
        ctx.save_for_backward(factor, fit.q, fit.residual, fit.squares())
        ctx.df = fit.df
        return fit.log_likelihood(factor.diagonal().log().sum())

    @staticmethod
    @torch.autograd.function.once_differentiable
    def backward(ctx: Any, gradient: Tensor) -> tuple[Tensor, Tensor, Tensor | None, None]:
        factor, q, residual, squares = ctx.saved_tensors
        outputs = residual.shape[1]
        gain = (ctx.df / squares).sqrt()
        weights = solve_triangular(factor.mT, residual * gain, upper=True)
        trend = solve_triangular(factor.mT, q, upper=True)
        low_rank = torch.cat([trend * outputs**0.5, weights], 1)
        slope = cholesky_inverse(factor).addmm_(low_rank, low_rank.mT, beta=-outputs).mul_(gradient / 2)
        along_y = -gradient * weights * gain if ctx.needs_input_grad[2] else None
        return slope, slope.diagonal().sum(), along_y, None


def log_likelihood(correlation: Tensor, nugget: Tensor, y: Tensor, basis: Tensor) -> Tensor:
    """The paper's marginal likelihood for K (point, point), a nugget, y (point, output) and a basis (point, term)."""
    return _LogLikelihood.apply(correlation, nugget.reshape(()), y, basis)


class Posterior(Float64Module, tag="gp_posterior"):
    """What prediction needs, for fixed hyperparameters. With K̃ = L Lᵀ and L⁻¹ H = Q R:

    Args:
        features: (point, feature) the kernel's training inputs.
        shift, stretch: (feature,) how those were standardised.
        factor: L, or None where each prediction makes its own.
        weights: (point, output) K̃⁻¹ (y − H β), the transpose of W in Corollary 1.
        q, r: Q and R.
        coefficients: (term, output) β.
        variances: (output,) σ̂².
    """

    features: Tensor
    shift: Tensor
    stretch: Tensor
    factor: Tensor
    weights: Tensor
    q: Tensor
    r: Tensor
    coefficients: Tensor
    variances: Tensor
    _inverse: tuple[Tensor, list[Tensor], Tensor] | None = None

    def __init__(
        self,
        features: Tensor,
        shift: Tensor,
        stretch: Tensor,
        factor: Tensor | None,
        weights: Tensor,
        q: Tensor,
        r: Tensor,
        coefficients: Tensor,
        variances: Tensor,
    ) -> None:
        super().__init__()
        parts = {"features": features, "shift": shift, "stretch": stretch, "factor": factor, "weights": weights}
        # It follows from the parameters and the data, so it is no part of a `state_dict`.
        for name, tensor in {**parts, "q": q, "r": r, "coefficients": coefficients, "variances": variances}.items():
            self.register_buffer(name, tensor, persistent=False)

    def project(self, cross: Tensor, basis: Tensor) -> tuple[Tensor, Tensor]:
        """Rows v and u, such that the posterior correlation is k(x, x') − v v'ᵀ + u u'ᵀ."""
        v = solve_triangular(self.factor, cross.mT, upper=False).mT
        return v, solve_triangular(self.r, basis, upper=True, left=False) - v @ self.q

    def explained(self, cross: Tensor, basis: Tensor) -> tuple[Tensor, Tensor]:
        """|v|² and u of `project`. Many points without gradients are multiplied by L⁻¹, which beats solving."""
        if torch.is_grad_enabled() or len(cross) < FEW_POINTS:
            v, u = self.project(cross, basis)
            return v.square().sum(1), u
        if self._inverse is None or self._inverse[0] is not self.factor:
            # Solving from the right keeps L⁻¹ L close to the identity.
            eye = torch.diag(torch.ones_like(self.factor[0]))
            inverse = solve_triangular(self.factor, eye, upper=False, left=False)
            strips = [inverse[k : k + STRIP, : k + STRIP].contiguous() for k in range(0, len(eye), STRIP)]
            self._inverse = self.factor, strips, solve_triangular(self.factor.mT, self.q, upper=True)
        _, strips, trend = self._inverse
        squares = sum(torch.linalg.vector_norm(cross[:, : s.shape[1]] @ s.mT, dim=1).square_() for s in strips)
        return squares, torch.addmm(solve_triangular(self.r, basis, upper=True, left=False), cross, trend, alpha=-1)

    @property
    def df(self) -> int:
        """The points, less the trend's terms."""
        return self.q.shape[0] - self.q.shape[1]

    def held_out_precisions(self) -> Tensor:
        """(point, 1) one over each point's predictive correlation, had it been left out."""
        trend = solve_triangular(self.factor.mT, self.q, upper=True)
        return (cholesky_inverse(self.factor).diagonal() - trend.square().sum(1))[:, None]

    def leave_one_out(self) -> tuple[Tensor, Tensor]:
        """Each point's error and squared scale, (point, output), had it been left out."""
        precision = self.held_out_precisions()
        squares = (self.df * self.variances - self.weights.square() / precision).clamp_min(0)
        return self.weights / precision, squares / (self.df - 1) / precision

    def whitened_residuals(self) -> Tensor:
        """(point, output) K̃^(−1/2) (y − H β). The root is the symmetric one, so each row belongs to its own point."""
        left, values, _ = torch.linalg.svd(self.factor)
        return (left * values) @ left.mT @ self.weights
