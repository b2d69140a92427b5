"""Bayesian ridge regression of many outputs on shared features, for a batch of separate problems.

Features are (problem, row, feature) and targets (problem, row, output). A prior is (problem, feature): the
variance of a weight over that of the noise. The outputs share it, as in PP-GP, so one factor serves them all.
"""

from typing import NamedTuple

import torch
from torch import Tensor

from ..data.trajectories import nonzero
from ..support.errors import NumericalError

BLOCKS = 5
#: A prior stays within these multiples of the inverse of its feature's sum of squares.
TIGHTEST = 1e-3
LOOSEST = 1e12


class Ridge(NamedTuple):
    """`root` (problem, feature, feature) is a square root of the weights' covariance over the noise variance."""

    weights: Tensor
    root: Tensor


def _factor(gram: Tensor, prior: Tensor) -> Tensor:
    size = prior.sqrt()
    scaled = gram * size[..., None] * size[..., None, :]
    scaled.diagonal(0, -2, -1).add_(1)
    factor, failed = torch.linalg.cholesky_ex(scaled)
    if failed.any():
        raise NumericalError("The regression's features are too nearly dependent to be solved for. Use fewer lags.")
    return factor


def solve(gram: Tensor, cross: Tensor, prior: Tensor) -> Ridge:
    """The posterior, from XᵀX and Xᵀy."""
    eye = torch.eye(gram.shape[-1], dtype=gram.dtype, device=gram.device)
    root = prior.sqrt()[..., None] * torch.linalg.solve_triangular(_factor(gram, prior), eye, upper=False).mT
    return Ridge(root @ (root.mT @ cross), root)


def by_evidence(x: Tensor, y: Tensor, groups: Tensor, passes: int = 8) -> tuple[Tensor, Tensor]:
    """The prior with one variance for each group of features, by MacKay's updates; and (problem,) its log evidence.

    Args:
        groups: (feature,) the number of each feature's group.
    """
    gram = x.mT @ x
    cross = x.mT @ y
    rows = x.shape[1]
    members = torch.nn.functional.one_hot(groups).to(x.dtype)
    unit = 1 / nonzero(gram.diagonal(0, -2, -1) @ members / members.sum(0).clamp_min(1))
    variance = 100 * rows * unit
    for remaining in range(passes, -1, -1):
        prior = variance[:, groups]
        weights, root = solve(gram, cross, prior)
        misfit = (y - x @ weights).square().sum(1) + (weights.square() / prior[..., None]).sum(1)
        noise = (misfit / rows).clamp_min(1e-28)
        if remaining:
            squares = (weights.square() / noise[:, None]).mean(2) @ members
            determined = (1 - root.square().sum(2) / prior) @ members
            variance = (squares / determined.clamp_min(1e-9)).clamp(TIGHTEST * unit, LOOSEST * unit)
    volume = (root.diagonal(0, -2, -1) / prior.sqrt()).log().sum(1)
    return prior, y.shape[2] * volume - rows / 2 * noise.log().sum(1)


def held_out_errors(x: Tensor, y: Tensor, priors: Tensor, margin: int) -> Tensor:
    """(prior, problem, row, output) errors in each block of rows, of a fit without it and `margin` rows either side.

    Overlapping forecasts share their errors, which misleads both the evidence and leaving one out.
    """
    gram = x.mT @ x
    cross = x.mT @ y
    rows = x.shape[1]
    errors = []
    size = priors.sqrt()[..., None]
    margin = min(margin, rows // (2 * BLOCKS))
    for block in range(BLOCKS):
        start = block * rows // BLOCKS
        stop = (block + 1) * rows // BLOCKS
        near = slice(max(0, start - margin), stop + margin)
        factor = _factor(gram - x[:, near].mT @ x[:, near], priors)
        weights = size * torch.cholesky_solve(size * (cross - x[:, near].mT @ y[:, near]), factor)
        errors.append(y[:, start:stop] - x[:, start:stop] @ weights)
    return torch.cat(errors, 2)
