"""A model as a tree of JSON values and a set of tensors, and back.

A node is a JSON value, or an object with one of these keys: "tensor" or "array" (a name in the file), "tuple",
"dict", "items" (a dict with other keys than text), "float" (not finite), "complex", "distribution" (of Pyro's),
"same" (an earlier node's number), or "number", for an object or for "texts" that others may share.

An object has either a "tag" and the "settings" of that class's constructor, or the role under which it is
"supplied" by the user. It may have a "state" (see `Saveable`). An object of the user's own class also has
its "weights" and plain "attributes". Loading calls only the constructors of tagged classes.
"""

import math
import numbers
from copy import deepcopy
from importlib import import_module
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn
from torch.distributions import Distribution

from ..core.process import Process
from ..gp.kernels import Correlation
from ..registry import MODELS
from ..support import distributions
from ..support.errors import InputError
from ..support.saveable import TAGGED, TAGS, Saveable, SavedModel
from . import attributes

#: A tuple of more texts than this is written once.
SHARED_TEXTS = 8


def class_with_tag(tag: str) -> type[Saveable]:
    """Find the class with a tag, importing the models until one defines it."""
    for model in MODELS:
        if tag not in TAGGED:
            import_module(f"torchdyn_uq.models.{model.module}")
    if tag not in TAGGED:
        raise InputError(
            f"No class has the tag {tag!r}. Import the module that defines it, unless the file is damaged."
        )
    return TAGGED[tag]


class Writer:
    """Turns a model into a tree, and collects its tensors.

    Attributes:
        has_own_code: whether any part is of the user's own class, or is their function.
    """

    def __init__(self) -> None:
        self.tensors: dict[str, Tensor] = {}
        self.seen: dict[Any, tuple[int, Any]] = {}
        self.has_own_code = False

    def write(self, value: Any, role: str) -> Any:
        if value is None or isinstance(value, str | bool):
            return value
        if isinstance(value, np.ndarray | np.bool_):
            return {"array": self.write(torch.from_numpy(np.array(value, order="C")), role)}
        if isinstance(value, numbers.Integral):
            return int(value)
        if isinstance(value, numbers.Real):
            return float(value) if math.isfinite(value) else {"float": str(float(value))}
        if isinstance(value, numbers.Complex):
            return {"complex": str(complex(value))}
        if isinstance(value, tuple) and len(value) > SHARED_TEXTS and all(isinstance(x, str) for x in value):
            return self._texts(value)
        if isinstance(value, list | tuple):
            items = [self.write(item, role) for item in value]
            return items if isinstance(value, list) else {"tuple": items}
        if isinstance(value, dict) and not all(isinstance(key, str) for key in value):
            return {"items": self.write(list(value.items()), role)}
        if isinstance(value, dict) and role == "priors":
            return {"dict": {name: self._prior(prior, name) for name, prior in value.items()}}
        # The user's terms are supplied as one dict, and not one by one.
        if isinstance(value, dict) and not (role == "terms" and any(map(callable, value.values()))):
            return {"dict": self.fields(value)}
        if isinstance(value, Tensor):
            return self._tensor(value, role)
        if (arguments := distributions.arguments_of(value)) is not None:
            return {"distribution": type(value).__name__, "arguments": self.fields(arguments)}
        if id(value) in self.seen:
            return {"same": self.seen[id(value)][0]}
        self.seen[id(value)] = (len(self.seen), value)
        return {"number": self.seen[id(value)][0], **self._object(value, role)}

    def fields(self, values: dict[str, Any]) -> dict[str, Any]:
        return {name: self.write(value, name) for name, value in values.items()}

    def _prior(self, prior: Any, name: str) -> Any:
        """A prior that is the user's function has the role of the other priors. The first state's has its own."""
        node = self.write(prior, name)
        is_supplied = isinstance(node, dict) and node.get("supplied") == name != "initial"
        return node | {"supplied": "priors", "key": name} if is_supplied else node

    def _texts(self, texts: tuple[str, ...]) -> dict[str, Any]:
        """A long tuple of text, such as the holidays that many series share, is written once."""
        if texts in self.seen:
            return {"same": self.seen[texts][0]}
        self.seen[texts] = (len(self.seen), texts)
        return {"number": self.seen[texts][0], "texts": list(texts)}

    def _tensor(self, value: Tensor, role: str) -> dict[str, Any]:
        if value.is_complex():
            return {"complex": self._tensor(torch.view_as_real(value.resolve_conj()), role)}
        # Products round differently in another memory order, so a column-major matrix stays one.
        turned = value.ndim >= 2 and not value.is_contiguous() and value.mT.is_contiguous()
        name = f"{len(self.tensors)}.{role}"
        plain = value.detach().cpu()
        self.tensors[name] = (plain.mT if turned else plain).clone(memory_format=torch.contiguous_format)
        return {"tensor": name, "turned": turned}

    def _object(self, value: Any, role: str) -> dict[str, Any]:
        kind = type(value)
        tag = TAGS.get(kind)
        if tag is None:
            name = getattr(value, "__name__", kind.__name__)
            node: dict[str, Any] = {"supplied": "transition" if isinstance(value, Process) else role, "type": name}
            node |= {"supplied": "priors", "key": role} if isinstance(value, Distribution) else {}
        else:
            node = {"tag": tag, "settings": self.fields(value.saved_settings())}
        is_ours = kind.__module__.startswith("torchdyn_uq.")
        self.has_own_code |= not is_ours
        if tag is None or not is_ours:
            whole = isinstance(value, nn.Module) and not isinstance(value, SavedModel)
            node["attributes"] = self.fields(attributes.collect(value, whole=whole))
            node |= {"weights": self.fields(value.state_dict())} if whole else {}
        state = value.saved_state() if isinstance(value, Saveable) else {}
        return {**node, "state": self.fields(state)} if state else node


