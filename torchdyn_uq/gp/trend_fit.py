"""The ordinary least-squares trend of each output, which a PP-GP takes off before it solves anything."""

from typing import NamedTuple

import torch
from torch import Tensor

from ..data.tables import Names
from ..support.errors import InputError
from .groups import Group

#: The predictive variance exists only above 2 degrees of freedom.
MIN_DF = 3


class TrendFit(NamedTuple):
    """(term, output) coefficients, and each output's largest residual and largest value."""

    coefficients: Tensor
    largest_residuals: Tensor
    largest_values: Tensor

    @classmethod
    def of(cls, basis: Tensor, y: Tensor, groups: list[Group] | None, names: Names | None) -> "TrendFit":
        """Fit an orthonormal (run, term) basis to all the runs, or to those that each group has."""
        if groups is None:
            return cls._solved(basis, basis.mT, y)
        fits = [cls._solved(basis[group.rows], _inverse_on(basis, group, names), group.of(y)) for group in groups]
        order = torch.cat([group.outputs for group in groups]).argsort()
        return cls(*(torch.cat(parts, -1)[..., order] for parts in zip(*fits, strict=True)))

    @classmethod
    def _solved(cls, basis: Tensor, inverse: Tensor, y: Tensor) -> "TrendFit":
        coefficients = inverse @ y
        coefficients += inverse @ torch.addmm(y, basis, coefficients, alpha=-1)  # for what rounding left of an offset
        return cls(coefficients, torch.addmm(y, basis, coefficients, alpha=-1).abs_().amax(0), y.abs().amax(0))

    def inexact_outputs(self) -> Tensor:
        """List the outputs that the trend does not fit to within rounding."""
        return (self.largest_residuals > 1e-14 * self.largest_values).nonzero()[:, 0]


def _inverse_on(basis: Tensor, group: Group, names: Names | None) -> Tensor:
    """Invert the basis on a group's runs, if those are enough to fix the trend and a variance."""
    terms = basis.shape[1]
    own = basis[group.rows]
    if len(own) < terms + MIN_DF or (terms and torch.linalg.matrix_rank(own, rtol=1e-10) < terms):
        number = int(group.outputs[0])
        raise InputError(
            f"Output {number if names is None else names[number]!r} has values in only {len(own)} distinct run(s), "
            f"which cannot fix a trend of {terms} term(s) and a variance. Drop it and the {len(group.outputs) - 1} "
            "like it, or add runs."
        )
    inverse: Tensor = torch.linalg.pinv(own)
    return inverse
