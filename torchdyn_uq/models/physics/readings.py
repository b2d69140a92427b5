"""The distribution of some rows' readings, whichever way the user's likelihood gave it."""

from contextlib import suppress
from typing import Any

import torch
from torch import Tensor
from torch.distributions import Distribution, constraints
from torch.distributions.constraints import Constraint

from ...support.distributions import unvalidated
from ...support.errors import InputError, NumericalError
from ...support.random import seeded
from ...support.sorting import order_statistic
from .priors import shape_of

#: A distribution without a variance is measured by so many draws.
PROBES = 31
SHAPES = (
    "likelihood must return a Pyro distribution of the shape of `shown`, (..., column), or a list with one of shape "
    "(...) for each column. A parameter needs an axis for the columns, as in p['sigma'][..., None]."
)


class Readings:
    """One distribution of all the columns, or one for each.

    Args:
        given: what the likelihood returned.
        shown: (..., column) what it was given.

    Attributes:
        parts: each distribution, with the index that picks its readings from the last axis.
    """

    def __init__(self, given: Any, shown: Tensor) -> None:
        self.shown = shown
        self.is_listed = isinstance(given, list | tuple)
        laws = list(given) if self.is_listed else [given]
        if len(laws) != (shown.shape[-1] if self.is_listed else 1) or not all(
            isinstance(law, Distribution) for law in laws
        ):
            raise InputError(f"{SHAPES} It returned {given!r}.")
        self.parts: list[tuple[Any, slice | int]] = []
        for number, law in enumerate(laws):
            has_axis = len(shape_of(law)) == shown.ndim
            columns = slice(None) if not self.is_listed else slice(number, number + 1) if has_axis else number
            self.parts.append((_expanded(law, shown[..., columns].shape), columns))

    def _joined(self, values: list[Tensor]) -> Tensor:
        return torch.cat([part.reshape(*self.shown.shape[:-1], -1).to(self.shown) for part in values], -1)

    @property
    def is_joint(self) -> bool:
        """Whether the columns of a row depend on each other."""
        return any(law.event_shape and not self.is_listed for law, _ in self.parts) and self.shown.shape[-1] > 1

    def log_prob(self, y: Tensor, is_seen: Tensor) -> Tensor:
        """Return the (...,) log density of each row. At gaps y must hold any possible value."""
        with unvalidated():
            terms = self._joined([law.log_prob(y[..., columns].expand(shape_of(law))) for law, columns in self.parts])
        return terms.where(is_seen.all(-1, keepdim=True) if self.is_joint else is_seen, 0.0).sum(-1)

    def allows(self, y: Tensor) -> Tensor:
        """Say of each reading whether it is in its distribution's support, unless that moves with the arguments."""
        checks = []
        for law, columns in self.parts:
            values = y[..., columns].expand(shape_of(law))
            is_fixed = not constraints.is_dependent(type(law).support) and isinstance(type(law).support, Constraint)
            checks.append(law.support.check(values) if is_fixed else torch.ones_like(values))
        return self._joined(checks).expand_as(self.shown) > 0

    def draw(self) -> Tensor:
        """Draw the readings, (..., column), from torch's global generator."""
        with unvalidated():
            return self._joined([law.rsample() if law.has_rsample else law.sample() for law, _ in self.parts])

    def sample(self, seed: int) -> Tensor:
        """Draw them from a seed."""
        try:
            with seeded(seed, self.shown.device):
                return self.draw()
        except (RuntimeError, ValueError) as error:
            raise NumericalError(
                f"The likelihood could not be drawn from: {error} Keep its arguments in range, as with clamp_min(1e-9)."
            ) from error

    def _moment(self, name: str) -> Tensor:
        """Return the mean or the variance, with NaN where there is none."""
        found = []
        for law, columns in self.parts:
            found.append(torch.full_like(self.shown[..., columns], torch.nan))
            with suppress(NotImplementedError):
                found[-1] = getattr(law, name).expand_as(found[-1])
        return self._joined(found)

    def mean(self) -> Tensor:
        """Return the expected readings. Where they have no mean, what is shown stands in."""
        mean = self._moment("mean")
        return mean.where(mean.isfinite(), self.shown)

    def variance(self) -> Tensor:
        """Return their variances. Where they have none, that of a Gaussian with the same quartiles stands in."""
        variance = self._moment("variance")
        if (variance.isfinite() | ~self.shown.isfinite()).all():
            return variance
        with suppress(NumericalError):
            draws = torch.stack([self.sample(seed) for seed in range(PROBES)])
            rough = (order_statistic(draws, 0.75, 0) - order_statistic(draws, 0.25, 0)) / 1.349
            return variance.where(variance.isfinite(), rough.square())
        return variance

    def limits(self) -> tuple[Tensor, Tensor]:
        """Return the (2, column) bounds that its support sets at zero, and (column,) which readings are whole."""
        bounds = self.shown.new_tensor([[-torch.inf], [torch.inf]]).repeat(1, self.shown.shape[-1])
        counts = torch.zeros_like(bounds[0], dtype=torch.bool)
        for law, columns in self.parts:
            support = getattr(law.support, "base_constraint", law.support)
            if isinstance(least := getattr(support, "lower_bound", None), int | float) and least >= 0:
                bounds[0, columns] = 0.0
            counts[columns] = support.is_discrete
        return bounds, counts


def _expanded(law: Any, shape: torch.Size) -> Any:
    """Give a distribution the shape of its readings."""
    if shape_of(law) == shape:
        return law
    with suppress(RuntimeError, ValueError), unvalidated():
        if len(law.event_shape) <= 1 and torch.broadcast_shapes(shape_of(law), shape) == shape:
            return law.expand(shape[: len(shape) - len(law.event_shape)])
    raise InputError(f"{SHAPES} It has shape {tuple(shape_of(law))}, where {tuple(shape)} is needed.")
