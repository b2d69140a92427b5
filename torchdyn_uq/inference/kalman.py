"""The Kalman filter and smoother of x[t] = A[t] x[t−1] + b[t] + N(0, Q[t]), seen as y[t] = H[t] x[t] + N(0, R[t]).

Time is the first axis, and any batch axes follow it. Means and observations have a last axis of *columns*, which
share their covariances: filtering a regression's design beside its data whitens both. A trajectory starts
wherever A is zero, and b and Q are then its prior. R is diagonal.

`propagate` and `observe` are the filter's two half steps. `filter_all` takes every row at once, by an associative
scan (Särkkä and García-Fernández, 2021): log(time) batched operations, on any device and with gradients.
"""

import math
from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from ..support import matrix_loops
from ..support.factors import batched_eigh, cholesky_or_nan
from ..support.operators import as_array, operator
from . import kalman_loops

Parts = Sequence[Tensor]
#: A recursion with fewer values in its matrices is not worth compiling for.
COMPILED_VALUES = 3000
#: With more states or outputs, batched matrix products beat the compiled filter.
COMPILED_STATES = 12


class Belief(NamedTuple):
    """A Gaussian: `mean` is (..., state, column) and `covariance` (..., state, state)."""

    mean: Tensor
    covariance: Tensor


class TransitionModel(NamedTuple):
    """The dynamics A, b and Q: (..., state, state), (..., state, column) and (..., state, state)."""

    matrix: Tensor
    offset: Tensor
    covariance: Tensor


class ObservationModel(NamedTuple):
    """Observations y, (..., output, column), with H, (..., output, state), and the diagonal of R, (..., output).

    `seen`, (..., output), is 0 at gaps. Make it with `ObservationModel.of`, which blanks those.
    """

    y: Tensor
    matrix: Tensor
    variance: Tensor
    seen: Tensor

    @classmethod
    def of(cls, y: Tensor, matrix: Tensor, variance: Tensor) -> "ObservationModel":
        """An output is missing where its last column is NaN."""
        gap = y[..., -1].isnan()
        seen = (~gap).to(y.dtype)
        return cls(y.masked_fill(gap[..., None], 0.0), matrix * seen[..., None], torch.where(gap, 1.0, variance), seen)


class Update(NamedTuple):
    """What an observation does to a covariance, whatever its value.

    Attributes:
        whitener: (..., output, output) W, with WᵀW the inverse of the innovation's covariance.
        gain: (..., state, output) K.
        kept: (..., state, state) I − K H.
        covariance: (..., state, state) afterwards.
    """

    whitener: Tensor
    gain: Tensor
    kept: Tensor
    covariance: Tensor

    def half_log_det(self) -> Tensor:
        """(...,) of the innovation's covariance."""
        return -self.whitener.diagonal(0, -2, -1).log().sum(-1)


def _times(a: Tensor, b: Tensor) -> Tensor:
    """a @ b. Large batches of scalars are far quicker elementwise."""
    return a * b if a.shape[-1] == 1 else a @ b


def _eye(like: Tensor) -> Tensor:
    return torch.eye(like.shape[-1], dtype=like.dtype, device=like.device)


def _whitener(covariance: Tensor) -> Tensor:
    """The inverse Cholesky factor. A direction with no variance, to rounding error, carries no information."""
    if covariance.shape[-1] == 1:
        return torch.where(covariance > 0, covariance, 1.0).rsqrt()
    diagonal = covariance.diagonal(0, -2, -1).detach()
    factor = cholesky_or_nan(covariance + torch.diag_embed(kalman_loops.CUSHION * diagonal + (diagonal == 0)))
    return torch.linalg.solve_triangular(factor, _eye(factor), upper=False)


