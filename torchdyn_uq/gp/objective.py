"""The objective of PP-GP in GPyTorch's form."""

from typing import Any

import gpytorch
from torch import Tensor

from .kernels import evaluate
from .model import PPGP


class PPGPMarginalLogLikelihood(gpytorch.mlls.MarginalLogLikelihood):
    """The log marginal posterior of a `PPGP`, for a GPyTorch training loop.

    Examples:
        >>> x = torch.linspace(0, 1, 12)[:, None]
        >>> gp = uq.PPGP(x, x.sin())
        >>> loss = -uq.PPGPMarginalLogLikelihood(gp)(gp(gp.x), gp.y)
        >>> loss.backward()
    """

    def __init__(self, model: PPGP) -> None:
        super().__init__(None, model)

    def forward(self, output: gpytorch.distributions.MultivariateNormal, target: Tensor, **kwargs: Any) -> Tensor:
        """The log likelihood of `target`, (point, output), plus the log priors, for each observed value."""
        gp: PPGP = self.model
        if not gp.training:  # `output` is then the posterior
            features = gp.training_features()[0]
            correlation = evaluate(gp.covar_module, features, features)
        else:
            correlation = output.lazy_covariance_matrix.to_dense()
        target = target.reshape(gp.y.shape)
        return (gp.likelihood_under(correlation, target) + gp.log_prior()) / target.numel()
