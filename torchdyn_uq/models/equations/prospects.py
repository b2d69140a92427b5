"""Quick regressions that say whether a search for equations is worth its time."""

import math

import torch
from torch import Tensor

from ...core.noise import hat_functions
from ...data.gaps import interpolate_gaps
from ...data.trajectories import Trajectories, thin_to
from ...flows.latent import MOST_ROWS
from ...gp.encoding import Encoding
from ...gp.features import Monomials
from ...gp.regression import affine_fit
from ...support.errors import NumericalError

#: The earlier rows that must add nothing to the last one.
LAGS = 8
#: There must be so many rows for each coefficient of the largest regression.
ROWS_TO_A_COEFFICIENT = 5
#: Errors count as white if those of successive rows are less correlated than this.
WHITE = 0.35


def _schwarz_criterion(x: Tensor, steps: Tensor) -> float:
    """Return the log evidence of a regression, by the Bayesian information criterion."""
    misfit = affine_fit(x, steps)[1].square().mean(0).clamp_min(1e-300).log().sum()
    return -float(len(x) * misfit + x.shape[1] * steps.shape[1] * math.log(len(x))) / 2


def looks_like_relaxation(data: Trajectories) -> bool:
    """Say whether one run is white noise round a curve that is ever slower, as when a system settles."""
    if len(data.lengths) > 1 or len(data) > MOST_ROWS:
        return False
    y = Encoding.of(data).standard(interpolate_gaps(data).states)
    octaves = (data.depths + 1).to(y.dtype).log2()[:, None]
    knots = torch.linspace(0, math.log2(len(y)), round(1.5 * math.log2(len(y))), dtype=y.dtype, device=y.device)
    curve = hat_functions(octaves, knots[None])[:, 0, 1:]
    errors = affine_fit(curve, y)[1]
    is_white = (errors[1:] * errors[:-1]).sum(0) <= WHITE * errors.square().sum(0)
    return bool(is_white.all()) and _schwarz_criterion(curve, y) > _schwarz_criterion(curve[:, :0], y)


def looks_like_diffusion(data: Trajectories, degree: int) -> bool:
    """Say whether a polynomial of the last row explains the steps better than a line, and than with earlier rows."""
    rows = thin_to(data.origins(LAGS), MOST_ROWS)
    encoding = Encoding.of(data)
    window = encoding.standard(data.windows(rows, LAGS))
    inputs = torch.cat([window[:, -1], encoding.standard_controls(data.controls[rows])], 1)
    polynomial = Monomials.up_to(degree, inputs.shape[1], inputs.device)(inputs)[:, 1:]
    with_past = torch.cat([polynomial, window[:, :-1].flatten(1)], 1)
    if len(rows) < ROWS_TO_A_COEFFICIENT * with_past.shape[1]:
        return False
    steps = encoding.standard(data.states[rows + 1]) - window[:, -1]
    try:
        line, curve, remembering = (_schwarz_criterion(x, steps) for x in (inputs, polynomial, with_past))
    except NumericalError:
        return False
    return curve > max(line, remembering)
