"""Named Pyro priors, as one density on a vector that has no constraints and is of about unit size.

A prior may also be a function of the parameters before it, or a known value.
"""

import math
from collections.abc import Callable, Iterator, Mapping
from typing import Any, NamedTuple, Self

import torch
from torch import Tensor
from torch.distributions import Distribution

from ...support.distributions import (
    bijection_to,
    location_and_scale,
    move_distribution,
    unvalidated,
    value_if_known,
)
from ...support.errors import InputError
from ...support.factors import batched_eigh
from ...support.module import Float64Module
from ...support.random import seeded
from .functions import Parameters, call, explaining

#: The step of the differences that give a prior's curvature, and the least curvature that is used.
DIFFERENCE = 1e-4
FLATTEST = 0.02
#: So many draws measure a prior. No site is likely to have an axis of this length.
DRAWS = 4001
#: The shape of a site's value, and that of its part of z, which is None if the value is known.
Form = tuple[tuple[int, ...], tuple[int, ...] | None]


def check_prior(name: str, prior: Any) -> Any:
    """Return a prior, once it is seen to be a continuous distribution or a function."""
    if not isinstance(prior, Distribution):
        if callable(prior) and not isinstance(prior, type):
            return prior
        raise InputError(f"{name} must be a Pyro distribution, such as LogNormal(0.0, 1.0); got {prior!r}.")
    try:
        bijection_to(prior)
    except NotImplementedError:
        raise InputError(f"{name} must be continuous; got {prior!r}. Fit a model for each discrete value.") from None
    return prior


def is_function(prior: Any) -> bool:
    """Say whether a prior is a function. Pyro's distributions can be called too."""
    return callable(prior) and not isinstance(prior, Distribution)


def shape_of(prior: Distribution | Tensor) -> torch.Size:
    """Return the shape of one draw from a prior."""
    return prior.shape if isinstance(prior, Tensor) else prior.batch_shape + prior.event_shape


class Given(NamedTuple):
    """What a prior that is a function reads: the earlier parameters, and for "initial" a run's first inputs."""

    p: Parameters
    u: Tensor | None = None


class _Site(NamedTuple):
    """A prior at some points: its part of z without the standardisation, and its value. A known one has only that."""

    prior: Any
    bijection: Any
    free: Tensor | None
    value: Tensor


