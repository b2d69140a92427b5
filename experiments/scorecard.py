"""A forecaster's scores on a folder of series, beside the best of three simple methods on each.

`vs_simple` is its CRPS over theirs, and the summary takes the geometric mean, with a floor of 0.5 so that a few
near-exact forecasts cannot decide. `experiments.series` describes the files.
"""

import argparse
import warnings
from pathlib import Path

import numpy as np
import pandas as pd
from numpy.lib.stride_tricks import sliding_window_view

import torchdyn_uq as uq
from torchdyn_uq.registry import COMMAND_NAMES

from .common import peak_gigabytes, timed
from .series import Series, read_folder

CHAINS, LOST, UNDERCOVERED = 100, 1.15, 0.85


def _standard(series: Series) -> np.ndarray:
    """Standardised rows with their gaps filled forwards, and then the inputs."""
    table = pd.DataFrame(series.y if series.u is None else np.c_[series.y, series.u]).ffill().bfill()
    return ((table - table[: series.train].mean()) / table[: series.train].std().replace(0, 1)).to_numpy()


def _windows(rows: np.ndarray, lags: int) -> np.ndarray:
    return sliding_window_view(rows, lags, 0).swapaxes(1, 2).reshape(len(rows) - lags + 1, -1)


def training_values(series: Series, z: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    """(chain, origin, step, state) random training rows."""
    return z[rng.integers(series.train, size=(CHAINS, *series.truth.shape[:2])), : series.y.shape[1]]


def autoregression(series: Series, z: np.ndarray, rng: np.random.Generator, lags: int) -> np.ndarray:
    """A ridge regression on past rows and inputs, with its own residuals as noise."""
    width = series.y.shape[1]
    x, ahead = _windows(z[: series.train - 1], lags), z[lags : series.train, :width]
    weights = np.linalg.solve(x.T @ x + 1e-4 * len(x) * np.eye(x.shape[1]), x.T @ ahead)
    residuals, origins = ahead - x @ weights, np.array(series.origins)
    paths = np.repeat(z[origins[:, None] + np.arange(-lags, series.horizon)][None], CHAINS, 0)
    for step in range(series.horizon):
        window = paths[:, :, step : step + lags].reshape(CHAINS, len(origins), -1)
        noise = residuals[rng.integers(len(x), size=window.shape[:2])]
        paths[:, :, step + lags, :width] = (window @ weights + noise).clip(-100, 100)
    return paths[:, :, lags:, :width]


def analogues(series: Series, z: np.ndarray, lags: int, count: int = 15) -> np.ndarray:
    """What followed the training windows that are most like the last one."""
    known, width = _windows(z[: series.train - series.horizon], lags), series.y.shape[1]
    distances = [((known - z[t - lags : t].ravel()) ** 2).sum(1) for t in series.origins]
    nearest = np.argsort(distances, 1)[:, :count].T + lags
    return z[nearest[..., None] + np.arange(series.horizon), :width]


def best_simple(series: Series) -> float:
    """The least CRPS of any of them. It is picked with hindsight, which favours the baselines."""
    z, rng = _standard(series), np.random.default_rng(0)
    ladder = [n for n in (1, 4, 16, 64, 200) if n == 1 or n * z.shape[1] <= min(600, series.train / 4)]
    made = [training_values(series, z, rng), *(autoregression(series, z, rng, lags) for lags in ladder)]
    made += [analogues(series, z, lags) for lags in ladder if series.train - series.horizon - lags > 30]
    return min(series.crps(each * series.scale + np.nanmean(series.y[: series.train], 0)) for each in made)


def row(series: Series, model: uq.Forecaster, update: bool = False) -> dict[str, float]:
    """One series' scores."""
    seconds = timed(lambda: series.fit(model))[1]
    scores = series.scores((series.forecast_updating if update else series.forecast)(model, CHAINS))
    return {**scores, "vs_simple": scores["crps"] / best_simple(series), "fit_s": seconds}


def summary(table: pd.DataFrame) -> dict[str, float]:
    """Over all the series."""
    return {
        **table[["valid", "claimed", "cover"]].mean(),
        "half_off": (table["half"] - 0.5).abs().mean(),
        "undercovered": (table["cover"] < UNDERCOVERED).sum(),
        "vs_simple": np.exp(np.log(table["vs_simple"].clip(0.5)).mean()),
        "lost": (table["vs_simple"] > LOST).sum(),
        "fit_s": table["fit_s"].median(),
        "peak_gb": peak_gigabytes(),
    }


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder", type=Path)
    parser.add_argument("--model", choices=COMMAND_NAMES, default="auto")
    parser.add_argument("--effort", help="for auto")
    parser.add_argument("--noise", type=float, default=0.0, help="in training standard deviations")
    parser.add_argument("--view", choices=["full", "sensor", "warped"], default="full")
    parser.add_argument("--update", action="store_true", help="give the model the rows between the origins")
    options, rows = parser.parse_args(), {}
    warnings.simplefilter("ignore", uq.UQWarning)
    for each in read_folder(options.folder, options.noise, options.view):
        given = {"effort": options.effort, "grid": each.grid if options.model in ("auto", "field") else None}
        model = getattr(uq, COMMAND_NAMES[options.model])(**{name: value for name, value in given.items() if value})
        rows[each.name] = row(each, model, options.update)
        print(each.name, *(f"{name} {value:.3g}" for name, value in rows[each.name].items()), flush=True)
    print("all", *(f"{name} {value:.3g}" for name, value in summary(pd.DataFrame(rows).T).items()))
