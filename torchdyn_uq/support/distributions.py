"""Pyro's distributions as a name and some arguments, so that they can be saved and moved."""

import inspect
from typing import Any

import torch
from torch import Tensor
from torch.distributions import Distribution, TransformedDistribution, transforms

from .errors import InputError
from .precision import ordinary_tensor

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
