"""Small data and small models, shared by the tests."""

import os
import subprocess
import sys
from contextlib import contextmanager
from functools import partial
from pathlib import Path
from unittest import mock

import numpy as np
import pytest
import torch
from scipy import signal
from scipy.integrate import solve_ivp

import torchdyn_uq as uq
from torchdyn_uq.models.state_space import decoder_search, forecaster
from torchdyn_uq.support import operators

ROOT = Path(__file__).parents[1]
FILES = ROOT / "tests" / "data"
OPERATOR = np.array([[0.8, -0.3, 0.0], [0.3, 0.8, 0.0], [0.2, 0.0, 0.5]])
QUICK = {"lags": 1, "kernel": "matern52", "trend": "linear", "target": "increment"}


def autoregression(rows, noise=0.1, seed=0, operator=OPERATOR, drive=None):
    rng, y = np.random.default_rng(seed), [np.linspace(1, 2, len(operator))]
    for row in range(rows - 1):
        y.append(operator @ y[-1] + noise * rng.standard_normal(len(operator)) + (0 if drive is None else drive[row]))
    return np.array(y)


class Affine(uq.Transition):
    def __init__(self, slope, scale=0.1, offset=0.0):
        super().__init__()
        self.slope, self.scale, self.offset = slope, scale, offset

    def forward(self, window, control):
        return self.slope * window[:, -1] + self.offset, torch.full_like(window[:, -1], self.scale)


class Fixed(uq.Forecaster):
    """A forecaster that learns nothing: its transition is given."""

    def __init__(self, given, **settings):
        super().__init__(**settings)
        self.keep_templates(given=given)

    def fit_transition(self, data):
        return self.given


def rig(rows, seed=0, dead=3, noise=0.02):
    """A first-order lag whose input acts late: (output, input)."""
    rng = np.random.default_rng(seed)
    u = rng.uniform(-1, 1, rows)
    return signal.lfilter([0] * (dead + 1) + [1], [1, -0.8], u) + noise * rng.normal(size=rows), u


def wave(rows, period=15.7, noise=0.01, seed=0):
    return np.sin(2 * np.pi * np.arange(rows) / period) + noise * np.random.default_rng(seed).normal(size=rows)


def quick_gp(**settings):
    return uq.GPForecaster(**{**QUICK, "measurement_noise": 0, **settings})


#: One small model for each kind of saved state.
MODELS = {
    "gp": quick_gp,
    "gp_flow": lambda: quick_gp(target="flow"),
    "gp_latent": lambda: uq.GPForecaster(measurement_noise=0.05, trend="linear"),
    "gp_deep": lambda: quick_gp(trend="constant", feature_map=uq.MLP(3, 2, (4,))),
    "gp_laplace": lambda: quick_gp(hyperparameters="laplace", max_pairs=15, calibrate=False),
    "ode": lambda: uq.ODEForecaster(kernel="matern52", trend="linear"),
    "dmd": uq.DMD,
    "dmd_paper": uq.DMD.paper,
    "hodmd": lambda: uq.HODMD(2, rank=4),
    "edmd": lambda: uq.EDMD("rbf", centres=4),
    "ar1": uq.AR1,
    "bayesian_dmd": uq.BayesianDMD,
    "bayesian_dmd_svi": lambda: uq.BayesianDMD(measurement_noise=True, inference="svi", num_draws=20),
    "pod_forecaster": lambda: uq.PODForecaster(quick_gp(), 2),
    "auto": lambda: uq.AutoForecaster(effort="quick"),
    "pool": lambda: uq.Pool([uq.DMD(), quick_gp(), uq.AR1()]),
    "field": lambda: uq.FieldForecaster(radius=1, target="increment"),
    "state_space": lambda: uq.StateSpaceForecaster(2, dynamics="gp"),
}


def cycle(rows):
    """(time, 2) an oscillator that is no sine."""
    angle = 0.3 * np.arange(rows)
    angle += 0.3 * np.sin(angle)
    return 1.4 * np.c_[np.cos(angle), np.sin(angle)]


def sensed(states, sensors=20, noise=0.1):
    """What some saturating sensors would read without noise, and what they do read."""
    rng = np.random.default_rng(0)
    clean = np.tanh(states @ rng.normal(size=(states.shape[1], sensors)))
    return clean, clean + noise * rng.normal(size=clean.shape)


@contextmanager
def brief_decoder_fits(rounds=2, steps=100):
    with (
        mock.patch.object(decoder_search, "Search", partial(decoder_search.Search, rounds=rounds, steps=steps)),
        mock.patch.object(forecaster, "Decoded", partial(forecaster.Decoded, rounds=rounds, steps=steps)),
    ):
        yield


def van_der_pol(x):
    return [x[1], 1.5 * (1 - x[0] ** 2) * x[1] - x[0]]


def solved(field, start, times):
    return solve_ivp(lambda t, x: field(x), times[[0, -1]], start, "DOP853", times, rtol=1e-10, atol=1e-12).y.T


def logistic(rate, rows):
    x = [0.13]
    for _ in range(rows - 1):
        x.append(rate * x[-1] * (1 - x[-1]))
    return np.array(x)[:, None]


def noisy(y, share=0.02, seed=0):
    return y + share * y.std(0) * np.random.default_rng(seed).normal(size=y.shape)


def mixed_waves(rows, columns, noise, rng):
    phases = np.arange(rows)[:, None] * [0.2, 0.7]
    return np.hstack([np.cos(phases), np.sin(phases)]) @ rng.normal(size=(4, columns)) + noise * rng.normal(
        size=(rows, columns)
    )


def run_python(*arguments, cwd=ROOT, **variables):
    done = subprocess.run(
        [sys.executable, *arguments], cwd=cwd, env=os.environ | variables, capture_output=True, text=True
    )
    assert done.returncode == 0, done.stdout[-200:] + done.stderr[-2000:]
    return done.stdout


def quick_auto(**settings):
    return uq.AutoForecaster(effort="quick", **settings)


def white_noise(*shape, seed=0):
    return np.random.default_rng(seed).normal(size=shape)


@contextmanager
def plain_torch():
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(operators, "is_compilable", lambda *_: False)
        yield


def normal_tensor(seed, *shape):
    return torch.tensor(np.random.default_rng(seed).normal(size=shape))
