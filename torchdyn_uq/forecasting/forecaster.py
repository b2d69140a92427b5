"""What all forecasters share: validation, calibration and the calls that users make."""

import math
from collections.abc import Iterable, Mapping, Sequence
from functools import partial
from typing import Any, Self, TypeVar

import pandas as pd
from torch import Tensor

from ..core.forecast import Forecast, Forecasts
from ..core.policy import Calibration
from ..core.process import Process
from ..core.wrapper import core_of, map_core
from ..data.clock import Clock
from ..data.controls import Future
from ..data.inputs import as_trajectories, by_id
from ..data.noise_levels import check_noise, noise_for
from ..data.readings import without_residue
from ..data.trajectories import Trajectories
from ..selection.calibration import CrossValidation
from ..selection.folds import LARGE_FIELD
from ..support.checks import choice, count
from ..support.errors import InputError
from ..support.precision import in_ordinary_mode
from ..support.threads import one_thread
from ..wrappers.escapes import guard_escapes, guard_of
from .denoising import as_forecast, sample_noise_free, widen_in_gaps
from .dynamics import Dynamics
from .fitting import fit_trajectories, recalibrate_model, refit_part, require_even, usable_rows
from .histories import History, read_histories
from .joining import tails_for
from .out_of_core import Compression, blocked_dataset, fit_in_blocks
from .placement import Placed
from .prediction import examines, forecast_from, gap_refuser, tracking_gradients
from .record import record_of
from .stamps import plan_steps, resample_forecast
from .updating import update_model

Kind = TypeVar("Kind", bound=Process)


