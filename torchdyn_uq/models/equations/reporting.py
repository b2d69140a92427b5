"""Fitted equations as a table, as text and as expressions, and what should be said against them."""

import math
from contextlib import suppress
from dataclasses import dataclass
from functools import cached_property
from typing import TYPE_CHECKING, Any

import pandas as pd
import torch
from torch import Tensor

from ...data.trajectories import Layout
from ...gp.features import Monomials
from .library import OwnTerms, expand_monomials, own_terms
from .posterior import SparsePosterior
from .process import SparseTransition

if TYPE_CHECKING:
    import sympy

#: Where a term is compared with the function that it is named after, in standard deviations from the mean.
PROBES = (-0.7, -0.2, 0.3, 0.9)


@dataclass(frozen=True, eq=False)
class Report:
    """What a transition says, in the names and the units of a layout."""

    model: SparseTransition
    layout: Layout

    @cached_property
    def variables(self) -> list[str]:
        """One for each equation."""
        return self.layout.variable_names()

    @cached_property
    def inputs(self) -> list[str]:
        """The variables, and then the controls."""
        return [*self.variables, *self.layout.input_names()]

    @cached_property
    def _rows(self) -> list[int]:
        """For each of the library's terms, the one that it is reported as; or −1 for an ordinary one that is unlikely.

        Terms that differ only in a width are one, unless an equation has several of them.
        """
        posterior = self.model.posterior
        families = self.model.library.families
        size, states = self.model.library.units.shape
        first = size - len(families)
        is_used = posterior.included[0].view(size, states).any(1).tolist()
        inclusion = posterior.inclusion.view(size, states).amax(1).tolist()
        rows = list(range(first))
        for row, family in enumerate(families, first):
            kin = [other for other, name in enumerate(families, first) if name == family]
            head = row if is_used[row] else max(kin, key=lambda other: (is_used[other], inclusion[other]))
            rows.append(head if inclusion[head] > 0 else -1)
        return rows

    @cached_property
    def _shown(self) -> list[int]:
        """The library's terms that have a row in the table."""
        return sorted(set(self._rows) - {-1})

    @cached_property
    def terms(self) -> list[str]:
        """The monomials, the user's own terms, and any ordinary ones that are likely."""
        features = self.model.field.features
        own = own_terms(features)
        ordinary = [] if features.elementary is None else features.elementary.names(self.inputs)
        names = [*features.polynomial.names(self.inputs), *(own.names if own else ()), *ordinary]
        return [names[row] for row in self._shown]

    def _from_zero(self) -> Tensor:
        """Return the (coefficient, coefficient) matrix that multiplies out terms which are measured from an origin.

        A term that the likeliest equations lack is not multiplied out. Far from zero, the least chance of a square
        would swamp the coefficient of the line, which is thus the slope where the data is.
        """
        library = self.model.library
        size, states = library.units.shape
        eye = torch.diag(library.units.new_ones(size * states))
        polynomial = self.model.field.features.polynomial
        if library.origin is None:
            return eye
        assert isinstance(polynomial, Monomials)
        monomials = expand_monomials(polynomial, -library.origin, torch.ones_like(library.origin))
        others = size - polynomial.size
        expansion = torch.kron(torch.block_diag(monomials, eye[:others, :others]), eye[:states, :states].contiguous())
        return torch.where(self.model.posterior.included[0] > 0, expansion, eye)

    @cached_property
    def posterior(self) -> SparsePosterior:
        """That of the coefficients of `terms`, in the user's units and measured from the user's zero."""
        field = self.model.field
        library = self.model.library
        states = library.units.shape[1]
        offset = library.units.new_zeros(len(self._shown), states)
        if library.origin is not None and not field.increment:
            offset[0] = library.origin[:states]
        merging = offset.new_tensor([[row == shown for row in self._rows] for shown in self._shown])
        merging = torch.kron(merging, torch.diag(offset.new_ones(states)))
        step = (self.layout.dt or 1.0) if field.substeps else 1.0
        return self.model.posterior.restate(
            merging @ self._from_zero() * library.units.flatten() / step, offset.flatten()
        )

    def _by_equation(self, values: Tensor) -> Tensor:
        return values.view(len(self.terms), -1).mT.flatten()

    def table(self, level: float) -> pd.DataFrame:
        """Tabulate each term's mean, interval and probability of inclusion."""
        columns = {
            "mean": self.posterior.mean,
            "lower": self.posterior.quantile((1 - level) / 2),
            "upper": self.posterior.quantile((1 + level) / 2),
            "inclusion": self.posterior.inclusion,
        }
        index = pd.MultiIndex.from_product([self.variables, self.terms], names=["variable", "term"])
        return pd.DataFrame({name: self._by_equation(values).numpy() for name, values in columns.items()}, index)

    def _likeliest(self) -> list[list[tuple[int, float, float]]]:
        """For each equation, its terms in the likeliest subset: their numbers, means and standard deviations."""
        mean, root = self.posterior.likeliest()
        means, sds = (self._by_equation(x).view(len(self.variables), -1).tolist() for x in (mean, root.norm(dim=1)))
        rows = (enumerate(zip(*pair, strict=True)) for pair in zip(means, sds, strict=True))
        return [[(term, value, sd) for term, (value, sd) in row if sd > 0] for row in rows]

    def text(self) -> str:
        """Write the likeliest equations, one to a line."""
        lines = []
        for variable, terms in zip(self.variables, self._likeliest(), strict=True):
            parts = [
                f"{'-' if value < 0 else '+'} {_round_to_sd(abs(value), sd)} {self.terms[term] * bool(term)}".rstrip()
                for term, value, sd in terms
            ]
            right = " ".join(parts).removeprefix("+ ") or "0"
            right = "-" + right[2:] if right.startswith("- ") else right
            lines.append(f"d{variable}/dt = {right}" if self.model.field.substeps else f"{variable}[t+1] = {right}")
        return "\n".join(lines)

    def expressions(self) -> dict[str, "sympy.Expr"]:
        """Write the right-hand sides of the likeliest equations for SymPy."""
        import sympy

        polynomial = self.model.field.features.polynomial
        assert isinstance(polynomial, Monomials)
        factors = [sympy.Integer(1), *map(sympy.Symbol, self.inputs)]
        terms = [sympy.Mul(*(factors[k] for k in column)) for column in polynomial.factors.mT.tolist()]
        own = own_terms(self.model.field.features)
        terms += [] if own is None else [_expression(own, number, factors[1:]) for number in range(len(own.names))]
        if (ordinary := self.model.field.features.elementary) is not None:
            symbols = {f"input{k}": symbol for k, symbol in enumerate(factors[1:])}
            terms += [sympy.parse_expr(formula.format(*symbols), symbols) for formula in ordinary.formulas]
        sums = (sympy.Add(*(value * terms[self._shown[term]] for term, value, _ in row)) for row in self._likeliest())
        return dict(zip(self.variables, sums, strict=True))

    def _named(self, chosen: Tensor) -> str:
        places = (divmod(k, len(self.variables)) for k in chosen.nonzero()[:, 0].tolist())
        return ", ".join(f"{self.terms[term]!r} for {self.variables[variable]}" for term, variable in places)

    def doubts(self) -> list[str]:
        """Why the equations may not be the system's."""
        found = []
        model = self.model
        if model.noisy:
            worst = int(model.process.argmax())
            size = float(model.process[worst].sqrt() * model.scale[worst])
            found.append(
                f"The terms cannot explain the data: they miss each step of {self.variables[worst]} by about "
                f"{size:.2g}. Unless the system itself is noisy, a term or a variable is missing. Raise degree, give "
                "terms, or use StateSpaceForecaster."
            )
        if (change := self.posterior.rival()) is not None:
            found.append(
                f"Some terms cannot be told apart: {self._named(change > 0)} would do about as well as "
                f"{self._named(change < 0)}. See `inclusion` in coefficients(). Runs from other starts would settle it."
            )
        return found


