"""DMD as a Pyro generative model, with the posterior of A and Σ."""

import copy
from typing import TYPE_CHECKING, Any

import pyro
import pyro.distributions as dist
import torch
from torch import Tensor

from ...core.process import Process
from ...core.wrapper import map_core
from ...data.trajectories import Trajectories
from ...inference.diagnostics import Sites, as_arviz
from ...linear.svd import Rank
from ...support.checks import choice, count
from ...support.errors import InputError
from ...support.factors import cholesky_or_nan
from ...support.random import RandomSource
from .base import LinearForecaster
from .bayesian_fitting import infer_posterior, reduce_data, regression_of, require_real
from .distributions import InverseWishart
from .gibbs import NOISY_SHARE
from .lifts import Dictionary
from .posterior import PosteriorTransition, SystemPosterior, spectral_radius
from .sites import Regression, horseshoe, intercept_shift, matrix_normal, noisy_observations

if TYPE_CHECKING:
    from matplotlib.figure import Figure


class BayesianDMD(LinearForecaster, tag="bayesian_dmd"):
    """next = A · current + B · control + N(0, Σ), with forecasts that carry the uncertainty of A, B and Σ.

    `model` is a Pyro model with the sites "A", "B", "Sigma", "noise" and "next". To change the
    prior, subclass and override `sample_operator` or `sample_covariance`; NUTS then runs by default.
    Their own sites are in the draws. Any `pyro.param` or `nn.Parameter` that they use is trained by SVI first.

    Args:
        rank, intercept, control_lags: as for `DMD`. At full rank, A and Σ are in the user's coordinates.
        lags, dictionary, degree, centres: as for `HODMD` and `EDMD`.
        prior: "conjugate", a weak matrix-normal inverse-Wishart; or "horseshoe", for a sparse A.
        measurement_noise: add observation noise, with the latent states integrated out.
        inference: "exact", "gibbs", "nuts", "svi", or "auto": the first of those that the model allows.
        stable: condition on a spectral radius below 1, by rejection.
        num_draws: draws kept from Gibbs sampling, NUTS, SVI or the rejection step.
        warmup, chains: of Gibbs sampling and NUTS.
        svi_steps: of SVI.
        calibrate: scale the spread so that cross-validated 95% intervals cover 95%. A sampler then makes a
            further short run for each block.

    Examples:
        >>> model = uq.BayesianDMD().fit(uq.systems.lorenz63(100))
        >>> model.sample_eigenvalues(200).shape
        torch.Size([200, 3])
    """

    _own_prior = False

    def __init__(
        self,
        rank: Rank = "auto",
        *,
        lags: int = 1,
        dictionary: Dictionary = None,
        degree: int = 2,
        centres: int = 50,
        intercept: bool = False,
        control_lags: int | str = 1,
        prior: str = "conjugate",
        measurement_noise: bool = False,
        inference: str = "auto",
        stable: bool = False,
        num_draws: int = 600,
        warmup: int = 200,
        chains: int = 2,
        svi_steps: int = 1000,
        calibrate: bool = True,
        seed: int = 0,
    ) -> None:
        super().__init__(rank, intercept, control_lags, calibrate, seed)
        self._use_dictionary(dictionary, degree, centres)
        self.lags = count("lags", lags)
        self.prior = choice("prior", prior, ["conjugate", "horseshoe"])
        self.measurement_noise = bool(measurement_noise)
        self.stable = bool(stable)
        self.inference = choice("inference", inference, ["auto", "exact", "gibbs", "nuts", "svi"])
        self.chains = count("chains", chains)
        self.warmup = count("warmup", warmup)
        self.num_draws = count("num_draws", num_draws, 4 * chains)
        self.svi_steps = count("svi_steps", svi_steps)
        if inference == "exact" and not self._conjugate:
            raise InputError("Only the conjugate prior has exact draws. Use inference='nuts' or 'svi'.")
        if inference == "gibbs" and self._own_prior:
            raise InputError("Gibbs sampling knows only the shipped priors. Use inference='nuts' or 'svi'.")
        if measurement_noise and (lags > 1 or dictionary is not None):
            raise InputError("measurement_noise takes no lags or dictionary, whose noises are not independent.")

    def __init_subclass__(cls, **options: Any) -> None:
        """A class that writes one of the hooks, or mixes one in, has a prior of its own."""
        super().__init_subclass__(**options)
        own = cls.__mro__[: cls.__mro__.index(BayesianDMD)]
        cls._own_prior = any({"model", "sample_operator", "sample_covariance"} & vars(kind).keys() for kind in own)

    @property
    def _conjugate(self) -> bool:
        return not self._own_prior and self.prior == "conjugate" and not self.measurement_noise

    @property
    def _method(self) -> str:
        usual = "exact" if self._conjugate else "nuts" if self._own_prior else "gibbs"
        return usual if self.inference == "auto" else self.inference

    def sample_covariance(self, data: Regression) -> Tensor:
        """Draw the site "Sigma" from its prior. Override this for a prior of your own.

        Args:
            data: the training pairs, `data.current` and `data.next`, in the model's reduced coordinates.

        Returns:
            (rank, rank) the covariance of the process noise.
        """
        size = 0.3 if self.measurement_noise else data.conjugate.df**-0.5
        root = data.prior.scale_root * (NOISY_SHARE if self.measurement_noise else 1)
        return pyro.sample("Sigma", InverseWishart(data.prior.df, root, data.guess["Sigma"], size))

    def sample_operator(self, data: Regression, sigma: Tensor) -> Tensor:
        """Draw the site "A" from its prior. Override this for a prior of your own.

        Args:
            data: the training pairs, `data.current` and `data.next`, in the model's reduced coordinates.
            sigma: (rank, rank) the draw of Σ.

        Returns:
            (rank, rank) the operator.

        Examples:
            >>> class NearIdentity(uq.BayesianDMD):
            ...     def sample_operator(self, data, sigma):
            ...         eye = torch.eye(len(sigma), dtype=sigma.dtype, device=sigma.device)
            ...         return pyro.sample("A", pyro.distributions.Laplace(eye, 0.1).to_event(2))
        """
        rank = sigma.shape[-1]
        if self.prior == "conjugate":
            return matrix_normal("A", data, sigma, slice(0, rank))
        return horseshoe(data, sigma)

    def model(self, data: Regression | None = None, observe: bool = True) -> Tensor:
        """Run the Pyro model of each next state, given the current one.

        Args:
            data: the training data by default.
            observe: False draws the site "next" instead of conditioning on it, as `Predictive` needs.

        Returns:
            (pair, rank) the site "next".

        Examples:
            >>> model = uq.BayesianDMD().fit(uq.systems.lorenz63(100))
            >>> pyro.infer.Predictive(model.model, model.sample_posterior(5))(observe=False)["next"].shape
            torch.Size([5, 99, 3])
        """
        data = data or regression_of(self._posterior)
        require_real(data)
        sigma = self.sample_covariance(data)
        a = self.sample_operator(data, sigma)
        location = data.current @ a.mT
        if data.drive.shape[1]:
            shift = intercept_shift(data, a)
            location = (
                location + data.drive @ (matrix_normal("B", data, sigma, slice(a.shape[-1], None), shift) - shift).mT
            )
        if self.measurement_noise:
            return noisy_observations(data, a, sigma, location, observe)
        centre = 0.0 if data.shift is None else data.shift
        root = cholesky_or_nan(sigma)[..., None, :, :]
        law = dist.MultivariateNormal(location + centre, scale_tril=root, validate_args=False)
        return pyro.sample("next", law.to_event(1), obs=data.next + centre if observe else None)

    def fit_transition(self, data: Trajectories) -> Process:
        """Reduce the data and infer the posterior."""
        return infer_posterior(self, reduce_data(self, data))

    def refit_transition(self, fitted: Process, data: Trajectories) -> Process:
        """The posterior on other data, at the same rank. A sampler makes one short run, which a few chains need."""
        assert isinstance(fitted, PosteriorTransition)
        transition = reduce_data(self, data, fitted)
        if self._method == "exact":
            return infer_posterior(self, transition)
        brief = copy.deepcopy(self, {id(self.fit_record): None})  # SVI trains a subclass's parameters in place
        brief.chains = 1
        brief.num_draws = min(self.num_draws, max(30, self.num_draws // 20))
        brief.warmup = min(self.warmup, max(20, self.warmup // 5))
        brief.svi_steps = min(self.svi_steps, max(50, self.svi_steps // 8))
        return infer_posterior(brief, transition)

    def _condition_process(self, fitted: Process, data: Trajectories) -> Process:
        """A sampler makes its full run, since this posterior is the model's own from now on."""

        def inferred(transition: Process, seen: Trajectories) -> Process:
            assert isinstance(transition, PosteriorTransition)
            twin = copy.deepcopy(self, {id(self.fit_record): None})
            return infer_posterior(twin, reduce_data(self, seen, transition))

        return map_core(fitted, data, inferred)

    @property
    def _posterior(self) -> SystemPosterior:
        return self._fitted_as(PosteriorTransition).posterior

    def sample_posterior(self, n: int, seed: int | None = 0) -> dict[str, Tensor]:
        """Draw the parameters from the posterior. Draws that are not exact repeat beyond `num_draws`.

        Returns:
            "A" and "Sigma", each (n, rank, rank), with next = A @ current. With controls or an intercept there is also
            "B", (n, rank, control + intercept). With measurement noise there is "noise", (n, rank) standard deviations.
            Any other sites of the prior are there too.

        Examples:
            >>> uq.BayesianDMD().fit(uq.systems.lorenz63(100)).sample_posterior(50)["A"].shape
            torch.Size([50, 3, 3])
        """
        return _sites(self._posterior, *self._posterior.sample(count("n", n), RandomSource(seed, self.device)))

    def sample_eigenvalues(self, n: int, seed: int | None = 0) -> Tensor:
        """Draw the eigenvalues of A from the posterior.

        Returns:
            (n, rank) complex eigenvalues, by decreasing modulus.
        """
        values: Tensor = torch.linalg.eigvals(self.sample_posterior(n, seed)["A"])
        return values.gather(1, values.abs().argsort(dim=1, descending=True))

    def probability_stable(self, n: int = 1000, seed: int | None = 0) -> float:
        """Estimate, from `n` draws, how probable it is that the system is stable.

        Returns:
            The share of the draws whose eigenvalues all lie inside the unit circle.

        Examples:
            >>> y = torch.randn(100, 2, generator=torch.Generator().manual_seed(0))
            >>> uq.BayesianDMD(rank=2).fit(y).probability_stable()
            1.0
        """
        weights = self._posterior.sample(count("n", n), RandomSource(seed, self.device))[0]
        return float((spectral_radius(weights) < 1).double().mean())

    def plot_eigenvalues(self, n: int = 300, *, ax: Any = None) -> "Figure":
        """Plot posterior eigenvalues beside the unit circle.

        Returns:
            The figure.
        """
        from ... import plots

        return plots.eigenvalues(self.sample_eigenvalues(n), ax=ax)

    @property
    def diagnostics(self) -> dict[str, object]:
        """The chains' worst "r_hat" and "effective_sample_size", and their "divergences". Empty without chains."""
        notes = self._posterior.notes
        return {name: notes[name] for name in ("r_hat", "effective_sample_size", "divergences") if name in notes}

    def to_arviz(self) -> Any:
        """Hand the posterior to ArviZ, with the chains kept apart.

        Returns:
            ArviZ's `InferenceData`, or a `DataTree` from ArviZ 1.
        """
        posterior = self._posterior
        if posterior.weights is None:
            sites = self.sample_posterior(self.num_draws)
        else:
            sites = _sites(posterior, posterior.own("weights"), posterior.own("roots"), posterior.sites())
        chains = self.chains if self._method in ("gibbs", "nuts") and not self.stable else 1
        return as_arviz(sites, chains)


def _sites(posterior: SystemPosterior, weights: Tensor, roots: Tensor, others: Sites) -> Sites:
    rank = weights.shape[2]
    weights = posterior.shifted(weights, 1)
    sites = {"A": weights[:, :rank].mT, "Sigma": (roots.mT @ roots.conj()).resolve_conj()}
    if weights.shape[1] > rank:
        sites["B"] = weights[:, rank:].mT
    return sites | others
