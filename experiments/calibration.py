"""Accuracy and calibration of the default forecaster on chaotic systems from dysts (the extra `benchmark`)."""

import argparse
import warnings

import numpy as np
import pandas as pd

import torchdyn_uq as uq

from .common import timed

SYSTEMS = ("Lorenz", "Rossler", "Aizawa", "Chua", "Dadras", "Rucklidge", "SprottB", "Thomas")
ROWS, ORIGINS = 2000, 8


def assess(y: np.ndarray, train: int, steps: int) -> dict[str, float]:
    """Fit the first rows, and forecast from later origins. CRPS is relative to the training values as a forecast."""
    model, seconds = timed(lambda: uq.GPForecaster().fit(y[:train]))
    scale, rows = y[:train].std(0), []
    spread = np.abs(y[:train, None] - y[:train]).mean((0, 1)) / 2
    for origin in np.linspace(train, len(y) - steps, ORIGINS).astype(int):
        truth, forecast = y[origin : origin + steps], model.forecast(steps, y[:origin], seed=int(origin))
        close = np.sqrt((((forecast.mean.numpy() - truth) / scale) ** 2).mean(1)) <= 0.4
        scores, claimed = uq.score(forecast, truth), forecast.reliable_steps()
        naive = (np.abs(y[:train, None] - truth).mean(0) - spread).mean()
        rows.append([close.cumprod().sum(), claimed, close[:claimed].sum(), scores["coverage"], scores["crps"], naive])
    valid, claimed, kept, coverage, crps, naive = np.mean(rows, 0)
    trusted = kept / claimed if claimed else np.nan
    return {
        "valid": valid,
        "claimed": claimed,
        "trusted": trusted,
        "coverage": coverage,
        "crps": crps / naive,
        "fit_s": seconds,
    }


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--systems", nargs="+", default=SYSTEMS, help="names in dysts.flows")
    parser.add_argument("--noise", type=float, default=0.0, help="added noise, in standard deviations")
    parser.add_argument("--train", type=int, default=500, help="rows to fit on")
    parser.add_argument("--steps", type=int, default=300, help="rows to forecast")
    options = parser.parse_args()
    from dysts import flows

    warnings.simplefilter("ignore", uq.UQWarning)
    results = {}
    for name in options.systems:
        clean = getattr(flows, name)().make_trajectory(ROWS, pts_per_period=30, method="DOP853", rtol=1e-10, atol=1e-10)
        noise = options.noise * clean[: options.train].std(0) * np.random.default_rng(0).standard_normal(clean.shape)
        results[name] = assess(clean + noise, options.train, options.steps)
        print(name, {key: round(float(value), 3) for key, value in results[name].items()}, flush=True)
    print(pd.DataFrame(results).T.agg(["mean", "median"]).to_string(float_format="{:.3g}".format))
