"""Coverage of BayesianDMD and plug-in DMD over simulated stable 3-D systems of 40 snapshots."""

import numpy as np
import pandas as pd

import torchdyn_uq as uq


def simulate(rng: np.random.Generator, rows: int) -> tuple[np.ndarray, np.ndarray]:
    """A random operator with spectral radius between 0.3 and 0.95, and a stationary path with correlated noise."""
    a = rng.standard_normal((3, 3))
    a *= rng.uniform(0.3, 0.95) / np.abs(np.linalg.eigvals(a)).max()
    root, y = np.eye(3) + 0.3 * rng.standard_normal((3, 3)), [np.zeros(3)]
    for _ in range(rows + 100):
        y.append(a @ y[-1] + root @ rng.standard_normal(3))
    return a, np.array(y[-rows:])


def run(systems: int = 200, seed: int = 0) -> pd.Series:
    """The share of A's entries in 90% credible intervals, and of ten later steps in 95% forecast intervals."""
    rng, rows = np.random.default_rng(seed), []
    for number in range(systems):
        a, y = simulate(rng, 50)
        models = {"BayesianDMD": uq.BayesianDMD(3), "DMD": uq.DMD(3), "DMD, uncalibrated": uq.DMD(3, calibrate=False)}
        row = {
            name: uq.score(m.fit(y[:40]).forecast(10, seed=number), y[40:])["coverage"] for name, m in models.items()
        }
        lower, upper = np.quantile(models["BayesianDMD"].sample_posterior(1000, number)["A"].numpy(), [0.05, 0.95], 0)
        rows.append({"entries of A": ((lower <= a) & (a <= upper)).mean(), **row})
    return pd.DataFrame(rows).mean()


if __name__ == "__main__":
    print(run())
