"""What the DMD family shares: lifts, and calibration that suits wide data."""

import copy

import torch
from torch import Tensor

from ..core.transition import Transition
from ..data.trajectories import Trajectories, evenly
from ..dynamics.escapes import Domain
from ..linear.lifts import DICTIONARIES, Dictionary, Lift
from ..linear.operator import Snapshots
from ..linear.svd import Rank, check_rank
from ..selection.calibration import Calibration
from ..support.checks import choice, count
from .base import Forecaster

#: Wider data is calibrated on a refit to this many evenly spaced coordinates.
CALIBRATION_COLUMNS = 256


class LinearForecaster(Forecaster):
    """A forecaster that is linear in lifted coordinates."""

    lags, stride, degree, centres = 1, 1, 2, 50
    dictionary: Dictionary = None

    def __init__(self, rank: Rank, intercept: bool, calibrate: bool, seed: int) -> None:
        super().__init__(calibrate=calibrate, seed=seed)
        self.rank, self.intercept = check_rank(rank), bool(intercept)

    def _use_dictionary(self, dictionary: Dictionary, degree: int, centres: int) -> None:
        if dictionary is not None and not callable(dictionary):
            choice("dictionary", dictionary, DICTIONARIES)
        self._keep_templates(dictionary=dictionary)
        self.degree, self.centres = count("degree", degree), count("centres", centres)

    def _lift(self, data: Trajectories) -> Lift:
        origins = data.require_pairs(self.lags, 2, type(self).__name__)
        windows = data.windows(origins if isinstance(self.dictionary, str) else origins[:0], self.lags)
        dictionary = copy.deepcopy(self.dictionary) if isinstance(self.dictionary, torch.nn.Module) else self.dictionary
        lift = Lift.on(windows, data.layout.is_complex, dictionary, self.degree, self.centres, self.seed)
        return lift.to(data.states.device).eval()

    def _pairs(self, data: Trajectories, lift: Lift) -> Snapshots:
        return Snapshots.of(data, lift, self.stride, self.intercept, type(self).__name__)

    def _calibrated(
        self, transition: Transition, data: Trajectories, domain: Domain | None, scale: Tensor
    ) -> Calibration | None:
        if data.layout.width <= CALIBRATION_COLUMNS or self.dictionary is not None:
            return super()._calibrated(transition, data, domain, scale)
        coordinates = torch.arange(len(scale), device=scale.device).reshape(data.layout.width, -1)
        columns = evenly(coordinates, CALIBRATION_COLUMNS).flatten()
        narrow = data.with_states(data.states[:, columns], is_complex=data.layout.is_complex)
        return super()._calibrated(transition, narrow, domain, scale[columns])
