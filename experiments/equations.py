"""What models say of systems whose equations are known. Noise is in each coordinate's standard deviations.

terms      `EquationForecaster` on 400 rows: the coefficients' relative error, and whether it keeps just the true terms.
lyapunov   the chaotic systems' largest exponent, from `GPForecaster`.
new_start  `AutoForecaster` learns from four runs of the other systems, and forecasts a fifth from five rows.
rest       it learns from the first half of one run, and forecasts the second.
"""

import argparse
import warnings
from collections.abc import Callable
from dataclasses import replace

import numpy as np
import pandas as pd

import torchdyn_uq as uq

from .common import timed
from .known_systems import SYSTEMS, System

Sensor = Callable[[np.ndarray], np.ndarray]


def terms(system: System, seen: Sensor) -> dict[str, float]:
    """Coverage is of the true terms' intervals."""
    table = uq.EquationForecaster().fit(seen(system.run(400)), dt=system.dt).coefficients()
    truth = pd.Series(system.coefficients()).reindex(table.index, fill_value=0.0)
    return {
        "error": np.linalg.norm(table["mean"] - truth) / np.linalg.norm(truth),
        "exact": table["inclusion"].gt(0.5).equals(truth.ne(0)),
        "coverage": truth.between(table["lower"], table["upper"])[truth != 0].mean(),
    }


def lyapunov(system: System, seen: Sensor) -> dict[str, float]:
    """The error and the interval's width are shares of the true exponent."""
    model = uq.GPForecaster().fit(seen(system.run(400)), dt=system.dt)
    ratios = uq.analysis.lyapunov(model)[:, 0].numpy() / system.exponent
    lower, upper = np.quantile(ratios, [0.025, 0.975])
    return {"error": abs(np.median(ratios) - 1), "coverage": lower <= 1 <= upper, "width": upper - lower}


def _scores(forecast: uq.Forecast, clean: np.ndarray, noisy: np.ndarray) -> dict[str, float]:
    """Of the last rows of the last of some runs (run, row, state). The error is from the clean rows."""
    steps = len(forecast.mean)
    errors = (forecast.mean.numpy() - clean[-1, -steps:]) / clean.std((0, 1))
    return {"error": np.sqrt(np.square(errors).mean()), "coverage": uq.score(forecast, noisy[-1, -steps:])["coverage"]}


def new_start(system: System, seen: Sensor) -> dict[str, float]:
    """The runs have 100 rows, three times as far apart as usual."""
    system = replace(system, dt=3 * system.dt)
    factors, shifts = np.random.default_rng(1).random((2, 5, len(system.start)))
    clean = system.run(100, (0.6 + 0.8 * factors) * system.start + 0.3 * shifts * system.run(100).std(0))
    noisy = seen(clean)
    model = uq.AutoForecaster().fit(list(noisy[:-1]), dt=system.dt)
    return _scores(model.forecast(95, noisy[-1, :5]), clean, noisy)


def rest(system: System, seen: Sensor) -> dict[str, float]:
    """The run has 200 rows, twice as far apart as usual."""
    system = replace(system, dt=2 * system.dt)
    clean = system.run(200)[None]
    noisy = seen(clean)
    return _scores(uq.AutoForecaster().fit(noisy[0, :100], dt=system.dt).forecast(100), clean, noisy)


def table_of(job: Callable[[System, Sensor], dict[str, float]], noise: float, seed: int) -> pd.DataFrame:
    """A job's scores on each system that it suits."""

    def seen(clean: np.ndarray) -> np.ndarray:
        scale = clean.reshape(-1, clean.shape[-1]).std(0)
        return np.random.default_rng(seed).normal(clean, noise * scale)

    rows = {}
    for system in SYSTEMS:
        if job is terms or system.chaotic == (job is lyapunov):
            scores, seconds = timed(lambda system=system: job(system, seen))
            rows[system.name] = {**scores, "seconds": seconds}
    return pd.DataFrame(rows).T.astype(float)


JOBS = {job.__name__: job for job in (terms, lyapunov, new_start, rest)}

if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("job", choices=JOBS)
    parser.add_argument("--noise", type=float, default=0.02)
    parser.add_argument("--seeds", type=int, nargs="+", default=[0])
    options = parser.parse_args()
    warnings.simplefilter("ignore", uq.UQWarning)
    table = pd.concat({seed: table_of(JOBS[options.job], options.noise, seed) for seed in options.seeds})
    typical = np.exp(np.log(table["error"]).mean())
    print(table.to_string(), table.drop(columns="error").mean().to_string(), sep="\n")
    print(f"error: geometric mean {typical:.2g}, worst {table['error'].max():.2g}")
