"""Pictures. Each function draws on `ax`, or on a new figure, and returns the figure.

Series differ by line style and lightness as well as by hue, so the plots read without colour vision.
"""

from collections.abc import Mapping
from itertools import cycle
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
import torch
from matplotlib import colormaps, pyplot
from matplotlib.animation import PillowWriter
from matplotlib.figure import Figure
from scipy.special import ndtri

from .core.forecast import Forecast
from .core.scores import aligned_truth
from .data.trajectories import moments, thin_to
from .support.checks import as_tensor, count, probability
from .support.errors import InputError
from .support.files import PathName, atomic

if TYPE_CHECKING:
    from .analysis import Bifurcation
    from .forecasting.backtesting import Backtest
    from .gp.model import PPGP

__all__ = [
    "animate",
    "backtest",
    "bifurcation",
    "eigenvalues",
    "fixed_points",
    "forecast",
    "heat_maps",
    "leave_one_out",
    "lyapunov",
    "maps",
    "spectrum",
    "spread_and_error",
]

_BLUE = "#0072B2"
_STYLES = (("#D55E00", "-.", "s"), ("#009E73", ":", "^"), (_BLUE, "-", "o"), ("#CC79A7", "--", "D"), ("0.3", "-", "x"))


def _plain(name: object) -> str:
    return str(name).replace("$", r"\$")


def _axes(ax: Any, rows: int, columns: int, size: tuple[float, float], **options: Any) -> tuple[Figure, list[Any]]:
    if ax is None:
        ax = pyplot.subplots(rows, columns, figsize=size, layout="constrained", **options)[1]
    axes = list(np.ravel(ax))
    if len(axes) != rows * columns:
        raise InputError(f"This plot needs {rows * columns} axes, and got {len(axes)}.")
    return axes[0].figure, axes


def _columns(result: Forecast, variables: Any, most: int) -> list[int]:
    labels = result.layout.labels()
    if variables is None:
        return sorted({round(k) for k in np.linspace(0, len(labels) - 1, min(most, len(labels)))})
    wanted = [variables] if isinstance(variables, str | int) else list(variables)
    for name in wanted:
        if name not in labels and not (isinstance(name, int) and 0 <= name < len(labels)):
            raise InputError(f"There is no variable {name!r}. The first few are {labels[:10]}.")
    return [labels.index(name) if name in labels else int(name) for name in wanted]


def _times(result: Forecast, first: int) -> np.ndarray:
    stamps = result.clock.stamps(first, len(result) + 1)
    if result.stamps is not None and result.stamps.dtype.kind == stamps.dtype.kind:
        stamps = stamps[: 1 - first].append(result.stamps)
    if result.clock.calendar is not None:  # matplotlib knows only the standard calendar
        return np.array([stamp.year + (stamp.dayofyr - 1) / 366 for stamp in stamps])
    stamps = stamps.to_timestamp() if isinstance(stamps, pd.PeriodIndex) else stamps
    return np.asarray(stamps.tz_localize(None) if isinstance(stamps, pd.DatetimeIndex) else stamps)


