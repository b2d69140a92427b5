"""The law of a noise beyond its size: how it depends on the state, and how heavy its tails are.

    noise = size · factor(state) · t,    t ~ Student(df)

Flows, maps, equations and hidden states all hold a `NoiseLaw`, and `noise_fitting` chooses it for them.
"""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from ..support.module import Float64Module


def hat_functions(levels: Tensor, knots: Tensor) -> Tensor:
    """Return the (..., column, knot) weights that interpolate between knots (column, knot), and hold beyond them."""
    passed = ((levels[..., None] - knots[..., :-1]) / knots.diff().clamp_min(1e-100)).clamp(0, 1)
    ones = torch.ones_like(levels[..., None])
    return -torch.cat([ones, passed, 0 * ones], -1).diff()


class Profile(NamedTuple):
    """log variance = power · log(x² + floor²) + a broken line in x. Each column has its own, and its own x.

    Attributes:
        driver: (column,) the number of the column whose level is x.
        power, floor: (column,). A power of 1 is noise in proportion to the level, and ½ is that of a count.
        knots, heights: (column, knot) the line's corners. It is flat beyond them.
    """

    driver: Tensor
    power: Tensor
    floor: Tensor
    knots: Tensor
    heights: Tensor

    def variance(self, levels: Tensor) -> Tensor:
        """Evaluate it at levels (..., column)."""
        x = levels[..., self.driver]
        line = (hat_functions(x, self.knots) * self.heights).sum(-1)
        return (x.square() + self.floor.square()).pow(self.power) * line.exp()


class NoiseLaw(Float64Module, tag="noise_law"):
    """How a noise departs from a Gaussian of one size.

    Args:
        driver, power, floor, knots, heights: see `Profile`. Its variance is 1 on average over the training rows.
        df: the degrees of freedom of its tails, or None for a Gaussian's.
    """

    driver: Tensor
    power: Tensor
    floor: Tensor
    knots: Tensor
    heights: Tensor

    def __init__(
        self, driver: Tensor, power: Tensor, floor: Tensor, knots: Tensor, heights: Tensor, df: float | None = None
    ) -> None:
        super().__init__()
        self.df = df
        self.hold(driver=driver, power=power, floor=floor, knots=knots, heights=heights)

    def forward(self, levels: Tensor) -> Tensor:
        """Return the factor on the noise's size at some levels, (..., column) in the user's units."""
        return Profile(self.driver, self.power, self.floor, self.knots, self.heights).variance(levels).sqrt()

    def describe(self) -> str:
        """Say in a few words what it is."""
        is_curved = bool((self.heights.diff() != 0).any())
        phrases = {
            "in proportion to the state": bool((self.power == 1).any()),
            "growing as the root of the state": bool((self.power == 0.5).any()),
            "depending on the state": is_curved,
            f"heavy-tailed ({self.df or math.inf:g} degrees of freedom)": self.df is not None,
        }
        return ", ".join(phrase for phrase, holds in phrases.items() if holds)


def noise_factor(law: NoiseLaw | None, levels: Tensor) -> Tensor:
    """Evaluate a law at some levels. With none, the factor is 1."""
    return torch.ones_like(levels) if law is None else law(levels)


def describe_laws(**laws: NoiseLaw | None) -> dict[str, object]:
    """Return a summary's lines on those of some laws that are not plain."""
    return {name.replace("_", " "): law.describe() for name, law in laws.items() if law is not None}
