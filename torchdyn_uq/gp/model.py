"""The parallel partial Gaussian process."""

import copy
from typing import TYPE_CHECKING, Any, Self

import pandas as pd
from torch import Tensor

from ..support.checks import choice, count, optional
from ..support.errors import warn
from ..support.precision import in_ordinary_mode
from ..support.random import RandomSource
from . import fitting
from .hyperposterior import pyro_model, sample_hyperparameters
from .marginal import Marginal
from .run_checks import KernelCheck, copied_runs, describe_copies, leave_one_out_scores
from .trend_fit import MIN_DF

if TYPE_CHECKING:
    from matplotlib.figure import Figure

#: With more outputs than this, the few hyperparameters are estimated from a random sample of so many.
SAMPLED_OUTPUTS = 4096
#: They are estimated from the complete runs alone, if those are this share of all.
MOSTLY_COMPLETE = 0.75


class PPGP(Marginal, tag="ppgp"):
    """Regression of many outputs with one kernel and one Cholesky factor (section 2 of the paper).

    Each output has its own trend and variance, which are integrated out, so predictions are
    Student-t and the cost is linear in the number of outputs. The cost is cubic in the number of
    points: past a few thousand, choose `VecchiaGP`. If an output needs other lengthscales
    than the rest, `fit` warns you; fit it separately.

    Args:
        x: (point, input).
        y: (point, output). NaN marks a value that is missing, and each output then uses the runs that it has.
        kernel: "matern12", "matern32", "matern52", "power_exponential", "squared_exponential",
            or any GPyTorch kernel, which is converted to float64 and trained in place.
        isotropic: one lengthscale on Euclidean distance, instead of a product over inputs.
        trend: "zero", "constant", "linear", "quadratic", "cubic", or a function from
            (point, input) to (point, term).
        lengthscale: a number or one for each input, in the units of `x`. None estimates it.
        nugget: noise variance over signal variance. None estimates it, and "each" estimates one for each output.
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

    @in_ordinary_mode
    def fit(self, *, starts: int = 2, iterations: int = 200) -> Self:
        """Estimate whatever was left as None, and condition on the data.

        It warns of runs that are copies of others, which it leaves out, and of an output that needs its own kernel.

        Args:
            starts: how many of the best points of a coarse grid L-BFGS starts from.
            iterations: the most L-BFGS iterations for each start, and the Adam steps for networks.

        Returns:
            The GP itself.
        """
        starts, iterations = count("starts", starts), count("iterations", iterations)
        copies = copied_runs(self.x, self.y)
        if copies.any():
            warn(f"{describe_copies(copies)} A copy would pass for an absence of noise, so they are left out.")
            self.leave_out_copies(copies)
        pilot = self._pilot()
        fitting.fit(pilot, starts, iterations)
        fitting.copy_hyperparameters(pilot, self)
        self.condition()
        KernelCheck().warn_of_misfits(self)
        return self

    def estimate(self, starts: int = 2, iterations: int = 200) -> Self:
        """Fit without the checks of a simulator's runs, as a forecaster does."""
        fitting.fit(self, starts, iterations)
        return self.condition()

    def _pilot(self) -> Self:
        """Build the model of those runs and outputs that the hyperparameters are estimated from.

        Runs that stopped early lack the same late outputs, and would tune the kernel to the early ones.
        """
        is_plain = self._groups is None and len(self.active) <= SAMPLED_OUTPUTS
        if is_plain or self.mean is not None or not len(self.active):
            return self
        observed = self.observed()
        is_complete, is_used = observed.all(1), observed.any(1)
        fewest = max(MOSTLY_COMPLETE * int(is_used.sum()), len(self.x) - self.df + MIN_DF)
        rows = is_complete if is_complete.sum() >= fewest else is_used
        sample = RandomSource(0, self.x.device).permutation(len(self.active))[:SAMPLED_OUTPUTS]
        return self.with_same_settings(self.x[rows], self.y[:, self.active[sample.sort().values]][rows])

    def require_exact(self) -> None:
        """Refuse a model that has no joint factor. This one has."""

    @property
    def diagnostics(self) -> pd.DataFrame:
        """A row for each output, from `leave_one_out`.

        `rmse` is in its units, and `relative_error` is that over its standard deviation. `coverage` is that of 95%
        intervals. `standardised_error` is the root mean square of the errors over their claimed size; 1 is right.
        """
        return leave_one_out_scores(self, 0.95)

    def plot_leave_one_out(self, *, ax: Any = None) -> "Figure":
        """Plot the leave-one-out predictions against the runs, their quantiles, and each output's error.

        Returns:
            The figure, with three axes.
        """
        from .. import plots

        return plots.leave_one_out(self, ax=ax)

    def to_botorch(self) -> Any:
        """Hand a copy of the fitted GP to BoTorch, whose acquisition functions then choose the next runs.

        Returns:
            A BoTorch `Model`. Its posterior is normal, and joint over the points and the outputs.
        """
        self.require_exact()
        self.require_fitted()
        optional("botorch", "botorch", "to_botorch")
        from .botorch_model import BoTorchPPGP

        return BoTorchPPGP(copy.deepcopy(self).requires_grad_(False))

    @in_ordinary_mode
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