class Forecaster(Placed):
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

    Examples:
        >>> class Drift(uq.Transition):
        ...     def forward(self, window, control):
        ...         return window[:, -1] + 1, torch.ones_like(window[:, -1])
        >>> class DriftForecaster(uq.Forecaster):
        ...     def fit_transition(self, data):
        ...         return Drift()
        >>> DriftForecaster(calibrate=False).fit(torch.arange(20.0)).forecast(2).plug_in.flatten().tolist()
        [20.0, 21.0]
    """

    takes_gaps: bool | None = None
    takes_masks = takes_uneven = False
    _is_pool_member = _is_steady = _keeps_counts = _takes_any_stamps = False

    def __init__(self, *, calibrate: bool = True, seed: int = 0) -> None:
        super().__init__()
        self.calibrate = bool(calibrate)
        self.seed = count("seed", seed, 0)

    def fit_transition(self, data: Trajectories) -> Process:
        """Learn the one-step map from validated data.

        Returns:
            A fitted `Transition`. See `Forecaster` for an example.
        """
        raise NotImplementedError(f"{type(self).__name__} must define fit_transition(data).")

    def refit_transition(self, fitted: Process, data: Trajectories) -> Process:
        """Learn the map again from part of the data, for calibration.

        Returns:
            What the transition's `refit` gives, or else a new fit.
        """
        again = fitted.refit(data)
        return self.fit_transition(data) if again is None else again

    def variants(self, data: Trajectories, fitted: Process) -> Iterable[Any]:
        """Propose other models to try, while this one does well in the search of an `AutoForecaster`.

        Returns:
            Unfitted forecasters or candidates, the most promising first.
        """
        return ()

    def _prepare_trajectories(self, data: Trajectories) -> Trajectories:
        """Move the training rows to the model's device, once it is seen that the model can take them."""
        data = data.to(data.states.device if self.device.type == "cpu" else self.device)
        require_even(self, data)
        data = data.without_masked() if self.takes_masks else data
        if self.takes_gaps is False:
            data.require_no_gaps(type(self).__name__)
        if data.has_gaps and (empty := data.states.isnan().all(0)).any():
            name = data.layout.labels()[int(empty.nonzero()[0])]
            raise InputError(f"Column {name!r} has only missing values (NaN). Drop it.")
        return without_residue(data)

    def _add_calendar_inputs(self, data: Trajectories, clocks: list[Clock]) -> Trajectories:
        """Add whatever inputs the model takes from the dates."""
        return data

    def _fit_core(self, data: Trajectories) -> Process:
        """Call `fit_transition` where the fit is to run, with gaps and escapes dealt with."""
        placed = self._move_for_fit(data)
        return map_core(self.fit_transition(usable_rows(self, placed)), placed, self._add_guards).to(data.states.device)

    def _add_guards(self, transition: Process, data: Trajectories) -> Process:
        """Wrap a fitted transition in whatever guards its chains."""
        return guard_escapes(transition, data)

    def _find_calibration(self, process: Process, data: Trajectories) -> Calibration | None:
        """Find what held-out blocks say about a fitted process's spread."""
        return CrossValidation().calibrate(process, data, partial(refit_part, self, process), self.seed)

    def _find_calibration_again(self, process: Process, data: Trajectories) -> Calibration | None:
        """Find it for a process whose parts have changed since its fit."""
        return self._find_calibration(process, data)

    def _condition_process(self, fitted: Process, data: Trajectories) -> Process:
        """Condition the fitted process on the rows of an update."""
        return refit_part(self, fitted, data)

    def _plan_compression(self) -> Compression | None:
        """Say how the model is fitted to snapshots that are too large to load, if it can be."""
        return None

    def _memorises_rows(self) -> bool:
        """Whether what a refit holds, such as a network, can remember rows. A pool then fits it anew for each block."""
        return False

    def _bounds_of(self, data: Trajectories) -> Tensor | None:
        """Return the (2, state) bounds that forecasts must keep within, if any."""
        return None

    def _guessed_bounds(self) -> list[int]:
        """List the columns whose bounds came from the training data, and not from the user."""
        return []

    def _checks_readings(self, data: Trajectories) -> bool:
        """Whether bad readings are sought in such data."""
        return not data.layout.is_complex and data.states.shape[1] <= LARGE_FIELD

    def _wild_limits(self, data: Trajectories) -> Tensor | None:
        """Return how far a value in a history must stand out to be taken as a gap, (state,), if any is."""
        return None

    def _check_forecasts(self, forecasts: list[Forecast]) -> None:
        """Warn of, or refuse, forecasts that went wrong in a way that only this model knows."""

    @in_ordinary_mode
    def fit(
        self, y: Any, *, dt: float | None = None, controls: Any = None, covariates: Any = None, id_column: Any = None
    ) -> Self:
        """Fit the model. If that fails, the model stays as it was.

        Args:
            y: (time, state) as a tensor, an array or any dataframe; a list of them; a `Dataset`; or an xarray object.
                The DMD family and `PODForecaster` read a large dask array in blocks.
            dt: the time step. By default it comes from the time axis, in days for dates, or is 1.
            controls: (time, control) known inputs. Row t acts between rows t and t + 1 of `y`. Where both have
                time stamps, they are lined up by those.
            covariates: (time, covariate) known inputs that act on their own row, such as a promotion or the day's
                weather. Text and categories become indicators.
            id_column: the column that tells the series of a long table apart. A table that is indexed by id and
                time, or a dict of series, needs none.

        Returns:
            The model itself.

        Examples:
            >>> model = uq.DMD().fit(uq.systems.lorenz63(100), dt=0.01)
        """
        inputs = {"controls": controls, "covariates": covariates}
        blocked = blocked_dataset(y)
        if blocked is not None and (plan := self._plan_compression()) is not None:
            self._keep_record(fit_in_blocks(self, blocked, plan, dt=dt, **inputs, id_column=id_column))
            return self
        return fit_trajectories(
            self, *as_trajectories(y, dt=dt, **inputs, id_column=id_column, as_stamped=self._takes_any_stamps)
        )

    @in_ordinary_mode
    def update(
        self,
        rows: Any,
        controls: Any = None,
        covariates: Any = None,
        *,
        longest_gap: float | None = None,
        outliers: str | None = "auto",
    ) -> Self:
        """Take the rows that follow those which the model has seen. If that fails, the model stays as it was.

        Forecasts then start from the last of them. The model scores its own forecasts of the new rows, and corrects
        its spread and a pool's weights by that, with more weight on recent rows. It then conditions on the rows, with
        its hyperparameters held. A few rows wait for those two steps until more have come. It warns when a fresh fit
        is due, and keeps at most twice as many rows as it was fitted to.

        Args:
            rows: as for `fit`, or one plain row. Time stamps must come after the last one, and any that are skipped
                are gaps. For data with ids, give a long table or a dict with some or all of them.
            controls, covariates: beside the rows.
            longest_gap: the most steps that a stamp may come after the one before it. By default a stamp is refused
                as mistyped if it is a year ahead, or three times as many steps as the model has rows.
            outliers: "auto" takes isolated wild values, and codes such as −999, as gaps, and warns. None keeps them.

        Returns:
            The model itself.

        Examples:
            >>> y = uq.systems.lorenz63(105)
            >>> model = uq.DMD().fit(y[:100]).update(y[100:])
            >>> model.choices["rows since the fit"]
            5
        """
        record = record_of(self)
        known = record.recent_rows().rows(record.layout, record.ids)
        screen = outliers is not None and bool(choice("outliers", outliers, ["auto"]))
        update_model(self, tails_for(record, known, rows, controls, covariates, longest_gap), screen=screen)
        return self

    @in_ordinary_mode
    def recalibrate(self) -> Self:
        """Calibrate the spread again, after you have trained the model's parts. If that fails, it stays as it was.

        Its hyperparameters and networks are held, and so are a pool's weights. It uses the rows that the model holds.

        Returns:
            The model itself.

        Examples:
            >>> model = uq.GPForecaster(feature_map=uq.MLP(3, 3)).fit(uq.systems.lorenz63(60))
            >>> _ = model.gp.feature_map.direct.weight.data.mul_(1.1)
            >>> forecast = model.recalibrate().forecast(5)
        """
        with tracking_gradients(self, False):
            recalibrate_model(self)
        return self

    def _fitted_as(self, kind: type[Kind]) -> Kind:
        """The fitted transition, which is known to be of this kind."""
        transition = core_of(record_of(self).process)
        assert isinstance(transition, kind)
        return transition

    @property
    def transition(self) -> Process | None:
        """What `fit_transition` returned, or None before `fit`."""
        return None if self.fit_record is None else self._fitted_as(Process)

    @property
    def choices(self) -> dict[str, object]:
        """What fitting chose and found, by name."""
        record = record_of(self)
        calibration = str(record.calibration or "none")
        guard = guard_of(record.process)
        if guard is not None and guard.escapes.skill:
            calibration += f"; the training values take over round lead {guard.escapes.skill}"
        return {**record.process.describe(), "calibration": calibration, **self._updates()}

    def _updates(self) -> dict[str, object]:
        recent = record_of(self).recent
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
        return pd.DataFrame(record_of(self).board, columns=columns).set_index("candidate")

    def summary(self) -> str:
        """Describe the fit.

        Returns:
            The class's name, and a line for each of `choices`.

        Examples:
            >>> uq.DMD().fit(uq.systems.lorenz63(100)).summary().splitlines()[0]
            'DMD'
        """
        return "\n".join([type(self).__name__, *(f"  {name}: {value}" for name, value in self.choices.items())])

    @in_ordinary_mode
    def sample_dynamics(self, n: int, seed: int | None = 0) -> Dynamics:
        """Draw the map from one state to the next from its posterior, `n` times.

        The draws have the posterior's spread, without the calibration that forecasts get. A model that keeps no
        posterior, such as `DMD`, repeats its one map. A pool answers with its heaviest member that has dynamics.

        Args:
            seed: the same seed gives the same draws; None gives fresh ones.

        Returns:
            The draws, as a torch module.

        Examples:
            >>> f = uq.BayesianDMD().fit(uq.systems.lorenz63(100)).sample_dynamics(20)
            >>> f(f.start()).shape
            torch.Size([20, 1, 3])
        """
        record = record_of(self)
        with tracking_gradients(self, False):
            return Dynamics(record, count("n", n), seed, gap_refuser(self))

    @in_ordinary_mode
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
        """Estimate the noise-free values at the rows of `y`, gaps included. Each uses the rows on both sides.

        A pool answers with its heaviest member that has dynamics.

        Args:
            controls, covariates: beside `y`.
            noise: the sensors' standard deviation, as one number or one for each column. By default it is estimated.
            num_samples: of joint paths. A field or a large model has an ensemble of 40 instead.

        Returns:
            A `Forecast` with a step for each row. Several series give a list, or a dict by id.

        Examples:
            >>> y = uq.systems.lorenz63(100)
            >>> model = uq.DMD().fit(y)
            >>> y[50] = torch.nan
            >>> model.denoise(y, noise=0.1).mean.isnan().any()
            tensor(False)
        """
        record = record_of(self)
        draws = count("num_samples", num_samples, 2)
        known = record.clock if record.clock.stamped or record.layout.timed else None
        data, clocks = as_trajectories(y, controls=controls, covariates=covariates, like=record.layout, clock=known)
        data = data.to(self.device)
        levels = None if noise is None else noise_for("noise", check_noise("noise", noise, []), data)
        results = []
        with tracking_gradients(self, False), one_thread(self._is_small(data)):
            for span, clock in zip(data.spans(), clocks, strict=True):
                rows = data.select((span.start, span.stop))
                paths = widen_in_gaps(record, sample_noise_free(record, rows, levels, draws, seed), rows)
                results.append(as_forecast(record, paths, rows, clock))
        if data.ids is not None:
            return Forecasts(zip(data.ids, results, strict=True))
        return results if len(results) > 1 else results[0]

    def compile(self) -> None:
        """Do nothing: the kernels are fused without it."""
        self.require_fitted()

    @in_ordinary_mode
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
        """Forecast the next `steps` rows.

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

        Returns:
            A `Forecast`. For data with ids it is `Forecasts`, a dict with one for each.

        Examples:
            >>> y = uq.systems.lorenz63(120)
            >>> model = uq.DMD().fit(y[:100])
            >>> model.forecast(10).mean.shape
            torch.Size([10, 3])
            >>> later = model.forecast(10, history=y[:110])
        """
        pasts = read_histories(record_of(self), history, history_controls, history_covariates)
        options = {"keep_samples": keep_samples, "differentiable": differentiable, "new": examines(self, history)}
        futures = self._for_each(pasts, controls, covariates)
        results = forecast_from(self, [*pasts.values()], steps, futures, num_samples, seed, **options)
        return results[0] if None in pasts else Forecasts(zip(pasts, results, strict=True))

    def _for_each(self, pasts: dict[Any, History], controls: Any, covariates: Any) -> list[Future]:
        def split(name: str, inputs: Any) -> list[Any]:
            if None in pasts or inputs is None:
                return [inputs] * len(pasts)
            return by_id(name, inputs, list(pasts), record_of(self).layout.id_column)

        return list(map(Future, split("controls", controls), split("covariates", covariates)))

    @in_ordinary_mode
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
        """Forecast at some increasing time stamps after the origin, even or not.

        A model that was fitted to uneven stamps integrates to each of them, and takes a row of `controls` for the
        stretch before each, and of `covariates` for each. Any other forecasts its own steps, with inputs for those,
        and interpolates. The other arguments are those of `forecast`.

        Returns:
            A `Forecast` with a step for each stamp, or `Forecasts` for data with ids.

        Examples:
            >>> model = uq.DMD().fit(uq.systems.lorenz63(100), dt=0.01)
            >>> model.forecast_at([1.0, 1.025]).mean.shape
            torch.Size([2, 3])
        """
        pasts = read_histories(record_of(self), history, history_controls, history_covariates)
        results = Forecasts()
        for (key, past), driving in zip(pasts.items(), self._for_each(pasts, controls, covariates), strict=True):
            stamps, ahead, driving = plan_steps(record_of(self), past, times, driving)
            steps = math.ceil(ahead[-1])
            (result,) = forecast_from(self, [past], steps, [driving], num_samples, seed, new=examines(self, history))
            results[key] = resample_forecast(result, stamps, ahead)
        return results.get(None, results)

    @in_ordinary_mode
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
        """Forecast from the end of each history, in one batched rollout.

        Args:
            histories: a list or a dict of histories, of any lengths.
            controls, covariates, history_controls, history_covariates: a list or a dict like `histories`, with an
                array for each.
            num_samples, seed, keep_samples, differentiable: as for `forecast`.

        Returns:
            A `Forecast` for each history, in the same kind of container.

        Examples:
            >>> y = uq.systems.lorenz63(120)
            >>> forecasts = uq.DMD().fit(y[:100]).forecast_many(5, {"early": y[:105], "late": y[:115]})
            >>> list(forecasts)
            ['early', 'late']
        """
        if not isinstance(histories, list | tuple | Mapping):
            raise InputError(f"histories must be a list or a dict of histories; got {type(histories).__name__}.")
        record = record_of(self)
        future = list(
            map(Future, _beside("controls", controls, histories), _beside("covariates", covariates, histories))
        )
        past = {"histories": histories, "history_controls": history_controls, "history_covariates": history_covariates}
        given = [_beside(name, items, histories) for name, items in past.items()]
        pasts = [[*read_histories(record, *pair).values()][-1] for pair in zip(*given, strict=True)]
        options = {"keep_samples": keep_samples, "differentiable": differentiable}
        results = forecast_from(self, pasts, steps, future, num_samples, seed, **options) if pasts else []
        if isinstance(histories, Mapping):
            return Forecasts(zip(histories, results, strict=True))
        return tuple(results) if isinstance(histories, tuple) else results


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


def name_models(models: Any) -> dict[str, Forecaster]:
    """Turn one forecaster, a list or a dict of them into a dict by name."""
    if not isinstance(models, Mapping):
        listed = list(models) if isinstance(models, Sequence) else [models]
        names = [type(model).__name__ for model in listed]
        unique = [f"{name} {k + 1}" if names.count(name) > 1 else name for k, name in enumerate(names)]
        models = dict(zip(unique, listed, strict=True))
    if not models or not all(isinstance(model, Forecaster) for model in models.values()):
        raise InputError("model must be a forecaster such as GPForecaster(), or a list or dict of them.")
    return dict(models)
