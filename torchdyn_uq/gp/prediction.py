"""Predictions of a PP-GP from its posterior, in blocks of bounded size."""

import copy
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from typing import Any

import gpytorch
import pandas as pd
import torch
from linear_operator import to_linear_operator
from linear_operator.operators import DiagLinearOperator, KroneckerProductLinearOperator
from torch import Tensor, nn

from ..data.frames import as_pandas, column_names
from ..data.tables import Names, column_order
from ..inference.kalman import covariance_root
from ..support.checks import as_matrix, count, require_memory
from ..support.devices import block_values
from ..support.errors import InputError
from ..support.module import Conditioned, call_network, evaluating, frozen
from ..support.random import RandomSource
from ..support.threads import map_in_threads
from . import linalg
from .kernels import Correlation, diagonal, evaluate
from .networks import mean_values
from .predictive import Predictive
from .trend import Trend

#: Kernel values for each block. On the CPU they should stay in cache.
BLOCK_VALUES = 250_000


class Predictor(Conditioned):
    """The predicting half of `PPGP`, which supplies the attributes and keeps the posterior up to date."""

    x: Tensor
    y: Tensor
    input_names: Names | None = None
    df: int
    basis: Trend
    covar_module: gpytorch.kernels.Kernel
    feature_map: nn.Module | None
    mean: nn.Module | None
    raw_nugget: nn.Parameter
    raw_nugget_constraint: Any
    posterior: linalg.Posterior | None

    def tracked_nugget(self) -> Tensor:
        return self.raw_nugget.exp() + self.raw_nugget_constraint.lower_bound

    def embedded(self, x: Tensor) -> Tensor:
        return x if self.feature_map is None else call_network(self.feature_map, x)

    def network_mean(self, x: Tensor) -> Tensor | float:
        return 0.0 if self.mean is None else mean_values(self.mean, x, self.y.shape[1])

    def widen_networks(self) -> None:
        """Put the networks in float64, in place, so that predictions are smooth to that precision.

        One that insists on its own precision keeps it.
        """
        for role in ("feature_map", "mean"):
            network = getattr(self, role)
            if network is not None:
                wide = copy.deepcopy(network).double()
                with suppress(RuntimeError):
                    call_network(wide, self.x[:2])
                    setattr(self, role, wide)

    def with_nugget(self, correlation: Tensor, nugget: Tensor | None = None) -> Tensor:
        nugget = self.tracked_nugget() if nugget is None else nugget
        return correlation.diagonal_scatter(correlation.diagonal(0, -2, -1) + nugget, 0, -2, -1)

    def current_posterior(self) -> linalg.Posterior:
        if self.posterior is None:
            self.require_fitted()
        assert self.posterior is not None
        return self.posterior

    def features_of(self, x: Tensor) -> Tensor:
        """Inputs as the kernel takes them."""
        posterior = self.current_posterior()
        centred = self.embedded(x) - posterior.shift
        return centred if self.feature_map is None else centred / posterior.stretch

    def compile(self) -> None:
        """Do nothing: the kernels are fused without it."""

    def mean_at(self, x: Tensor) -> Tensor:
        """(point, output) predictive means of validated inputs."""
        posterior = self.current_posterior()
        kriged = [self._cross(self.features_of(block)) @ posterior.weights for block in x.split(self.block_rows())]
        return torch.addmm(torch.cat(kriged), self.basis(x), posterior.coefficients) + self.network_mean(x)

    def _cross(self, features: Tensor) -> Tensor:
        return evaluate(self.covar_module, features, self.current_posterior().features)

    def local_moments(self, x: Tensor) -> tuple[Tensor, Tensor]:
        """Means (point, output) without the mean network, and K* (point,) without the nugget."""
        posterior = self.current_posterior()
        features = self.features_of(x)
        basis = self.basis(x)
        cross = self._cross(features)
        explained, u = posterior.explained(cross, basis)
        mean = torch.addmm(cross @ posterior.weights, basis, posterior.coefficients)
        return mean, (diagonal(self.covar_module, features) - explained).clamp_min(0) + u.square().sum(1)

    def moments_at(self, x: Tensor, noise: float = 1.0) -> tuple[Tensor, Tensor]:
        """(point, output) predictive means and scales of validated inputs, with the share `noise` of the nugget."""
        parts = map_in_threads(self.local_moments, x.split(self.block_rows()))
        mean, correlation = (torch.cat(part) for part in zip(*parts, strict=True))
        correlation = correlation + noise * self.tracked_nugget()
        scale = (correlation[:, None] * self.current_posterior().variances).clamp_min(1e-300).sqrt()
        return mean + self.network_mean(x), scale

    def is_thread_safe(self) -> bool:
        """Whether several threads may predict at once, as they may where none of the user's code is run."""
        named = type(self.covar_module) is Correlation and not callable(self.basis.trend)
        return named and self.feature_map is None and self.mean is None

    def block_rows(self) -> int:
        """How many points are predicted at a time."""
        return max(256, block_values(self.x, BLOCK_VALUES) // len(self.x))

    @contextmanager
    def _queries(self, x: Any) -> Iterator[Tensor]:
        """Validate new inputs. Gradients flow to them if they ask for it, and never to the parameters."""
        self.require_fitted()
        x = as_pandas(x)
        points = as_matrix("x", x, "(point, input)").to(self.x.device)
        if points.shape[1] != self.x.shape[1] or points.is_complex():
            raise InputError(
                f"x must be real with shape (point, {self.x.shape[1]}), as in training; got {tuple(points.shape)}."
            )
        if isinstance(x, pd.DataFrame):
            width = points.shape[1]
            points = points[:, column_order("x", column_names(x), width, self.input_names, width, "the training data")]
        with torch.set_grad_enabled(torch.is_grad_enabled() and points.requires_grad), frozen(self), evaluating(self):
            yield points

    def predict(self, x: Any, *, noise: bool = True) -> Predictive:
        """Predict the outputs at `x`, differentiably.

        Args:
            noise: include the nugget, to predict an observation rather than the latent function.

        Returns:
            The Student-t distribution of each, (point, output), with `mean`, `stddev` and `interval(level)`.

        Examples:
            >>> x = torch.linspace(0, 1, 12)[:, None]
            >>> lower, upper = uq.PPGP(x, x.sin()).fit().predict([[0.5]]).interval(0.9)
        """
        with self._queries(x) as points:
            require_memory(4 * len(points) * self.y.shape[1], "That prediction", "Predict fewer points at a time.")
            return Predictive(self.df, *self.moments_at(points, noise), validate_args=False)

    def joint_correlation(self, x: Tensor) -> Any:
        """(point, point) the posterior correlation of validated inputs, without the nugget."""
        features = self.features_of(x)
        v, u = self.current_posterior().project(self._cross(features), self.basis(x))
        return evaluate(self.covar_module, features, features) - v @ v.mT + u @ u.mT

    def posterior_at(self, x: Any) -> gpytorch.distributions.MultivariateNormal:
        """The Gaussian with the latent function's posterior mean and covariance, in GPyTorch's form."""
        with self._queries(x) as points:
            correlation = to_linear_operator(self.joint_correlation(points))
            mean = self.mean_at(points)
            variances = self.current_posterior().variances * self.df / (self.df - 2)
        if len(variances) == 1:
            return gpytorch.distributions.MultivariateNormal(mean[:, 0], correlation * variances[0])
        covariance = KroneckerProductLinearOperator(correlation, DiagLinearOperator(variances))
        return gpytorch.distributions.MultitaskMultivariateNormal(mean, covariance)

    def sample(self, x: Any, num_samples: int = 1, *, noise: bool = False, seed: int | None = 0) -> Tensor:
        """Draw the outputs at `x`, jointly across the points. The outputs are independent of each other.

        Returns:
            (sample, point, output) draws.

        Examples:
            >>> x = torch.linspace(0, 1, 12)[:, None]
            >>> uq.PPGP(x, x.sin()).fit().sample([[0.5], [1.5]], 10).shape
            torch.Size([10, 2, 1])
        """
        count("num_samples", num_samples)
        with self._queries(x) as points:
            size = len(points)
            outputs = self.y.shape[1]
            require_memory(6 * size**2 + 3 * num_samples * size * outputs, "A joint draw", "Draw at fewer points.")
            posterior = self.current_posterior()
            covariance = self.joint_correlation(points)
            root = covariance_root(self.with_nugget(covariance) if noise else covariance)
            rng = RandomSource(seed, points.device)
            half_df = points.new_full((num_samples, 1, outputs), self.df / 2)
            scale = (posterior.variances * half_df / rng.gamma(half_df)).sqrt()
            return self.mean_at(points) + scale * (root @ rng.normal((num_samples, size, outputs)))

    def weights(self, x: Any) -> tuple[Tensor, Tensor]:
        """Find the two sets of weights of Corollary 1.

        Returns:
            v, (point, training point): the predictive mean is v @ y.
            W, (output, training point): the predictive mean is the trend plus k(x) @ Wᵀ.
        """
        with self._queries(x) as points:
            posterior = self.current_posterior()
            v, u = posterior.project(self._cross(self.features_of(points)), self.basis(points))
            whitened = v + u @ posterior.q.mT
            average = torch.linalg.solve_triangular(posterior.factor, whitened, upper=False, left=False)
            return average, posterior.weights.mT

    def leave_one_out(self) -> Predictive:
        """Predict each training point from all the others, in closed form, with the hyperparameters held.

        Returns:
            The distribution of each output, as for `predict`.
        """
        self.require_fitted()
        error, squared_scale = self.current_posterior().leave_one_out()
        return Predictive(self.df - 1, self.y - error, squared_scale.clamp_min(1e-300).sqrt(), validate_args=False)
