"""What the Lightning modules share."""

import copy
import inspect
from collections.abc import Iterable
from typing import Any, Self

import lightning
import numpy as np
import torch
from torch import Tensor

from ..core.process import Process
from ..core.scores import pointwise_scores
from ..data.trajectories import Trajectories, nonzero, thin_to
from ..forecasting.fitting import finish_fit, prepare_data
from ..forecasting.forecaster import Forecaster
from ..forecasting.histories import history_at
from ..forecasting.prediction import forecast_from
from ..forecasting.record import record_of
from ..forecasting.stamps import Timed
from ..gp.networks import Standardised
from ..gp.prior import JointlyRobustPrior
from ..support.divergence import DivergenceWatch
from ..support.errors import InputError, collecting, warn
from ..support.module import Float64Buffers
from ..support.precision import in_ordinary_mode, ordinary_mode
from ..support.random import derived_seed, seeded
from .batches import Batches, count_shares
from .data import SeriesData

#: Settings that change what the trained numbers mean.
STRUCTURE = ("kernel", "trend", "target", "lags", "isotropic", "states", "dynamics")
VALIDATION_ORIGINS = 16


def _plain(value: Any) -> Any:
    """Turn a NumPy number into Python's own, which a checkpoint can hold."""
    return value.item() if isinstance(value, np.generic) else value


