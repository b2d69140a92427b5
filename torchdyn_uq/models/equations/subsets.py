"""The spike-and-slab posterior of a linear regression, by a search among its subsets of features.

    y = X θ + N(0, I),    θ[j] ~ N(0, 1) with probability π[j], and else exactly 0

Each subset's evidence has a closed form, and so have those of all its neighbours: the subsets with one feature more,
one fewer, or one swapped. The search goes on from the best subset that it has not yet gone on from, as in Hans, Dobra
and West (2007). The posterior is then averaged over the likeliest ones, Occam's window (Madigan and Raftery, 1994).

These are many small steps, so they are taken on the CPU, whatever the device. Torch does the linear algebra: NumPy and
SciPy each have threads of their own, which slow each other severalfold.
"""

import heapq
import math
from collections.abc import Iterable
from functools import cached_property
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import pad

from ...gp.linalg import cholesky
from ...gp.regression import gram_matrix
from ...support.errors import NumericalError

Subset = tuple[int, ...]
#: Of each subset's neighbours, so many are remembered.
NEIGHBOURS = 24
#: The window keeps at most so many subsets, down to this many nats below the best.
WINDOW = 64
DEPTH = 9.0
#: A difference of two sums of squares that is below this share of them is worked out anew.
CANCELLED = 1e-8
#: Up to this sum of squares, in units of the noise, the normal equations score a subset to about 10⁻⁴ nats.
MOST_SQUARES = 1e10


class Solution(NamedTuple):
    """The posterior given one subset: θ[subset] ~ N(mean, root rootᵀ). `score` is the log of evidence times prior."""

    subset: Subset
    score: float
    mean: np.ndarray
    root: np.ndarray


class Neighbourhood(NamedTuple):
    """A subset's solution, and how every other feature stands to it.

    Attributes:
        weights: (subset, feature) each feature's own regression on the subset.
        squares, products: (feature,) for what that leaves, its sum of squares and its product with the residual of y.
    """

    solution: Solution
    weights: Tensor
    squares: Tensor
    products: Tensor


