"""Time each job beside its peer, with peak memory and accuracy. Each job runs in a process of its own."""

import argparse
import subprocess
import sys
import warnings
from contextlib import AbstractContextManager
from unittest import mock

import gpytorch
import numpy as np
import torch
from torch import Tensor
from torch.utils.flop_counter import FlopCounterMode

import torchdyn_uq as uq
from torchdyn_uq.gp import linalg
from torchdyn_uq.gp.functions import AnchoredDraws
from torchdyn_uq.support.integrate import rk4

from . import everyday, lorenz96
from .common import best, paper_scores, peak_gigabytes, seconds_per_tflop, timed


class PlainGP(gpytorch.models.ExactGP):
    """GPyTorch as one would write it, with the paper's product kernel or, for a batch, its own ARD kernel."""

    def __init__(self, x: Tensor, y: Tensor, product: bool) -> None:
        batch, kernels = y.shape[:-1], gpytorch.kernels
        noise = gpytorch.constraints.GreaterThan(0.0)
        super().__init__(x, y, gpytorch.likelihoods.GaussianLikelihood(batch_shape=batch, noise_constraint=noise))
        self.mean = gpytorch.means.ConstantMean(batch_shape=batch)
        self.parts = [kernels.MaternKernel(active_dims=[k]) for k in range(x.shape[1])]
        base = (
            kernels.ProductKernel(*self.parts)
            if product
            else kernels.MaternKernel(2.5, ard_num_dims=x.shape[1], batch_shape=batch)
        )
        self.kernel = kernels.ScaleKernel(base, batch_shape=batch)
        self.to(x)

    def forward(self, x: Tensor) -> gpytorch.distributions.MultivariateNormal:
        """The prior."""
        return gpytorch.distributions.MultivariateNormal(self.mean(x), self.kernel(x))


def _share(operations: float, seconds: float, device: str) -> str:
    """Say how fast some arithmetic ran, beside a large matrix product."""
    peak = 1e12 / seconds_per_tflop(device)
    return f"{operations / 1e9:.1f} GFLOP at {operations / seconds / peak:.2f} of {peak / 1e9:.0f} GFLOP/s"


def _spy(owner: object, name: str) -> AbstractContextManager[mock.Mock]:
    """Record the calls of a function, which still runs."""
    return mock.patch.object(owner, name, autospec=True, side_effect=getattr(owner, name))


def study(device: str, draws: str = "independent") -> str:
    """Fit, then 100 chains for 900 steps, once the kernels are compiled."""
    config, train, derivatives, truth = lorenz96.load()

    def run(steps: int) -> uq.Forecast:
        return lorenz96.paper_gp(config, train.to(device), derivatives.to(device), draws=draws).forecast(steps)

    run(2)
    with _spy(AnchoredDraws, "drop_redundant_centres") as pruning:
        forecast, seconds = timed(lambda: run(len(truth)))
    report = f"{seconds:.1f} s; {paper_scores(forecast, truth.to(device), [500])}"
    if not pruning.called:
        return report
    # At each of a step's four stages, a site and a centre take seven operations for each input, and two for the sum.
    centres, inputs = pruning.call_args.args[0].kernel_sum.centres.shape
    return f"{report}; {_share(4 * forecast.samples.numel() * centres * (7 * inputs + 2), seconds, device)}"


