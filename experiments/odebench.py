"""ODEBench (d'Ascoli et al., 2024): learn from one noisy run of each system, and forecast a run from another start.

The file is a JSON list. Each system has an "id", its "field" as formulas in x_0, x_1, …, and two "starts". A run has
150 rows over 10 units of time, and the noise is 5% of the state.
"""

import argparse
import json
import warnings
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import sympy
import torch
from scipy.integrate import solve_ivp

import torchdyn_uq as uq

TIMES = np.linspace(0, 10, 150)
NOISE = 0.05
#: A path counts as found if it explains this share of a run's variance.
FOUND = 0.9


def simulate(system: dict[str, Any], start: list[float]) -> np.ndarray:
    """Integrate one run with SciPy."""
    variables = [sympy.Symbol(f"x_{k}") for k in range(len(start))]
    formulas = [
        sympy.sympify(text).replace(sympy.cot, lambda a: sympy.cos(a) / sympy.sin(a)) for text in system["field"]
    ]
    field = sympy.lambdify(variables, formulas)
    return solve_ivp(lambda _, x: field(*x), TIMES[[0, -1]], start, "LSODA", TIMES, rtol=1e-9, atol=1e-11).y.T


def is_found(path: np.ndarray, run: np.ndarray) -> bool:
    """Compare a path with the true run."""
    return bool(1 - np.square(path - run).mean(0).sum() / run.var(0).sum() > FOUND)


@torch.no_grad()
def follows(model: uq.Forecaster, run: np.ndarray) -> bool:
    """Say whether the median of the drawn dynamics finds a run from its first row. They must act on whole rows."""
    dynamics = model.sample_dynamics(100)
    if dynamics.states != run.shape[1]:
        return False
    x = torch.as_tensor(run[:1])
    path = [run[0]]
    for _ in run[1:]:
        x = dynamics(x)
        path.append(np.nanmedian(x[:, 0], 0))
    return is_found(np.array(path), run)


def judge(model: uq.Forecaster, system: dict[str, Any], seed: int) -> dict[str, float]:
    """Score a model on one system."""
    seen, new = (simulate(system, start) for start in system["starts"])
    rng = np.random.default_rng([seed, system["id"]])
    readings, new_readings = (run * (1 + NOISE * rng.normal(size=run.shape)) for run in (seen, new))
    with warnings.catch_warnings(record=True) as said:
        warnings.simplefilter("always", uq.UQWarning)
        forecast = model.fit(readings, dt=TIMES[1]).forecast(len(new) - 1, new[:1])
    coverage = uq.score(forecast, new_readings[1:])["coverage"]
    is_warned = any(issubclass(each.category, uq.UQWarning) for each in said)
    return {
        "same run": follows(model, seen),
        "new run": follows(model, new),
        "forecast": is_found(forecast.mean.numpy(), new[1:]),
        "coverage": coverage,
        "silently wrong": coverage < 0.5 and not is_warned,
    }


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("file", type=Path)
    parser.add_argument("--swap", action="store_true", help="learn from the second start")
    parser.add_argument("--seed", type=int, default=0)
    options = parser.parse_args()
    warnings.simplefilter("ignore")
    systems = json.loads(options.file.read_text())
    for system in systems if options.swap else ():
        system["starts"].reverse()
    for kind in (uq.EquationForecaster, uq.AutoForecaster):
        table = pd.DataFrame(judge(kind(), system, options.seed) for system in systems)
        print(kind.__name__, table.mean().round(3).to_dict(), flush=True)
