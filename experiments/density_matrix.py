"""The paper's second study, on a model system or on the authors' file: Tables 3 and 4, Figures 4 and 5."""

import argparse
import warnings
from pathlib import Path

import h5py
import pandas as pd
import torch
from torch import Tensor

import torchdyn_uq as uq
from torchdyn_uq.systems.density_matrix import DURATION

from .common import paper_scores, save

DATASET = "data/time_domain/lessG_all"
STEPS = 6600


def read_authors_file(path: Path) -> Tensor:
    """(time, 16) real parts at the first k-point. R's [time, band, band, k] is (k, band, band, time) here."""
    with h5py.File(path, "r") as file:
        if DATASET not in file or file[DATASET].ndim != 4:
            raise uq.InputError(f"{path} has no four-dimensional dataset {DATASET}.")
        first = file[DATASET][0]
    real = first["r"] if first.dtype.names else first.real  # h5py may read the compound (r, i) as complex
    return torch.tensor(real.reshape(-1, real.shape[-1]).T.copy(), dtype=torch.float64)


def field_controls(rows: int) -> Tensor:
    """(time, 3) the pulse at the start, middle and end of each step, which is what the simulator's RK4 reads."""
    steps = torch.arange(rows, dtype=torch.float64)[:, None] + torch.tensor([0.0, 0.5, 1.0], dtype=torch.float64)
    return uq.systems.laser_pulse(steps * DURATION / STEPS)


def study(
    y: Tensor, rows: int, horizons: list[int], pairs: int = 800, figure: Path | None = None, effort: str = "normal"
) -> pd.DataFrame:
    """One table: train on `rows` steps, and forecast the longest horizon."""
    steps, field = max(horizons), field_controls(len(y))
    names = [f"Re ρ{i}{j}" for i in range(1, 5) for j in range(1, 5)]
    train, truth = pd.DataFrame(y[:rows].numpy(), columns=names), y[rows : rows + steps]
    # The paper's pairs come from the last 1,000 training steps.
    gp = uq.GPForecaster.paper(isotropic=True, max_pairs=pairs).fit(train[-1000:])
    forecasts = {
        "AR(1)": uq.AR1(calibrate=False).fit(train).forecast(steps),
        "DMD": uq.DMD.paper(rank=0.999).fit(train).forecast(steps),
        "HODMD": uq.HODMD.paper(lags=6, stride=3, rank=0.9999).fit(train).forecast(steps),
        "PP-GP": gp.forecast(steps, history=train),
    }
    for name, known in (("our defaults", None), ("our defaults, given the field", field)):
        model = uq.AutoForecaster(effort=effort).fit(train, controls=None if known is None else known[:rows])
        forecasts[name] = model.forecast(steps, controls=None if known is None else known[rows - 1 :])
        print(name, model.summary(), flush=True)
    if figure is not None:
        others = {name: forecasts[name] for name in ("AR(1)", "DMD", "HODMD", "our defaults, given the field")}
        picture = uq.plots.forecast(forecasts["PP-GP"], truth, variables=[names[k] for k in (0, 1, 3)], others=others)
        picture.suptitle(f"PP-GP on a density matrix, after {rows} steps (not comparable with the paper's run)")
        save(picture, figure)
    # A pool's forecast is its mean: its plug-in path cannot tell when a member has blown up.
    scores = {name: paper_scores(each, truth, horizons, mean="defaults" in name) for name, each in forecasts.items()}
    return pd.DataFrame(scores).T


def run(path: Path | None = None, figures: Path | None = None) -> None:
    """Print both tables."""
    y = uq.systems.density_matrix(STEPS).real.flatten(1) if path is None else read_authors_file(path)
    if path is None:
        print("This is a model system. Its figures are not comparable with the paper's Tables 3 and 4.")
    for rows in (2500, 3500):
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", "The model is unstable|One snapshot")  # the table shows it
            table = study(y, rows, [1000, 2000], figure=figures and figures / f"density_matrix_{rows}.png")
        print(f"{rows} training steps; the test data's standard deviation is {y[rows : rows + 2000].std(0).mean():.3g}")
        print(table.to_string(float_format="{:.3g}".format), flush=True)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--file", type=Path, help="the authors' HDF5 file, instead of the model system")
    parser.add_argument("--figures", type=Path, help="a folder for the figures")
    options = parser.parse_args()
    run(options.file, options.figures)