def rollout(device: str, steps: int = 15) -> str:
    """The same rollout as a GPyTorch loop at the same hyperparameters. Each step costs the same, so few are run."""
    config, train, derivatives, _ = lorenz96.load()
    model = lorenz96.paper_gp(config, train.to(device), derivatives.to(device))
    gp, stencil = model.gp, model.transition.stencil
    plain = PlainGP(gp.x, gp.y[:, 0], product=True).eval()
    for part, lengthscale in zip(plain.parts, gp.lengthscale, strict=True):
        part.lengthscale = lengthscale
    plain.kernel.outputscale = gp.posterior.variances[0]
    plain.likelihood.noise = 10 * gp.nugget * gp.posterior.variances[0]  # its distances need the margin

    def field(state: Tensor, time: float) -> Tensor:
        # One batch for each chain is GPyTorch's fastest layout: ten times faster than one flat set of points.
        law = plain(stencil(state, state[:, :0]).unflatten(0, state.shape))
        return (law.mean + law.variance.sqrt() * torch.randn_like(law.mean)).reshape(state.shape)

    def loop() -> Tensor:
        state = train[-1].to(device).expand(100, -1)
        with torch.no_grad(), gpytorch.settings.fast_pred_var(), gpytorch.settings.max_eager_kernel_size(0):
            for _ in range(steps):
                state = rk4(field, state, config["dt"])
        return state

    ours, theirs = best(lambda: model.forecast(steps)), best(loop, 2)
    gap = (loop().mean(0) - model.forecast(steps).mean[-1]).abs().max()
    ratio = f"{theirs / ours:.1f} times; means within {gap:.0e}"
    return f"{1e3 * ours / steps:.0f} ms a step against {1e3 * theirs / steps:.0f}: {ratio}"


def fit(device: str) -> str:
    """PP-GP with n = 500, p = 4 and one output."""
    config, train, derivatives, _ = lorenz96.load()
    gp = lorenz96.paper_gp(config, train.to(device), derivatives.to(device)).gp
    seconds = best(lambda: uq.PPGP(gp.x, gp.y).fit())
    error = (gp.leave_one_out().mean - gp.y).square().mean().sqrt()
    with _spy(linalg, "cholesky") as factors, _spy(linalg, "cholesky_inverse") as inverses:
        uq.PPGP(gp.x, gp.y).fit()
    operations = (factors.call_count + 2 * inverses.call_count) * len(gp.x) ** 3 / 3
    return f"{seconds:.2f} s; leave-one-out RMSE {error:.1e}; factorising {_share(operations, seconds, device)}"


def _regression(outputs: int, device: str) -> tuple[Tensor, Tensor]:
    rng = np.random.default_rng(0)
    x = rng.uniform(size=(500, 4))
    y = np.sin(x @ rng.normal(size=(4, outputs)) * 2) + 0.01 * rng.normal(size=(500, outputs))
    return torch.tensor(x, device=device), torch.tensor(y, device=device)


def likelihood(device: str) -> str:
    """One likelihood and gradient with 100 outputs, against batched independent GPs."""
    x, y = _regression(100, device)
    gp, plain = uq.PPGP(x, y), PlainGP(x, y.T, product=False)
    marginal = gpytorch.mlls.ExactMarginalLogLikelihood(plain.likelihood, plain)
    ours, theirs = best(lambda: gp.loss().backward(), 10), best(lambda: marginal(plain(x), y.T).sum().backward(), 2)
    return f"{1e3 * ours:.0f} ms against {1e3 * theirs:.0f}: {theirs / ours:.0f} times"


def outputs(device: str) -> str:
    """PP-GP fits with 1,000 and with 10,000 outputs."""
    few, many = (best(lambda m=m: uq.PPGP(*_regression(m, device)).fit(), 1) for m in (1000, 10_000))
    return f"{few:.1f} s and {many:.1f} s"


def _waves(rows: int, columns: int, noise: float) -> np.ndarray:
    rng = np.random.default_rng(0)
    phases = np.arange(rows)[:, None] * np.linspace(0.1, 1.5, 10)
    y = np.hstack([np.cos(phases), np.sin(phases)]) @ rng.normal(size=(20, columns))
    for row in y:
        row += noise * rng.normal(size=columns)
    return y


