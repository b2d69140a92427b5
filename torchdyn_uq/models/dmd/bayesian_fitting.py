"""From some rows to the posterior of a `BayesianDMD`, and to the process that forecasts with it."""

from __future__ import annotations

from typing import TYPE_CHECKING

import torch

from ...core.readout import Readout
from ...data.trajectories import Trajectories, nonzero, to_real
from ...forecasting.estimator import unfitted_copy
from ...linear.svd import decompose, real_matrix, residual_variance
from ...support.errors import InputError, warn
from ...support.factors import cholesky_or_nan
from .inference import Variational
from .posterior import PosteriorTransition, SystemPosterior
from .regression_checks import REGRESSION
from .replay import CannotReplayError, has_linear_sites, is_linear_gaussian, plan_replay
from .replayed_process import ReplayedTransition, with_parameters
from .samplers import Draws, draw_sites
from .sites import Regression
from .stability import STABILITY, with_stationary_prior

if TYPE_CHECKING:
    from .bayesian import BayesianDMD

#: The note of a model that could not be rolled forward.
IGNORED = "forecasts leave out the rest of the model"


def reduce_data(dmd: BayesianDMD, data: Trajectories, like: PosteriorTransition | None = None) -> PosteriorTransition:
    """Find a transition's coordinates and its regression, with as yet no posterior. `like` gives the lift and rank."""
    lift = dmd._lift_for(data) if like is None else dmd._lift_like(like.lift, data)
    rank = dmd.rank if like is None else like.posterior.own("y").shape[1]
    pairs = dmd._lifted_pairs(data, lift)
    svd = decompose(pairs.before, rank, quiet=like is not None)
    full = len(svd.values) == pairs.before.shape[1]
    width = data.states.shape[1]
    current, ahead = (pairs.before, pairs.after) if full else (svd.left * svd.values, pairs.after @ svd.right.mH)
    if like is None:
        REGRESSION.check_rank(current, pairs.drive, ahead)
    if full and lift.dictionary is None:
        eye = torch.eye(lift.lags * width, dtype=torch.float64, device=ahead.device)
        readout = Readout(eye[:, -width:].clone() if lift.lags > 1 else None, lift.shift)
    else:
        sizes = nonzero(ahead.norm(dim=0))
        back = torch.linalg.pinv(ahead / sizes, rtol=1e-13) / sizes[:, None] @ pairs.newest
        variance = residual_variance(pairs.newest, ahead, back) * len(ahead) / max(1, len(ahead) - len(back))
        readout = Readout(real_matrix(back), lift.shift, variance.sqrt())
    x = to_real(torch.cat([current, pairs.drive], 1))
    rows = data.numbers.to(x.device)[pairs.origins]
    posterior = SystemPosterior(x, to_real(ahead).clone(), pairs.origins.diff() == 1, lift.is_complex, rows=rows)
    posterior.shift = lift.shift.repeat(lift.lags) if full and lift.shift is not None else None
    return PosteriorTransition(
        lift, None if full else real_matrix(svd.right.mH), posterior, readout, data.controls.shape[1]
    )


def _linear_process(dmd: BayesianDMD, reduced: PosteriorTransition, draws: Draws) -> PosteriorTransition:
    """Make the process of the sites "A", "B", "Sigma" and "noise"."""
    posterior = reduced.posterior.changed(notes=draws.notes)
    others = dict(draws.sites)
    weights = torch.cat([others.pop(name).double() for name in ("A", "B") if name in others], 2).mT
    roots = cholesky_or_nan(others.pop("Sigma").double()).mT
    noises = others.pop("noise", None) if dmd.measurement_noise else None
    others.pop("A_white", None)
    posterior.use_pool(posterior.shifted(weights, -1), roots, noises, others)
    return reduced.changed(posterior=posterior)


def _own_process(dmd: BayesianDMD, reduced: PosteriorTransition, data: Regression, draws: Draws) -> PosteriorTransition:
    """Make the process of a user's model. It is replayed, unless only its prior is unusual."""
    model = with_parameters(dmd.model, draws.learned)
    draw = {name: values[-1] for name, values in draws.sites.items()}
    if is_linear_gaussian(model, data, draw, draws.latent, dmd.measurement_noise):
        return _linear_process(dmd, reduced, draws)
    try:
        shared, offset = plan_replay(model, data, {name: draw[name] for name in draws.latent})
    except CannotReplayError as reason:
        message = f"{type(dmd).__name__}.model cannot be rolled forward: {reason}"
        if not has_linear_sites(data, draw):
            raise InputError(message) from reason.__cause__
        warn(f"{message} Until then, forecasts use its sites A, B and Sigma alone, as in a plain BayesianDMD.")
        return _linear_process(dmd, reduced, draws._replace(notes=draws.notes | {IGNORED: True}))
    parts = reduced.saved_settings() | {"posterior": reduced.posterior.changed(notes=draws.notes)}
    process = ReplayedTransition(
        **parts, model=unfitted_copy(dmd), learned=draws.learned, shared_sites=shared, offset=offset
    )
    weights = process.replay(draws.sites).tangents()
    process.posterior.use_pool(weights, weights[:, :0], None, draws.sites)
    return process


def _process_for(
    dmd: BayesianDMD, reduced: PosteriorTransition, data: Regression, brief: bool, trained: Variational | None = None
) -> PosteriorTransition:
    """Infer the posterior given some pairs, by the method that the settings name."""
    if dmd._method == "exact":
        posterior = reduced.posterior.changed(notes={"prior": dmd.prior, "inference": "exact"})
        posterior.use_exact(data.conjugate)
        return reduced.changed(posterior=posterior)
    draws = draw_sites(dmd, data, brief=brief, trained=trained)
    return _own_process(dmd, reduced, data, draws) if dmd._own_prior else _linear_process(dmd, reduced, draws)


def infer_posterior(
    dmd: BayesianDMD, reduced: PosteriorTransition, *, brief: bool = False, trained: Variational | None = None
) -> PosteriorTransition:
    """Give a transition from `reduce_data` its posterior.

    Args:
        brief: make a short run, for calibration.
        trained: a guide and the model's parameters, if those have been trained already.
    """
    data = reduced.posterior.regression()
    process = _process_for(dmd, reduced, data, brief, trained)
    if not dmd.stable or process.posterior.keep_stable(dmd.num_draws, dmd.seed):
        return process
    STABILITY.refuse_growth(data)
    for strength in STABILITY.strengths(data, dmd.seed):
        process = _process_for(dmd, reduced, with_stationary_prior(data, strength), brief)
        if process.posterior.keep_stable(dmd.num_draws, dmd.seed):
            process.posterior.notes["strength of the stationary prior"] = float(f"{strength:.3g}")
            return process
    raise InputError(
        "Too few of this model's draws are stable, even under a stationary prior. Use stable=False, or give A a prior "
        "that keeps it stable."
    )
