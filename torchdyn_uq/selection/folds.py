"""Blocked cross-validation of rollouts."""

from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass
from itertools import pairwise

import torch
from torch import Tensor

from ..core.rollout import paths
from ..core.transition import Transition
from ..data.trajectories import Trajectories, evenly, nonzero
from ..dynamics.escapes import Domain, Guard, smoothness
from ..support.errors import InputError, NumericalError
from ..support.random import Draws

FOLDS = 5
#: Horizons suit data with up to this many steps to a radian, or 50 to a period.
USUAL_STEPS = 8.0
Refit = Callable[[Trajectories], Transition]


@dataclass(frozen=True, eq=False)
class Fold:
    """A model fitted without one block of time, and forecast problems inside that block.

    Attributes:
        state, root: what `Transition.locate` gives at each origin.
        controls: (origin, horizon, control).
        truth: (origin, horizon, state); NaN at gaps and past the end of the block.
    """

    transition: Transition
    block: Trajectories
    state: Tensor
    root: Tensor | None
    controls: Tensor
    truth: Tensor

    def _guard(self, domain: Domain | None, start: Tensor) -> Guard | None:
        return None if domain is None else Guard(domain, self.transition.reach, start)

    def plug_in(self, domain: Domain | None) -> Tensor:
        """(origin, horizon, state) plug-in forecasts."""
        outputs = paths(self.transition, self.state, self.controls, None, self._guard(domain, self.state))
        forecast: Tensor = self.transition.readout(outputs)
        return forecast

    def moments(self, domain: Domain | None, chains: int, draws: Draws, horizon: int) -> tuple[Tensor, Tensor]:
        """The mean and standard deviation of each forecast, (origin, horizon, state)."""
        transition, controls = self.transition, self.controls[:, :horizon]
        if (exact := transition.moments(self.state, controls)) is not None:
            mean = transition.readout(exact[0])
            return mean, exact[1].expand_as(mean)
        start = transition.start(self.state, self.root, chains, draws)
        outputs = paths(transition, start, controls, draws, self._guard(domain, start)).unflatten(0, (-1, chains))
        deviations = (outputs - outputs.mean(1, keepdim=True)).transpose(1, 2) / (chains - 1) ** 0.5
        variance = transition.readout.variance(deviations.flatten(0, 1)).unflatten(0, deviations.shape[:2])
        return transition.readout(outputs.mean(1)), variance.sqrt()


def longest_horizon(data: Trajectories, usual: int, most: int) -> int:
    """How far to check forecasts: `usual` steps, up to `most` for oversampled data, and within one block."""
    some = data.with_states(evenly(data.states.mT, 64).mT)
    oversampling = max(1.0, float(smoothness(some).nanmedian().nan_to_num(0.0)) / USUAL_STEPS)
    return max(1, int(min(most, usual * oversampling, 2 * min(len(data) // FOLDS, max(data.lengths)) // 3)))


def make_folds(data: Trajectories, refit: Refit, origins: int, horizon: int, first: int = 0) -> list[Fold]:
    """One fold for each block that can be left out, with about `origins` forecast origins in each.

    Args:
        first: no origin comes before this many rows of its trajectory, so that models with
            different lags meet the same problems.
    """
    folds = []
    edges = [round(k * len(data) / FOLDS) for k in range(FOLDS + 1)]
    ends = torch.tensor([span.stop for span in data.spans()], device=data.states.device)
    leads = torch.arange(1, horizon + 1, device=ends.device)
    for start, stop in pairwise(edges):
        with suppress(InputError, NumericalError):  # too little data is left: the other blocks have to do
            transition = refit(data.select((0, start), (stop, len(data))))
            rows = data.origins(max(first, transition.lags), complete=False)
            rows = rows[(rows >= start - 1) & (rows < stop - max(1, horizon // 3))]
            whole = rows[~data.windows(rows, transition.lags).isnan().any((1, 2))]
            rows = evenly(whole if len(whole) >= min(origins, len(rows) / 2) else rows, origins)
            if len(rows):
                ahead = rows[:, None] + leads
                beyond = ahead >= ends[torch.bucketize(rows, ends, right=True), None].clamp_max(stop)
                ahead = ahead.clamp_max(len(data) - 1)
                truth = data.states[ahead].masked_fill(beyond[..., None], torch.nan)
                located = transition.locate(*data.pasts(rows, transition.context(data.has_gaps)))
                folds.append(Fold(transition, data.select((start, stop)), *located, data.controls[ahead - 1], truth))
    return folds


def plug_in_score(folds: list[Fold], domain: Domain | None, scale: Tensor) -> float:
    """The log of the typical plug-in error, averaged over leads with weight 1 / √lead. Lower is better."""
    if not folds:
        return float("inf")
    errors = torch.cat([(fold.plug_in(domain).nan_to_num(1e100) - fold.truth) / nonzero(scale) for fold in folds])
    sizes = errors.clamp(-10, 10).square().nanmean(2).sqrt()
    # The square root keeps a few origins in unfamiliar places from deciding alone.
    by_lead = 2 * (sizes.sqrt().nanmean(0) + 1e-7).log()
    weights = torch.arange(1, len(by_lead) + 1, device=by_lead.device).rsqrt() * by_lead.isfinite()
    return float((by_lead.nan_to_num() * weights).sum() / weights.sum())