def forecast(
    result: Forecast,
    truth: Any = None,
    *,
    variables: Any = None,
    level: float = 0.95,
    others: Mapping[str, Forecast] | None = None,
    ax: Any = None,
) -> Figure:
    """Plot a fan chart after the recent past. It marks the reliable horizon, and the useful one if that is later.

    Args:
        variables: names or column numbers, one panel each. By default up to four, or as many as there are axes.
        others: forecasts by name, whose means are drawn for comparison.

    Returns:
        The figure.

    Examples:
        >>> y = uq.systems.lorenz63(110)
        >>> figure = uq.plots.forecast(uq.DMD().fit(y[:100]).forecast(10), truth=y[100:])
    """
    columns = _columns(result, variables, 4 if ax is None else np.size(ax))
    figure, axes = _axes(ax, len(columns), 1, (10, 1.4 + 2 * len(columns)), sharex=True)
    past = result.past[-max(30, min(len(result), 300)) :].numpy(force=True)
    time = _times(result, 1 - len(past))
    future = time[len(past) :]
    reliable = result.reliable_steps()
    useful = result.useful_steps()
    horizons = [(reliable, ":", "reliable")] if reliable or not useful else []
    horizons += [(useful, "--", "beats a naive forecast")] if useful > reliable else []
    outer = result.bounds(level).numpy(force=True)
    inner = result.bounds(0.5).numpy(force=True)
    observed = None if truth is None else aligned_truth(result, truth).numpy(force=True)
    for panel, column in zip(axes, columns, strict=True):
        panel.plot(time[: len(past)], past[:, column], color="0.45", lw=1, label="history")
        panel.fill_between(
            future, *outer[..., column], color=_BLUE, alpha=0.2, lw=0, label=f"{100 * level:g}% interval"
        )
        panel.fill_between(future, *inner[..., column], color=_BLUE, alpha=0.35, lw=0, label="50% interval")
        if observed is not None:
            panel.plot(future, observed[:, column], color="black", lw=1, label="truth")
        dashes = "-" if observed is None else "--"
        marker = "o" if len(result) == 1 else None
        mean = result.distribution.mean[:, column].numpy(force=True)
        panel.plot(future, mean, color=_BLUE, lw=1.4, ls=dashes, marker=marker, label="mean")
        limits = panel.get_ylim()
        for (name, other), (colour, line, mark) in zip((others or {}).items(), cycle(_STYLES[:2] + _STYLES[3:])):
            values = other.distribution.mean[:, column].numpy(force=True)
            panel.plot(
                future, values, color=colour, ls=line, lw=1, marker=mark, ms=3, markevery=0.1, label=_plain(name)
            )
        for steps, line, claim in horizons:
            label = f"{claim} for {steps} step{'s' * (steps != 1)}"
            panel.axvline(time[len(past) - 1 + steps], color="black", ls=line, lw=1.2, label=label)
        panel.set(ylabel=_plain(result.layout.labels()[column]), ylim=limits)
    axes[-1].set_xlabel(_plain(result.clock.name or "time"))
    axes[0].legend(loc="lower left", bbox_to_anchor=(0, 1), ncols=4, frameon=False, fontsize="small")
    return figure


def by_id(results: Mapping[Any, Forecast], variable: Any, level: float, ax: Any) -> Figure:
    """What `Forecasts.plot` draws."""
    shown = list(results.items())[: 6 if ax is None else np.size(ax)]
    figure, axes = _axes(ax, len(shown), 1, (10, 1 + 2.4 * len(shown)))
    for panel, (key, result) in zip(axes, shown, strict=True):
        forecast(result, variables=variable, level=level, ax=panel)
        panel.set(ylabel=f"{_plain(key)}: {panel.get_ylabel()}")
    return figure


def heat_maps(result: Forecast, truth: Any, *, ax: Any = None) -> Figure:
    """Plot the truth, the forecast mean and their difference, by step and coordinate.

    Returns:
        The figure, with three axes.

    Examples:
        >>> y = uq.systems.lorenz96(110)
        >>> figure = uq.plots.heat_maps(uq.DMD().fit(y[:100]).forecast(10), y[100:])
    """
    figure, axes = _axes(ax, 3, 1, (10, 7), sharex=True)
    observed = aligned_truth(result, truth).numpy(force=True)
    mean = result.distribution.mean.numpy(force=True)
    shared = {"cmap": "cividis", "vmin": np.nanmin(observed), "vmax": np.nanmax(observed)}
    largest = np.nanmax(np.abs(observed - mean))
    panels = [("truth", observed, shared), ("forecast", mean, shared)]
    panels.append(("truth − forecast", observed - mean, {"cmap": "PuOr", "vmin": -largest, "vmax": largest}))
    extent = (0.5, len(mean) + 0.5, -0.5, mean.shape[1] - 0.5)
    for panel, (title, values, colours) in zip(axes, panels, strict=True):
        figure.colorbar(panel.imshow(values.T, aspect="auto", origin="lower", extent=extent, **colours), ax=panel)
        panel.set(title=title, ylabel="coordinate")
    axes[-1].set_xlabel("step")
    return figure


