"""What the experiments share."""

import sys
import time
from collections.abc import Callable
from pathlib import Path
from typing import TypeVar

import psutil
import torch
from matplotlib import pyplot
from matplotlib.figure import Figure
from torch import Tensor

import torchdyn_uq as uq

Result = TypeVar("Result")


def timed(job: Callable[[], Result]) -> tuple[Result, float]:
    """A job's result, and its seconds once the device has finished."""
    started = time.perf_counter()
    result = job()
    if torch.cuda.is_available():
        torch.cuda.synchronize()
    return result, time.perf_counter() - started


def best(job: Callable[[], object], repeats: int = 3) -> float:
    """The least seconds of several runs."""
    return min(timed(job)[1] for _ in range(repeats))


def seconds_per_tflop(device: str = "cpu") -> float:
    """The time that 10¹² operations of float64 matrix product take in this process, at its best of five."""
    matrix = torch.ones(2000, 2000, dtype=torch.float64, device=device)
    return min(timed(lambda: matrix @ matrix)[1] for _ in range(5)) / 0.016


def peak_gigabytes() -> float:
    """This process's peak resident memory."""
    if sys.platform == "win32":
        return psutil.Process().memory_info().peak_wset / 1e9
    import resource

    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / (1e9 if sys.platform == "darwin" else 1e9 / 1024)


def paper_scores(
    forecast: uq.Forecast, truth: Tensor, horizons: list[int], *, mean: bool = False
) -> dict[tuple[int, str], float]:
    """The paper's three criteria over the first steps. RMSE is the plug-in path's, unless the `mean` is asked for."""
    lower, upper = forecast.interval(0.95)
    errors, inside = (
        ((forecast.mean if mean else forecast.plug_in) - truth).square(),
        ((lower <= truth) & (truth <= upper)).double(),
    )
    scores = {}
    for steps in horizons:
        scores[steps, "RMSE"] = float(errors[:steps].mean().sqrt())
        scores[steps, "coverage"] = float(inside[:steps].mean())
        scores[steps, "length"] = float((upper - lower)[:steps].mean())
    return scores


def save(figure: Figure, path: Path) -> None:
    """Write a figure, making its folder."""
    path.parent.mkdir(parents=True, exist_ok=True)
    figure.savefig(path, dpi=110)
    pyplot.close(figure)
    print(f"Wrote {path}")
