"""Lightning modules for exact, deep-kernel and Vecchia PP-GP."""

import copy
import math
from contextlib import suppress
from dataclasses import replace
from typing import Any

import gpytorch
import torch
from torch import Tensor, nn

from ..core.process import Origin, Process
from ..core.rollout import simulate_paths
from ..data.trajectories import Trajectories, thin_to
from ..gp import fitting
from ..gp.model import PPGP
from ..gp.optimiser import assign, lbfgs
from ..gp.vecchia import VecchiaGP
from ..models.gaussian_process.map_candidates import Map
from ..models.gaussian_process.map_forecaster import GPForecaster, finish_map
from ..models.gaussian_process.map_process import MapTransition
from ..models.gaussian_process.settings import GPSettings
from ..support.checks import count, positive
from ..support.errors import InputError, NumericalError
from ..support.module import evaluating
from ..support.random import RandomSource, derived_seed
from .data import SeriesData
from .module import ForecasterModule

#: What L-BFGS is told of a point at which the correlation matrix cannot be factorised.
FAILED_LOSS = 50.0


class _GPModule(ForecasterModule):
    template: GPForecaster

    def __init__(self, data: SeriesData, pairs: int | None, **settings: Any) -> None:
        template = GPForecaster(control_lags=1, **settings)
        super().__init__(data, template)
        with torch.no_grad():
            self.map = Map.usual(GPSettings.of(template), self.trajectories, pairs=pairs, final=True).build(
                self.trajectories
            )
        if not fitting.free_parameters(self.gp):
            raise InputError("Every hyperparameter is fixed, so there is nothing to train.")

    @property
    def gp(self) -> PPGP:
        """The regression being trained."""
        return self.map.gp

    def transition(self, data: Trajectories) -> Process:
        """Condition a copy of the regression on its data."""
        return self._conditioned(copy.deepcopy(self.map))

    def _conditioned(self, trained: MapTransition) -> Process:
        fitting.warn_of_collapse(trained.gp.condition())
        return finish_map(self.template, trained)

    def extended(self, data: Trajectories) -> Process:
        trained = copy.deepcopy(self.map)
        rows = data.origins(self.map.lags)
        rows = rows if isinstance(trained.gp, VecchiaGP) else thin_to(rows, self.template.max_pairs)
        gp = trained.gp.with_same_settings(*trained.encoding.regression(data, rows))
        fitting.copy_hyperparameters(trained.gp, gp)
        return self._conditioned(trained.changed(gps=[gp]))


class ExactGPModule(_GPModule):
    """Exact PP-GP, by the objective of `PPGP.fit`. An epoch is one optimiser step on all the pairs.

    Without networks the step is five L-BFGS iterations; with them it is one of Adam. Several
    processes would only repeat each other's work: for those use `VecchiaModule`.

    Args:
        data: the series.
        learning_rate: Adam's, for network weights; hyperparameters take five times that. It falls after 100 steps.
        weight_decay: of the feature map's weight matrices, in units of the root of their fan-in.
        target: "auto" is the "state" with networks, and the "increment" without.

    The other arguments are those of `GPForecaster`, with no automatic choice.

    Examples:
        >>> data = uq.training.SeriesData(system="lorenz63", rows=60)
        >>> module = uq.training.ExactGPModule(data, feature_map=uq.MLP(3, 2))
    """

    def __init__(
        self,
        data: SeriesData,
        lags: int = 1,
        kernel: str | gpytorch.kernels.Kernel = "matern52",
        trend: str = "constant",
        isotropic: bool = False,
        nugget: float | None = None,
        target: str = "auto",
        max_pairs: int = 1000,
        hyperparameters: str = "mode",
        feature_map: nn.Module | None = None,
        mean: nn.Module | None = None,
        learning_rate: float = 0.01,
        weight_decay: float = fitting.WEIGHT_DECAY,
        calibrate: bool = True,
        seed: int = 0,
    ) -> None:
        design = {"lags": lags, "kernel": kernel, "trend": trend, "isotropic": isotropic, "target": target}
        parts = {"nugget": nugget, "feature_map": feature_map, "mean": mean, "hyperparameters": hyperparameters}
        super().__init__(data, max_pairs, max_pairs=max_pairs, calibrate=calibrate, seed=seed, **design, **parts)
        self.remember(locals())
        self.learning_rate = positive("learning_rate", learning_rate)
        self.weight_decay = positive("weight_decay", weight_decay, zero=True)
        parameters = fitting.hyperparameters(self.gp)
        if parameters:
            with evaluating(self.gp):
                assign(parameters, fitting.ranked_starts(self.gp)[0])

    def _by_adam(self) -> bool:
        return bool(self._parameters_beyond(fitting.hyperparameters(self.gp)))

    def loss(self, rows: Tensor) -> Tensor:
        """`PPGP.loss`, on all the pairs."""
        return self.gp.loss()

    def _step_loss(self, rows: Tensor) -> Tensor:
        """For L-BFGS, a failed factorisation looks like a bad point, so that its line search backs off."""
        if self._by_adam():
            return self.loss(rows)
        loss = self.gp.x.new_tensor(math.inf)
        with suppress(NumericalError):
            loss = self.loss(rows)
        loss = loss if loss.isfinite() else loss.new_tensor(FAILED_LOSS)
        # Every process must see one value, or their line searches part ways.
        return loss + (self.trainer.strategy.reduce(loss.detach().clone(), reduce_op="mean") - loss.detach())

    def configure_optimizers(self) -> Any:
        """Adam with networks, L-BFGS without."""
        if self._by_adam():
            optimiser = self._with_added_parameters(fitting.adam(self.gp, self.learning_rate, self.weight_decay))
            return [optimiser], [torch.optim.lr_scheduler.LambdaLR(optimiser, fitting.learning_rate_decay)]
        return lbfgs(fitting.hyperparameters(self.gp), 5)


