"""The tables with which `separable_loops` sums the default kernel, kept from one call to the next."""

import threading

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import pad

from ..support.lanes import WIDTH
from ..support.operators import as_array, over_rows
from .separable_loops import QUAD, TILE, Arrays, Room, add_sums, room_for

#: Nothing overflows with at most this many inputs, while the centres' largest sizes add up to at most the second.
MOST_INPUTS = 16
WIDEST = 150.0


def _suits(centres: Tensor) -> bool:
    """Whether these scaled centres (centre, input) can be taken this way."""
    return centres.shape[1] <= MOST_INPUTS and bool(centres.abs().amax(0).sum() <= WIDEST)


class Sums:
    """`operators.kernel_sums` for some centres, weights and gain.

    Attributes:
        arrays: the gain, the centres' reach, their values c and e²ᶜ as (tile, quad, TILE, 2 · QUAD), and the weights
            (tile, group, output, TILE). The last two are lanes.
    """

    def __init__(self, centres: Tensor, weights: Tensor, gain: Tensor) -> None:
        spare = -len(centres) % (TILE * WIDTH)
        centres = pad(centres, (0, -centres.shape[1] % QUAD, 0, spare))
        weights = pad(weights.mT, (0, spare)) * ((-centres).exp() / 3).prod(1)
        pairs = torch.stack([centres, (2 * centres).exp()], 2)
        tables = pairs.view(-1, TILE, WIDTH, centres.shape[1] // QUAD, 2 * QUAD).permute(0, 3, 1, 4, 2)
        weights = weights.unflatten(2, (-1, TILE, WIDTH)).movedim(2, 0)
        self.arrays: Arrays = as_array(gain), as_array(centres.abs().amax(0)), as_array(tables), as_array(weights)
        self.centres = len(centres)
        self.groups, self.outputs = weights.shape[1:3]
        self._kept = threading.local()

    def room_for(self, points: int) -> Room:
        """This thread's scratch space. To make it anew at each step, threads would queue for the interpreter."""
        if getattr(self._kept, "points", None) != points:
            self._kept.room = room_for(points, self.arrays)
            self._kept.points = points
        room: Room = self._kept.room
        return room

    def __call__(self, x: Tensor) -> Tensor:
        points = as_array(x).reshape(-1, x.shape[2])
        out = np.zeros((len(points), self.outputs))

        def add(start: int, stop: int) -> None:
            room = self.room_for(stop - start)
            add_sums(points[start:stop], self.arrays, room, len(points) // self.groups, start, out[start:stop])

        over_rows(add, len(out), self.centres)
        return torch.from_numpy(out.reshape(*x.shape[:2], -1))


class Cache:
    """The `Sums` of the latest centres and weights. A copy starts empty."""

    def __init__(self) -> None:
        self._entry: tuple[tuple[Tensor, ...], Sums | None] | None = None

    def __reduce__(self) -> tuple[type["Cache"], tuple[()]]:
        return Cache, ()

    def sums(self, centres: Tensor, weights: Tensor, gain: Tensor) -> Sums | None:
        """Return the tables for these tensors, or None if they cannot be summed this way."""
        key = centres, weights, gain
        entry = self._entry
        if entry is None or any(new is not old for new, old in zip(key, entry[0], strict=True)):
            entry = key, Sums(*key) if _suits(centres) else None
            self._entry = entry
        return entry[1]
