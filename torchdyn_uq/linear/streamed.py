"""The leading singular vectors of snapshots that are read in blocks (Halko, Martinsson and Tropp, 2011)."""

import math
from dataclasses import dataclass

import numpy as np
import torch

from ..data.blocks import Blocks, Survey
from ..data.trajectories import Layout
from ..support.checks import require_memory
from ..support.errors import InputError, warn
from ..support.random import RandomSource
from .pod import POD
from .svd import Rank

#: Smaller singular values than this share of the first are lost in the rounding of the sums of squares.
PRECISION = 1e-7


def _orthonormal(rows: np.ndarray) -> np.ndarray:
    """Return orthonormal rows with the same span."""
    basis: np.ndarray = torch.linalg.qr(torch.from_numpy(rows).mT).Q.numpy().T
    return basis


@dataclass(frozen=True, eq=False)
class StreamedSVD:
    """Subspace iteration from random combinations of the rows. Each product is one pass over the data.

    Attributes:
        centred: decompose the snapshots less their mean, and not as they are.
        oversampling: how many more vectors are iterated than are kept.
        open_sizes: with an open rank, how many are iterated, until some of them are only noise.
    """

    blocks: Blocks
    survey: Survey
    centred: bool
    seed: int
    oversampling: int = 6
    open_sizes: tuple[int, ...] = (16, 48, 128)

    @property
    def _is_seen(self) -> np.ndarray:
        return self.survey.seen > 0

    def scores(self, basis: np.ndarray) -> np.ndarray:
        """Project every row on (vector, column) vectors. A row that is wholly missing gets zeros."""
        scores = self.blocks.project(self.survey.mean, basis)
        return scores if self.centred else scores + np.outer(self._is_seen, basis @ self.survey.mean)

    def _combine(self, weights: np.ndarray) -> np.ndarray:
        sums = self.blocks.combine(self.survey.mean, weights)
        if not self.centred:
            for row, total in zip(sums, weights @ self._is_seen, strict=True):
                row += total * self.survey.mean
        return sums

    @property
    def _squares(self) -> np.ndarray:
        """(column,) the sums of squares of what is decomposed."""
        return self.survey.squares + (0 if self.centred else self._is_seen.sum() * np.square(self.survey.mean))

    def _leading(self, size: int) -> tuple[np.ndarray, np.ndarray]:
        """Return so many singular values, and their (vector, column) right singular vectors."""
        what = f"Finding {size} modes of {len(self.survey.mean):,} columns"
        require_memory(4 * size * len(self.survey.mean), what, "Lower the rank.")
        weights = RandomSource(self.seed, torch.device("cpu")).normal((size, len(self._is_seen))).numpy()
        weights = _orthonormal(self.scores(_orthonormal(self._combine(weights))).T)
        right, values, _ = torch.linalg.svd(torch.from_numpy(self._combine(weights)).mT, full_matrices=False)
        return values.numpy(), right.numpy().T

    def _above_noise(self, values: np.ndarray) -> int:
        """Count the values past the threshold of Gavish and Donoho (2014), for the noise that they all leave."""
        short, long = sorted([int(self._is_seen.sum()), int((self.survey.counts > 0).sum())])
        left = max(0.0, self._squares.sum() - np.square(values).sum())
        noise = math.sqrt(left / max(1, (short - len(values)) * (long - len(values))))
        ratio = short / long
        factor = math.sqrt(2 * (ratio + 1) + 8 * ratio / (ratio + 1 + math.sqrt(ratio**2 + 14 * ratio + 1)))
        return max(1, int((values > factor * math.sqrt(long) * noise).sum()))

    def decompose(self, rank: Rank) -> tuple[np.ndarray, np.ndarray]:
        """Return the singular values that a rank keeps, and their right singular vectors."""
        if not isinstance(rank, int | str):
            raise InputError(f"Snapshots that are read in blocks need a count or 'auto' as their rank; got {rank!r}.")
        most = min(int(self._is_seen.sum()), len(self.survey.mean))
        for size in [rank + self.oversampling] if isinstance(rank, int) else self.open_sizes:
            values, right = self._leading(min(size, most))
            wanted = rank if isinstance(rank, int) else self._above_noise(values)
            kept = min(wanted, int((values > PRECISION * values[0]).sum()))
            if kept <= size - self.oversampling or size >= most:
                break
        if not kept:
            raise InputError("The data does not vary, so it has no modes to find. Give data that changes.")
        return values[:kept], right[:kept].copy()

    def as_pod(self, values: np.ndarray, right: np.ndarray, layout: Layout) -> POD:
        """Make a fitted `POD` of the columns that were ever seen."""
        survey = self.survey
        rows = self._is_seen.sum()
        present = survey.counts > 0 if layout.masked else slice(None)
        if (survey.counts[present] < rows).any():
            share = 1 - survey.counts[present].mean() / rows
            warn(
                f"{share:.2%} of the values are missing. Snapshots that are read in blocks take each column's mean "
                "there, which blurs the modes. Fill the gaps first, if that matters."
            )
        left = np.maximum(self._squares - np.square(values) @ np.square(right), 0)
        pod = POD(len(values))
        pod.mean = torch.from_numpy(survey.mean[present] * self.centred)
        pod.basis = torch.from_numpy(right[:, present])
        pod.variances = torch.from_numpy(np.square(values) / rows)
        pod.residual_variances = torch.from_numpy((left / np.maximum(survey.counts - len(values), 1))[present])
        pod.layout = layout
        return pod
