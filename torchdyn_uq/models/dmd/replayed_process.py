"""The process of a `BayesianDMD` whose `model` is not the usual linear Gaussian one."""

from typing import Any

import torch
from pyro import poutine
from torch import Tensor

from ...core.process import Chains, Origin, per_chain
from ...core.readout import Readout
from ...inference.diagnostics import Sites
from ...support.random import RandomSource
from .lifts import Lift
from .posterior import PosteriorTransition, SystemPosterior
from .replay import ReplayedMap, UserModel


def with_parameters(model: UserModel, learned: Sites) -> UserModel:
    """Give a model's `pyro.param` sites their trained values."""
    return poutine.substitute(model, learned) if learned else model


class ReplayedTransition(PosteriorTransition, tag="replayed"):
    """Each chain draws the model's sites once, and takes its steps from the model. Its state ends with its row number.

    The posterior's `others` are all the sites, and its `weights` the tangents at the last training pair.

    Args:
        model: an unfitted copy of the user's forecaster, with its trained parameters.
        learned: the values of its `pyro.param` sites.
        shared_sites, offset: see `plan_replay`.
    """

    counts_rows = True
    offset: Tensor

    def __init__(
        self,
        lift: Lift,
        encoder: Tensor | None,
        posterior: SystemPosterior,
        readout: Readout,
        controls: int,
        model: Any,
        learned: Sites,
        shared_sites: list[str],
        offset: Tensor,
    ) -> None:
        super().__init__(lift, encoder, posterior, readout, controls)
        self.model = model
        self.learned = learned
        self.shared_sites = shared_sites
        self.hold(offset=offset)

    def replay(self, sites: Sites) -> ReplayedMap:
        """Make the model's step for some draws of the sites."""
        device = self.offset.device
        model = with_parameters(self.model.model, {name: x.to(device) for name, x in self.learned.items()})
        shared = {name: sites[name].to(device) for name in self.shared_sites}
        draws = len(next(iter(sites.values())))
        return ReplayedMap(model, self.posterior.regression(), shared, self.offset, self.readout, draws)

    def mean_dynamics(self) -> ReplayedMap:
        return self.replay({name: x.mean(0, keepdim=True) for name, x in self.posterior.others.items()})

    def posterior_dynamics(self, draws: int, rng: RandomSource) -> ReplayedMap:
        return self.replay(self.posterior.sample(draws, rng)[2])

    def begin(self, origin: Origin, chains: int, controls: Tensor, rng: RandomSource | None) -> Chains:
        size = len(origin.state) * (1 if rng is None else chains)
        dynamics = self.mean_dynamics() if rng is None else self.posterior_dynamics(size, rng)
        rows = dynamics.row.expand(len(origin.state)) if origin.rows is None else origin.rows
        return Chains(size, per_chain(torch.cat([origin.state, rows[:, None]], 1), size), dynamics)

    def step_chains(self, chains: Chains, control: Tensor, rng: RandomSource | None) -> Chains:
        assert isinstance(chains.dynamics, ReplayedMap)
        batch = chains.dynamics.draws, chains.size // chains.dynamics.draws
        state = chains.state.unflatten(0, batch)
        seed = None if rng is None else rng.seed
        ahead = chains.dynamics.step(state[..., :-1], control.unflatten(0, batch), state[..., -1].long(), seed)
        return chains._replace(state=torch.cat([ahead, state[..., -1:] + 1], 2).flatten(0, 1))

    def output_of(self, chains: Chains, rng: RandomSource | None) -> Tensor:
        state: Tensor = chains.state
        return state[:, :-1]
