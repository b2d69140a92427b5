"""The default decoders and encoder."""

import math
from itertools import pairwise

import torch
from torch import Tensor, nn

from ...data.trajectories import Layout
from ...gp.networks import SavedNetwork, initialise
from ...support.module import Float64Module
from .decoder_embeddings import steps_to_a_radian
from .decoder_rows import principal_modes

#: A convolutional decoder starts from a grid with about this many sites along its longest axis.
COARSEST = 4
#: It has the first number of channels before its last layer, and twice as many on each coarser grid, up to the second.
FEWEST_CHANNELS = 8
MOST_CHANNELS = 32


def _perceptron(*widths: int) -> list[nn.Module]:
    layers: list[nn.Module] = [nn.Linear(inputs, outputs, device="meta") for inputs, outputs in pairwise(widths)]
    return [part for layer in layers for part in (layer, nn.SiLU())][:-1]


class DenseDecoder(SavedNetwork, tag="dense_decoder"):
    """A perceptron from states (point, state) to sensors (point, column)."""

    def __init__(self, states: int, columns: int, hidden: int = 64, seed: int = 0) -> None:
        super().__init__()
        self.states = states
        self.columns = columns
        self.hidden = hidden
        self.seed = seed
        self.layers = nn.Sequential(*_perceptron(states, hidden, hidden, columns))
        initialise(self, seed)

    def forward(self, x: Tensor) -> Tensor:
        return self.layers(x)


class ConvolutionalDecoder(SavedNetwork, tag="convolutional_decoder"):
    """A perceptron that draws a coarse field, which transposed convolutions double until it fills the layout's grid."""

    present: Tensor | None

    def __init__(self, states: int, layout: Layout, hidden: int = 64, seed: int = 0) -> None:
        super().__init__()
        assert layout.field_shape is not None
        self.states = states
        self.layout = layout
        self.hidden = hidden
        self.seed = seed
        *self.grid, channels = layout.field_shape
        parts = 1 + layout.is_complex
        doublings = max(1, round(math.log2(max(self.grid) / COARSEST)))
        coarse = [math.ceil(sites / 2**doublings) for sites in self.grid]
        widths = [min(MOST_CHANNELS, FEWEST_CHANNELS * 2**level) for level in reversed(range(doublings))]

        layers = _perceptron(states, hidden, hidden, widths[0] * math.prod(coarse))
        layers.append(nn.Unflatten(1, (widths[0], *coarse)))
        convolution = (nn.ConvTranspose1d, nn.ConvTranspose2d, nn.ConvTranspose3d)[len(self.grid) - 1]
        for inputs, outputs in pairwise([*widths, channels * parts]):
            layers += [nn.SiLU(), convolution(inputs, outputs, 4, stride=2, padding=1, device="meta")]
        self.layers = nn.Sequential(*layers)
        initialise(self, seed)
        columns = (torch.tensor(layout.present)[:, None] * parts + torch.arange(parts)).flatten()
        self.register_buffer("present", columns if layout.masked else None, persistent=False)

    def forward(self, x: Tensor) -> Tensor:
        field: Tensor = self.layers(x)[(..., *map(slice, self.grid))]
        values = field.movedim(1, -1).flatten(1)
        return values if self.present is None else values[:, self.present]


class NearestState(Float64Module, tag="nearest_state"):
    """The encoder that needs no training: a row gets the state of the training row that is most like it.

    The rows `lag` before and after the two are compared too, since one frame shows no velocity.

    Args:
        basis: (mode, column) the directions in which rows are compared.
        scores, states: (row, mode) and (row, state) of some consecutive training rows.
    """

    basis: Tensor
    scores: Tensor
    states: Tensor

    def __init__(self, basis: Tensor, scores: Tensor, states: Tensor, lag: int) -> None:
        super().__init__()
        self.lag = lag
        self.hold(basis=basis, scores=scores, states=states)

    @classmethod
    def of(cls, y: Tensor, states: Tensor) -> "NearestState":
        """From complete training rows and their states."""
        basis = principal_modes(y)
        scores = y @ basis.mT
        return cls(basis, scores, states, steps_to_a_radian(scores))

    def _with_neighbours(self, values: Tensor) -> Tensor:
        """Each row between the earlier and the later one, or zeros where there is none."""
        padded = nn.functional.pad(values, (0, 0, self.lag, self.lag))
        return torch.cat([padded[: len(values)], 2 * values, padded[2 * self.lag :]], 1)

    def forward(self, y: Tensor) -> Tensor:
        """Consecutive rows (time, column) to (time, state)."""
        # The squared distance from a to b is [−2a, 1] · [b, |b|²], but for a term that is the same for every b.
        wanted = self._with_neighbours(nn.functional.pad(-2 * y @ self.basis.mT, (0, 1), value=1.0))
        known = self._with_neighbours(torch.cat([self.scores, self.scores.square().sum(1, keepdim=True)], 1))
        inner = slice(self.lag, -self.lag)
        return self.states[inner][torch.cat([(block @ known[inner].mT).argmin(1) for block in wanted.split(4096)])]
