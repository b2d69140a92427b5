"""What the forecast, fit, update and backtest commands do."""

import sys
from argparse import Namespace
from collections.abc import Callable
from contextlib import suppress
from pathlib import Path
from typing import Any

import pandas as pd
import torch

import torchdyn_uq

from ..core.forecast import Forecast, Forecasts
from ..data.controls import Future
from ..data.dataset import Dataset
from ..data.inputs import as_trajectories, by_id
from ..forecasting.forecaster import Forecaster
from ..forecasting.record import record_of
from ..forecasting.request import CHAIN_VALUES
from ..io.models import is_model_file, load, save
from ..io.tables import as_text, check_table_path, write_table
from ..support.checks import choice, count, optional, probability, require_memory
from ..support.errors import InputError
from ..support.files import atomic, check_output, exclusive, version_of
from .inputs import input_paths, read_data, read_future, read_later_rows, take_standard_input
from .settings import models_from

#: Float64 values' worth of memory that one row of the output table takes.
_ROW_VALUES = 50


def _load_forecaster(path: str) -> Forecaster:
    model = load(path)
    if not isinstance(model, Forecaster):
        raise InputError(f"{path} holds a {type(model).__name__}, which is not a forecaster.")
    return model


def _has_suffix(path: str | None, *suffixes: str) -> bool:
    return path is not None and Path(path).suffix.lower() in suffixes


def _check_outputs(options: Namespace, outputs: list[str | None]) -> None:
    """Refuse outputs that would replace an input or each other. Standard input is read here, to compare it too."""
    taken: list[Any] = input_paths(options)
    paths = [path for path in outputs if path is not None]
    for path in paths:
        taken.append(check_output(path, taken))
    piped = take_standard_input(options)
    content = piped.content if piped else b""
    for file in map(Path, paths):
        if content and file.is_file() and file.stat().st_size == len(content) and file.read_bytes() == content:
            raise InputError(f"The output {file} holds what came on standard input, and would lose it. Choose another.")


def _check_request(options: Namespace) -> None:
    """Refuse bad numbers and output paths before any long work."""
    count("steps", options.steps)
    count("seed", options.seed, 0)
    probability("level", options.level)
    chains = count("num_samples", options.num_samples)
    require_memory(CHAIN_VALUES * chains, f"A forecast with {chains:,} samples", "Lower --num-samples.")
    is_forecast = options.command == "forecast"
    if is_forecast and _has_suffix(options.out, ".nc"):
        optional("xarray", "netcdf", "Writing NetCDF")
    elif options.out is not None:
        check_table_path(options.out)
    if options.plot is not None:
        from matplotlib.backend_bases import FigureCanvasBase

        endings = [*FigureCanvasBase.get_supported_filetypes(), *["gif"] * is_forecast]
        choice("The ending of --plot", Path(options.plot).suffix[1:].lower(), endings)
    _check_outputs(options, [options.out, options.plot, getattr(options, "report", None)])


def _write(table: pd.DataFrame, path: str | None) -> None:
    if path is None:
        sys.stdout.write(as_text(table))
        return
    with suppress(BrokenPipeError):  # the path may be a pipe too
        write_table(table, path)


def _draw(plot: Callable[[], Any], path: str | None) -> None:
    if path is not None:
        from matplotlib import pyplot

        figure = plot()
        with atomic(path) as temporary:
            figure.savefig(temporary, dpi=130, format=Path(path).suffix[1:].lower())
        pyplot.close(figure)


def _span(counts: list[int]) -> str:
    return str(counts[0]) if min(counts) == max(counts) else f"{min(counts)} to {max(counts)}"


def _report(result: Forecast | Forecasts, options: Namespace) -> None:
    """Write the table and the picture, and say how far the forecast can be trusted."""
    each = list(result.values()) if isinstance(result, Forecasts) else [result]
    if _has_suffix(options.out, ".nc"):
        each[0].to_netcdf(options.out, options.level)
    else:
        _write(result.to_pandas(options.level), options.out)
    if _has_suffix(options.plot, ".gif"):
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
    is_saved = is_model_file(options.data[0])
    _check_request(options)
    if is_saved:
        if len(options.data) > 1 or options.model or options.set or options.pod or options.dt or options.grid:
            raise InputError("A saved model takes no model options or further files. Give new data with --history.")
        model = _load_forecaster(options.data[0])
        record = record_of(model)
        data = None
        layout, clock, ids = record.layout, record.clock, record.ids
    else:
        (model,) = models_from(options).values()
        data = read_data(options)
        rows, clocks = as_trajectories(data, dt=options.dt)
        layout, clock, ids = rows.layout, clocks[-1], rows.ids
    several = ids is not None
    if several and (_has_suffix(options.out, ".nc") or _has_suffix(options.plot, ".gif")):
        raise InputError("The forecasts of several ids are one long table. Write them as CSV, and draw them as PNG.")
    size = options.steps * layout.width * len(ids or [0])
    require_memory(size * _ROW_VALUES, f"A table of {options.steps:,} steps", "Use fewer steps.")
    if _has_suffix(options.out, ".xlsx"):
        check_table_path(options.out, size)
    future = read_future(options, layout, clock)
    if options.separately or options.jobs is not None:
        if data is None or not several or options.history is not None or not options.separately:
            raise InputError("--separately and its --jobs need data with --id-column, and take no model or --history.")
        return _report(_separately(model, data, future, options), options)
    history = None if options.history is None else read_later_rows(options.history, options, layout, clock)
    if data is not None:
        model.fit(data, dt=options.dt)
    result = model.forecast(
        options.steps, history, future.controls, options.num_samples, options.seed, covariates=future.covariates
    )
    print(model.summary(), file=sys.stderr)
    _report(result, options)


def fit(options: Namespace) -> None:
    """Fit a model and save it."""
    _check_outputs(options, [options.out])
    (model,) = models_from(options).values()
    model.fit(read_data(options), dt=options.dt, id_column=options.id_column).save(options.out)
    print(model.summary(), file=sys.stderr)


def update(options: Namespace) -> None:
    """Update a saved model. Its file is replaced in one step, once every row is taken and the new file has opened."""
    out = options.out or options.model
    _check_outputs(options, [out])
    with exclusive(out, on_wait=lambda: print(f"Waiting for another update of {out}.", file=sys.stderr)):
        version = version_of(out)
        model = _load_forecaster(options.model)
        record = record_of(model)
        options.id_column = options.id_column or record.layout.id_column
        for source in options.data:
            rows = read_later_rows(source, options, record.layout, record.clock)
            model.update(rows, longest_gap=options.longest_gap, outliers=None if options.keep_outliers else "auto")

        def check(new: Path) -> None:
            if new.is_file():
                load(new)
            if version_of(out) != version:
                raise InputError(f"{out} was changed while it was being updated, and is left so. Run the update again.")

        save(model, out, before_replacing=check)
    print(model.summary(), file=sys.stderr)


def backtest(options: Namespace) -> None:
    """Write the overall scores to standard output, and those by lead to a file."""
    _check_request(options)
    passed = {
        name: getattr(options, name)
        for name in ("dt", "train", "origins", "refit", "update", "level", "num_samples", "seed")
    }
    result = torchdyn_uq.backtest(models_from(options), read_data(options), options.steps, **passed)
    _write(result.scores.reset_index(), None)
    if options.out is not None:
        _write(result.by_lead.reset_index(), options.out)
    _draw(result.plot, options.plot)
    if options.report is not None:
        result.to_html(options.report)
