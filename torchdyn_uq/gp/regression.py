"""Bayesian linear regression: the one solver behind every model that is linear in some features.

    y = X w + ε,    ε ~ N(0, σ² I),    w ~ N(0, σ² diag(prior))

All outputs share the prior, as they share the kernel in PP-GP, so one Cholesky factor serves them all. Leading axes
are a batch of separate problems: X is (..., row, feature), y is (..., row, output) and a prior is (..., feature).

The prior is estimated by the evidence approximation (MacKay, "Bayesian interpolation", 1992).
"""

import math
from itertools import pairwise
from typing import NamedTuple

import torch
from torch import Tensor

from ..data.trajectories import nonzero
from ..support import matrix_loops
from ..support.errors import NumericalError
from ..support.factors import cholesky_or_nan, triangular_inverse
from ..support.lanes import WIDTH, scratch
from ..support.operators import as_array, operator

DEPENDENT = "The regression's features are too nearly dependent to be solved for. Use fewer of them."
#: A Gram matrix of fewer multiplications is not worth compiling for.
COMPILED_PRODUCTS = 4_000_000


def _compiled_gram(x: Tensor) -> Tensor | None:
    """Half the arithmetic, on one thread."""
    rows, columns = x.shape[-2:]
    if x.numel() * columns < COMPILED_PRODUCTS or columns < 4 * WIDTH or torch.get_num_threads() > 1:
        return None
    panels = 2 * math.ceil(columns / (2 * WIDTH))
    out = x.new_empty(*x.shape[:-2], columns, columns)
    for matrix, result in zip(as_array(x).reshape(-1, rows, columns), out.view(-1, columns, columns), strict=True):
        room = scratch(panels, matrix_loops.PANEL_ROWS), scratch(WIDTH * panels, panels)
        matrix_loops.gram(matrix, *room, result.numpy())
    return out


@operator(_compiled_gram)
def gram_matrix(x: Tensor) -> Tensor:
    """XᵀX."""
    return x.mT @ x


class WeightPosterior(NamedTuple):
    """w ~ N(mean, σ² root rootᵀ).

    Attributes:
        mean: (..., feature, output).
        root: (..., feature, feature), upper triangular.
        prior: (..., feature).
    """

    mean: Tensor
    root: Tensor
    prior: Tensor

    def well_determined_share(self) -> Tensor:
        """(..., feature) MacKay's γ: 1 for a weight that the data settles, and 0 for one that the prior does."""
        return 1 - self.root.square().sum(-1) / self.prior

    def log_occam_factor(self) -> Tensor:
        """(...,) the log of the posterior's volume over the prior's, for one output."""
        return (self.root.diagonal(0, -2, -1) / self.prior.sqrt()).log().sum(-1)


class Precision(NamedTuple):
    """XᵀX + diag(1 / prior), as its Cholesky factor for weights in units of their prior standard deviations."""

    factor: Tensor
    prior_sd: Tensor

    @classmethod
    def of(cls, gram: Tensor, prior: Tensor, *, checked: bool = True) -> "Precision":
        """From XᵀX. Unless it is `checked`, for which a device must be waited for, a failure leaves NaN."""
        prior_sd = prior.sqrt()
        precision = (gram * prior_sd[..., None]).mul_(prior_sd[..., None, :])
        precision.diagonal(0, -2, -1).add_(1)
        if not checked:
            return cls(cholesky_or_nan(precision), prior_sd)
        factor, failed = torch.linalg.cholesky_ex(precision)
        if failed.any():
            raise NumericalError(DEPENDENT)
        return cls(factor, prior_sd)

    def solve(self, cross: Tensor) -> Tensor:
        """The posterior mean for Xᵀy, (..., feature, output). It costs far less than `root`."""
        # LAPACK is quicker with the factor on the right.
        rows = (self.prior_sd[..., None] * cross).mT
        half = torch.linalg.solve_triangular(self.factor.mT, rows, upper=True, left=False)
        whole: Tensor = torch.linalg.solve_triangular(self.factor, half, upper=False, left=False)
        return self.prior_sd[..., None] * whole.mT

    def root(self) -> Tensor:
        """A square root of the posterior covariance."""
        return self.prior_sd[..., None] * triangular_inverse(self.factor).mT


def solve(gram: Tensor, cross: Tensor, prior: Tensor, *, checked: bool = True) -> WeightPosterior:
    """The posterior, from XᵀX and Xᵀy."""
    root = Precision.of(gram, prior, checked=checked).root()
    return WeightPosterior(root @ (root.mT @ cross), root, prior)


def regress(x: Tensor, y: Tensor, prior: Tensor, *, checked: bool = True) -> WeightPosterior:
    """The posterior, from X and y."""
    return solve(gram_matrix(x), x.mT @ y, prior, checked=checked)


