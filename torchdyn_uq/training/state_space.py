"""The Lightning module for a hidden state."""

from dataclasses import replace
from typing import Any

import torch
from torch import Tensor, nn

from ..core.process import Process
from ..data.trajectories import Trajectories
from ..dynamics.segments import Segments
from ..forecasters.state_space import StateSpaceForecaster
from ..support.checks import count, positive
from .data import SeriesData
from .module import ForecasterModule

_PARTS = ("table", "rows", "y", "controls")


class StateSpaceModule(ForecasterModule):
    """`StateSpaceForecaster` by Adam, in minibatches of segments, from its own fit without the networks.

    Args:
        data: the series.
        batch_size: segments in one step of all processes together.
        learning_rate: Adam's, for the networks. The rest of the model takes a hundredth of that.
        decay: multiplies the learning rate after each epoch.

    The other arguments are those of `StateSpaceForecaster`.
    """

    def __init__(
        self,
        data: SeriesData,
        states: int = 4,
        dynamics: str = "gp",
        mean: nn.Module | None = None,
        observation: nn.Module | None = None,
        batch_size: int = 16,
        learning_rate: float = 0.005,
        decay: float = 0.95,
        calibrate: bool = True,
        seed: int = 0,
    ) -> None:
        parts: dict[str, Any] = {"mean": mean, "observation": observation, "calibrate": calibrate, "seed": seed}
        template = StateSpaceForecaster(count("states", states), dynamics=dynamics, **parts)
        super().__init__(data, template)
        self.remember(locals())
        with torch.no_grad():
            self.hybrid, self._segments = template.hybrid(self.trajectories)
        for name in _PARTS:
            self.register_buffer(f"segment_{name}", getattr(self._segments, name), persistent=False)
        self.rows = len(self._segments)
        self.batch_size = count("batch_size", batch_size)
        self.learning_rate = positive("learning_rate", learning_rate)
        self.decay = positive("decay", decay)

    @property
    def segments(self) -> Segments:
        """All of them, on this module's device."""
        return replace(self._segments, **{name: getattr(self, f"segment_{name}") for name in _PARTS})

    def loss(self, rows: Tensor) -> Tensor:
        """`Hybrid.loss` of the segments with these numbers."""
        return self.hybrid.loss(self.segments.some(rows))

    def transition(self, data: Trajectories) -> Process:
        """The model with its noise and its posterior brought up to date."""
        return self.hybrid.finished(self.segments)

    def configure_optimizers(self) -> Any:
        """Adam, with a rate that decays by epoch."""
        optimiser = self.hybrid.optimiser(self.learning_rate)
        return [optimiser], [torch.optim.lr_scheduler.ExponentialLR(optimiser, self.decay)]
