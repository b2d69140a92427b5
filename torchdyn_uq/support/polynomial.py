"""Polynomial features."""

import math
from itertools import combinations_with_replacement

import torch
from torch import Tensor

from .checks import require_memory


def monomial_index(inputs: int, degree: int, device: torch.device) -> Tensor:
    """(degree, term): the factors of each monomial up to `degree`. 0 stands for the factor 1, i for input i − 1."""
    size = math.comb(inputs + degree, degree)
    require_memory(
        min(size, 1e30) * (2 * degree + 8), f"A polynomial of degree {degree} in {inputs} inputs", "Lower the degree."
    )
    terms = list(combinations_with_replacement(range(inputs + 1), degree))
    return torch.tensor(terms, dtype=torch.long, device=device).mT.contiguous()


def monomials(x: Tensor, index: Tensor) -> Tensor:
    """(..., term), the constant first, then by degree."""
    padded = torch.nn.functional.pad(x, (1, 0), value=1.0)
    values = padded[..., index[0]]
    for factor in index[1:]:
        values = values * padded[..., factor]
    return values
