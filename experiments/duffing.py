"""A forced Duffing oscillator whose forcing changes in the test period, with and without that forcing as a control."""

import warnings

import pandas as pd
import torch

import torchdyn_uq as uq


def run(seed: int = 0, rows: int = 600, steps: int = 100, **settings: object) -> pd.DataFrame:
    """Backtest scores. The training force is a sum of random tones; the test force has other tones."""
    generator = torch.Generator().manual_seed(seed)
    time = 0.2 * torch.arange(rows, dtype=torch.float64)[:, None]
    draws = torch.rand(2, 2, 4, generator=generator, dtype=torch.float64)
    force = torch.cat([0.2 * torch.sin((0.5 + 1.5 * rates) * time + 6.28 * phases).sum(1) for rates, phases in draws])
    y = uq.systems.duffing(force, 0.2)
    y = y + 0.01 * y.std(0) * torch.randn(y.shape, generator=generator, dtype=torch.float64)
    scores = {}
    for name, controls in (("force hidden", None), ("force given", force)):
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always", uq.UQWarning)
            model = uq.GPForecaster(**settings)
            result = uq.backtest(model, y, steps, controls=controls, train=0.5, origins=8, baselines=False)
        scores[name] = {
            **result.scores.iloc[0],
            "warned": float(any("training range" in str(w.message) for w in caught)),
        }
    return pd.DataFrame(scores).T


if __name__ == "__main__":
    for each in range(3):
        print(f"seed {each}", run(each).to_string(float_format="{:.3g}".format), sep="\n", flush=True)
