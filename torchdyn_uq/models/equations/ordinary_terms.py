"""The ordinary terms beyond polynomials that a search may try: sines, saturations, ratios, exponentials and logs.

A term may have a width of its own, as the K of x / (K + x). That is a grid of terms, each of which stands for a cell
of widths and has that cell's prior probability. A cell that the data favours is split in three, so a width is found
as finely as the data tells it, and its doubt is in the posterior.
"""

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from itertools import permutations, product
from typing import NamedTuple

import torch
from torch import Tensor

from ...gp.elementary import FUNCTIONS, Elementary
from ...gp.encoding import Encoding
from ...gp.regression import affine_fit

DEGREES_IN_A_RADIAN = 57.2958
#: Each shape's function, what is added to its argument a = (x − centre) / w, and its formula.
SHAPES = {
    "one": ("line", 1.0, "1"),
    "line": ("line", 0.0, "{x}"),
    "sin": ("sin", 0.0, "sin({a})"),
    "cos": ("sin", math.pi / 2, "cos({a})"),
    "exp": ("exp", 0.0, "exp({a})"),
    "log": ("log", 0.0, "log({a})"),
    "sqrt": ("sqrt", 0.0, "sqrt({a})"),
    "reciprocal": ("reciprocal", 0.0, "1/{x}"),
    "saturation": ("saturation", 0.0, "{x}/({w} + {x})"),
    "hill": ("hill", 0.0, "{x}**2/({w}**2 + {x}**2)"),
    "inhibition": ("inhibition", 0.0, "{w}*{x}/({w}**2 + {x}**2)"),
    "tanh": ("tanh", 0.0, "tanh({a})"),
    "drag": ("drag", 0.0, "{x}*Abs({x})"),
}


@dataclass(frozen=True)
class TermPrior:
    """Which ordinary terms are expected, before any data.

    Attributes:
        singles, pairs: how many terms of one input, and of two, an equation is expected to have.
        ratio: between neighbouring widths of the first grid.
        least_bend: a term is left out if a straight line misses less than this share of its standard deviation. It
            would only stand in for a few linear terms at the price of one.
        degrees_from: an input with a larger range may be an angle in degrees.
    """

    singles: float = 1.0
    pairs: float = 0.5
    ratio: float = 3.0
    least_bend: float = 0.02
    degrees_from: float = 60.0


TERM_PRIOR = TermPrior()


class Factor(NamedTuple):
    """One of `SHAPES`, of an input or of its difference from another.

    Attributes:
        width_cell, centre_cell: the size of the cell that it stands for, in log width and in centre; or 0.
    """

    shape: str
    column: int = 0
    width: float = 1.0
    centre: float = 0.0
    minus: int | None = None
    width_cell: float = 0.0
    centre_cell: float = 0.0

    def formula(self) -> str:
        """Write it with "{0}" for the first input, and so on."""
        x = f"{{{self.column}}}" if self.minus is None else f"{{{self.column}}} - {{{self.minus}}}"
        x = f"{x} {'-' if self.centre > 0 else '+'} {abs(self.centre):g}" if self.centre else x
        width = f"{abs(self.width):g}"
        grouped = f"({x})" if " " in x else x
        scaled = {1.0: x, 0.5: f"2*{grouped}"}.get(abs(self.width), f"{grouped}/{width}")
        return SHAPES[self.shape][2].format(x=x, w=width, a="-" * (self.width < 0) + scaled)

    def split(self) -> list["Factor"]:
        """Cut its cell in three along each of its free parameters."""
        cells = self._replace(width_cell=self.width_cell / 3, centre_cell=self.centre_cell / 3)
        steps = product(*((0, -cell, cell) if cell else (0,) for cell in (cells.width_cell, cells.centre_cell)))
        return [cells.moved(self.width * math.exp(ratio), self.centre + shift) for ratio, shift in steps]

    def moved(self, width: float, centre: float) -> "Factor":
        """Move it to about these parameters. They are rounded within its cell, so that its formula is short."""
        width = _rounded(width, abs(width) * self.width_cell)
        return self._replace(width=width, centre=_rounded(centre, self.centre_cell))


ONE = Factor("one")


@dataclass(frozen=True)
class Term:
    """The product of two factors, with its prior probability. Only the second may have free parameters."""

    first: Factor
    second: Factor
    probability: float = 1.0

    def formula(self) -> str:
        """Write it with "{0}" for the first input, and so on."""
        return f"{self.first.formula()}*{self.second.formula()}".removeprefix("1*").replace("*1/", "/")

    @property
    def family(self) -> str:
        """What it shares with the terms that differ from it only in a free parameter."""
        second = self.second
        plain = second._replace(width=math.copysign(1, second.width), centre=0.0) if second.width_cell else second
        return replace(self, second=plain).formula()

    def split(self) -> list["Term"]:
        """Cut its cell up, and share out its probability."""
        parts = self.second.split()
        return [Term(self.first, part, self.probability / len(parts)) for part in parts]


def _rounded(value: float, cell: float) -> float:
    return float(f"{round(value, 1 - math.floor(math.log10(cell))):g}") if cell else value


