"""The one adapter that enters any forecaster in a search or a pool."""

import copy
import inspect
from collections.abc import Iterable
from typing import Any

from gpytorch.kernels import Kernel

from ..core.process import Process
from ..data.trajectories import Trajectories
from ..selection.candidate import Candidate, as_candidate
from ..support.errors import InputError
from ..wrappers.screening import Screened
from .fitting import fill_refused_gaps, fit_part, prepare_data, refit_part
from .forecaster import Forecaster
from .placement import placed_as


def _describe(part: Any) -> str:
    """Name a function, a network or a kernel, with any kernels that it is made of."""
    if isinstance(part, Kernel):
        return " ".join(type(kernel).__name__ for kernel in part.modules() if isinstance(kernel, Kernel))
    return getattr(part, "__name__", type(part).__name__)


class ForecasterCandidate(Candidate):
    """A forecaster as a candidate. It prepares its data, screens histories and keeps its bounds, as it would alone.

    Args:
        label: its name. By default that is its class, and those of its settings that are not the defaults.
    """

    takes_gaps = True

    def __init__(self, model: Forecaster, label: str | None = None) -> None:
        self.model = model
        self.label = label
        self.is_steady = model._is_steady

    @classmethod
    def member(cls, model: Forecaster, label: str, pool: Forecaster) -> "ForecasterCandidate":
        """Enter a copy of a model in a pool, under a name."""
        member = placed_as(copy.deepcopy(model), pool)
        member._is_pool_member = True
        return cls(member, label)

    @property
    def family(self) -> str:
        return self.label or type(self.model).__name__

    @property
    def name(self) -> str:
        if self.label is not None:
            return self.label
        parameters = inspect.signature(type(self.model)).parameters
        settings = {name: getattr(self.model, name, None) for name in parameters}
        plain = {name: x for name, x in settings.items() if isinstance(x, str | int | float | tuple)}
        changed = [f"{name}={x!r}" for name, x in plain.items() if x != parameters[name].default]
        parts = {name: x for name, x in settings.items() if callable(x) and x is not parameters[name].default}
        changed += [f"{name}={_describe(part)}" for name, part in parts.items()]
        return f"{self.family}({', '.join(changed)})"

    def suits(self, data: Trajectories) -> bool:
        return not hasattr(type(self.model), "suits") or bool(self.model.suits(data))  # type: ignore[operator]

    def _prepare(self, data: Trajectories) -> Trajectories:
        prepared = prepare_data(self.model, fill_refused_gaps(self.model, data)).to(data.states.device)
        if prepared.states.shape != data.states.shape:
            raise InputError("A column has only missing values (NaN) in these rows. Drop it.")
        return prepared

    def fit(self, data: Trajectories, parent: Process | None) -> Process:
        data = self._prepare(data)
        process = fit_part(self.model, data)
        wild = self.model._wild_limits(data)
        bounds = self.model._bounds_of(data)
        return process if wild is None and bounds is None else Screened(process, data.layout, wild, bounds)

    def refit_process(self, fitted: Process, data: Trajectories) -> Process:
        if self.model._memorises_rows():
            return self.fit(data, None)
        return refit_part(self.model, fitted, self._prepare(data))

    def condition(self, fitted: Process, data: Trajectories) -> Process:
        """Condition the fitted member on the rows of an update, as its forecaster would."""
        return self.model._condition_process(fitted, data)

    def variants(self, data: Trajectories, fitted: Process) -> Iterable[Any]:
        return self.model.variants(data, fitted)


as_candidate.register(Forecaster, ForecasterCandidate)
