"""`AutoForecaster(effort="thorough")` on the benchmarks of nonlinearbenchmark.org, by their protocol.

Each .npz file holds `y` and `u` to fit on, and tests `y_NAME` and `u_NAME`, in which y[t] may depend on u[t]. A test
is a free run on its inputs, given its first 50 outputs.
"""

import argparse
import warnings
from pathlib import Path

import numpy as np

import torchdyn_uq as uq

from .common import peak_gigabytes, timed

GIVEN = 50


def run(path: Path, effort: str, seed: int = 0) -> None:
    """Print the fit's cost, and each test's RMSE and coverage."""
    with np.load(path) as file:
        data = dict(file)
    model, seconds = timed(lambda: uq.AutoForecaster(effort=effort, seed=seed).fit(data["y"], covariates=data["u"]))
    print(f"{path.stem}: fitted in {seconds:.0f} s and {peak_gigabytes():.1f} GB", model.summary(), sep="\n")
    for name in (key[2:] for key in data if key.startswith("y_")):
        y, u = data[f"y_{name}"], data[f"u_{name}"]
        forecast = model.forecast(
            len(y) - GIVEN, y[:GIVEN], covariates=u[GIVEN:], history_covariates=u[:GIVEN], keep_samples=False
        )
        scores = uq.score(forecast, y[GIVEN:])
        print(f"  {name}: RMSE {scores['rmse']:.4g}, coverage {scores['coverage']:.3f}", flush=True)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("files", type=Path, nargs="+")
    parser.add_argument("--effort", default="thorough")
    parser.add_argument("--seed", type=int, default=0)
    options = parser.parse_args()
    warnings.simplefilter("ignore", uq.UQWarning)
    for each in options.files:
        run(each, options.effort, options.seed)
