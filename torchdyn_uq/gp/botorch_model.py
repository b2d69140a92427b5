"""A fitted PP-GP as a BoTorch model. Only `PPGP.to_botorch` imports this, since BoTorch is an extra."""

from typing import Any

import torch
from botorch.models.model import Model
from botorch.posteriors import GPyTorchPosterior
from gpytorch.distributions import MultitaskMultivariateNormal, MultivariateNormal
from linear_operator import to_linear_operator
from linear_operator.operators import KroneckerProductLinearOperator
from torch import Tensor

from ..support.checks import require_memory
from ..support.errors import InputError
from ..support.module import evaluating
from .marginal import Marginal, nugget_floor
from .output_correlation import OutputCorrelation


def _joined(old: Tensor, new: Tensor) -> Tensor:
    """Put two sets of rows, (..., row, column), end to end, with their batches broadcast."""
    batch = torch.broadcast_shapes(old.shape[:-2], new.shape[:-2])
    return torch.cat([old.expand(*batch, -1, -1), new.double().expand(*batch, -1, -1)], -2)


class BoTorchPPGP(Model):
    """The Gaussian with the PP-GP's posterior mean and covariance, joint over the points and over the outputs.

    Args:
        imagined: (..., run, input) and (..., run, output), further runs that it is conditioned on; or None.
    """

    def __init__(self, gp: Marginal, imagined: tuple[Tensor, Tensor] | None = None) -> None:
        super().__init__()
        self.gp = gp
        self.imagined = imagined

    @property
    def num_outputs(self) -> int:
        """Of the GP."""
        return self.gp.y.shape[1]

    @property
    def batch_shape(self) -> torch.Size:
        """That of the imagined runs."""
        return torch.Size() if self.imagined is None else self.imagined[1].shape[:-2]

    def _moments(self, x: Tensor) -> tuple[Tensor, list[Tensor]]:
        """Return the mean, (..., point, output), and each group's correlation between the points."""
        gp = self.gp
        runs = x[..., :0, :] if self.imagined is None else self.imagined[0]
        points = _joined(runs, x)
        mean = gp.mean_at(points.flatten(0, -2)).unflatten(0, points.shape[:-1])
        # Rounding leaves a posterior correlation with eigenvalues a little below zero.
        correlations = [gp.with_nugget(each, 10 * nugget_floor(len(gp.x))) for each in gp.joint_correlations(points)]
        if self.imagined is None:
            return mean, correlations
        old, new = slice(runs.shape[-2]), slice(runs.shape[-2], None)
        errors = self.imagined[1] - mean[..., old, :]
        shifts, remaining = [], []
        for part, matrix in zip(gp.parts(), correlations, strict=True):
            gain = torch.linalg.solve(gp.with_nugget(matrix[..., old, old], part.nugget), matrix[..., old, new]).mT
            shifts.append(gain @ errors[..., part.outputs])
            remaining.append(matrix[..., new, new] - gain @ matrix[..., old, new])
        return mean[..., new, :] + gp.in_order(shifts), remaining

    def _covariance(self, correlations: list[Tensor], outputs: Tensor) -> Any:
        """(..., point · output, point · output) of some outputs."""
        gp = self.gp
        require_memory(4 * len(outputs) ** 2, f"A BoTorch posterior of {len(outputs):,} outputs", "Emulate their sums.")
        picked = OutputCorrelation(*(part[outputs] for part in gp.output_correlation()))
        sd = gp.output_deviations()[outputs].clamp_min(1e-100)
        between = picked.dense() * sd * sd[:, None]
        if len(correlations) == 1:
            size = between.diagonal().mean()  # any jitter that GPyTorch adds is then in the outputs' units
            between = (between / size).expand(*correlations[0].shape[:-2], -1, -1)
            return KroneckerProductLinearOperator(*map(to_linear_operator, (size * correlations[0], between)))
        roots = [torch.linalg.cholesky(each).flatten(-2)[..., None] for each in correlations]
        roots = [
            root.expand(*root.shape[:-1], len(part.posterior.variances))
            for root, part in zip(roots, gp.parts(), strict=True)
        ]
        joined = gp.in_order(roots)[..., outputs].unflatten(-2, correlations[0].shape[-2:])
        covariance = torch.einsum("...acj,...bck,jk->...ajbk", joined, joined, between)
        return to_linear_operator(covariance.flatten(-2).flatten(-3, -2))

    def posterior(
        self,
        X: Tensor,
        output_indices: list[int] | None = None,
        observation_noise: bool | Tensor = False,
        posterior_transform: Any = None,
    ) -> Any:
        """Find the posterior at points (..., point, input). `observation_noise` adds the nugget."""
        if isinstance(observation_noise, Tensor):
            raise InputError("A PP-GP's noise is its nugget, so observation_noise must be True or False.")
        with evaluating(self.gp):
            mean, correlations = self._moments(X.double())
        if observation_noise:
            correlations = [
                self.gp.with_nugget(each, part.nugget) for each, part in zip(correlations, self.gp.parts(), strict=True)
            ]
        outputs = torch.arange(self.num_outputs, device=X.device)[output_indices or slice(None)]
        correlations = [each.expand(*mean.shape[:-2], -1, -1) for each in correlations]
        covariance = self._covariance(correlations, outputs)
        if len(outputs) == 1:
            normal = MultivariateNormal(mean[..., outputs[0]], to_linear_operator(covariance.to_dense()))
        else:
            normal = MultitaskMultivariateNormal(mean[..., outputs], covariance)
        found = GPyTorchPosterior(normal)
        return found if posterior_transform is None else posterior_transform(found)

    def condition_on_observations(self, X: Tensor, Y: Tensor, **options: Any) -> "BoTorchPPGP":
        """Add runs, with the hyperparameters and the outputs' covariance held."""
        if self.imagined is None:
            return BoTorchPPGP(self.gp, (X.double(), Y.double()))
        return BoTorchPPGP(self.gp, (_joined(self.imagined[0], X), _joined(self.imagined[1], Y)))

    def fantasize(self, X: Tensor, sampler: Any, observation_noise: Tensor | None = None, **options: Any) -> Model:
        """Condition on draws of the outputs at some points, as look-ahead acquisition functions ask."""
        noise = True if observation_noise is None else observation_noise
        return self.condition_on_observations(X, sampler(self.posterior(X, observation_noise=noise)))
