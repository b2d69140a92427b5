"""One Runge-Kutta step of a PP-GP's field as a compiled loop, so that threads meet once a step and not at each stage.

It is the twin of `flow_process.gp_step`, for the default kernel with at most a linear trend.
"""

import numpy as np
import torch
from numpy import ndarray
from torch import Tensor

from ...gp import separable_loops
from ...gp.functions import KernelExpansion
from ...gp.kernels import Correlation
from ...support.compiling import compiled
from ...support.operators import as_array, over_rows
from ...support.runge_kutta import runge_kutta_stage


@compiled()
def _steps(
    rows: ndarray,
    forcing: ndarray,
    dt: float,
    stencil: tuple[ndarray, ndarray, ndarray],
    trend: tuple[ndarray, ndarray, ndarray],
    sums: separable_loops.Arrays,
    room: separable_loops.Room,
    start: int,
    stop: int,
) -> None:
    """Advance some of the rows (chain, state + control) in place.

    Args:
        stencil: the columns (site, input) that each site reads, and the centre and scale that make them locations.
        trend: its coefficients (draw, term, output), and the centre and scale that make locations its terms.
    """
    index, centre, scale = stencil
    coefficients, trend_centre, trend_scale = trend
    sites, inputs = index.shape
    terms, outputs = coefficients.shape[1:]
    size = sites * outputs
    members = len(rows) // len(coefficients)
    points = np.empty((len(rows) * sites, inputs))
    slopes = np.empty((len(rows), size))
    by_site = slopes.reshape(-1, outputs)
    first = np.empty((len(rows), size))
    last = np.empty((len(rows), size))
    for stage in range(4):
        for chain in range(start, stop):
            own = coefficients[chain // members]
            for site in range(sites):
                i = chain * sites + site
                for j in range(inputs):
                    points[i, j] = (rows[chain, index[site, j]] - centre[j]) / scale[j]
                for k in range(outputs):
                    total = forcing[chain, site * outputs + k] + (own[0, k] if terms else 0.0)
                    for j in range(terms - 1):
                        total += own[1 + j, k] * (points[i, j] - trend_centre[j]) / trend_scale[j]
                    by_site[i, k] = total
        own_sites = slice(start * sites, stop * sites)
        separable_loops.add_sums(points[own_sites], sums, room, members * sites, start * sites, by_site[own_sites])
        for chain in range(start, stop):
            runge_kutta_stage(stage, dt, slopes[chain], rows[chain], first[chain], last[chain])


def compiled_step(
    function: KernelExpansion,
    index: Tensor,
    centre: Tensor,
    scale: Tensor,
    x: Tensor,
    u: Tensor,
    forcing: Tensor,
    dt: float,
) -> Tensor | None:
    """The states (draw, point, state) after a step, or None if the loop does not cover this function.

    Args:
        index, centre, scale: those of a `Stencil`.
    """
    gp = function.gp
    kernel_sum = function.kernel_sum
    kernel = kernel_sum.kernel
    default = isinstance(kernel, Correlation) and kernel.product and kernel.family == "matern52"
    if not default or not gp.is_thread_safe() or gp.basis.index is not None:
        return None
    sums = kernel_sum.cache.sums(kernel_sum.centres, kernel_sum.weights, kernel_sum.gain)
    if sums is None:
        return None
    size = x.shape[2]
    if u.shape[2]:
        index = torch.cat([index, torch.arange(size, size + u.shape[2], device=u.device).expand(len(index), -1)], 1)
    shift = gp.current_posterior().shift
    stencil = tuple(map(as_array, (index, torch.addcmul(centre, shift, scale), scale)))
    trend = tuple(map(as_array, (function.trend, gp.basis.centre - shift, gp.basis.scale)))
    rows = torch.cat([x, u], 2)
    arrays = rows.numpy().reshape(-1, rows.shape[2]), as_array(forcing).reshape(-1, size)

    def advance(start: int, stop: int) -> None:
        room = sums.room_for((stop - start) * len(index))
        _steps(*arrays, dt, stencil, trend, sums.arrays, room, start, stop)

    over_rows(advance, len(arrays[0]), 4 * len(index) * sums.centres)
    return rows[..., :size]
