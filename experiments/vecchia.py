"""Vecchia PP-GP on many noisy pairs with 8 outputs, against an exact fit to 2,000 of them."""

import argparse

import torch

import torchdyn_uq as uq

from .common import peak_gigabytes, timed

if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--pairs", type=int, default=100_000)
    parser.add_argument("--skip-exact", action="store_true")
    options = parser.parse_args()
    generator = torch.Generator().manual_seed(0)
    # Pairs of an eight-site Lorenz 96 ring, 0.2 time units apart, with noise of 0.1 on the outputs.
    start = 4 * torch.randn(options.pairs + 2000, 8, generator=generator, dtype=torch.float64)
    x = torch.cat([uq.systems.lorenz96(40, 0.05, start=part)[-1].clone() for part in start.split(5000)])
    y = uq.systems.lorenz96(4, 0.05, start=x)[-1] + 0.1 * torch.randn(x.shape, generator=generator, dtype=x.dtype)
    models = {"Vecchia": lambda: uq.VecchiaGP(x[2000:], y[2000:]).fit()}
    if not options.skip_exact:
        models["exact, 2,000 pairs"] = lambda: uq.PPGP(x[2000:4000], y[2000:4000]).fit(starts=1, iterations=15)
    for name, fit in models.items():
        gp, seconds = timed(fit)
        law = gp.predict(x[:2000])
        lower, upper = law.interval()
        error, covered = (law.mean - y[:2000]).square().mean().sqrt(), (lower <= y[:2000]) & (y[:2000] <= upper)
        print(
            f"{name}: {seconds:.0f} s, peak {peak_gigabytes():.2f} GB, "
            f"RMSE {error:.3f}, coverage {covered.double().mean():.3f}",
            flush=True,
        )
