"""Lightning modules for the linear models: Bayesian DMD by SVI, and EDMD with a learned dictionary."""

import copy
from typing import Any

import torch
from torch import Tensor, nn

from ..core.process import Process
from ..data.trajectories import Trajectories, moments, nonzero
from ..gp.networks import Standardised, collapse_penalty
from ..gp.regression import ridge
from ..models.dmd.bayesian import BayesianDMD
from ..models.dmd.bayesian_fitting import infer_posterior, reduce_data
from ..models.dmd.forecaster import EDMD, fit_linear_model
from ..models.dmd.lifts import Lift
from ..models.dmd.samplers import variational_for
from ..support.checks import count, positive
from ..support.errors import InputError
from ..support.precision import in_ordinary_mode
from ..support.random import derived_seed
from .data import SeriesData
from .module import ForecasterModule


class SVIModule(ForecasterModule):
    """`BayesianDMD` by stochastic variational inference. An epoch is `steps_per_epoch` Adam steps on all the data.

    Args:
        data: the series.
        model: a `BayesianDMD`, or your subclass of it, whose prior and settings are used.
        decay: multiplies the learning rate after each epoch.
        seed: of the default model. One that you give has its own.

    Examples:
        >>> data = uq.training.SeriesData(system="lorenz63", rows=100)
        >>> module = uq.training.SVIModule(data, uq.BayesianDMD(inference="svi"))
    """

    template: BayesianDMD

    def __init__(
        self,
        data: SeriesData,
        model: BayesianDMD | None = None,
        learning_rate: float = 0.05,
        decay: float = 0.85,
        steps_per_epoch: int = 50,
        seed: int = 0,
    ) -> None:
        template = copy.deepcopy(model) or BayesianDMD(seed=seed)
        super().__init__(data, template)
        self.remember(locals())
        template.inference = "svi"
        self.learning_rate = positive("learning_rate", learning_rate)
        self.decay = positive("decay", decay)
        self.repeats = count("steps_per_epoch", steps_per_epoch)
        with torch.no_grad():
            self.reduced = reduce_data(template, self.trajectories)
        self.reduced.requires_grad_(False)
        self.variational = variational_for(template, self.reduced.posterior.regression())

    @in_ordinary_mode
    def _apply(self, fn: Any, recurse: bool = True) -> Any:
        """A Pyro guide remembers its device, so a move makes a new one with the same values."""
        before = self.reduced.posterior.x.device
        values = self.variational.state_dict()
        super()._apply(fn, recurse)
        if self.reduced.posterior.x.device != before:
            self.template.to(self.reduced.posterior.x.device)
            self.variational = variational_for(self.template, self.reduced.posterior.regression())
            self.variational.load_state_dict(values)
        return self

    def on_train_epoch_start(self) -> None:
        """Align the guide with the posterior at the current parameters."""
        self._watch.check()
        self.variational.align(derived_seed(self.template.seed, "align", self.global_step))

    def loss(self, rows: Tensor) -> Tensor:
        """Minus the evidence lower bound, for each pair. Every process makes the same draw."""
        seed = derived_seed(self.template.seed, "step", self.global_step)
        return self.variational.loss(seed) / len(self.reduced.posterior.x)

    def transition(self, data: Trajectories) -> Process:
        """Take a copy of the guide on until it has converged, and draw the posterior from that."""
        return infer_posterior(self.template, copy.deepcopy(self.reduced), trained=self.variational)

    def configure_optimizers(self) -> Any:
        """Adam, with a rate that decays by epoch."""
        return self._with_decay(torch.optim.Adam(self.variational.parameters(), lr=self.learning_rate), self.decay)


class DictionaryModule(ForecasterModule):
    """`EDMD` whose dictionary is a network, trained so that the lifted state advances linearly.

    The operator is the least-squares one of each batch. The loss is its error on the standardised
    state and features, so the features cannot gain by shrinking.

    Args:
        data: the series.
        dictionary: a network from standardised states (point, state) to (point, feature). It is copied.
        batch_size: pairs in one step of all processes together.

    Examples:
        >>> data = uq.training.SeriesData(system="lorenz63", rows=100)
        >>> module = uq.training.DictionaryModule(data, uq.MLP(3, 4))
    """

    template: EDMD

    def __init__(
        self,
        data: SeriesData,
        dictionary: nn.Module,
        batch_size: int = 512,
        learning_rate: float = 0.003,
        calibrate: bool = True,
        seed: int = 0,
    ) -> None:
        super().__init__(data, EDMD(intercept=True, calibrate=calibrate, seed=seed))
        self.remember(locals())
        if self.trajectories.layout.is_complex:
            raise InputError("A learned dictionary takes real data. Give real and imaginary parts as columns.")
        centre, scale = moments(self.trajectories.states)
        self.lift = Lift(1, False, Standardised(copy.deepcopy(dictionary), centre, nonzero(scale)))
        self.trajectories.require_pairs(1, 4, "EDMD")
        for name, values in zip(("before", "drive", "after"), self.trajectories.pairs(), strict=True):
            self.register_buffer(name, values, persistent=False)
        self.rows = len(self.before)
        self.batch_size = count("batch_size", batch_size)
        self.learning_rate = positive("learning_rate", learning_rate)

    before: Tensor
    drive: Tensor
    after: Tensor

    def loss(self, rows: Tensor) -> Tensor:
        """The log one-step error of the state, plus that of the features."""
        terms = torch.cat([self.lift(self.after[rows, None]), self.lift(self.before[rows]), self.drive[rows]], 1)
        terms = self._whole_batch(terms)
        terms = (terms - terms.mean(0)) / (terms.var(0) + 1e-12).sqrt()
        size = (terms.shape[1] - self.drive.shape[1]) // 2
        width = self.after.shape[1]
        ahead = terms[:, :size]
        x = terms[:, size:]
        errors = ridge(x, ahead, 1e-8 * len(x), checked=False)[1].square().mean(0) + 1e-12
        return errors[:width].mean().log() + errors[width:].mean().log() + 100 * collapse_penalty(x[:, :size])

    def transition(self, data: Trajectories) -> Process:
        """The least-squares operator on all the data."""
        return fit_linear_model(self.template, data, copy.deepcopy(self.lift).eval(), None, is_refit=True)

    def forecaster(self) -> EDMD:
        """An `EDMD` with the learned dictionary."""
        self.template.keep_templates(dictionary=self.lift.dictionary)
        model = super().forecaster()
        assert isinstance(model, EDMD)
        return model

    def configure_optimizers(self) -> torch.optim.Optimizer:
        """Adam."""
        return self._with_added_parameters(torch.optim.Adam(self.lift.parameters(), lr=self.learning_rate))
