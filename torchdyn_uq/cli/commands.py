"""What the forecast, fit, update and backtest commands do."""

import inspect
import sys
from argparse import Namespace
from collections.abc import Callable
from contextlib import suppress
from dataclasses import replace
from pathlib import Path
from typing import Any

import pandas as pd
import torch
import yaml

import torchdyn_uq

from ..core.forecast import Forecast, Forecasts
from ..data.clock import Clock
from ..data.controls import Future, future_inputs
from ..data.covariates import Covariates
from ..data.dataset import Dataset
from ..data.inputs import as_trajectories, by_id
from ..data.trajectories import Layout
from ..forecasters.base import Forecaster
from ..io.models import is_model_file, load
from ..io.reading import read
from ..support.checks import choice, count, probability, require_memory
from ..support.errors import InputError
from ..support.files import atomic, check_output
from .names import MODELS

_TEXT_OPTIONS = ("delimiter", "decimal", "encoding", "date_format")
_READ_OPTIONS = (
    "variable",
    "columns",
    "controls",
    "covariates",
    "time_column",
    "time_axis",
    "id_column",
    *_TEXT_OPTIONS,
)
#: Float64 values' worth of memory that one row of the output table takes.
_ROW_VALUES = 50


def _read(source: Any, options: Namespace, **defaults: Any) -> Dataset:
    given = {name: value for name in _READ_OPTIONS if (value := getattr(options, name)) is not None}
    return read(source, **{**defaults, **given})


def _read_like(source: Any, options: Namespace, layout: Layout) -> Dataset:
    """Rows for a fitted model, whose columns are found by the names that it knows."""
    known = {
        "columns": layout.names,
        "controls": layout.control_names,
        "covariates": layout.covariates and layout.covariates.names,
    }
    named = {role: list(names) for role, names in known.items() if names and isinstance(names[0], str)}
    return _read(source, options, **named)


def _saved(path: str) -> Forecaster:
    model = load(path)
    if not isinstance(model, Forecaster):
        raise InputError(f"{path} holds a {type(model).__name__}, which is not a forecaster.")
    return model


def _value(text: str) -> Any:
    for kind in (int, float):
        with suppress(ValueError):
            return kind(text)
    try:
        return None if text == "None" else yaml.safe_load(text)
    except yaml.YAMLError:
        raise InputError(f"The value {text!r} cannot be read. Write a list as [-2,-1,0,1].") from None


def _default(options: Namespace) -> str:
    return "gp" if options.set or options.pod is not None else "auto"


def _models(names: list[str], options: Namespace) -> dict[str, Forecaster]:
    """Unfitted models. Each takes those of the settings that it has."""
    malformed = [item for item in options.set if "=" not in item]
    if malformed:
        raise InputError(f"--set takes KEY=VALUE; got {malformed[0]!r}.")
    settings = {"seed": options.seed} | {k.strip(): _value(v) for k, v in (item.split("=", 1) for item in options.set)}
    settings |= {} if options.grid is None else {"grid": _value(f"[{options.grid}]")}
    kinds = {name: getattr(torchdyn_uq, MODELS[choice("--model", name, MODELS)]) for name in names}
    takes = {name: inspect.signature(kind).parameters for name, kind in kinds.items()}
    known = set[str]().union(*takes.values())
    unknown = settings.keys() - known
    if unknown:
        raise InputError(f"There is no setting {min(unknown)!r}. The settings are {', '.join(sorted(known))}.")
    models = {name: kinds[name](**{k: v for k, v in settings.items() if k in takes[name]}) for name in names}
    if options.pod is None:
        return models
    return {name: torchdyn_uq.PODForecaster(model, _value(options.pod)) for name, model in models.items()}


def _check_request(options: Namespace) -> None:
    """Refuse bad numbers and output paths before any long work."""
    if options.command != "fit":
        count("steps", options.steps), count("num_samples", options.num_samples), count("seed", options.seed, 0)
        probability("level", options.level)
    inputs = [
        *options.data,
        *(getattr(options, name, None) for name in ("history", "future_controls", "future_covariates")),
    ]
    taken = [path for path in inputs if path not in (None, "-")]
    for path in (options.out, getattr(options, "plot", None), getattr(options, "report", None)):
        if path is not None:
            taken.append(check_output(path, taken))
    if getattr(options, "plot", None) is not None:
        from matplotlib.backend_bases import FigureCanvasBase

        endings = [*FigureCanvasBase.get_supported_filetypes(), *["gif"] * (options.command == "forecast")]
        choice("The ending of --plot", Path(options.plot).suffix[1:].lower(), endings)


