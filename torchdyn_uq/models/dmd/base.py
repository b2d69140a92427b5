"""What the DMD family shares: lifts, and calibration that suits wide data."""

import copy

import torch

from ...core.policy import Calibration
from ...core.process import Process
from ...core.wrapper import core_of
from ...data.trajectories import Trajectories, moments, thin_to, to_real
from ...forecasting.control_memory import Remembering
from ...forecasting.out_of_core import CALIBRATION_COLUMNS, Compression
from ...linear.completion import impute_gaps
from ...linear.svd import Rank, check_rank
from ...support.checks import choice, count
from ...support.errors import warn
from ...transforms.control_memory import Lagged
from ...wrappers.gaps import Filled
from .lifts import DICTIONARIES, Dictionary, Lift
from .modal import ModalForecaster
from .operator import Snapshots
from .process import LiftedProcess
from .regression_checks import REGRESSION

#: An offset of this many standard deviations, or a column this many times smaller than another, is warned of.
OFFSET = 10.0
UNITS = 10.0


def thin_columns(data: Trajectories) -> Trajectories:
    """Keep at most `CALIBRATION_COLUMNS` evenly spaced coordinates."""
    present = len(data.layout.present)
    if present <= CALIBRATION_COLUMNS:
        return data
    coordinates = torch.arange(data.states.shape[1], device=data.states.device).reshape(present, -1)
    columns = thin_to(coordinates, CALIBRATION_COLUMNS).flatten()
    return data.with_states(data.states[:, columns], is_complex=data.layout.is_complex)


class LinearForecaster(Remembering, ModalForecaster):
    """A forecaster that is linear in lifted coordinates."""

    takes_gaps = takes_masks = True
    lags = 1
    stride = 1
    degree = 2
    centres = 50
    dictionary: Dictionary = None

    def __init__(self, rank: Rank, intercept: bool, control_lags: int | str, calibrate: bool, seed: int) -> None:
        super().__init__(control_lags, calibrate, seed)
        self.rank = check_rank(rank)
        self.intercept = bool(intercept)

    def _use_dictionary(self, dictionary: Dictionary, degree: int, centres: int) -> None:
        if dictionary is not None and not callable(dictionary):
            choice("dictionary", dictionary, DICTIONARIES)
        self.keep_templates(dictionary=dictionary)
        self.degree = count("degree", degree)
        self.centres = count("centres", centres)

    def _fit_core(self, data: Trajectories) -> Process:
        """Windows with gaps are left out, or filled where too few are complete."""
        data = impute_gaps(data, self.lags)
        process = super()._fit_core(data)
        transition = core_of(process)
        assert isinstance(transition, LiftedProcess)
        if self.dictionary is None and not isinstance(process, Lagged):  # the fit inside that has warned
            self._warn_of_scales(data, transition)
        if not self._has_control_memory:
            REGRESSION.check_controls(data)
        if self.control_lags == 1 and not self._has_control_memory:
            REGRESSION.check_control_delays(data, transition)
        return process

    def _warn_of_scales(self, data: Trajectories, transition: LiftedProcess) -> None:
        """DMD takes the numbers as they are, so an offset or a column's units can spoil it."""
        centre, scale = moments(thin_to(thin_to(data.states.mT, 8 * CALIBRATION_COLUMNS).mT, 500))
        if not self.intercept and centre.norm() > OFFSET * scale.norm() > 0:
            warn(
                f"The data lies {float(centre.norm() / scale.norm()):.3g} standard deviations from zero, and the "
                "model has no constant term, so it spends a mode on that offset, or fails. Set intercept=True."
            )
        if (
            transition.encoder is None
            or not len(transition.encoder)
            or data.layout.field_shape
            or len(scale) > CALIBRATION_COLUMNS
        ):
            return
        windows = to_real(transition.lift(data.windows(thin_to(data.origins(self.lags, 0), 500), self.lags)))
        lost = (windows - windows @ transition.encoder @ transition.encoder.mT)[:, -len(scale) :].std(0) > scale / 2
        dropped = lost & (scale > 0) & (scale < scale.max() / UNITS)
        if dropped.any():
            warn(
                f"The modes leave out column {data.layout.labels()[int(dropped.nonzero()[0])]!r}, whose numbers are "
                "far smaller than the others'. If that is only its units, divide each column by its standard "
                "deviation, or set rank=None."
            )

    def _plan_compression(self) -> Compression | None:
        """A dictionary of the scores would be another model. Without lags, every score that is kept is a mode."""
        if self.dictionary is not None:
            return None
        inner_rank = None if self.rank == "auto" and self.lags == 1 else self.rank
        return self._compression(self.rank, centred=self.intercept, inner_rank=inner_rank)

    def _add_guards(self, transition: Process, data: Trajectories) -> Process:
        """A linear model has no domain, but its histories may have gaps."""
        return Filled(transition)

    def _lift_for(self, data: Trajectories) -> Lift:
        origins = data.require_pairs(self.lags, 2, type(self).__name__)
        windows = data.windows(origins if isinstance(self.dictionary, str) else origins[:0], self.lags)
        dictionary = copy.deepcopy(self.dictionary) if isinstance(self.dictionary, torch.nn.Module) else self.dictionary
        lift = Lift.on(windows, data.layout.is_complex, dictionary, self.degree, self.centres, self.seed)
        if self.intercept and dictionary is None:  # then no offset can change the modes, or swamp them in rounding
            lift.shift = moments(data.states)[0]
        return lift.to(data.states.device).eval()

    def _lift_like(self, fitted: Lift, data: Trajectories) -> Lift:
        """Keep a fitted lift for a refit, unless it centres other columns than these; see `thin_columns`."""
        return fitted if fitted.shift is None or len(fitted.shift) == data.states.shape[1] else self._lift_for(data)

    def _lifted_pairs(self, data: Trajectories, lift: Lift) -> Snapshots:
        return Snapshots.of(data, lift, self.stride, self.intercept, type(self).__name__)

    def _find_calibration(self, process: Process, data: Trajectories) -> Calibration | None:
        return super()._find_calibration(process, thin_columns(data) if self.dictionary is None else data)
