"""Proper orthogonal decomposition, and its generative model."""

import math
from typing import Any, Self

from torch import Tensor

from ..data.inputs import as_trajectories
from ..data.trajectories import Layout, Trajectories
from ..support.checks import as_tensor, count, require_memory
from ..support.errors import InputError, NotFittedError
from ..support.module import Float64Module
from ..support.random import Draws
from ..support.saveable import Saveable
from .svd import Rank, check_rank, decompose, residual_variance


class POD(Saveable, Float64Module):
    """The leading directions of centred snapshots, and probabilistic PCA (section 4 of the paper).

    It treats snapshots as independent. To forecast in its coordinates use `PODForecaster`. The real
    and imaginary parts of complex data count as separate columns.

    Args:
        rank: a count; a share of the sum of singular values; "auto"; or None for full rank.

    Attributes:
        mean: (column,).
        basis: (rank, column), with orthonormal rows.
        variances: (rank,) along the basis.
        residual_variances: (column,) of what the basis leaves out.
    """

    _learned = ("mean", "basis", "variances", "residual_variances", "_layout")
    mean: Tensor
    basis: Tensor
    variances: Tensor
    residual_variances: Tensor
    _layout: Layout

    def __init__(self, rank: Rank = "auto") -> None:
        super().__init__()
        self.rank = check_rank(rank)
        self.hold(mean=None, basis=None, variances=None, residual_variances=None)

    def fit(self, y: Any) -> Self:
        """Find the basis of snapshots (time, state)."""
        return self._fit(as_trajectories(y)[0])

    def _fit(self, data: Trajectories) -> Self:
        data.require_no_gaps("POD")
        states = data.states.detach()
        mean = states.mean(0)
        svd = decompose(states - mean, self.rank)
        residual = residual_variance(states, svd.left * svd.values, svd.right, mean)
        learned = (mean, svd.right.clone(), svd.values.square() / len(states), residual, data.layout)
        self._restore(dict(zip(self._learned, learned, strict=True)))
        return self

    def _require_fitted(self) -> None:
        if self.basis is None:
            raise NotFittedError("This POD is not fitted. Call fit(y) first.")

    @property
    def noise_variance(self) -> Tensor:
        """Probabilistic PCA's σ₀²: the mean variance in the directions that are left out."""
        self._require_fitted()
        return self.residual_variances.sum() / max(1, self.basis.shape[1] - len(self.basis))

    def _centred(self, y: Any) -> Tensor:
        self._require_fitted()
        data = as_trajectories(y, like=self._layout)[0]
        data.require_no_gaps("POD")
        return data.states.to(self.mean.device) - self.mean

    def transform(self, y: Any) -> Tensor:
        """(time, rank) coefficients of snapshots."""
        return self._centred(y) @ self.basis.mT

    def inverse_transform(self, coefficients: Any) -> Tensor:
        """The snapshots with these coefficients, (..., rank)."""
        self._require_fitted()
        values = as_tensor("coefficients", coefficients).to(self.mean.device)
        if values.ndim == 0 or values.shape[-1] != len(self.basis):
            raise InputError(f"coefficients must have shape (..., {len(self.basis)}); got {tuple(values.shape)}.")
        return self._layout.restore(values @ self.basis + self.mean)

    def log_prob(self, y: Any) -> Tensor:
        """(time,) log densities of snapshots under probabilistic PCA."""
        centred = self._centred(y)
        scores, left_out = centred @ self.basis.mT, self.basis.shape[1] - len(self.basis)
        total = (scores.square() / self.variances + self.variances.log()).sum(1)
        if left_out:
            if self.noise_variance <= 1e-24 * self.variances[0]:
                raise InputError("The basis fits the data exactly, so there is no density. Use a lower rank.")
            rest = (centred - scores @ self.basis).square().sum(1)
            total = total + rest / self.noise_variance + left_out * self.noise_variance.log()
        return -(total + self.basis.shape[1] * math.log(2 * math.pi)) / 2

    def sample(self, n: int, seed: int | None = 0) -> Tensor:
        """(n, state) independent snapshots from probabilistic PCA."""
        noise, draws = self.noise_variance, Draws(seed, self.mean.device)
        require_memory(3 * count("n", n) * len(self.mean), f"Drawing {n:,} snapshots", "Draw fewer.")
        signal = (draws.normal((n, len(self.basis))) * (self.variances - noise).clamp_min(0).sqrt()) @ self.basis
        return self._layout.restore(self.mean + signal + noise.sqrt() * draws.normal(signal.shape))
