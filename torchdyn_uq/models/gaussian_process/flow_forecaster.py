"""PP-GP on the vector field, integrated by Runge-Kutta."""

from collections.abc import Sequence
from typing import Any, Self

import gpytorch

from ...core.process import Process
from ...data.inputs import as_trajectories
from ...data.trajectories import Trajectories
from ...forecasting.control_memory import Remembering
from ...forecasting.fitting import fit_trajectories
from ...gp.model import PPGP
from ...gp.trend import TrendLike
from ...selection.search import best_candidate
from ...support.checks import choice, count
from ...support.errors import InputError
from ...wrappers.escapes import Guarded, guard_escapes
from .flow_candidates import VectorFieldGP
from .flow_process import VectorFieldTransition
from .map_forecaster import DRAWS, SMALL_PAIRS, check_gp_settings
from .settings import GPSettings


class ODEForecaster(Remembering, tag="ode_forecaster"):
    """PP-GP on dy/dt = f(y, control), integrated by RK4 (the paper's Lorenz 96 method).

    It suits clean, finely sampled, fully observed data; otherwise choose `GPForecaster`. Without
    given derivatives it starts from eighth-order central differences, then corrects them until its
    own RK4 step reproduces the data.

    Args:
        stencil: offsets such as (-2, -1, 0, 1). Every site of a ring then shares one function of those neighbours.
        control_lags: as for `DMD`.
        max_pairs: the GP is fitted to a random subsample of this many (input, derivative) pairs.
        kernel, trend, nugget: as for `PPGP`. "auto" chooses by held-out forecasts; see `leaderboard`.
        on_escape, draws, calibrate, seed: as for `GPForecaster`.

    Examples:
        >>> y = uq.systems.lorenz96(60, sites=10)
        >>> model = uq.ODEForecaster(stencil=(-2, -1, 0, 1), max_pairs=100).fit(y[:50], dt=0.01)
        >>> uq.score(model.forecast(10), y[50:])["rmse"] < 0.01
        True
    """

    takes_gaps = takes_uneven = True
    kernel: Any
    trend: Any

    def __init__(
        self,
        *,
        stencil: Sequence[int] | None = None,
        control_lags: int | str = 1,
        max_pairs: int = 500,
        kernel: str | gpytorch.kernels.Kernel = "auto",
        trend: TrendLike = "auto",
        nugget: float | None = None,
        on_escape: str = "return",
        draws: str = "function",
        calibrate: bool = True,
        seed: int = 0,
    ) -> None:
        super().__init__(control_lags, calibrate, seed)
        check_gp_settings(kernel, trend, nugget, on_escape)
        if stencil is not None and (not hasattr(stencil, "__len__") or not len(stencil)):
            raise InputError(f"stencil must be a sequence of offsets, such as (-2, -1, 0, 1); got {stencil!r}.")
        self.stencil = None if stencil is None else tuple(count("A stencil offset", k, -(2**31)) for k in stencil)
        self.max_pairs = count("max_pairs", max_pairs, 4)
        self.nugget = nugget
        self.on_escape = on_escape
        self.draws = choice("draws", draws, DRAWS)
        self.keep_templates(kernel=kernel, trend=trend)

    @classmethod
    def paper(cls, **settings: Any) -> Self:
        """Follow the paper's method: product Matérn 5/2, a constant mean, and nothing added.

        Returns:
            An unfitted model.
        """
        return cls(
            **{
                "kernel": "matern52",
                "trend": "constant",
                "on_escape": "keep",
                "calibrate": False,
                "draws": "independent",
                **settings,
            }
        )

    def fit(
        self,
        y: Any,
        *,
        dt: float | None = None,
        controls: Any = None,
        covariates: Any = None,
        derivatives: Any = None,
        id_column: Any = None,
    ) -> Self:
        """As `Forecaster.fit`. `derivatives` has the shape of `y`; its NaN entries are left out of training."""
        beside = {"controls": controls, "covariates": covariates, "derivatives": derivatives}
        return fit_trajectories(self, *as_trajectories(y, dt=dt, **beside, id_column=id_column))

    @property
    def gp(self) -> PPGP:
        """The fitted regression of derivatives on standardised inputs."""
        return self._fitted_as(VectorFieldTransition).gp

    def _add_guards(self, transition: Process, data: Trajectories) -> Process:
        """Sites that share a function share their range: each may go wherever any of them has been."""
        process = guard_escapes(transition, data, self.on_escape)
        sites = data.layout.width
        if isinstance(process, Guarded) and self.stencil is not None:
            process.domain.lower = process.domain.lower.reshape(sites, -1).amin(0).repeat(sites)
            process.domain.upper = process.domain.upper.reshape(sites, -1).amax(0).repeat(sites)
        return process

    def _is_quicker_on_cpu(self, data: Trajectories) -> bool:
        return super()._is_quicker_on_cpu(data) and self.max_pairs <= SMALL_PAIRS

    def fit_transition(self, data: Trajectories) -> Process:
        """Choose the open settings, fit the field, and correct differenced derivatives."""
        settings = GPSettings(
            kernel=self.kernel,
            trend=self.trend,
            nugget=self.nugget,
            max_pairs=self.max_pairs,
            draws=self.draws,
            seed=self.seed,
        )
        kernel = "matern52" if self.kernel == "auto" else self.kernel
        trend = self.trend
        first = VectorFieldGP(settings, self.stencil, kernel, "constant" if trend == "auto" else trend)
        if "auto" not in (self.kernel, self.trend):
            return first.finals()[0].fit(data, None)
        return best_candidate([first], data, self.seed, on_cpu=self._screens_on_cpu(data))
