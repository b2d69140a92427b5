"""Saved models: one safetensors file, whose header holds the format version and a JSON description.

The description is a tree. A node is a JSON value, or an object with one of these keys:
"tensor" (a name in the file), "tuple", "dict", "float" (not finite), "same" (an earlier node's
number), "class" (a name in `CLASSES`, with "settings" and perhaps "state"), or "supplied" (the user's
own part, with its "weights"). Loading calls only the constructors in `CLASSES`.

The names in `CLASSES`, their constructor arguments and their `_learned` attributes are the format.
To change one, raise `FORMAT` and add a migration.
"""

import json
import math
import numbers
from collections.abc import Callable
from copy import deepcopy
from importlib import import_module
from pathlib import Path
from typing import Any

import safetensors
import safetensors.torch
import torch
from torch import Tensor, nn

from .. import __version__
from ..support.checks import require_memory
from ..support.errors import InputError
from ..support.saveable import Saveable, settings
from .output import PathName, atomic

FORMAT = 1
#: For each older format, the function that turns its description and tensors into the next format's.
MIGRATIONS: dict[int, Callable[[Any, dict[str, Tensor]], Any]] = {}
_MODULES = {
    "data.clock": ["Clock"],
    "dynamics.escapes": ["Domain"],
    "data.trajectories": ["Layout"],
    "core.transition": ["Readout"],
    "selection.calibration": ["Calibration"],
    "forecasters.ar1": ["AR1", "AR1Transition"],
    "forecasters.bayesian": ["BayesianDMD"],
    "forecasters.dmd": ["DMD", "EDMD", "HODMD"],
    "forecasters.gp": ["GPForecaster"],
    "dynamics.gp_map": ["Encoding", "MapTransition"],
    "dynamics.latent": ["LatentTransition"],
    "forecasters.ode": ["FieldTransition", "ODEForecaster", "Stencil"],
    "forecasters.reduced": ["PODForecaster", "ReducedTransition"],
    "gp.field": ["Field"],
    "gp.linalg": ["Posterior"],
    "gp.model": ["PPGP"],
    "gp.networks": ["MLP", "CircularConv", "Standardised"],
    "gp.trend": ["Trend"],
    "gp.vecchia": ["VecchiaGP"],
    "linear.lifts": ["Lift"],
    "linear.operator": ["PaperTransition", "Spectrum"],
    "linear.pod": ["POD"],
    "linear.posterior": ["PosteriorTransition", "SystemPosterior"],
    "linear.transition": ["LinearTransition"],
}
CLASSES = {name: f"torchdyn_uq.{module}" for module, names in _MODULES.items() for name in names}


class _Writer:
    def __init__(self) -> None:
        self.tensors: dict[str, Tensor] = {}
        self.seen: dict[int, tuple[int, Any]] = {}

    def write(self, value: Any, role: str) -> Any:
        if value is None or isinstance(value, str | bool):
            return value
        if isinstance(value, numbers.Integral):
            return int(value)
        if isinstance(value, numbers.Real):
            return float(value) if math.isfinite(value) else {"float": str(float(value))}
        if isinstance(value, list | tuple):
            items = [self.write(item, role) for item in value]
            return items if isinstance(value, list) else {"tuple": items}
        if isinstance(value, dict):
            return {"dict": self.fields(value)}
        if isinstance(value, Tensor):
            # Products round differently in another memory order, so a column-major matrix stays one.
            turned = value.ndim >= 2 and not value.is_contiguous() and value.mT.is_contiguous()
            name, plain = f"{len(self.tensors)}.{role}", value.detach().cpu()
            self.tensors[name] = (plain.mT if turned else plain).clone(memory_format=torch.contiguous_format)
            return {"tensor": name, "turned": turned}
        if id(value) in self.seen:
            return {"same": self.seen[id(value)][0]}
        self.seen[id(value)] = (len(self.seen), value)
        return {"number": self.seen[id(value)][0], **self.part(value, role)}

    def fields(self, values: dict[str, Any]) -> dict[str, Any]:
        return {name: self.write(value, name) for name, value in values.items()}

    def part(self, value: Any, role: str) -> dict[str, Any]:
        kind = type(value)
        if CLASSES.get(kind.__name__) == kind.__module__:
            node = {"class": kind.__name__, "settings": self.fields(settings(value))}
        else:
            node = {"supplied": role, "type": getattr(value, "__name__", kind.__name__)}
            if isinstance(value, nn.Module) and not isinstance(value, Saveable):
                node["weights"] = self.fields(value.state_dict())
        return {**node, "state": self.fields(value._state())} if isinstance(value, Saveable) else node


