"""Delays and dictionaries: the coordinates in which the dynamics is taken to be linear."""

import math
from collections.abc import Callable
from contextlib import suppress

import numpy as np
import scipy
import torch
from torch import Tensor

from ...data.trajectories import moments, nonzero, thin_to, to_complex, to_real
from ...support.checks import require_memory
from ...support.errors import InputError
from ...support.module import Float64Module, call_network
from ...support.polynomial import monomial_index, monomials

DICTIONARIES = ("polynomial", "hermite", "rbf")
Dictionary = str | Callable[[Tensor], Tensor] | None


def _cluster_centres(points: np.ndarray, size: int, seed: int) -> np.ndarray:
    """k-means from a k-means++ start, for 20 steps or until a cluster would be empty."""
    centres: np.ndarray = scipy.cluster.vq.kmeans2(points, size, 1, minit="++", rng=seed)[0]
    with suppress(scipy.cluster.vq.ClusterError):
        for _ in range(19):
            centres = scipy.cluster.vq.kmeans2(points, centres, 1, minit="matrix", missing="raise")[0]
    return centres


class Lift(Float64Module, tag="lift"):
    """A window of snapshots as one vector: the snapshots, oldest first, then their dictionary.

    Named dictionaries act on standardised real columns, and include the constant. A function of the
    user's gets the snapshots as they are, (point, lags · state).

    Args:
        is_complex: whether the result is complex.
        centre, scale: what standardises the window; None without a named dictionary.
        centres: of the radial basis functions.
        degree: of the polynomials.
        shift: (state,) what is taken from each snapshot first, where there is no dictionary; or None.
    """

    centre: Tensor | None
    scale: Tensor | None
    centres: Tensor | None
    index: Tensor | None
    shift: Tensor | None

    def __init__(
        self,
        lags: int,
        is_complex: bool,
        dictionary: Dictionary = None,
        degree: int = 2,
        centre: Tensor | None = None,
        scale: Tensor | None = None,
        centres: Tensor | None = None,
        shift: Tensor | None = None,
    ) -> None:
        super().__init__()
        self.lags = lags
        self.is_complex = is_complex
        self.dictionary = dictionary
        self.degree = degree
        polynomial = centre is not None and centres is None
        index = monomial_index(len(centre), degree, centre.device) if polynomial and centre is not None else None
        self.hold(centre=centre, scale=scale, centres=centres, index=index, shift=shift)

    @classmethod
    def on(cls, windows: Tensor, is_complex: bool, dictionary: Dictionary, degree: int, size: int, seed: int) -> "Lift":
        """The lift for training windows (point, lags, state), with `size` radial basis functions."""
        if not isinstance(dictionary, str):
            return cls(windows.shape[1], is_complex, dictionary)
        x = windows.flatten(1)
        centres = None
        centre, scale = moments(x)
        if dictionary == "rbf":
            points = thin_to((x - centre) / nonzero(scale), 5000).unique(dim=0).cpu().numpy()
            centres = x.new_tensor(_cluster_centres(points, min(size, len(points)), seed))
        else:
            terms = math.comb(x.shape[1] + degree, degree)
            what = f"A dictionary of {terms:,} polynomials in {x.shape[1]:,} inputs"
            require_memory(8 * terms * (len(x) + degree), what, "Use dictionary='rbf', or PODForecaster.", x.device)
        return cls(windows.shape[1], is_complex, dictionary, degree, centre, nonzero(scale), centres)

    def forward(self, windows: Tensor) -> Tensor:
        """(point, lags, real column) to (point, lifted)."""
        x = (windows if self.shift is None else windows - self.shift).flatten(1)
        if self.dictionary is None:
            return to_complex(x) if self.is_complex else x
        if callable(self.dictionary):
            own = to_complex(x) if self.is_complex else x
            extra = call_network(self.dictionary, own)
            if extra.ndim != 2 or len(extra) != len(x):
                raise InputError(f"The dictionary must return shape ({len(x)}, features); got {tuple(extra.shape)}.")
            return torch.cat([own, extra if self.is_complex else to_real(extra)], 1)
        assert self.centre is not None
        assert self.scale is not None
        z = (x - self.centre) / self.scale
        values = self._polynomials(z) if self.centres is None else self._radial(z, self.centres)
        return values.to(torch.complex128) if self.is_complex else values

    def _polynomials(self, z: Tensor) -> Tensor:
        assert self.index is not None
        if self.dictionary == "polynomial":
            return monomials(z, self.index)
        # The k-th use of an input in a monomial raises its Hermite polynomial to order k.
        orders = [torch.ones_like(z), z]
        for k in range(1, self.degree):
            orders.append((z * orders[k] - math.sqrt(k) * orders[k - 1]) / math.sqrt(k + 1))
        table = torch.nn.functional.pad(torch.stack(orders, 1), (1, 0), value=1.0)
        same = self.index[:, None] == self.index
        last = same.to(torch.int8).permute(2, 0, 1).triu(1).sum(2).mT == 0
        return table[:, same.sum(1) * last, self.index].prod(1)

    @staticmethod
    def _radial(z: Tensor, centres: Tensor) -> Tensor:
        """Gaussians whose width is twice the mean distance between neighbouring centres."""
        gaps = torch.cdist(centres, centres).topk(min(2, len(centres)), largest=False).values[:, -1]
        bumps = torch.exp(-(torch.cdist(z, centres) / (2 * nonzero(gaps.mean()))).square() / 2)
        return torch.cat([torch.ones_like(z[:, :1]), z, bumps], 1)
