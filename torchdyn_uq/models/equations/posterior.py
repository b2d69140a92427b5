"""The posterior of sparse coefficients: a mixture of Gaussians, each on its own subset of them."""

from collections.abc import Sequence

import torch
from torch import Tensor
from torch.nn.functional import pad

from ...support.module import Float64Module
from ...support.random import RandomSource
from .subsets import Solution

BISECTIONS = 60
#: A coefficient of the likeliest subset is in doubt if its probability of inclusion is below this.
SETTLED = 2 / 3


class SparsePosterior(Float64Module, tag="sparse_posterior"):
    """With probability `probabilities[k]`, θ[subsets[k]] ~ N(means[k], roots[k] roots[k]ᵀ) and the rest are zero.

    Args:
        size: the number of coefficients. It also pads the subsets, whose means and roots are then zero.
        probabilities: (subset,), the largest first.
        subsets, means, roots: (subset, member), the same, and (subset, member, member).
    """

    probabilities: Tensor
    subsets: Tensor
    means: Tensor
    roots: Tensor

    def __init__(self, size: int, probabilities: Tensor, subsets: Tensor, means: Tensor, roots: Tensor) -> None:
        super().__init__()
        self.size = size
        self.hold(probabilities=probabilities, subsets=subsets, means=means, roots=roots)

    @classmethod
    def of(cls, solutions: Sequence[Solution], size: int) -> "SparsePosterior":
        """On the CPU."""
        longest = max(1, *(size for each in solutions for size in each.root.shape))
        subsets = torch.full((len(solutions), longest), size)
        means = torch.zeros(subsets.shape, dtype=torch.float64)
        roots = torch.diag_embed(means)
        for k, (subset, _, mean, root) in enumerate(solutions):
            subsets[k, : len(subset)] = torch.tensor(subset, dtype=torch.long)
            means[k, : len(subset)] = torch.from_numpy(mean)
            roots[k, : len(subset), : root.shape[1]] = torch.from_numpy(root)
        return cls(size, means.new_tensor([each.score for each in solutions]).softmax(0), subsets, means, roots)

    def restate(self, matrix: Tensor, offset: Tensor) -> "SparsePosterior":
        """Return the posterior of matrix @ θ + offset, on the CPU. A subset has each entry that its own bear on."""
        matrix = pad(matrix.cpu(), (0, 1))
        offset = offset.cpu()
        solutions = []
        parts = (part.cpu() for part in (self.probabilities.log(), self.subsets, self.means, self.roots))
        for score, subset, mean, root in zip(*parts, strict=True):
            rows = (matrix[:, subset].any(1) | (offset != 0)).nonzero()[:, 0]
            block = matrix[rows][:, subset]
            moved = block @ mean + offset[rows]
            solutions.append(Solution(tuple(rows.tolist()), float(score), moved.numpy(), (block @ root).numpy()))
        return self.of(solutions, len(matrix))

    def _spread(self, values: Tensor, which: Tensor | slice = slice(None)) -> Tensor:
        """Values (row, member) on some of the subsets, as (row, coefficient)."""
        return values.new_zeros(len(values), self.size + 1).scatter(1, self.subsets[which], values)[:, :-1]

    @property
    def included(self) -> Tensor:
        """(subset, coefficient) 1 where a coefficient is in a subset, and else 0."""
        return self._spread(torch.ones_like(self.means))

    @property
    def inclusion(self) -> Tensor:
        """(coefficient,) the probability that each is not zero."""
        return (self.probabilities @ self.included).clamp_max(1)

    @property
    def mean(self) -> Tensor:
        """(coefficient,) over all the subsets."""
        return self.probabilities @ self._spread(self.means)

    def likeliest(self) -> tuple[Tensor, Tensor]:
        """The mean (coefficient,) given the likeliest subset, and a root (coefficient, member) of the covariance."""
        first = self.subsets.new_zeros(self.subsets.shape[1])
        return self._spread(self.means)[0], self._spread(self.roots[0].mT, first).mT

    def rival(self) -> Tensor | None:
        """(coefficient,) 1 and −1 for what a rival has in place of a doubtful term of the likeliest, or None."""
        changes = self.included - self.included[0]
        rivals = (changes > 0).any(1) & ((changes < 0) & (self.inclusion < SETTLED)).any(1)
        return changes[rivals][0] if rivals.any() else None

    def quantile(self, level: float) -> Tensor:
        """(coefficient,) by bisection. It is exactly zero wherever the spike holds that level."""
        means = self._spread(self.means)
        sds = self._spread(self.roots.norm(dim=2))
        included = self.included > 0

        def below(values: Tensor) -> Tensor:
            slab = torch.special.ndtr((values - means) / sds)
            return self.probabilities @ torch.where(included, slab, (values > 0).to(slab.dtype))

        lower = (means - 10 * sds).amin(0)
        upper = (means + 10 * sds).amax(0)
        for _ in range(BISECTIONS):
            middle = (lower + upper) / 2
            short = below(middle) < level
            lower = torch.where(short, middle, lower)
            upper = torch.where(short, upper, middle)
        negative = below(torch.zeros_like(lower))
        return upper.masked_fill((negative <= level) & (level <= negative + 1 - self.inclusion), 0.0)

    def sample(self, draws: int, rng: RandomSource) -> Tensor:
        """(draw, coefficient). The source's `spread` scales the Gaussians."""
        which = (rng.uniform((draws, 1)) > self.probabilities.cumsum(0)[:-1]).sum(1)
        errors = self.roots[which] @ rng.normal((draws, self.roots.shape[2], 1))
        return self._spread(self.means[which] + rng.spread * errors[..., 0], which)
