"""Write one small saved model of each kind for the current format: python -m tests.make_fixtures.

Run it once for each new format. The files of a released format are never rewritten.
"""

from pathlib import Path
from unittest import mock

import dask.array
import lightning
import numpy as np
import pandas as pd
import pyro
from pyro.distributions import LogNormal, Normal, Poisson, StudentT

import torchdyn_uq as uq
from tests.helpers import (
    MODELS,
    autoregression,
    brief_decoder_fits,
    cycle,
    noisy,
    quick_gp,
    sensed,
    solved,
    van_der_pol,
    wave,
)
from torchdyn_uq.data import blocks
from torchdyn_uq.io.models import FORMAT

DATA = pd.DataFrame(autoregression(30), pd.period_range("2001-01", periods=30, freq="M"), ["p", "q", "r"])
Y = DATA.to_numpy()
OTHERS = {
    "ppgp": lambda: uq.PPGP(Y, Y**2, feature_map=uq.CircularConv(3, channels=2, width=3)).fit(iterations=3),
    "vecchia": lambda: uq.VecchiaGP(Y, Y**2, neighbours=5).fit(iterations=3),
    "pod": lambda: uq.POD(2).fit(Y),
    "ppgp_with_gaps": lambda: uq.PPGP(Y, np.where(np.eye(30, 3), np.nan, Y**2), nugget="each").fit(iterations=3),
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


def with_a_jump():
    return uq.AutoForecaster(effort="quick").fit(autoregression(120)[20:, :2] + np.outer(np.arange(100) >= 70, [3, 0]))


def with_a_total():
    parts = autoregression(120)[20:, :2]
    return uq.AutoForecaster(effort="quick").fit(np.c_[parts, parts.sum(1)])


def own_member_among_angles():
    angle = (0.4 * np.arange(80) + 0.05 * wave(80, 7.3, 1.0)) % (2 * np.pi)
    settings = {"effort": "quick", "angles": {0: "radians"}}
    model = uq.AutoForecaster(**settings, extra=[uq.AutoForecaster(**settings, seed=1)])
    return model.fit(np.c_[angle, 2 + wave(80, noise=0.2)])


def clean_flow():
    return uq.ODEForecaster(kernel="squared_exponential", trend="quadratic").fit(uq.systems.lorenz63(60, 0.02))


def trainer(epochs):
    quiet = {"logger": False, "enable_checkpointing": False, "enable_progress_bar": False}
    return lightning.Trainer(max_epochs=epochs, accelerator="cpu", enable_model_summary=False, **quiet)


def learned_dictionary():
    module = uq.training.DictionaryModule(uq.training.SeriesData(y=DATA), uq.MLP(3, 2, (4,)))
    trainer(2).fit(module)
    return module.forecaster()


def physics_with_a_network():
    y = 3 * np.exp(-0.1 * np.arange(30)) + 0.1 * Y[:, 0]
    data = uq.training.SeriesData(y=y)
    module = uq.training.PhysicsModule(
        data, decay, {"rate": LogNormal(-2.0, 1.0)}, discrepancy=uq.MLP(1, 1, (4,)), calibrate=False
    )
    trainer(2).fit(module)
    return module.forecaster()


def updated(model):
    return model.fit(DATA[:18]).update(DATA[18:])


class Tailed(uq.BayesianDMD):
    def model(self, data, observe=True):
        a = pyro.sample("a", Normal(data.next.new_zeros(()), 1.0))
        law = StudentT(8.0, a * data.current, 0.1).to_event(2)
        return pyro.sample("next", law, obs=data.next if observe else None)


def own_pyro_model():
    return Tailed(inference="svi", num_draws=50, calibrate=False).fit(Y[:, 0])


def two_sensors():
    return noisy(np.c_[np.cos(0.3 * np.arange(40)), np.sin(0.3 * np.arange(40))])


def waves_in_blocks():
    y = noisy(two_sensors() @ np.random.default_rng(0).normal(size=(2, 30)))
    with mock.patch.object(blocks, "LARGE_VALUES", 100):
        return uq.DMD(2).fit(uq.Dataset(dask.array.from_array(y, (20, 30))))


def swinging(x):
    return [x[1], -2 * np.sin(x[0]) - 0.15 * x[1]]


def ordinary_terms():
    x = solved(swinging, [2.8, 0], 0.1 * np.arange(150))
    return uq.EquationForecaster().fit(x * (1 + 0.05 * np.random.default_rng(0).normal(size=x.shape)))


def with_a_law():
    return uq.AutoForecaster(effort="quick").fit(noisy(solved(van_der_pol, [2, 0], 0.2 * np.arange(70))))


def seasonal_inflow(x, u, p, t):
    return p["inflow"][..., None] * (2 + t[..., None].sin()) - x


def poisson(shown, u, p):
    return Poisson(shown.clamp_min(1e-9))


def counted_physics():
    times = 0.5 * np.arange(24)
    y = np.random.default_rng(0).poisson(10 * (2 + (np.sin(times) - np.cos(times)) / 2))
    parts = {"likelihood": poisson, "initial": [15.0], "discrepancy": None}
    return uq.PhysicsForecaster(seasonal_inflow, {"inflow": LogNormal(2.0, 1.0)}, **parts).fit(y, dt=0.5)


def deep_kernel_module():
    return uq.training.ExactGPModule(uq.training.SeriesData(y=DATA), feature_map=uq.MLP(3, 2, (4,)), calibrate=False)


def write_checkpoint(path):
    """A checkpoint after 3 epochs, and beside it the parameters after 6."""
    (first := trainer(3)).fit(deep_kernel_module())
    first.save_checkpoint(path)
    trainer(6).fit(module := deep_kernel_module())
    np.save(path.with_suffix(".npy"), flat_parameters(module))


def flat_parameters(module):
    return np.concatenate([parameter.detach().flatten() for parameter in module.parameters()])


#: Models that need other data: how to make each, and what it needs to load and to forecast.
MORE_MODELS = {
    "equations": (equations, {"terms": TERMS}, {}),
    "sensors": (lambda: decoded([20]), {}, {}),
    "film": (lambda: decoded([4, 5]), {}, {}),
    "fine_grid": (fine_grid, {}, {}),
    "physics": (physics, {"field": decay}, {}),
    "covariates": (with_covariates, {}, {"covariates": pd.DataFrame({"sky": ["sun", "rain"] * 7})}),
    "jump": (with_a_jump, {}, {}),
    "total": (with_a_total, {}, {}),
    "clean_flow": (clean_flow, {}, {}),
    "own_member_among_angles": (own_member_among_angles, {}, {}),
    "learned_dictionary": (learned_dictionary, {}, {}),
    "physics_network": (physics_with_a_network, {"field": decay}, {}),
    "updated_gp": (lambda: updated(quick_gp()), {}, {}),
    "updated_isotropic": (lambda: updated(quick_gp(kernel="power_exponential", isotropic=True)), {}, {}),
    "updated_ode": (lambda: updated(MODELS["ode"]()), {}, {}),
    "own_pyro_model": (own_pyro_model, {"model": Tailed()}, {}),
    "optdmd": (lambda: uq.OptDMD(2).fit(two_sensors()), {}, {}),
    "waves_in_blocks": (waves_in_blocks, {}, {}),
    "ordinary_terms": (ordinary_terms, {}, {}),
    "new_start": (with_a_law, {}, {"history": np.array([[0.3, 0.3], [0.36, 0.29], [0.42, 0.27]])}),
    "counted_physics": (counted_physics, {"field": seasonal_inflow, "likelihood": poisson}, {}),
    "updated_pool": (lambda: updated(uq.Pool([quick_gp(target="flow"), quick_gp(kernel="matern32")])), {}, {}),
}


def more_moments(name, model):
    made = model.forecast(14, num_samples=4000, **MORE_MODELS[name][2])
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
            (made := make()).save(more / f"{each}.safetensors")
            np.save(more / f"{each}.npy", more_moments(each, made))
    if not (path := more / "deep_kernel.ckpt").exists():
        write_checkpoint(path)
    if not (path := folder.with_name(f"moments_of_{folder.name}.npz")).exists():
        np.savez(path, **{each: moments(uq.load(folder / f"{each}.safetensors"), 20000) for each in MODELS})
