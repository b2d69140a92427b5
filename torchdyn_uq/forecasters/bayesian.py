"""DMD as a Pyro generative model, with the posterior of A and Σ."""

import copy
from functools import partial
from typing import TYPE_CHECKING, Any

import pyro
import pyro.distributions as dist
import torch
from torch import Tensor

from ..core.process import Process
from ..core.readout import Readout
from ..core.wrapper import beneath
from ..data.trajectories import Trajectories, nonzero, to_real
from ..linear.conjugate import weak_prior
from ..linear.distributions import InverseWishart
from ..linear.gibbs import NOISY_SHARE, Gibbs
from ..linear.inference import Model, Sites, Variational, as_arviz, climb, diagnose, run_nuts
from ..linear.lifts import Dictionary, Lift
from ..linear.posterior import PosteriorTransition, SystemPosterior, spectral_radius
from ..linear.sites import Regression, horseshoe, intercept_shift, matrix_normal, noisy_observations
from ..linear.svd import Rank, decompose, real_matrix, residual_variance
from ..support.checks import choice, count
from ..support.errors import InputError
from ..support.factors import cholesky_or_nan
from ..support.random import RandomSource
from .linear import LinearForecaster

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
        self.use_dictionary(dictionary, degree, centres)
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
        data = data or self._regression(self._posterior)
        _require_real(data)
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

    @staticmethod
    def _regression(posterior: SystemPosterior) -> Regression:
        x = posterior.own("x")
        y = posterior.own("y")
        return Regression(
            x[:, : y.shape[1]], x[:, y.shape[1] :], y, posterior.linked, weak_prior(x, y), posterior.shift
        )

    def reduced(self, data: Trajectories, lift: Lift, rank: Rank, quiet: bool) -> PosteriorTransition:
        """The transition with its coordinates and its regression, and as yet no posterior."""
        pairs = self.lifted_pairs(data, lift)
        svd = decompose(pairs.before, rank, quiet=quiet)
        full = len(svd.values) == pairs.before.shape[1]
        width = data.states.shape[1]
        current, ahead = (pairs.before, pairs.after) if full else (svd.left * svd.values, pairs.after @ svd.right.mH)
        if full and lift.dictionary is None:
            eye = torch.eye(lift.lags * width, dtype=torch.float64, device=ahead.device)
            readout = Readout(eye[:, -width:].clone() if lift.lags > 1 else None, lift.shift)
        else:
            sizes = nonzero(ahead.norm(dim=0))
            back = torch.linalg.pinv(ahead / sizes, rtol=1e-13) / sizes[:, None] @ pairs.newest
            variance = residual_variance(pairs.newest, ahead, back) * len(ahead) / max(1, len(ahead) - len(back))
            readout = Readout(real_matrix(back), lift.shift, variance.sqrt())
        x = to_real(torch.cat([current, pairs.drive], 1))
        posterior = SystemPosterior(x, to_real(ahead).clone(), pairs.origins.diff() == 1, lift.is_complex)
        posterior.shift = lift.shift.repeat(lift.lags) if full and lift.shift is not None else None
        return PosteriorTransition(
            lift, None if full else real_matrix(svd.right.mH), posterior, readout, data.controls.shape[1]
        )

    def _problem(self, transition: PosteriorTransition) -> tuple[Model, Sites]:
        """The model on its data, and where inference starts."""
        data = self._regression(transition.posterior)
        model = partial(self.model, data)
        # Measurement noise puts least squares far from the posterior. A user's prior may have no mode to climb to.
        return model, climb(model, data.guess) if self.measurement_noise and not self._own_prior else data.guess

    def variational_for(self, transition: PosteriorTransition) -> Variational:
        """SVI on the model, which also trains the parameters that a subclass has added."""
        own = (value for name, value in self.named_parameters() if not name.startswith("fit_record."))
        return Variational(*self._problem(transition), self.seed, own)

    def with_posterior(self, transition: PosteriorTransition, sites: Sites | None) -> PosteriorTransition:
        """Give the transition its posterior: these draws, or the exact one."""
        posterior = transition.posterior
        if sites is None:
            posterior.use_exact(self._regression(posterior).conjugate)
        else:
            weights = posterior.shifted(torch.cat([sites[name] for name in ("A", "B") if name in sites], 2).mT, -1)
            others = {name: x for name, x in sites.items() if name not in ("A", "B", "Sigma", "noise")}
            posterior.use_pool(weights, cholesky_or_nan(sites["Sigma"]).mT, sites.get("noise"), others)
        posterior.notes = {"prior": self.prior, "inference": self._method, **posterior.notes}
        if self.stable:
            posterior.keep_stable(self.num_draws, self.seed)
        return transition.changed(posterior=posterior)

    def _inferred(self, transition: PosteriorTransition) -> PosteriorTransition:
        """The transition with its posterior, by the method that the settings name."""
        if self._method == "exact":
            return self.with_posterior(transition, None)
        notes = transition.posterior.notes
        if self._method == "gibbs":
            pairs = self._regression(transition.posterior)
            _require_real(pairs)
            sampler = Gibbs(
                pairs, self.chains, self.seed, sparse=self.prior == "horseshoe", noisy=self.measurement_noise
            )
            sites, diagnostics = diagnose(sampler.run(self.num_draws, self.warmup), 0)
        else:
            variational = self.variational_for(transition)
            if self._method == "svi" or len(variational.free) or len(variational.own):
                variational.optimise(self.svi_steps, self.seed)
                notes.update({name: value.tolist() for name, value in variational.learned().items()})
            if self._method == "svi":
                return self.with_posterior(transition, variational.sample(self.num_draws, self.seed))
            run = self.num_draws, self.warmup, self.chains, self.seed
            sites, diagnostics = run_nuts(variational.model, variational.start, *run)
        notes.update(diagnostics)
        return self.with_posterior(transition, sites)

    def fit_transition(self, data: Trajectories) -> Process:
        """Reduce the data and infer the posterior."""
        return self._inferred(self.reduced(data, self.lift_for(data), self.rank, quiet=False))

    def refit_transition(self, fitted: Process, data: Trajectories) -> Process:
        """The posterior on other data, at the same rank. A sampler makes one short run, which a few chains need."""
        assert isinstance(fitted, PosteriorTransition)
        transition = self.reduced(data, fitted.lift, fitted.posterior.own("y").shape[1], quiet=True)
        if self._method == "exact":
            return self._inferred(transition)
        brief = copy.deepcopy(self, {id(self.fit_record): None})  # SVI trains a subclass's parameters in place
        brief.chains = 1
        brief.num_draws = min(self.num_draws, max(30, self.num_draws // 20))
        brief.warmup = min(self.warmup, max(20, self.warmup // 5))
        brief.svi_steps = min(self.svi_steps, max(50, self.svi_steps // 8))
        return brief._inferred(transition)  # noqa: SLF001

    def conditioned(self, fitted: Process, data: Trajectories) -> Process:
        """A sampler makes its full run, since this posterior is the model's own from now on."""

        def inferred(transition: Process, seen: Trajectories) -> Process:
            assert isinstance(transition, PosteriorTransition)
            rank = transition.posterior.own("y").shape[1]
            twin = copy.deepcopy(self, {id(self.fit_record): None})
            return twin._inferred(self.reduced(self._usable(seen), transition.lift, rank, quiet=True))  # noqa: SLF001

        return beneath(fitted, self._gaps_filled(data), inferred)

    @property
    def _posterior(self) -> SystemPosterior:
        return self.fitted_as(PosteriorTransition).posterior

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
        from .. import plots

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


def _require_real(data: Regression) -> None:
    if data.next.is_complex():
        raise InputError(
            "Only the conjugate prior takes complex data. Give real and imaginary parts as separate columns."
        )
