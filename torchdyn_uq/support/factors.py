"""Factorisations. Unless one says so, it neither waits for a GPU, passes its limits, nor runs there as a loop."""

import math
from typing import cast

import torch
from torch import Tensor

from . import matrix_loops
from .errors import InputError, NumericalError
from .lanes import scratch
from .operators import as_array, is_compilable, operator
from .threads import available, map_in_threads

#: What a model raises when it does not suit the data. A failed factorisation is among that.
UNSUITABLE = InputError, NumericalError, torch.linalg.LinAlgError
#: CUDA's batched `eigh` fails from about 32,000 matrices.
MOST_MATRICES = 2**14
#: Triangular matrices of these sizes are inverted in a compiled loop. Larger ones do not stay in the cache.
COMPILED_SIZES = range(150, 1100)


def cholesky_or_nan(matrix: Tensor) -> Tensor:
    """The lower factors of matrices (..., n, n). One that has none gives NaN, which carries on into the result."""
    factor, failed = torch.linalg.cholesky_ex(matrix)
    if is_compilable(matrix) and not failed.any():
        return cast("Tensor", factor)
    return factor.masked_fill(failed[..., None, None] > 0, math.nan)


def _compiled_inverse(factor: Tensor, both_ways: bool) -> Tensor | None:
    """A third of the arithmetic of solving for the identity, on threads of our own."""
    size = factor.shape[-1]
    if size not in COMPILED_SIZES or torch.get_num_threads() > 1:
        return None
    out = factor.new_empty(factor.shape) if both_ways else factor.new_zeros(factor.shape)
    uppers = as_array(factor.mT).reshape(-1, size, size)
    results = out.view(-1, size, size).numpy()
    parts = min(available(), size // COMPILED_SIZES.start)

    def fill(part: int) -> None:
        for upper, result in zip(uppers, results, strict=True):
            matrix_loops.invert(upper, both_ways, part, parts, scratch(size), result)

    map_in_threads(fill, range(parts), parts)
    return out


@operator(_compiled_inverse)
def _inverse(factor: Tensor, both_ways: bool) -> Tensor:
    if both_ways and factor.is_cpu:  # CUDA waits at this routine
        return torch.cholesky_inverse(factor).mT
    eye = torch.eye(factor.shape[-1], dtype=factor.dtype, device=factor.device)
    half: Tensor = torch.linalg.solve_triangular(factor, eye, upper=False)
    return half.mT @ half if both_ways else half


def triangular_inverse(factor: Tensor) -> Tensor:
    """Invert lower triangular matrices (..., n, n)."""
    return _inverse(factor, False)


def cholesky_inverse(factor: Tensor) -> Tensor:
    """Invert the matrices (..., n, n) that have these lower Cholesky factors."""
    return _inverse(factor, True)


def pivoted_cholesky(matrix: Tensor, tolerance: float) -> tuple[Tensor, Tensor]:
    """Factorise a covariance until no variance above `tolerance` is left. It waits for the device at each column.

    Returns:
        The factor (n, rank), and (rank,) the pivots. Their rows of the factor are a lower triangle.
    """
    rows = torch.zeros_like(matrix)
    left = matrix.diagonal().clone()
    pivots: list[int] = []
    for rank in range(len(matrix)):
        pivot = int(left.argmax())
        if rank and not left[pivot] > tolerance:
            break
        row = torch.addmv(matrix[pivot], rows[:rank].mT, rows[:rank, pivot], alpha=-1)
        row[pivot] = left[pivot]
        rows[rank] = row / left[pivot].sqrt()
        left -= rows[rank].square()
        left[pivot] = -math.inf
        pivots.append(pivot)
    return rows[: len(pivots)].mT, torch.tensor(pivots, device=matrix.device)


def batched_eigh(matrices: Tensor) -> tuple[Tensor, Tensor]:
    """`torch.linalg.eigh` of any number of matrices (..., n, n)."""
    if matrices.shape[:-2].numel() <= MOST_MATRICES:
        values, vectors = torch.linalg.eigh(matrices)
        return values, vectors
    pieces = [torch.linalg.eigh(piece) for piece in matrices.flatten(0, -3).split(MOST_MATRICES)]
    values, vectors = (torch.cat(parts) for parts in zip(*pieces, strict=True))
    return values.view(matrices.shape[:-1]), vectors.reshape(matrices.shape)


def orthonormalise(matrices: Tensor) -> tuple[Tensor, Tensor]:
    """Return the Q of some (..., row, column) matrices' QR, and the sizes of R's diagonal.

    CUDA runs a batched QR as a loop over the matrices. So off the CPU this is Gram-Schmidt, a loop over the columns.
    """
    if matrices.is_cpu:
        basis, triangle = torch.linalg.qr(matrices)
        return basis, triangle.diagonal(0, -2, -1).abs()
    basis = matrices[..., :0]
    lengths = []
    for column in matrices.split(1, -1):
        for _ in range(2):  # the second pass removes what rounding left of the first
            column = column - basis @ (basis.mT @ column)
        lengths.append(torch.linalg.vector_norm(column, dim=-2))
        basis = torch.cat([basis, column / lengths[-1][..., None].clamp_min(1e-300)], -1)
    return basis, torch.cat(lengths, -1)


def eigenvalues_of(matrices: Tensor) -> Tensor:
    """Find the eigenvalues of general matrices (..., n, n) on the CPU, since CUDA would take each in turn."""
    values: Tensor = torch.linalg.eigvals(matrices.cpu())
    return values.to(matrices.device)
