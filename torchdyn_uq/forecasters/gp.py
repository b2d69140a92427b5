"""The default forecaster."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any, Self

import gpytorch
from torch import nn

from ..core.transition import Transition
from ..data.trajectories import Trajectories
from ..dynamics.gp_map import MapTransition, error_mixing
from ..dynamics.latent import LatentTransition
from ..gp.kernels import FAMILIES
from ..gp.model import PPGP
from ..gp.trend import DEGREES, TrendLike
from ..inference.cubature import interpolate
from ..support.checks import as_tensor, choice, count, positive
from ..support.errors import InputError
from .base import Forecaster
from .gp_search import Search

HYPERPARAMETER_DRAWS = 10
#: Where coordinates outnumber learned features this many times, their independent errors are not the state's.
REDUNDANCY = 4
#: This share of the nugget is then measurement noise. The rest stands for the state's error, which calibration scales.
MEASURED_SHARE = 0.75
#: The filter's cost is cubic in the size of a window.
FILTERED_INPUTS = 256


def check_gp_settings(kernel: Any, trend: Any, nugget: float | None, on_escape: str) -> None:
    """Validate what both GP forecasters take."""
    if not isinstance(kernel, gpytorch.kernels.Kernel):
        choice("kernel", kernel, ["auto", *FAMILIES])
    if not callable(trend):
        choice("trend", trend, ["auto", *DEGREES])
    if nugget is not None:
        positive("nugget", nugget, zero=True)
    choice("on_escape", on_escape, ["return", "keep"])


class GPForecaster(Forecaster):
    """PP-GP on the map from past snapshots to the next. Start here.

    Each setting left at "auto" is chosen by cross-validation on the training data; `summary()` says
    how. For more than a few dozen coordinates wrap it in `PODForecaster`. For a lattice with one
    local rule, `ODEForecaster` with a stencil learns from far fewer rows.

    Args:
        lags: how many past snapshots the map reads.
        kernel, trend, isotropic, nugget: as for `PPGP`, on standardised data.
        target: the GP predicts the next "state", the "increment", or what is left after the
            "flow" of a fitted polynomial vector field.
        measurement_noise: its standard deviation in the data's units, one number or one for each
            column; 0 to treat the observations as exact; "auto" to estimate it where that forecasts better.
        max_pairs: the exact GP is fitted to a random subsample of this many transitions.
        on_escape: chains that leave the training range of a recurrent coordinate "return" to a
            training state, or are left alone with "keep". Both count them.
        correlated: give the coordinates' errors the correlation that they had in training, or draw them independently.
        hyperparameters: use the posterior "mode" of ranges and nugget, or draws by "laplace" or "nuts".
        feature_map, mean: networks for a deep kernel, as for `PPGP`. They read standardised
            windows, (pair, lags · state + control), and are copied before training. No search is run.
        calibrate: scale the spread so that cross-validated 95% intervals cover 95%.
        seed: of the subsample and the calibration.
    """

    takes_gaps = True

    def __init__(
        self,
        *,
        lags: int | str = "auto",
        kernel: str | gpytorch.kernels.Kernel = "auto",
        trend: TrendLike = "auto",
        isotropic: bool | str = "auto",
        nugget: float | None = None,
        target: str = "auto",
        measurement_noise: float | Sequence[float] | str = "auto",
        max_pairs: int = 1000,
        on_escape: str = "return",
        correlated: bool = True,
        hyperparameters: str = "mode",
        feature_map: nn.Module | None = None,
        mean: nn.Module | None = None,
        calibrate: bool = True,
        seed: int = 0,
    ) -> None:
        super().__init__(calibrate=calibrate, seed=seed)
        check_gp_settings(kernel, trend, nugget, on_escape)
        self.lags = lags if lags == "auto" else count("lags", lags)
        if isotropic not in ("auto", True, False):
            raise InputError(f"isotropic must be True, False or 'auto'; got {isotropic!r}.")
        self.isotropic, self.nugget, self.on_escape = isotropic, nugget, on_escape
        self.correlated = bool(correlated)
        self.target = choice("target", target, ["auto", "state", "increment", "flow"])
        self.max_pairs = count("max_pairs", max_pairs, 4)
        self.hyperparameters = choice("hyperparameters", hyperparameters, ["mode", "laplace", "nuts"])
        self._keep_templates(kernel=kernel, trend=trend, feature_map=feature_map, mean=mean)
        self.measurement_noise: Any = "auto"
        if not isinstance(measurement_noise, str) or measurement_noise != "auto":
            levels = as_tensor("measurement_noise", measurement_noise)
            self._noisy = any([positive("measurement_noise", x, zero=True) for x in levels.flatten().tolist()])  # noqa: C419
            self.measurement_noise = levels.tolist()
            if self._noisy and not self._separates_noise:
                raise InputError(
                    "Measurement noise is separated only with one lag, a named kernel and trend, an estimated nugget, "
                    "no networks and hyperparameters='mode'. Drop those settings, or set measurement_noise=0."
                )

    kernel: Any
    trend: Any
    feature_map: nn.Module | None
    mean: nn.Module | None
    _noisy = True

    @classmethod
    def paper(cls, **settings: Any) -> Self:
        """The paper's method exactly: one lag, product Matérn 5/2, a constant mean, and nothing added."""
        fixed = {"lags": 1, "kernel": "matern52", "trend": "constant", "isotropic": False, "target": "state"}
        plain = {"measurement_noise": 0, "on_escape": "keep", "correlated": False, "calibrate": False}
        return cls(**{**fixed, **plain, **settings})

    @property
    def gp(self) -> PPGP:
        """The fitted regression, on standardised inputs and outputs."""
        if not isinstance(transition := self._fitted, MapTransition):
            raise InputError("This model separates measurement noise and has no exact GP. Set measurement_noise=0.")
        return transition.gp

    @property
    def _deep(self) -> bool:
        return self.feature_map is not None or self.mean is not None

    @property
    def _separates_noise(self) -> bool:
        named = isinstance(self.kernel, str) and isinstance(self.trend, str)
        plain = not self._deep and self.nugget is None and self.hyperparameters == "mode"
        return self._noisy and named and plain and self.lags in ("auto", 1)

    def fit_transition(self, data: Trajectories) -> Transition:
        """Search the open settings, and fit the best."""
        transition = Search(self, data).run()
        return self._completed(transition) if isinstance(transition, MapTransition) else transition

    def _completed(self, transition: MapTransition) -> MapTransition:
        """A fitted map with its draws of the hyperparameters, and a deep kernel's measurement noise set apart."""
        gp, members, notes, measured = transition.gp, [], dict(transition.notes), 0.0
        if self.hyperparameters != "mode":
            draws = gp.sample_hyperparameters(HYPERPARAMETER_DRAWS, method=self.hyperparameters, seed=self.seed)
            for lengthscale, nugget in zip(draws["lengthscale"], draws["nugget"], strict=True):
                members.append(gp._sibling(gp.x, gp.y, lengthscale=lengthscale, nugget=nugget.item()).condition())
            notes["hyperparameters"] = f"{len(members)} posterior draws by {self.hyperparameters}"
        redundant = gp.y.shape[1] >= REDUNDANCY * gp._current().features.shape[1] and gp.x.shape[1] <= FILTERED_INPUTS
        if self.measurement_noise == "auto" and redundant and transition.encoding.target == "state":
            measured, notes["measurement_noise"] = MEASURED_SHARE, f"{MEASURED_SHARE:.0%} of the nugget"
        mixing = error_mixing(gp) if self.correlated and not measured else None
        return MapTransition(transition.encoding, [gp, *members], transition.reach, notes, measured, mixing)

    def refit_transition(self, fitted: Transition, data: Trajectories) -> Transition:
        """Condition on other data, with the hyperparameters held."""
        assert isinstance(fitted, MapTransition | LatentTransition)
        if "gaps" in fitted.describe():
            data = replace(data, states=interpolate(data.states)[0])
        return fitted.refit(data)
