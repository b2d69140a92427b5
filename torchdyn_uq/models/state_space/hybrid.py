"""Gradient training of a hidden state's model, with the user's networks in it."""

import copy
from collections.abc import Callable, Mapping
from typing import Any

import torch
from torch import Tensor, nn

from ...gp.networks import checked_network
from ...support.divergence import DivergenceWatch
from ...support.random import RandomSource, seeded
from . import identification, operators
from .hidden_state import Gated, HiddenState
from .segments import Segments

BATCH_SEGMENTS = 32


class Hybrid(nn.Module):
    """A fitted model's numbers as parameters, beside copies of the networks in float64.

    Args:
        networks: "mean", from (point, state + control) to (point, state), and "observation", from (point, state) to
            (point, output). Either may be None.
    """

    def __init__(self, model: HiddenState, networks: Mapping[str, nn.Module | None], *, free: bool) -> None:
        super().__init__()
        self.model = model
        self.free = free
        size = len(model.process)
        self.vector = nn.Parameter(model.vector.clone())
        shapes = {
            "mean": (len(model.encoding.scale) - len(model.measurement) + size, size),
            "observation": (size, len(model.measurement)),
        }
        self.parts = nn.ModuleDict()
        for role, (inputs, outputs) in shapes.items():
            network = checked_network(role, copy.deepcopy(networks[role]), model.limit.new_zeros(4, inputs), outputs)
            if network is not None:
                self.parts[role] = Gated({role: network.double()}, model.limit.new_zeros(outputs))

    def current(self) -> HiddenState:
        """The model at the parameters' values, with their graph."""
        parts = dict(self.parts)
        return self.model.with_vector(self.vector).changed(drift=parts.get("mean"), sensor=parts.get("observation"))

    def loss(self, segments: Segments, average: Callable[[Tensor], Tensor] = torch.mean) -> Tensor:
        """The log mean square of some segments' whitened innovations, or of a free run's errors.

        Args:
            average: takes the mean of some values, and of those that any other processes have.
        """
        model = self.current()
        with torch.no_grad():
            if self.free:
                held = identification.free_run(model, segments)
            else:
                held = identification.held_filter(model, segments, identification.filter_segments(model, segments))
        return average(operators.replay(held, self.vector).white.square()).log()

    def optimiser(self, learning_rate: float) -> torch.optim.Adam:
        """Adam. The numbers that Gauss-Newton has already settled take far shorter steps than the networks."""
        groups: list[dict[str, Any]] = [
            {"params": [self.vector], "lr": learning_rate / 100},
            {"params": list(self.parts.parameters())},
        ]
        return torch.optim.Adam([group for group in groups if group["params"]], lr=learning_rate)

    def optimise(self, segments: Segments, steps: int, seed: int) -> None:
        """Minibatches of segments, at a falling rate."""
        optimiser = self.optimiser(0.005)
        rng = RandomSource(seed, self.vector.device)
        schedule = torch.optim.lr_scheduler.CosineAnnealingLR(optimiser, steps)
        watch = DivergenceWatch("The hidden state's model diverged in training. Lower the learning rate.")
        with seeded(seed, self.vector.device), torch.enable_grad():
            self.train()
            for _ in range(steps):
                watch(self.loss(segments.select(rng.permutation(len(segments))[:BATCH_SEGMENTS]))).backward()
                optimiser.step()
                optimiser.zero_grad()
                schedule.step()
        watch.check()

    @torch.no_grad()
    def finish_training(self, segments: Segments) -> HiddenState:
        """The trained model with its noise and posterior, sharing nothing with this one."""
        trained = copy.deepcopy(self).eval()
        model = trained.current().with_vector(trained.vector.detach())
        return identification.with_posterior(
            identification.fit_map_estimate(model, segments, 1, free=self.free), segments
        )
