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
        """The prior of the site "Sigma", (rank, rank)."""
        prior = data.prior
        size = 0.3 if self.measurement_noise else data.conjugate.df**-0.5
        root = prior.scale_root * (NOISY_SHARE if self.measurement_noise else 1)
        sigma: Tensor = pyro.sample("Sigma", InverseWishart(prior.df, root, data.guess["Sigma"], size))
        return sigma

    def sample_operator(self, data: Regression, sigma: Tensor) -> Tensor:
        """The prior of the site "A", (rank, rank), given Σ."""
        rank = sigma.shape[-1]
        if self.prior == "conjugate":
            return matrix_normal("A", data, sigma, slice(0, rank))
        return horseshoe(data, sigma)

    def model(self, data: Regression | None = None, observe: bool = True) -> Tensor:
        """The generative model of each next state, (pair, rank), given the current one.

        Args:
            data: the training data by default.
            observe: False draws the site "next" instead of conditioning on it, as `Predictive` needs.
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
        ahead: Tensor = pyro.sample("next", law.to_event(1), obs=data.next + centre if observe else None)
        return ahead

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
        """{"A": (n, r, r), "Sigma": (n, r, r)}, with next = A @ current.

        With controls or an intercept there is also "B", (n, r, control + intercept), and with
        measurement noise "noise", (n, r) standard deviations; and any other sites of the prior. Draws that are
        not exact repeat beyond `num_draws`.
        """
        return _sites(self._posterior, *self._posterior.sample(count("n", n), RandomSource(seed, self.device)))

    def sample_eigenvalues(self, n: int, seed: int | None = 0) -> Tensor:
        """(n, r) complex eigenvalues of posterior draws of A, by decreasing modulus."""
        values: Tensor = torch.linalg.eigvals(self.sample_posterior(n, seed)["A"])
        return values.gather(1, values.abs().argsort(dim=1, descending=True))

    def probability_stable(self, n: int = 1000, seed: int | None = 0) -> float:
        """The posterior probability that every eigenvalue lies inside the unit circle."""
        weights = self._posterior.sample(count("n", n), RandomSource(seed, self.device))[0]
        return float((spectral_radius(weights) < 1).double().mean())

    def plot_eigenvalues(self, n: int = 300, *, ax: Any = None) -> "Figure":
        """Posterior eigenvalues on the unit circle."""
        from ... import plots

        return plots.eigenvalues(self.sample_eigenvalues(n), ax=ax)

    @property
    def diagnostics(self) -> dict[str, object]:
        """The chains' worst "r_hat" and "effective_sample_size", and their "divergences". Empty without chains."""
        notes = self._posterior.notes
        return {name: notes[name] for name in ("r_hat", "effective_sample_size", "divergences") if name in notes}

    def to_arviz(self) -> Any:
        """The posterior as ArviZ's `InferenceData`, or `DataTree` from ArviZ 1, with the chains kept apart."""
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
