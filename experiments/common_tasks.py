"""The Common Task Framework's Lorenz and Kuramoto-Sivashinsky tasks. A score of 100 is perfect.

The folder holds lorenz.npz and ks.npz, with the framework's names for the arrays. A long run's score is the mean over
some of the forecast's chains.
"""

import argparse
import warnings
from collections.abc import Iterator, Mapping
from pathlib import Path

import numpy as np

import torchdyn_uq as uq

SHORT = 20
LONG = 1000
Scores = Iterator[tuple[str, float]]


def closeness(found: np.ndarray, truth: np.ndarray) -> float:
    """100 less the percentage error in the 2-norm, and at least −100."""
    error = np.linalg.norm(np.asarray(found) - truth, 2) / np.linalg.norm(truth, 2)
    return 100 - 100 * min(error, 2)


def histogram_score(path: np.ndarray, truth: np.ndarray, rows: int = 500, bins: int = 41) -> float:
    """How alike each column's histograms are over the last rows."""
    distances = []
    for own, true in zip(path[-rows:].T, truth[-rows:].T, strict=True):
        edges = np.histogram_bin_edges(np.r_[own, true], bins)
        distances.append(np.abs(np.histogram(own, edges)[0] - np.histogram(true, edges)[0]).sum())
    return 100 - 100 * np.mean(distances) / rows


def spectrum(field: np.ndarray, waves: int = 100) -> np.ndarray:
    """The power of the longest waves, over the last rows."""
    return np.mean(np.abs(np.fft.rfft(field[-SHORT:])) ** 2, 0)[:waves]


def lorenz(data: Mapping[str, np.ndarray]) -> Scores:
    """A short forecast of clean rows; and at two levels of noise, the denoised rows and a long run."""
    yield "E1", closeness(uq.AutoForecaster().fit(data["X1train"]).forecast(SHORT).mean, data["X1test"][:SHORT])
    for level in (1, 2):
        noisy = data[f"X{level + 1}train"]
        model = uq.AutoForecaster().fit(noisy)
        yield f"E{2 * level + 1}", closeness(model.denoise(noisy).mean, data[f"X{2 * level}test"])
        paths = model.forecast(LONG, num_samples=20).samples.numpy()
        yield f"E{2 * level + 2}", np.mean([histogram_score(path, data[f"X{2 * level + 1}test"]) for path in paths])


def kuramoto(data: Mapping[str, np.ndarray]) -> Scores:
    """Short forecasts and long runs from 100 rows, clean and noisy; and short forecasts of two other systems."""
    for task, train, test in ((7, 4, 6), (9, 5, 7), (11, 9, 8), (12, 10, 9)):
        has_long_run = task < 11
        truth = data[f"X{test}test"]
        model = uq.FieldForecaster().fit(data[f"X{train}train"])
        forecast = model.forecast(LONG if has_long_run else SHORT, num_samples=12)
        yield f"E{task}", closeness(forecast.mean[:SHORT], truth[:SHORT])
        if has_long_run:
            paths = forecast.samples.numpy()
            yield f"E{task + 1}", np.mean([closeness(spectrum(path), spectrum(truth)) for path in paths])


if __name__ == "__main__":
    systems = {"lorenz": lorenz, "ks": kuramoto}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder", type=Path)
    parser.add_argument("--only", choices=systems)
    options = parser.parse_args()
    warnings.simplefilter("ignore", uq.UQWarning)
    for name in [options.only] if options.only else systems:
        with np.load(options.folder / f"{name}.npz") as arrays:
            for label, score in systems[name](arrays):
                print(f"{name} {label}: {score:.1f}", flush=True)