def is_settled(model: SparseTransition, layout: Layout) -> bool:
    """Whether nothing is to be said against some equations."""
    return not Report(model, layout).doubts()


def _round_to_sd(value: float, sd: float) -> str:
    """To the first digit of its standard deviation, and to two to six significant digits."""
    digits = math.floor(math.log10(value)) - math.floor(math.log10(sd)) + 1 if value else 2
    return f"{value:#.{min(max(digits, 2), 6)}g}".rstrip(".")


def _expression(own: OwnTerms, number: int, symbols: list[Any]) -> "sympy.Expr":
    """Write a term of the user's as the function that its name says, such as "sin(x0)", if it has those values."""
    import sympy

    name = own.names[number]
    function, _, argument = name.removesuffix(")").partition("(")
    columns = [symbol.name for symbol in symbols]
    if argument not in columns or function not in sympy.functions.__all__:
        return sympy.Symbol(name)
    z = own.sizes.new_tensor(PROBES)[:, None].expand(-1, len(symbols))
    arguments = own.encoding.in_units(z)[:, columns.index(argument)].tolist()
    values = own.evaluate(name, own.driven[number], z).detach().cpu()
    named = getattr(sympy.functions, function)
    with suppress(TypeError, ValueError):  # SymPy's takes other arguments, or has no value there
        theirs = values.new_tensor([complex(named(x)).real for x in arguments])
        if torch.isclose(values, theirs, rtol=1e-5)[values.isfinite()].all():
            return named(symbols[columns.index(argument)])
    return sympy.Symbol(name)
