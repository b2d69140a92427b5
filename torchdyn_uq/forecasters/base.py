"""What all forecasters share: validation, calibration and the calls that users make."""

import copy
import inspect
import math
from collections.abc import Iterator, Mapping, Sequence
from contextlib import ExitStack, contextmanager
from typing import Any, Self, TypeVar

import pandas as pd
import torch
from torch import Tensor

from ..core.forecast import Forecast, Forecasts
from ..core.policy import Calibration
from ..core.process import Process
from ..core.wrapper import beneath, core_of
from ..data.calendars import ROWS_REMEDY
from ..data.clock import Clock
from ..data.controls import Future
from ..data.gaps import interpolated, split_at_gaps
from ..data.inputs import as_trajectories, by_id
from ..data.noise_levels import check_noise, noise_for
from ..data.trajectories import Trajectories
from ..dynamics.filled import Filled
from ..dynamics.guarded import guard_of, guarded
from ..dynamics.screened import Screened
from ..linear.effects import warn_of_late_controls
from ..selection.calibration import CrossValidation
from ..selection.learner import Learner
from ..support.checks import count, require_memory
from ..support.errors import InputError, warn
from ..support.module import Conditioned, evaluating
from ..support.random import RandomSource
from ..support.threads import one_thread, own_threads
from .denoising import as_forecast, denoised_histories, denoised_paths, merged
from .dynamics import Dynamics
from .forecasting import Request, check_zero_bounds, forecasts, values_needed
from .histories import History, bounds_after, check_controls, filter_histories, read_histories
from .joining import Tail, tails_for
from .placement import SMALL_WIDTH, Placed
from .record import Record
from .stamps import Timed, future_of, plan_steps, resampled
from .updating import updated

Kind = TypeVar("Kind", bound=Process)
#: Threads pay for a rollout with more values than this at each step.
SMALL_STEP = 3200


