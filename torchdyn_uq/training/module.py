"""What the Lightning modules share."""

import copy
from collections.abc import Iterator
from typing import Any

import lightning
import torch
from torch import Tensor

from ..core.transition import Transition
from ..data.trajectories import Trajectories
from ..forecasters.base import Forecaster
from ..support.errors import InputError
from ..support.random import Draws, seeded
from .data import SeriesData


class _Batches:
    """This process's share of each global batch of row numbers. The order depends only on the seed and the epoch."""

    def __init__(self, module: "ForecasterModule") -> None:
        self.module, self.processes = module, module.trainer.world_size
        size = min(module.batch_size or module.rows, module.rows)
        self.size = size if module.batch_size is None else size - size % self.processes

    def __len__(self) -> int:
        return self.module.repeats * (self.module.rows // self.size)

    def __iter__(self) -> Iterator[Tensor]:
        module = self.module
        order = Draws(module.template.seed * 10**6 + module.current_epoch, torch.device("cpu")).permutation(module.rows)
        for batch in order.split(self.size)[: module.rows // self.size] * module.repeats:
            yield batch if module.batch_size is None else batch.chunk(self.processes)[module.global_rank]


class ForecasterModule(lightning.LightningModule):
    """Trains the parameters of a forecaster. It supplies its own batches, so call `trainer.fit(module)`.

    The data stays on the model's device, and a batch is a set of row numbers. Leave the trainer's
    precision at its default: each part keeps its own. The logged metric is "loss".
    """

    template: Forecaster
    #: The number of training pairs, and how many of them all processes together take at each step (None for all).
    rows: int = 1
    batch_size: int | None = None
    #: Passes over the data in one epoch.
    repeats: int = 1

    def __init__(self, data: SeriesData, template: Forecaster) -> None:
        super().__init__()
        self.data = data
        self.__dict__["template"] = template
        self.trajectories = template.on_device(data.trajectories)

    def loss(self, rows: Tensor) -> Tensor:
        """The objective for this process's rows."""
        raise NotImplementedError

    def transition(self, data: Trajectories) -> Transition:
        """The transition at the current parameters, sharing nothing with this module."""
        raise NotImplementedError

    def forecaster(self) -> Forecaster:
        """A calibrated forecaster at the current parameters, on this module's device."""
        model = copy.deepcopy(self.template).to(self.device)
        data = model.on_device(self.trajectories)
        with torch.no_grad():
            return model.adopt(model.watched(self.transition(data), data), data, self.data.clocks)

    def setup(self, stage: str) -> None:
        """Refuse settings that would lose float64."""
        if self.trainer.precision != "32-true":
            raise InputError("Leave trainer.precision at its default: networks run in their own precision.")
        if self.trainer.strategy.root_device.type == "mps":
            raise InputError("This model needs float64, which Apple's MPS lacks. Set trainer.accelerator to cpu.")

    def on_fit_start(self) -> None:
        """Networks train with their dropout on."""
        self.train()

    def train_dataloader(self) -> Any:
        """Batches of row numbers."""
        return _Batches(self)

    def training_step(self, batch: Tensor, batch_index: int) -> Tensor:
        """Random numbers depend only on the step, so a resumed run repeats an uninterrupted one."""
        with seeded(self.template.seed * 10**6 + self.global_step, self.device):
            loss = self.loss(batch)
        self.log(
            "loss", loss.detach().float(), on_step=False, on_epoch=True, prog_bar=True, batch_size=1, sync_dist=True
        )
        return loss
