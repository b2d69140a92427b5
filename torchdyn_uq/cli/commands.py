"""What the forecast, fit and backtest commands do."""

import inspect
import sys
from argparse import Namespace
from collections.abc import Callable
from contextlib import suppress
from pathlib import Path
from typing import Any

import pandas as pd
import yaml

import torchdyn_uq

from ..data.dataset import Dataset
from ..data.inputs import as_trajectories, future_controls
from ..data.trajectories import Layout
from ..forecasters.base import Forecaster
from ..io.models import is_model_file, load
from ..io.output import as_csv, atomic, check_output
from ..io.reading import read
from ..support.checks import choice, count, probability, require_memory
from ..support.errors import InputError
from .names import MODELS

_TEXT_OPTIONS = ("delimiter", "decimal", "encoding", "date_format")
_READ_OPTIONS = ("variable", "columns", "controls", "time_column", "time_axis", *_TEXT_OPTIONS)
#: Float64 values' worth of memory that one row of the output table takes.
_ROW_VALUES = 50


def _read(source: Any, options: Namespace, **defaults: Any) -> Dataset:
    given = {name: value for name in _READ_OPTIONS if (value := getattr(options, name)) is not None}
    return read(source, **{**defaults, **given})


def _value(text: str) -> Any:
    for kind in (int, float):
        with suppress(ValueError):
            return kind(text)
    try:
        return None if text == "None" else yaml.safe_load(text)
    except yaml.YAMLError:
        raise InputError(f"The value {text!r} cannot be read. Write a list as [-2,-1,0,1].") from None


def _models(names: list[str], options: Namespace) -> dict[str, Forecaster]:
    """Unfitted models. Each takes those of the settings that it has."""
    if malformed := [item for item in options.set if "=" not in item]:
        raise InputError(f"--set takes KEY=VALUE; got {malformed[0]!r}.")
    settings = {"seed": options.seed} | {k.strip(): _value(v) for k, v in (item.split("=", 1) for item in options.set)}
    kinds = {name: getattr(torchdyn_uq, MODELS[choice("--model", name, MODELS)]) for name in names}
    takes = {name: inspect.signature(kind).parameters for name, kind in kinds.items()}
    if unknown := settings.keys() - (known := set[str]().union(*takes.values())):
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
    inputs = [*options.data, getattr(options, "history", None), getattr(options, "future_controls", None)]
    taken = [path for path in inputs if path not in (None, "-")]
    for path in (options.out, getattr(options, "plot", None)):
        if path is not None:
            taken.append(check_output(path, taken))
    if getattr(options, "plot", None) is not None:
        from matplotlib.backend_bases import FigureCanvasBase

        choice(
            "The ending of --plot", Path(options.plot).suffix[1:].lower(), FigureCanvasBase.get_supported_filetypes()
        )


def _write(table: pd.DataFrame, path: str | None) -> None:
    if path is None:
        sys.stdout.write(as_csv(table))
        return
    with atomic(path) as temporary:
        temporary.write_text(as_csv(table), encoding="utf-8")


def _draw(plot: Callable[[], Any], path: str | None) -> None:
    if path is not None:
        from matplotlib import pyplot

        figure = plot()
        with atomic(path) as temporary:
            figure.savefig(temporary, dpi=130, format=Path(path).suffix[1:].lower())
        pyplot.close(figure)


def _future(options: Namespace, layout: Layout) -> Any:
    """The future controls, checked. The output table must fit in memory too."""
    size = options.steps * layout.width * _ROW_VALUES
    require_memory(size, f"A table of {options.steps:,} steps", "Use fewer steps.")
    controls = None
    if options.future_controls is not None:
        text = {name: getattr(options, name) for name in _TEXT_OPTIONS}
        named = layout.control_names is not None and all(isinstance(name, str) for name in layout.control_names)
        controls = read(options.future_controls, **text).y
        if isinstance(controls, pd.DataFrame):
            controls = controls.sort_index()
            wanted = list(layout.control_names or ())
            controls = controls[wanted] if named and set(wanted) <= set(controls) else controls.to_numpy()
    return (
        future_controls(controls, options.steps, layout, Forecaster().device)
        if layout.num_controls or controls is not None
        else None
    )


def forecast(options: Namespace) -> None:
    """Fit or load a model, and write its forecast."""
    _check_request(options)
    if is_model_file(options.data[0]):
        if len(options.data) > 1 or options.model or options.set or options.pod or options.dt:
            raise InputError("A saved model takes no model options or further files. Give new data with --history.")
        if not isinstance(model := load(options.data[0]), Forecaster):
            raise InputError(f"{options.data[0]} holds a {type(model).__name__}, which is not a forecaster.")
        layout, data = model._layout, None
    else:
        (model,) = _models([options.model or "gp"], options).values()
        data = _read(options.data, options)
        layout = as_trajectories(data, dt=options.dt)[0].layout
    controls, history = _future(options, layout), None
    if options.history is not None:
        known = {"columns": layout.names, "controls": layout.control_names}
        named = {role: list(names) for role, names in known.items() if names and isinstance(names[0], str)}
        history = _read(options.history, options, **named)
    if data is not None:
        model.fit(data, dt=options.dt)
    result = model.forecast(options.steps, history, controls, options.num_samples, options.seed)
    _write(result.to_pandas(options.level), options.out)
    _draw(lambda: result.plot(level=options.level), options.plot)
    print(model.summary(), f"Reliable for {result.reliable_steps()} of {len(result)} steps.", sep="\n", file=sys.stderr)
    if len(left := result.escape_steps[result.escape_steps > 0]):
        message = f"{len(left)} of {options.num_samples} chains left the training domain, from step {int(left.min())}."
        print(message, file=sys.stderr)


def fit(options: Namespace) -> None:
    """Fit a model and save it."""
    _check_request(options)
    (model,) = _models([options.model or "gp"], options).values()
    model.fit(_read(options.data, options), dt=options.dt).save(options.out)
    print(model.summary(), file=sys.stderr)


def backtest(options: Namespace) -> None:
    """Write the overall scores to standard output, and those by lead to a file."""
    _check_request(options)
    passed = {
        name: getattr(options, name) for name in ("dt", "train", "origins", "refit", "level", "num_samples", "seed")
    }
    models = _models(options.model or ["gp"], options)
    result = torchdyn_uq.backtest(models, _read(options.data, options), options.steps, **passed)
    _write(result.scores.reset_index(), None)
    if options.out is not None:
        _write(result.by_lead.reset_index(), options.out)
    _draw(result.plot, options.plot)
