"""Forecast a measured record, and write a plot."""

from pathlib import Path

import pandas as pd
from statsmodels.datasets import elnino

import torchdyn_uq as uq

from .common import save


def main() -> None:
    """Fit NOAA's monthly sea-surface temperatures of the eastern Pacific, and forecast the last five years."""
    values = elnino.load_pandas().data.drop(columns="YEAR").to_numpy().ravel()
    y = pd.Series(values, pd.period_range("1950-01", periods=len(values), freq="M", name="month"), name="°C")
    model = uq.AutoForecaster().fit(y[:-60])
    forecast = model.forecast(60, num_samples=399)
    print(model.summary(), forecast, uq.score(forecast, y[-60:]), sep="\n")
    save(forecast.plot(y[-60:]), Path("out/demo.png"))


if __name__ == "__main__":
    main()
