"""The paper's Lorenz 96 study: Table 2 and Figures 1 to 3."""

import argparse
import json
from pathlib import Path
from typing import Any

import pandas as pd
import torch
import yaml
from torch import Tensor

import torchdyn_uq as uq

from .common import paper_scores, peak_gigabytes, save, seconds_per_tflop, timed

CONFIG = Path(__file__).parents[1] / "configs" / "lorenz96.yaml"


def load(path: Path = CONFIG, seed: int | None = None) -> tuple[dict[str, Any], Tensor, Tensor, Tensor]:
    """The config, training states, their derivatives (NaN outside the chosen pairs) and the held-out truth."""
    config = yaml.safe_load(path.read_text())
    rows, steps = config["train_steps"], config["train_steps"] + max(config["horizons"])
    if seed is None:
        setup = json.loads((path.parent / config["setup"]).read_text())
        y, pairs = uq.systems.lorenz96(steps, config["dt"], start=setup["initial_state"]), setup["training_pairs"]
    else:
        y = uq.systems.lorenz96(steps, config["dt"], seed=seed)
        pairs = torch.randperm(rows * y.shape[1], generator=torch.Generator().manual_seed(seed))[: config["pairs"]]
    derivatives = torch.full_like(y[:rows], torch.nan)
    derivatives.view(-1)[pairs] = uq.systems.lorenz96_field(y[:rows]).flatten()[pairs]
    return config, y[:rows], derivatives, y[rows:]


def paper_gp(config: dict[str, Any], train: Tensor, derivatives: Tensor, **changes: Any) -> uq.ODEForecaster:
    """The paper's PP-GP, fitted."""
    model = uq.ODEForecaster.paper(stencil=config["stencil"], max_pairs=config["pairs"], **changes)
    return model.fit(train, dt=config["dt"], derivatives=derivatives)


def linear_forecasts(config: dict[str, Any], train: Tensor, steps: int) -> dict[str, uq.Forecast]:
    """The paper's three linear rows, and our defaults."""
    models = {
        "AR(1)": uq.AR1(calibrate=False),
        "DMD": uq.DMD.paper(),
        "HODMD": uq.HODMD.paper(**config["hodmd"]),
        "DMD, our defaults": uq.DMD(),
        "BayesianDMD": uq.BayesianDMD(),
    }
    return {name: model.fit(train).forecast(steps) for name, model in models.items()}


def run(path: Path = CONFIG, seed: int | None = None, figures: Path | None = None) -> pd.DataFrame:
    """Print and return Table 2."""
    config, train, derivatives, truth = load(path, seed)
    forecast, seconds = timed(
        lambda: paper_gp(config, train, derivatives).forecast(len(truth), num_samples=config["chains"])
    )
    print(
        f"PP-GP: {seconds:.0f} s, the time of {seconds / seconds_per_tflop():.2f} TFLOP; peak {peak_gigabytes():.2f} GB"
    )
    linear = linear_forecasts(config, train, len(truth))
    rows = {name: paper_scores(each, truth, config["horizons"]) for name, each in {**linear, "PP-GP": forecast}.items()}
    table = pd.DataFrame(rows).T
    print(table.to_string(float_format="{:.3g}".format))
    print(f"PP-GP sees {config['pairs']} true derivatives and the stencil; the other rows see states only.")
    if figures is not None:
        others = {name: linear[name] for name in ("AR(1)", "DMD", "HODMD")}
        save(
            uq.plots.forecast(forecast, truth, variables=[9, 19, 29, 39], others=others), figures / "lorenz96_bands.png"
        )
        save(uq.plots.heat_maps(forecast, truth), figures / "lorenz96_heat_maps.png")
        save(uq.plots.spread_and_error(forecast, truth, variables=[0, 20]), figures / "lorenz96_spread.png")
    return table


def from_states(path: Path, seeds: list[int]) -> None:
    """`ODEForecaster`'s defaults, with no derivatives, over the first horizon. 39 chains place a 95% interval."""
    rows = {}
    for seed in seeds:
        config, train, _, truth = load(path, seed)
        steps = config["horizons"][0]
        model = uq.ODEForecaster(stencil=config["stencil"]).fit(train, dt=config["dt"])
        rows[seed] = paper_scores(model.forecast(steps, num_samples=39), truth[:steps], [steps])
        print(seed, rows[seed], model.choices, flush=True)
    print(pd.DataFrame(rows).T.agg(["median", "mean"]))


def function_draws(path: Path, seeds: list[int]) -> None:
    """The paper's settings but for the draws, over the first horizon, without and with calibration."""
    rows = {}
    for seed in seeds:
        config, train, derivatives, truth = load(path, seed)
        truth = truth[: config["horizons"][0]]
        for calibrate in (False, True):
            model = paper_gp(config, train, derivatives, draws="function", calibrate=calibrate)
            forecast = model.forecast(len(truth), num_samples=config["chains"])
            rows[calibrate, seed] = {level: uq.score(forecast, truth, level)["coverage"] for level in (0.95, 0.5)}
    table = pd.DataFrame(rows).T.rename_axis(["calibrated", "seed"]).sort_index()
    print(table, table.groupby("calibrated").mean(), sep="\n")


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--config", type=Path, default=CONFIG)
    parser.add_argument("--seed", type=int, help="another trajectory and other pairs, instead of the paper's")
    parser.add_argument("--figures", type=Path, help="a folder for the figures")
    parser.add_argument("--from-states", type=int, nargs="+", metavar="SEED", help="our defaults, without derivatives")
    parser.add_argument("--functions", type=int, nargs="+", metavar="SEED", help="the coverage of function draws")
    options = parser.parse_args()
    if options.functions:
        function_draws(options.config, options.functions)
    elif options.from_states:
        from_states(options.config, options.from_states)
    else:
        run(options.config, options.seed, options.figures)
