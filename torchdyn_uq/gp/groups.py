"""Outputs that share a kernel, but not their runs or their nugget. Each group of them has a factor of its own."""

import math
from collections.abc import Sequence
from typing import NamedTuple, cast

import torch
from torch import Tensor, nn

from ..support.errors import NumericalError
from ..support.module import Float64Module
from .linalg import Posterior

#: An output's own nugget is found on a grid with so many levels to a doubling, up to the second value.
LEVELS_TO_A_DOUBLING = 4
LARGEST_NUGGET = 1e3
#: The levels are thinned until the groups' factors hold at most about so many values.
FACTOR_VALUES = 2**25


class Group(NamedTuple):
    """The numbers of some outputs, and of the runs in which they were all observed."""

    rows: Tensor
    outputs: Tensor

    def of(self, values: Tensor) -> Tensor:
        """Take the group's part of (run, output) values."""
        return values[self.rows[:, None], self.outputs]

    def square(self, matrix: Tensor) -> Tensor:
        """Take the group's part of a (run, run) matrix."""
        return matrix[self.rows[:, None], self.rows]


def groups_by_gaps(observed: Tensor) -> list[Group]:
    """Group the columns of (run, output) booleans that are equal. The largest group comes first."""
    patterns, numbers, sizes = observed.cpu().unique(dim=1, return_inverse=True, return_counts=True)
    members = numbers.argsort(stable=True).to(observed.device).split(sizes.tolist())
    groups = [
        Group(rows.nonzero()[:, 0].to(observed.device), own) for rows, own in zip(patterns.mT, members, strict=True)
    ]
    return sorted(groups, key=lambda group: -len(group.outputs))


class NuggetProfile:
    """The marginal likelihood of some outputs, each at its own best nugget.

    One eigendecomposition of the correlation, in the directions that the trend leaves, serves every nugget.

    Args:
        correlation, y, basis: (run, run) without a nugget, (run, output) and (run, term).
        floor: the smallest nugget.
    """

    def __init__(self, correlation: Tensor, y: Tensor, basis: Tensor, floor: float) -> None:
        if not correlation.isfinite().all():
            raise NumericalError("The correlation matrix is not finite. Give other lengthscales.")
        contrasts = torch.linalg.qr(basis, mode="complete").Q[:, basis.shape[1] :]
        values, vectors = torch.linalg.eigh(contrasts.mT @ correlation.detach() @ contrasts)
        self.correlation = correlation
        self.directions = contrasts @ vectors
        self.values = values.clamp_min(0)[:, None]
        self.scores = self.directions.mT @ y
        steps = torch.arange(LEVELS_TO_A_DOUBLING * math.log2(LARGEST_NUGGET / floor), dtype=y.dtype, device=y.device)
        self.levels = floor * 2 ** (steps / LEVELS_TO_A_DOUBLING)

    def best_nuggets(self, stride: int = 1) -> Tensor:
        """(output,) the likeliest of every `stride`-th level."""
        levels = self.levels[::stride]
        variances = self.values + levels
        volumes = variances.log().sum(0)[:, None]
        blocks = self.scores.detach().split(4096, 1)
        best = [(volumes + len(variances) * (variances.reciprocal().mT @ z.square()).log()).argmin(0) for z in blocks]
        return levels[torch.cat(best)]

    def log_likelihood(self) -> Tensor:
        """Evaluate it. The gradient in the correlation is in closed form, since that of eigenvectors is unstable."""
        variances = self.values + self.best_nuggets()
        squares = (self.scores.square() / variances).sum(0)
        value = -(variances.log().sum() + len(variances) * squares.log().sum()) / 2
        if not self.correlation.requires_grad:
            return value
        with torch.no_grad():
            weights = self.scores / variances * (len(variances) / squares).sqrt()
            inner = weights @ weights.mT - torch.diag(variances.reciprocal().sum(1))
            slope = self.directions @ inner @ self.directions.mT / 2
        return value + ((self.correlation - self.correlation.detach()) * slope).sum()

    def split(self, group: Group, budget: float) -> list[tuple[Group, Tensor]]:
        """Divide a group by its outputs' nuggets, into at most about `budget` groups."""
        for stride in (1, 2, 4, 8, 16):
            nuggets = self.best_nuggets(stride)
            if len(nuggets.unique()) <= budget:
                break
        return [(Group(group.rows, group.outputs[nuggets == level]), level) for level in nuggets.unique()]


class GroupedPosterior(Float64Module, tag="grouped_posterior"):
    """A `Posterior` for each group of outputs.

    Args:
        observed: (group, run) the runs that each is conditioned on.
        numbers: (output,) the group of each output.
        nuggets: (group,).
    """

    observed: Tensor
    numbers: Tensor
    nuggets: Tensor

    def __init__(self, posteriors: Sequence[Posterior], observed: Tensor, numbers: Tensor, nuggets: Tensor) -> None:
        super().__init__()
        self.parts = nn.ModuleList(posteriors)
        for name, tensor in {"observed": observed, "numbers": numbers, "nuggets": nuggets}.items():
            self.register_buffer(name, tensor, persistent=False)

    @classmethod
    def of(cls, parts: Sequence[tuple[Group, Tensor, Posterior]], runs: int) -> "GroupedPosterior":
        """Join some groups, each with its nugget and its posterior."""
        groups, nuggets, posteriors = zip(*parts, strict=True)
        observed = groups[0].rows.new_zeros(len(groups), runs, dtype=torch.bool)
        numbers = groups[0].rows.new_zeros(sum(len(group.outputs) for group in groups))
        for number, group in enumerate(groups):
            observed[number, group.rows] = True
            numbers[group.outputs] = number
        return cls(posteriors, observed, numbers, torch.stack(nuggets))

    @property
    def posteriors(self) -> list[Posterior]:
        """One for each group."""
        return cast("list[Posterior]", list(self.parts))

    def groups(self) -> list[Group]:
        """List the runs and the outputs of each."""
        sizes = [len(posterior.variances) for posterior in self.posteriors]
        members = self.numbers.argsort(stable=True).split(sizes)
        return [Group(rows.nonzero()[:, 0], outputs) for rows, outputs in zip(self.observed, members, strict=True)]

    def in_order(self, values: Sequence[Tensor]) -> Tensor:
        """Join each group's (..., output) values, with the outputs in their own order."""
        return torch.cat(list(values), -1)[..., self.numbers.argsort(stable=True).argsort()]
