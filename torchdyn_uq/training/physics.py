"""The Lightning module for networks in the user's equations."""

from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor, nn

from ..core.process import Process
from ..data.trajectories import Trajectories
from ..models.physics.fitting import Start, find_posterior, has_networks, search_parameters
from ..models.physics.forecaster import PhysicsForecaster
from ..models.physics.shooting import Shooting
from ..support.checks import count, positive
from ..support.distributions import distribution_named
from ..support.errors import InputError
from .data import SeriesData
from .module import ForecasterModule


def _prior(given: Any) -> Any:
    """A distribution, from itself or from a list such as ["LogNormal", 0, 1]. Anything else stays as it is."""
    is_named = isinstance(given, list | tuple) and given and isinstance(given[0], str)
    return distribution_named(*given) if is_named else given


class PhysicsModule(ForecasterModule):
    """`PhysicsForecaster` with networks, by Adam on short free runs. It starts from the fit of the equations alone.

    Args:
        data: the series.
        priors: by name. In a config file each is a list, such as [LogNormal, 0, 1]; so are `initial` and `noise`.
        discrepancy: a network; or "gp" or None, if the networks are inside `field` or `observe`.
        batch_size: free runs in one step of all processes together.
        learning_rate: Adam's, for the networks. The parameters take a tenth of that.
        decay: multiplies the learning rate after each epoch.

    The other arguments are those of `PhysicsForecaster`.
    """

    template: PhysicsForecaster

    def __init__(
        self,
        data: SeriesData,
        field: Callable[..., Tensor] | nn.Module,
        priors: dict[str, Any],
        observe: Callable[..., Tensor] | nn.Module | None = None,
        initial: Any = None,
        noise: Any = None,
        discrepancy: nn.Module | str | None = "gp",
        per_run: tuple[str, ...] = (),
        batch_size: int = 32,
        learning_rate: float = 0.02,
        decay: float = 0.96,
        calibrate: bool = True,
        seed: int = 0,
        likelihood: Callable[..., Any] | None = None,
        inputs: str = "held",
    ) -> None:
        template = PhysicsForecaster(
            field,
            {name: _prior(prior) for name, prior in priors.items()},
            observe=observe,
            likelihood=likelihood,
            inputs=inputs,
            initial=_prior(initial),
            noise=_prior(noise),
            discrepancy=discrepancy,
            per_run=per_run,
            calibrate=calibrate,
            seed=seed,
        )
        if not has_networks(template):
            raise InputError("There is no network to train. Give one as discrepancy, or use PhysicsForecaster.fit.")
        super().__init__(data, template)
        self.remember(locals())
        with torch.no_grad():
            problem, guess, _ = search_parameters(template, self.trajectories)
        self.shooting = Shooting(problem, guess[:1])
        self.rows = len(self.shooting.origins)
        self.batch_size = count("batch_size", batch_size)
        self.learning_rate = positive("learning_rate", learning_rate)
        self.decay = positive("decay", decay)

    def on_train_epoch_start(self) -> None:
        """The free runs start from states that the current model has smoothed."""
        if self.current_epoch:
            self._watch.check()
            self.shooting.smooth()

    def loss(self, rows: Tensor) -> Tensor:
        """`Shooting.loss` of the free runs with these numbers."""
        return self.shooting.loss(rows, self._batch_mean)

    def transition(self, data: Trajectories) -> Process:
        """The posterior of the parameters, with the networks held."""
        return find_posterior(self.template, Start(*self.shooting.trained()))

    def extended(self, data: Trajectories) -> Process:
        fitted: Any = self.transition(data)
        return fitted.refit(data, whole=True)

    def configure_optimizers(self) -> Any:
        """Adam, with a rate that decays by epoch."""
        return self._with_decay(self.shooting.optimiser(self.learning_rate), self.decay)
