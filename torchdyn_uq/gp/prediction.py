"""Predictions of a PP-GP from its posterior, in blocks of bounded size."""

import copy
from collections.abc import Iterator, Sequence
from contextlib import contextmanager, suppress
from typing import Any, NamedTuple

import gpytorch
import pandas as pd
import torch
from torch import Tensor, nn

from ..data.frames import as_pandas, column_names
from ..data.tables import Names, column_order
from ..support.checks import as_matrix, require_memory
from ..support.devices import block_values
from ..support.errors import InputError
from ..support.module import Conditioned, call_exactly, call_network, evaluating, frozen
from ..support.threads import map_in_threads
from . import linalg
from .groups import GroupedPosterior
from .kernels import Correlation, diagonal, evaluate
from .networks import mean_values
from .predictive import Predictive
from .trend import Trend

#: Kernel values for each block. On the CPU they should stay in cache.
BLOCK_VALUES = 250_000


class Part(NamedTuple):
    """The posterior of some outputs, the runs that it is conditioned on, and its nugget."""

    posterior: linalg.Posterior
    rows: Tensor | slice
    outputs: Tensor | slice
    nugget: Tensor


class Predictor(Conditioned):
    """The predicting half of `PPGP`, which supplies the attributes and keeps the posterior up to date."""

    x: Tensor
    y: Tensor
    input_names: Names | None = None
    output_names: Names | None = None
    df: int
    basis: Trend
    covar_module: gpytorch.kernels.Kernel
    feature_map: nn.Module | None
    mean: nn.Module | None
    raw_nugget: nn.Parameter
    raw_nugget_constraint: Any
    posterior: linalg.Posterior | GroupedPosterior | None

    def tracked_nugget(self) -> Tensor:
        return self.raw_nugget.exp() + self.raw_nugget_constraint.lower_bound

    def embedded(self, x: Tensor) -> Tensor:
        return x if self.feature_map is None else call_exactly(self.feature_map, x)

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

    def with_nugget(self, correlation: Tensor, nugget: Tensor | float | None = None) -> Tensor:
        nugget = self.tracked_nugget() if nugget is None else nugget
        return correlation.diagonal_scatter(correlation.diagonal(0, -2, -1) + nugget, 0, -2, -1)

    def current_posterior(self) -> linalg.Posterior:
        """Return the one posterior of all the outputs."""
        if self.posterior is None:
            self.require_fitted()
        if not isinstance(self.posterior, linalg.Posterior):
            raise InputError(
                "This needs one factor for all the outputs, which missing values and nugget='each' rule out. "
                "Fit a PPGP to complete runs, with one nugget."
            )
        return self.posterior

    def parts(self) -> list[Part]:
        """List the groups of outputs that share a factor. Usually there is one."""
        if self.posterior is None:
            self.require_fitted()
        found = self.posterior
        if not isinstance(found, GroupedPosterior):
            return [Part(self.current_posterior(), slice(None), slice(None), self.tracked_nugget())]
        each = zip(found.posteriors, found.groups(), found.nuggets, strict=True)
        return [Part(posterior, *group, nugget) for posterior, group, nugget in each]

    def in_order(self, values: Sequence[Tensor]) -> Tensor:
        """Join each part's (..., output) values."""
        return self.posterior.in_order(values) if isinstance(self.posterior, GroupedPosterior) else values[0]

    def degrees_of_freedom(self) -> Tensor | int:
        """Return those of all the outputs, or (output,) those of each."""
        if not isinstance(self.posterior, GroupedPosterior):
            return self.df
        return (self.posterior.observed.sum(1) - (len(self.x) - self.df)).double()[self.posterior.numbers]

    def _on_all_runs(self, values: Sequence[Tensor], fill: float) -> Tensor:
        """Join each part's (run, output) values, with `fill` at the runs that it lacks."""
        if not isinstance(self.posterior, GroupedPosterior):
            return values[0]
        whole = torch.full_like(self.y, fill)
        for group, own in zip(self.posterior.groups(), values, strict=True):
            whole[group.rows[:, None], group.outputs] = own
        return whole

    def features_of(self, x: Tensor) -> Tensor:
        """Inputs as the kernel takes them."""
        found = self.posterior
        posterior = found.posteriors[0] if isinstance(found, GroupedPosterior) else self.current_posterior()
        centred = self.embedded(x) - posterior.shift
        return centred if self.feature_map is None else centred / posterior.stretch

    def compile(self) -> None:
        """Do nothing: the kernels are fused without it."""

    def mean_at(self, x: Tensor) -> Tensor:
        """(point, output) predictive means of validated inputs."""
        if isinstance(self.posterior, GroupedPosterior):
            return self.moments_at(x)[0]
        posterior = self.current_posterior()
        kriged = [self._cross(self.features_of(block)) @ posterior.weights for block in x.split(self.block_rows())]
        return torch.addmm(torch.cat(kriged), self.basis(x), posterior.coefficients) + self.network_mean(x)

    def mean_of_sums(self, x: Tensor, weights: Tensor) -> Tensor:
        """(point, sum) the predictive means times (output, sum) weights, without forming those means."""
        features, basis = self.features_of(x), self.basis(x)
        total = x.new_zeros(()) if self.mean is None else mean_values(self.mean, x, len(weights)) @ weights
        for posterior, _, outputs, _ in self.parts():
            cross = evaluate(self.covar_module, features, posterior.features)
            total = (
                total
                + cross @ (posterior.weights @ weights[outputs])
                + basis @ (posterior.coefficients @ weights[outputs])
            )
        return total

    def _cross(self, features: Tensor) -> Tensor:
        return evaluate(self.covar_module, features, self.current_posterior().features)

    def local_moments(self, x: Tensor) -> tuple[Tensor, Tensor]:
        """Means (point, output) without the mean network, and K* (point,) without the nugget."""
        return self._kriged(self.current_posterior(), self.features_of(x), self.basis(x))

    def _kriged(self, posterior: linalg.Posterior, features: Tensor, basis: Tensor) -> tuple[Tensor, Tensor]:
        cross = evaluate(self.covar_module, features, posterior.features)
        explained, u = posterior.explained(cross, basis)
        mean = torch.addmm(cross @ posterior.weights, basis, posterior.coefficients)
        return mean, (diagonal(self.covar_module, features) - explained).clamp_min(0) + u.square().sum(1)

    def moments_at(self, x: Tensor, noise: float = 1.0) -> tuple[Tensor, Tensor]:
        """(point, output) predictive means and scales of validated inputs, with the share `noise` of the nugget."""
        if isinstance(self.posterior, GroupedPosterior):
            return self._grouped_moments(x, noise)
        parts = map_in_threads(self.local_moments, x.split(self.block_rows()))
        mean, correlation = (torch.cat(part) for part in zip(*parts, strict=True))
        correlation = correlation + noise * self.tracked_nugget()
        scale = (correlation[:, None] * self.current_posterior().variances).clamp_min(1e-300).sqrt()
        return mean + self.network_mean(x), scale

    def _grouped_moments(self, x: Tensor, noise: float) -> tuple[Tensor, Tensor]:
        blocks = [(self.features_of(block), self.basis(block)) for block in x.split(self.block_rows())]
        means, variances = [], []
        for part in self.parts():
            mean, correlation = map(
                torch.cat, zip(*(self._kriged(part.posterior, *each) for each in blocks), strict=True)
            )
            means.append(mean)
            variances.append((correlation + noise * part.nugget)[:, None] * part.posterior.variances)
        return self.in_order(means) + self.network_mean(x), self.in_order(variances).clamp_min(1e-300).sqrt()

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
            return Predictive(self.degrees_of_freedom(), *self.moments_at(points, noise), validate_args=False)

    def weights(self, x: Any) -> tuple[Tensor, Tensor]:
        """Find the two sets of weights of Corollary 1.

        Returns:
            v, (point, training point): the predictive mean is v @ y.
            W, (output, training point): the predictive mean is the trend plus k(x) @ Wᵀ.
        """
        with self._queries(x) as points:
            parts = self.parts()
            posterior, rows = (parts[0].posterior if len(parts) == 1 else self.current_posterior()), parts[0].rows
            cross = evaluate(self.covar_module, self.features_of(points), posterior.features)
            v, u = posterior.project(cross, self.basis(points))
            whitened = v + u @ posterior.q.mT
            average = points.new_zeros(len(points), len(self.x))
            average[:, rows] = torch.linalg.solve_triangular(posterior.factor, whitened, upper=False, left=False)
            return average, self._on_all_runs([posterior.weights], 0.0).mT

    def leave_one_out(self) -> Predictive:
        """Predict each training point from all the others, in closed form, with the hyperparameters held.

        Returns:
            The distribution of each output, as for `predict`. It is NaN where a value is missing, or its run a copy.
        """
        self.require_fitted()
        found = zip(*(part.posterior.leave_one_out() for part in self.parts()), strict=True)
        error, squared_scale = (self._on_all_runs(each, torch.nan) for each in found)
        scale = squared_scale.clamp_min(1e-300).sqrt()
        return Predictive(self.degrees_of_freedom() - 1, self.y - error, scale, validate_args=False)
