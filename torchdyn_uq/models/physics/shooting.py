"""Training a system's networks by multiple shooting: a universal differential equation (Rackauckas et al., 2020)."""

import copy
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

import torch
from torch import Tensor, nn

from ...data.trajectories import nonzero
from ...support.divergence import DivergenceWatch
from ...support.errors import InputError
from ...support.progress import progress
from ...support.random import RandomSource, derived_seed, seeded
from .discrepancy import NetworkDiscrepancy
from .problem import Guess, Problem
from .states import settle_states
from .system import System


@dataclass(frozen=True)
class ShootingTuning:
    """The free runs on which networks are trained.

    The values were set by trial, on the series of docs/results.md.

    Attributes:
        stretch: the fewest and the most steps in a stretch. It is as long as the states take to move by their scale.
        share: a network's output is in this share of the states' typical change.
        shrinkage: the weight of its mean square in the loss, which leaves to the parameters whatever they can explain.
    """

    stretch: tuple[int, ...] = 4, 24
    share: float = 0.1
    shrinkage: float = 0.02


SHOOTING = ShootingTuning()


def with_network(problem: Problem, guess: Guess, network: nn.Module) -> Problem:
    """The problem with a copy of a network as its discrepancy."""
    system = problem.system
    network = copy.deepcopy(network).to(guess.states.device, torch.float64).eval()
    z = system.standardised(guess.states[0, :3], problem.controls[0, :3])
    expected = f"discrepancy must map the states and inputs, (point, {z.shape[1]}), to (point, {system.states})"
    try:
        shape = tuple(network(z).shape)
    except RuntimeError as error:
        raise InputError(f"{expected}, but it failed: {error}") from error
    if shape != (len(z), system.states):
        raise InputError(f"{expected}; it gave shape {shape}.")
    discrepancy = NetworkDiscrepancy(network, SHOOTING.share * problem.typical_change(guess))
    return replace(problem, system=system.changed(discrepancy=discrepancy))


class Shooting(nn.Module):
    """The networks and the parameters, with the error of short free runs from the smoothed states as their loss."""

    states: Tensor
    origins: Tensor

    def __init__(self, problem: Problem, guess: Guess) -> None:
        super().__init__()
        self.system: System = problem.system
        self.unknowns = nn.Parameter(guess.unknowns.clone())
        self._problem = problem
        self._guess = guess
        change = problem.typical_change(guess).square().mean().sqrt()
        longest = max(problem.lengths)
        self.steps = min(int((1 / change).clamp(*SHOOTING.stretch)), longest - 1)
        origins = (problem.owners[self.steps :] == problem.owners[: -self.steps]).nonzero()[:, 0]
        self.register_buffer("origins", origins, persistent=False)
        self.register_buffer("states", guess.states, persistent=False)

    def current(self) -> tuple[Problem, Guess]:
        """The problem and the guess as they are now, on this module's device."""
        device = self.unknowns.device
        rows = {name: getattr(self._problem, name).to(device) for name in ("y", "controls", "starts", "owners")}
        guess = Guess(self.states, self.unknowns, self._guess.noise.to(device), self._guess.process.to(device))
        return replace(self._problem, **rows), guess

    @torch.no_grad()
    def smooth(self) -> None:
        """Bring the states up to date. They follow from the weights alone, so a resumed run repeats itself."""
        problem, guess = self.current()
        was_training = self.training
        self.eval()
        self.states = settle_states(problem, replace(guess, states=self._guess.states.to(self.states.device))).states
        self.train(was_training)

    def loss(self, numbers: Tensor, average: Callable[[Tensor], Tensor] = torch.mean) -> Tensor:
        """The log mean squared error of the stretches with these numbers, plus the shrinkage.

        Args:
            average: takes the mean of some values, and of those that any other processes have.
        """
        problem, guess = self.current()
        origins = self.origins[numbers]
        rows = origins[:, None] + torch.arange(self.steps + 1, device=origins.device)
        draw = problem.draw(guess.unknowns, origins)
        x = guess.states[:, origins]
        y = problem.y[0, rows]
        errors = (self.system.run(x, problem.controls[0, rows], draw)[0] - y.nan_to_num()) * ~y.isnan()
        loss = average((errors / problem.spread).square()).log()
        if isinstance(self.system.discrepancy, NetworkDiscrepancy):
            network = self.system.discrepancy
            added = network(self.system.standardised(x, problem.controls[:, origins])) / nonzero(network.unit)
            loss = loss + SHOOTING.shrinkage * added.square().mean()
        return loss

    def optimiser(self, learning_rate: float) -> torch.optim.Optimizer:
        """Adam. The parameters start near their best, and take smaller steps."""
        networks = [parameter for parameter in self.system.parameters() if parameter.requires_grad]
        groups: list[dict[str, Any]] = [{"params": networks}, {"params": [self.unknowns], "lr": learning_rate / 10}]
        return torch.optim.Adam(groups, learning_rate)

    def optimise(
        self, seed: int, epochs: int = 10, steps: int = 60, batch: int = 64, learning_rate: float = 0.02
    ) -> None:
        """Adam with a cosine schedule. The states are smoothed before each epoch."""
        optimiser = self.optimiser(learning_rate)
        schedule = torch.optim.lr_scheduler.CosineAnnealingLR(optimiser, epochs * steps)
        rng = RandomSource(derived_seed(seed, "stretches"), self.origins.device)
        watch = DivergenceWatch("The network's training diverged. Lower the learning rate, or start it nearer to zero.")
        self.train()
        for epoch in progress(range(epochs), "Training"):
            if epoch:
                self.smooth()
            with seeded(derived_seed(seed, "epoch", epoch), self.origins.device), torch.enable_grad():
                for _ in range(steps):
                    watch(self.loss(rng.integers(len(self.origins), batch))).backward()
                    optimiser.step()
                    optimiser.zero_grad()
                    schedule.step()
            watch.check()
        self.eval()

    def trained(self) -> tuple[Problem, Guess]:
        """Return the current problem and guess, sharing nothing with this module, and with the networks held."""
        problem, guess = self.current()
        system = copy.deepcopy(self.system).eval().requires_grad_(False)
        problem = replace(problem, system=system)
        return problem, settle_states(problem, replace(guess, unknowns=guess.unknowns.detach().clone()))
