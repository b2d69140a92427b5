"""A user's own prior under each sampler: effective draws in a second, and simulation-based calibration."""

import argparse
import warnings

import numpy as np
import pandas as pd
import pyro
import pyro.distributions as dist
import torch
from scipy import stats
from torch import Tensor

import torchdyn_uq as uq
from torchdyn_uq.support.random import seeded

from .common import timed

CPU = torch.device("cpu")


class OwnPrior(uq.BayesianDMD):
    """Independent entries of A, and independent noise in each column. No scale comes from the data."""

    def operator_prior(self, zeros: Tensor) -> dist.Distribution:
        raise NotImplementedError

    def sample_covariance(self, data: object) -> Tensor:
        ones = torch.ones(self.rank, dtype=torch.float64, device=self.device)
        return pyro.deterministic("Sigma", torch.diag(pyro.sample("sd", dist.LogNormal(-ones, 0.5).to_event(1)) ** 2))

    def sample_operator(self, data: object, sigma: Tensor) -> Tensor:
        return pyro.sample("A", self.operator_prior(torch.zeros_like(sigma)).to_event(2))


class Laplace(OwnPrior):
    def operator_prior(self, zeros: Tensor) -> dist.Distribution:
        return dist.Laplace(zeros, 0.2)


class Positive(OwnPrior):
    def operator_prior(self, zeros: Tensor) -> dist.Distribution:
        return dist.Uniform(zeros, 0.45)


class Hierarchical(OwnPrior):
    def operator_prior(self, zeros: Tensor) -> dist.Distribution:
        return dist.Normal(zeros, pyro.sample("spread", dist.LogNormal(zeros[0, 0] - 1.7, 0.4)))


class LaplaceOperator(uq.BayesianDMD):
    """The usual prior of Σ."""

    def sample_operator(self, data: object, sigma: Tensor) -> Tensor:
        return pyro.sample("A", dist.Laplace(torch.zeros_like(sigma), 0.3).to_event(2))


def simulate(operator: Tensor, sd: Tensor | float, rows: int) -> Tensor:
    """Run a linear system from a state of ones."""
    path = [torch.ones_like(operator[0])]
    for _ in range(rows - 1):
        path.append(operator @ path[-1] + sd * torch.randn_like(path[-1]))
    return torch.stack(path)


def speed(seed: int) -> pd.DataFrame:
    """Sample a 6 × 6 operator from 200 rows. `off` is the largest gap from NUTS's means, in its deviations."""
    with seeded(seed, CPU):
        operator = 0.6 * torch.eye(6).double() + 0.25 * torch.randn(6, 6).double() * (torch.rand(6, 6) < 0.3)
        y = simulate(operator, 0.1, 200)
    LaplaceOperator(6, calibrate=False, num_draws=40).fit(y)  # imports are not timed
    rows, draws = {}, {}
    for name in ("nuts", "hmc"):
        model, seconds = timed(lambda name=name: LaplaceOperator(6, inference=name, calibrate=False, seed=seed).fit(y))
        draws[name] = model.sample_posterior(600)["A"]
        effective = model.diagnostics["effective_sample_size"]
        rows[name] = {"seconds": seconds, "effective": effective, "in a second": effective / seconds}
        rows[name]["r_hat"] = model.diagnostics["r_hat"]
        rows[name]["off"] = float(((draws[name].mean(0) - draws["nuts"].mean(0)) / draws["nuts"].std(0)).abs().max())
        rows[name]["sd ratio"] = float((draws[name].std(0) / draws["nuts"].std(0)).mean())
    return pd.DataFrame(rows).T


def ranks(kind: type[OwnPrior], runs: int, rows: int = 15) -> np.ndarray:
    """(run, parameter) the posterior's share below a truth that was drawn from the prior (Talts et al., 2018)."""
    found = []
    for seed in range(runs):
        model = kind(2, calibrate=False, num_draws=200, warmup=120, seed=seed)
        with seeded(seed, CPU):
            sigma = model.sample_covariance(None)
            operator = model.sample_operator(None, sigma)
            y = simulate(operator, sigma.diagonal().sqrt(), rows)
        draws = model.fit(y).sample_posterior(200)
        below = torch.cat([(draws["A"] < operator).flatten(1), draws["sd"] < sigma.diagonal().sqrt()], 1)
        found.append(below.double().mean(0).numpy())
    return np.array(found)


def calibration(runs: int) -> pd.DataFrame:
    """Test each parameter's ranks for uniformity."""
    rows = {}
    for kind in (Laplace, Positive, Hierarchical):
        found = ranks(kind, runs)
        least = min(stats.kstest(column, "uniform").pvalue for column in found.T)
        rows[kind.__name__] = {"90% intervals cover": (np.abs(found - 0.5) < 0.45).mean(), "least p of 6": least}
    return pd.DataFrame(rows).T


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("study", choices=["speed", "calibration"])
    parser.add_argument("--runs", type=int, default=100)
    parser.add_argument("--seed", type=int, default=0)
    options = parser.parse_args()
    warnings.simplefilter("ignore", uq.UQWarning)
    table = speed(options.seed) if options.study == "speed" else calibration(options.runs)
    print(table.to_string(float_format="{:.3g}".format))
