"""The terms that equations may have, and how their coefficients become a standardised vector field's weights."""

import inspect
from collections.abc import Callable, Mapping, Sequence
from typing import Any

import torch
from torch import Tensor

from ...data.trajectories import nonzero
from ...gp.encoding import Encoding
from ...gp.features import Features, Monomials, UserFeatures
from ...gp.vector_field import VectorField
from ...support.errors import InputError
from ...support.module import Float64Module
from .ordinary_terms import Term

Terms = Mapping[str, Callable[..., Tensor]]
#: A term that takes part is expected to be about this many times the size of what its equation has to explain.
SLAB = 3.0
#: No term is likelier than this to take part, before any data.
MOST_INCLUSION = 0.3


def check_terms(terms: Any) -> dict[str, Callable[..., Tensor]] | None:
    """None, or the user's functions by name."""
    if terms is None:
        return None
    if not isinstance(terms, Mapping) or not all(isinstance(k, str) and callable(f) for k, f in terms.items()):
        raise InputError("terms must be a dict of functions by name, such as {'sin(x0)': lambda x: x[:, 0].sin()}.")
    return dict(terms) or None


def _takes_controls(function: Callable[..., Tensor]) -> bool:
    try:
        parameters = inspect.signature(getattr(function, "forward", function)).parameters.values()
    except ValueError:  # such as torch.sin
        return False
    return sum(p.default is p.empty and p.kind <= p.POSITIONAL_OR_KEYWORD for p in parameters) > 1


class OwnTerms(Float64Module, tag="own_terms"):
    """The user's terms as features of standardised inputs, each divided by its size in training.

    Args:
        names: the keys of `terms`, in their order.
        states: how many of the inputs are states. The others are controls.
        sizes: (term,).
    """

    sizes: Tensor

    def __init__(self, terms: Terms, names: list[str], encoding: Encoding, states: int, sizes: Tensor) -> None:
        super().__init__()
        if set(terms) != set(names):
            raise InputError(f"The model was fitted with the terms {names}, and was given {list(terms)}. Match them.")
        self.terms = terms
        self.names = names
        self.encoding = encoding
        self.states = states
        self.driven = [_takes_controls(terms[name]) for name in names]
        self.hold(sizes=sizes)

    @classmethod
    def on(cls, z: Tensor, terms: Terms, encoding: Encoding, states: int) -> "OwnTerms":
        """Once each is seen to give a finite number, with a gradient, for each of some standardised inputs."""
        blank = cls(terms, list(terms), encoding, states, z.new_ones(len(terms)))
        for name, driven in zip(blank.names, blank.driven, strict=True):
            wanted = f"The term {name!r} must map x, (point, {states}), or x and u to one finite number for each point"
            try:
                with torch.enable_grad():
                    values = blank.evaluate(name, driven, z.clone().requires_grad_())
            except (RuntimeError, TypeError, IndexError, ValueError) as error:
                raise InputError(f"{wanted}, with torch's functions. It failed: {error}") from error
            if not values.isfinite().all():
                raise InputError(f"{wanted}. It gave NaN or infinity on the data; clamp its argument.")
        sizes = blank(z).square().mean(0).sqrt()
        return blank.changed(sizes=torch.where(sizes > 0, sizes, 1.0))

    def evaluate(self, name: str, driven: bool, z: Tensor) -> Tensor:
        """(point,) one term, in the user's units."""
        x, u = self.encoding.in_units(z).tensor_split([self.states], 1)
        return (self.terms[name](x, u) if driven else self.terms[name](x)).to(z.dtype).reshape(len(z))

    def forward(self, z: Tensor) -> Tensor:
        """(point, term)."""
        return (
            torch.stack([self.evaluate(*term, z) for term in zip(self.names, self.driven, strict=True)], 1) / self.sizes
        )


def features_for(z: Tensor, degree: int, terms: Terms | None, encoding: Encoding, states: int) -> Features:
    """The monomials up to a degree and the user's terms, for standardised inputs like z."""
    user = None if terms is None else UserFeatures(OwnTerms.on(z, terms, encoding, states), None, states, len(terms))
    return Features(Monomials.up_to(degree, z.shape[1], z.device), user)


def own_terms(features: Features) -> OwnTerms | None:
    """The user's terms among some features."""
    return features.user.trend if features.user is not None and isinstance(features.user.trend, OwnTerms) else None