class _Range(NamedTuple):
    """The values that one input took."""

    column: int
    lowest: float
    highest: float

    def grid(self, shape: str, widest: float, count: int) -> list[Factor]:
        """List a shape at so many widths, down from the widest."""
        cell = Factor(shape, self.column, width_cell=math.log(TERM_PRIOR.ratio))
        return [cell.moved(widest / TERM_PRIOR.ratio**k, 0.0) for k in range(count)]

    @property
    def size(self) -> float:
        return max(self.highest, -self.lowest)

    @property
    def span(self) -> float:
        return self.highest - self.lowest

    @property
    def is_amount(self) -> bool:
        """Whether it is never negative, but for noise."""
        return self.lowest > -0.02 * self.highest

    def angle_units(self) -> list[float]:
        """List the sizes of a radian for which it could be an angle."""
        return [1.0, DEGREES_IN_A_RADIAN] if self.span > TERM_PRIOR.degrees_from else [1.0]

    def waves(self, harmonic: int = 1) -> list[list[Factor]]:
        """List its sine and its cosine."""
        units = self.angle_units()
        return [[Factor(shape, self.column, unit / harmonic) for unit in units] for shape in ("sin", "cos")]

    def rates(self) -> list[list[Factor]]:
        """List the families of factors by which it may scale the effect of another input."""
        families = [*self.waves(), self.grid("inhibition", self.size / 2, 2)]
        if self.is_amount:
            families.append(self.grid("saturation", self.size, 4))
        return families + [[Factor("reciprocal", self.column)]] * (self.lowest > 0)

    def exponentials(self, sign: int) -> list[Factor]:
        """List the exponentials that rise or that fall, of those that cannot overflow."""
        return [each for each in self.grid("exp", sign * self.span, 3) if self.size < 20 * abs(each.width)]

    def switches(self) -> list[Factor]:
        """List the hyperbolic tangents that turn within its range."""
        cells = (each._replace(centre_cell=self.span / 3) for each in self.grid("tanh", self.span / 2, 2))
        centres = [self.lowest + share * self.span for share in (1 / 6, 1 / 2, 5 / 6)]
        return [cell.moved(cell.width, centre) for cell in cells for centre in centres]

    def singles(self) -> Iterator[list[Term]]:
        """Yield the families of terms that read it alone."""
        families = [*self.rates(), *self.waves(2), self.exponentials(1), self.exponentials(-1), self.switches()]
        families.append(self.grid("hill", self.size, 3) if self.is_amount else [Factor("drag", self.column)])
        if self.lowest > 0:
            families += [[Factor("log", self.column)], [Factor("sqrt", self.column)]]
            yield [Term(Factor("line", self.column), Factor("log", self.column))]
        yield from ([Term(ONE, factor) for factor in family] for family in families)

    def pairs(self, other: "_Range") -> Iterator[list[Term]]:
        """Yield the families of terms in which it scales another input, or is compared with it as an angle."""
        yield from ([Term(Factor("line", other.column), factor) for factor in family] for family in self.rates())
        units = [unit for unit in self.angle_units() if unit in other.angle_units()]
        yield [Term(Factor("sin", other.column, unit), Factor("cos", self.column, unit)) for unit in units]
        for shape in ("sin", "cos") if self.column < other.column else ():
            yield [Term(ONE, Factor(shape, self.column, unit, minus=other.column)) for unit in units]


def _share_out(families: list[list[Term]], expected: float) -> list[Term]:
    families = [family for family in families if family]
    return [replace(term, probability=expected / len(families) / len(family)) for family in families for term in family]


def ordinary_terms(z: Tensor, encoding: Encoding, most: int) -> list[Term]:
    """List the terms that suit some standardised inputs (row, input), if there are at most so many.

    Those of two inputs are the first to be left out.
    """
    ends = zip(*(end.tolist() for end in encoding.in_units(z).aminmax(dim=0)), strict=True)
    ranges = [_Range(column, lowest, highest) for column, (lowest, highest) in enumerate(ends) if highest > lowest]
    singles = _share_out([family for each in ranges for family in each.singles()], TERM_PRIOR.singles)
    pairs = _share_out([family for a, b in permutations(ranges, 2) for family in a.pairs(b)], TERM_PRIOR.pairs)
    terms = next((terms for terms in (singles + pairs, singles) if len(terms) <= most), [])
    if not terms:
        return []
    values = as_features(terms, encoding, z.shape[1])(z)
    bends = (affine_fit(z, values)[1].std(0) / values.std(0)).tolist()
    return [term for term, bend in zip(terms, bends, strict=True) if bend > TERM_PRIOR.least_bend]


def as_features(terms: Sequence[Term], encoding: Encoding, inputs: int) -> Elementary:
    """Turn terms into features of the standardised inputs."""
    order = list(FUNCTIONS)
    factors = list(dict.fromkeys(factor for term in terms for factor in (term.first, term.second)))
    factors.sort(key=lambda factor: order.index(SHAPES[factor.shape][0]))
    slopes = torch.zeros(inputs, len(factors), dtype=torch.float64)
    for number, factor in enumerate(factors):
        slopes[factor.column, number] = (factor != ONE) / factor.width
        if factor.minus is not None:
            slopes[factor.minus, number] = -1 / factor.width
    slopes = slopes.to(encoding.scale.device)
    offsets = slopes.new_tensor([SHAPES[factor.shape][1] - factor.centre / factor.width for factor in factors])
    numbers = {factor: number for number, factor in enumerate(factors)}
    pairs = [[numbers[term.first] for term in terms], [numbers[term.second] for term in terms]]
    return Elementary(
        [sum(SHAPES[factor.shape][0] == function for factor in factors) for function in order],
        encoding.scale[:inputs, None] * slopes,
        encoding.centre[:inputs] @ slopes + offsets,
        torch.tensor(pairs, device=slopes.device),
        [term.formula() for term in terms],
    )
