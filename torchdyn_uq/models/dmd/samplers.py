"""Draws of a `BayesianDMD`'s sites: by Gibbs sampling, batched HMC, Pyro's NUTS or SVI."""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import partial
from typing import TYPE_CHECKING, NamedTuple

from ...inference.diagnostics import Sites, diagnose
from ...inference.hmc import HMC, HMCTuning, usual_chains
from ...inference.potential import Potential
from ...inference.variational import Gaussian, NaturalGradient, importance_diagnostics
from ...support.errors import InputError, warn
from ...support.random import RandomSource
from .gibbs import Gibbs
from .inference import Variational, climb, run_nuts
from .sites import Regression

if TYPE_CHECKING:
    from .bayesian import BayesianDMD

#: Of Gibbs sampling and NUTS, unless the user says.
USUAL_CHAINS = 2
#: HMC's chains pool what they learn, so each round takes only one in so many of the transitions of `warmup`.
WARMUP_SHARE = 12
#: With more unknowns than this, a dense metric costs more than it gains.
MOST_DENSE_UNKNOWNS = 2000
#: Above this rank, HMC on the shipped model of measurement noise is slower than Gibbs sampling.
MOST_NOISY_RANK = 10
#: HMC's metric is a Gaussian approximation, which need only be rough.
ROUGH = NaturalGradient(tolerance=0.2)
ROUGH_STEPS = 60
#: An approximation is warned of if both of these `importance_diagnostics` are passed.
WORST_PARETO_K = 0.7
WORST_MISFIT = 0.2

Notes = dict[str, object]


class Draws(NamedTuple):
    """The sites' (draw, ...) values, the names of the latent ones, the `pyro.param` values, and summary notes."""

    sites: Sites
    latent: list[str]
    learned: Sites
    notes: Notes


@dataclass(frozen=True)
class Run:
    """How much work a sampler does. The fields are `BayesianDMD`'s settings."""

    draws: int
    warmup: int
    chains: int | None
    svi_steps: int
    seed: int
    is_brief: bool = False

    def shortened(self) -> Run:
        """Cut it down to what the few chains of a calibration need."""
        draws = min(self.draws, max(30, self.draws // 20))
        warmup = min(self.warmup, max(20, self.warmup // 5))
        return replace(
            self, draws=draws, warmup=warmup, svi_steps=min(self.svi_steps, max(50, self.svi_steps // 8)), is_brief=True
        )

    @property
    def serial_chains(self) -> int:
        """How many chains a sampler runs that pays for each."""
        return 1 if self.is_brief else self.chains or USUAL_CHAINS


def require_real(data: Regression) -> None:
    """Refuse complex data, which only the conjugate prior takes."""
    if data.next.is_complex():
        raise InputError(
            "Only the conjugate prior takes complex data. Give real and imaginary parts as separate columns."
        )


def variational_for(dmd: BayesianDMD, data: Regression) -> Variational:
    """Set up SVI on the model, which also trains the parameters that a subclass has added."""
    require_real(data)
    model = partial(dmd.model, data)
    # Measurement noise puts least squares far from the posterior. A user's prior may have no mode to climb to.
    start = climb(model, data.guess) if dmd.measurement_noise and not dmd._own_prior else data.guess
    own = (value for name, value in dmd.named_parameters() if not name.startswith("fit_record."))
    return Variational(model, start, dmd.seed, own)


def _diagnosed(grouped: Sites, divergences: int) -> tuple[Sites, Notes]:
    sites, diagnostics = diagnose({name: x for name, x in grouped.items() if name != "next"}, divergences)
    return sites, {"chains": len(next(iter(grouped.values()))), **diagnostics}


def _by_hmc(potential: Potential, start: Gaussian | None, run: Run) -> tuple[Sites, Notes]:
    rng = RandomSource(run.seed, potential.device)
    metric = ROUGH.fit(potential, ROUGH_STEPS, rng, start).gaussian
    chains = run.chains or (usual_chains(run.draws, potential.device) if potential.is_vectorised else USUAL_CHAINS)
    tuning = HMCTuning(rounds=1) if run.is_brief else HMCTuning()
    sampler = HMC(potential, metric, min(chains, run.draws // 4), rng, tuning)
    return _diagnosed(*sampler.run(run.draws, max(1, run.warmup // WARMUP_SHARE), skipped=["next"]))


def _by_svi(potential: Potential, start: Gaussian | None, run: Run) -> tuple[Sites, Notes]:
    rng = RandomSource(run.seed, potential.device)
    method = ROUGH if run.is_brief else NaturalGradient()
    gaussian, steps, error = method.fit(potential, run.svi_steps, rng, start)
    sites = potential.sites(gaussian.points(rng.normal((run.draws, len(gaussian.mean)))))
    found = importance_diagnostics(potential, gaussian, rng)
    if not error < method.tolerance:
        warn(
            f"SVI has not converged in {steps} steps: the guide is still about {error:.2g} standard deviations from "
            "its best. Raise svi_steps, or use inference='hmc'."
        )
    elif found["pareto_k"] > WORST_PARETO_K and found["misfit"] > WORST_MISFIT:
        warn(
            f"The posterior is far from Gaussian (Pareto k is {found['pareto_k']:.2g}), so SVI may make it too narrow. "
            "Use inference='hmc'."
        )
    sites.pop("next", None)
    return sites, {"converged": error < method.tolerance, "steps": steps, **found}


def _suitable_method(dmd: BayesianDMD, potential: Potential) -> str:
    """Turn an open choice from HMC to NUTS, where a batch would gain nothing."""
    if dmd.inference != "auto":
        return dmd._method
    if not potential.is_vectorised:
        warn(
            f"{type(dmd).__name__}.model cannot run as a batch, so Pyro's NUTS samples it, which is far slower. Keep "
            "the sites' values out of `if`, `.item()` and NumPy, or set inference='nuts'."
        )
    return "hmc" if potential.is_vectorised and len(potential.start) <= MOST_DENSE_UNKNOWNS else "nuts"


def draw_sites(dmd: BayesianDMD, data: Regression, *, brief: bool, trained: Variational | None) -> Draws:
    """Sample the model's posterior. Any parameters that it has are trained first, unless they are `trained`."""
    require_real(data)
    run = Run(dmd.num_draws, dmd.warmup, dmd.chains, dmd.svi_steps, dmd.seed)
    run = run.shortened() if brief else run
    is_large = dmd.inference == "auto" and not dmd._own_prior and data.next.shape[1] > MOST_NOISY_RANK
    if dmd._method == "gibbs" or is_large:
        sampler = Gibbs(data, run.serial_chains, run.seed, sparse=dmd.prior == "horseshoe", noisy=dmd.measurement_noise)
        sites, notes = _diagnosed(sampler.run(run.draws, run.warmup), 0)
        return Draws(sites, list(sites), {}, {"prior": dmd.prior, "inference": "gibbs", **notes})
    variational = trained or variational_for(dmd, data)
    if trained is None:
        variational.train_parameters(run.svi_steps, run.seed)
    potential = variational.potential()
    method = _suitable_method(dmd, potential)
    if method == "nuts":
        lengths = run.draws, run.warmup, run.serial_chains
        sites, notes = _diagnosed(*run_nuts(variational.model, variational.start, *lengths, run.seed))
    else:
        sites, notes = (_by_hmc if method == "hmc" else _by_svi)(potential, variational.gaussian(), run)
    learned = {name: value.detach().clone() for name, value in variational.learned().items()}
    shown = {name: value.tolist() for name, value in learned.items()}
    return Draws(sites, potential.latent, learned, {"prior": dmd.prior, "inference": method, **shown, **notes})