def expand_monomials(polynomial: Monomials, shift: Tensor, scale: Tensor) -> Tensor:
    """Write each monomial of shift + scale · z as a sum of the monomials of z, (monomial of z, monomial)."""
    inputs = torch.arange(1, polynomial.inputs + 1, device=shift.device)
    powers = (polynomial.factors[..., None] == inputs).sum(0).to(shift.dtype)
    kept = powers[:, None]
    dropped = (powers - kept).clamp_min(0)
    binomials = ((powers + 1).lgamma() - (kept + 1).lgamma() - (dropped + 1).lgamma()).exp().round()
    return torch.where(kept <= powers, binomials * scale**kept * shift**dropped, 0.0).prod(2)


class Library(Float64Module, tag="library"):
    """Equations are sparse in the user's own coordinates, but a field is best fitted in standardised ones.

    A coefficient θ, (term, state), is in units of its prior standard deviation. The weights are linear in those.

    Args:
        expansion: (feature, term) each term as a sum of the standardised features.
        units: (term, state) the prior standard deviations, in the user's units and for each time step.
        scale: (state,) the states' standard deviations.
        offset: (feature, state) the weights when no term takes part.
        log_odds: (term,) of inclusion, before any data.
        origin: (input,) where the monomials are measured from, in the user's units; or None for zero.
        families: for each of the last terms, which are the ordinary ones, its `Term.family`.
    """

    expansion: Tensor
    units: Tensor
    scale: Tensor
    offset: Tensor
    log_odds: Tensor
    origin: Tensor | None

    def __init__(
        self,
        expansion: Tensor,
        units: Tensor,
        scale: Tensor,
        offset: Tensor,
        log_odds: Tensor,
        origin: Tensor | None = None,
        families: Sequence[str] = (),
    ) -> None:
        super().__init__()
        self.families = list(families)
        self.hold(expansion=expansion, units=units, scale=scale, offset=offset, log_odds=log_odds, origin=origin)

    @classmethod
    def of(
        cls,
        field: VectorField,
        encoding: Encoding,
        z: Tensor,
        is_linked: Tensor,
        origin: Tensor | None = None,
        terms: Sequence[Term] = (),
    ) -> "Library":
        """Make the library of a field's features, whose elementary ones are these `terms`.

        Args:
            z, is_linked: (row, input) the standardised training inputs, and (row − 1,) where one follows another.
        """
        features = field.features
        polynomial = features.polynomial
        assert isinstance(polynomial, Monomials)
        zero = torch.zeros_like(z[0]) if origin is None else origin
        expansion = expand_monomials(polynomial, encoding.centre[: len(zero)] - zero, encoding.scale[: len(zero)])

        # Each degree is expected to give about one term, so that a term of a high degree needs more evidence.
        degrees = (polynomial.factors > 0).sum(0)
        inclusion = 1 / (degrees[:, None] == degrees).sum(1).to(z.dtype)
        own = own_terms(features)
        own_sizes = z.new_ones(0) if own is None else own.sizes
        expansion = torch.block_diag(expansion, torch.diag(torch.cat([own_sizes, z.new_ones(len(terms))])))
        inclusion = torch.cat([inclusion, torch.ones_like(own_sizes), z.new_tensor([x.probability for x in terms])])

        states = field.weights.shape[1]
        scale = encoding.scale[:states]
        level = (encoding.centre[:states] - zero[:states]) / scale
        values = z[:, :states].diff(dim=0)[is_linked] if field.increment else z[:, :states] + level
        explained = values.square().mean(0).sqrt().clamp_min(1e-6)
        sizes = (features(z) @ expansion).square().mean(0).sqrt()
        units = SLAB * explained * scale / nonzero(sizes)[:, None]
        offset = torch.zeros_like(units)
        offset[0] = 0.0 if field.increment else -level
        log_odds = inclusion.clamp_max(MOST_INCLUSION).logit()
        return cls(expansion, units, scale, offset, log_odds, origin, [term.family for term in terms])

    def changes(self, coefficients: Tensor) -> Tensor:
        """(..., weight) what flat coefficients (..., coefficient) add to the flat weights."""
        return (self.expansion @ (coefficients.unflatten(-1, self.units.shape) * self.units / self.scale)).flatten(-2)

    def weights(self, coefficients: Tensor) -> Tensor:
        """(..., feature, state) for flat coefficients."""
        return self.offset + self.changes(coefficients).unflatten(-1, self.units.shape)

    def design(self, along_weights: Tensor) -> Tensor:
        """Turn derivatives in the flat weights, (row, weight), into those in the coefficients."""
        by_term = self.expansion.mT @ along_weights.unflatten(1, (-1, len(self.scale)))
        return (by_term * (self.units / self.scale)).flatten(1)