def update(covariance: Tensor, observations: ObservationModel) -> Update:
    """Condition a covariance. Joseph's form keeps it positive, even where the observation is exact."""
    cross = _times(observations.matrix, covariance)
    whitener = _whitener(_times(cross, observations.matrix.mT) + torch.diag_embed(observations.variance))
    gain = _times(_times(whitener, cross).mT, whitener)
    kept = _eye(covariance) - _times(gain, observations.matrix)
    after = _times(_times(kept, covariance), kept.mT) + _times(gain * observations.variance[..., None, :], gain.mT)
    return Update(whitener, gain, kept, after)


def propagate(belief: Belief, transition: TransitionModel) -> Belief:
    """The belief one step later."""
    spread = _times(_times(transition.matrix, belief.covariance), transition.matrix.mT)
    return Belief(_times(transition.matrix, belief.mean) + transition.offset, spread + transition.covariance)


def observe(belief: Belief, observations: ObservationModel) -> tuple[Belief, Tensor, Update]:
    """The belief after an observation, the whitened innovation (..., output, column), and the update."""
    step = update(belief.covariance, observations)
    error = observations.y - _times(observations.matrix, belief.mean)
    return Belief(belief.mean + _times(step.gain, error), step.covariance), _times(step.whitener, error), step


def _scan(combine: Callable[[Parts, Parts], Parts], items: Parts) -> list[Tensor]:
    """Every running combination along the first axis, of an associative `combine(earlier, later)`."""
    size = len(items[0])
    if size == 1:
        return list(items)
    odd = _scan(combine, combine([x[: size - 1 : 2] for x in items], [x[1::2] for x in items]))
    even = combine([x[: (size - 1) // 2] for x in odd], [x[2::2] for x in items])
    results = [x.new_empty(size, *x.shape[1:]) for x in odd]
    for result, first, at_odd, at_even in zip(results, items, odd, even, strict=True):
        result[0] = first[0]
        result[1::2] = at_odd
        result[2::2] = at_even
    return results


def _compiled_recur(matrix: Tensor, offset: Tensor, both_sides: bool) -> Tensor | None:
    if matrix.numel() < COMPILED_VALUES or matrix.shape[:-1] != offset.shape[:-1] or offset.shape[-1] > 16:
        return None
    z = offset.detach().clone(memory_format=torch.contiguous_format)
    arrays = (as_array(values).reshape(len(z), -1, *values.shape[-2:]) for values in (matrix, z))
    matrix_loops.recur(*arrays, both_sides, np.empty(z.shape[-2:]))
    return z


@operator(_compiled_recur)
def _recur(matrix: Tensor, offset: Tensor, both_sides: bool) -> Tensor:
    def combine(earlier: Parts, later: Parts) -> Parts:
        moved = _times(later[0], earlier[1])
        return _times(later[0], earlier[0]), (_times(moved, later[0].mT) if both_sides else moved) + later[1]

    return _scan(combine, (matrix, offset))[1]


def recur(matrix: Tensor, offset: Tensor, *, both_sides: bool = False) -> Tensor:
    """z[t] = matrix[t] z[t−1] + offset[t] from z[−1] = 0; with `both_sides`, matrix[t] z[t−1] matrix[t]ᵀ."""
    return _recur(matrix, offset, both_sides)


def _join_stretches(earlier: Parts, later: Parts) -> Parts:
    """A stretch of rows is its end's dependence on its start, its end's covariance, and its start's information."""
    a, c, j = earlier
    later_a, later_c, later_j = later
    # Solving, not inverting, keeps this accurate where the later rows say far more than was known.
    solved = torch.linalg.solve_ex(_eye(c) + c @ later_j, torch.cat([a, c], -1)).result
    through, narrowed = solved.chunk(2, -1)
    return later_a @ through, later_a @ narrowed @ later_a.mT + later_c, through.mT @ later_j @ a + j


class Filtered(NamedTuple):
    """Beliefs about every row before and after its observation, with the whitened innovations."""

    predicted: Belief
    updated: Belief
    white: Tensor
    updates: Update

    def log_likelihood(self, observations: ObservationModel) -> Tensor:
        """(..., column) the log density of the observations."""
        constant = self.updates.half_log_det() + observations.seen.sum(-1) * math.log(2 * math.pi) / 2
        return -(self.white.square().sum(-2) / 2 + constant[..., None]).sum(0)


def _previous(values: Tensor) -> Tensor:
    return torch.cat([torch.zeros_like(values[:1]), values[:-1]])


def _compiled_filter(*model: Tensor) -> Filtered | None:
    a, b, q, y, h, variance = model[:6]
    outputs, size = h.shape[-2:]
    columns = max(b.shape[-1], y.shape[-1])
    rows = np.broadcast_shapes(*(part.shape[:-2] for part in model[:5]), variance.shape[:-1])
    if max(outputs, size) > COMPILED_STATES or not outputs or not rows:
        return None
    means, squares, readings = (size, columns), (size, size), (outputs, columns)
    shapes = squares, means, squares, readings, (outputs, size), (outputs,)
    arrays = tuple(
        as_array(part.expand(*rows, *shape)).reshape(-1, *shape)
        for part, shape in zip((a, b, q, y, h, variance), shapes, strict=True)
    )
    found = means, squares, means, squares, readings, (outputs, outputs), (size, outputs), squares
    results = tuple(np.zeros((math.prod(rows), *shape)) for shape in found)
    room = np.empty(readings), np.empty((outputs, size)), np.empty(size)
    kalman_loops.filter_rows(arrays, math.prod(rows[1:]), room, results)
    ahead, spread, mean, covariance, white, whitener, gain, kept = (
        torch.from_numpy(result.reshape(*rows, *result.shape[1:])) for result in results
    )
    return Filtered(Belief(ahead, spread), Belief(mean, covariance), white, Update(whitener, gain, kept, covariance))


def filter_all(transitions: TransitionModel, observations: ObservationModel) -> Filtered:
    """Filter every row. Each observed output needs some noise, its own or the step's."""
    return _filter_all(*transitions, *observations)


@operator(_compiled_filter)
def _filter_all(*model: Tensor) -> Filtered:
    transitions, observations = TransitionModel(*model[:3]), ObservationModel(*model[3:])
    alone = update(transitions.covariance, observations)
    seen = _times(_times(alone.whitener, observations.matrix), transitions.matrix)
    stretches = (_times(alone.kept, transitions.matrix), alone.covariance, _times(seen.mT, seen))
    covariance = _previous(_scan(_join_stretches, stretches)[1])
    covariance = (
        transitions.matrix @ ((covariance + covariance.mT) / 2) @ transitions.matrix.mT + transitions.covariance
    )
    step = update(covariance, observations)
    ahead, mean, white = filter_means(transitions, observations, step)
    return Filtered(Belief(ahead, covariance), Belief(mean, step.covariance), white, step)


def filter_means(transitions: TransitionModel, observations: ObservationModel, updates: Update) -> list[Tensor]:
    """The predicted means, the updated ones and the whitened innovations, once the covariances are known."""
    y = observations.y
    mean = recur(updates.kept @ transitions.matrix, _times(updates.kept, transitions.offset) + _times(updates.gain, y))
    ahead = _times(transitions.matrix, _previous(mean)) + transitions.offset
    return [ahead, mean, _times(updates.whitener, y - _times(observations.matrix, ahead))]


def filter_again(transitions: TransitionModel, observations: ObservationModel, earlier: Filtered) -> Filtered:
    """Filter a model that differs from an earlier one only in its offsets and its observations."""
    ahead, mean, white = filter_means(transitions, observations, earlier.updates)
    return Filtered(earlier.predicted._replace(mean=ahead), earlier.updated._replace(mean=mean), white, earlier.updates)


class Smoothed(NamedTuple):
    """Beliefs given all the rows, and the smoothed disturbances (Durbin and Koopman, chapter 4).

    The log likelihood's gradient in Q[t] is (r rᵀ − N) / 2, where `process` holds r and N. `measurement` is the
    same for R[t].
    """

    states: Belief
    process: Belief
    measurement: Belief


def smooth(transitions: TransitionModel, observations: ObservationModel, filtered: Filtered) -> Smoothed:
    """Carry what later rows say back to every row. No predicted covariance is inverted, so they may be singular."""
    step = filtered.updates
    mean, covariance = filtered.predicted
    onward = _previous(transitions.matrix.flip(0)).flip(0)
    back = (onward @ step.kept).mT.flip(0)
    seen = _times(step.whitener, observations.matrix)
    r = recur(back, _times(seen.mT, filtered.white).flip(0))
    n = recur(back, _times(seen.mT, seen).flip(0), both_sides=True)
    gain = (onward @ step.gain).mT
    measurement = Belief(
        _times(step.whitener.mT, filtered.white) - _times(gain, _previous(r).flip(0)),
        _times(step.whitener.mT, step.whitener) + gain @ _previous(n).flip(0) @ gain.mT,
    )
    r = r.flip(0)
    n = n.flip(0)
    states = Belief(mean + _times(covariance, r), covariance - covariance @ n @ covariance)
    return Smoothed(states, Belief(r, n), measurement)


def covariance_root(covariance: Tensor) -> Tensor:
    """A root L with L Lᵀ equal to a semi-definite covariance, accurate for coordinates of any size.

    No gradient flows through it: repeated eigenvalues have none.
    """
    scale = covariance.detach().diagonal(dim1=-2, dim2=-1).clamp_min(0).sqrt()
    safe = torch.where(scale > 0, scale, 1.0)
    values, vectors = batched_eigh(covariance.detach() / safe[..., None] / safe[..., None, :])
    return scale[..., None] * (vectors * values.clamp_min(0).sqrt()[..., None, :]) @ vectors.mT


def correlation_root(errors: Tensor) -> Tensor:
    """A root of the correlation, about zero, between the columns of some errors (..., row, column)."""
    sizes = errors.norm(dim=-2, keepdim=True)
    unit = errors / torch.where(sizes > 0, sizes, 1.0)
    return covariance_root((unit.mT @ unit).diagonal_scatter(torch.ones_like(sizes[..., 0, :]), 0, -2, -1))


def observed_directly(
    y: Tensor, transitions: TransitionModel, variance: Tensor, starts: Tensor
) -> tuple[TransitionModel, ObservationModel]:
    """The model in which y is the state plus noise, with a flat prior on the first state of each trajectory.

    Args:
        y: (time, ..., state, column).
        starts: (time, ...) booleans. Those rows become the prior, and count as unobserved.
    """
    first = starts[..., None, None]
    transitions = TransitionModel(
        transitions.matrix * ~first,
        torch.where(first, y.nan_to_num(), transitions.offset),
        torch.where(first, torch.diag_embed(variance), transitions.covariance),
    )
    return transitions, ObservationModel.of(y.masked_fill(first, math.nan), _eye(transitions.matrix), variance)


def noise_moves(smoothed: Smoothed, stepped: Tensor, seen: Tensor) -> list[Tensor]:
    """The log factors by which the diagonals of Q and of R should move to raise the likelihood.

    Args:
        smoothed: its first column is the data. Any others are draws of an error in the model, which uses up some
            of the noise's degrees of freedom.
        stepped, seen: (time, ..., 1 or state) and (time, ..., output), 1 where Q and R apply.
    """
    moves = []
    for (r, n), counts in ((smoothed.process, stepped), (smoothed.measurement, seen)):
        sums = (r[..., 0].square(), n.diagonal(0, -2, -1), r[..., 1:].square().sum(-1))
        found, expected, used = ((values * counts).flatten(0, -2).sum(0) for values in sums)
        moves.append((found / torch.maximum(expected - used, expected / 20)).nan_to_num(1.0).clamp(1e-3, 1e3).log())
    return moves
