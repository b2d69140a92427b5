"""From some rows to the posterior of a `BayesianDMD`: exactly, or by Gibbs sampling, NUTS or SVI."""

from __future__ import annotations

from functools import partial
from typing import TYPE_CHECKING

import torch

from ...core.readout import Readout
from ...data.trajectories import Trajectories, nonzero, to_real
from ...inference.diagnostics import Sites, diagnose
from ...linear.svd import decompose, real_matrix, residual_variance
from ...support.errors import InputError
from ...support.factors import cholesky_or_nan
from .conjugate import weak_prior
from .gibbs import Gibbs
from .inference import Model, Variational, climb, run_nuts
from .posterior import PosteriorTransition, SystemPosterior
from .sites import Regression

if TYPE_CHECKING:
    from .bayesian import BayesianDMD


def require_real(data: Regression) -> None:
    """Refuse complex data, which only the conjugate prior takes."""
    if data.next.is_complex():
        raise InputError(
            "Only the conjugate prior takes complex data. Give real and imaginary parts as separate columns."
        )


def regression_of(posterior: SystemPosterior) -> Regression:
    """Return the pairs as the Pyro model takes them."""
    x = posterior.own("x")
    y = posterior.own("y")
    return Regression(x[:, : y.shape[1]], x[:, y.shape[1] :], y, posterior.linked, weak_prior(x, y), posterior.shift)


def reduce_data(dmd: BayesianDMD, data: Trajectories, like: PosteriorTransition | None = None) -> PosteriorTransition:
    """Find a transition's coordinates and its regression, with as yet no posterior. `like` gives the lift and rank."""
    lift = dmd._lift_for(data) if like is None else like.lift
    rank = dmd.rank if like is None else like.posterior.own("y").shape[1]
    pairs = dmd._lifted_pairs(data, lift)
    svd = decompose(pairs.before, rank, quiet=like is not None)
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


def _problem(dmd: BayesianDMD, transition: PosteriorTransition) -> tuple[Model, Sites]:
    """Return the model on its data, and where inference starts."""
    data = regression_of(transition.posterior)
    model = partial(dmd.model, data)
    # Measurement noise puts least squares far from the posterior. A user's prior may have no mode to climb to.
    return model, climb(model, data.guess) if dmd.measurement_noise and not dmd._own_prior else data.guess


def variational_for(dmd: BayesianDMD, transition: PosteriorTransition) -> Variational:
    """Set up SVI on the model, which also trains the parameters that a subclass has added."""
    own = (value for name, value in dmd.named_parameters() if not name.startswith("fit_record."))
    return Variational(*_problem(dmd, transition), dmd.seed, own)


def with_posterior(dmd: BayesianDMD, transition: PosteriorTransition, sites: Sites | None) -> PosteriorTransition:
    """Give the transition its posterior: these draws, or the exact one."""
    posterior = transition.posterior
    if sites is None:
        posterior.use_exact(regression_of(posterior).conjugate)
    else:
        weights = posterior.shifted(torch.cat([sites[name] for name in ("A", "B") if name in sites], 2).mT, -1)
        others = {name: x for name, x in sites.items() if name not in ("A", "B", "Sigma", "noise")}
        posterior.use_pool(weights, cholesky_or_nan(sites["Sigma"]).mT, sites.get("noise"), others)
    posterior.notes = {"prior": dmd.prior, "inference": dmd._method, **posterior.notes}
    if dmd.stable:
        posterior.keep_stable(dmd.num_draws, dmd.seed)
    return transition.changed(posterior=posterior)


def infer_posterior(dmd: BayesianDMD, transition: PosteriorTransition) -> PosteriorTransition:
    """Infer the posterior, by the method that the settings name."""
    if dmd._method == "exact":
        return with_posterior(dmd, transition, None)
    notes = transition.posterior.notes
    if dmd._method == "gibbs":
        pairs = regression_of(transition.posterior)
        require_real(pairs)
        sampler = Gibbs(pairs, dmd.chains, dmd.seed, sparse=dmd.prior == "horseshoe", noisy=dmd.measurement_noise)
        sites, diagnostics = diagnose(sampler.run(dmd.num_draws, dmd.warmup), 0)
    else:
        variational = variational_for(dmd, transition)
        if dmd._method == "svi" or len(variational.free) or len(variational.own):
            variational.optimise(dmd.svi_steps, dmd.seed)
            notes.update({name: value.tolist() for name, value in variational.learned().items()})
        if dmd._method == "svi":
            return with_posterior(dmd, transition, variational.sample(dmd.num_draws, dmd.seed))
        run = dmd.num_draws, dmd.warmup, dmd.chains, dmd.seed
        sites, diagnostics = run_nuts(variational.model, variational.start, *run)
    notes.update(diagnostics)
    return with_posterior(dmd, transition, sites)
