"""Where a fit runs: on which device, and on how many threads."""

import copy
from collections.abc import Iterable, Mapping
from typing import Any, TypeVar

import gpytorch
from torch import Tensor

from ..data.trajectories import Trajectories
from ..selection.folds import LARGE_FIELD
from .estimator import Estimator

#: Torch's threads pay for data with more columns or values than these.
SMALL_WIDTH = 32
SMALL_VALUES = 500_000


class Placed(Estimator):
    """A model that knows how large the operations of its fit are. `Forecaster` describes `fit_on_cpu`."""

    fit_on_cpu: bool | None = None

    def _is_small(self, data: Trajectories) -> bool:
        """Whether a fit is made of operations that are too small for several threads."""
        return data.states.shape[1] <= SMALL_WIDTH and data.states.numel() <= SMALL_VALUES

    def _shares_out(self, data: Trajectories) -> bool:
        """Whether a fit shares its candidates and blocks among threads. No code of the user's may be among them."""
        return False

    def _is_quicker_on_cpu(self, data: Trajectories) -> bool:
        """Whether a fit is made of operations that are too small for a GPU."""
        return data.states.shape[1] <= LARGE_FIELD and data.states.numel() <= SMALL_VALUES

    def _runs_on_cpu(self, data: Trajectories) -> bool:
        """Whether all the model's parts are known to work there."""
        return _is_all_ours(self)

    def _may_leave_device(self, data: Trajectories) -> bool:
        return not data.states.is_cpu and (self._runs_on_cpu(data) if self.fit_on_cpu is None else self.fit_on_cpu)

    def _move_for_fit(self, data: Trajectories) -> Trajectories:
        """Move the data to where the fit is to run."""
        leaves = self._may_leave_device(data) and (self.fit_on_cpu or self._is_quicker_on_cpu(data))
        return data.to("cpu") if leaves else data

    def _screens_on_cpu(self, data: Trajectories) -> bool:
        """Whether a fit on a device tries its small first candidates on the CPU."""
        return self._may_leave_device(data) and data.states.shape[1] <= LARGE_FIELD


Model = TypeVar("Model", bound=Placed)


def placed_as(inner: Model, outer: Placed) -> Model:
    """Make a twin of a model to be fitted inside another, whose `fit_on_cpu` stands in for an unset one."""
    twin = copy.copy(inner)
    twin.fit_on_cpu = outer.fit_on_cpu if inner.fit_on_cpu is None else inner.fit_on_cpu
    return twin


def are_quicker_on_cpu(models: Iterable[Placed], data: Trajectories) -> bool:
    """Whether the fits of all these models are too small for a GPU."""
    return all(model._is_quicker_on_cpu(data) for model in models)


def _is_all_ours(value: Any) -> bool:
    """Whether a model, or one of its settings, can run on any device. The user's own code may hold tensors on one."""
    if isinstance(value, Estimator):
        ours = type(value).__module__.startswith(f"{__name__.partition('.')[0]}.")
        return ours and _is_all_ours(value.get_params(deep=False))
    if isinstance(value, Mapping | list | tuple):
        return all(map(_is_all_ours, value.values() if isinstance(value, Mapping) else value))
    return isinstance(value, gpytorch.kernels.Kernel) or not (callable(value) or isinstance(value, Tensor))
