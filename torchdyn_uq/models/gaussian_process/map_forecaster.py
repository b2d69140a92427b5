"""The forecaster that is one PP-GP, with its open settings chosen from the data."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, Self

import gpytorch
from torch import nn

from ...core.process import Process
from ...core.wrapper import core_of
from ...data.gaps import interpolate_gaps
from ...data.noise_levels import check_noise
from ...data.trajectories import Trajectories
from ...flows.latent import HIDDEN_COLUMNS
from ...forecasting.forecaster import Forecaster
from ...gp.model import PPGP
from ...gp.operators import FAMILIES
from ...gp.trend import DEGREES, TrendLike
from ...selection.candidate import Candidate
from ...selection.search import best_candidate
from ...support.checks import choice, count, positive
from ...support.errors import InputError
from ...transforms.candidate import Transformed
from ...transforms.control_memory import Lagged, PastControls
from ...wrappers.escapes import guard_escapes
from .map_candidates import fill_gaps_by_pilot, lag_ladder, map_seeds, needs_filling, takes_vecchia
from .map_process import MapTransition, error_mixing
from .noise_candidates import DeferredLatent, Latent
from .settings import GPSettings

DRAWS = ("function", "independent")
HYPERPARAMETER_DRAWS = 10
SMALL_PAIRS = 1500


@dataclass(frozen=True)
class DeepKernelNoise:
    """When part of a deep kernel's nugget is taken to be measurement noise.

    The values were set by trial, on the series of docs/results.md.

    Attributes:
        redundancy: where coordinates outnumber learned features this many times, their independent errors are not the
            state's.
        measured_share: this share of the nugget is then measurement noise. The rest stands for the state's error, which
            calibration scales.
        filtered_inputs: the filter's cost is cubic in the size of a window.
        filtered_rows: redundant observations pin the state down within a few rows.
    """

    redundancy: int = 4
    measured_share: float = 0.75
    filtered_inputs: int = 256
    filtered_rows: int = 8


DEEP_NOISE = DeepKernelNoise()


def check_gp_settings(kernel: Any, trend: Any, nugget: float | None, on_escape: str) -> None:
    """Validate what both GP forecasters take."""
    if not isinstance(kernel, gpytorch.kernels.Kernel):
        choice("kernel", kernel, ["auto", *FAMILIES])
    if not callable(trend):
        choice("trend", trend, ["auto", *DEGREES])
    if nugget is not None:
        positive("nugget", nugget, zero=True)
    choice("on_escape", on_escape, ["return", "keep"])


class GPForecaster(Forecaster, tag="gp_forecaster"):
    """PP-GP on the map from past snapshots to the next.

    Each setting left at "auto" is chosen by cross-validation on the training data; `leaderboard` says
    how. For more than a few dozen coordinates wrap it in `PODForecaster`. For a lattice with one
    local rule, `ODEForecaster` with a stencil learns from far fewer rows.

    Args:
        lags: how many past snapshots the map reads.
        control_lags: how many rows of the controls it reads, the current one among them. "auto" also finds any
            dead time; with a kernel, trend or network of your own it is 1.
        kernel, trend, isotropic, nugget: as for `PPGP`, on standardised data.
        target: the GP predicts the next "state", the "increment", or what is left after the
            "flow" of a fitted polynomial vector field.
        measurement_noise: its standard deviation in the data's units, one number or one for each
            column; 0 to treat the observations as exact; or "estimate". "auto" estimates it where that forecasts
            better, but keeps the exact GP for a kernel, trend or network of your own.
        max_pairs: the exact GP is fitted to a random subsample of this many transitions.
        on_escape: chains that leave the training range of a recurrent coordinate "return" to a
            training state, or are left alone with "keep". Both count them.
        correlated: give the coordinates' errors the correlation that they had in training, or draw them independently.
        hyperparameters: use the posterior "mode" of ranges and nugget, or draws by "laplace" or "nuts".
        feature_map, mean: networks for a deep kernel, as for `PPGP`. They read standardised
            windows, (pair, lags · state + control), and are copied before training. No search is run.
        draws: each chain follows one "function" drawn from the posterior, or makes the paper's "independent" draw at
            each step. The model with measurement noise always does the first, and Vecchia the second.
        calibrate: scale the spread so that cross-validated 95% intervals cover 95%.
        seed: of the subsample and the calibration.

    Examples:
        >>> y = uq.systems.lorenz63(110)
        >>> model = uq.GPForecaster(lags=1, kernel="matern52", trend="linear", measurement_noise=0).fit(y[:100])
        >>> uq.score(model.forecast(10), y[100:])["rmse"] < 0.1
        True
    """

    takes_gaps = takes_uneven = _keeps_counts = True

    def __init__(
        self,
        *,
        lags: int | str = "auto",
        control_lags: int | str = "auto",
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
        draws: str = "function",
        calibrate: bool = True,
        seed: int = 0,
    ) -> None:
        super().__init__(calibrate=calibrate, seed=seed)
        check_gp_settings(kernel, trend, nugget, on_escape)
        self.lags = lags if lags == "auto" else count("lags", lags)
        self.control_lags = control_lags if control_lags == "auto" else count("control_lags", control_lags)
        if isotropic not in ("auto", True, False):
            raise InputError(f"isotropic must be True, False or 'auto'; got {isotropic!r}.")
        self.isotropic = isotropic
        self.nugget = nugget
        self.on_escape = on_escape
        self.correlated = bool(correlated)
        self.draws = choice("draws", draws, DRAWS)
        self.target = choice("target", target, ["auto", "state", "increment", "flow"])
        self.max_pairs = count("max_pairs", max_pairs, 4)
        self.hyperparameters = choice("hyperparameters", hyperparameters, ["mode", "laplace", "nuts"])
        self.keep_templates(kernel=kernel, trend=trend, feature_map=feature_map, mean=mean)
        self.measurement_noise = check_noise("measurement_noise", measurement_noise, ["auto", "estimate"])
        if GPSettings.of(self).noisy and not GPSettings.of(self).separable:
            raise InputError(
                "Measurement noise is separated only with one lag, an estimated nugget and hyperparameters='mode'. "
                "Drop those settings, or set measurement_noise=0."
            )

    kernel: Any
    trend: Any
    feature_map: nn.Module | None
    mean: nn.Module | None

    @classmethod
    def paper(cls, **settings: Any) -> Self:
        """Follow the paper's method exactly: one lag, product Matérn 5/2, a constant mean, and nothing added.

        Returns:
            An unfitted model.
        """
        fixed = {
            "lags": 1,
            "control_lags": 1,
            "kernel": "matern52",
            "trend": "constant",
            "isotropic": False,
            "target": "state",
        }
        plain = {"measurement_noise": 0, "on_escape": "keep", "correlated": False, "calibrate": False}
        return cls(**{**fixed, **plain, "draws": "independent", **settings})

    @property
    def gp(self) -> PPGP:
        """The fitted regression, on standardised inputs and outputs."""
        transition = self._fitted_as(Process)
        if not isinstance(transition, MapTransition):
            raise InputError("This model separates measurement noise and has no exact GP. Set measurement_noise=0.")
        return transition.gp

    def _memorises_rows(self) -> bool:
        return GPSettings.of(self).deep

    def _is_small(self, data: Trajectories) -> bool:
        return (
            super()._is_small(data) and min(len(data), self.max_pairs) <= SMALL_PAIRS and not GPSettings.of(self).deep
        )

    def _is_quicker_on_cpu(self, data: Trajectories) -> bool:
        exact = min(len(data), self.max_pairs) <= SMALL_PAIRS and not takes_vecchia(GPSettings.of(self), data)
        return super()._is_quicker_on_cpu(data) and (exact or GPSettings.of(self).noisy or data.layout.timed)

    def _flows(self, data: Trajectories) -> list[Candidate]:
        """The candidates for uneven stamps."""
        settings = GPSettings.of(self)
        flows = settings.separable and settings.target in ("auto", "flow") and settings.control_lags in ("auto", 1)
        if not flows or not (seeds := Latent.seeds(settings, data)):
            raise InputError(
                "The time stamps are uneven, which needs a flow, and these settings or this much data allow none. "
                "Leave lags, target and nugget at their defaults, or use ODEForecaster (--model ode)."
            )
        return seeds

    def _plain_noise_models(self, data: Trajectories) -> list[Candidate]:
        """List noise models with no memory of the controls. Those that a map proposes have the map's."""
        settings = GPSettings.of(self)
        if not settings.has_open_noise_model or settings.control_lags != "auto" or not data.layout.num_controls:
            return []
        return DeferredLatent.seeds(settings, data) if 1 < data.states.shape[1] <= HIDDEN_COLUMNS else []

    def fit_transition(self, data: Trajectories) -> Process:
        """Search the open settings, and fit the best."""
        settings = GPSettings.of(self)
        memory = PastControls(settings.control_lags) if isinstance(settings.control_lags, int) else PastControls(1)
        transform = memory if memory.lags > 1 and data.controls.shape[1] else None
        if data.layout.timed:
            best = best_candidate(self._flows(data), data, self.seed)
        elif settings.noisy:
            seeds = Latent.seeds(settings, transform.of(data) if transform else data)
            if not seeds:
                raise InputError(
                    f"Measurement noise cannot be separated with {data.states.shape[1]} coordinates and {len(data)} "
                    "rows. Give more rows, reduce the coordinates with PODForecaster, or set measurement_noise=0."
                )
            others = (*PastControls.options(data),) if settings.control_lags == "auto" else ()
            best = best_candidate([Transformed(seed, transform, others) for seed in seeds], data, self.seed)
        elif settings.deep:
            complete = fill_gaps_by_pilot(settings, data)
            best = map_seeds(settings, complete)[0].fit(complete, None)
        else:
            complete = fill_gaps_by_pilot(settings, data)
            seeds = [*map_seeds(settings, complete), *self._plain_noise_models(data)]
            on_cpu = self._screens_on_cpu(data)
            best = best_candidate(seeds, data, self.seed, max(lag_ladder(settings, complete)), complete, on_cpu=on_cpu)
        core = core_of(best)
        core.board = best.board
        if isinstance(core, MapTransition):
            core.notes.update({"gaps": "filled by a smoother for training"} if needs_filling(settings, data) else {})
            core = finish_map(self, core)
        return best.around(core) if isinstance(best, Lagged) else core

    def _add_guards(self, transition: Process, data: Trajectories) -> Process:
        """Escapes are dealt with as `on_escape` says."""
        return guard_escapes(transition, data, self.on_escape)

    def refit_transition(self, fitted: Process, data: Trajectories) -> Process:
        """Condition on other data, with the hyperparameters held."""
        fill = isinstance(fitted, MapTransition) and needs_filling(GPSettings.of(self), data)
        return super().refit_transition(fitted, interpolate_gaps(data) if fill else data)


