"""A regression from a long window to the next rows: higher order DMD with shrinkage, sparse PP-GP, or analogues."""

from typing import Any

import torch
from torch import Tensor

from ..core.process import Chains, Origin, Process
from ..data.character import RECURRENT_CROSSINGS, crossings
from ..data.gaps import interpolate, interpolated
from ..data.trajectories import Trajectories
from ..linear import ridge
from ..support.random import RandomSource
from .window_basis import WindowBasis

#: A gap is interpolated where an observation is this near on both sides. Otherwise the model steps through it.
NEAR = 2
#: How many training ranges a chain may go beyond the data and its origin: if it recurs, and if it drifts or is driven.
REACH = 0.25
FREE_REACH = 10.0


def repeated(values: Tensor, rows: int, dim: int = 0) -> Tensor:
    """Each row as often as makes `rows` in all."""
    return values if values.shape[dim] == rows else values.repeat_interleave(rows // values.shape[dim], dim)


def held_controls(past: Tensor, future: Tensor) -> Tensor:
    """Past controls, with the first future one standing in for those that are unknown."""
    return torch.where(past.isnan(), future[:, :1], past)


def _box(basis: WindowBasis, data: Trajectories) -> Tensor:
    states = basis.encoding.standard(interpolated(data).states)
    lowest, highest = states.aminmax(dim=0)
    free = (crossings(data) < RECURRENT_CROSSINGS) | bool(data.controls.shape[1])
    margin = (highest - lowest) * torch.where(free, FREE_REACH, REACH)
    return torch.stack([lowest - margin, highest + margin])


class WindowRegression(Process, tag="window_regression"):
    """The mean is linear in a window's features, and the noise is a resampled training error.

    With one lead each chain also draws its own weights. With more, an error is a whole path, which was held out.

    Args:
        prior, weights, root: see `linear.ridge`. `root` is None where the weights are not drawn.
        errors: (problem, row, output).
        places: (problem, row, component) where each error was made; or None to draw from them all.
        neighbours: how many of the nearest places an error is drawn from.
        pairs: the most windows that it is fitted to.
        box: (2, state) the standardised bounds of chains that begin inside them.
    """

    linear = guesses_controls = True
    prior: Tensor
    weights: Tensor
    root: Tensor | None
    errors: Tensor
    box: Tensor
    places: Tensor | None

    def __init__(
        self,
        basis: WindowBasis,
        prior: Tensor,
        weights: Tensor,
        root: Tensor | None,
        errors: Tensor,
        places: Tensor | None,
        neighbours: int,
        pairs: int,
        box: Tensor,
    ) -> None:
        super().__init__()
        self.basis = basis
        self.neighbours = neighbours
        self.pairs = pairs
        self.memory = max(basis.lags, basis.control_lags) - 1
        self.hold(prior=prior, weights=weights, root=root, errors=errors, places=places, box=box)

    @classmethod
    def fitted(
        cls,
        basis: WindowBasis,
        data: Trajectories,
        prior: Tensor,
        neighbours: int,
        pairs: int,
        box: Tensor | None = None,
    ) -> Process:
        """The regression on some data. `neighbours` is 0 to draw from all the errors."""
        x, y = basis.regression(data, pairs)
        box = _box(basis, data) if box is None else box
        features = basis.features(x)
        weights, root = ridge.solve(features.mT @ features, features.mT @ y, prior)
        if basis.leads > 1 or not prior.any():
            errors = ridge.held_out_errors(features, y, prior[None], basis.leads)[0]
            drawn = None
        else:
            leverage = (features @ root).square().sum(2, keepdim=True)
            errors = (y - features @ weights) / (1 - leverage).clamp_min(0.05).sqrt()
            drawn = basis.coefficients(root)
        places = x @ basis.projection if neighbours and basis.projection is not None else None
        return cls(basis, prior, basis.coefficients(weights), drawn, errors, places, neighbours, pairs, box)

    def refit(self, data: Trajectories) -> Process:
        return self.fitted(self.basis, data, self.prior, self.neighbours, self.pairs, self.box)

    def context(self, gaps: bool) -> int:
        return (self.memory + 1) * (2 if gaps else 1)

    def locate(self, past: Tensor, controls: Tensor) -> Origin:
        """The state is standardised rows, with NaN where chains must step through a gap, and those rows' numbers."""
        encoding = self.basis.encoding
        span = self.memory + 1
        past = past[:, -2 * span :]
        controls = controls[:, -2 * span :]
        states = encoding.standard(past)
        controls = encoding.standard_controls(controls)
        seen = ~states.isnan()
        gaps = []
        if not seen.all():
            filled, distance = interpolate(torch.where(seen.any(1, keepdim=True), states, 0.0))
            later = seen.flip(1).cumsum(1).flip(1) > 0
            states = filled.masked_fill(~seen & (seen.cumsum(1) > 0) & ((distance > NEAR) | ~later), torch.nan)
            gaps = (states.isnan().any(2).any(0).nonzero()[:, 0] - states.shape[1]).tolist()
        needed = span - min(gaps, default=0)
        index = torch.arange(states.shape[1] - needed, states.shape[1], device=past.device).clamp_min(0)
        return Origin((states[:, index], gaps), None, controls[:, index])

    def _ahead(
        self, window: Tensor, controls: Tensor, chains: int, rng: RandomSource | None, own: Tensor | None
    ) -> Tensor:
        """(chain, lead, state) after standardised windows. Chains that have not yet parted may share a window."""
        basis = self.basis
        x, level = basis.inputs(window[:, -basis.lags :], repeated(controls[:, -basis.control_lags :], len(window)))
        features = basis.raw_features(x)
        share = chains // len(window)
        if own is None:
            ahead = repeated(features @ self.weights, chains, 1)
        else:
            ahead = torch.linalg.vecdot(repeated(features, chains, 1)[:, :, None], own)
        pool = None
        if self.places is not None and basis.projection is not None:
            distances = torch.cdist((x @ basis.projection).detach(), self.places)
            pool = distances.topk(min(self.neighbours, distances.shape[2]), largest=False).indices
        if rng is not None:
            picks = rng.integers(self.errors.shape[1] if pool is None else pool.shape[2], chains)
            if pool is None:
                noise = self.errors.index_select(1, picks)
            else:
                picks = pool.gather(2, picks.view(1, -1, share).expand(len(x), -1, -1)).flatten(1)
                noise = self.errors[torch.arange(len(x), device=x.device)[:, None], picks]
            return basis.merged(ahead) + rng.scaled(basis.merged(noise)) + _spread(level, chains)
        if pool is not None:
            ahead = ahead + self.errors.take_along_dim(pool.flatten(1)[..., None], 1).unflatten(1, pool.shape[1:]).mean(
                2
            )
        return basis.merged(ahead) + _spread(level, chains)

    def begin(self, origin: Origin, chains: int, controls: Tensor, rng: RandomSource | None) -> Chains:
        states, gaps = origin.state
        own = None
        assert origin.controls is not None
        size = len(states) * chains
        past = held_controls(origin.controls, self.basis.encoding.standard_controls(controls))
        if rng is not None and self.root is not None:
            problems, _, outputs = self.weights.shape
            drawn = rng.normal((problems, size * outputs, self.root.shape[2])) @ self.root.mT
            sizes = self.errors.square().mean(1).sqrt()[:, None, :, None]
            own = torch.addcmul(self.weights.mT[:, None], drawn.unflatten(1, (size, outputs)), sizes)
        known = states.detach()[:, -self.basis.lags :].nan_to_num()
        # A history that is outside the bounds takes them with it.
        slack = 3 * ((known.amax(1) - self.box[1]).clamp_min(0) + (self.box[0] - known.amin(1)).clamp_min(0))
        limits = repeated(self.box[0] - slack, size), repeated(self.box[1] + slack, size)
        for row in gaps:
            states = repeated(states, size)
            guess = self._ahead(states[:, :row], past[:, :row], size, rng, own)[:, 0].clamp(*limits)
            states = states.select_scatter(torch.where(states[:, row].isnan(), guess, states[:, row]), 1, row)
        window = states[:, -self.basis.lags :]
        recent = past[:, -self.basis.control_lags : -1]
        return Chains(size, (window, recent, window[:, :0]), {"weights": own, "limits": limits})

    def simulate(self, chains: Chains, controls: Tensor, rng: RandomSource | None) -> tuple[Chains, Tensor]:
        window, recent, pending = chains.state
        steps = controls.shape[1]
        basis = self.basis
        controls = torch.cat([recent, basis.encoding.standard_controls(controls)], 1)
        rows = [repeated(pending, chains.size)]
        made = pending.shape[1]
        lowest, highest = (limit[:, None] for limit in chains.own["limits"])
        while made < steps:
            ahead = self._ahead(
                window, controls[:, : made + basis.control_lags], chains.size, rng, chains.own["weights"]
            )
            ahead = ahead.clamp(lowest, highest)
            rows.append(ahead)
            window = torch.cat([repeated(window, chains.size), ahead], 1)[:, -basis.lags :]
            made += basis.leads
        path = torch.cat(rows, 1)
        state = window, controls[:, steps:], path[:, steps:]
        return chains._replace(state=state, lead=chains.lead + steps), basis.encoding.in_units(path[:, :steps])

    def describe(self) -> dict[str, Any]:
        return {"lags": self.basis.lags, "control_lags": self.basis.control_lags, "leads": self.basis.leads}


def _spread(level: Tensor | float, chains: int) -> Tensor | float:
    return repeated(level, chains) if isinstance(level, Tensor) else level
