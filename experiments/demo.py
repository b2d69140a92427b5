"""From a noisy record of chaos to its equations, its Lyapunov exponent and a forecast, in one picture."""

from pathlib import Path

import numpy as np
import pandas as pd
from matplotlib import pyplot

import torchdyn_uq as uq

from .common import save

ROWS = 500
STEPS = 300
DT = 0.025
NOISE = 0.05


def main() -> None:
    """Fit the Lorenz system, seen with 5% noise, and forecast its next rows."""
    clean = uq.systems.lorenz63(ROWS + STEPS, DT).numpy()
    noisy = clean + NOISE * clean.std(0) * np.random.default_rng(0).normal(size=clean.shape)
    y = pd.DataFrame(noisy, pd.Index(DT * np.arange(len(noisy)), name="time"), ["x", "y", "z"])
    past, future = y.iloc[:ROWS], y.iloc[ROWS:]

    model = uq.EquationForecaster().fit(past)
    forecast = model.forecast(STEPS, num_samples=399)
    lower, upper = np.quantile(uq.analysis.lyapunov(model)[:, 0], [0.025, 0.975])
    exponent = f"largest Lyapunov exponent\n{lower:.2f} to {upper:.2f} (true: 0.91)"
    print(model.equations(), exponent, forecast, uq.score(forecast, future), sep="\n")

    layout = [["record", "equations"], ["x", "x"], ["z", "z"]]
    shares = {"width_ratios": [2, 3], "height_ratios": [3, 2, 2]}
    figure, axes = pyplot.subplot_mosaic(layout, figsize=(10, 7), **shares, layout="constrained")
    axes["record"].plot(past["x"], past["z"], ".-", color="0.45", markersize=3, linewidth=0.3)
    axes["record"].set(title=f"Given: {ROWS} rows with {NOISE:.0%} noise", xlabel="x", ylabel="z")
    axes["equations"].set_title("Found: its equations, and how chaotic it is")
    axes["equations"].text(0.08, 0.5, f"{model.equations()}\n\n{exponent}", family="monospace", size=12, va="center")
    axes["equations"].set_axis_off()
    forecast.plot(future, variables=["x", "z"], ax=[axes["x"], axes["z"]])
    save(figure, Path("out/demo.png"))


if __name__ == "__main__":
    main()
