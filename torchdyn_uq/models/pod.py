"""Any forecaster, run in POD coordinates."""

import copy

from ..core.process import Process
from ..core.wrapper import map_core
from ..data.trajectories import Trajectories
from ..forecasting.fitting import fit_part, refit_part
from ..forecasting.forecaster import Forecaster
from ..forecasting.out_of_core import Compression
from ..forecasting.placement import placed_as
from ..linear.pod import POD
from ..linear.svd import Rank, check_rank
from ..support.errors import InputError
from ..transforms.pod import Reduced, pod_coefficients


class PODForecaster(Forecaster, tag="pod_forecaster"):
    """Run a forecaster on the leading POD coefficients, and return intervals in the full space.

    Args:
        forecaster: an unfitted forecaster, which is copied. Its `calibrate` setting applies, in the full space.
        rank: as for `POD`.

    Examples:
        >>> model = uq.PODForecaster(uq.HODMD(2), rank=5).fit(uq.systems.lorenz96(100))
        >>> model.forecast(5).mean.shape
        torch.Size([5, 40])
    """

    takes_gaps = takes_masks = True
    forecaster: Forecaster

    def __init__(self, forecaster: Forecaster, rank: Rank = "auto") -> None:
        if not isinstance(forecaster, Forecaster):
            raise InputError(f"forecaster must be a forecaster, such as GPForecaster(); got {forecaster!r}.")
        super().__init__(calibrate=forecaster.calibrate, seed=forecaster.seed)
        self.keep_templates(forecaster=copy.deepcopy(forecaster))
        self.takes_uneven = forecaster.takes_uneven
        self.rank = check_rank(rank)

    @property
    def pod(self) -> POD:
        """The fitted basis."""
        return self._fitted_as(Reduced).pod

    def _memorises_rows(self) -> bool:
        return True

    def _plan_compression(self) -> Compression | None:
        return Compression(self.rank, True, placed_as(self.forecaster, self), Reduced)

    def fit_transition(self, data: Trajectories) -> Process:
        """Find the basis, and fit the inner forecaster to the coefficients."""
        pod = POD(self.rank).fit_trajectories(data)
        return Reduced(fit_part(placed_as(self.forecaster, self), pod_coefficients(pod, data)), pod)

    def _condition_process(self, fitted: Process, data: Trajectories) -> Process:
        """The inner forecaster is conditioned as it would be alone."""

        def condition(reduced: Process, seen: Trajectories) -> Process:
            assert isinstance(reduced, Reduced)
            return reduced.around(self.forecaster._condition_process(reduced.inner, reduced.seen_by_inner(seen)))

        return map_core(fitted, data, condition)

    def refit_transition(self, fitted: Process, data: Trajectories) -> Process:
        """Refit the inner forecaster, with the basis held."""
        assert isinstance(fitted, Reduced)
        return fitted.around(refit_part(self.forecaster, fitted.inner, fitted.seen_by_inner(data)))
