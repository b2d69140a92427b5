"""Rolling-origin evaluation of several models side by side."""

import copy
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import TYPE_CHECKING, Any, NamedTuple

import pandas as pd
import torch
from torch import Tensor

from ..core.forecast import Forecast
from ..core.scores import aligned_truth, pointwise_scores
from ..data.clock import Clock
from ..data.inputs import as_trajectories
from ..data.month_days import has_month_days, with_month_days
from ..data.trajectories import Trajectories, moments, nonzero, thin_to
from ..support.checks import count, probability, require_memory
from ..support.errors import InputError
from ..support.files import PathName, atomic
from ..support.progress import progress
from ..support.random import derived_seed
from .baselines import Climatology, Persistence
from .fitting import fit_trajectories
from .forecaster import Forecaster, name_models
from .histories import history_at
from .joining import Tail
from .prediction import forecast_from
from .record import record_of
from .request import CHAIN_VALUES, values_needed
from .stamps import Timed
from .updating import update_model

if TYPE_CHECKING:
    from matplotlib.figure import Figure

LEVELS = (0.1, 0.2, 0.3, 0.4, 0.5, 0.6, 0.7, 0.8, 0.9, 0.95)
#: Origins are forecast together, until their samples come to this many values.
BATCH_VALUES = 2**25


@dataclass(frozen=True, eq=False, repr=False)
class Backtest:
    """Scores on held-out rows, in training standard deviations so that coordinates weigh equally.

    Attributes:
        scores: one row for each model: rmse, spread, coverage, interval_length, crps,
            interval_score, and the mean reliable_steps.
        by_lead: the same but for reliable_steps, indexed by model and lead.
        coverage: the share covered at each nominal level, with a column for each model.
        leaderboards: each model's `leaderboard`, where it had a choice.
        examples: each model's forecast from the last origin, with the truth.

    Examples:
        >>> result = uq.backtest(uq.DMD(), uq.systems.lorenz63(200), steps=5, origins=4)
        >>> len(result.by_lead.loc["DMD"])
        5
        >>> result.to_html("report.html")
    """

    scores: pd.DataFrame
    by_lead: pd.DataFrame
    coverage: pd.DataFrame
    leaderboards: dict[str, pd.DataFrame] = field(default_factory=dict)
    examples: dict[str, tuple[Forecast, Tensor]] = field(default_factory=dict)

    def __repr__(self) -> str:
        return str(self.scores.to_string(float_format="{:.3g}".format))

    def plot(self, ax: Any = None) -> "Figure":
        """Plot coverage against nominal level, and error against claimed spread; see `plots.backtest`.

        Returns:
            The figure.
        """
        from .. import plots

        return plots.backtest(self, ax=ax)

    def to_html(self, path: PathName) -> None:
        """Write one self-contained page: the scores, forecasts, error by lead, coverage and leaderboards."""
        from ..report import page

        with atomic(path) as temporary:
            temporary.write_text(page(self), encoding="utf-8")


class _Run(NamedTuple):
    """One model's results. In `by_lead`, rmse and spread are still squared."""

    by_lead: pd.DataFrame
    coverage: list[float]
    reliable_steps: float
    leaderboard: pd.DataFrame
    example: tuple[Forecast, Tensor]


