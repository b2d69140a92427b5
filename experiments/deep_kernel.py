"""Deep kernels and a decoder against plain GPs, on the Lorenz system seen through 64 noisy nonlinear sensors."""

import argparse

import lightning
import pandas as pd
import torch
from torch import Tensor

import torchdyn_uq as uq
from torchdyn_uq.training import ExactGPModule, RolloutModule, SeriesData

ROWS, STEPS = 600, 20


def observe(seed: int) -> Tensor:
    """(time, 64): tanh sensors of random directions, each with its own noise level between 5% and 100%."""
    generator = torch.Generator().manual_seed(seed)
    x = uq.systems.lorenz63(ROWS + 600, 0.05, seed=seed)
    weights = torch.randn(4, 64, generator=generator, dtype=x.dtype)
    clean = torch.tanh((x - x.mean(0)) / x.std(0) @ weights[:3] + 0.5 * weights[3])
    levels = 0.05 * 20 ** torch.rand(64, generator=generator, dtype=x.dtype)
    return clean + levels * clean.std(0) * torch.randn(clean.shape, generator=generator, dtype=x.dtype)


def run(seed: int, epochs: int) -> pd.DataFrame:
    """The models' scores over 20 steps from 30 later origins."""
    y = observe(seed)
    data = SeriesData(y=y[:ROWS])
    module, rollout = (kind(data, feature_map=uq.MLP(64, 3, seed=seed)) for kind in (ExactGPModule, RolloutModule))
    quiet = {"logger": False, "enable_checkpointing": False, "enable_progress_bar": False}
    for each in (module, rollout):
        lightning.Trainer(max_epochs=epochs, accelerator="cpu", enable_model_summary=False, **quiet).fit(each)
    isotropic = uq.GPForecaster.paper(isotropic=True, calibrate=True, on_escape="return").fit(y[:ROWS])
    models = {"isotropic": isotropic, "deep": module.forecaster(), "deep, rollout loss": rollout.forecaster()}
    models["POD"] = uq.PODForecaster(uq.GPForecaster(), 4).fit(y[:ROWS])
    models["decoder"] = uq.StateSpaceForecaster().fit(y[:ROWS])
    module.template.measurement_noise = 0  # the same network, to show what it gains alone
    models["deep, noise fed back"], scores = module.forecaster(), {}
    for name, model in models.items():
        origins = range(ROWS, len(y) - STEPS + 1, 20)
        made = model.forecast_many(STEPS, {origin: y[:origin] for origin in origins})
        each = [uq.score(forecast, y[origin : origin + STEPS]) for origin, forecast in made.items()]
        scores[name] = pd.DataFrame(each).mean()
    return pd.DataFrame(scores).T


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--seeds", type=int, nargs="+", default=[0, 1, 2])
    parser.add_argument("--epochs", type=int, default=300)
    options = parser.parse_args()
    table = pd.concat({seed: run(seed, options.epochs) for seed in options.seeds})
    print(table.to_string(), table.groupby(level=1).mean().to_string(), sep="\n")
