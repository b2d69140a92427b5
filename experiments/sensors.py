"""Three chaotic systems behind many noisy sensors: 32 that saturate, or a film of 16 × 16.

A model learns from 600 rows, and forecasts 40 steps from 16 later origins. Its CRPS is given over that of an extended
Kalman filter which knows the equations and the sensors, so 1 is about the limit.
"""

import argparse
import warnings
from collections.abc import Callable

import numpy as np
import pandas as pd
import torch
from torch import Tensor

import torchdyn_uq as uq
from torchdyn_uq.core.distributions import sample_crps
from torchdyn_uq.inference import extended, kalman

from .common import timed
from .known_systems import SYSTEMS, System

TRAINING_ROWS = 600
ORIGINS = range(TRAINING_ROWS, 1300, 44)
STEPS = 40
CHAINS = 50
NOISE = 0.15
MODELS = {
    "three_states": lambda columns: uq.StateSpaceForecaster(3),
    "any_states": lambda columns: uq.StateSpaceForecaster(),
    "auto": lambda columns: uq.AutoForecaster(),
    "pod": lambda columns: uq.PODForecaster(uq.GPForecaster(), 4 if columns < 100 else 12),
}
Sensors = Callable[[Tensor], Tensor]


def _normal(seed: int, *shape: int) -> Tensor:
    return torch.from_numpy(np.random.default_rng(seed).normal(size=shape))


def saturating(z: Tensor) -> Tensor:
    """Each sensor is the tanh of a random mix of the standardised states."""
    return (z @ _normal(0, 3, 32)).tanh()


def film(z: Tensor) -> Tensor:
    """The states are the place and the radius of a spot."""
    pixels = torch.cartesian_prod(*[torch.linspace(-3, 3, 16, dtype=z.dtype)] * 2)
    radius = 0.5 + 0.8 * z[..., 2:].sigmoid()
    return 2 * (-(pixels - z[..., None, :2]).square().sum(-1) / radius.square()).exp()


def ideal_samples(system: System, sensors: Sensors, x: Tensor, y: Tensor) -> Tensor:
    """(chain, origin, step, sensor) the forecasts of the filter that knows the truth."""
    scale, centre = torch.std_mean(x, 0)

    def step(z: Tensor, control: Tensor | None = None) -> Tensor:
        return (torch.from_numpy(system.step((centre + scale * z).numpy())) - centre) / scale

    model = extended.Model(step, lambda z, _: sensors(z), x.new_full((3,), 1e-9), torch.full_like(y[0], NOISE**2))
    first = ORIGINS[0] - 100
    belief = kalman.Belief(((x[first] - centre) / scale)[None, :, None], 1e-4 * torch.eye(3, dtype=x.dtype)[None])
    beliefs = extended.extended_kalman_filter(model, belief, y[first:, None], y[first:, None, :0]).filtered.updated
    mean, covariance = (part[[origin - 1 - first for origin in ORIGINS], 0] for part in beliefs)
    states = [(mean + kalman.covariance_root(covariance) @ _normal(2, CHAINS, *mean.shape))[..., 0]]
    for _ in range(STEPS):
        states.append(step(states[-1]))
    clean = sensors(torch.stack(states[1:], 2))
    return clean + NOISE * _normal(3, *clean.shape)


def scores(name: str, system: System, sensors: Sensors) -> dict[str, float]:
    """One model's, on one system."""
    x = torch.from_numpy(system.run(ORIGINS[-1] + STEPS))
    clean = sensors((x - x.mean(0)) / x.std(0))
    y = clean + NOISE * _normal(1, *clean.shape)
    is_field = sensors is film and name != "pod"
    histories = [uq.Dataset(y[:origin].view(-1, 16, 16)) if is_field else y[:origin] for origin in ORIGINS]
    model, seconds = timed(lambda: MODELS[name](y.shape[1]).fit(histories[0]))
    forecasts = model.forecast_many(STEPS, histories, num_samples=CHAINS)
    samples = torch.stack([forecast.samples.flatten(2) for forecast in forecasts], 1)
    truth = torch.stack([y[origin : origin + STEPS] for origin in ORIGINS])
    ours, ideal = (float(sample_crps(each, truth).mean()) for each in (samples, ideal_samples(system, sensors, x, y)))
    lower, upper = (torch.stack(ends).flatten(2) for ends in zip(*(each.interval() for each in forecasts), strict=True))
    return {
        "crps": ours / ideal,
        "coverage": float((truth == truth.clamp(lower, upper)).double().mean()),
        "fit": seconds,
    }


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("model", choices=MODELS)
    chosen = parser.parse_args().model
    warnings.simplefilter("ignore", uq.UQWarning)
    systems = [system for system in SYSTEMS if system.name in ("Lorenz", "Halvorsen", "Rucklidge")]
    rows = {(each.name, view.__name__): scores(chosen, each, view) for each in systems for view in (saturating, film)}
    table = pd.DataFrame(rows).T
    print(table.to_string(), table.agg(["mean", "min", "max"]).to_string(), sep="\n")
