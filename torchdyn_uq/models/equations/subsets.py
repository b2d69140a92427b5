"""The spike-and-slab posterior of a linear regression, by a search among its subsets of features.

    y = X θ + N(0, I),    θ[j] ~ N(0, 1) with probability π[j], and else exactly 0

Each subset's evidence has a closed form, and so have those of all its neighbours: the subsets with one feature more,
one fewer, or one swapped. The search goes on from the best subset that it has not yet gone on from, as in Hans, Dobra
and West (2007). The posterior is then averaged over the likeliest ones, Occam's window (Madigan and Raftery, 1994).

These are many small steps, so they are taken on the CPU, whatever the device. Torch does the linear algebra: NumPy and
SciPy each have threads of their own, which slow each other severalfold.
"""

import heapq
from collections.abc import Iterable
from typing import NamedTuple

import numpy as np
import torch

from ...support.errors import NumericalError

Subset = tuple[int, ...]
#: Of each subset's neighbours, so many are remembered.
NEIGHBOURS = 24
#: The window keeps at most so many subsets, down to this many nats below the best.
WINDOW = 64
DEPTH = 9.0


class Solution(NamedTuple):
    """The posterior given one subset: θ[subset] ~ N(mean, root rootᵀ). `score` is the log of evidence times prior."""

    subset: Subset
    score: float
    mean: np.ndarray
    root: np.ndarray


class SpikeAndSlab:
    """One regression.

    Args:
        x, y: (row, feature) and (row,).
        log_odds: (feature,) those of each feature's inclusion, before any data.
    """

    def __init__(self, x: np.ndarray, y: np.ndarray, log_odds: np.ndarray) -> None:
        # The slab is one further row for each feature. Products of X with itself would lose the small residuals.
        self.x = torch.from_numpy(np.vstack([x, np.eye(x.shape[1])]))
        self.y = torch.from_numpy(np.concatenate([y, np.zeros(x.shape[1])]))
        self.log_odds = log_odds
        # Only scores are remembered. The solutions of large subsets would fill the memory.
        self.scored: dict[Subset, tuple[float, list[tuple[float, Subset]]]] = {}

    def _regressed(self, subset: Subset) -> tuple[Solution, np.ndarray, np.ndarray, np.ndarray]:
        """A subset's solution, and how every feature stands to it.

        That is the feature's own regression on the subset, (subset, feature), and for what this leaves, its sum of
        squares and its product with the residual of y.
        """
        inside = list(subset)
        basis, triangle = torch.linalg.qr(self.x[:, inside])
        root = torch.linalg.solve_triangular(triangle, torch.diag(self.y.new_ones(len(inside))), upper=True)
        explained = basis.mT @ self.y
        residual = self.y - basis @ explained
        score = self.log_odds[inside].sum() - float(triangle.diagonal().abs().log().sum() + residual @ residual / 2)
        along = basis.mT @ self.x
        across = torch.addmm(self.x, basis, along, alpha=-1)
        solution = Solution(subset, float(score), (root @ explained).numpy(), root.numpy())
        return solution, (root @ along).numpy(), across.square().sum(0).numpy(), (residual @ across).numpy()

    def _score(self, subset: Subset) -> tuple[float, list[tuple[float, Subset]]]:
        """Score a subset, and list its best neighbours with their scores."""
        if subset in self.scored:
            return self.scored[subset]
        inside = list(subset)
        solution, weights, squares, products = self._regressed(subset)

        # Row 0 drops no feature, and row 1 + i drops the subset's i-th. The last column adds none.
        variances = (solution.root**2).sum(1)
        overlap = np.vstack([np.zeros(len(self.log_odds)), weights / np.sqrt(variances)[:, None]])
        z_scores = np.concatenate([[0.0], solution.mean / np.sqrt(variances)])
        dropping = np.concatenate([[0.0], -self.log_odds[inside] - np.log(variances) / 2]) - z_scores**2 / 2
        squares = np.maximum(squares + overlap**2, 1.0)
        products = products + overlap * z_scores[:, None]
        adding = self.log_odds - np.log(squares) / 2 + products**2 / (2 * squares)
        adding[:, inside] = -np.inf
        gains = dropping[:, None] + np.pad(adding, ((0, 0), (0, 1)))
        gains[0, -1] = -np.inf

        neighbours = []
        for place in np.argsort(-gains, axis=None)[:NEIGHBOURS]:
            row, column = divmod(int(place), gains.shape[1])
            if np.isfinite(gains[row, column]):
                kept = [feature for k, feature in enumerate(subset, 1) if k != row]
                added = [column] if column < len(self.log_odds) else []
                neighbours.append((solution.score + gains[row, column], tuple(sorted(kept + added))))
        self.scored[subset] = solution.score, neighbours
        return self.scored[subset]

    def explore(self, start: Subset, patience: int) -> Solution:
        """The best subset that is found from `start`, once so many steps in a row have found no better."""
        best = start
        frontier = [(-self._score(start)[0], start)]
        met = {start}
        idle = 0
        while frontier and idle < patience:
            current = heapq.heappop(frontier)[1]
            found, neighbours = self._score(current)
            best, idle = (current, 0) if found > self._score(best)[0] else (best, idle + 1)
            for score, subset in neighbours:
                if subset not in met:
                    met.add(subset)
                    heapq.heappush(frontier, (-score, subset))
        return self._regressed(best)[0]

    def best(self, starts: Iterable[Subset], patience: int) -> Solution:
        """The best of `explore` from several starts."""
        return max((self.explore(start, patience) for start in starts), key=lambda each: each.score)

    def window(self) -> list[Solution]:
        """The likeliest subsets that the search has met, the best first."""
        scores = {subset: score for _, neighbours in self.scored.values() for score, subset in neighbours}
        scores |= {subset: score for subset, (score, _) in self.scored.items()}
        likeliest = heapq.nlargest(WINDOW, scores, key=scores.__getitem__)
        found = sorted((self._regressed(subset)[0] for subset in likeliest), key=lambda each: -each.score)
        if not np.isfinite(found[0].score):
            raise NumericalError("The equations diverge on these rows. Look for bad readings, or lower the degree.")
        return [each for each in found if found[0].score - each.score < DEPTH]