def _fields(result: Forecast, truth: Any, channel: int) -> dict[str, tuple[np.ndarray, dict[str, Any]]]:
    """Each picture's values, (steps, *grid), and its colours. Masked sites are grey."""
    layout = result.layout
    shape = result.layout.field_shape or (result.layout.width, 1)
    if not 0 <= channel < shape[-1]:
        raise InputError(f"There is no channel {channel}: the field has {shape[-1]}, counting from 0.")

    def gridded(values: torch.Tensor) -> np.ndarray:
        field = layout.restore(values).real.numpy(force=True).reshape(len(values), *shape)[..., channel]
        return field[:, shape[0] // 2] if field.ndim == 4 else field

    mean = gridded(result.distribution.mean)
    spread = gridded(result.distribution.std)
    panels = {
        "mean": (mean, "cividis", np.nanmin(mean), np.nanmax(mean)),
        "spread": (spread, "magma", 0, np.nanmax(spread)),
    }
    if truth is not None:
        error = gridded(aligned_truth(result, truth)) - mean
        panels["truth − mean"] = error, "PuOr", -np.nanmax(np.abs(error)), np.nanmax(np.abs(error))
    return {
        title: (
            values,
            {"cmap": colormaps[name].with_extremes(bad="0.6"), "vmin": low, "vmax": high, "origin": "lower"},
        )
        for title, (values, name, low, high) in panels.items()
    }


def maps(result: Forecast, truth: Any = None, *, step: int | None = None, channel: int = 0, ax: Any = None) -> Figure:
    """Plot a field's mean, its spread and, given the truth, its error.

    A 2-D field is shown at one `step`, from 1, and by default the last. A 1-D field is shown by site and step. Of a
    3-D field, the middle layer along the first axis is shown.

    Returns:
        The figure, with two or three axes.
    """
    panels = _fields(result, truth, channel)
    step = len(result) if step is None else count("step", step)
    if step > len(result):
        raise InputError(f"There is no step {step}: the forecast has {len(result)}.")
    figure, axes = _axes(ax, 1, len(panels), (4.2 * len(panels), 3.6))
    for panel, (title, (values, colours)) in zip(axes, panels.items(), strict=True):
        if values.ndim == 3:
            image = panel.imshow(values[step - 1], **colours)
            panel.set(title=f"{title}, step {step}")
        else:
            image = panel.imshow(
                values, aspect="auto", extent=(-0.5, values.shape[1] - 0.5, 0.5, len(values) + 0.5), **colours
            )
            panel.set(title=title, xlabel="site", ylabel="step")
        figure.colorbar(image, ax=panel)
    return figure


def animate(result: Forecast, path: PathName, truth: Any = None, *, channel: int = 0, fps: int = 10) -> None:
    """Write `maps` of a 2-D field at every step as a GIF, atomically."""
    panels = _fields(result, truth, channel)
    if panels["mean"][0].ndim != 3:
        raise InputError("Only a 2-D field can be animated. Use plots.maps, or give the model a grid.")
    if Path(path).suffix.lower() != ".gif":
        raise InputError(f"An animation is a GIF, so its name must end in .gif; got {path}.")
    figure = maps(result, truth, channel=channel)
    writer = PillowWriter(count("fps", fps))
    try:
        with atomic(path) as temporary, writer.saving(figure, temporary, 70):
            for step in range(len(result)):
                for panel, (title, (values, _)) in zip(figure.axes, panels.items(), strict=False):
                    panel.images[0].set_data(values[step])
                    panel.set(title=f"{title}, step {step + 1}")
                writer.grab_frame()
                figure.set_layout_engine("none")
    finally:
        pyplot.close(figure)


def spread_and_error(result: Forecast, truth: Any, *, variables: Any = None, ax: Any = None) -> Figure:
    """Plot the predictive standard deviation beside the cumulative mean absolute error.

    Returns:
        The figure, with a panel for each variable.
    """
    columns = _columns(result, variables, 2 if ax is None else np.size(ax))
    figure, axes = _axes(ax, 1, len(columns), (5 * len(columns), 3.8))
    error = (aligned_truth(result, truth) - result.distribution.mean).abs()
    cumulative = (error.nan_to_num().cumsum(0) / (~error.isnan()).cumsum(0)).numpy(force=True)
    steps = np.arange(1, len(result) + 1)
    std = result.distribution.std.numpy(force=True)
    for panel, column in zip(axes, columns, strict=True):
        panel.semilogy(steps, std[:, column], color=_BLUE, label="predictive standard deviation")
        panel.semilogy(steps, cumulative[:, column], color="black", ls="--", label="cumulative mean absolute error")
        panel.set(xlabel="step", title=f"variable {_plain(result.layout.labels()[column])}")
    axes[0].legend(frameon=False)
    return figure


def eigenvalues(values: Any, *, ax: Any = None) -> Figure:
    """Plot eigenvalues, (rank,) or posterior draws (draw, rank), with the unit circle. Unstable ones are crosses.

    Returns:
        The figure.

    Examples:
        >>> figure = uq.plots.eigenvalues(uq.DMD().fit(uq.systems.lorenz63(100)).eigenvalues)
    """
    figure, (panel,) = _axes(ax, 1, 1, (5, 5))
    points = torch.as_tensor(values).numpy(force=True)
    angle = np.linspace(0, 2 * np.pi, 400)
    alpha = 0.25 if points.ndim > 1 else 1.0
    panel.plot(np.cos(angle), np.sin(angle), color="0.4", lw=1)
    stable = np.abs(points) < 1
    for name, where, colour, marker in (("inside", stable, _BLUE, "."), ("outside", ~stable, "#D55E00", "x")):
        panel.scatter(points[where].real, points[where].imag, c=colour, marker=marker, alpha=alpha, label=name)
    title = f"P(stable) = {stable.all(-1).mean():.2f}" if points.ndim > 1 else None
    panel.set(xlabel="real part", ylabel="imaginary part", aspect="equal", title=title)
    panel.legend(frameon=False, loc="upper left")
    return figure


def spectrum(table: pd.DataFrame, *, ax: Any = None) -> Figure:
    """Plot the table of a model's `spectrum`: growth rates and amplitudes against frequency, with any intervals.

    Returns:
        The figure, with two axes.

    Examples:
        >>> figure = uq.plots.spectrum(uq.BayesianDMD().fit(uq.systems.lorenz63(100)).spectrum())
    """

    def bars(name: str) -> np.ndarray | None:
        if f"{name}_lower" not in table:
            return None
        return np.stack([table[name] - table[f"{name}_lower"], table[f"{name}_upper"] - table[name]])

    figure, axes = _axes(ax, 2, 1, (7, 6), sharex=True)
    for panel, name in zip(axes, ("growth_rate", "amplitude"), strict=True):
        panel.axhline(0, color="0.4", lw=1)
        panel.errorbar(
            table["frequency"], table[name], bars(name), bars("frequency"), "o", color=_BLUE, ms=4, capsize=3
        )
        panel.set(ylabel=name.replace("_", " "))
    axes[1].set(xlabel="frequency")
    return figure


def leave_one_out(gp: "PPGP", *, ax: Any = None) -> Figure:
    """Check an emulator: its leave-one-out predictions against the runs, their quantiles, and each output's error.

    Returns:
        The figure, with three axes.

    Examples:
        >>> x = torch.linspace(0, 1, 12)[:, None]
        >>> figure = uq.plots.leave_one_out(uq.PPGP(x, torch.cat([x.sin(), x.square()], 1)).fit())
    """
    predicted = gp.leave_one_out()
    centre, scale = moments(gp.y)
    is_shown = ~predicted.mean.isnan() & (scale > 0)
    parts = (gp.y - centre) / scale, (predicted.mean - centre) / scale, predicted.cdf(gp.y)
    truth, mean, levels = (thin_to(part[is_shown], 5000).numpy(force=True) for part in parts)
    figure, (left, middle, right) = _axes(ax, 1, 3, (13, 4))
    left.scatter(truth, mean, s=8, color=_BLUE, alpha=0.5)
    left.set(xlabel="run, in standard deviations", ylabel="its prediction from the others")
    expected = ndtri((np.arange(len(levels)) + 0.5) / len(levels))
    middle.scatter(expected, np.sort(ndtri(levels.clip(1e-15, 1 - 1e-15))), s=8, color=_BLUE)
    middle.set(xlabel="quantile that is claimed", ylabel="quantile of the errors")
    for panel in (left, middle):
        panel.axline((0, 0), slope=1, color="0.4", lw=1)
    right.semilogy(gp.diagnostics["relative_error"].where(lambda errors: errors > 0).to_numpy(), ".", color=_BLUE)
    right.set(xlabel="output", ylabel="error over its standard deviation")
    return figure


def backtest(result: "Backtest", *, ax: Any = None) -> Figure:
    """Plot coverage against nominal level, and error against claimed spread with a point for each lead.

    Returns:
        The figure, with two axes.

    Examples:
        >>> figure = uq.plots.backtest(uq.backtest(uq.DMD(), uq.systems.lorenz63(200), steps=5, origins=4))
    """
    figure, (left, right) = _axes(ax, 1, 2, (10, 4.6))
    for name, (colour, line, marker) in zip(result.coverage, cycle(_STYLES)):
        style = {"color": colour, "marker": marker, "ms": 4, "label": _plain(name)}
        left.plot(result.coverage.index, result.coverage[name], ls=line, **style)
        right.loglog(result.by_lead.loc[name, "spread"], result.by_lead.loc[name, "rmse"], ls="", **style)
    ends = [min(right.get_xlim()[0], right.get_ylim()[0]), max(right.get_xlim()[1], right.get_ylim()[1])]
    for panel, diagonal in ((left, [0, 1]), (right, ends)):
        panel.plot(diagonal, diagonal, color="0.6", lw=1, zorder=0)
    left.set(xlabel="nominal level", ylabel="share covered")
    right.set(xlabel="claimed spread (training standard deviations)", ylabel="root mean square error")
    right.tick_params(which="minor", labelbottom=ends[1] < 3 * ends[0], labelleft=ends[1] < 3 * ends[0])
    left.legend(frameon=False)
    return figure


def error_by_lead(result: "Backtest") -> Figure:
    """What a backtest's report shows first: each model's RMSE and CRPS by lead."""
    figure, axes = _axes(None, 1, 2, (10, 4))
    for panel, score in zip(axes, ("rmse", "crps"), strict=True):
        for name, (colour, line, marker) in zip(result.scores.index, cycle(_STYLES)):
            style = {"color": colour, "ls": line, "marker": marker, "ms": 4, "markevery": 0.1}
            panel.plot(result.by_lead.loc[name, score], label=_plain(name), **style)
        panel.set(xlabel="lead", ylabel=score.upper(), ylim=(0, None))
    axes[0].legend(frameon=False)
    return figure


def discrepancy(points: torch.Tensor, draws: torch.Tensor, labels: list[str], ax: Any) -> Figure:
    """Draws (draw, point, state) of what a field lacks, against each coordinate of the points, with 95% intervals."""
    rows = draws.shape[2]
    columns = points.shape[1]
    figure, axes = _axes(ax, rows, columns, (3 * columns, 2.2 * rows), sharex="col", sharey="row")
    at = points.numpy(force=True)
    added = draws.numpy(force=True)
    lower, upper = np.quantile(added, [0.025, 0.975], axis=0)
    for number, panel in enumerate(axes):
        row, column = divmod(number, columns)
        panel.vlines(at[:, column], lower[:, row], upper[:, row], color=_BLUE, alpha=0.15, linewidth=1)
        panel.plot(at[:, column], added[..., row].mean(0), ".", color=_BLUE, markersize=3)
        panel.axhline(0, color="0.3", linewidth=0.5)
        panel.set_xlabel(_plain(labels[column]) if row == rows - 1 else "")
        panel.set_ylabel("" if column else f"added to d{_plain(labels[row])}/dt")
    return figure


def lyapunov(exponents: Any, *, level: float = 0.95, ax: Any = None) -> Figure:
    """Plot the spectrum that `analysis.lyapunov` returns: each exponent's median and interval.

    Returns:
        The figure.
    """
    draws = as_tensor("exponents", exponents).cpu().numpy()
    if draws.ndim != 2:
        raise InputError(f"exponents must have shape (draw, exponent); got {draws.shape}.")
    tail = (1 - probability("level", level)) / 2
    lower, middle, upper = np.quantile(draws, [tail, 0.5, 1 - tail], axis=0)
    figure, (axes,) = _axes(ax, 1, 1, (5, 3.5))
    ranks = np.arange(1, len(middle) + 1)
    axes.axhline(0, color="0.6", linewidth=0.8)
    axes.errorbar(ranks, middle, (middle - lower, upper - middle), fmt="o", color=_BLUE, capsize=4)
    axes.set(xlabel="rank", ylabel="Lyapunov exponent", xticks=ranks[:: 1 + len(ranks) // 12])
    return figure


def fixed_points(table: pd.DataFrame, variables: Any = None, *, ax: Any = None) -> Figure:
    """Plot what `analysis.fixed_points` returns, in the plane of two variables. Filled points are probably stable.

    Args:
        variables: the names of those two. By default they are the first; a lone one is drawn against `stable`.

    Returns:
        The figure.
    """
    known = [name for name in table.columns if f"{name}_lower" in table]
    names = [*known, "stable"][:2] if variables is None else list(variables)
    if len(names) != 2 or not set(names) <= {*known, "stable"}:
        raise InputError(f"variables must be two of {known}; got {variables!r}.")
    figure, (axes,) = _axes(ax, 1, 1, (5, 4))
    for label, chosen, face in (
        ("stable", table["stable"] > 0.5, _BLUE),
        ("unstable", table["stable"] <= 0.5, "white"),
    ):
        points = table[chosen]
        across, up = (
            np.abs([points.get(f"{name}_{end}", points[name]) - points[name] for end in ("lower", "upper")])
            for name in names
        )
        if len(points):
            axes.errorbar(*(points[name] for name in names), up, across, "o", color=_BLUE, mfc=face, label=label)
    axes.set(xlabel=_plain(names[0]), ylabel=_plain(names[1]))
    if len(table):
        axes.legend(frameon=False)
    return figure


def bifurcation(result: "Bifurcation", variable: str | int = 0, *, ax: Any = None) -> Figure:
    """Plot the long-run values of one column against the input. Where the draws disagree, the diagram is blurred.

    A flow is shown by its peaks, or by its last value if it has none.

    Returns:
        The figure. See `analysis.bifurcation` for an example.
    """
    names = result.layout.variable_names()
    if variable not in names and variable not in range(len(names)):
        raise InputError(f"There is no variable {variable!r}. The first few are {names[:10]}.")
    column = names.index(variable) if isinstance(variable, str) else variable
    y = result.states[..., column].cpu().numpy()
    shown = np.ones(y.shape, dtype=bool)
    if result.flow and y.shape[2] > 2:
        before, now, after = y[..., :-2], y[..., 1:-1], y[..., 2:]
        shown = (now > before) & (now >= after)
        # A peak lies between the rows, at the top of the parabola through its three.
        y = now + shown * (after - before) ** 2 / np.where(shown, 8 * (2 * now - before - after), 1.0)
        shown[..., -1] |= ~shown.any(2)
    shown &= ~result.escaped.cpu().numpy()[..., None]
    values = np.broadcast_to(result.values.cpu().numpy()[:, None, None], y.shape)
    figure, (axes,) = _axes(ax, 1, 1, (7, 4))
    opacity = min(1.0, max(0.02, 30 * len(y) / max(1, shown.sum())))
    axes.plot(
        values[shown], y[shown], ".", markersize=2, markeredgewidth=0, color=_BLUE, alpha=opacity, rasterized=True
    )
    axes.set(xlabel=_plain(result.control), ylabel=_plain(names[column]) + " at its peaks" * result.flow)
    return figure
