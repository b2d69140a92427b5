"""Any forecaster, run in POD coordinates."""

import copy

from torch import Tensor

from ..core.transition import Readout, Transition
from ..data.trajectories import Trajectories
from ..dynamics.escapes import Domain
from ..linear.pod import POD
from ..linear.svd import Rank, check_rank
from ..support.errors import InputError
from ..support.random import Draws
from .base import Forecaster


class ReducedTransition(Transition):
    """Another transition on POD coefficients. What the basis leaves out is independent noise in the output."""

    def __init__(self, inner: Transition, pod: POD) -> None:
        super().__init__()
        self.inner, self.pod = inner, pod
        self.lags, self.linear, self.memory, self.reach = inner.lags, inner.linear, inner.memory, inner.reach
        self.readout = Readout(pod.basis, pod.mean, pod.residual_variances.sqrt())

    def locate(self, past: Tensor, controls: Tensor) -> tuple[Tensor, Tensor | None]:
        return self.inner.locate((past - self.pod.mean) @ self.pod.basis.mT, controls)

    def start(self, state: Tensor, root: Tensor | None, chains: int, draws: Draws) -> Tensor:
        return self.inner.start(state, root, chains, draws)

    def step(self, state: Tensor, control: Tensor, draws: Draws | None) -> Tensor:
        return self.inner.step(state, control, draws)

    def output(self, state: Tensor, draws: Draws | None = None) -> Tensor:
        values = self.inner.output(state, draws)
        return self.inner.readout(values) if draws is None else self.inner.readout.sample(values, draws)

    def describe(self) -> dict[str, object]:
        return {"POD rank": len(self.pod.basis), **self.inner.describe()}


class PODForecaster(Forecaster):
    """Run a forecaster on the leading POD coefficients, and return intervals in the full space.

    Args:
        forecaster: an unfitted forecaster, which is copied. Its `calibrate` setting applies, in the full space.
        rank: as for `POD`.
    """

    forecaster: Forecaster

    def __init__(self, forecaster: Forecaster, rank: Rank = "auto") -> None:
        if not isinstance(forecaster, Forecaster):
            raise InputError(f"forecaster must be a forecaster, such as GPForecaster(); got {forecaster!r}.")
        super().__init__(calibrate=forecaster.calibrate, seed=forecaster.seed)
        self._keep_templates(forecaster=copy.deepcopy(forecaster))
        self.rank = check_rank(rank)

    @property
    def pod(self) -> POD:
        """The fitted basis."""
        assert isinstance(self._fitted, ReducedTransition)
        return self._fitted.pod

    @staticmethod
    def _coefficients(pod: POD, data: Trajectories) -> Trajectories:
        return data.with_states(data.states @ pod.basis.mT - pod.mean @ pod.basis.mT)

    def fit_transition(self, data: Trajectories) -> Transition:
        """Find the basis, and fit the inner forecaster to the coefficients."""
        pod = POD(self.rank)._fit(data)
        return ReducedTransition(self.forecaster.fit_transition(self._coefficients(pod, data)), pod)

    def refit_transition(self, fitted: Transition, data: Trajectories) -> Transition:
        """Refit the inner forecaster, with the basis held."""
        assert isinstance(fitted, ReducedTransition)
        inner = self.forecaster.refit_transition(fitted.inner, self._coefficients(fitted.pod, data))
        return ReducedTransition(inner, fitted.pod)

    def _make_domain(self, transition: Transition, data: Trajectories) -> Domain | None:
        assert isinstance(transition, ReducedTransition)
        return self.forecaster._make_domain(transition.inner, self._coefficients(transition.pod, data))
