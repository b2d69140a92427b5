"""`PhysicsForecaster`'s posterior: its coverage over data from a prior, and its agreement with NUTS."""

import argparse
import warnings

import numpy as np
import torch
from pyro.distributions import LogNormal, Normal
from pyro.infer import MCMC, NUTS
from pyro.infer.autoguide import init_to_value
from scipy.integrate import solve_ivp
from torch import Tensor

import torchdyn_uq as uq
from torchdyn_uq.linear.inference import isolated

from .common import timed

PRIORS = {"stiffness": LogNormal(1.0, 0.4), "damping": LogNormal(-1.5, 0.5)}
INITIAL = Normal(torch.tensor([1.0, 0.0]), 0.4)
NOISE = LogNormal(-2.5, 0.4)
ROWS = 30
DT = 0.25


def pendulum(x: Tensor, u: Tensor, p: dict[str, Tensor]) -> Tensor:
    """A damped pendulum, of which only the angle is measured."""
    return torch.stack([x[..., 1], -p["stiffness"] * x[..., 0].sin() - p["damping"] * x[..., 1]], -1)


def simulated(seed: int) -> tuple[dict[str, float], np.ndarray]:
    """Parameters from the prior, and noisy angles by SciPy's integrator."""
    with isolated(seed, torch.device("cpu")):
        truth = {name: float(prior.sample()) for name, prior in (PRIORS | {"noise": NOISE}).items()}
        start = INITIAL.sample().numpy()
    times = DT * np.arange(ROWS)

    def field(time: float, x: np.ndarray) -> list[float]:
        return [x[1], -truth["stiffness"] * np.sin(x[0]) - truth["damping"] * x[1]]

    angles = solve_ivp(field, (0, times[-1]), start, t_eval=times, rtol=1e-9, atol=1e-11).y[0]
    return truth, angles + truth["noise"] * np.random.default_rng(seed).normal(size=ROWS)


def fitted(y: np.ndarray, discrepancy: str | None) -> uq.PhysicsForecaster:
    """The model under the priors that the data came from."""
    settings = {"initial": INITIAL, "noise": NOISE, "discrepancy": discrepancy, "calibrate": False}
    return uq.PhysicsForecaster(pendulum, PRIORS, observe=lambda x, p: x[..., :1], **settings).fit(y, dt=DT)


def coverage(sets: int, discrepancy: str | None) -> None:
    """Print the share of the data sets in which each 90% interval holds the truth."""
    inside = []
    for seed in range(sets):
        truth, y = simulated(seed)
        draws = fitted(y, discrepancy).sample_posterior(2000)
        inside.append([0.05 < float((draws[name] < value).double().mean()) < 0.95 for name, value in truth.items()])
    print(dict(zip(truth, np.mean(inside, 0).tolist(), strict=True)))


def agreement(draws: int) -> None:
    """Print how far the default's means and standard deviations are from those of NUTS on the Pyro model."""
    model, seconds = timed(lambda: fitted(simulated(0)[1][: ROWS // 2], None))
    ours = model.sample_posterior(2000)
    start = init_to_value(values={name: x.mean(0) for name, x in ours.items()})
    sampler = MCMC(
        NUTS(model.model, step_size=0.02, full_mass=True, max_tree_depth=5, init_strategy=start),
        draws,
        draws // 3,
        disable_progbar=True,
    )
    with isolated(0, torch.device("cpu")):
        _, nuts_seconds = timed(sampler.run)
    print(f"{seconds:.0f} s by default, and {nuts_seconds:.0f} s by NUTS")
    for name, theirs in sampler.get_samples().items():
        off = (ours[name].mean(0) - theirs.mean(0)) / theirs.std(0)
        print(
            name,
            "means differ by",
            off.numpy().round(2),
            "sd; ratio of sd",
            (ours[name].std(0) / theirs.std(0)).numpy().round(2),
        )


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("job", choices=["coverage", "nuts"])
    parser.add_argument("--count", type=int, help="data sets (default: 100), or draws of NUTS (default: 600)")
    parser.add_argument("--discrepancy", choices=["gp"])
    options = parser.parse_args()
    warnings.simplefilter("ignore", uq.UQWarning)
    coverage(options.count or 100, options.discrepancy) if options.job == "coverage" else agreement(
        options.count or 600
    )
