"""Eigenvalues of three noisy, decaying waves: `OptDMD` beside PyDMD's bagged optimised DMD, and plain `DMD`."""

import argparse
import warnings
from collections.abc import Callable

import numpy as np
import pandas as pd
from pydmd import BOPDMD

import torchdyn_uq as uq

from .common import timed

RATES = np.array([-0.05 + 1j, -0.1 + 2.3j, -0.2 + 3.7j])
DURATION = 12.8
#: Growth rates and then angular frequencies: their estimates, and the half widths of their 95% intervals.
Estimate = tuple[np.ndarray, np.ndarray]


def waves(rows: int, columns: int, seed: int, noise: float = 0.3) -> np.ndarray:
    """(time, site) with noise of this share of the signal's standard deviation."""
    times = np.arange(rows)[:, None] * DURATION / rows
    sites = np.linspace(0, 2 * np.pi, columns, endpoint=False)
    y = (np.exp(RATES * times) * [1, 0.8, 0.6] @ np.exp(-1j * np.arange(1, 4)[:, None] * sites)).real
    return y + noise * y.std() * np.random.default_rng(seed).standard_normal(y.shape)


def ours(model: uq.Forecaster) -> Callable[[np.ndarray], Estimate]:
    """Read the estimate from a model's `spectrum`."""

    def estimate(y: np.ndarray) -> Estimate:
        table = model.fit(y, dt=DURATION / len(y)).spectrum()
        centre, lower, upper = (
            np.r_[
                table.get(f"growth_rate{end}", [np.nan] * 3),
                2 * np.pi * table.get(f"frequency{end}", np.full(3, np.nan)),
            ]
            for end in ("", "_lower", "_upper")
        )
        return centre, (upper - lower) / 2

    return estimate


def bagged(y: np.ndarray) -> Estimate:
    """PyDMD gives one standard deviation for each complex eigenvalue, which serves for both of its parts."""
    model = BOPDMD(svd_rank=6, num_trials=100).fit(y.T, np.arange(len(y)) * DURATION / len(y))
    nearest = np.abs(model.eigs[:, None] - RATES).argmin(0)
    return np.r_[model.eigs[nearest].real, model.eigs[nearest].imag], 1.96 * np.tile(model.eigenvalues_std[nearest], 2)


def compare(rows: int, columns: int, seeds: int) -> pd.DataFrame:
    """Average over some records. The error is the distance of the continuous eigenvalues from the truth."""
    methods = {
        "OptDMD(6)": ours(uq.OptDMD(6)),
        "OptDMD()": ours(uq.OptDMD()),
        "BOPDMD": bagged,
        "DMD(6)": ours(uq.DMD(6)),
    }
    found = []
    for method in methods.values():
        method(waves(128, 64, 0))  # imports are not timed
    for seed in range(seeds):
        y = waves(rows, columns, seed)
        for name, method in methods.items():
            (centre, half), seconds = timed(lambda method=method, y=y: method(y))
            errors = centre - np.r_[RATES.real, RATES.imag]
            scores = {"error": np.hypot(*errors.reshape(2, 3)).mean(), "coverage": (np.abs(errors) < half).mean()}
            found.append({"method": name, **scores, "width": 2 * half.mean(), "seconds": seconds})
    return pd.DataFrame(found).groupby("method", sort=False).mean()


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--seeds", type=int, nargs=2, default=[40, 5], help="records of the small and the large size")
    warnings.simplefilter("ignore")
    for size, seeds in zip([(128, 64), (500, 100_000)], parser.parse_args().seeds, strict=True):
        if seeds:
            print(size, compare(*size, seeds).to_string(float_format="{:.3g}".format), sep="\n", flush=True)
