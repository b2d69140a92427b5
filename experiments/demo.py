"""Forecast noisy measurements of the Lorenz system, and write a plot."""

from pathlib import Path

import pandas as pd
import torch

import torchdyn_uq as uq

from .common import save


def main() -> None:
    """Fit 600 rows with 2% noise, and forecast the next 200."""
    states = uq.systems.lorenz63(800)
    noise = torch.randn(states.shape, dtype=states.dtype, generator=torch.Generator().manual_seed(0))
    y = pd.DataFrame((states + 0.02 * states.std(0) * noise).numpy(), columns=["x", "y", "z"])
    model = uq.GPForecaster().fit(y[:600], dt=0.025)
    forecast = model.forecast(200)
    print(model.summary(), forecast, uq.score(forecast, y[600:]), sep="\n")
    save(forecast.plot(y[600:]), Path("out/demo.png"))


if __name__ == "__main__":
    main()
