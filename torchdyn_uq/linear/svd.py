"""Truncated singular value decompositions of snapshots, and rules for the rank."""

import numbers
from typing import NamedTuple

import torch
from torch import Tensor

from ..support.checks import count, require_memory
from ..support.errors import InputError, warn

Rank = int | float | str | None
#: Data with more values than this, and more columns than rows, is decomposed through its rows' inner products.
WIDE_VALUES = 2**22
#: The Gram matrix squares the condition number, so it serves only down to this relative singular value.
GRAM_REACH = 1e-4
#: A first guess at the leading directions reads one block of columns in so many.
SAMPLED = 10
#: The most that those directions may be off by, in radians, and the most steps that are taken to get there.
ANGLE = 1e-7
MOST_STEPS = 3
#: A difference of two sums of squares that is below this share of them has lost too many digits.
CANCELLED = 1e-7


class Decomposition(NamedTuple):
    """x ≈ left · values @ right, with `left` (row, rank) and `right` (rank, column)."""

    left: Tensor
    values: Tensor
    right: Tensor
    all_values: Tensor


def check_rank(rank: Rank) -> Rank:
    """A count, a share strictly between 0 and 1, "auto", or None for full rank."""
    if rank is None or (isinstance(rank, str) and rank == "auto"):
        return rank
    if isinstance(rank, numbers.Integral):
        return count("rank", rank)
    if isinstance(rank, numbers.Real) and 0 < float(rank) < 1:
        return float(rank)
    raise InputError(f"rank must be a count, a share strictly between 0 and 1, 'auto' or None; got {rank!r}.")


def choose_rank(values: Tensor, shape: tuple[int, int], rank: Rank, precision: float) -> int:
    """How many singular values to keep. Those below `precision` times the largest are rounding error.

    A share counts singular values, not their squares, as in the paper. "auto" is the optimal hard
    threshold of Gavish and Donoho (2014), which reads the noise level from the median value. That
    presumes that most directions are noise, so tall data with under 20 columns keeps its full
    rank, as does data that is exactly of low rank.
    """
    available = int((values > precision * values[0]).sum())
    if isinstance(rank, int):
        return min(rank, available)
    if isinstance(rank, float):
        return min(available, int((values.cumsum(0) <= rank * values.sum()).sum()) + 1)
    if rank is None or shape[1] < min(20, shape[0] + 1) or available < 0.9 * len(values) - 1:
        return available
    ratio = min(shape) / max(shape)
    threshold = (0.56 * ratio**3 - 0.95 * ratio**2 + 1.82 * ratio + 1.43) * values.quantile(0.5)
    return min(available, max(1, int((values > threshold).sum())))


