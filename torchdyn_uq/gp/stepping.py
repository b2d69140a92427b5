"""Runge-Kutta steps of a PP-GP's field as one compiled loop, so that threads meet once a step and not at each stage.

It serves the default kernel with a constant or linear trend. `VectorFieldTransition` has the torch path.
"""

from typing import Self

import numpy as np
import torch
from numpy import ndarray
from torch import Tensor

from ..support.compiling import as_array, compiled, over_rows
from . import separable
from .kernels import is_separable
from .marginal import Marginal
from .prediction import Terms

Arrays = tuple[ndarray, ndarray, ndarray, ndarray]


@compiled()
def _steps(
    given: ndarray, error: ndarray, dt: float, reading: Arrays, sums: Arrays, out: ndarray, start: int, stop: int
) -> None:
    """out (chain, state), for some rows of `given`, which holds states and then controls."""
    index, centre, scale, trend = reading
    gain, reach, tables, weights = sums
    sites, inputs = index.shape
    outputs = trend.shape[1]
    members = len(given) // len(trend)
    points = np.empty((len(given) * sites, inputs))
    slopes = np.empty((len(given) * sites, outputs))
    at = given[start:stop].copy()
    for stage in range(4):
        for chain in range(start, stop):
            for site in range(sites):
                i = chain * sites + site
                for j in range(inputs):
                    points[i, j] = (at[chain - start, index[site, j]] - centre[j]) / scale[j]
                for k in range(outputs):
                    slopes[i, k] = trend[chain // members, k, 0] + error[chain, site * outputs + k]
                    for j in range(inputs):
                        slopes[i, k] += trend[chain // members, k, 1 + j] * points[i, j]
        separable.add_sums(points, gain, reach, tables, weights, slopes, start * sites, stop * sites)
        share = (1 / 6, 1 / 3, 1 / 3, 1 / 6)[stage]
        onward = (0.5, 0.5, 1.0, 0.0)[stage]
        for chain in range(start, stop):
            for site in range(sites):
                for k in range(outputs):
                    column = site * outputs + k
                    change = dt * slopes[chain * sites + site, k]
                    out[chain, column] += share * change
                    at[chain - start, column] = given[chain, column] + onward * change


class Stepper:
    """The steps of the functions with these terms.

    Args:
        index: (site, input) the columns, of the states and then the controls, that each site reads.
        centre, scale: (input,) that standardise those.
    """

    def __init__(self, gp: Marginal, terms: Terms, index: Tensor, centre: Tensor, scale: Tensor) -> None:
        kernel = gp.covar_module
        shift = gp.current_posterior().shift
        groups = len(terms.weights)
        self.sums = separable.Sums(kernel.scaled(terms.centres), terms.weights, kernel.gain())
        corners = (shift + torch.nn.functional.pad(torch.diag(torch.ones_like(shift)), (0, 0, 1, 0))).repeat(groups, 1)
        trend = gp.basis.adding(terms.trend)(corners, corners.new_zeros(len(corners), self.sums.outputs))
        trend = trend.unflatten(0, (groups, -1)).mT
        trend = torch.cat([trend[..., :1], trend[..., 1:] - trend[..., :1]], 2)
        self.reading = tuple(map(as_array, (index, centre + shift * scale, scale, trend)))

    @classmethod
    def of(cls, gp: Marginal, terms: Terms, index: Tensor, centre: Tensor, scale: Tensor) -> Self | None:
        """One, if this path serves."""
        plain = gp.is_fused(terms.weights) and gp.basis.trend in ("zero", "constant", "linear")
        return cls(gp, terms, index, centre, scale) if plain and is_separable(gp.covar_module, terms.centres) else None

    def __call__(self, states: Tensor, controls: Tensor, error: Tensor, dt: float) -> Tensor:
        """The states (chain, state) after a step of length `dt`, with `error` added to the field."""
        out = np.zeros(states.shape)
        work = 4 * len(self.reading[0]) * self.sums.centres
        given = map(as_array, (torch.cat([states, controls], 1), error))
        over_rows(_steps, len(out), work, *given, dt, self.reading, self.sums.arrays, out)
        return states + torch.from_numpy(out)