class _Reader:
    def __init__(self, tensors: dict[str, Tensor], parts: dict[str, Any]) -> None:
        self.tensors, self.parts, self.used = tensors, parts, set[str]()
        self.built: dict[int, Any] = {}

    def read(self, node: Any) -> Any:
        if isinstance(node, list):
            return [self.read(item) for item in node]
        match node:
            case {"tensor": name, "turned": turned}:
                return self.tensors[name].clone().mT if turned else self.tensors[name].clone()
            case {"tuple": items}:
                return tuple(self.read(items))
            case {"dict": fields}:
                return self.fields(fields)
            case {"float": text}:
                return float(text)
            case {"same": number}:
                return self.built[number]
            case {"number": number}:
                self.built[number] = self.construct(node) if "class" in node else self.supplied(node)
                if "state" in node:
                    self.built[number]._restore(self.fields(node["state"]))
                return self.built[number]
        return node

    def fields(self, nodes: dict[str, Any]) -> dict[str, Any]:
        return {name: self.read(node) for name, node in nodes.items()}

    def construct(self, node: dict[str, Any]) -> Any:
        return getattr(import_module(CLASSES[node["class"]]), node["class"])(**self.fields(node["settings"]))

    def supplied(self, node: dict[str, Any]) -> Any:
        role = node["supplied"]
        if role not in self.parts:
            raise InputError(
                f"This model uses your own {role} ({node['type']}), whose code is not in the file. "
                f"Pass one like it, from Python: load(path, {role}=...). Its weights are restored."
            )
        self.used.add(role)
        part = deepcopy(self.parts[role])
        if "weights" in node:
            weights = self.fields(node["weights"])
            try:
                part.load_state_dict(weights, assign=True)
                part.load_state_dict(weights)  # GPyTorch's priors read their values only in a plain load
            except (RuntimeError, AttributeError) as error:
                raise InputError(f"The {role} given does not match the saved {node['type']}: {error}") from None
        return part


def save(model: Any, path: PathName) -> None:
    """Write a model atomically."""
    writer = _Writer()
    description = json.dumps(writer.write(model, "model"), allow_nan=False)
    header = {"torchdyn_uq": __version__, "format_version": str(FORMAT), "model": description}
    with atomic(path) as temporary:
        temporary.write_bytes(safetensors.torch.save(writer.tensors, header))


def is_model_file(path: PathName) -> bool:
    """Whether a file starts as safetensors files do, or is named as one."""
    if not Path(path).is_file():
        return False
    with Path(path).open("rb") as file:
        start = file.read(10)
    return Path(path).suffix == ".safetensors" or (start[4:] == b'\0\0\0\0{"' and any(start[:4]))


def load(path: PathName, **parts: Any) -> Any:
    """Read a saved model, onto the CPU. No code from the file is run.

    Args:
        **parts: your own code, by the role it had: `kernel=`, `trend=`, `feature_map=`, `mean=`,
            `dictionary=`, `prior=` or `transition=`; and `model=` for a forecaster of your own class.
            Each is copied, and the copy gets the saved weights.
    """
    if not Path(path).is_file():
        raise InputError(f"There is no file {path}. Check the path.")
    require_memory(Path(path).stat().st_size / 4, f"Loading {path}", "Load it on a larger machine.")
    try:
        with safetensors.safe_open(str(path), "pt") as file:
            header = file.metadata() or {}
            version = _version(path, header)
            tensors = {name: file.get_tensor(name) for name in file.keys()}  # noqa: SIM118
    except safetensors.SafetensorError as error:
        with Path(path).open("rb") as raw:
            start = raw.read(9)
        if start[8:] != b"{" and start.startswith((b"\x80", b"PK")):
            raise InputError(f"{path} is a pickle or an archive, which is never loaded. Use model.save().") from None
        raise InputError(f"{path} is truncated, damaged or not a safetensors file ({error}). Save it again.") from None
    reader = _Reader(tensors, parts)
    try:
        description = json.loads(header["model"])
        for older in range(version, FORMAT):
            description = MIGRATIONS[older](description, tensors)
        model = reader.read(description).eval()
    except (KeyError, TypeError, AttributeError, IndexError, RuntimeError, json.JSONDecodeError) as error:
        raise InputError(f"{path} is damaged: its description is not valid ({error!r}). Save it again.") from None
    if unused := sorted(parts.keys() - reader.used):
        raise InputError(f"The model in {path} has no {unused[0]} of your own. Drop that argument.")
    return model


def _version(path: PathName, header: dict[str, str]) -> int:
    if "torchdyn_uq" not in header or not header.get("format_version", "").isdecimal():
        raise InputError(f"{path} is a safetensors file, but not a torchdyn_uq model. Give one written by save().")
    if (version := int(header["format_version"])) > FORMAT:
        raise InputError(
            f"{path} has format {version}, which is newer than this release reads ({FORMAT}). Upgrade torchdyn_uq."
        )
    return version