class RolloutModule(ExactGPModule):
    """`ExactGPModule` with a loss on rollouts added, so that networks learn what matters several steps ahead.

    At each step one random fifth of the rows is held out. The GP is conditioned on the rest, and its plug-in paths
    are scored there.

    Args:
        data: the series.
        steps: how far each path goes.
        origins: how many paths there are.
        weight: of the log of their mean square error, beside the marginal likelihood's loss.

    The other arguments are those of `ExactGPModule`. It always trains by Adam.

    Examples:
        >>> data = uq.training.SeriesData(system="lorenz63", rows=100)
        >>> module = uq.training.RolloutModule(data, steps=4, feature_map=uq.MLP(3, 2))
    """

    def __init__(
        self,
        data: SeriesData,
        steps: int = 8,
        origins: int = 48,
        weight: float = 0.5,
        lags: int = 1,
        kernel: str | gpytorch.kernels.Kernel = "matern52",
        trend: str = "constant",
        nugget: float | None = None,
        target: str = "auto",
        max_pairs: int = 1000,
        feature_map: nn.Module | None = None,
        mean: nn.Module | None = None,
        learning_rate: float = 0.01,
        calibrate: bool = True,
        seed: int = 0,
    ) -> None:
        parts: dict[str, Any] = {"feature_map": feature_map, "mean": mean, "learning_rate": learning_rate}
        super().__init__(
            data, lags, kernel, trend, False, nugget, target, max_pairs, calibrate=calibrate, seed=seed, **parts
        )
        self.remember(locals())
        self.steps = count("steps", steps)
        self.origins = count("origins", origins)
        self.weight = positive("weight", weight)
        if len(self.trajectories.origins(lags, steps)) < 10:
            raise InputError(f"Too few rows for paths of {steps} steps. Give more rows, or lower steps.")
        self._here = self.trajectories

    def loss(self, rows: Tensor) -> Tensor:
        """Add the error of paths through a block that is held out."""
        data = self._here
        lags = self.map.lags
        if data.states.device != self.device:
            states = data.states.to(self.device)
            controls = data.controls.to(self.device)
            data = self._here = replace(data, states=states, controls=controls)
        rng = RandomSource(derived_seed(self.template.seed, "block", self.global_step), torch.device("cpu"))
        every = data.origins(lags, self.steps)
        first = int(rng.integers(len(every) - len(every) // 5, 1))
        starts = thin_to(every[first : first + len(every) // 5], self.origins)
        known = data.origins(lags)
        known = thin_to(known[(known < starts[0]) | (known >= starts[-1] + self.steps)], len(self.gp.x))
        with evaluating(self.gp):
            held = self.gp.share_hyperparameters(*self.map.encoding.regression(data, known))
            ahead = starts[:, None] + torch.arange(self.steps, device=starts.device)
            held.posterior = held.eval().solve_posterior()  # with a graph
            made = simulate_paths(
                self.map.changed(gps=[held]), Origin(data.windows(starts, lags)), data.controls[ahead]
            )
        self.gp.train()
        errors = self.map.encoding.standard(made) - self.map.encoding.standard(data.states[ahead + 1])
        return self.gp.loss() + self.weight * errors.square().mean((0, 1)).clamp_min(1e-300).log().mean()

    def _by_adam(self) -> bool:
        return True


class VecchiaModule(_GPModule):
    """Vecchia PP-GP on all the pairs, in minibatches. It scales over processes by DDP.

    Args:
        data: the series.
        batch_size: pairs in one step of all processes together, so that their number does not change the result.
        learning_rate: Adam's, for network weights; hyperparameters take five times that.
        decay: multiplies the learning rate after each epoch.

    The other arguments are those of `GPForecaster`, with no automatic choice.

    Examples:
        >>> data = uq.training.SeriesData(system="lorenz63", rows=100)
        >>> module = uq.training.VecchiaModule(data, neighbours=10, batch_size=32)
    """

    def __init__(
        self,
        data: SeriesData,
        lags: int = 1,
        kernel: str | gpytorch.kernels.Kernel = "matern52",
        trend: str = "constant",
        isotropic: bool = False,
        nugget: float | None = None,
        target: str = "increment",
        mean: nn.Module | None = None,
        neighbours: int = 30,
        batch_size: int = 512,
        learning_rate: float = 0.01,
        decay: float = 0.7,
        calibrate: bool = True,
        seed: int = 0,
    ) -> None:
        design = {"lags": lags, "kernel": kernel, "trend": trend, "isotropic": isotropic, "target": target}
        super().__init__(data, None, nugget=nugget, mean=mean, calibrate=calibrate, seed=seed, **design)
        self.remember(locals())
        self.rows = len(self.gp.x)
        self.batch_size = count("batch_size", batch_size)
        self.learning_rate = positive("learning_rate", learning_rate)
        self.decay = positive("decay", decay)
        assert isinstance(self.gp, VecchiaGP)
        self.gp.neighbours = count("neighbours", neighbours)
        self.gp.seed = self.template.seed
        self.gp.start_from_pilot()

    def loss(self, rows: Tensor) -> Tensor:
        """The trends and variances are integrated out over the whole batch, so the processes pool their terms."""
        assert isinstance(self.gp, VecchiaGP)
        return self.gp.batch_loss(rows, self._whole_batch)

    def configure_optimizers(self) -> Any:
        """Adam, with a rate that decays by epoch."""
        return self._with_decay(fitting.adam(self.gp, self.learning_rate), self.decay)
