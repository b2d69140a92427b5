"""DMD as a Pyro generative model, with the posterior of A and Σ."""

from dataclasses import replace
from typing import Any, cast

import pyro
from torch import Tensor

from ...core.forecast import Forecast
from ...core.policy import Calibration
from ...core.process import Process
from ...core.wrapper import map_core
from ...data.trajectories import Trajectories, to_complex
from ...forecasting.estimator import unfitted_copy
from ...inference.diagnostics import Sites, as_arviz
from ...linear.svd import Rank
from ...support.checks import choice, count
from ...support.errors import InputError, warn
from ...support.factors import eigenvalues_of
from ...support.random import RandomSource
from .base import LinearForecaster
from .bayesian_fitting import IGNORED, infer_posterior, reduce_data
from .distributions import InverseWishart
from .gibbs import NOISY_SHARE
from .lifts import Dictionary
from .posterior import PosteriorTransition, SystemPosterior, spectral_radius
from .replayed_process import ReplayedTransition
from .samplers import require_real
from .sites import Regression, horseshoe, linear_observations, matrix_normal
from .spectra import Modes, modes_of

DIAGNOSTICS = ("r_hat", "effective_sample_size", "divergences", "converged", "steps", "elbo", "pareto_k", "misfit")


class BayesianDMD(LinearForecaster, tag="bayesian_dmd"):
    """next = A · current + B · control + N(0, Σ), with forecasts that carry the uncertainty of A, B and Σ.

    `model` is a Pyro model with the sites "A", "B", "Sigma", "noise" and "next". To change the prior, subclass and
    override `sample_operator` or `sample_covariance`. To change the likelihood, override `model`, and forecasts are
    drawn from that. Your own sites are in the draws. Any `pyro.param` or `nn.Parameter` is trained by SVI first.

    Args:
        rank, intercept, control_lags: as for `DMD`. At full rank, A and Σ are in the user's coordinates.
        lags, dictionary, degree, centres: as for `HODMD` and `EDMD`.
        prior: "conjugate", a weak matrix-normal inverse-Wishart; or "horseshoe", for a sparse A.
        measurement_noise: add observation noise, with the latent states integrated out.
        inference: "exact"; "gibbs"; "hmc", which runs many chains as one batch; Pyro's "nuts"; "svi"; or "auto".
            That takes exact draws where it can, Gibbs for the horseshoe or a noisy model of high rank, and else HMC.
        stable: keep the spectral radius below 1. Unstable draws are rejected. Where nearly all are, a prior that the
            system is stationary is added first. Data that clearly grows is refused.
        num_draws: draws kept from a sampler, from SVI or from the rejection step.
        warmup: of a sampler.
        chains: of a sampler. None lets HMC choose, and gives the others 2.
        svi_steps: the most steps of SVI. It stops once it has converged, and warns if it has not.
        calibrate: scale the spread so that cross-validated 95% intervals cover 95%. A sampler then makes a
            further short run for each block, and the spread is never narrowed.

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
        chains: int | None = None,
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
        self.inference = choice("inference", inference, ["auto", "exact", "gibbs", "hmc", "nuts", "svi"])
        self.chains = None if chains is None else count("chains", chains)
        self.warmup = count("warmup", warmup)
        self.num_draws = count("num_draws", num_draws, 4 * (chains or 2))
        self.svi_steps = count("svi_steps", svi_steps)
        if inference == "exact" and not self._conjugate:
            raise InputError("Only the conjugate prior has exact draws. Use inference='hmc' or 'svi'.")
        if inference == "gibbs" and self._own_prior:
            raise InputError("Gibbs sampling knows only the shipped priors. Use inference='hmc' or 'svi'.")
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
        is_sparse = self.prior == "horseshoe" and not self._own_prior
        usual = "exact" if self._conjugate else "gibbs" if is_sparse else "hmc"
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
            data: the training pairs by default: `data.current` and `data.next`, (pair, rank); `data.drive`, the
                controls and any intercept; and `data.rows`, each pair's row number. A forecast gives one pair.
            observe: False draws the site "next" instead of conditioning on it, as `Predictive` needs.

        Returns:
            (pair, rank) the site "next".

        Examples:
            >>> model = uq.BayesianDMD().fit(uq.systems.lorenz63(100))
            >>> pyro.infer.Predictive(model.model, model.sample_posterior(5))(observe=False)["next"].shape
            torch.Size([5, 99, 3])
        """
        data = data or self._posterior.regression()
        require_real(data)
        sigma = self.sample_covariance(data)
        return linear_observations(data, self.sample_operator(data, sigma), sigma, self.measurement_noise, observe)

    def fit_transition(self, data: Trajectories) -> Process:
        """Reduce the data and infer the posterior."""
        return infer_posterior(self, reduce_data(self, data))

    def refit_transition(self, fitted: Process, data: Trajectories) -> Process:
        """The posterior on other data, at the same rank. A sampler makes one short run, which a few chains need."""
        assert isinstance(fitted, PosteriorTransition)
        twin = self if self._method == "exact" else unfitted_copy(self)  # SVI trains a subclass's parameters in place
        return infer_posterior(twin, reduce_data(self, data, fitted), brief=True)

    def _find_calibration(self, process: Process, data: Trajectories) -> Calibration | None:
        """A short run that has not converged is too wide, so no such run may narrow the spread."""
        found = super()._find_calibration(process, data)
        if found is None or self._method == "exact":
            return found
        return replace(found, by_lead=tuple(max(1.0, factor) for factor in found.by_lead))

    def _check_forecasts(self, forecasts: list[Forecast]) -> None:
        if IGNORED in self._posterior.notes:
            warn(
                f"{type(self).__name__}.model cannot be rolled forward, so this forecast uses its sites A, B and Sigma "
                "alone. The fit's warning gave the reason; for time, use data.rows."
            )

    def _condition_process(self, fitted: Process, data: Trajectories) -> Process:
        """A sampler makes its full run, since this posterior is the model's own from now on."""

        def inferred(transition: Process, seen: Trajectories) -> Process:
            assert isinstance(transition, PosteriorTransition)
            return infer_posterior(unfitted_copy(self), reduce_data(self, seen, transition))

        return map_core(fitted, data, inferred)

    @property
    def _posterior(self) -> SystemPosterior:
        return self._fitted_as(PosteriorTransition).posterior

    def sample_posterior(self, n: int, seed: int | None = 0) -> dict[str, Tensor]:
        """Draw the parameters from the posterior. Draws that are not exact repeat beyond `num_draws`.

        Returns:
            "A" and "Sigma", each (n, rank, rank), with next = A @ current. With controls or an intercept there is also
            "B", (n, rank, control + intercept). With measurement noise there is "noise", (n, rank) standard deviations.
            Any other sites are there too. A `model` of your own gives just the sites that it has.

        Examples:
            >>> uq.BayesianDMD().fit(uq.systems.lorenz63(100)).sample_posterior(50)["A"].shape
            torch.Size([50, 3, 3])
        """
        return self._sites(*self._posterior.sample(count("n", n), RandomSource(seed, self.device)))

    def sample_eigenvalues(self, n: int, seed: int | None = 0) -> Tensor:
        """Draw the eigenvalues of A. For a `model` of your own, they are its step's at the last training row.

        Returns:
            (n, rank) complex eigenvalues, by decreasing modulus.
        """
        weights = self._posterior.sample(count("n", n), RandomSource(seed, self.device))[0]
        values = eigenvalues_of(weights[:, : weights.shape[2]].mT)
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

    def _sample_modes(self, n: int, seed: int | None) -> Modes:
        """Amplitudes are those of the first row, which is known only to within the sensors' noise."""
        process = self._fitted_as(PosteriorTransition)
        rng = RandomSource(seed, self.device)
        weights, _, others = process.posterior.sample(n, rng)
        rank = weights.shape[2]
        starts = process.posterior.own("x")[:1, :rank].expand(n, -1)
        starts = starts + others["noise"] * rng.normal(starts.shape) if self.measurement_noise else starts
        shown = process.readout.matrix
        shown = to_complex(shown[::2]) if shown is not None and weights.is_complex() else shown
        return modes_of(weights[:, :rank], weights[:, rank + process.controls :].sum(1), starts, shown, self.lags - 1)

    @property
    def diagnostics(self) -> dict[str, object]:
        """What says whether inference has converged. It is empty for exact draws.

        Chains give their worst "r_hat" and "effective_sample_size", and their "divergences". SVI gives "converged",
        "steps", "elbo", "pareto_k" and "misfit".
        """
        return {name: value for name, value in self._posterior.notes.items() if name in DIAGNOSTICS}

    def to_arviz(self) -> Any:
        """Hand the posterior to ArviZ, with the chains kept apart. A complex site becomes a real and an imaginary one.

        Returns:
            ArviZ's `InferenceData`, or a `DataTree` from ArviZ 1.
        """
        posterior = self._posterior
        if posterior.weights is None:
            return as_arviz(self.sample_posterior(self.num_draws), 1)
        sites = self._sites(posterior.own("weights"), posterior.own("roots"), posterior.sites())
        has_chains = "r_hat" in posterior.notes and not self.stable
        return as_arviz(sites, cast("int", posterior.notes.get("chains", self.chains)) if has_chains else 1)

    def _sites(self, weights: Tensor, roots: Tensor, others: Sites) -> Sites:
        """Name what `SystemPosterior.sample` returns."""
        if isinstance(self._fitted_as(PosteriorTransition), ReplayedTransition):
            return others
        rank = weights.shape[2]
        weights = self._posterior.shifted(weights, 1)
        sites = {"A": weights[:, :rank].mT, "Sigma": (roots.mT @ roots.conj()).resolve_conj()}
        if weights.shape[1] > rank:
            sites["B"] = weights[:, rank:].mT
        return sites | others
