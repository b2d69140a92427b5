"""Small networks for deep kernels, means and learned dictionaries."""

from collections.abc import Sequence
from itertools import pairwise
from typing import Any

import gpytorch
import torch
from torch import Tensor, nn

from ..support.checks import count, require_memory
from ..support.errors import InputError
from ..support.module import call_exactly, call_network, evaluating
from ..support.precision import in_ordinary_mode, make_trainable
from ..support.random import RandomSource
from ..support.saveable import Saveable, SavedModel

COLLAPSE_WEIGHT = 1e-3


@in_ordinary_mode
@torch.no_grad()
def initialise(network: nn.Module, seed: int) -> None:
    """Bring a network from the meta device to the CPU, with torch's usual weights from a generator of its own."""
    size = sum(parameter.numel() for parameter in network.parameters())
    require_memory(size, f"A network of {size:,} weights", "Use narrower layers.")
    generator = RandomSource(seed, torch.device("cpu")).generator
    for layer in network.to_empty(device="cpu").modules():
        for parameter in layer.parameters(recurse=False):
            bound = layer.get_parameter("weight")[0].numel() ** -0.5
            parameter.uniform_(-bound, bound, generator=generator)


class SavedNetwork(SavedModel, nn.Module):
    """A network of ours, which is saved as its settings and its weights."""

    def saved_state(self) -> dict[str, Any]:
        return dict(self.state_dict())

    def restore_state(self, state: dict[str, Any]) -> None:
        self.load_state_dict(state, assign=True)


class MLP(SavedNetwork, tag="mlp"):
    """A linear map plus a tanh perceptron, in float32 unless converted.

    The linear path keeps distant inputs distant, which guards against feature collapse.

    Args:
        hidden: the widths of the hidden layers.
        seed: of the initial weights.

    Examples:
        >>> uq.MLP(3, 2, hidden=(16,))(torch.zeros(5, 3)).shape
        torch.Size([5, 2])
    """

    def __init__(self, inputs: int, outputs: int, hidden: Sequence[int] = (32, 32), seed: int = 0) -> None:
        super().__init__()
        self.inputs = count("inputs", inputs)
        self.outputs = count("outputs", outputs)
        self.seed = seed
        self.hidden = tuple(count("hidden", width) for width in hidden)
        self.direct = nn.Linear(inputs, outputs, bias=False, device="meta")
        layers = [nn.Linear(a, b, device="meta") for a, b in pairwise((inputs, *self.hidden, outputs))]
        self.layers = nn.Sequential(*[part for layer in layers for part in (layer, nn.Tanh())][:-1])
        initialise(self, seed)

    def forward(self, x: Tensor) -> Tensor:
        """(point, input) to (point, output)."""
        return self.direct(x) + self.layers(x)


class CircularConv(SavedNetwork, tag="circular_conv"):
    """A residual convolution round a ring of sites: rotating the input rotates the output.

    Args:
        sites: the number of sites. Inputs are (point, lags · sites), oldest snapshot first.
        lags: how many snapshots the input holds.
        channels: the width of the hidden layer.
        width: how many neighbouring sites each layer reads.
        seed: of the initial weights.

    Examples:
        >>> uq.CircularConv(sites=12)(torch.zeros(5, 12)).shape
        torch.Size([5, 12])
    """

    def __init__(self, sites: int, lags: int = 1, channels: int = 16, width: int = 5, seed: int = 0) -> None:
        super().__init__()
        self.sites = count("sites", sites)
        self.lags = count("lags", lags)
        self.channels = count("channels", channels)
        self.width = count("width", width)
        self.seed = seed
        self.layers = nn.Sequential(
            nn.Conv1d(lags, channels, width, padding="same", padding_mode="circular", device="meta"),
            nn.GELU(),
            nn.Conv1d(channels, 1, width, padding="same", padding_mode="circular", device="meta"),
        )
        initialise(self, seed)

    def forward(self, x: Tensor) -> Tensor:
        """(point, lags · sites) to (point, sites)."""
        window = x.unflatten(1, (self.lags, self.sites))
        return window[:, -1] + self.layers(window)[:, 0]


class Standardised(Saveable, nn.Module, tag="standardised"):
    """A network that is given standardised inputs."""

    centre: Tensor
    scale: Tensor

    def __init__(self, dictionary: nn.Module, centre: Tensor, scale: Tensor) -> None:
        super().__init__()
        self.dictionary = dictionary
        self.register_buffer("centre", centre)
        self.register_buffer("scale", scale)

    def forward(self, x: Tensor) -> Tensor:
        """(point, input) to (point, feature)."""
        return call_network(self.dictionary, (x - self.centre) / self.scale)


def mean_values(mean: nn.Module, x: Tensor, outputs: int) -> Tensor:
    """(point, output) of a network, or of a GPyTorch mean: one for all the outputs, or a batch with one for each."""
    values = call_exactly(mean, x)
    if not isinstance(mean, gpytorch.means.Mean) or isinstance(mean, gpytorch.means.MultitaskMean):
        return values
    return values[:, None].expand(-1, outputs) if values.ndim == 1 else values.mT


def checked_network(name: str, network: nn.Module | None, x: Tensor, outputs: int | None) -> nn.Module | None:
    """The network on the device of `x`, once it is seen to map `x` to the right shape."""
    if network is None:
        return None
    if not isinstance(network, nn.Module):
        raise InputError(f"{name} must be a torch.nn.Module; got {type(network).__name__}.")
    make_trainable(network)
    expected = f"{name} must map shape {tuple(x.shape)} to finite values of shape ({len(x)}, {outputs or 'feature'})"
    try:
        with torch.no_grad(), evaluating(network.to(x.device)):
            values = call_network(network, x) if outputs is None else mean_values(network, x, outputs)
    except RuntimeError as error:
        raise InputError(f"{expected}, but it failed: {error}") from error
    if values.ndim != 2 or len(values) != len(x) or outputs not in (None, values.shape[1]):
        raise InputError(f"{expected}; it gave shape {tuple(values.shape)}.")
    if not values.isfinite().all():
        raise InputError(f"{expected}; it gave NaN or infinity.")
    return network


def collapse_penalty(features: Tensor) -> Tensor:
    """A barrier on the log determinant of standardised features' correlation: it grows as they become dependent."""
    correlation = features.mT @ features / len(features)
    ridge = 1e-6 * torch.eye(len(correlation), dtype=features.dtype, device=features.device)
    return -2 * COLLAPSE_WEIGHT * torch.linalg.cholesky_ex(correlation + ridge).L.diagonal().log().mean()
