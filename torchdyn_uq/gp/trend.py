"""Mean basis functions."""

import math
from collections.abc import Callable

import torch
from torch import Tensor

from ..data.trajectories import moments, nonzero
from ..support.checks import choice, require_memory
from ..support.errors import InputError
from ..support.module import Float64Module, call_network
from ..support.polynomial import monomial_index, monomials

DEGREES = {"zero": -1, "constant": 0, "linear": 1, "quadratic": 2, "cubic": 3}
TrendLike = str | Callable[[Tensor], Tensor]


def num_terms(trend: str, inputs: int) -> int:
    """How many basis functions a named trend has."""
    return 0 if trend == "zero" else math.comb(inputs + DEGREES[trend], inputs)


class Trend(Float64Module, tag="trend"):
    """A basis, made orthonormal on the training inputs.

    Terms that are linearly dependent there, such as those of a constant input, are dropped and
    cost no degree of freedom. Predictions depend only on the span, so nothing else changes.
    """

    centre: Tensor
    scale: Tensor
    index: Tensor | None
    projection: Tensor | None

    def __init__(self, trend: TrendLike, centre: Tensor, scale: Tensor, projection: Tensor | None) -> None:
        super().__init__()
        self.trend = trend
        degree = DEGREES[choice("trend", trend, DEGREES)] if not callable(trend) else 0
        index = monomial_index(len(centre), degree, centre.device) if degree > 1 else None
        self.hold(centre=centre, scale=scale, projection=projection, index=index)

    @classmethod
    def on(cls, trend: TrendLike, x: Tensor) -> "Trend":
        """The basis for training inputs `x`, (point, input)."""
        if not callable(trend):
            terms = num_terms(choice("trend", trend, DEGREES), x.shape[1])
            require_memory(4 * terms * len(x), f"A {trend} trend in {x.shape[1]} inputs", "Use a simpler trend.")
        centre, scale = moments(x)
        basis = cls(trend, centre, nonzero(scale), None)
        values = basis(x).detach()
        if values.ndim != 2 or len(values) != len(x) or not values.isfinite().all():
            raise InputError(
                f"The trend must map inputs {tuple(x.shape)} to finite values of shape ({len(x)}, terms); "
                f"it gave shape {tuple(values.shape)}."
            )
        if values.shape[1]:
            size = nonzero(values.square().mean(0).sqrt())
            _, singular, right = torch.linalg.svd(values / size, full_matrices=False)
            keep = singular > 1e-10 * singular[0]
            basis.projection = right[keep].mT / singular[keep] / size[:, None]
        return basis

    def adding(self, coefficients: Tensor) -> Callable[[Tensor, Tensor], Tensor]:
        """From inputs and values (point, output) to the values plus the trend of coefficients (group, term, output).

        Consecutive points share a group. The projection is folded in here, once for a whole rollout.
        """
        plain = coefficients if self.projection is None else self.projection @ coefficients
        groups = len(coefficients)
        affine = self.trend in ("constant", "linear")
        centre = self.centre
        offset = plain[:, :1]
        slopes = plain[:, 1:] / self.scale[:, None] if self.trend == "linear" else None

        def add(x: Tensor, values: Tensor) -> Tensor:
            values = values.unflatten(0, (groups, -1))
            if not affine:
                return torch.baddbmm(values, self._terms(x).unflatten(0, (groups, -1)), plain).flatten(0, 1)
            if slopes is not None:
                values = torch.baddbmm(values, (x - centre).unflatten(0, (groups, -1)), slopes)
            return (values + offset).flatten(0, 1)

        return add

    def forward(self, x: Tensor) -> Tensor:
        """(point, term)."""
        return self._terms(x) if self.projection is None else self._terms(x) @ self.projection

    def _terms(self, x: Tensor) -> Tensor:
        if callable(self.trend):
            values = call_network(self.trend, x)
            values = values[:, None] if values.ndim == 1 else values
        elif self.index is not None:
            values = monomials((x - self.centre) / self.scale, self.index)
        elif self.trend == "linear":
            values = torch.nn.functional.pad((x - self.centre) / self.scale, (1, 0), value=1.0)
        else:
            values = x.new_ones(len(x), DEGREES[self.trend] + 1)
        return values