class ForecasterModule(lightning.LightningModule):
    """Trains the parameters of a forecaster. It supplies its own batches, so call `trainer.fit(module)`.

    The data stays on the model's device, and a batch is a set of row numbers. Leave the trainer's
    precision at its default: each part keeps its own. It logs "loss", and if the data holds rows out, the
    "val_crps" (in training standard deviations) and "val_coverage" of uncalibrated forecasts there.

    A checkpoint holds the settings and what was trained, and no data. A subclass may add layers and override `loss`.
    All its parameters are trained, at the module's `learning_rate`, and are in its checkpoints.

    Examples:
        >>> module = uq.training.ExactGPModule(uq.training.SeriesData(system="lorenz63", rows=60))
        >>> trainer = lightning.Trainer(max_epochs=2, accelerator="cpu", logger=False, enable_progress_bar=False)
        >>> trainer.fit(module)
        >>> forecast = module.forecaster().forecast(5)
    """

    template: Forecaster
    #: The number of training pairs, and how many of them all processes together take at each step (None for all).
    rows: int = 1
    batch_size: int | None = None
    #: Passes over the data in one epoch.
    repeats: int = 1
    learning_rate: float
    _arguments: dict[str, Any]

    def __new__(cls, *arguments: Any, **options: Any) -> Self:
        """Note the arguments of the outermost constructor, which may be a subclass's, for checkpoints."""
        module = super().__new__(cls)
        given = inspect.signature(cls.__init__).bind_partial(module, *arguments).arguments
        vars(module)["_arguments"] = {name: x for name, x in (given | options).items() if not isinstance(x, tuple)}
        return module

    def __init__(self, data: SeriesData, template: Forecaster) -> None:
        super().__init__()
        self.data = data
        self.__dict__["template"] = template
        self.whole = prepare_data(template, data.trajectories)
        self.trajectories = self.whole.select((0, data.trained)) if data.validation_steps else self.whole
        self.settings: dict[str, Any] = {}
        self.trained_on: torch.device | None = None
        self._watch = DivergenceWatch()
        if not data.validation_steps:  # Lightning validates only modules that have these
            self.__dict__.update(validation_step=None, val_dataloader=None)

    def remember(self, arguments: dict[str, Any]) -> None:
        """Keep the constructor's arguments, from `locals()`, for checkpoints."""
        names = inspect.signature(type(self).__init__).parameters.keys() & arguments.keys()
        given = {name: arguments[name] for name in names} | self._arguments
        self.settings = {name: _plain(x) for name, x in given.items() if x is not self and x is not self.data}

    def _data_buffers(self) -> list[str]:
        """The names of the buffers that follow from the data. Those of the user's networks do not."""
        ours = (Float64Buffers, Standardised, JointlyRobustPrior)
        parts = [
            (path, part)
            for path, part in self.named_modules(remove_duplicate=False)
            if isinstance(part, ours) or path.endswith("raw_nugget_constraint")
        ]
        names = [name for path, part in parts for name, _ in part.named_buffers(path, False, remove_duplicate=False)]
        return [*names, *self._non_persistent_buffers_set]

    def on_save_checkpoint(self, checkpoint: dict[str, Any]) -> None:
        """Settings that are objects are only named, so that the checkpoint loads without running code."""
        self._watch.check()
        plain = {name: x for name, x in self.settings.items() if isinstance(x, str | int | float | None)}
        checkpoint["hyper_parameters"] = plain
        checkpoint["own_parts"] = sorted(self.settings.keys() - plain.keys())
        checkpoint["settings"] = dict(plain)  # Lightning writes the caller's arguments over its own entry
        for name in self._data_buffers():
            checkpoint["state_dict"].pop(name, None)

    def on_load_checkpoint(self, checkpoint: dict[str, Any]) -> None:
        """Refuse a checkpoint of another model, and keep this module's data."""
        if "own_parts" not in checkpoint:
            warn("This checkpoint does not record its settings. Check that those given are the ones it was made with.")
        saved = checkpoint.get("settings", {})
        for name in checkpoint.get("own_parts", ()):
            if isinstance(self.settings.get(name), str | None):
                raise InputError(f"The checkpoint was made with your own {name}. Pass one like it: {name}=...")
        for name in STRUCTURE:
            if name in saved and saved[name] != self.settings.get(name):
                raise InputError(
                    f"The checkpoint has {name}={saved[name]!r}, not {self.settings.get(name)!r}. Drop that."
                )
        own = self.state_dict()
        checkpoint["state_dict"].update({name: own[name] for name in self._data_buffers() if name in own})

    def loss(self, rows: Tensor) -> Tensor:
        """Evaluate the objective on the rows of this process's batch. Override this to add a term of your own.

        Args:
            rows: the numbers of those rows.

        Returns:
            A scalar to minimise.
        """
        raise NotImplementedError

    def _processes(self) -> int:
        return 1 if self._trainer is None else self.trainer.world_size

    def _whole_batch(self, terms: Tensor) -> Tensor:
        """Join the (row, ...) terms of every process's share of the batch, with their gradients."""
        shares = count_shares(self.batch_size, self.rows, self._processes())
        if shares == 1:
            return terms
        gathered = self.all_gather(terms, sync_grads=True)
        assert isinstance(gathered, Tensor)
        return gathered[:shares].flatten(0, 1)

    def _batch_mean(self, values: Tensor) -> Tensor:
        """Take the mean of some values over the whole batch."""
        return self._whole_batch(values.mean()[None]).mean()

    def _with_added_parameters(self, optimiser: torch.optim.Optimizer) -> torch.optim.Optimizer:
        """Give an optimiser the parameters that a subclass has added."""
        added = self._parameters_beyond(p for group in optimiser.param_groups for p in group["params"])
        if added:
            optimiser.add_param_group({"params": added, "lr": self.learning_rate})
        return optimiser

    def _parameters_beyond(self, known: Iterable[Tensor]) -> list[torch.nn.Parameter]:
        taken = set(known)
        return [parameter for parameter in self.parameters() if parameter.requires_grad and parameter not in taken]

    def _with_decay(self, optimiser: torch.optim.Optimizer, decay: float) -> tuple[list[Any], list[Any]]:
        """Return what `configure_optimizers` does, for a rate that is multiplied by `decay` after each epoch."""
        optimiser = self._with_added_parameters(optimiser)
        return [optimiser], [torch.optim.lr_scheduler.ExponentialLR(optimiser, decay)]

    def transition(self, data: Trajectories) -> Process:
        """The transition at the current parameters, sharing nothing with this module."""
        raise NotImplementedError

    def extended(self, data: Trajectories) -> Process:
        """`transition`, conditioned on data that goes on past the training rows."""
        return self.template.refit_transition(self.transition(data), data)

    @in_ordinary_mode
    def forecaster(self) -> Forecaster:
        """A calibrated forecaster at the current parameters, on the device that trained them.

        It is conditioned on the validation rows too.

        Returns:
            A fitted forecaster.
        """
        home = self.device
        try:
            self.to(self.trained_on or home)  # Lightning moves a module to the CPU after `fit`
            return self._forecaster(self.whole, self.template.calibrate)
        finally:
            self.to(home)

    @torch.no_grad()
    def _forecaster(self, rows: Trajectories, calibrate: bool) -> Forecaster:
        model = copy.deepcopy(self.template).to(self.device)
        data = prepare_data(model, rows)
        model.calibrate = calibrate
        transition = self.extended(data) if len(data) > len(self.trajectories) else self.transition(data)
        return finish_fit(model, transition, data, self.data.clocks)

    def val_dataloader(self) -> Any:
        """One batch: the rows that the validation forecasts start from."""
        origins = self.whole.origins(1, self.data.validation_steps, complete=False)
        origins = origins[
            (origins >= self.data.trained - 1) & (self.whole.depths[origins] >= min(self.whole.lengths) // 3)
        ]
        if not len(origins):
            raise InputError(
                "The validation rows are too few to forecast. Raise validation, or lower validation_steps."
            )
        batches: Any = [thin_to(origins, VALIDATION_ORIGINS).cpu()]
        return torch.utils.data.DataLoader(batches, batch_size=None)

    def validation_step(self, batch: Tensor, batch_index: int) -> None:
        """Forecast the held-out rows."""
        self._watch.check()
        with ordinary_mode(), collecting():  # warnings are for the final model
            model = self._forecaster(self.trajectories, calibrate=False)
            steps = self.data.validation_steps
            data = self.whole
            record = record_of(model)
            origins = batch.tolist()
            future = [Timed(data.controls[row : row + steps].to(self.device)) for row in origins]
            made = forecast_from(model, [history_at(record, data, row) for row in origins], steps, future, 39, 0)
        truths = (data.states[row + 1 : row + 1 + steps].to(self.device) for row in origins)
        scores = [pointwise_scores(forecast, truth, 0.95) for forecast, truth in zip(made, truths, strict=True)]
        for name, unit in (("crps", nonzero(record.scale)), ("coverage", 1.0)):
            value = (torch.stack([each[name] for each in scores]) / unit).nanmean()
            self.log(f"val_{name}", value.float(), prog_bar=True, batch_size=1, sync_dist=True)

    def setup(self, stage: str) -> None:
        """Refuse settings that would lose float64."""
        if self.trainer.precision != "32-true":
            raise InputError("Leave trainer.precision at its default: networks run in their own precision.")
        if self.trainer.strategy.root_device.type == "mps":
            raise InputError("This model needs float64, which Apple's MPS lacks. Set trainer.accelerator to cpu.")
        # Every process has the data and the constraints already, so DDP need not send them.
        fixed = [
            name
            for name, part in self.named_modules(remove_duplicate=False)
            if type(part).__module__.startswith("gpytorch.")
        ]
        constants = [name for name, _ in self.named_buffers(remove_duplicate=False) if name.rpartition(".")[0] in fixed]
        self._ddp_params_and_buffers_to_ignore = [*self._data_buffers(), *constants]

    @in_ordinary_mode
    def _apply(self, fn: Any, recurse: bool = True) -> Any:
        """`Trainer.validate` moves a module under `inference_mode`, which must not end its training."""
        return super()._apply(fn, recurse)

    def on_fit_start(self) -> None:
        """Networks train with their dropout on."""
        self.trained_on = self.device
        self.train()
        shares = count_shares(self.batch_size, self.rows, self._processes())
        if self.batch_size is not None and shares < self._processes() and self.trainer.is_global_zero:
            warn(
                f"A batch of {min(self.batch_size, self.rows)} splits into only {shares} equal share(s), so some of "
                f"the {self._processes()} processes repeat work. Make batch_size a multiple of their number."
            )

    def on_train_end(self) -> None:
        """Raise if any of the last losses was not finite."""
        self._watch.check()

    def train_dataloader(self) -> Any:
        """Batches of row numbers."""
        return Batches(self)

    def training_step(self, batch: Tensor, batch_index: int) -> Tensor:
        """Random numbers depend only on the step, so a resumed run repeats an uninterrupted one."""
        with seeded(derived_seed(self.template.seed, "step", self.global_step), self.device):
            loss = self._watch(self._step_loss(batch))
        self.log(
            "loss", loss.detach().float(), on_step=False, on_epoch=True, prog_bar=True, batch_size=1, sync_dist=True
        )
        # DDP waits for a gradient of every parameter, so those that the loss leaves out get zeros.
        return sum((parameter.flatten()[:0].sum() for parameter in self._parameters_beyond(())), loss)

    def _step_loss(self, rows: Tensor) -> Tensor:
        return self.loss(rows)
