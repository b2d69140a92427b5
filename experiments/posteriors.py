"""`PhysicsForecaster` on three published ODE problems, beside NumPyro's NUTS with diffrax.

The file is JSON, with the keys "influenza", "one_compartment" and "soil". Each has its "data", and the "quantiles" of
a reference posterior at some "levels". The error is the largest miss of the probability below one of those.
"""

import argparse
import json
from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import pyro.distributions
import torch

import torchdyn_uq as uq

from .common import timed


class Model(NamedTuple):
    """A problem, written for either library's arrays and distributions. Its first time has no reading."""

    field: Callable[..., Any]
    priors: dict[str, Any]
    initial: Callable[..., Any]
    observe: Callable[..., Any]
    likelihood: Callable[..., Any]
    times: list[float]
    readings: list[float]


def influenza(data: dict[str, Any], xp: Any, dist: Any) -> Model:
    """Boys in bed at a school of 763, from one case. The counts are negative binomial."""

    def field(x: Any, u: Any, p: Any) -> Any:
        infections = p["beta"] * x[..., 0] * x[..., 1] / 763
        return xp.stack([-infections, infections - p["gamma"] * x[..., 1]], -1)

    def likelihood(shown: Any, u: Any, p: Any) -> Any:
        spread = p["spread"][..., None]
        return dist.GammaPoisson(1 / spread, 1 / (spread * xp.clip(shown, 1e-9)))

    priors = {"beta": dist.LogNormal(0.5, 0.5), "gamma": dist.LogNormal(-1.0, 0.5), "spread": dist.Exponential(5.0)}
    rows = list(range(15)), data["in_bed"]
    return Model(field, priors, lambda u, p: xp.asarray([762.0, 1.0]), lambda x, p: x[..., 1:], likelihood, *rows)


def one_compartment(data: dict[str, Any], xp: Any, dist: Any) -> Model:
    """A drug that is absorbed at a falling rate, and cleared by an enzyme that saturates."""

    def field(x: Any, u: Any, p: Any, t: Any) -> Any:
        cleared = p["V_m"] / 2 * x[..., 0] / (p["K_m"] + x[..., 0])
        return (15 * p["k_a"] * xp.exp(-p["k_a"] * t) - cleared)[..., None]

    def likelihood(shown: Any, u: Any, p: Any) -> Any:
        return dist.LogNormal(xp.log(xp.clip(shown, 1e-9)), p["sigma"][..., None])

    priors = {name: dist.HalfCauchy(1.0) for name in ("k_a", "K_m", "V_m", "sigma")}
    return Model(field, priors, lambda u, p: xp.zeros(1), lambda x, p: x, likelihood, [0, *data["time"]], data["blood"])


def soil(data: dict[str, Any], xp: Any, dist: Any) -> Model:
    """Two pools of carbon that feed each other, seen through what they release."""

    def field(x: Any, u: Any, p: Any) -> Any:
        first, second = p["k1"] * x[..., 0], p["k2"] * x[..., 1]
        return xp.stack([p["alpha12"] * second - first, p["alpha21"] * first - second], -1)

    priors = {name: dist.HalfNormal(1.0) for name in ("k1", "k2", "alpha21", "alpha12")}
    return Model(
        field,
        priors | {"gamma": dist.Beta(10.0, 1.0), "sigma": dist.HalfCauchy(1.0)},
        lambda u, p: data["carbon"] * xp.stack([p["gamma"], 1 - p["gamma"]], -1),
        lambda x, p: data["carbon"] - x.sum(-1)[..., None],
        lambda shown, u, p: dist.Normal(shown, p["sigma"][..., None]),
        [0, *data["time"]],
        data["released"],
    )


def ours(build: Callable[..., Model], data: dict[str, Any], seed: int) -> dict[str, Any]:
    """Draw 2,000 points with the default sampler."""
    model = build(data, torch, pyro.distributions)
    parts = {"observe": model.observe, "likelihood": model.likelihood, "initial": model.initial}
    rows = pd.Series([np.nan, *model.readings], pd.Index(model.times, float, name="time"))
    forecaster = uq.PhysicsForecaster(model.field, model.priors, **parts, discrepancy=None, seed=seed)
    return forecaster.fit(rows).sample_posterior(2000)


def nuts(build: Callable[..., Model], data: dict[str, Any], seed: int) -> dict[str, Any]:
    """Draw as many with four chains of NUTS, after 500 steps of warm-up each. The time includes compiling."""
    import diffrax
    import jax
    import numpyro

    numpyro.enable_x64()
    model = build(data, jax.numpy, numpyro.distributions)
    times = np.array(model.times, float)
    timed_field = model.field if build is one_compartment else lambda x, u, p, t: model.field(x, u, p)

    def joint() -> None:
        p = {name: numpyro.sample(name, prior) for name, prior in model.priors.items()}
        solution = diffrax.diffeqsolve(
            diffrax.ODETerm(lambda t, x, p: timed_field(x, None, p, t)),
            diffrax.Tsit5(),
            0.0,
            times[-1],
            None,
            model.initial(None, p),
            p,
            saveat=diffrax.SaveAt(ts=times[1:]),
            stepsize_controller=diffrax.PIDController(rtol=1e-5, atol=1e-7),
            throw=False,
        )
        readings = model.likelihood(model.observe(solution.ys, p), None, p)
        numpyro.sample("y", readings, obs=np.array(model.readings)[:, None])

    kernel = numpyro.infer.NUTS(joint, init_strategy=numpyro.infer.init_to_median)
    chains = {"num_chains": 4, "chain_method": "sequential", "progress_bar": False}
    sampler = numpyro.infer.MCMC(kernel, num_warmup=500, num_samples=500, **chains)
    sampler.run(jax.random.PRNGKey(seed))
    return jax.device_get(sampler.get_samples())


def error(draws: dict[str, Any], problem: dict[str, Any]) -> float:
    """Compare some draws with a problem's reference."""
    shares = [(np.asarray(draws[name])[:, None] < ends).mean(0) for name, ends in problem["quantiles"].items()]
    return float(np.abs(np.array(shares) - problem["levels"]).max())


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("file", type=Path)
    parser.add_argument("--peers", action="store_true", help="run NumPyro too")
    parser.add_argument("--seed", type=int, default=0)
    options = parser.parse_args()
    problems = json.loads(options.file.read_text())
    for build in (influenza, one_compartment, soil):
        problem = problems[build.__name__]
        for method in [ours, nuts][: 1 + options.peers]:
            draws, seconds = timed(partial(method, build, problem["data"], options.seed))
            print(
                f"{build.__name__}, {method.__name__}: error {error(draws, problem):.3f}, {seconds:.1f} s", flush=True
            )