class Forecaster(Placed, Learner):
    """A model that is fitted to trajectories and forecasts by rolling a `Transition` forward.

    To add a model, subclass this and write `fit_transition`. Calibration, gaps, backtests, saving and
    plots then work unchanged.

    Args:
        calibrate: scale the spread so that cross-validated 95% intervals cover 95%.
        seed: of whatever fitting draws at random.

    Attributes:
        takes_gaps: True if `fit_transition` can be given NaN, and False to refuse gaps. By default it is given the
            complete stretches, and gaps in a history are filtered if the transition's state is a window.
        takes_masks: whether a coordinate may be missing throughout. It is then left out, and its forecast is NaN.
        takes_uneven: whether it takes uneven time stamps; see `Layout.timed`.
        fit_on_cpu: for a model on another device. True runs its fits on the CPU and moves the result, and False runs
            them on the device. None takes the CPU for a small fit whose parts are all known to work there.
    """

    takes_gaps: bool | None = None
    takes_masks = takes_uneven = False
    _name_in_pool: str | None = None

    def __init__(self, *, calibrate: bool = True, seed: int = 0) -> None:
        super().__init__()
        self.calibrate = bool(calibrate)
        self.seed = count("seed", seed, 0)

    def fit_transition(self, data: Trajectories) -> Process:
        """Learn the one-step map from validated data."""
        raise NotImplementedError(f"{type(self).__name__} must define fit_transition(data).")

    def refit_transition(self, fitted: Process, data: Trajectories) -> Process:
        """Learn it again from part of the data, for calibration: by the transition's `refit`, or else anew."""
        again = fitted.refit(data)
        return self.fit_transition(data) if again is None else again

    def watched(self, transition: Process, data: Trajectories) -> Process:
        """The transition with whatever guards its chains."""
        return guarded(transition, data)

    def _fit_core(self, data: Trajectories) -> Process:
        """`fit_transition`, with gaps and escapes dealt with."""
        placed = self._placed(data)
        return beneath(self.fit_transition(self._usable(placed)), placed, self.watched).to(data.states.device)

    def _refit_core(self, fitted: Process, data: Trajectories) -> Process:
        """`refit_transition`, for what `_fit_core` made."""
        return beneath(fitted, data, lambda transition, seen: self.refit_transition(transition, self._usable(seen)))

    def _gaps_filled(self, data: Trajectories) -> Trajectories:
        return interpolated(data) if self.takes_gaps is False else data

    def fit_part(self, data: Trajectories) -> Process:
        """A process for use inside another model, which takes gaps whether or not this forecaster does."""
        self.require_even(data)
        process = self._fit_core(self._gaps_filled(data))
        return process if self.filters_gaps(process) else Filled(process)

    def refit_part(self, fitted: Process, data: Trajectories) -> Process:
        """`refit_transition`, for what `fit_part` made."""
        return self._refit_core(fitted, self._gaps_filled(data))

    def _prepared_as_member(self, data: Trajectories) -> Trajectories:
        prepared = self.prepare_data(self._gaps_filled(data)).to(data.states.device)
        if prepared.states.shape != data.states.shape:
            raise InputError("A column has only missing values (NaN) in these rows. Drop it.")
        return prepared

    def fit_process(self, data: Trajectories, parent: Process | None = None) -> Process:
        """As a member of a pool it prepares the data, screens histories and keeps its bounds, as it would alone."""
        data = self._prepared_as_member(data)
        process = self.fit_part(data)
        wild = self.wild_limits(data)
        bounds = self.bounds_of(data)
        return process if wild is None and bounds is None else Screened(process, data.layout, wild, bounds)

    def refit_process(self, fitted: Process, data: Trajectories) -> Process:
        if self.memorises_rows():
            return self.fit_process(data)
        return self.refit_part(fitted, self._prepared_as_member(data))

    def memorises_rows(self) -> bool:
        """Whether what a refit holds, such as a network, can remember rows. A pool then fits it anew for each block."""
        return False

    @property
    def leaderboard_name(self) -> str:
        """The name that it was given, or else its class and those of its plain settings that are not the defaults."""
        if self._name_in_pool is not None:
            return self._name_in_pool
        parameters = inspect.signature(type(self)).parameters
        settings = {name: getattr(self, name, None) for name in parameters}
        plain = {name: x for name, x in settings.items() if isinstance(x, str | int | float | tuple)}
        changed = [f"{name}={x!r}" for name, x in plain.items() if x != parameters[name].default]
        return f"{type(self).__name__}({', '.join(changed)})"

    @property
    def leaderboard_family(self) -> str:
        return self._name_in_pool or type(self).__name__

    def as_member(self, name: str) -> Self:
        """A copy to be fitted in a pool, under this name."""
        member = copy.deepcopy(self)
        member._name_in_pool = name  # noqa: SLF001
        return member

    def filters_gaps(self, process: Process) -> bool:
        """Whether a fitted process can start from a history with gaps."""
        return core_of(process).windowed if self.takes_gaps is None else self.takes_gaps

    def _usable(self, data: Trajectories) -> Trajectories:
        if self.takes_gaps is False:
            data.require_no_gaps(type(self).__name__)
        return data if self.takes_gaps else split_at_gaps(data)

    def fit(
        self, y: Any, *, dt: float | None = None, controls: Any = None, covariates: Any = None, id_column: Any = None
    ) -> Self:
        """Fit the model. If that fails, the model stays as it was.

        Args:
            y: (time, state) as a tensor, an array or any dataframe; a list of them; a `Dataset`; or an xarray object.
            dt: the time step. By default it comes from the time axis, in days for dates, or is 1.
            controls: (time, control) known inputs. Row t acts between rows t and t + 1 of `y`. Where both have
                time stamps, they are lined up by those.
            covariates: (time, covariate) known inputs that act on their own row, such as a promotion or the day's
                weather. Text and categories become indicators.
            id_column: the column that tells the series of a long table apart. A table that is indexed by id and
                time, or a dict of series, needs none.
        """
        inputs = {"controls": controls, "covariates": covariates}
        return self.fit_trajectories(*as_trajectories(y, dt=dt, **inputs, id_column=id_column))

    def fit_trajectories(self, data: Trajectories, clocks: list[Clock]) -> Self:
        """`fit`, for data that is already validated."""
        with torch.no_grad():
            with one_thread(self.is_small(data)):
                prepared = self.prepare_data(self.with_calendar(data, clocks))
            data = self._placed(prepared)
            with own_threads(self.shares_out(data)), one_thread(self.is_small(data)):
                warn_of_late_controls(data)
                return self.adopt(self._fit_core(data), data, clocks).to(prepared.states.device)

    def update(
        self, rows: Any, controls: Any = None, covariates: Any = None, *, longest_gap: float | None = None
    ) -> Self:
        """Take the rows that follow those which the model has seen. If that fails, the model stays as it was.

        Forecasts then start from the last of them. The model scores its own forecasts of the new rows, and corrects
        its spread and a pool's weights by that, with more weight on recent rows. It then conditions on the rows, with
        its hyperparameters held. A few rows wait for those two steps until more have come. It warns when a fresh fit
        is due, and keeps at most twice as many rows as it was fitted to.

        Args:
            rows: as for `fit`. Time stamps must come after the last one, and any that are skipped are gaps. For data
                with ids, give a long table or a dict with some or all of them.
            controls, covariates: beside the rows.
            longest_gap: the most steps that a stamp may come after the one before it. By default a stamp is refused
                as mistyped if it is a year ahead, or three times as many steps as the model has rows.
        """
        record = self.fitted_record()
        known = record.recent_rows().rows(record.layout, record.ids)
        return self.update_with(tails_for(record, known, rows, controls, covariates, longest_gap))

    def update_with(self, tails: dict[int, Tail]) -> Self:
        """`update`, for rows that are already validated."""
        with torch.no_grad(), evaluating(self), one_thread(self.is_small(self.fitted_record().past_rows())):
            self.keep_record(updated(self, tails))
        return self

    def conditioned(self, fitted: Process, data: Trajectories) -> Process:
        """What `update` makes of the fitted process, or of this model as a member of a pool."""
        return self.refit_part(fitted, data)

    def with_calendar(self, data: Trajectories, clocks: list[Clock]) -> Trajectories:
        """The data with whatever inputs the model takes from its dates."""
        return data

    def require_even(self, data: Trajectories) -> None:
        """Refuse uneven stamps, unless the model takes them."""
        if data.layout.timed and not self.takes_uneven:
            raise InputError(
                f"The time stamps are uneven, and {type(self).__name__} needs even steps. Use AutoForecaster or "
                f"GPForecaster (--model auto), which then fit a flow in continuous time, or resample. {ROWS_REMEDY}"
            )

    def prepare_data(self, data: Trajectories) -> Trajectories:
        """Training data on the model's device, without a graph, once it is seen that the model can take it."""
        data = data.to(data.states.device if self.device.type == "cpu" else self.device)
        self.require_even(data)
        data = data.without_masked() if self.takes_masks else data
        if self.takes_gaps is False:
            data.require_no_gaps(type(self).__name__)
        if data.has_gaps and (empty := data.states.isnan().all(0)).any():
            name = data.layout.labels()[int(empty.nonzero()[0])]
            raise InputError(f"Column {name!r} has only missing values (NaN). Drop it.")
        return data

    @torch.no_grad()
    def adopt(self, process: Process, data: Trajectories, clocks: list[Clock]) -> Self:
        """Calibrate a fitted process and make it this model's."""
        process.to(data.states.device).eval()
        calibration = self.calibration_of(process, data) if self.calibrate else None
        if self.calibrate and calibration is None:
            warn("There is too little data to leave a block out, so the intervals are not calibrated.")
        process.forget_search()
        self.keep_record(Record.of(process, calibration, data, clocks, self.bounds_of(data), self.wild_limits(data)))
        return self

    def calibration_of(self, process: Process, data: Trajectories) -> Calibration | None:
        """What held-out blocks say about a fitted process's spread."""
        return CrossValidation().calibrate(process, data, lambda part: self._refit_core(process, part), self.seed)

    def bounds_of(self, data: Trajectories) -> Tensor | None:
        """(2, state) what forecasts must keep within, if anything."""
        return None

    def guessed_bounds(self) -> list[int]:
        """The columns whose bounds came from the training data, and not from the user."""
        return []

    def wild_limits(self, data: Trajectories) -> Tensor | None:
        """(state,) how far a value in a history must stand out to be taken as a gap, if any is."""
        return None

    def fitted_as(self, kind: type[Kind]) -> Kind:
        """The fitted transition, which is known to be of this kind."""
        transition = core_of(self.fitted_record().process)
        assert isinstance(transition, kind)
        return transition

    @property
    def transition(self) -> Process | None:
        """What `fit_transition` returned, or None before `fit`."""
        return None if self.fit_record is None else self.fitted_as(Process)

    @property
    def choices(self) -> dict[str, object]:
        """What fitting chose and found, by name."""
        record = self.fitted_record()
        calibration = str(record.calibration or "none")
        guard = guard_of(record.process)
        if guard is not None and guard.escapes.skill:
            calibration += f"; the training values take over round lead {guard.escapes.skill}"
        return {**record.process.describe(), "calibration": calibration, **self._updates()}

    def _updates(self) -> dict[str, object]:
        recent = self.fitted_record().recent
        if recent is None or not recent.later:
            return {}
        return {"rows since the fit": recent.later, **({"a fresh fit is due": recent.due} if recent.due else {})}

    @property
    def leaderboard(self) -> pd.DataFrame:
        """Every candidate that fitting tried, the chosen first. It is empty for a model that has no choice to make.

        `score` is the typical held-out CRPS in training standard deviations, so lower is better. `final_score` is
        the same for the finalists, which are checked further ahead. `weight` is the share in the forecast, and
        `failure` says why a candidate could not be fitted.
        """
        columns = ["candidate", "score", "final_score", "weight", "failure"]
        return pd.DataFrame(self.fitted_record().board, columns=columns).set_index("candidate")

    def summary(self) -> str:
        """`choices` as text."""
        return "\n".join([type(self).__name__, *(f"  {name}: {value}" for name, value in self.choices.items())])

    def _regressions(self) -> list[Conditioned]:
        return [module for module in self.fitted_record().modules() if isinstance(module, Conditioned)]

    def sample_dynamics(self, n: int, seed: int | None = 0) -> Dynamics:
        """`n` posterior draws of the map from one state to the next, as a torch module.

        The draws have the posterior's spread, without the calibration that forecasts get. A model that keeps no
        posterior, such as `DMD`, repeats its one map. A pool answers with its heaviest member that has dynamics.

        Args:
            seed: the same seed gives the same draws; None gives fresh ones.
        """
        record = self.fitted_record()
        with self._gradients(False):
            return Dynamics(record, count("n", n), seed, self._refuser())

    def denoise(
        self,
        y: Any,
        controls: Any = None,
        noise: Any = None,
        *,
        covariates: Any = None,
        num_samples: int = 100,
        seed: int | None = 0,
    ) -> Any:
        """A `Forecast` of the noise-free values at the rows of `y`, gaps included. Each uses the rows on both sides.

        A pool answers with its heaviest member that has dynamics. Several series give a list, or a dict by id.

        Args:
            controls, covariates: beside `y`.
            noise: the sensors' standard deviation, as one number or one for each column. By default it is estimated.
            num_samples: of joint paths. A field or a large model has an ensemble of 40 instead.
        """
        record = self.fitted_record()
        draws = count("num_samples", num_samples, 2)
        known = record.clock if record.clock.stamped or record.layout.timed else None
        data, clocks = as_trajectories(y, controls=controls, covariates=covariates, like=record.layout, clock=known)
        data = data.to(self.device)
        levels = None if noise is None else noise_for("noise", check_noise("noise", noise, []), data)
        results = []
        with self._gradients(False), one_thread(self.is_small(data)):
            for span, clock in zip(data.spans(), clocks, strict=True):
                rows = data.select((span.start, span.stop))
                results.append(as_forecast(record, denoised_paths(record, rows, levels, draws, seed), rows, clock))
        if data.ids is not None:
            return Forecasts(zip(data.ids, results, strict=True))
        return results if len(results) > 1 else results[0]

    def _refuser(self) -> str | None:
        """The model's name, if it cannot start from a history with gaps."""
        return None if self.filters_gaps(self.fitted_record().process) else type(self).__name__

    def compile(self) -> None:
        """Does nothing: the kernels are fused without it."""
        self.require_fitted()

    @contextmanager
    def _gradients(self, wanted: bool) -> Iterator[None]:
        with torch.set_grad_enabled(wanted), evaluating(self), ExitStack() as stack:
            for module in self._regressions():
                stack.enter_context(module.tracking_gradients()) if wanted else module.require_fitted()
            yield

    def forecast(
        self,
        steps: int,
        history: Any = None,
        controls: Any = None,
        num_samples: int = 100,
        seed: int | None = 0,
        *,
        covariates: Any = None,
        history_controls: Any = None,
        history_covariates: Any = None,
        keep_samples: bool = True,
        differentiable: bool = False,
    ) -> Any:
        """The `Forecast` of the next `steps` snapshots. For data with ids it is `Forecasts`, a dict with one for each.

        Args:
            history: observations up to a new origin, without a refit. By default, the training data.
            controls: (steps, control). Row 0 acts between the origin and the first step. A table with time stamps
                is lined up by them, and the origin's row may then be left to the history.
            num_samples: how many chains to run.
            seed: the same seed gives the same samples; None gives fresh ones.
            covariates: (steps, covariate), a row for each step. A table with time stamps is lined up by them.
            history_controls, history_covariates: the inputs beside `history`, which let the model filter it.
            keep_samples: False keeps only the mean, standard deviation and fixed quantiles.
            differentiable: keep the graph, to the history, the controls and the model's parameters.
        """
        pasts = read_histories(self.fitted_record(), history, history_controls, history_covariates)
        options = {"keep_samples": keep_samples, "differentiable": differentiable, "new": self._examines(history)}
        futures = self._for_each(pasts, controls, covariates)
        results = self.forecast_from([*pasts.values()], steps, futures, num_samples, seed, **options)
        return results[0] if None in pasts else Forecasts(zip(pasts, results, strict=True))

    def _examines(self, history: Any) -> bool:
        """Whether the model is tried on a history's last steps. For the training rows, only if that is cheap."""
        record = self.fitted_record()
        limits = (record.calibration or Calibration()).limits
        are_all_new = record.recent is not None and record.recent.later >= limits.recent_steps
        return history is not None or (len(record.scale) <= SMALL_WIDTH and (limits.examines_training or are_all_new))

    def try_forecast(self) -> Tensor:
        """The samples of a short forecast with the last inputs, which show that a loaded model's parts fit together."""
        record = self.fitted_record()
        history = [*read_histories(record, None, None).values()][-1]
        held = history.rows.controls[-1].view(1, len(record.layout.input_labels()) + record.layout.timed)
        return self.forecast_from([history], 2, [Timed(held.repeat(2, 1))], 4, 0, new=self._examines(None))[0].samples

    def _for_each(self, pasts: dict[Any, History], controls: Any, covariates: Any) -> list[Future]:
        def split(name: str, inputs: Any) -> list[Any]:
            if None in pasts or inputs is None:
                return [inputs] * len(pasts)
            return by_id(name, inputs, list(pasts), self.fitted_record().layout.id_column)

        return list(map(Future, split("controls", controls), split("covariates", covariates)))

    def forecast_at(
        self,
        times: Any,
        history: Any = None,
        controls: Any = None,
        num_samples: int = 100,
        seed: int | None = 0,
        *,
        covariates: Any = None,
        history_controls: Any = None,
        history_covariates: Any = None,
    ) -> Any:
        """The forecast at some increasing time stamps after the origin, even or not.

        A model that was fitted to uneven stamps integrates to each of them, and takes a row of `controls` for the
        stretch before each, and of `covariates` for each. Any other forecasts its own steps, with inputs for those,
        and interpolates. The other arguments are those of `forecast`.
        """
        pasts = read_histories(self.fitted_record(), history, history_controls, history_covariates)
        results = Forecasts()
        for (key, past), driving in zip(pasts.items(), self._for_each(pasts, controls, covariates), strict=True):
            stamps, ahead, driving = plan_steps(self.fitted_record(), past, times, driving)
            steps = math.ceil(ahead[-1])
            (result,) = self.forecast_from([past], steps, [driving], num_samples, seed, new=self._examines(history))
            results[key] = resampled(result, stamps, ahead)
        return results.get(None, results)

    def forecast_many(
        self,
        steps: int,
        histories: Sequence[Any] | Mapping[Any, Any],
        controls: Any = None,
        num_samples: int = 100,
        seed: int | None = 0,
        *,
        covariates: Any = None,
        history_controls: Any = None,
        history_covariates: Any = None,
        keep_samples: bool = True,
        differentiable: bool = False,
    ) -> Any:
        """A `Forecast` from the end of each history, in one batched rollout.

        Args:
            histories: a list or a dict of histories, of any lengths. The forecasts come back in the same container.
            controls, covariates, history_controls, history_covariates: a list or a dict like `histories`, with an
                array for each.
            num_samples, seed, keep_samples, differentiable: as for `forecast`.
        """
        if not isinstance(histories, list | tuple | Mapping):
            raise InputError(f"histories must be a list or a dict of histories; got {type(histories).__name__}.")
        record = self.fitted_record()
        future = list(
            map(Future, _beside("controls", controls, histories), _beside("covariates", covariates, histories))
        )
        past = {"histories": histories, "history_controls": history_controls, "history_covariates": history_covariates}
        given = [_beside(name, items, histories) for name, items in past.items()]
        pasts = [[*read_histories(record, *pair).values()][-1] for pair in zip(*given, strict=True)]
        options = {"keep_samples": keep_samples, "differentiable": differentiable}
        results = self.forecast_from(pasts, steps, future, num_samples, seed, **options) if pasts else []
        if isinstance(histories, Mapping):
            return Forecasts(zip(histories, results, strict=True))
        return tuple(results) if isinstance(histories, tuple) else results

    def forecast_from(
        self,
        histories: list[History],
        steps: int,
        futures: Sequence[Future | Timed],
        num_samples: int,
        seed: int | None,
        *,
        keep_samples: bool = True,
        differentiable: bool = False,
        new: bool = True,
    ) -> list[Forecast]:
        """`forecast_many`, for histories that are already validated. `new` ones are checked against the model."""
        record = self.fitted_record()
        steps = count("steps", steps)
        chains = count("num_samples", num_samples)
        what = "A forecast" if len(histories) == 1 else f"A batch of {len(histories):,} forecasts"
        require_memory(
            len(histories) * values_needed(record, steps, chains, keep_samples),
            f"{what} of {steps:,} steps with {chains:,} samples",
            "Use fewer steps or samples, or keep_samples=False.",
            self.device,
        )
        small = len(histories) * chains * len(record.scale) <= SMALL_STEP
        with self._gradients(differentiable), one_thread(small):
            future = torch.stack([future_of(record, *pair, steps) for pair in zip(histories, futures, strict=True)])
            if new and keep_samples and not differentiable:
                denoised = [denoised_histories(record, history, chains, seed) for history in histories]
                if any(denoised):
                    return self._from_denoised(histories, denoised, future, chains, seed)
            with one_thread(len(histories) * len(record.scale) <= SMALL_STEP):
                origin, surprise = filter_histories(record, histories, self._refuser(), examine=new)
            check_controls(record, future)
            options = RandomSource(seed, self.device).seed, differentiable, bounds_after(record, histories)
            request = Request(record, origin, future, surprise, chains, *options)
            results = forecasts(request, histories, keep_samples)
            check_zero_bounds(request, results, self.guessed_bounds())
            return results

    def _from_denoised(
        self,
        histories: list[History],
        denoised: list[list[History] | None],
        future: Tensor,
        chains: int,
        seed: int | None,
    ) -> list[Forecast]:
        """Groups of chains start from different draws of each history that was denoised."""
        warn("The history no longer resembles the training data: it is far noisier, so it has been denoised first.")
        results = []
        for history, draws, controls in zip(histories, denoised, future, strict=True):
            starts = draws or [history]
            each = -(-chains // len(starts))
            made = self.forecast_from(starts, len(controls), [Timed(controls)] * len(starts), each, seed, new=False)
            results.append(merged(made, history, chains))
        return results


def _beside(name: str, items: Any, histories: Sequence[Any] | Mapping[Any, Any]) -> list[Any]:
    """One item for each history, in their order."""
    if items is None:
        return [None] * len(histories)
    if isinstance(histories, Mapping):
        if not isinstance(items, Mapping) or histories.keys() - items.keys():
            raise InputError(f"{name} must be a dict with an entry for each key of histories.")
        return [items[key] for key in histories]
    if not isinstance(items, list | tuple) or len(items) != len(histories):
        raise InputError(f"{name} must be a list with an entry for each of the {len(histories)} histories.")
    return list(items)


def named(models: Any) -> dict[str, Forecaster]:
    """One forecaster, a list or a dict of them, as a dict."""
    if not isinstance(models, Mapping):
        listed = list(models) if isinstance(models, Sequence) else [models]
        names = [type(model).__name__ for model in listed]
        unique = [f"{name} {k + 1}" if names.count(name) > 1 else name for k, name in enumerate(names)]
        models = dict(zip(unique, listed, strict=True))
    if not models or not all(isinstance(model, Forecaster) for model in models.values()):
        raise InputError("model must be a forecaster such as GPForecaster(), or a list or dict of them.")
    return dict(models)
