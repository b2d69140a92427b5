"""Predictions of a PP-GP from its posterior, in blocks of bounded size."""

from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import gpytorch
import torch
from torch import Tensor, nn

from ..inference.cubature import covariance_root
from ..support.checks import as_matrix, count, require_memory
from ..support.errors import InputError
from ..support.module import Float64Module, call_network, frozen
from ..support.random import Draws
from . import linalg
from .kernels import Correlation, correlate, diagonal, evaluate
from .predictive import Predictive
from .separable import Separable
from .trend import Trend

#: Kernel values for each block on the CPU: enough for every core, and few enough to stay in cache.
CPU_BLOCK = 175_000
DEVICE_BLOCK = 2**24
SOLVE_BLOCK = 700_000


class Predictor(Float64Module):
    """The predicting half of `PPGP`, which supplies the attributes and keeps the posterior up to date."""

    x: Tensor
    y: Tensor
    df: int
    basis: Trend
    covar_module: gpytorch.kernels.Kernel
    feature_map: nn.Module | None
    mean: nn.Module | None
    raw_nugget: nn.Parameter
    raw_nugget_constraint: Any
    posterior: linalg.Posterior | None
    _compiled = False
    _fast: tuple[linalg.Posterior | None, Separable | None] = (None, None)

    def _require_fitted(self) -> None:
        raise NotImplementedError

    def _nugget(self) -> Tensor:
        nugget: Tensor = self.raw_nugget.exp() + self.raw_nugget_constraint.lower_bound
        return nugget

    def _embed(self, x: Tensor) -> Tensor:
        return x if self.feature_map is None else call_network(self.feature_map, x)

    def _offset(self, x: Tensor) -> Tensor | float:
        return 0.0 if self.mean is None else call_network(self.mean, x)

    def _with_nugget(self, correlation: Tensor) -> Tensor:
        return correlation.diagonal_scatter(correlation.diagonal(0, -2, -1) + self._nugget(), 0, -2, -1)

    def _current(self) -> linalg.Posterior:
        if self.posterior is None:
            self._require_fitted()
        assert self.posterior is not None
        return self.posterior

    def _features(self, x: Tensor) -> Tensor:
        posterior = self._current()
        return (self._embed(x) - posterior.shift) / posterior.stretch

    def compile(self) -> None:
        """Fuse the product Matérn 5/2 on the CPU with `torch.compile`, which needs a C++ compiler."""
        self._compiled = True

    def _separable(self) -> Separable | None:
        """The fast path, where it applies. It is made once for each posterior."""
        if torch.is_grad_enabled() or self.x.device.type != "cpu":
            return None
        if self._fast[0] is not (posterior := self._current()):
            self._fast = (posterior, Separable.of(self.covar_module, posterior))
        return self._fast[1]

    def _cross_blocks(self, features: Tensor) -> Iterator[Tensor]:
        """Correlations with the training points, a block of rows at a time. A block is valid until the next."""
        kernel, known = self.covar_module, self._current().features
        rows = max(16, (CPU_BLOCK if features.device.type == "cpu" else DEVICE_BLOCK) // len(known))
        if torch.is_grad_enabled() or not isinstance(kernel, Correlation):
            yield evaluate(kernel, features, known)
            return
        known = kernel.scaled(known).mT.contiguous().mT
        work = [features.new_empty(min(rows, len(features)), len(known)) for _ in range(3)]
        for block in kernel.scaled(features).split(rows):
            scratch = work if len(block) == len(work[0]) else [part[: len(block)] for part in work]
            yield correlate(block, known, kernel.family, kernel.product, scratch)

    def _mean(self, x: Tensor) -> Tensor:
        """(point, output) predictive means of validated inputs."""
        posterior, features = self._current(), self._features(x)
        if (fast := self._separable()) is not None:
            kriged = fast.kriged(features, self._compiled)
        else:
            kriged = torch.cat([block @ posterior.weights for block in self._cross_blocks(features)])
        return torch.addmm(kriged, self.basis(x), posterior.coefficients) + self._offset(x)

    def _cross(self, features: Tensor) -> Tensor:
        cross, start = features.new_empty(len(features), len(self.x)), 0
        for block in self._cross_blocks(features):
            cross[start : start + len(block)] = block
            start += len(block)
        return cross

    def _local(self, x: Tensor) -> tuple[Tensor, Tensor]:
        """Means (point, output) without the mean network, and K* (point,) without the nugget."""
        posterior, features, basis = self._current(), self._features(x), self.basis(x)
        if (fast := self._separable()) is not None:
            kriged, correlation = fast.local(features, basis, self._compiled)
            return torch.addmm(kriged, basis, posterior.coefficients), correlation
        cross = self._cross(features)
        v, u = posterior.project(cross, basis)
        unexplained = diagonal(self.covar_module, features) - torch.linalg.vector_norm(v, dim=1).square()
        mean = torch.addmm(cross @ posterior.weights, basis, posterior.coefficients)
        return mean, unexplained.clamp_min(0) + u.square().sum(1)

    def _moments(self, x: Tensor, noise: float = 1.0) -> tuple[Tensor, Tensor]:
        """(point, output) predictive means and scales of validated inputs, with the share `noise` of the nugget."""
        parts = [self._local(block) for block in x.split(self._block_rows())]
        mean, correlation = (torch.cat(part) for part in zip(*parts, strict=True))
        correlation = correlation + noise * self._nugget()
        scale = (correlation[:, None] * self._current().variances).clamp_min(1e-300).sqrt()
        return mean + self._offset(x), scale

    def _block_rows(self) -> int:
        whole = self.x.device.type != "cpu" or self._separable() is not None
        return max(256, (DEVICE_BLOCK if whole else SOLVE_BLOCK) // len(self.x))

    @contextmanager
    def _queries(self, x: Any) -> Iterator[Tensor]:
        """Validate new inputs. Gradients flow to them if they ask for it, and never to the parameters."""
        self._require_fitted()
        points = as_matrix("x", x, "(point, input)").to(self.x.device)
        if points.shape[1] != self.x.shape[1] or points.is_complex():
            raise InputError(
                f"x must be real with shape (point, {self.x.shape[1]}), as in training; got {tuple(points.shape)}."
            )
        with torch.set_grad_enabled(torch.is_grad_enabled() and points.requires_grad), frozen(self):
            yield points

    def predict(self, x: Any, *, noise: bool = True) -> Predictive:
        """The Student-t distribution of each output at `x`, (point, output). It is differentiable in `x`.

        Args:
            noise: include the nugget, to predict an observation rather than the latent function.
        """
        with self._queries(x) as points:
            require_memory(4 * len(points) * self.y.shape[1], "That prediction", "Predict fewer points at a time.")
            return Predictive(self.df, *self._moments(points, noise), validate_args=False)

    def sample(self, x: Any, num_samples: int = 1, *, noise: bool = False, seed: int | None = 0) -> Tensor:
        """(sample, point, output) draws that are joint across the points; outputs are independent."""
        count("num_samples", num_samples)
        with self._queries(x) as points:
            size, outputs = len(points), self.y.shape[1]
            require_memory(6 * size**2 + 3 * num_samples * size * outputs, "A joint draw", "Draw at fewer points.")
            posterior, features = self._current(), self._features(points)
            v, u = posterior.project(self._cross(features), self.basis(points))
            covariance = evaluate(self.covar_module, features, features) - v @ v.mT + u @ u.mT
            root = covariance_root(self._with_nugget(covariance) if noise else covariance)
            draws = Draws(seed, points.device)
            half_df = points.new_full((num_samples, 1, outputs), self.df / 2)
            scale = (posterior.variances * half_df / draws.gamma(half_df)).sqrt()
            return self._mean(points) + scale * (root @ draws.normal((num_samples, size, outputs)))

    def weights(self, x: Any) -> tuple[Tensor, Tensor]:
        """The two sets of weights of Corollary 1.

        Returns:
            v, (point, training point): the predictive mean is v @ y.
            W, (output, training point): the predictive mean is the trend plus k(x) @ Wᵀ.
        """
        with self._queries(x) as points:
            posterior = self._current()
            v, u = posterior.project(self._cross(self._features(points)), self.basis(points))
            whitened = v + u @ posterior.q.mT
            average = torch.linalg.solve_triangular(posterior.factor, whitened, upper=False, left=False)
            return average, posterior.weights.mT

    def leave_one_out(self) -> Predictive:
        """The prediction of each training point from all the others, in closed form, hyperparameters held."""
        self._require_fitted()
        error, squared_scale = self._current().leave_one_out()
        return Predictive(self.df - 1, self.y - error, squared_scale.clamp_min(1e-300).sqrt(), validate_args=False)
