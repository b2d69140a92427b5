"""Regression on the inputs, with errors that are a time series."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any, Self

import torch
from torch import Tensor

from ...core.process import Chains, Conditioner, Origin, per_chain
from ...core.wrapper import Wrapper
from ...data.seasons import steps_of
from ...data.trajectories import Trajectories, moments
from ...gp import regression
from ...support.random import RandomSource
from .process import Structural


def input_effects(data: Trajectories, errors: Structural | None = None) -> tuple[Tensor, Tensor, Tensor]:
    """The inputs' means, and their weights and a root of those weights' covariance, as `Regressed` takes them.

    It is generalised least squares on the steps of the data, with each input shrunk as far as the evidence says.

    Args:
        errors: the process that the errors follow; by default a random walk.
    """
    centre = moments(data.controls)[0]
    y, known = steps_of(data)
    acting = data.controls.roll(1, 0).masked_fill((data.depths == 0)[:, None], torch.nan)
    x, x_known = steps_of(replace(data, states=acting))
    both = torch.cat([y[..., None], x.mT.expand(len(y), -1, -1)], 2) * (known * x_known[0])[..., None]
    y, x = (both if errors is None else errors.whitened(both)).tensor_split([1], 2)
    prior = regression.maximise_evidence(x, y, torch.arange(x.shape[2], device=x.device))[0]
    posterior = regression.regress(x, y, prior)
    noise_sd = (y - x @ posterior.mean).square().mean(1, keepdim=True).sqrt()
    return centre, posterior.mean[..., 0], noise_sd * posterior.root


def without_effects(data: Trajectories, centre: Tensor, weights: Tensor) -> Trajectories:
    """The data less what its inputs add. What acted on a trajectory's first row is unknown, so that is a gap."""
    states = data.states - (data.controls.roll(1, 0) - centre) @ weights.mT
    return replace(data, states=states.masked_fill((data.depths == 0)[:, None], torch.nan))


class Regressed(Wrapper, tag="regressed"):
    """y[t + 1] = W (u[t] − centre) + e[t + 1], where e is a level, a trend, seasons and noise.

    Each chain draws its own W. See Harvey, "Forecasting, structural time series models and the Kalman filter", ch. 7.

    Args:
        centre: (control,).
        weights, root: (state, control) the mean of W, and (state, control, control) roots of its rows' covariances.
    """

    incidental = False
    inner: Structural
    centre: Tensor
    weights: Tensor
    root: Tensor

    def __init__(self, inner: Structural, centre: Tensor, weights: Tensor, root: Tensor) -> None:
        super().__init__(inner)
        self.hold(centre=centre, weights=weights, root=root)

    def refit(self, data: Trajectories) -> Self:
        return type(self)(self.inner, *input_effects(data, self.inner))

    def condition_on(self, data: Trajectories, conditioners: Mapping[str, Conditioner]) -> Self:
        return self.refit(data)

    def context(self, gaps: bool) -> int:
        return self.inner.context(gaps) + 1

    def filter_history(self, past: Tensor, controls: Tensor) -> Origin:
        """Unknown inputs add nothing. Those of the first row are unknown, so it is left out if there are others."""
        seen = ~past.isnan()
        first = (seen.cumsum(1) == 1) & seen & (seen.sum(1, keepdim=True) > 1)
        effects = (controls[:, :-1] - self.centre).nan_to_num() @ self.weights.mT
        errors = past - torch.nn.functional.pad(effects, (0, 0, 1, 0))
        return self.inner.filter_history(errors.masked_fill(first, torch.nan), controls)

    def begin(self, origin: Origin, chains: int, controls: Tensor, rng: RandomSource | None) -> Chains:
        begun = self.inner.begin(origin, chains, controls, rng)
        weights = self.weights.expand(begun.size, -1, -1)
        if rng is not None:
            weights = weights + (self.root @ rng.normal((*weights.shape, 1)))[..., 0]
        return Chains(begun.size, begun, parameters=weights)

    def simulate(self, chains: Chains, controls: Tensor, rng: RandomSource | None) -> tuple[Chains, Tensor]:
        inner, errors = self.inner.simulate(chains.state, controls, rng)
        effects = per_chain(controls - self.centre, chains.size) @ chains.parameters.mT
        return chains._replace(state=inner, lead=inner.lead), errors + effects

    def describe(self) -> dict[str, Any]:
        return {**self.inner.describe(), "effects of the inputs": self.weights.tolist()}