def ridge(x: Tensor, y: Tensor, penalty: float, *, checked: bool = True) -> tuple[Tensor, Tensor]:
    """The weights that minimise |y − X w|² + penalty · |w|², and their residuals."""
    weights = regress(x, y, x.new_full(x.shape[-1:], 1 / penalty), checked=checked).mean
    return weights, y - x @ weights


def affine_fit(x: Tensor, y: Tensor, penalty: float = 1e-9) -> tuple[Tensor, Tensor]:
    """`ridge` with a constant as the first feature, and with `penalty` for each row."""
    return ridge(torch.nn.functional.pad(x, (1, 0), value=1.0), y, penalty * len(x))


def gauss_newton(gram: Tensor, weights: Tensor, prior: Tensor) -> WeightPosterior:
    """The posterior of a nonlinear model's weights (weight,), whose errors e are linearised as e + J (w − weights).

    Args:
        gram: that of [J, e].
    """
    gradient = gram[:-1, -1] + weights / prior
    step = solve(gram[:-1, :-1], -gradient[:, None], prior)
    return step._replace(mean=weights + step.mean[:, 0])


def updated_prior(squares: Tensor, determined: Tensor, groups: Tensor) -> Tensor:
    """MacKay's update: a group's variance is the sum of its squared weights, over how many of them the data settles.

    Args:
        squares, determined: (..., feature) the squared weights in units of σ², and their γ.
        groups: (feature,) the number of each feature's group.
    """
    return group_sums(squares, groups) / group_sums(determined, groups).clamp_min(1e-9)


def group_sums(values: Tensor, groups: Tensor) -> Tensor:
    """(..., feature) the sum over each feature's group."""
    places = torch.searchsorted(groups.sort().values, groups)  # they are below the number of features
    return torch.zeros_like(values).index_add(-1, places, values)[..., places]


def maximise_evidence(
    x: Tensor, y: Tensor, groups: Tensor, passes: int = 8, limits: tuple[float, float] = (1e-3, 1e12)
) -> tuple[Tensor, Tensor]:
    """The prior with one variance for each group of features, and (...,) its log evidence.

    Args:
        limits: a variance stays within these multiples of the inverse of its features' sum of squares.
    """
    gram = gram_matrix(x)
    cross = x.mT @ y
    rows = x.shape[-2]
    sums_of_squares = gram.diagonal(0, -2, -1)
    unit = 1 / nonzero(group_sums(sums_of_squares, groups) / group_sums(torch.ones_like(sums_of_squares), groups))
    prior = 100 * rows * unit
    for remaining in range(passes, -1, -1):
        posterior = solve(gram, cross, prior, checked=False)
        misfit = (y - x @ posterior.mean).square().sum(-2) + (posterior.mean.square() / prior[..., None]).sum(-2)
        noise = (misfit / rows).clamp_min(1e-28)
        if remaining:
            squares = (posterior.mean.square() / noise[..., None, :]).mean(-1)
            prior = updated_prior(squares, posterior.well_determined_share(), groups).clamp(
                limits[0] * unit, limits[1] * unit
            )
    if noise.isnan().any():
        raise NumericalError(DEPENDENT)
    return prior, y.shape[-1] * posterior.log_occam_factor() - rows / 2 * noise.log().sum(-1)


class BlockedRegression:
    """A regression on blocks of rows, each of which is predicted without itself and `margin` rows on either side.

    Overlapping forecasts share their errors, which misleads both the evidence and leaving one row out.
    """

    def __init__(self, x: Tensor, y: Tensor, margin: int, blocks: int = 5) -> None:
        rows = x.shape[-2]
        margin = min(margin, rows // (2 * blocks))
        edges = [block * rows // blocks for block in range(blocks + 1)]
        left_out = [(max(0, start - margin), min(rows, stop + margin)) for start, stop in pairwise(edges)]

        # XᵀX and Xᵀy of the rows before each cut, so that no row is multiplied twice.
        grams = {0: x.new_zeros(())}
        crosses = {0: x.new_zeros(())}
        for start, stop in pairwise(sorted({cut for cuts in left_out for cut in cuts})):
            part = x[..., start:stop, :]
            grams[stop] = gram_matrix(part).add_(grams[start])
            crosses[stop] = (part.mT @ y[..., start:stop, :]).add_(crosses[start])
        self.gram = grams[rows]
        self.cross = crosses[rows]
        self.blocks = [(x[..., start:stop, :], y[..., start:stop, :]) for start, stop in pairwise(edges)]
        self.rests = [
            ((self.gram - grams[last]).add_(grams[first]), (self.cross - crosses[last]).add_(crosses[first]))
            for first, last in left_out
        ]

    def mean(self, prior: Tensor) -> Tensor:
        """The posterior mean from all the rows."""
        return Precision.of(self.gram, prior).solve(self.cross)

    def errors(self, prior: Tensor) -> Tensor:
        """Return the held-out errors, (..., row, output)."""
        weights = (Precision.of(gram, prior).solve(cross) for gram, cross in self.rests)
        return torch.cat([y - x @ own for (x, y), own in zip(self.blocks, weights, strict=True)], -2)
