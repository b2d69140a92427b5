"""Draws of a PP-GP's whole posterior function, one for each chain.

The posterior is drawn jointly at some anchors, and the GP is conditioned on the data and that draw together. What
comes out is a mean, which needs no variance to follow. Near the anchors it has the posterior's covariance. Away
from them it has too little, and `residual_sd` says by how much.
"""

from typing import NamedTuple

import torch
from torch import Tensor
from torch.linalg import solve_triangular

from ..support.checks import require_memory
from ..support.errors import NumericalError
from ..support.random import RandomSource
from ..support.threads import shared_out
from .kernels import diagonal, evaluate
from .marginal import Marginal, nugget_floor
from .prediction import Function, Terms

ANCHORS = 200
#: The anchors are chosen from this many times as many points.
POOL = 4
#: `residual_sd` costs as much as several steps. After each this many renewals it is measured less often, down to one in
#: the second number.
CLOSE_RENEWALS = 12
SPARSEST = 6


class Anchors(NamedTuple):
    """The kernel's inputs there, `Posterior.project`'s v and u, and the factor of their posterior correlation."""

    features: Tensor
    v: Tensor
    u: Tensor
    factor: Tensor


class Functions(NamedTuple):
    """`values` takes inputs of which consecutive ones share a chain. `scale`, (chain, 1, output), is each one's σ."""

    values: Function
    terms: Terms
    scale: Tensor
    anchors: Anchors


def _posterior_at(gp: Marginal, x: Tensor) -> tuple[Tensor, Tensor, Tensor, Tensor]:
    """The kernel's inputs, v, u, and the posterior correlation of each point with itself."""
    posterior = gp.current_posterior()
    features = gp.features_of(x)
    v, u = posterior.project(evaluate(gp.covar_module, features, posterior.features), gp.basis(x))
    return features, v, u, (diagonal(gp.covar_module, features) - v.square().sum(1)).clamp_min(0) + u.square().sum(1)


def anchors_along(gp: Marginal, path: Tensor, size: int = ANCHORS) -> Anchors:
    """Anchors among the inputs (lead, point, input) of plug-in paths. Early and uncertain ones matter most."""
    leads, points = path.shape[:2]
    rows = torch.arange(leads * points, device=path.device)
    if len(rows) > POOL * size:
        spaced = torch.arange(POOL * size, dtype=path.dtype, device=path.device)
        # Leads thin out as their square root, and the golden ratio spreads the points at each.
        rows = (spaced.div(POOL * size).square() * leads).long() * points + (spaced * 0.618034 % 1 * points).long()
    features, v, u, variance = _posterior_at(gp, path.flatten(0, 1)[rows])
    if len(rows) > size:
        mass = (variance.detach() + 1e-300).pow(0.25).cumsum(0)
        steps = (torch.arange(size, dtype=mass.dtype, device=mass.device) + 0.5) / size
        features, v, u, variance = (x[torch.searchsorted(mass, steps * mass[-1])] for x in (features, v, u, variance))
    correlation = evaluate(gp.covar_module, features, features) - v @ v.mT + u @ u.mT
    # A draw is pinned no more tightly than rounding allows. What that gives up is counted in `residual_sd`.
    for slack in (1.0, 1e2, 1e4):
        loose = slack * (4 * nugget_floor(len(gp.x)) * diagonal(gp.covar_module, features) + 1e-5 * variance)
        factor, failed = torch.linalg.cholesky_ex(correlation + torch.diag(loose))
        if factor.is_meta or not failed:
            return Anchors(features, v, u, factor)
    raise NumericalError("The posterior cannot be drawn jointly along this path. Use draws='independent'.")


def draw_functions(
    gp: Marginal, anchors: Anchors, chains: int, rng: RandomSource, mixing: Tensor | None = None
) -> Functions:
    """One function for each chain. `mixing`, (output, output), is a root of the outputs' correlation."""
    posterior = gp.current_posterior()
    outputs = gp.y.shape[1]
    size = len(gp.x) + len(anchors.factor)
    remedy = "Use fewer samples, or draws='independent'."
    require_memory(3 * chains * size * outputs, f"Drawing {chains:,} functions", remedy, gp.x.device)
    half = gp.x.new_full((chains, 1, outputs if mixing is None else 1), gp.df / 2)
    scale = (posterior.variances * half / rng.gamma(half)).clamp_min(1e-300).sqrt()
    white = rng.scaled(rng.normal((chains, outputs, len(anchors.factor))))
    white = scale.mT * (white if mixing is None else mixing @ white)
    # Rows: what each standard normal adds to the weights of the anchors, the trend and the training points.
    own = solve_triangular(anchors.factor, torch.diag(torch.ones_like(anchors.factor[0])), upper=False)
    through = own @ anchors.u
    trend = solve_triangular(posterior.r.mT, through, upper=False, left=False)
    known = -solve_triangular(posterior.factor, own @ anchors.v + through @ posterior.q.mT, upper=False, left=False)
    mean = torch.nn.functional.pad(posterior.weights.mT, (0, len(own)))
    weights = (white @ torch.cat([known, own], 1)).add_(mean).mT
    centres = torch.cat([posterior.features, anchors.features])
    terms = Terms(centres, weights, posterior.coefficients + (white @ trend).mT)
    return Functions(gp.expansion(terms), terms, scale, anchors)


def is_measured(renewal: int) -> bool:
    """Whether `residual_sd` is measured anew at the renewal with this number, from 0."""
    return renewal % min(1 + renewal // CLOSE_RENEWALS, SPARSEST) == 0


def residual_sd(gp: Marginal, functions: Functions, x: Tensor) -> Tensor:
    """(point, output) the posterior standard deviation that the draws lack at some inputs."""
    anchors = functions.anchors

    def variances(block: Tensor) -> Tensor:
        features, v, u, variance = _posterior_at(gp, block)
        shared = evaluate(gp.covar_module, features, anchors.features) - v @ anchors.v.mT + u @ anchors.u.mT
        return variance - solve_triangular(anchors.factor.mT, shared, upper=True, left=False).square().sum(1)

    parts = shared_out(variances, x.split(gp.block_rows()))
    lacking = torch.cat(parts).clamp_min(1e-300).sqrt().reshape(len(functions.scale), -1, 1)
    return (lacking * functions.scale).flatten(0, 1)