def backtest(
    model: Forecaster | Sequence[Forecaster] | Mapping[str, Forecaster],
    y: Any,
    steps: int,
    *,
    dt: float | None = None,
    controls: Any = None,
    covariates: Any = None,
    id_column: Any = None,
    train: float = 0.6,
    origins: int = 10,
    refit: bool = False,
    baselines: bool = True,
    level: float = 0.95,
    num_samples: int = 100,
    seed: int = 0,
    update: bool = False,
) -> Backtest:
    """Fit copies of the models to the first part of `y`, and forecast from evenly spaced later origins.

    Args:
        model: one forecaster, a list, or a dict by name. They are left as they are.
        train: the share of the rows before the first origin.
        refit: fit again at each origin, on all the rows before it.
        update: give the models the rows between the origins, by `Forecaster.update`.
        baselines: add "persistence" and "climatology".

    Returns:
        The scores of each model, and of the naive forecasts unless `baselines` is False.

    Examples:
        >>> result = uq.backtest(uq.DMD(), uq.systems.lorenz63(200), steps=5, origins=4)
        >>> list(result.scores.index)
        ['persistence', 'climatology', 'DMD']
    """
    steps = count("steps", steps)
    if refit and update:
        raise InputError("refit and update are two ways to use the later rows. Choose one.")
    require_memory(CHAIN_VALUES * count("num_samples", num_samples), f"{num_samples:,} samples", "Use fewer.")
    later = "refit" if refit else "update" if update else None
    models = name_models(model)
    as_stamped = all(each._takes_any_stamps for each in models.values())
    if baselines:
        models = {"persistence": Persistence(), "climatology": Climatology(calibrate=False)} | models
    data, clocks = as_trajectories(
        y, dt=dt, controls=controls, covariates=covariates, id_column=id_column, as_stamped=as_stamped
    )
    data = data.without_masked()
    cut = int(probability("train", train) * len(data))
    rows = data.origins(1, steps, complete=False)
    # An origin has a usable past: it is well into its trajectory.
    rows = rows[(rows >= cut - 1) & (data.depths[rows] >= min(cut - 1, min(data.lengths) // 3))]
    readings = (~data.states.isnan()).any(1).cumsum(0)
    rows = rows[readings[rows + steps] > readings[rows]]  # there is something to score
    if cut < 1 or not len(rows):
        raise InputError(
            f"Too few rows: after training on {cut} of {len(data)} rows, no origin has {steps} rows to score. "
            "Lower steps or train."
        )
    starts = thin_to(rows, count("origins", origins)).tolist()
    results = {
        name: _run(
            copy.deepcopy(each), data, clocks, cut, starts, steps, later, probability("level", level), num_samples, seed
        )
        for name, each in models.items()
    }
    by_lead = pd.concat({name: result.by_lead for name, result in results.items()}, names=["model", "lead"])
    scores = by_lead.groupby("model", sort=False).mean()
    for table in (by_lead, scores):
        table[["rmse", "spread"]] **= 0.5
    scores["reliable_steps"] = [result.reliable_steps for result in results.values()]
    coverage = pd.DataFrame({name: result.coverage for name, result in results.items()}, pd.Index(LEVELS, name="level"))
    boards = {name: result.leaderboard for name, result in results.items() if len(result.leaderboard)}
    return Backtest(scores, by_lead, coverage, boards, {name: result.example for name, result in results.items()})


def _clocks_until(data: Trajectories, clocks: list[Clock], rows: int) -> list[Clock]:
    """The clocks of the trajectories that the first rows reach."""
    last = int(data.owners[rows - 1])
    back = int(data.remaining[rows - 1])
    if not has_month_days(clocks[last]):  # only those are read
        return [*clocks[:last], Clock.counting(data.lengths[last] - back, data.layout.dt)]
    stamp = clocks[last].stamps(-back, 1 - back)[0]
    return [*clocks[:last], replace(clocks[last], last=str(stamp))]


def _update(model: Forecaster, data: Trajectories, clock: Clock, start: int, stop: int) -> None:
    states, controls = (x.to(model.device) for x in (data.states[start:stop], data.controls[start - 1 : stop]))
    update_model(model, {len(record_of(model).recent_rows().lengths) - 1: Tail(states, controls, clock)})


def _forecasts(
    model: Forecaster,
    data: Trajectories,
    clocks: list[Clock],
    cut: int,
    origins: list[int],
    steps: int,
    later: str | None,
    num_samples: int,
    seed: int,
) -> Iterator[Forecast]:
    """The forecast from each origin. `later` says what is done with the rows after the first fit."""
    done = 0
    rows = 0
    while done < len(origins):
        # `update` continues one series, so a later one begins with a fit.
        is_next_series = later == "update" and bool(data.owners[origins[done]] != data.owners[max(rows, cut) - 1])
        if later == "refit" or is_next_series or not done:
            rows = origins[done] + 1 if later == "refit" or is_next_series else cut
            fit_trajectories(model, data.select((0, rows)), _clocks_until(data, clocks, rows))
            driven = with_month_days(data, clocks, record_of(model).layout.month_days)
        if later == "update" and rows <= origins[done]:
            _update(model, driven, _clocks_until(data, clocks, origins[done] + 1)[-1], rows, origins[done] + 1)
            rows = origins[done] + 1
        needed = values_needed(record_of(model), steps, num_samples, True)
        room = 1 if later else max(1, int(BATCH_VALUES // needed))
        batch = origins[done : done + room]
        record = record_of(model)
        histories = [history_at(record, driven, origin) for origin in batch]
        future = [Timed(driven.controls[origin : origin + steps].to(model.device)) for origin in batch]
        yield from forecast_from(model, histories, steps, future, num_samples, derived_seed(seed, "origin", done))
        done += len(batch)


def _run(
    model: Forecaster,
    data: Trajectories,
    clocks: list[Clock],
    cut: int,
    origins: list[int],
    steps: int,
    later: str | None,
    level: float,
    num_samples: int,
    seed: int,
) -> _Run:
    leads: list[dict[str, Tensor]] = []
    covered = []
    claimed = []
    unit = nonzero(moments(data.states[:cut])[1])
    made = _forecasts(model, data, clocks, cut, origins, steps, later, count("num_samples", num_samples), seed)
    for origin, forecast in zip(origins, progress(made, "Backtesting", len(origins)), strict=True):
        truth = aligned_truth(forecast, data.layout.restore(data.states[origin + 1 : origin + 1 + steps]))
        unit = unit.to(truth.device)
        scores = pointwise_scores(forecast, truth, level)
        squares = {"rmse": scores.pop("squared_error"), "spread": forecast.distribution.std.square()}
        relative = {name: value / unit.square() for name, value in squares.items()}
        relative |= {name: value if name == "coverage" else value / unit for name, value in scores.items()}
        leads.append({name: value.nanmean(1) for name, value in relative.items()})
        bounds = forecast.distribution.quantiles([(1 + sign * nominal) / 2 for sign in (-1, 1) for nominal in LEVELS])
        inside = (bounds[: len(LEVELS)] <= truth) & (truth <= bounds[len(LEVELS) :])
        covered.append(inside.sum((1, 2)) / (~truth.isnan()).sum())
        claimed.append(forecast.reliable_steps())
    means = {name: torch.stack([lead[name] for lead in leads]).nanmean(0).tolist() for name in leads[0]}
    return _Run(
        pd.DataFrame(means, range(1, steps + 1)),
        torch.stack(covered).nanmean(0).tolist(),
        sum(claimed) / len(claimed),
        model.leaderboard,
        (forecast, data.layout.restore(truth)),
    )
