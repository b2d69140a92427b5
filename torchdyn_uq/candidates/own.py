"""A forecaster of the user's, as a candidate."""

from dataclasses import dataclass
from typing import Protocol

from ..core.process import Process
from ..data.gaps import interpolated
from ..data.trajectories import Trajectories
from ..dynamics.filled import Filled
from ..selection.candidate import Candidate


class Fitter(Protocol):
    """The part of `Forecaster` that a candidate uses."""

    takes_gaps: bool | None

    def require_even(self, data: Trajectories) -> None: ...

    def fit_process(self, data: Trajectories) -> Process: ...

    def refit_process(self, fitted: Process, data: Trajectories) -> Process: ...

    def filters_gaps(self, process: Process) -> bool: ...


@dataclass(frozen=True, eq=False)
class Own(Candidate):
    """Where the forecaster cannot take gaps, they are interpolated for it."""

    label: str
    forecaster: Fitter

    takes_gaps = True

    @property
    def family(self) -> str:
        return self.label

    def _rows(self, data: Trajectories) -> Trajectories:
        return interpolated(data) if self.forecaster.takes_gaps is False else data

    def fit(self, data: Trajectories, parent: Process | None) -> Process:
        self.forecaster.require_even(data)
        process = self.forecaster.fit_process(self._rows(data))
        return process if self.forecaster.filters_gaps(process) else Filled(process)

    def refit(self, fitted: Process, data: Trajectories) -> Process:
        return self.forecaster.refit_process(fitted, self._rows(data))
