"""Proper orthogonal decomposition, and its generative model."""

import math
from dataclasses import replace
from typing import Any, Self

import torch
from torch import Tensor

from ..data.inputs import as_trajectories
from ..data.trajectories import Layout, Trajectories
from ..support.checks import as_tensor, count, require_memory
from ..support.errors import InputError, NotFittedError
from ..support.module import Float64Module
from ..support.random import RandomSource
from ..support.saveable import SavedModel
from .completion import impute_gaps
from .svd import Rank, check_rank, decompose, residual_variance


class POD(SavedModel, Float64Module, tag="pod"):
    """The leading directions of centred snapshots, and probabilistic PCA (section 4 of the paper).

    It treats snapshots as independent. To forecast in its coordinates use `PODForecaster`. The real
    and imaginary parts of complex data count as separate columns. Gaps take their expected values, and a
    coordinate that is missing throughout has no column.

    Args:
        rank: a count; a share of the sum of singular values; "auto"; or None for full rank.

    Attributes:
        mean: (column,).
        basis: (rank, column), with orthonormal rows.
        variances: (rank,) along the basis.
        residual_variances: (column,) of what the basis leaves out.

    Examples:
        >>> y = uq.systems.lorenz96(100)
        >>> pod = uq.POD(rank=5).fit(y)
        >>> pod.transform(y).shape, pod.inverse_transform(pod.transform(y)).shape
        (torch.Size([100, 5]), torch.Size([100, 40]))
    """

    _anchor: Tensor
    mean: Tensor
    basis: Tensor
    variances: Tensor
    residual_variances: Tensor
    layout: Layout

    def __init__(self, rank: Rank = "auto") -> None:
        super().__init__()
        self.rank = check_rank(rank)
        self.register_buffer("_anchor", torch.zeros(0, dtype=torch.float64), persistent=False)
        self.hold(mean=None, basis=None, variances=None, residual_variances=None)

    def fit(self, y: Any) -> Self:
        """Find the basis of snapshots (time, state).

        Returns:
            The decomposition itself.
        """
        data = as_trajectories(y)[0]
        return self.fit_trajectories(
            data if self._anchor.is_cpu else replace(data, states=data.states.to(self._anchor.device))
        )

    def fit_trajectories(self, data: Trajectories) -> Self:
        """Fit to data that is already validated."""
        data = impute_gaps(replace(data, states=data.states.detach()).without_masked())
        return self.fit_states(data.states[data.origins(1, 0)] if data.has_gaps else data.states, data.layout)

    def fit_states(self, states: Tensor, layout: Layout, *, quiet: bool = False) -> Self:
        """Fit to complete real rows. `quiet` accepts a lower rank than was asked for without a warning."""
        mean = states.mean(0)
        svd = decompose(states - mean, self.rank, quiet=quiet)
        residual = residual_variance(states, svd.left * svd.values, svd.right, mean)
        self.mean = mean
        self.basis = svd.right.clone()
        self.variances = svd.values.square() / len(states)
        self.residual_variances = residual
        self.layout = layout
        return self

    def saved_state(self) -> dict[str, Any]:
        return {name: getattr(self, name) for name in ("mean", "basis", "variances", "residual_variances", "layout")}

    def require_fitted(self) -> None:
        if self.basis is None:
            raise NotFittedError("This POD is not fitted. Call fit(y) first.")

    @property
    def noise_variance(self) -> Tensor:
        """Probabilistic PCA's σ₀²: the mean variance in the directions that are left out."""
        self.require_fitted()
        return self.residual_variances.sum() / max(1, self.basis.shape[1] - len(self.basis))

    def _centred(self, y: Any) -> Tensor:
        self.require_fitted()
        data = as_trajectories(y, like=self.layout)[0]
        centred = data.states.to(self.mean.device) - self.mean
        if not data.has_gaps:
            return centred
        partial = centred.isnan().any(1)
        expected = centred.index_put((partial,), self.scores_of_parts(centred[partial]) @ self.basis)
        return torch.where(centred.isnan(), expected, centred)

    def scores_of_parts(self, centred: Tensor) -> Tensor:
        """(row, rank) the expected coefficients of centred rows with gaps, under probabilistic PCA."""
        noise = self.noise_variance.clamp_min(1e-12 * self.variances[0])
        scores = [centred.new_zeros(0, len(self.basis))]
        for rows in centred.split(max(1, 2**22 // self.basis.numel())):
            seen = self.basis * ~rows.isnan()[:, None]
            precision = seen @ seen.mT + torch.diag(noise / self.variances)
            scores.append(torch.linalg.solve(precision, rows.nan_to_num() @ self.basis.mT))
        return torch.cat(scores)

    def transform(self, y: Any) -> Tensor:
        """Project snapshots onto the basis.

        Returns:
            (time, rank) their coefficients.
        """
        return self._centred(y) @ self.basis.mT

    def inverse_transform(self, coefficients: Any) -> Tensor:
        """Rebuild snapshots from coefficients, (..., rank).

        Returns:
            (..., state) the snapshots.
        """
        self.require_fitted()
        values = as_tensor("coefficients", coefficients).to(self.mean.device)
        if values.ndim == 0 or values.shape[-1] != len(self.basis):
            raise InputError(f"coefficients must have shape (..., {len(self.basis)}); got {tuple(values.shape)}.")
        return self.layout.restore(values @ self.basis + self.mean)

    def log_prob(self, y: Any) -> Tensor:
        """Evaluate the density of snapshots under probabilistic PCA.

        Returns:
            (time,) log densities.
        """
        centred = self._centred(y)
        scores = centred @ self.basis.mT
        left_out = self.basis.shape[1] - len(self.basis)
        total = (scores.square() / self.variances + self.variances.log()).sum(1)
        if left_out:
            if self.noise_variance <= 1e-24 * self.variances[0]:
                raise InputError("The basis fits the data exactly, so there is no density. Use a lower rank.")
            rest = (centred - scores @ self.basis).square().sum(1)
            total = total + rest / self.noise_variance + left_out * self.noise_variance.log()
        return -(total + self.basis.shape[1] * math.log(2 * math.pi)) / 2

    def sample(self, n: int, seed: int | None = 0) -> Tensor:
        """Draw independent snapshots from probabilistic PCA.

        Returns:
            (n, state) draws.
        """
        noise = self.noise_variance
        rng = RandomSource(seed, self.mean.device)
        require_memory(3 * count("n", n) * len(self.mean), f"Drawing {n:,} snapshots", "Draw fewer.")
        signal = (rng.normal((n, len(self.basis))) * (self.variances - noise).clamp_min(0).sqrt()) @ self.basis
        return self.layout.restore(self.mean + signal + noise.sqrt() * rng.normal(signal.shape))
