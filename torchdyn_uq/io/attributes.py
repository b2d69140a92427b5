"""The plain attributes of a user's own object, which its `state_dict` leaves out."""

import numbers
from collections.abc import Iterator
from typing import Any

import numpy as np
from torch import Tensor, nn

from ..support.errors import InputError, warn

_MODULE_INTERNALS = frozenset(vars(nn.Module()))
_LIBRARIES = ("torch.", "gpytorch.", "pyro.", "linear_operator.", "torchdyn_uq.")


def is_plain(value: Any) -> bool:
    """Whether a value is data that a file can hold as it is."""
    if type(value) in (list, tuple):
        return all(map(is_plain, value))
    if type(value) is dict:
        return is_plain(list(value.items()))
    if isinstance(value, np.ndarray):
        return value.dtype.kind in "biufc"
    return value is None or isinstance(value, str | numbers.Complex | np.bool_ | Tensor)


def _parts(owner: Any, whole: bool) -> Iterator[tuple[str, Any]]:
    """The object, and with `whole` the modules inside it, by name."""
    if isinstance(owner, nn.Module) and whole:
        yield from owner.named_modules()
    elif (not callable(owner) and hasattr(owner, "__dict__")) or isinstance(owner, nn.Module):
        yield "", owner


def _attributes(part: Any) -> dict[str, Any]:
    """A library's private attributes are its caches. A user's may be anything."""
    own = not type(part).__module__.startswith(_LIBRARIES)
    items = getattr(part, "__dict__", {}).items()
    return {name: value for name, value in items if name not in _MODULE_INTERNALS and (own or name[0] != "_")}


def collect(owner: Any, *, whole: bool) -> dict[str, Any]:
    """For each part: its class, its plain attributes, and the names of those that are neither plain nor code."""
    found = {}
    for path, part in _parts(owner, whole):
        attributes = _attributes(part)
        plain = {name: value for name, value in attributes.items() if is_plain(value)}
        lost = [name for name, value in attributes.items() if name not in plain and not callable(value)]
        own = not type(part).__module__.startswith(_LIBRARIES)
        found[path] = {"class": type(part).__name__, "plain": plain, "lost": [n for n in lost if own and n[0] != "_"]}
    return found


def restore(owner: Any, saved: dict[str, Any], role: str) -> None:
    """Give an object what `collect` found in another."""
    parts = dict(_parts(owner, True))
    for path, entry in saved.items():
        if path not in parts or (path and type(parts[path]).__name__ != entry["class"]):
            raise InputError(f"The {role} given does not match the saved one, whose {path!r} is a {entry['class']}.")
        vars(parts[path]).update(entry["plain"])
        if entry["lost"]:
            warn(
                f"A file cannot hold {entry['class']}.{entry['lost'][0]}, so it comes from the {role} that you gave. "
                "To have it saved, keep it as tensors, arrays, numbers or text."
            )


def plain_attribute_names(owner: Any) -> list[str]:
    """The names of the plain attributes of a user's own class."""
    own = not type(owner).__module__.startswith(_LIBRARIES)
    return [name for name, value in _attributes(owner).items() if own and name[0] != "_" and is_plain(value)]
