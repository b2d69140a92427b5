"""Pyro's distributions: how they are saved and moved, and how their values are freed of constraints."""

import inspect
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from typing import Any

import torch
from torch import Tensor
from torch.distributions import (
    Distribution,
    Independent,
    MixtureSameFamily,
    TransformedDistribution,
    biject_to,
    constraints,
    transforms,
)

from .errors import InputError
from .precision import ordinary_tensor
from .random import GLOBAL_STATE

#: A distribution keeps several equal forms of these arguments, and is rebuilt from the first.
_ALTERNATIVES = {"probs", "covariance_matrix", "precision_matrix", "validate_args", "cache_size"}
_ATTRIBUTES = {"base_distribution": "base_dist"}


def _home(is_transform: bool) -> Any:
    import pyro.distributions

    return transforms if is_transform else pyro.distributions


def arguments_of(part: Any) -> dict[str, Any] | None:
    """The arguments that make a distribution or a transform of torch's or Pyro's; None for anything else."""
    if not isinstance(part, Distribution | transforms.Transform):
        return None
    kind = getattr(_home(isinstance(part, transforms.Transform)), type(part).__name__, None)
    if kind is None or not type(part).__module__.startswith(("torch.", "pyro.")):
        return None
    parameters = inspect.signature(kind.__init__).parameters.values()
    names = [p.name for p in parameters if p.kind is p.POSITIONAL_OR_KEYWORD and p.name not in {"self", *_ALTERNATIVES}]
    try:
        return {name: getattr(part, _ATTRIBUTES.get(name, name)) for name in names}
    except AttributeError:
        return None


def build(name: str, arguments: dict[str, Any]) -> Any:
    """The inverse of `arguments_of`."""
    kind: Any = getattr(_home(name.endswith("Transform")), name)
    if not issubclass(kind, Distribution | transforms.Transform):
        raise InputError(f"{name!r} is not a distribution. Save the model again.")
    return kind(**arguments)


def move_distribution(part: Any, device: torch.device) -> Any:
    """A distribution in float64 on a device. One of the user's own class stays as it is."""
    if isinstance(part, Tensor):
        return ordinary_tensor(part.detach().to(device, torch.float64 if part.is_floating_point() else None))
    if isinstance(part, list):
        return [move_distribution(item, device) for item in part]
    arguments = arguments_of(part)
    if arguments is None:
        return part
    options = {"validate_args": False} if isinstance(part, Distribution) else {}
    made = build(
        type(part).__name__, {name: move_distribution(value, device) for name, value in arguments.items()} | options
    )
    if isinstance(made, TransformedDistribution):  # Pyro's LogNormal does not pass the option on
        made.base_dist._validate_args = False
    return made


def distribution_named(name: str, *arguments: Any) -> Any:
    """One of Pyro's, from its name and its numbers."""
    kind: Any = getattr(_home(False), str(name), None)
    if Distribution not in getattr(kind, "__mro__", ()):
        raise InputError(f"Pyro has no distribution {name!r}. Give a list such as [LogNormal, 0, 1].")
    return kind(*(torch.as_tensor(value, dtype=torch.float64) for value in arguments))


@contextmanager
def unvalidated() -> Iterator[None]:
    """Let distributions take any arguments for a while. One bad entry must give NaN, and not stop its batch."""
    with GLOBAL_STATE:
        before = Distribution._validate_args
        Distribution.set_default_validate_args(False)
        try:
            yield
        finally:
            Distribution.set_default_validate_args(before)


def value_if_known(part: Any) -> Any:
    """Replace a point mass by its value."""
    return part.v if isinstance(part, _home(False).Delta) else part


def bijection_to(law: Any, follows_transforms: bool = True) -> transforms.Transform:
    """Return a bijection from unconstrained numbers onto a distribution's support.

    Args:
        follows_transforms: go through a `TransformedDistribution`'s own transforms. Its `support` is only the codomain
            of the last, which may be far too wide.
    """
    if isinstance(law, MixtureSameFamily):
        support = law.component_distribution.support
        ends = [torch.as_tensor(getattr(support, name, 0.0)) for name in ("lower_bound", "upper_bound")]
        if not any(end.ndim for end in ends):
            return biject_to(support)
        return biject_to(constraints.interval(ends[0].amin(-1), ends[1].amax(-1)))
    if follows_transforms and isinstance(law, Independent):
        return transforms.IndependentTransform(bijection_to(law.base_dist), law.reinterpreted_batch_ndims)
    is_plain = getattr(type(law), "support", None) is TransformedDistribution.support
    if follows_transforms and is_plain and all(each.bijective for each in law.transforms):
        return transforms.ComposeTransform([bijection_to(law.base_dist), *law.transforms])
    return biject_to(law.support)


def location_and_scale(law: Any, bijection: transforms.Transform, like: Tensor) -> tuple[Tensor, Tensor]:
    """Say roughly where a distribution's unconstrained values lie: by its quantiles, or else by its moments."""
    with suppress(NotImplementedError), unvalidated():
        lower, upper = (bijection.inv(law.icdf(torch.full_like(like, level))) for level in (0.16, 0.84))
        return (lower + upper) / 2, (upper - lower).abs() / 2
    with suppress(NotImplementedError):
        centre = bijection.inv(law.mean.expand_as(like))
        scale = (bijection.inv(law.mean + 1e-4 * law.stddev) - centre).abs() / 1e-4
        is_sound = (centre + scale).isfinite()
        return centre.where(is_sound, 0.0), scale.where(is_sound, 1.0)
    return torch.zeros_like(like), torch.ones_like(like)
