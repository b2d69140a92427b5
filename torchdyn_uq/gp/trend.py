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

    def plain_coefficients(self, coefficients: Tensor) -> Tensor:
        """Coefficients (..., term, output) of the orthonormal basis, as those of `plain_terms`."""
        return coefficients if self.projection is None else self.projection @ coefficients

    def forward(self, x: Tensor) -> Tensor:
        """(point, term)."""
        return self.plain_terms(x) if self.projection is None else self.plain_terms(x) @ self.projection

    def plain_terms(self, x: Tensor) -> Tensor:
        """(point, term) the basis before it is made orthonormal."""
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
