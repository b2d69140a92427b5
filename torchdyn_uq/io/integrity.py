"""Finding damage in a saved model before it can do harm: compiled loops check no index, and sizes are allocated."""

import hashlib
from collections.abc import Iterator
from contextlib import suppress
from typing import Any

import torch
from torch import Tensor

from ..forecasting.forecaster import Forecaster
from ..forecasting.prediction import try_forecast
from ..support.errors import NumericalError, collecting
from ..support.operators import uncompiled

#: Settings that say how much is allocated, or how often a loop runs.
SIZES = {"lags", "control_lags", "dead_time", "leads", "level_rows", "memory", "substeps", "degree", "radius"}
SIZES |= {"shape", "grid", "width", "columns", "sites", "channels", "inputs", "outputs", "hidden", "states"}
SIZES |= {"num_controls", "stencil", "offsets", "masked", "recent_steps", "horizon"}
#: None of them exceeds the number of values in the file by more than this.
SLACK = 4096


def checksum(version: int, description: str, tensors: dict[str, Tensor]) -> str:
    """The SHA-256 digest of all that a file holds."""
    digest = hashlib.sha256(f"{version}{description}".encode())
    for name in sorted(tensors):
        values = tensors[name]
        digest.update(f"{name}{values.dtype}{tuple(values.shape)}".encode())
        digest.update(values.reshape(-1).view(torch.uint8).numpy().data if values.numel() else b"")
    return digest.hexdigest()


def _sizes(node: Any, is_size: bool = False) -> Iterator[float]:
    if isinstance(node, dict):
        for name, item in node.items() if "supplied" not in node else ():
            if name != "attributes":  # those are the user's own
                yield from _sizes(item, name in SIZES or (is_size and name == "tuple"))
    elif isinstance(node, list):
        for item in node:
            yield from _sizes(item, is_size)
    elif is_size and isinstance(node, int | float):
        yield abs(node)


def check_sizes(tree: Any, tensors: dict[str, Tensor], text: int) -> None:
    """Raise `ValueError` if a description of `text` characters asks for more than the file could hold."""
    largest = max(_sizes(tree), default=0)
    if not largest <= SLACK + text + sum(values.numel() for values in tensors.values()):
        raise ValueError(f"it has a size of {largest}, which is more than the file holds")


def try_out(model: Any) -> None:
    """Use a model once through torch alone, which raises on an index or a shape that does not fit."""
    with uncompiled(), collecting(), suppress(NumericalError), torch.no_grad():
        if isinstance(model, Forecaster):
            try_forecast(model)
        elif hasattr(model, "predict"):
            model.predict(model.x[:2])
