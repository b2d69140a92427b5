"""`PPGP` as an emulator: beside AutoEmulate's GP, and at a hundred thousand outputs."""

import argparse
import resource
import warnings
from collections.abc import Callable
from pathlib import Path

import numpy as np
import pandas as pd
import torch
from scipy.integrate import solve_ivp
from scipy.stats import qmc
from torch import Tensor

import torchdyn_uq as uq

from .common import timed

Runs = tuple[Tensor, Tensor, Tensor, Tensor]
#: From training runs and new inputs, to predictive means and the ends of 95% intervals.
Emulator = Callable[[Tensor, Tensor, Tensor], tuple[Tensor, Tensor, Tensor]]


def spill(x: np.ndarray) -> np.ndarray:
    """The log of a pollutant's concentration after two spills in a channel, at 4 places and 20 times."""
    mass, diffusion, place, delay = (x * [6, 0.1, 2, 0.3] + [7, 0.02, 0.5, 30]).T[..., None, None]
    s, t = np.array([0.5, 1, 1.5, 2])[:, None], np.linspace(32, 60, 20)
    plumes = [
        np.exp(-((s - at) ** 2) / (4 * diffusion * age)) / np.sqrt(age) for at, age in ((0, t), (place, t - delay))
    ]
    return np.log1p(mass / np.sqrt(diffusion) * sum(plumes)).reshape(len(x), -1)


def epidemic(x: np.ndarray) -> np.ndarray:
    """The infectious share of an SEIR epidemic, on 50 days."""

    def run(contact: float, onset: float, recovery: float) -> np.ndarray:
        def field(t: float, z: np.ndarray) -> list[float]:
            return [-contact * z[0] * z[2], contact * z[0] * z[2] - onset * z[1], onset * z[1] - recovery * z[2]]

        return solve_ivp(field, (0, 100), [0.99, 0, 0.01], t_eval=np.arange(2, 101, 2), rtol=1e-9, atol=1e-12).y[2]

    return np.array([run(*rates) for rates in x * [0.4, 0.3, 0.1] + [0.3, 0.2, 0.1]])


def designed(simulator: Callable[[np.ndarray], np.ndarray], inputs: int, runs: int, seed: int = 0) -> Runs:
    """Training and test runs on two Latin hypercubes."""
    x, new = (qmc.LatinHypercube(inputs, seed=seed + k).random(size) for k, size in enumerate((runs, 200)))
    return tuple(torch.tensor(part) for part in (x, simulator(x), new, simulator(new)))


def ours(x: Tensor, y: Tensor, new: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    """With its defaults."""
    predicted = uq.PPGP(x, y).fit().predict(new)
    return predicted.mean, *predicted.interval()


def _with_intervals(model: object, new: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    mean, variance = (part.detach().double() for part in model.predict_mean_and_variance(new.float()))
    return mean, mean - 1.96 * variance.sqrt(), mean + 1.96 * variance.sqrt()


def one_fit(x: Tensor, y: Tensor, new: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    """One fit of AutoEmulate's GP, on standardised runs, with its default settings."""
    from autoemulate.emulators import GaussianProcessRBF, TransformedEmulator
    from autoemulate.transforms import StandardizeTransform

    model = TransformedEmulator(
        x.float(), y.float(), [StandardizeTransform()], [StandardizeTransform()], GaussianProcessRBF
    )
    model.fit(x.float(), y.float())
    return _with_intervals(model, new)


def tuned(x: Tensor, y: Tensor, new: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    """AutoEmulate as its users run it, which tunes that GP by cross-validation."""
    from autoemulate import AutoEmulate

    search = AutoEmulate(x.float(), y.float(), models=["GaussianProcessRBF"], random_seed=0, log_level="error")
    return _with_intervals(search.best_result().model, new)


def compare(problems: dict[str, Runs], emulators: dict[str, Emulator]) -> pd.DataFrame:
    """The error is over the test outputs' standard deviation. `totals` is the coverage of their sum, from our draws."""
    rows = {}
    for emulator in set(emulators.values()) - {tuned}:
        emulator(*designed(spill, 4, 10)[:3])  # imports are not timed
    for problem, (x, y, new, truth) in problems.items():
        for name, emulator in emulators.items():
            (mean, lower, upper), seconds = timed(lambda emulator=emulator, x=x, y=y, new=new: emulator(x, y, new))
            error = float(((mean - truth).square().mean() / truth.var(0).mean()).sqrt())
            covered = float(((lower <= truth) & (truth <= upper)).double().mean())
            rows[problem, name] = {"error": error, "coverage": covered, "seconds": seconds}
        ends = (
            uq.PPGP(x, y).fit().sample(new, 1000, noise=True).sum(2).quantile(torch.tensor([0.025, 0.975]).double(), 0)
        )
        rows[problem, "PPGP"]["totals"] = float(((ends[0] <= truth.sum(1)) & (truth.sum(1) <= ends[1])).double().mean())
    return pd.DataFrame(rows).T


def scale(outputs: int) -> None:
    """Time a fit to 200 runs, 100 joint draws and 1,000 joint densities."""
    x, t = qmc.LatinHypercube(4, seed=0).random(1200), np.linspace(0, 1, outputs)
    y = np.array([np.exp(-3 * a * t) * np.cos(6 * b * t) + np.sin(2 * c + d * t) for a, b, c, d in x[:200]])
    gp, fit = timed(lambda: uq.PPGP(x[:200], y).fit())
    draws = timed(lambda: gp.sample(x[200:201], 100))[1]
    densities = timed(lambda: gp.predict_joint(x[200:], 0.01).log_prob(torch.tensor(y[0])))[1]
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1e6
    print(f"{outputs:,} outputs: fit {fit:.1f} s, draws {draws:.1f} s, densities {densities:.1f} s; peak {peak:.2f} GB")


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--diamond", type=Path, help="an .npz file with x, y, x_test and y_test")
    parser.add_argument("--peers", action="store_true", help="also run AutoEmulate, which must be installed")
    parser.add_argument("--outputs", type=int, help="instead, time one emulator of so many outputs")
    options = parser.parse_args()
    warnings.simplefilter("ignore")
    if options.outputs:
        scale(options.outputs)
    else:
        problems = {"spill": designed(spill, 4, 60), "epidemic": designed(epidemic, 3, 40)}
        if options.diamond:
            problems["DIAMOND"] = tuple(
                torch.tensor(np.load(options.diamond)[k]).double() for k in ("x", "y", "x_test", "y_test")
            )
        peers = {"AutoEmulate, one fit": one_fit, "AutoEmulate, tuned": tuned} if options.peers else {}
        print(compare(problems, {"PPGP": ours, **peers}).to_string(float_format="{:.3g}".format))