def dmd(device: str) -> str:
    """Rank 20 on 100,000 coordinates and 500 snapshots (0.4 GB), with calibration."""
    import pydmd

    y = _waves(500, 100_000, 0.01)
    data, before = torch.from_numpy(y).to(device), peak_gigabytes()
    ours = best(lambda: uq.DMD(20).fit(data))
    with FlopCounterMode(display=False) as products:
        model = uq.DMD(20).fit(data)
    model.forecast(100).interval()
    report = f"{ours:.2f} s, {peak_gigabytes() - before:.2f} GB beyond the data with 100 steps of intervals"
    report += f"; products {_share(products.get_total_flops(), ours, device)}"
    for peer in (pydmd.DMD(svd_rank=20), pydmd.RDMD(svd_rank=20, seed=0)):
        seconds = best(lambda peer=peer: peer.fit(y.T))
        gap = np.abs(model.eigenvalues.cpu().numpy()[:, None] - peer.eigs).min(1).max()
        report += f"; {type(peer).__name__} {seconds:.1f} s: {seconds / ours:.1f} times, eigenvalues within {gap:.0e}"
    return report


def posterior(device: str) -> str:
    """A fit, 1,000 posterior draws and their 50-step forecasts on 20 coordinates, against 100 bagging trials.

    Three lags give the accuracy that the peer has from fitting whole trajectories.
    """
    import pydmd

    y, time = _waves(250, 20, 0.01), np.arange(250.0)
    data = torch.from_numpy(y[:200]).to(device)

    def ours() -> np.ndarray:
        return uq.BayesianDMD(20, lags=3).fit(data).forecast(50, num_samples=1000).mean.cpu().numpy()

    def theirs() -> np.ndarray:
        peer = pydmd.BOPDMD(svd_rank=20, num_trials=100, trial_size=0.8)
        peer.fit(y[:200].T, time[:200])
        return peer.forecast(time[200:])[0].real.T

    fast, (mean, slow) = best(ours), timed(theirs)
    errors = [np.sqrt(((each - y[200:]) ** 2).mean()) for each in (ours(), mean)]
    return f"{fast:.2f} s against {slow:.1f}: {slow / fast:.1f} times; RMSE {errors[0]:.3f} against {errors[1]:.3f}"


def scaling(device: str) -> str:
    """How the time grows with ten times the steps, chains and rows."""
    y = uq.systems.lorenz63(5000).to(device)

    def fitted(rows: int) -> uq.Forecaster:
        return uq.GPForecaster.paper(max_pairs=300).fit(y[:rows])

    model = fitted(500)
    base = best(lambda: model.forecast(100))
    ratios = {
        "steps": best(lambda: model.forecast(1000, keep_samples=False), 1) / base,
        "chains": best(lambda: model.forecast(100, num_samples=1000), 1) / base,
        "rows (GP)": best(lambda: fitted(4000), 1) / best(lambda: fitted(400), 1),
        "rows (DMD)": best(lambda: uq.DMD().fit(y)) / best(lambda: uq.DMD().fit(y[:500])),
    }
    return ", ".join(f"{name} {ratio:.1f}-fold" for name, ratio in ratios.items())


JOBS = {job.__name__: job for job in (study, rollout, fit, likelihood, outputs, dmd, posterior, scaling)}
JOBS["functions"] = lambda device: study(device, "function")
JOBS |= {job.__name__: job for job in everyday.JOBS}

if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("jobs", nargs="*", help=f"any of {', '.join(JOBS)} (default: all)")
    parser.add_argument("--device", default="cuda" if torch.cuda.is_available() else "cpu")
    options = parser.parse_args()
    if len(options.jobs) == 1:
        warnings.simplefilter("ignore")
        result = JOBS[options.jobs[0]](options.device)
        on_device = f", {torch.cuda.max_memory_allocated() / 1e9:.2f} GB on CUDA" if "cuda" in options.device else ""
        print(f"{options.jobs[0]}: {result}; peak {peak_gigabytes():.2f} GB{on_device}", flush=True)
    else:
        for name in options.jobs or JOBS:
            subprocess.run(
                [sys.executable, "-m", "experiments.benchmark", name, "--device", options.device], check=False
            )
