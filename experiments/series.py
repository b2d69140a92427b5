"""A folder of series, and the scores of a forecaster on one of them.

Each .npz file holds `y` (time, state), `n_train`, `horizon`, and perhaps inputs `u` and a field's `grid`.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from itertools import pairwise
from pathlib import Path

import numpy as np

import torchdyn_uq as uq

ORIGINS, TOLERANCE = 8, 0.4


@dataclass(frozen=True, eq=False)
class Series:
    """Rows to fit on, and later origins to forecast from. Row t of `u` acts between rows t and t + 1 of `y`."""

    name: str
    y: np.ndarray
    u: np.ndarray | None
    train: int
    horizon: int
    grid: tuple[int, ...] | None = None

    @property
    def origins(self) -> list[int]:
        """The first forecast row of each test."""
        return np.linspace(self.train, len(self.y) - self.horizon, ORIGINS).astype(int).tolist()

    @property
    def scale(self) -> np.ndarray:
        """The training standard deviations; 1 for a constant column."""
        scale = np.nanstd(self.y[: self.train], 0)
        return np.where(scale > 0, scale, 1.0)

    @property
    def truth(self) -> np.ndarray:
        """(origin, step, state)."""
        return np.stack([self.y[t : t + self.horizon] for t in self.origins])

    def fit(self, model: uq.Forecaster) -> uq.Forecaster:
        """Fit a model to the training rows."""
        return model.fit(self.y[: self.train], controls=None if self.u is None else self.u[: self.train])

    def forecast(self, model: uq.Forecaster, chains: int = 100) -> list[uq.Forecast]:
        """Its forecast from each origin."""
        u, inputs = self.u, {}
        if u is not None:
            inputs["controls"] = [u[t - 1 : t - 1 + self.horizon] for t in self.origins]
            inputs["history_controls"] = [u[:t] for t in self.origins]
        return model.forecast_many(self.horizon, [self.y[:t] for t in self.origins], num_samples=chains, **inputs)

    def forecast_updating(self, model: uq.Forecaster, chains: int = 100) -> list[uq.Forecast]:
        """The same, but the model is updated with the rows up to each origin."""
        forecasts = []
        for seen, t in pairwise([self.train, *self.origins]):
            if seen < t:
                model.update(self.y[seen:t], None if self.u is None else self.u[seen:t])
            controls = None if self.u is None else self.u[t - 1 :]
            forecasts.append(model.forecast(self.horizon, controls=controls, num_samples=chains, seed=t))
        return forecasts

    def crps(self, samples: np.ndarray) -> float:
        """The mean CRPS of samples (sample, origin, step, state), in training standard deviations."""
        ordered, size = np.sort(samples, 0), len(samples)
        below = np.arange(1, size).reshape(-1, 1, 1, 1)
        spread = (np.diff(ordered, axis=0) * below * (size - below)).sum(0) / (size * (size - 1))
        return float(np.nanmean((np.abs(ordered - self.truth).mean(0) - spread) / self.scale))

    def scores(self, forecasts: list[uq.Forecast]) -> dict[str, float]:
        """valid: steps until the mean's error passes `TOLERANCE`. claimed: `reliable_steps()`. cover, half: the
        shares inside the 95% and 50% intervals. interval: the 95% interval score."""
        truth, seen = self.truth, ~np.isnan(self.truth)
        errors = np.nan_to_num(np.stack([each.mean.numpy() for each in forecasts]) - truth) / self.scale
        ends = np.stack([each.quantile([0.025, 0.25, 0.75, 0.975]).numpy() for each in forecasts], 1)
        miss = np.maximum(ends[0] - truth, 0) + np.maximum(truth - ends[3], 0)
        return {
            "valid": (np.sqrt(np.mean(errors**2, 2)) <= TOLERANCE).cumprod(1).sum(1).mean(),
            "claimed": np.mean([each.reliable_steps() for each in forecasts]),
            "cover": (miss == 0)[seen].mean(),
            "half": ((ends[1] <= truth) & (truth <= ends[2]))[seen].mean(),
            "crps": self.crps(np.stack([each.samples.numpy() for each in forecasts], 1)),
            "interval": np.nanmean((ends[3] - ends[0] + 40 * miss) / self.scale),
        }


def read_folder(folder: Path, noise: float = 0.0, view: str = "full") -> Iterator[Series]:
    """Each series, with noise added in training standard deviations.

    Args:
        view: "sensor" keeps the first coordinate alone, with twice the training rows and two thirds of the horizon.
            "warped" sees each standardised coordinate z as arcsinh(z + 0.5).
    """
    for path in sorted(folder.glob("*.npz")):
        with np.load(path) as file:
            y, train, horizon = file["y"].astype(float), int(file["n_train"]), int(file["horizon"])
            u, grid = file.get("u"), tuple(file["grid"].tolist()) if "grid" in file else None
        if view == "sensor":
            y, train, horizon = y[:, :1], 2 * train, 2 * horizon // 3
        elif view == "warped":
            y = np.arcsinh((y - y[:train].mean(0)) / y[:train].std(0) + 0.5)
        errors = np.random.default_rng(0).standard_normal(y.shape) * np.nanstd(y[:train], 0)
        yield Series(path.stem, y + noise * errors, u, train, horizon, grid)
