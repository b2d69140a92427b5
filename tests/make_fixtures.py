"""Write one small saved model of each kind for the current format: python -m tests.make_fixtures.

Run it once for each new format. The files of a released format are never rewritten.
"""

from pathlib import Path

import numpy as np
import pandas as pd
from pyro.distributions import LogNormal

import torchdyn_uq as uq
from torchdyn_uq.io.models import FORMAT

from .helpers import MODELS, autoregression, brief_decoder_fits, cycle, sensed

DATA = pd.DataFrame(autoregression(30), pd.period_range("2001-01", periods=30, freq="M"), ["p", "q", "r"])
Y = DATA.to_numpy()
OTHERS = {
    "ppgp": lambda: uq.PPGP(Y, Y**2, feature_map=uq.CircularConv(3, channels=2, width=3)).fit(iterations=3),
    "vecchia": lambda: uq.VecchiaGP(Y, Y**2, neighbours=5).fit(iterations=3),
    "pod": lambda: uq.POD(2).fit(Y),
}


def decay(x, u, p):
    return -p["rate"][..., None] * x


def physics():
    y = pd.Series(np.tanh(3 * np.exp(-0.1 * np.arange(30))) + 0.1 * Y[:, 0], DATA.index)
    return uq.PhysicsForecaster(decay, {"rate": LogNormal(-5.0, 1.0)}, calibrate=False).fit(y)


def with_covariates():
    days = pd.date_range("2024-01-01", periods=200)
    sky = pd.DataFrame({"sky": np.random.default_rng(0).choice(["sun", "rain"], 200)}, days)
    y = 3 * (sky["sky"] == "sun") + 5 * days.is_month_start + autoregression(200)[:, 0]
    return uq.AutoForecaster(effort="quick").fit(y, covariates=sky)


def decoded(shape):
    with brief_decoder_fits():
        y = sensed(cycle(60))[1].reshape(60, *shape)
        return uq.StateSpaceForecaster(2, dynamics="gp", calibrate=False).fit(uq.Dataset(y))


TERMS = {"tanh(p)": lambda x: x[:, 0].tanh()}


def equations():
    return uq.EquationForecaster(2, TERMS).fit(DATA)


def fine_grid():
    y = np.sin(2 * np.pi * np.arange(40) / 40 - 0.3 * np.arange(30)[:, None])
    return uq.FieldForecaster(target="flow").fit(y + 0.05 * np.random.default_rng(0).normal(size=y.shape))


#: Models that need other data: how to make each, and what it needs to load and to forecast.
MORE_MODELS = {
    "equations": (equations, {"terms": TERMS}, {}),
    "sensors": (lambda: decoded([20]), {}, {}),
    "film": (lambda: decoded([4, 5]), {}, {}),
    "fine_grid": (fine_grid, {}, {}),
    "physics": (physics, {"field": decay}, {}),
    "covariates": (with_covariates, {}, {"covariates": pd.DataFrame({"sky": ["sun", "rain"] * 7})}),
}


def more_moments(name, folder):
    _, parts, inputs = MORE_MODELS[name]
    made = uq.load(folder / f"{name}.safetensors", **parts).forecast(14, num_samples=4000, **inputs)
    return np.array([made.plug_in, made.mean, made.std])


def fitted(name):
    return MODELS[name]().fit(DATA) if name in MODELS else OTHERS[name]()


def behaviour(model):
    """Numbers that depend on all of a model's state."""
    if isinstance(model, uq.Forecaster):
        forecast = model.forecast(4, num_samples=5, seed=3)
        return np.concatenate(
            [forecast.samples, forecast.plug_in[None], model.forecast(4, DATA[:20], num_samples=5).mean[None]]
        )
    return (model.sample(3) if isinstance(model, uq.POD) else model.predict(Y[:3] + 0.1).interval()[1]).numpy()


def moments(model, chains):
    """(origin, 3, step, state): the plug-in path, the mean and the spread. Later releases may draw other samples."""
    made = [model.forecast(4, history, num_samples=chains, seed=1) for history in (None, DATA[:20])]
    return np.array([[each.plug_in, each.samples.mean(0), each.samples.std(0)] for each in made])


if __name__ == "__main__":
    folder = Path(__file__).parent / "data" / f"format_{FORMAT}"
    folder.mkdir(exist_ok=True)
    for each in [*MODELS, *OTHERS]:
        if not (folder / f"{each}.safetensors").exists():
            (made := fitted(each)).save(folder / f"{each}.safetensors")
            np.save(folder / f"{each}.npy", behaviour(made))
    more = folder.with_name(f"more_of_{folder.name}")
    more.mkdir(exist_ok=True)
    for each, (make, _, _) in MORE_MODELS.items():
        if not (more / f"{each}.safetensors").exists():
            make().save(more / f"{each}.safetensors")
            np.save(more / f"{each}.npy", more_moments(each, more))
    if not (path := folder.with_name(f"moments_of_{folder.name}.npz")).exists():
        np.savez(path, **{each: moments(uq.load(folder / f"{each}.safetensors"), 20000) for each in MODELS})
