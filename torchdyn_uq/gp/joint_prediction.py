"""Predictions of a PP-GP that are joint: over its outputs, over the points, or over both."""

from typing import Any

import gpytorch
import pandas as pd
import torch
from linear_operator import to_linear_operator
from linear_operator.operators import BlockInterleavedLinearOperator, DiagLinearOperator, KroneckerProductLinearOperator
from torch import Tensor

from ..data.frames import as_pandas
from ..inference.kalman import covariance_root
from ..support.checks import as_tensor, count, require_memory
from ..support.errors import InputError
from ..support.module import evaluating, frozen
from ..support.operators import is_traced
from ..support.random import RandomSource
from .groups import GroupedPosterior
from .kernels import evaluate
from .output_correlation import OutputCorrelation, estimate_correlation
from .prediction import Part, Predictor

#: Of a predictive mean, as a share of its size.
ROUNDING = 1e-14
#: Joint draws are made in blocks of about so many values.
DRAW_VALUES = 2**22


class JointPredictor(Predictor):
    """The covariance of two values is their points' posterior correlation, times their outputs' covariance."""

    _correlation: tuple[object, OutputCorrelation] | None = None

    def output_deviations(self) -> Tensor:
        """(output,) each one's predictive standard deviation, where the predictive correlation is 1."""
        df = self.degrees_of_freedom()
        return (self.in_order([part.posterior.variances for part in self.parts()]) * df / (df - 2)).sqrt()

    def output_correlation(self) -> OutputCorrelation:
        """Estimate how the outputs' errors move together, once for each posterior."""
        parts = self.parts()
        if self._correlation is None or self._correlation[0] is not parts[0].posterior.weights:
            with torch.no_grad(), torch.inference_mode(False):
                residuals = self._on_all_runs([part.posterior.whitened_residuals() for part in parts], 0.0)
                found = estimate_correlation(residuals, max(part.posterior.df for part in parts))
            self._correlation = parts[0].posterior.weights, found
        return self._correlation[1]

    def gaussian_moments(self, x: Tensor, noise: float = 1.0) -> tuple[Tensor, Tensor]:
        """Return means and standard deviations like `moments_at`. None of those is below the rounding of its mean."""
        with frozen(self), evaluating(self):
            mean, scale = self.moments_at(x, noise)
        df = self.degrees_of_freedom()
        return mean, (scale * (df / (df - 2)) ** 0.5).maximum(ROUNDING * mean.detach().abs() + 1e-100)

    def predict_joint(self, x: Any, measurement_noise: Any = 0.0) -> Any:
        """Predict all the outputs together at each point, as a likelihood for a Pyro model.

        Args:
            x: (..., input). The density has gradients in it.
            measurement_noise: the standard deviation of independent noise: one number, or one for each output.

        Returns:
            A Pyro normal distribution of (output,) values at each point, whose covariance is of low rank plus a
            diagonal. It has the means of `predict`, and its variances plus the noise's.

        Examples:
            >>> x = torch.linspace(0, 1, 12)[:, None]
            >>> gp = uq.PPGP(x, torch.cat([x.sin(), x.square()], 1)).fit()
            >>> gp.predict_joint([[0.4], [0.5]], 0.01).log_prob(torch.tensor([0.48, 0.25])).argmax()
            tensor(1)
        """
        from .joint_normal import joint_normal  # Pyro is slow to import

        noise = as_tensor("measurement_noise", measurement_noise).to(self.x.device)
        if noise.shape[-1:] not in ((), (1,), self.y.shape[1:]) or (not is_traced() and not (noise >= 0).all()):
            raise InputError(f"measurement_noise must be one number, or {self.y.shape[1]}, and not negative.")
        batch = None
        x = as_pandas(x)
        x = x if isinstance(x, pd.DataFrame) else as_tensor("x", x)
        if x.ndim > 2 or (x.ndim == 1 and self.x.shape[1] > 1):
            x, batch = x.reshape(-1, x.shape[-1]), x.shape[:-1]
        with self._queries(x) as points:
            points = points if batch is None else points.reshape(*batch, -1)
        return joint_normal(self.gaussian_moments, self.output_correlation(), points, noise)

    def cross_correlation(self, part: Part, a: Tensor, b: Tensor) -> Tensor:
        """(..., point, point) a part's posterior correlation between points (..., point, input), without the nugget."""

        def projected(x: Tensor) -> list[Tensor]:
            flat = x.flatten(0, -2)
            features = self.features_of(flat)
            cross = evaluate(self.covar_module, features, part.posterior.features)
            return [
                each.unflatten(0, x.shape[:-1]) for each in (features, *part.posterior.project(cross, self.basis(flat)))
            ]

        first = projected(a)
        second = first if b is a else projected(b)
        return evaluate(self.covar_module, first[0], second[0]) - first[1] @ second[1].mT + first[2] @ second[2].mT

    def joint_correlations(self, x: Tensor) -> list[Any]:
        """Return each part's `cross_correlation` of some validated inputs with themselves."""
        return [self.cross_correlation(part, x, x) for part in self.parts()]

    def posterior_at(self, x: Any) -> gpytorch.distributions.MultivariateNormal:
        """The Gaussian with the latent function's posterior mean and covariance, in GPyTorch's form.

        Its outputs are independent, as in the paper.
        """
        with self._queries(x) as points:
            correlations = self.joint_correlations(points)
            mean = self.mean_at(points)
            variances = self.output_deviations().square()
        if len(variances) == 1:
            return gpytorch.distributions.MultivariateNormal(
                mean[:, 0], to_linear_operator(correlations[0]) * variances[0]
            )
        if isinstance(self.posterior, GroupedPosterior):
            blocks = torch.stack(correlations)[self.posterior.numbers] * variances[:, None, None]
            covariance = BlockInterleavedLinearOperator(to_linear_operator(blocks))
        else:
            covariance = KroneckerProductLinearOperator(
                to_linear_operator(correlations[0]), DiagLinearOperator(variances)
            )
        return gpytorch.distributions.MultitaskMultivariateNormal(mean, covariance)

    def sample(
        self, x: Any, num_samples: int = 1, *, noise: bool = False, seed: int | None = 0, correlated: bool = True
    ) -> Tensor:
        """Draw the outputs at `x`, jointly across the points and the outputs. Each has the marginal of `predict`.

        Args:
            noise: include the nugget.
            correlated: False makes the outputs independent of each other, as in the paper.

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
            parts = self.parts()
            values = (5 + len(parts)) * size**2 + (num_samples + 5) * size * outputs
            require_memory(values, "A joint draw", "Draw at fewer points.")
            roots = [
                covariance_root(self.with_nugget(matrix, noise * part.nugget))
                for part, matrix in zip(parts, self.joint_correlations(points), strict=True)
            ]
            rng = RandomSource(seed, points.device)
            draws = self.mean_at(points).repeat(num_samples, 1, 1)
            step = max(1, DRAW_VALUES // (size * outputs))
            for first in range(0, num_samples, step):
                draws[first : first + step] += self._sample_errors(
                    roots, min(step, num_samples - first), correlated, rng
                )
            return draws

    def _sample_errors(self, roots: list[Tensor], draws: int, correlated: bool, rng: RandomSource) -> Tensor:
        """(draw, point, output) Student-t errors, given a root of each part's correlation between the points."""
        white = rng.normal((draws, len(roots[0]), self.y.shape[1]))
        if correlated:
            correlation = self.output_correlation()
            white = correlation.mix(rng.normal((*white.shape[:2], correlation.factors.shape[1])), white)
        errors = []
        for (posterior, _, outputs, _), root in zip(self.parts(), roots, strict=True):
            half_df = root.new_full((draws, 1, 1 if correlated else len(posterior.variances)), posterior.df / 2)
            errors.append((posterior.variances * half_df / rng.gamma(half_df)).sqrt() * (root @ white[..., outputs]))
        return self.in_order(errors)
