"""Level, trend, seasons and noise: a Gaussian process in time, for each column alone.

Its steps are stationary, so its forecast is linear in a long window of them: it is higher order DMD whose operator
comes from a few variances instead of hundreds of free weights.
"""

from typing import Any, NamedTuple

import torch
from torch import Tensor
from torch.linalg import solve_triangular

from ...core.process import Chains, Origin, Process, per_chain
from ...core.rollout import CHUNK_STEPS
from ...data.trajectories import Trajectories, nonzero
from ...gp.regression import gram_matrix
from ...support.random import RandomSource
from .toeplitz import toeplitz_factors

#: The uncertainty of at most this many of a history's latest gaps is carried into the forecast.
UNCERTAIN_GAPS = 64


class _Factors(NamedTuple):
    """For each column, with past steps newest first. `past` is their covariance's Cholesky factor, and `inverse` its
    inverse. The next steps have the mean steps @ `ahead`, and the root `noise`."""

    source: Tensor
    past: Tensor
    inverse: Tensor
    ahead: Tensor
    noise: Tensor


class Structural(Process, tag="structural"):
    """Each column's steps y[t] − y[t−1] are a stationary Gaussian process, and a forecast is its conditional.

    Args:
        covariance: (state, lag) of the steps, in units of `scale`. There are `CHUNK_STEPS` more lags than are read.
        scale: (state,) the size of a step.
        df: of each chain's own error in that size.
        periods: the seasons, for the summary.
        mixing: (state, state) a root of the correlation between the columns' innovations, or None for none.
    """

    linear = guesses_controls = True
    covariance: Tensor
    scale: Tensor
    mixing: Tensor | None
    _cached: _Factors | None = None

    def __init__(
        self, covariance: Tensor, scale: Tensor, df: float, periods: tuple[float, ...], mixing: Tensor | None = None
    ) -> None:
        super().__init__()
        self.df = df
        self.periods = periods
        self.memory = covariance.shape[1] - CHUNK_STEPS
        self.hold(covariance=covariance, scale=scale, mixing=mixing)

    @property
    def _factors(self) -> _Factors:
        if self._cached is None or self._cached.source is not self.covariance:
            size = self.memory
            factor, inverse = toeplitz_factors(self.covariance)
            # The past's covariance is the same in either order of time.
            past, inverse = factor[:, :size, :size], inverse[:, :size, :size].contiguous()
            ahead = (factor[:, size:, :size] @ inverse).mT.flip(1)
            self._cached = _Factors(self.covariance, past, inverse, ahead, factor[:, size:, size:])
        return self._cached

    def innovations(self, steps: Tensor) -> Tensor:
        """(state, time) the latest steps (state, time), whitened. They have unit size if the model is right."""
        latest = (steps[:, -self.memory :] / nonzero(self.scale)[:, None]).flip(1)[..., None]
        size = latest.shape[1]
        return (self._factors.inverse[:, :size, :size] @ latest)[..., 0]

    def precision(self) -> Tensor:
        """(state, lag, lag) the inverse of the latest steps' covariance."""
        return gram_matrix(self._factors.inverse)

    def whitened(self, steps: Tensor) -> Tensor:
        """Any steps (state, time, series) as innovations, in stretches that are taken to be independent."""
        stretches = steps.split(self.memory, 1)
        return torch.cat([self._factors.inverse[:, : x.shape[1], : x.shape[1]] @ x for x in stretches], 1)

    def refit(self, data: Trajectories) -> Process:
        """It is a GP in time that holds only its hyperparameters. A forecast is conditioned on its history alone."""
        return self

    def context(self, gaps: bool) -> int:
        return self.memory + 1

    def filter_history(self, past: Tensor, controls: Tensor) -> Origin:
        """The state is the last value, then the steps before it: (origin, state, 1 + lag), at their expectations."""
        factors = self._factors
        size = self.memory
        levels = (past[:, -size - 1 :] / nonzero(self.scale)).flip(1).permute(2, 0, 1)
        levels = torch.nn.functional.pad(levels, (0, size + 1 - levels.shape[2]), value=torch.nan)
        seen = ~levels.isnan()
        oldest = size - seen.flip(2).byte().argmax(2, keepdim=True)
        age = torch.arange(size + 1, device=past.device)
        gaps = ~seen & (age < oldest)
        used = age[:-1] < oldest
        anchor = levels.nanmean(2, keepdim=True).nan_to_num().detach()
        levels = (levels - anchor).nan_to_num()
        root = None
        if gaps.any():
            root = levels.new_zeros(*levels.shape, min(UNCERTAIN_GAPS, int(gaps.sum(2).max())))
            fills = torch.zeros_like(levels)
            for column, origin in gaps.any(2).nonzero().tolist():
                rows = gaps[column, origin].nonzero()[:, 0]
                known = int(oldest[column, origin])
                inverse = factors.inverse[column, :known]
                # A missing level enters the step after it and the step before it.
                design = inverse[:, rows] - inverse[:, rows - 1] * (rows > 0)
                q, r = torch.linalg.qr(design.flip(1))
                spread = solve_triangular(r, torch.diag(torch.ones_like(r[0])), upper=True).flip(0, 1)
                fills[column, origin, rows] = spread @ (q.mT @ (inverse @ levels[column, origin].diff())).flip(0)
                root[column, origin, rows, : len(rows)] = spread[:, : root.shape[3]]
            levels = levels + fills
            root = torch.cat([root[:, :, :1], -root.diff(dim=2) * used[..., None]], 2).transpose(0, 1)
        steps = -levels.diff(dim=2)
        if not (used.is_cpu and used.all()):
            # Steps before the history began take their expectation too: their innovations are zero.
            steps = (steps * used) @ factors.inverse.mT * used @ factors.past.mT
        return Origin(torch.cat([levels[..., :1] + anchor, steps], 2).transpose(0, 1), root)

    def begin(self, origin: Origin, chains: int, controls: Tensor, rng: RandomSource | None) -> Chains:
        state = origin.state
        size = len(origin.state) * chains
        if rng is None:
            return Chains(size, state)
        if origin.root is not None:
            errors = origin.root @ rng.normal((*origin.root.shape[:2], origin.root.shape[3], chains))
            state = (state[..., None] + errors).movedim(3, 1).flatten(0, 1)
        half = state.new_full((size, 1, 1), self.df / 2)
        return Chains(size, state, parameters=(half / rng.gamma(half)).sqrt())

    def simulate(self, chains: Chains, controls: Tensor, rng: RandomSource | None) -> tuple[Chains, Tensor]:
        factors = self._factors
        count = controls.shape[1]
        last, past = chains.state.tensor_split([1], 2)
        steps = per_chain((past.transpose(0, 1) @ factors.ahead[..., :count]).transpose(0, 1), chains.size)
        if rng is not None:
            white = rng.normal((len(self.scale), chains.size, count))
            white = white if self.mixing is None else torch.tensordot(self.mixing, white, 1)
            noise = rng.scaled((white @ factors.noise[:, :count, :count].mT).transpose(0, 1))
            steps = steps + noise * chains.parameters * (self.scale > 0)[:, None]
        levels = per_chain(last, chains.size) + steps.cumsum(2)
        older = per_chain(past[..., : max(0, self.memory - count)], chains.size)
        state = torch.cat([levels[..., -1:], steps.flip(2)[..., : self.memory], older], 2)
        return chains._replace(state=state, lead=chains.lead + count), levels.mT * nonzero(self.scale)

    def describe(self) -> dict[str, Any]:
        return {"lags": self.memory + 1, "seasons": list(self.periods)}