def _gram(x: Tensor) -> Tensor:
    """x xᴴ, computing only the blocks on and below the diagonal."""
    gram = x.new_zeros(len(x), len(x))
    step = max(64, -(-len(x) // 5))
    for start in range(0, len(x), step):
        gram[start : start + step, : start + step] = x[start : start + step] @ x[: start + step].mH
    return gram


def _dominant_directions(x: Tensor, rank: int) -> Tensor | None:
    """Span the leading left singular vectors of wide data by subspace iteration, if all the rest is faint.

    What a subspace leaves of the sum of squares bounds the next eigenvalue of x xᴴ. That bounds the subspace's error
    (Davis and Kahan, 1970), and the factor by which a step shrinks it. So no mode is missed, though the first guess is
    from a sample of the columns.
    """
    blocks = x.split(max(1, x.shape[1] // (25 * SAMPLED)), 1)
    squares, vectors = torch.linalg.eigh(_gram(torch.cat(blocks[::SAMPLED], 1)))
    if not squares[:-rank].sum() < squares[-rank] / 30:
        return None
    left = vectors[:, -rank:]
    total = torch.linalg.vector_norm(x).square()
    for _ in range(MOST_STEPS):
        image = (left.mH @ x @ x.mH).mH
        inner = left.mH @ image
        squares = torch.linalg.eigvalsh(inner)
        rest = (total - squares.sum()).clamp_min(1e-14 * total)
        if not squares[0] > torch.maximum(2 * rest, GRAM_REACH**2 * squares[-1]):
            return None
        error = torch.linalg.matrix_norm(image - left @ inner, 2) / (squares[0] - rest)
        left = torch.linalg.qr(image).Q
        if error * rest / squares[0] < ANGLE:
            return left
    return None


def _decompose_within(x: Tensor, span: Tensor) -> Decomposition:
    """Decompose the part of x in the span of some orthonormal columns."""
    projected = span.mH @ x
    squares, rotation = (part.flip(-1) for part in torch.linalg.eigh(projected @ projected.mH))
    values = squares.sqrt()
    return Decomposition(span @ rotation, values, (rotation / values).mH @ projected, values)


def decompose(x: Tensor, rank: Rank, *, quiet: bool = False) -> Decomposition:
    """The truncated SVD of snapshots (row, column). Wide data is never copied whole."""
    rows, columns = x.shape
    precision = max(rows, columns) ** 0.5 * 4 * torch.finfo(torch.float64).eps
    if columns > rows and x.numel() > WIDE_VALUES:
        require_memory(8 * rows**2, f"The SVD of {rows:,} snapshots", "Use fewer snapshots.", x.device)
        squares, left = torch.linalg.eigh(_gram(x))
        values = squares.flip(0).clamp_min(0).sqrt()
        left = left.flip(1)
        kept = choose_rank(values, (rows, columns), rank, 0.0)
        if not kept or values[kept - 1] < GRAM_REACH * values[0]:
            triangle = x.new_zeros(0, rows)
            for block in x.split(8 * rows, dim=1):
                triangle = torch.linalg.qr(torch.cat([triangle, block.mH]), mode="r").R
            left, values, _ = torch.linalg.svd(triangle.mH, full_matrices=False)
            kept = choose_rank(values, (rows, columns), rank, precision)
        left, right = left[:, :kept], (left[:, :kept] / values[:kept]).mH @ x
    else:
        require_memory(5 * x.numel(), f"The SVD of {rows:,} × {columns:,} values", "Use fewer lags.", x.device)
        left, values, right = torch.linalg.svd(x, full_matrices=False)
        kept = choose_rank(values, (rows, columns), rank, precision)
        left = left[:, :kept]
        right = right[:kept]
    if not kept:
        raise InputError("The data does not vary, so it has no modes to find. Give data that changes.")
    if isinstance(rank, int) and kept < rank and not quiet:
        warn(f"rank={rank} is above the data's rank, which is {kept}; rank {kept} is used.")
    return Decomposition(left, values[:kept], right, values)


def decompose_leading(x: Tensor, rank: Rank, *, quiet: bool = False) -> Decomposition:
    """`decompose`, for a caller that needs no singular value beyond the rank. For very wide data it can be quicker."""
    rows, columns = x.shape
    if isinstance(rank, int) and 10 * rank <= rows <= columns / (5 * SAMPLED) and x.numel() > WIDE_VALUES:
        span = _dominant_directions(x, rank)
        if span is not None:
            return _decompose_within(x, span)
    return decompose(x, rank, quiet=quiet)


def residual_variance(y: Tensor, scores: Tensor, basis: Tensor, offset: Tensor | None = None) -> Tensor:
    """(real column,) mean squares of y − scores @ basis − offset, a block at a time."""
    parts = []
    step = max(1, 2**18 // len(y))
    for start in range(0, y.shape[1], step):
        span = slice(start, start + step)
        error = torch.addmm(y[:, span], scores, basis[:, span], alpha=-1)
        error = error if offset is None else error.sub_(offset[span])
        parts.append((torch.view_as_real(error) if error.is_complex() else error).square_().mean(0).flatten())
    return torch.cat(parts)


def least_squares_variance(y: Tensor, scores: Tensor, basis: Tensor) -> Tensor:
    """`residual_variance` where `basis` is the least squares fit. It is then what that leaves of the sum of squares."""
    if y.is_complex():
        return residual_variance(y, scores, basis)
    total = torch.linalg.vector_norm(y, dim=0).square()
    left = total - (torch.linalg.qr(scores, mode="r").R @ basis).square_().sum(0)
    return left / len(y) if (left >= CANCELLED * total).all() else residual_variance(y, scores, basis)


def real_matrix(matrix: Tensor) -> Tensor:
    """The real matrix that acts on the right of `to_real` rows as `matrix` does on complex ones."""
    if not matrix.is_complex():
        return matrix
    rows = torch.stack([matrix.resolve_conj(), 1j * matrix], -2)
    return torch.view_as_real(rows).flatten(-2).flatten(-3, -2)