def finish_map(model: GPForecaster, transition: MapTransition) -> MapTransition:
    """Give a fitted map its draws of the hyperparameters, and set a deep kernel's measurement noise apart."""
    gp = transition.gp
    members = []
    notes = dict(transition.notes)
    measured = 0.0
    if model.hyperparameters != "mode":
        drawn = gp.sample_hyperparameters(HYPERPARAMETER_DRAWS, method=model.hyperparameters, seed=model.seed)
        for lengthscale, nugget in zip(drawn["lengthscale"], drawn["nugget"], strict=True):
            members.append(gp.with_same_settings(gp.x, gp.y, lengthscale=lengthscale, nugget=nugget.item()).condition())
        notes["hyperparameters"] = f"{len(members)} posterior draws by {model.hyperparameters}"
    redundant = (
        gp.y.shape[1] >= DEEP_NOISE.redundancy * gp.current_posterior().features.shape[1]
        and gp.x.shape[1] <= DEEP_NOISE.filtered_inputs
    )
    if model.measurement_noise == "auto" and redundant and transition.encoding.target == "state":
        measured = DEEP_NOISE.measured_share
        notes["measurement_noise"] = f"{DEEP_NOISE.measured_share:.0%} of the nugget"
    mixing = error_mixing(gp) if model.correlated and not measured else None
    memory = DEEP_NOISE.filtered_rows if measured else 0
    draws = model.draws if transition.draws == "rough" else transition.draws  # all its larger forms have failed
    noise = {"measured": measured, "mixing": mixing, "memory": memory}
    whole = transition.changed(gps=[gp, *members], notes=notes, draws=draws, **noise)
    whole.board = transition.board
    return whole