def _as_csv(table: pd.DataFrame) -> str:
    """CSV in which a name that a spreadsheet would run as a formula starts with an apostrophe."""

    def inert(value: object) -> object:
        return f"'{value}" if isinstance(value, str) and value.startswith(("=", "+", "-", "@", "\t", "\r")) else value

    names = [column for column in ("id", "variable", "model") if column in table]
    return str(
        table.assign(**{name: table[name].map(inert) for name in names}).to_csv(index=False, lineterminator="\n")
    )


def _write(table: pd.DataFrame, path: str | None) -> None:
    if path is None:
        sys.stdout.write(_as_csv(table))
        return
    with atomic(path) as temporary:
        temporary.write_text(_as_csv(table), encoding="utf-8")


def _draw(plot: Callable[[], Any], path: str | None) -> None:
    if path is not None:
        from matplotlib import pyplot

        figure = plot()
        with atomic(path) as temporary:
            figure.savefig(temporary, dpi=130, format=Path(path).suffix[1:].lower())
        pyplot.close(figure)


def _future(options: Namespace, layout: Layout) -> Future:
    """The future inputs, if the model needs them. The output table must fit in memory too."""
    size = options.steps * layout.width * _ROW_VALUES
    require_memory(size, f"A table of {options.steps:,} steps", "Use fewer steps.")
    covariates = layout.covariates or Covariates(None, ())
    future = Future(
        _inputs(options.future_controls, layout.control_names, options, has_text=False),
        _inputs(options.future_covariates, covariates.names, options, has_text=any(covariates.levels)),
    )
    is_lined_up = any(isinstance(x, dict) or (isinstance(x, pd.DataFrame) and x.index.name) for x in future)
    if not is_lined_up:  # refuse before the long work
        given = replace(layout, num_controls=layout.num_controls - len(layout.month_days), month_days=())
        future_inputs(future, options.steps, given, Clock(0, 1, even=False), torch.zeros(0, 0))
    return future


def _inputs(path: str | None, names: Any, options: Namespace, *, has_text: bool) -> Any:
    """A file of future inputs as a table, or as a dict of them by id."""
    if path is None:
        return None
    has_text = has_text and names is not None
    settings = {name: getattr(options, name) for name in _TEXT_OPTIONS}
    settings |= {"covariates": list(names), "columns": []} if has_text else {}
    try:
        found = read(path, id_column=options.id_column, **settings)
    except InputError:
        if options.id_column is None:
            raise
        found = read(path, **settings)  # one table for all the ids
    values = found.covariates if has_text else found.y
    tables = [_named(table, names) for table in ([values] if found.ids is None else values)]
    return tables[0] if found.ids is None else dict(zip(found.ids, tables, strict=True))


def _named(table: Any, names: Any) -> Any:
    """The columns with the inputs' names, or else all of them in order."""
    if not isinstance(table, pd.DataFrame):
        return table
    wanted = list(names or ())
    table = table.sort_index()
    return (
        table[wanted] if wanted and set(wanted) <= set(table) else table.set_axis(pd.RangeIndex(table.shape[1]), axis=1)
    )


def _span(counts: list[int]) -> str:
    return str(counts[0]) if min(counts) == max(counts) else f"{min(counts)} to {max(counts)}"


