"""Block-tridiagonal covariances, as measurement noise gives to one-step errors."""

import torch
from torch import Tensor

from .linalg import cholesky


class Tridiagonal:
    """A positive definite block-tridiagonal matrix, factorised by cyclic reduction in log(blocks) batched steps.

    Args:
        diagonal: (block, m, m).
        below: (block − 1, m, m); entry t couples block t + 1 to block t.
    """

    def __init__(self, diagonal: Tensor, below: Tensor) -> None:
        self.levels = []
        self.half_log_det = diagonal.new_zeros(())
        eye = torch.eye(diagonal.shape[-1], dtype=diagonal.dtype, device=diagonal.device)
        while len(diagonal):
            factor = cholesky(diagonal[::2])
            self.half_log_det = self.half_log_det + factor.diagonal(dim1=1, dim2=2).log().sum()
            inverse = torch.linalg.solve_triangular(factor, eye, upper=False)
            kept = len(diagonal) // 2
            # The couplings of each kept (odd) block to the whitened blocks on its left and right.
            left, right = below[::2] @ inverse[:kept].mT, below[1::2].mT @ inverse[1:].mT
            self.levels.append((inverse, left, right))
            diagonal = diagonal[1::2] - left @ left.mT - _padded(right @ right.mT, kept)
            below = -left[1:] @ right[: kept - 1].mT if kept else below

    def whiten(self, values: Tensor) -> Tensor:
        """(block · m, k) rows whose inner products are those of `values`, (block, m, k), under the inverse."""
        return torch.cat(self._forward(values)).flatten(0, 1)

    def _forward(self, values: Tensor) -> list[Tensor]:
        parts = []
        for inverse, left, right in self.levels:
            parts.append(white := inverse @ values[::2])
            values = values[1::2] - left @ white[: len(left)] - _padded(right @ white[1:], len(left))
        return parts

    def solve(self, values: Tensor) -> Tensor:
        """The inverse times `values`, (block, m, k)."""
        solved = values[:0]
        for (inverse, left, right), white in zip(self.levels[::-1], self._forward(values)[::-1], strict=True):
            pull = _padded(left.mT @ solved, len(white))
            pull[1:] += right.mT @ solved[: len(right)]
            merged = white.new_empty(len(white) + len(solved), *white.shape[1:])
            merged[::2], merged[1::2] = inverse.mT @ (white - pull), solved
            solved = merged
        return solved


def _padded(blocks: Tensor, size: int) -> Tensor:
    return torch.nn.functional.pad(blocks, (0, 0, 0, 0, 0, size - len(blocks)))
