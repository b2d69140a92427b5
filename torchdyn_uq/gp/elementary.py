"""Features that are products of two elementary functions, such as sines, saturations and exponentials."""

from collections.abc import Callable, Sequence

import numpy as np
import torch
from torch import Tensor

from ..support.module import Float64Module
from ..support.operators import as_array
from .loops import LARGEST_EXPONENT, LEAST_ARGUMENT, ElementaryParts

#: The functions, in the order in which `loops.elementary` numbers them. Each is finite on the whole line.
FUNCTIONS: dict[str, Callable[[Tensor], Tensor]] = {
    "line": lambda a: a,
    "sin": torch.sin,
    "exp": lambda a: a.clamp_max(LARGEST_EXPONENT).exp(),
    "log": lambda a: a.clamp_min(LEAST_ARGUMENT).log(),
    "sqrt": lambda a: a.clamp_min(LEAST_ARGUMENT).sqrt(),
    "reciprocal": lambda a: a / (a.square() + LEAST_ARGUMENT**2),
    "saturation": lambda a: a / (1 + a.abs()),
    "hill": lambda a: a.square() / (1 + a.square()),
    "inhibition": lambda a: a / (1 + a.square()),
    "tanh": torch.tanh,
    "drag": lambda a: a * a.abs(),
}


class Elementary(Float64Module, tag="elementary_features"):
    """Each feature is the product of two *factors*, and each factor is a function of z @ slopes + offsets.

    Args:
        counts: how many factors each of `FUNCTIONS` has. They come in that order.
        slopes, offsets: (input, factor) and (factor,).
        pairs: (2, feature) the numbers of each feature's factors.
        formulas: each feature in Python's syntax, with "{0}" for the first input in the user's units, and so on.
    """

    slopes: Tensor
    offsets: Tensor
    pairs: Tensor

    def __init__(
        self, counts: Sequence[int], slopes: Tensor, offsets: Tensor, pairs: Tensor, formulas: Sequence[str]
    ) -> None:
        super().__init__()
        self.counts = list(counts)
        self.formulas = list(formulas)
        self.size = pairs.shape[1]
        self.hold(slopes=slopes, offsets=offsets, pairs=pairs)

    def forward(self, z: Tensor) -> Tensor:
        """Evaluate the features at inputs (..., input)."""
        arguments = (z @ self.slopes + self.offsets).split(self.counts, -1)
        parts = zip(FUNCTIONS.values(), arguments, strict=True)
        factors = torch.cat([function(argument) for function, argument in parts if argument.shape[-1]], -1)
        return factors.index_select(-1, self.pairs[0]) * factors.index_select(-1, self.pairs[1])

    def function_numbers(self) -> np.ndarray:
        """Return (factor,) the place of each factor's function in `FUNCTIONS`."""
        return np.repeat(np.arange(len(FUNCTIONS), dtype=np.int64), self.counts)

    def only(self, numbers: Tensor) -> "Elementary":
        """Keep the features with these numbers, and the factors that they need."""
        needed, pairs = self.pairs[:, numbers].unique(return_inverse=True)
        functions = self.function_numbers()[needed.tolist()]
        counts = np.bincount(functions, minlength=len(FUNCTIONS)).tolist()
        formulas = [self.formulas[number] for number in numbers.tolist()]
        return Elementary(counts, self.slopes[:, needed], self.offsets[needed], pairs, formulas)

    def names(self, inputs: Sequence[str]) -> list[str]:
        """Name the features, such as "sin(x0)" and "x1 x0/(2.5 + x0)"."""
        return [formula.replace("**", "^").replace("*", " ").format(*inputs) for formula in self.formulas]


def loop_parts(features: Elementary | None) -> ElementaryParts:
    """Lay out some features, or none, as the compiled loops take them."""
    if features is None:
        return np.empty(0, np.int64), np.empty((0, 0)), np.empty((2, 0), np.int64)
    arguments = np.vstack([as_array(features.offsets), as_array(features.slopes)])
    return features.function_numbers(), arguments, as_array(features.pairs)
