"""`PhysicsForecaster` on two rigs of nonlinearbenchmark.org, given a few lines of their physics.

The file is cascaded_tanks.npz or emps.npz, as `experiments.identification` describes, with the time step `dt` too.
"""

import argparse
import warnings
from pathlib import Path

import numpy as np
import torch
from pyro.distributions import LogNormal, Normal
from torch import Tensor

import torchdyn_uq as uq

from .common import peak_gigabytes, timed

#: The tanks' level at which they overflow, in volts.
BRIM = 10.0


def tanks(x: Tensor, u: Tensor, p: dict[str, Tensor]) -> Tensor:
    """A pump fills the upper tank, which drains into the lower by Torricelli's law. Some overflow lands there."""
    upper, lower = x.unbind(-1)
    falling = upper.clamp_min(1e-6).sqrt()
    leaving = (lower + p["depth"]).clamp_min(1e-6).sqrt()
    over_upper, over_lower = (torch.relu(x - BRIM) / 2).unbind(-1)
    into_upper = p["pump"] * u[..., 0] - p["drain"] * falling - over_upper
    into_lower = p["feed"] * falling + p["splash"] * over_upper - p["outlet"] * leaving - over_lower
    return torch.stack([into_upper, into_lower], -1)


def carriage(x: Tensor, u: Tensor, p: dict[str, Tensor]) -> Tensor:
    """A driven mass with viscous friction and a constant force."""
    speed = x[..., 1]
    force = u[..., 0] - p["viscous"] * speed - p["offset"]
    return torch.stack([speed, force / p["mass"]], -1)


def model_of(rig: str, **settings: object) -> tuple[uq.PhysicsForecaster, int]:
    """A rig's model, and how many outputs of the test its protocol gives."""
    if rig == "emps":
        priors = {"mass": LogNormal(1.0, 1.0), "viscous": LogNormal(2.0, 1.0), "offset": Normal(0.0, 0.5)}
        sensing = {"observe": lambda x, p: x[..., :1], "initial": Normal(torch.zeros(2), 0.1)}
        return uq.PhysicsForecaster(carriage, priors, **sensing, **settings), 20
    rates = dict.fromkeys(("pump", "drain", "feed", "outlet"), LogNormal(-3.0, 1.0))
    priors = {**rates, "splash": LogNormal(-0.5, 1.0), "depth": Normal(0.0, 1.5)}
    sensing = {"observe": lambda x, p: x[..., 1:].clamp_max(BRIM), "initial": Normal(torch.full((2,), 5.0), 2.5)}
    return uq.PhysicsForecaster(tanks, priors, **sensing, **settings), 50


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("file", type=Path)
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--exact", action="store_true", help="the equations alone, with no GP for what they lack")
    options = parser.parse_args()
    warnings.simplefilter("ignore", uq.UQWarning)
    model, given = model_of(options.file.stem, seed=options.seed, discrepancy=None if options.exact else "gp")
    with np.load(options.file) as data:
        seconds = timed(lambda: model.fit(data["y"], controls=data["u"], dt=float(data["dt"])))[1]
        y, u = data["y_test"], data["u_test"]
    scores = uq.score(model.forecast(len(y) - given, y[:given], u[given - 1 :], history_controls=u[:given]), y[given:])
    print(f"RMSE {scores['rmse']:.4g}, coverage {scores['coverage']:.3f}; {seconds:.0f} s, {peak_gigabytes():.1f} GB")
