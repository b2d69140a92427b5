"""`AutoForecaster` on tasks of GIFT-Eval, beside published models.

Each .npz file holds a series `y`, the `horizon` and the number of test `windows` at its end, and the `published`
losses of some `models`. The loss is the weighted quantile loss at the nine deciles.
"""

import argparse
import warnings
from pathlib import Path

import numpy as np
import pandas as pd

import torchdyn_uq as uq

DECILES = np.linspace(0.1, 0.9, 9)


def quantile_loss(y: np.ndarray, horizon: int, windows: int) -> float:
    """One fit to the rows before the first window, and a forecast of each window from all that came before it."""
    first = len(y) - horizon * windows
    histories = [y[:end] for end in range(first, len(y), horizon)]
    forecasts = uq.AutoForecaster().fit(y[:first]).forecast_many(horizon, histories, num_samples=400)
    quantiles = np.hstack([each.quantile(DECILES)[..., 0].numpy() for each in forecasts])
    pinball = (y[first:] - quantiles) * (DECILES[:, None] - (y[first:] < quantiles))
    return 2 * pinball.mean() / np.abs(y[first:]).mean()


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder", type=Path)
    warnings.simplefilter("ignore", uq.UQWarning)
    ratios = {}
    for path in sorted(parser.parse_args().folder.glob("*.npz")):
        with np.load(path) as task:
            loss = quantile_loss(task["y"], int(task["horizon"]), int(task["windows"]))
            ratios[path.stem] = pd.Series(loss / task["published"], task["models"])
    table = pd.DataFrame(ratios).T
    table.loc["geometric mean"] = np.exp(np.log(table).mean())
    print("Our loss over each model's", table.to_string(float_format="{:.2f}".format), sep="\n")
