"""The forecasters whose model reads one row of the controls, and is given a memory of them."""

from dataclasses import dataclass

from ..candidates.transforms import PastControls, Transformed
from ..core.process import Process
from ..data.trajectories import Trajectories
from ..selection.candidate import Candidate
from ..selection.search import best_candidate
from ..support.checks import count
from ..support.errors import InputError
from .base import Forecaster


class Remembering(Forecaster):
    """`control_lags` is how many rows of the controls are read. "auto" chooses it, and any dead time, by free runs."""

    def __init__(self, control_lags: int | str, calibrate: bool, seed: int) -> None:
        super().__init__(calibrate=calibrate, seed=seed)
        self.control_lags = control_lags if control_lags == "auto" else count("control_lags", control_lags)

    def fit_process(self, data: Trajectories) -> Process:
        plain = _Plain(self)
        if (
            self.control_lags == 1
            or not data.layout.num_controls
            or (data.layout.timed and self.control_lags == "auto")
        ):
            return plain.fit(data, None)
        if data.layout.timed:
            raise InputError("A memory of the controls needs even time stamps. Set control_lags=1, or resample.")
        if isinstance(self.control_lags, int):
            return Transformed(plain, PastControls(self.control_lags)).fit(data, None)
        return best_candidate([Transformed(plain, None, (*PastControls.options(data),))], data, self.seed)


@dataclass(frozen=True, eq=False)
class _Plain(Candidate):
    forecaster: Forecaster

    takes_gaps = True

    @property
    def family(self) -> str:
        return type(self.forecaster).__name__

    def fit(self, data: Trajectories, parent: Process | None) -> Process:
        return Forecaster.fit_process(self.forecaster, data)

    def refit(self, fitted: Process, data: Trajectories) -> Process:
        return self.forecaster.refit_process(fitted, data)
