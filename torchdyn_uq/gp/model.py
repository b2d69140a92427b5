"""The parallel partial Gaussian process."""

from typing import Self

from torch import Tensor

from ..support.checks import choice, count
from . import fitting
from .hyperposterior import pyro_model, sample_hyperparameters
from .marginal import Marginal


class PPGP(Marginal, tag="ppgp"):
    """Regression of many outputs with one kernel and one Cholesky factor (section 2 of the paper).

    Each output has its own trend and variance, which are integrated out, so predictions are
    Student-t and the cost is linear in the number of outputs. The cost is cubic in the number of
    points: past a few thousand, choose `VecchiaGP`. If outputs vary on very different
    lengthscales, fit them separately.

    Args:
        x: (point, input).
        y: (point, output).
        kernel: "matern12", "matern32", "matern52", "power_exponential", "squared_exponential",
            or any GPyTorch kernel, which is converted to float64 and trained in place.
        isotropic: one lengthscale on Euclidean distance, instead of a product over inputs.
        trend: "zero", "constant", "linear", "quadratic", "cubic", or a function from
            (point, input) to (point, term).
        lengthscale: a number or one for each input, in the units of `x`. None estimates it.
        nugget: noise variance over signal variance. None estimates it.
        prior: "jointly_robust"; None, for maximum marginal likelihood; or a GPyTorch prior on the
            vector of inverse lengthscales and the nugget. Priors registered on the kernel count too.
        feature_map: a network from (point, input) to (point, feature), on whose standardised
            output the kernel acts. It is trained in place and may be float32.
        mean: a GPyTorch mean, or a network from (point, input) to (point, output), added to the trend.

    Examples:
        >>> x = torch.linspace(0, 1, 12)[:, None]
        >>> gp = uq.PPGP(x, torch.cat([x.sin(), x.square()], 1)).fit()
        >>> gp.predict([[0.5]]).mean.round(decimals=2).tolist()
        [[0.48, 0.25]]
    """

    def fit(self, *, starts: int = 2, iterations: int = 200) -> Self:
        """Estimate whatever was left as None, and condition on the data.

        Args:
            starts: how many of the best points of a coarse grid L-BFGS starts from.
            iterations: the most L-BFGS iterations for each start, and the Adam steps for networks.

        Returns:
            The GP itself.
        """
        fitting.fit(self, count("starts", starts), count("iterations", iterations))
        return self.condition()

    def sample_hyperparameters(self, n: int, *, method: str = "laplace", seed: int = 0) -> dict[str, Tensor]:
        """Draw the hyperparameters from their posterior, by "laplace" or by Pyro's "nuts".

        Returns:
            "lengthscale", (n, input), and "nugget", (n,).
        """
        self.require_fitted()
        return sample_hyperparameters(self, count("n", n), choice("method", method, ["laplace", "nuts"]), seed)

    def model(self) -> None:
        """A Pyro model of the hyperparameters, with the trend and the variances integrated out.

        Each prior that is registered on the kernel is a site, named as in GPyTorch. Lengthscales that have none, and
        the nugget, are the sites "lengthscale" and "nugget" if they are left to be estimated. Networks are held.
        """
        pyro_model(self)
