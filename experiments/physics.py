"""`PhysicsForecaster`'s posterior: its coverage over data from a prior, and its agreement with NUTS and with Stan."""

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
from torchdyn_uq.inference.batching import isolated

from .common import timed

PRIORS = {"stiffness": LogNormal(1.0, 0.4), "damping": LogNormal(-1.5, 0.5)}
INITIAL = Normal(torch.tensor([1.0, 0.0]), 0.4)
NOISE = LogNormal(-2.5, 0.4)
ROWS = 30
DT = 0.25
#: The Hudson's Bay Company's pelts from 1900 to 1920, in thousands, as in Carpenter's Stan case study.
HARES = "30 47.2 70.2 77.4 36.3 20.6 18.1 21.4 22 25.4 27.1 40.3 57 76.6 52.3 19.5 11.2 7.6 14.6 16.2 24.7"
LYNX = "4 6.1 9.8 35.2 59.4 41.7 19 13 8.3 9.1 7.4 8 12.3 19.5 45.7 51.1 29.7 15.8 9.7 10.1 8.6"
#: The means and standard deviations of posteriordb's reference posterior for those.
STAN = {
    "alpha": (0.54686, 0.06305),
    "beta": (0.02775, 0.00415),
    "gamma": (0.8001, 0.08937),
    "delta": (0.02409, 0.00353),
    "noise": ([0.24806, 0.25102], [0.04326, 0.04359]),
}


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


def lotka_volterra(x: Tensor, u: Tensor, p: dict[str, Tensor]) -> Tensor:
    """The growth rates of hares and lynx, from the logarithms of their numbers."""
    hares, lynx = x.exp().unbind(-1)
    return torch.stack([p["alpha"] - p["beta"] * lynx, p["delta"] * hares - p["gamma"]], -1)


def lynx_and_hares(seeds: int) -> None:
    """Print the largest error of a mean, in Stan's standard deviations, and the largest relative error of those."""
    pelts = np.log(np.array([HARES.split(), LYNX.split()], float).T)
    priors = dict.fromkeys(("alpha", "gamma"), Normal(1.0, 0.5)) | dict.fromkeys(("beta", "delta"), Normal(0.05, 0.05))
    settings = {"initial": Normal(np.log(10.0), 1.0), "noise": LogNormal(-1.0, 1.0), "discrepancy": None}
    mean, sd = (np.hstack(values) for values in zip(*STAN.values(), strict=True))
    for seed in range(seeds):
        model = uq.PhysicsForecaster(lotka_volterra, priors, **settings, seed=seed)
        by_name, seconds = timed(lambda model=model: model.fit(pelts, dt=1).sample_posterior(2000))
        draws = np.column_stack([by_name[name] for name in STAN])
        errors = np.abs(draws.mean(0) - mean) / sd, np.abs(draws.std(0) / sd - 1)
        print(f"means {errors[0].max():.2f}, standard deviations {errors[1].max():.1%}, {seconds:.0f} s")


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("job", choices=["coverage", "nuts", "lynx"])
    parser.add_argument("--count", type=int, help="data sets (100), draws of NUTS (600), or seeds (5)")
    parser.add_argument("--discrepancy", choices=["gp"])
    options = parser.parse_args()
    warnings.simplefilter("ignore", uq.UQWarning)
    if options.job == "coverage":
        coverage(options.count or 100, options.discrepancy)
    elif options.job == "nuts":
        agreement(options.count or 600)
    else:
        lynx_and_hares(options.count or 5)