def _report(result: Forecast | Forecasts, options: Namespace) -> None:
    """Write the table and the picture, and say how far the forecast can be trusted."""
    each = list(result.values()) if isinstance(result, Forecasts) else [result]
    if options.out is not None and Path(options.out).suffix.lower() == ".nc":
        each[0].to_netcdf(options.out, options.level)
    else:
        _write(result.to_pandas(options.level), options.out)
    if options.plot is not None and Path(options.plot).suffix.lower() == ".gif":
        torchdyn_uq.plots.animate(each[0], options.plot)
    elif isinstance(result, Forecast) and result.layout.field_shape is not None:
        _draw(lambda: torchdyn_uq.plots.maps(each[0]), options.plot)
    else:
        _draw(lambda: result.plot(level=options.level), options.plot)
    reliable = [forecast.reliable_steps() for forecast in each]
    useful = [forecast.useful_steps() for forecast in each]
    print(f"Reliable for {_span(reliable)} of {options.steps} steps.", file=sys.stderr)
    if max(useful) > max(reliable):
        print(f"It should beat a naive forecast for {_span(useful)}.", file=sys.stderr)
    left = torch.cat([forecast.escape_steps for forecast in each])
    gone = left[left > 0]
    if len(gone):
        print(
            f"{len(gone)} of {len(left)} chains left the training domain, from step {int(gone.min())}.", file=sys.stderr
        )


def _separately(model: Forecaster, data: Dataset, future: Future, options: Namespace) -> Forecasts:
    """Each id's forecast by a model of its own."""
    models = torchdyn_uq.fit_each(model, data, dt=options.dt, n_jobs=options.jobs)
    inputs = [
        [None] * len(models) if x is None else by_id(name, x, list(models)) for name, x in future._asdict().items()
    ]
    results = Forecasts()
    for (key, each), controls, covariates in zip(models.items(), *inputs, strict=True):
        results[key] = each.forecast(
            options.steps, None, controls, options.num_samples, options.seed, covariates=covariates
        )
        print(f"{key}: {each.summary()}", file=sys.stderr)
    return results


def forecast(options: Namespace) -> None:
    """Fit or load a model, and write its forecast."""
    _check_request(options)
    if is_model_file(options.data[0]):
        if len(options.data) > 1 or options.model or options.set or options.pod or options.dt or options.grid:
            raise InputError("A saved model takes no model options or further files. Give new data with --history.")
        model = _saved(options.data[0])
        layout = model.fitted_record().layout
        data = None
        several = model.fitted_record().series is not None
    else:
        (model,) = _models([options.model or _default(options)], options).values()
        data = _read(options.data, options)
        layout = as_trajectories(data, dt=options.dt)[0].layout
        several = data.ids is not None
    if several and any(Path(path or "").suffix.lower() in (".nc", ".gif") for path in (options.out, options.plot)):
        raise InputError("The forecasts of several ids are one long table. Write them as CSV, and draw them as PNG.")
    future = _future(options, layout)
    if options.separately or options.jobs is not None:
        if data is None or not several or options.history is not None or not options.separately:
            raise InputError("--separately and its --jobs need data with --id-column, and take no model or --history.")
        return _report(_separately(model, data, future, options), options)
    history = None if options.history is None else _read_like(options.history, options, layout)
    if data is not None:
        model.fit(data, dt=options.dt)
    result = model.forecast(
        options.steps, history, future.controls, options.num_samples, options.seed, covariates=future.covariates
    )
    print(model.summary(), file=sys.stderr)
    _report(result, options)


def fit(options: Namespace) -> None:
    """Fit a model and save it."""
    _check_request(options)
    (model,) = _models([options.model or _default(options)], options).values()
    model.fit(_read(options.data, options), dt=options.dt).save(options.out)
    print(model.summary(), file=sys.stderr)


def update(options: Namespace) -> None:
    """Update a saved model. Its file is replaced in one step, and only once every row has been taken."""
    model = _saved(options.model)
    layout = model.fitted_record().layout
    options.id_column = options.id_column or layout.id_column
    out = options.out or options.model
    check_output(out, [path for path in options.data if path != "-"])
    for path in options.data:
        model.update(_read_like(path, options, layout))
    model.save(out)
    print(model.summary(), file=sys.stderr)


def backtest(options: Namespace) -> None:
    """Write the overall scores to standard output, and those by lead to a file."""
    _check_request(options)
    passed = {
        name: getattr(options, name)
        for name in ("dt", "train", "origins", "refit", "update", "level", "num_samples", "seed")
    }
    models = _models(options.model or [_default(options)], options)
    result = torchdyn_uq.backtest(models, _read(options.data, options), options.steps, **passed)
    _write(result.scores.reset_index(), None)
    if options.out is not None:
        _write(result.by_lead.reset_index(), options.out)
    _draw(result.plot, options.plot)
    if options.report is not None:
        result.to_html(options.report)