class Reader:
    """Builds a model from a tree.

    Args:
        parts: the user's own objects by role. A role may have a list, with one of each class.
    """

    def __init__(self, tensors: dict[str, Tensor], parts: dict[str, Any]) -> None:
        self.tensors = tensors
        self.parts = parts
        self.used = set[str]()
        self.built: dict[int, Any] = {}
        self.keys: dict[str, list[str]] = {}

    def read(self, node: Any) -> Any:
        if isinstance(node, list):
            return [self.read(item) for item in node]
        match node:
            case {"tensor": name, "turned": turned}:
                return self.tensors[name].clone().mT if turned else self.tensors[name].clone()
            case {"array": tensor}:
                return self.read(tensor).numpy()[()]
            case {"complex": value}:
                return (
                    complex(value) if isinstance(value, str) else torch.view_as_complex(self.read(value).contiguous())
                )
            case {"tuple": items}:
                return tuple(self.read(items))
            case {"dict": fields}:
                return self.fields(fields)
            case {"items": items}:
                return dict(self.read(items))
            case {"distribution": name, "arguments": arguments}:
                return distributions.build(name, self.fields(arguments))
            case {"float": text}:
                return float(text)
            case {"same": number}:
                return self.built[number]
            case {"number": number, "texts": texts}:
                self.built[number] = tuple(texts)
                return self.built[number]
            case {"number": number}:
                self.built[number] = self.build(node)
                return self.built[number]
        return node

    def fields(self, nodes: dict[str, Any]) -> dict[str, Any]:
        return {name: self.read(node) for name, node in nodes.items()}

    def build(self, node: dict[str, Any]) -> Any:
        """One object."""
        made = self.construct(node["tag"], self.fields(node["settings"])) if "tag" in node else self.supplied(node)
        if "attributes" in node:
            attributes.restore(made, self.fields(node["attributes"]), node.get("supplied", "class"))
        self.load_weights(made, node)
        if "state" in node:
            made.restore_state(self.fields(node["state"]))
        return made

    def construct(self, tag: str, settings: dict[str, Any]) -> Any:
        """An object of a tagged class, from its constructor's arguments."""
        return class_with_tag(tag)(**settings)

    def supplied(self, node: dict[str, Any]) -> Any:
        """A copy of the user's own object."""
        if (kernel := _own_kernel(node)) is not None:
            return kernel
        role = node["supplied"]
        role = "discrepancy" if role == "kernel" and role not in self.parts and "discrepancy" in self.parts else role
        if role == "model" and role not in self.parts:  # a process holds a forecaster that came in another role
            role = next((name for name, part in self.parts.items() if _named(part, node["type"]) is not None), role)
        given = self._prior(node) if "key" in node else self.parts.get(role)
        if isinstance(given, dict) and role == "priors":
            given = list(given.values())
        if isinstance(given, list | tuple):
            given = _named(given, node["type"])
        if given is None:
            raise InputError(
                f"This model uses your own {role} ({node['type']}), whose code is not in the file. "
                f"Pass one like it, from Python: load(path, {role}=...). Its weights are restored."
            )
        self.used.add(role)
        return deepcopy(given)

    def _prior(self, node: dict[str, Any]) -> Any:
        """Find one of the user's priors: by its name in a dict, or by its place among those of its kind in a list."""
        given = self.parts.get("priors")
        key = node["key"]
        if key in ("initial", "noise") and key in self.parts:
            self.used.add(key)
            return self.parts[key]
        if isinstance(given, dict):
            return given.get(key)
        listed = given if isinstance(given, list | tuple) else [given]
        alike = [part for part in listed if _named(part, node["type"]) is not None]
        keys = self.keys.setdefault(node["type"], [])
        keys += [key] * (key not in keys)
        if len(keys) > len(alike) > 0:
            raise InputError(
                f"The priors of {keys} are your own code. Pass them all by name: load(path, priors=priors)."
            )
        return alike[keys.index(key)] if alike else None

    def load_weights(self, module: Any, node: dict[str, Any]) -> None:
        """Give a module of the user's its saved weights, if it has any."""
        if "weights" in node:
            weights = self.fields(node["weights"])
            try:
                module.load_state_dict(weights, assign=True)
                module.load_state_dict(weights)  # GPyTorch's priors read their values only in a plain load
            except (RuntimeError, AttributeError) as error:
                role = node.get("supplied", "class")
                name = node.get("type", node.get("tag"))
                raise InputError(f"The {role} given does not match the saved {name}: {error}") from None


def _named(parts: Any, name: str) -> Any:
    """Pick the function, or the object of the class, with this name from one part or a list of them."""
    listed = parts if isinstance(parts, list | tuple) else [parts]
    return next((part for part in listed if getattr(part, "__name__", type(part).__name__) == name), None)


def _own_kernel(node: dict[str, Any]) -> Correlation | None:
    """Rebuild our kernel, which release 0.3.0 wrote as the user's once a model had been updated."""
    match node:
        case {"supplied": "kernel", "type": "Correlation", "attributes": {"": {"dict": {"plain": {"dict": plain}}}}}:
            if plain.keys() >= {"family", "product"}:
                return Correlation(plain["family"], plain["ard_num_dims"] if plain["product"] else None)
    return None
