"""Named Pyro priors, as one density on a vector that has no constraints and is of about unit size."""

import math
from collections.abc import Callable, Mapping
from typing import Any, Self

import torch
from torch import Tensor
from torch.distributions import Distribution, biject_to

from ...support.distributions import move_distribution
from ...support.errors import InputError
from ...support.factors import batched_eigh
from ...support.module import Float64Module
from ...support.random import seeded

#: The step of the differences that give a prior's curvature, and the least curvature that is used.
DIFFERENCE = 1e-4
FLATTEST = 0.02


def check_prior(name: str, prior: Any) -> Any:
    """A prior, once it is seen to be a continuous distribution."""
    if not isinstance(prior, Distribution):
        raise InputError(f"{name} must be a Pyro distribution, such as LogNormal(0.0, 1.0); got {prior!r}.")
    try:
        biject_to(prior.support)
    except NotImplementedError:
        raise InputError(f"{name} must be continuous; got {prior!r}. Fit a model for each discrete value.") from None
    return prior


def shape_of(prior: Distribution) -> torch.Size:
    """Return the shape of one draw from a prior."""
    return prior.batch_shape + prior.event_shape


class Sites(Float64Module, tag="prior_sites"):
    """Each value is bijection(centre + scale · z), with the bijection that torch has for its prior's support.

    Attributes:
        size: that of z.
        shapes: of each value, by name.
    """

    centre: Tensor
    scale: Tensor

    def __init__(self, priors: Mapping[str, Distribution], centre: Tensor, scale: Tensor) -> None:
        super().__init__()
        self.priors = {name: move_distribution(prior, centre.device) for name, prior in priors.items()}
        self.shapes = {name: tuple(shape_of(prior)) for name, prior in priors.items()}
        self.size = len(centre)
        self.hold(centre=centre, scale=scale)

    @classmethod
    def of(cls, priors: Mapping[str, Distribution], device: torch.device) -> Self:
        """Build it with the centre and the scale of each prior's middle two thirds."""
        empty = torch.zeros(0, dtype=torch.float64)
        if not priors:
            return cls({}, empty.to(device), empty.to(device))
        draws = cls(priors, empty, empty).draw_free(4000, 0)
        lower, centre, upper = draws.quantile(empty.new_tensor([0.16, 0.5, 0.84]), 0)
        return cls(priors, centre.to(device), ((upper - lower) / 2).to(device))

    def _apply(self, fn: Callable[[Tensor], Tensor], recurse: bool = True) -> Self:
        super()._apply(fn, recurse)
        self.priors = {name: move_distribution(prior, self.centre.device) for name, prior in self.priors.items()}
        return self

    def draw_free(self, draws: int, seed: int) -> Tensor:
        """(draw, size) prior draws without their constraints, before they are centred and scaled."""
        with seeded(seed, self.centre.device):
            parts = [biject_to(prior.support).inv(prior.sample((draws,))) for prior in self.priors.values()]
        return torch.cat([self.centre.new_zeros(draws, 0), *(x.reshape(draws, -1).to(self.centre) for x in parts)], 1)

    def sample(self, draws: int, seed: int) -> Tensor:
        """(draw, size) prior draws of z."""
        return (self.draw_free(draws, seed) - self.centre) / self.scale

    def _free(self, z: Tensor) -> list[tuple[Any, Any, Tensor]]:
        """Each prior, its bijection, and its part of z as that takes it."""
        free = self.centre + self.scale * z
        found = []
        for prior in self.priors.values():
            bijection = biject_to(prior.support)
            shape = bijection.inverse_shape(shape_of(prior))
            part, free = free.tensor_split([math.prod(shape)], -1)
            found.append((prior, bijection, part.reshape((*z.shape[:-1], *shape))))
        return found

    def values(self, z: Tensor) -> Tensor:
        """(..., value) all the values in a row."""
        parts = (bijection(part).reshape(*z.shape[:-1], -1) for _, bijection, part in self._free(z))
        return torch.cat([z[..., :0], *parts], -1)

    def nearest(self, wanted: Tensor) -> Tensor:
        """(..., size) the z whose `values` are nearest to some, on a grid. Each must depend on its own z alone."""
        grid = torch.linspace(-8, 8, 641, dtype=wanted.dtype, device=wanted.device)
        values = self.values(grid[:, None].expand(-1, self.size))
        if values.shape[1] != self.size:
            return wanted.new_zeros(*wanted.shape[:-1], self.size)
        return grid[(values - wanted[..., None, :]).abs().nan_to_num(torch.inf).argmin(-2)]

    def named(self, values: Tensor) -> dict[str, Tensor]:
        """Return each site's values by its name, and in its shape."""
        found = {}
        start = 0
        for name, shape in self.shapes.items():
            found[name] = values[..., start : start + math.prod(shape)].reshape(values.shape[:-1] + shape)
            start += math.prod(shape)
        return found

    def labels(self) -> list[str]:
        """The name of each of `values`."""
        sizes = {name: math.prod(shape) for name, shape in self.shapes.items()}
        return [f"{name}[{k}]" if self.shapes[name] else name for name, size in sizes.items() for k in range(size)]

    def log_prob(self, z: Tensor) -> Tensor:
        """(...,) the log density of z, up to a constant."""
        total = z.sum(-1) * 0
        for prior, bijection, part in self._free(z):
            value = bijection(part)
            for term in (prior.log_prob(value), bijection.log_abs_det_jacobian(part, value)):
                total = total + term.reshape(*z.shape[:-1], -1).sum(-1)
        return total

    def quadratic(self, z: Tensor) -> tuple[Tensor, Tensor]:
        """The gradient of −`log_prob`, (..., size), and its Hessian made positive, (..., size, size)."""
        eye = torch.eye(self.size, dtype=z.dtype, device=z.device)
        if not self.size:
            return z, z[..., None] * eye
        with torch.enable_grad():
            points = (z.detach()[..., None, :] + DIFFERENCE * torch.cat([eye[:1] * 0, eye])).requires_grad_()
            gradients = torch.autograd.grad(-self.log_prob(points).sum(), points)[0].nan_to_num(0.0, 0.0, 0.0)
        hessian = (gradients[..., 1:, :] - gradients[..., :1, :]) / DIFFERENCE
        if not any(prior.event_shape for prior in self.priors.values()):  # they are independent
            return gradients[..., 0, :], torch.diag_embed(hessian.diagonal(0, -2, -1).clamp_min(FLATTEST))
        values, vectors = batched_eigh((hessian + hessian.mT) / 2)
        return gradients[..., 0, :], vectors * values.clamp_min(FLATTEST)[..., None, :] @ vectors.mT