class Sites(Float64Module, tag="prior_sites"):
    """Each value is bijection(centre + scale · z), with a bijection onto its prior's support.

    Args:
        forms: those of the priors that are functions.
        follows_transforms: see `bijection_to`. Not so in files of release 0.3.

    Attributes:
        size: that of z.
        shapes: of each value, by name.
        has_functions: whether any prior depends on other parameters, or on inputs.
    """

    centre: Tensor
    scale: Tensor

    def __init__(
        self,
        priors: Mapping[str, Any],
        centre: Tensor,
        scale: Tensor,
        forms: Mapping[str, Form] | None = None,
        follows_transforms: bool = False,
    ) -> None:
        super().__init__()
        self.priors = {name: move_distribution(value_if_known(prior), centre.device) for name, prior in priors.items()}
        self.forms = dict(forms or {})
        self.follows_transforms = follows_transforms
        self._forms = {name: self.forms.get(name) or self._form_of(prior) for name, prior in self.priors.items()}
        self.shapes = {name: shape for name, (shape, _) in self._forms.items()}
        self.size = len(centre)
        self.has_functions = any(map(is_function, self.priors.values()))
        self.hold(centre=centre, scale=scale)

    def _form_of(self, prior: Distribution | Tensor) -> Form:
        shape = shape_of(prior)
        free = None if isinstance(prior, Tensor) else bijection_to(prior, self.follows_transforms).inverse_shape(shape)
        return tuple(shape), None if free is None else tuple(free)

    @classmethod
    def of(cls, priors: Mapping[str, Any], device: torch.device, given: Given | None = None) -> Self:
        """Build it with the centre and the scale of each prior's middle two thirds. `given` has `DRAWS` draws."""
        home = device if any(map(is_function, priors.values())) else torch.device("cpu")
        empty = torch.zeros(0, dtype=torch.float64, device=home)
        sites = cls({}, empty, empty, None, True)
        for name, prior in priors.items():
            forms = sites.forms | ({name: sites._find_form(name, prior, given)} if is_function(prior) else {})
            sites = cls(sites.priors | {name: prior}, empty, empty, forms, True)
        draws = sites._draw((DRAWS,), 0, given)[0]
        levels = empty.new_tensor([0.16, 0.5, 0.84])
        lower, centre, upper = draws.quantile(levels, 0) if draws.shape[1] else (empty,) * 3
        return cls(priors, centre.to(device), ((upper - lower) / 2).to(device), sites.forms, True)

    def _find_form(self, name: str, function: Any, given: Given | None) -> Form:
        """Try the function that is to be the next prior."""
        known = self._draw((DRAWS,), 0, given)[1]
        remedy = "Each p[name] is a batch of values, and only the parameters before it are there."
        with explaining("initial" if name == "initial" else f"The prior of {name!r}", remedy):
            prior = self._resolve(name, function, known)
        if not isinstance(prior, Tensor):
            check_prior(f"What the function for {name!r} returns", prior)
        shape, free = self._form_of(prior)
        axes = int(shape[:1] == (DRAWS,))
        if DRAWS in shape[axes:]:
            raise InputError(f"The function for {name!r} mixes up its batch. Stack its entries on the last axis.")
        return shape[axes:], None if free is None else free[axes:]

    def _apply(self, fn: Callable[[Tensor], Tensor], recurse: bool = True) -> Self:
        super()._apply(fn, recurse)
        self.priors = {name: move_distribution(prior, self.centre.device) for name, prior in self.priors.items()}
        return self

    def _resolve(self, name: str, prior: Any, given: Given) -> Any:
        """Turn a function into the distribution or the values that it stands for."""
        if not is_function(prior):
            return prior
        with unvalidated():
            if given.u is not None and name == "initial":
                found = call(prior, given.u, given.p, t=given.u.new_zeros(given.u.shape[:-1]))
            else:
                found = prior(given.p)
        found = value_if_known(found)
        return found if isinstance(found, Distribution) else torch.as_tensor(found, dtype=torch.float64).to(self.centre)

    def conditional_priors(self, given: Given | None) -> Iterator[tuple[str, Any, Parameters]]:
        """Yield each name with its prior, and the dict to which the caller must add its value before the next."""
        known = Given({}) if given is None else given._replace(p=dict(given.p))
        for name, prior in self.priors.items():
            yield name, self._resolve(name, prior, known), known.p

    def _draw(self, batch: tuple[int, ...], seed: int, given: Given | None) -> tuple[Tensor, Given]:
        """Draw (*batch, size) values without their constraints. Return what is then known too."""
        parts = [self.centre.new_zeros(*batch, 0)]
        known = given or Given({})
        with seeded(seed, self.centre.device), unvalidated():
            for name, prior, p in self.conditional_priors(given):
                shape = (*batch, *self.shapes[name])
                known = known._replace(p=p)
                if isinstance(prior, Tensor):
                    p[name] = prior.expand(shape)
                    continue
                is_batched = len(shape_of(prior)) > len(self.shapes[name])
                spread = prior.expand(shape[: len(shape) - len(prior.event_shape)]) if is_batched else prior
                p[name] = spread.sample(() if is_batched else batch).to(self.centre)
                free = bijection_to(prior, self.follows_transforms).inv(p[name])
                parts.append(free.reshape(*batch, -1).nan_to_num(0.0, 700.0, -700.0))
        return torch.cat(parts, -1), known

    def sample(self, batch: int | tuple[int, ...], seed: int, given: Given | None = None) -> Tensor:
        """Draw (*batch, size) values of z from the prior."""
        return (self._draw(batch if isinstance(batch, tuple) else (batch,), seed, given)[0] - self.centre) / self.scale

    def _sites(self, z: Tensor, given: Given | None) -> Iterator[_Site]:
        rest = self.centre + self.scale * z
        for name, prior, p in self.conditional_priors(given):
            shape, free_shape = self._forms[name]
            if free_shape is None:
                p[name] = prior.expand((*z.shape[:-1], *shape))
                yield _Site(prior, None, None, p[name])
                continue
            free, rest = rest.tensor_split([math.prod(free_shape)], -1)
            free = free.reshape((*z.shape[:-1], *free_shape))
            bijection = bijection_to(prior, self.follows_transforms)
            p[name] = bijection(free)
            yield _Site(prior, bijection, free, p[name])

    def values(self, z: Tensor, given: Given | None = None) -> Tensor:
        """Return all the values in a row, (..., value)."""
        return torch.cat([z[..., :0], *(site.value.reshape(*z.shape[:-1], -1) for site in self._sites(z, given))], -1)

    def log_prob(self, z: Tensor, given: Given | None = None) -> Tensor:
        """Return the (...,) log density of z, up to a constant that is `scale.log().sum()`."""
        total = z.sum(-1) * 0
        with unvalidated():
            for prior, bijection, free, value in self._sites(z, given):
                terms = () if free is None else (prior.log_prob(value), bijection.log_abs_det_jacobian(free, value))
                total = sum((term.reshape(*z.shape[:-1], -1).sum(-1) for term in terms), total)
        return total

    def carry(self, z: Tensor, old: Given, new: Given) -> tuple[Tensor, Tensor]:
        """Shift and stretch z as its priors are, when what they read changes. Return the (...,) log Jacobian too."""
        parts = [z[..., :0]]
        log_jacobian = z.new_zeros(z.shape[:-1])
        for site, (name, prior, p) in zip(self._sites(z, old), self.conditional_priors(new), strict=True):
            if site.free is None:
                p[name] = prior.expand_as(site.value)
                continue
            bijection = bijection_to(prior, self.follows_transforms)
            free = site.free
            if is_function(self.priors[name]) and free.shape == site.value.shape:
                centre, scale = location_and_scale(site.prior, site.bijection, free)
                new_centre, new_scale = location_and_scale(prior, bijection, free)
                free = new_centre + new_scale / scale * (free - centre)
                log_jacobian = log_jacobian + (new_scale / scale).log().reshape(*z.shape[:-1], -1).sum(-1)
            p[name] = bijection(free)
            parts.append(free.reshape(*z.shape[:-1], -1))
        return (torch.cat(parts, -1) - self.centre) / self.scale, log_jacobian

    def nearest(self, wanted: Tensor) -> Tensor:
        """Find the (..., size) z whose `values` are nearest to some, on a grid. It is 0 unless each has a z alone."""
        if self.has_functions or len(self.labels()) != self.size or not self.size:
            return wanted.new_zeros(*wanted.shape[:-1], self.size)
        grid = torch.linspace(-8, 8, 641, dtype=wanted.dtype, device=wanted.device)
        values = self.values(grid[:, None].expand(-1, self.size))
        return grid[(values - wanted[..., None, :]).abs().nan_to_num(torch.inf).argmin(-2)]

    def named(self, values: Tensor) -> Parameters:
        """Return each site's values by its name, and in its shape."""
        found = {}
        start = 0
        for name, shape in self.shapes.items():
            found[name] = values[..., start : start + math.prod(shape)].reshape(values.shape[:-1] + shape)
            start += math.prod(shape)
        return found

    def labels(self) -> list[str]:
        """List the name of each of `values`."""
        sizes = {name: math.prod(shape) for name, shape in self.shapes.items()}
        return [f"{name}[{k}]" if self.shapes[name] else name for name, size in sizes.items() for k in range(size)]

    def quadratic(self, z: Tensor) -> tuple[Tensor, Tensor]:
        """Apply `quadratic_about` to `log_prob`, for priors that read nothing from outside."""
        is_diagonal = not self.has_functions and not any(getattr(x, "event_shape", ()) for x in self.priors.values())
        return quadratic_about(self.log_prob, z, is_diagonal=is_diagonal)


def quadratic_about(log_prob: Callable[[Tensor], Tensor], z: Tensor, *, is_diagonal: bool) -> tuple[Tensor, Tensor]:
    """Return the gradient of −`log_prob` at z, (..., size), and its Hessian made positive, (..., size, size)."""
    eye = torch.eye(z.shape[-1], dtype=z.dtype, device=z.device)
    if not len(eye):
        return z, z[..., None] * eye
    with torch.enable_grad():
        points = (z.detach()[..., None, :] + DIFFERENCE * torch.cat([eye[:1] * 0, eye])).requires_grad_()
        gradients = torch.autograd.grad(-log_prob(points).sum(), points)[0].nan_to_num(0.0, 0.0, 0.0)
    hessian = (gradients[..., 1:, :] - gradients[..., :1, :]) / DIFFERENCE
    if is_diagonal:
        return gradients[..., 0, :], torch.diag_embed(hessian.diagonal(0, -2, -1).clamp_min(FLATTEST))
    values, vectors = batched_eigh((hessian + hessian.mT) / 2)
    return gradients[..., 0, :], vectors * values.clamp_min(FLATTEST)[..., None, :] @ vectors.mT