class SpikeAndSlab:
    """One regression.

    Args:
        x, y: (row, feature) and (row,).
        log_odds: (feature,) those of each feature's inclusion, before any data.
        largest: no feature is added to a subset of this size.
    """

    def __init__(self, x: np.ndarray, y: np.ndarray, log_odds: np.ndarray, largest: float = math.inf) -> None:
        self.x = torch.from_numpy(x)
        self.y = torch.from_numpy(y)
        self.log_odds = log_odds
        self.largest = largest
        self.sums_of_squares = self.x.square().sum(0)
        self.is_mild = bool(self.sums_of_squares.max() < MOST_SQUARES and self.y @ self.y < MOST_SQUARES)
        # Only scores are remembered. The solutions of large subsets would fill the memory.
        self.scored: dict[Subset, tuple[float, list[tuple[float, Subset]]]] = {}

    @cached_property
    def _products(self) -> tuple[Tensor, Tensor, float]:
        """XᵀX, Xᵀy and yᵀy."""
        return gram_matrix(self.x), self.y @ self.x, float(self.y @ self.y)

    def _solution(self, subset: Subset, root: Tensor, explained: Tensor, misfit: float) -> Solution:
        half_log_det = np.log(abs(root.numpy().diagonal())).sum()
        score = self.log_odds[list(subset)].sum() + half_log_det - misfit / 2
        return Solution(subset, float(score), (root @ explained).numpy(), root.numpy())

    def _factorise(self, subset: Subset) -> tuple[Solution, Tensor, Tensor]:
        """Solve for one subset. Return an orthonormal basis of its features too, and the residual.

        The slab is one further row for each feature.
        """
        inside = list(subset)
        eye = torch.eye(len(inside), dtype=self.x.dtype)
        basis, triangle = torch.linalg.qr(torch.cat([self.x[:, inside], eye]))
        root = torch.linalg.solve_triangular(triangle, eye, upper=True)
        y = pad(self.y, (0, len(inside)))
        explained = y @ basis
        residual = torch.addmv(y, basis, explained, alpha=-1)
        return self._solution(subset, root, explained, float(residual @ residual)), basis, residual

    def solve(self, subset: Subset) -> Solution:
        """Find the posterior given one subset."""
        return self._factorise(subset)[0]

    def _neighbourhood_by_cholesky(self, subset: Subset) -> Neighbourhood:
        """From the normal equations, whose work does not grow with the rows."""
        inside = list(subset)
        gram, with_y, total = self._products
        rows = gram[inside]
        eye = torch.eye(len(inside), dtype=self.x.dtype)
        inverse = torch.linalg.solve_triangular(cholesky(rows[:, inside] + eye), eye, upper=False)
        explained = inverse @ with_y[inside]
        along = inverse @ rows
        solution = self._solution(subset, inverse.mT, explained, total - float(explained @ explained))
        squares = self.sums_of_squares - along.square().sum(0)
        return Neighbourhood(solution, inverse.mT @ along, squares, with_y - explained @ along)

    def _neighbourhood_by_qr(self, subset: Subset) -> Neighbourhood:
        """From the features themselves, for data with so little noise that their products would lose it."""
        solution, basis, residual = self._factorise(subset)
        rows = len(self.y)
        along = basis[:rows].mT @ self.x
        squares = self.sums_of_squares - along.square().sum(0)
        products = residual[:rows] @ self.x
        # Where the subset explains nearly all of a feature, those differences are lost to rounding.
        twins = (squares < CANCELLED * self.sums_of_squares).nonzero()[:, 0]
        across = -basis @ along[:, twins]
        across[:rows] += self.x[:, twins]
        squares[twins] = across.square().sum(0)
        products[twins] = residual @ across
        return Neighbourhood(solution, torch.from_numpy(solution.root) @ along, squares, products)

    def _score(self, subset: Subset) -> tuple[float, list[tuple[float, Subset]]]:
        """Score a subset, and list its best neighbours with their scores."""
        if subset in self.scored:
            return self.scored[subset]
        inside = list(subset)
        solution, *others = (self._neighbourhood_by_cholesky if self.is_mild else self._neighbourhood_by_qr)(subset)
        weights, squares, products = (part.numpy() for part in others)

        # Row 0 drops no feature, and row 1 + i drops the subset's i-th. The last column adds none.
        variances = (solution.root**2).sum(1)
        overlap = np.vstack([np.zeros(len(self.log_odds)), weights / np.sqrt(variances)[:, None]])
        z_scores = np.concatenate([[0.0], solution.mean / np.sqrt(variances)])
        dropping = np.concatenate([[0.0], -self.log_odds[inside] - np.log(variances) / 2]) - z_scores**2 / 2
        squares = np.maximum(squares + 1 + overlap**2, 1.0)
        products = products + overlap * z_scores[:, None]
        adding = self.log_odds - np.log(squares) / 2 + products**2 / (2 * squares)
        adding[:, inside] = -np.inf
        if len(subset) >= self.largest:
            adding[0] = -np.inf
        gains = dropping[:, None] + np.hstack([adding, np.zeros((len(adding), 1))])
        gains[0, -1] = -np.inf

        neighbours = []
        places = np.argpartition(-gains, min(NEIGHBOURS, gains.size - 1), axis=None)[:NEIGHBOURS]
        for place, gain in zip(places.tolist(), gains.flat[places].tolist(), strict=True):
            row, column = divmod(place, gains.shape[1])
            if math.isfinite(gain):
                kept = inside[: row - 1] + inside[row:] if row else inside
                added = [column] if column < len(self.log_odds) else []
                neighbours.append((solution.score + gain, tuple(sorted(kept + added))))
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
        return self.solve(best)

    def prune(self, subset: Subset) -> Subset:
        """Drop the feature that is missed least, for as long as that raises the score. It is quicker than a search."""
        _, _, mean, root = self.solve(subset)
        kept = list(subset)
        while kept:
            variances = (root**2).sum(1)
            gains = -self.log_odds[kept] - (np.log(variances) + mean**2 / variances) / 2
            worst = int(gains.argmax())
            if not gains[worst] > 0:
                break
            # The posterior is conditioned on that coefficient's being zero.
            along = (root * root[worst]).sum(1) / variances[worst]
            others = np.arange(len(kept)) != worst
            mean = (mean - along * mean[worst])[others]
            root = (root - along[:, None] * root[worst])[others]
            del kept[worst]
        return tuple(kept)

    def best(self, starts: Iterable[Subset], patience: int) -> Solution:
        """The best of `explore` from several starts."""
        pruned = dict.fromkeys(map(self.prune, starts))
        return max((self.explore(start, patience) for start in pruned), key=lambda each: each.score)

    def window(self) -> list[Solution]:
        """The likeliest subsets that the search has met, the best first."""
        scores = {subset: score for _, neighbours in self.scored.values() for score, subset in neighbours}
        scores |= {subset: score for subset, (score, _) in self.scored.items()}
        likeliest = heapq.nlargest(WINDOW, scores, key=scores.__getitem__)
        found = sorted((self.solve(subset) for subset in likeliest), key=lambda each: -each.score)
        if not np.isfinite(found[0].score):
            raise NumericalError("The equations diverge on these rows. Look for bad readings, or lower the degree.")
        return [each for each in found if found[0].score - each.score < DEPTH]
