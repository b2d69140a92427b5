"""The forecasters whose model reads one row of the controls, and is given a memory of them."""

import copy

from ..core.process import Process
from ..data.trajectories import Trajectories
from ..selection.search import best_candidate
from ..support.checks import count
from ..support.errors import InputError
from ..transforms.candidate import Transformed
from ..transforms.control_memory import PastControls
from .adapter import ForecasterCandidate
from .forecaster import Forecaster


class Remembering(Forecaster):
    """`control_lags` is how many rows of the controls are read. "auto" chooses it, and any dead time, by free runs."""

    #: True for the twin that is fitted inside a memory, to which each earlier row looks like further controls.
    _has_control_memory = False

    def __init__(self, control_lags: int | str, calibrate: bool, seed: int) -> None:
        super().__init__(calibrate=calibrate, seed=seed)
        self.control_lags = control_lags if control_lags == "auto" else count("control_lags", control_lags)

    def _fit_core(self, data: Trajectories) -> Process:
        timed = data.layout.timed
        if self.control_lags == 1 or not data.layout.num_controls or (timed and self.control_lags == "auto"):
            return super()._fit_core(data)
        if timed:
            raise InputError("A memory of the controls needs even time stamps. Set control_lags=1, or resample.")
        twin = copy.copy(self)
        twin.control_lags = 1
        twin._has_control_memory = True
        plain = ForecasterCandidate(twin, type(self).__name__)
        if isinstance(self.control_lags, int):
            return Transformed(plain, PastControls(self.control_lags)).fit(data, None)
        return best_candidate([Transformed(plain, None, (*PastControls.options(data),))], data, self.seed)
