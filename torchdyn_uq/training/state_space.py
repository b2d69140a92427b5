"""The Lightning module for a hidden state."""

import copy
from dataclasses import replace
from typing import Any

import gpytorch
import torch
from torch import Tensor, nn

from ..core.process import Process
from ..data.trajectories import Trajectories
from ..models.state_space.forecaster import StateSpaceForecaster, decoder_candidate, start_hybrid
from ..models.state_space.segments import Segments
from ..support.checks import count, positive
from .data import SeriesData
from .module import ForecasterModule

_PARTS = ("table", "rows", "y", "controls")


class StateSpaceModule(ForecasterModule):
    """`StateSpaceForecaster` by Adam, in minibatches.

    With a decoder, a batch is some rows. The states and the dynamics are brought up to date before each epoch, at a
    cost that is linear in the rows. Without one, a batch is some segments, and training starts from the forecaster's
    own fit without the networks.

    Args:
        data: the series.
        batch_size: in one step of all processes together. By default, 64 rows or 16 segments.
        learning_rate: Adam's, for the networks. Without a decoder, the rest of the model takes a hundredth of that.
        decay: multiplies the learning rate after each epoch.
        epoch_steps: with a decoder, an epoch passes over a short record again until it has about this many steps.

    The other arguments are those of `StateSpaceForecaster`.
    """

    def __init__(
        self,
        data: SeriesData,
        states: int | str = 4,
        dynamics: str = "gp",
        mean: nn.Module | None = None,
        observation: nn.Module | None = None,
        batch_size: int | None = None,
        learning_rate: float = 0.005,
        decay: float = 0.95,
        calibrate: bool = True,
        seed: int = 0,
        encoder: nn.Module | None = None,
        decoder: nn.Module | None = None,
        kernel: gpytorch.kernels.Kernel | None = None,
        epoch_steps: int = 300,
    ) -> None:
        parts: dict[str, Any] = {"decoder": decoder, "mean": mean, "observation": observation, "kernel": kernel}
        template = StateSpaceForecaster(states, encoder, dynamics=dynamics, **parts, calibrate=calibrate, seed=seed)
        super().__init__(data, template)
        self.remember(locals())
        self.learning_rate = positive("learning_rate", learning_rate)
        self.decay = positive("decay", decay)
        self.decoded = decoder_candidate(template, self.trajectories)
        usual = 16 if self.decoded is None else 64
        self.batch_size = usual if batch_size is None else count("batch_size", batch_size)
        count("epoch_steps", epoch_steps)
        with torch.no_grad():
            if self.decoded is None:
                self.hybrid, self._segments = start_hybrid(template, self.trajectories)
                for name in _PARTS:
                    self.register_buffer(f"segment_{name}", getattr(self._segments, name), persistent=False)
                self.rows = len(self._segments)
            else:
                self.encoding, self.latent = self.decoded.begin_training(self.trajectories)
                self.rows = self.latent.trained
                self.repeats = max(1, round(epoch_steps / max(1, self.rows // self.batch_size)))

    @property
    def segments(self) -> Segments:
        """All of them, on this module's device."""
        return replace(self._segments, **{name: getattr(self, f"segment_{name}") for name in _PARTS})

    def setup(self, stage: str) -> None:
        """Every process has the rows, and works out the same states, so DDP need not send either."""
        super().setup(stage)
        if self.decoded is not None:
            self._ddp_params_and_buffers_to_ignore += [name for name, _ in self.latent.named_buffers("latent", False)]

    def on_train_epoch_start(self) -> None:
        """Smooth the states through the decoder as the last epoch left it."""
        if self.decoded is not None and self.current_epoch:
            self._watch.check()
            self.decoded.smooth(self.latent)

    def loss(self, rows: Tensor) -> Tensor:
        """Return the loss of the rows or the segments with these numbers."""
        if self.decoded is None:
            return self.hybrid.loss(self.segments.select(rows), self._batch_mean)
        # Every process draws for all the rows, so that a row's draw does not depend on who has it.
        return self.latent.loss(rows, torch.randn_like(self.latent.states)[rows])

    def transition(self, data: Trajectories) -> Process:
        """The model with its noise and its posterior brought up to date."""
        if self.decoded is None:
            return self.hybrid.finish_training(self.segments)
        return self.decoded.finish_training(copy.deepcopy(self.encoding), self.latent)

    def configure_optimizers(self) -> Any:
        """Adam, with a rate that decays by epoch."""
        trained = self.hybrid if self.decoded is None else self.latent
        return self._with_decay(trained.optimiser(self.learning_rate), self.decay)
