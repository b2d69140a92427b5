"""A model that is saved and loaded anywhere in a run of public calls goes on as one that never was."""

import copy
import pickle
import warnings
from contextlib import nullcontext
from functools import cache

import numpy as np
import pandas as pd
import pytest
import torch
from pyro.distributions import LogNormal

import torchdyn_uq as uq
from tests.helpers import MODELS, autoregression, quick_gp
from tests.make_fixtures import decay
from torchdyn_uq.support.saveable import TAGS

SERIES = pd.DataFrame(autoregression(200), pd.date_range("2024-01-01", periods=200), ["p", "q", "r"])
FITTED_ROWS = 30
FORECASTERS = {
    **MODELS,
    "gp_isotropic": lambda: quick_gp(kernel="power_exponential", isotropic=True),
    "optdmd": lambda: uq.OptDMD(3),
    "equations": lambda: uq.EquationForecaster(1),
    "physics": lambda: uq.PhysicsForecaster(decay, {"rate": LogNormal(-2.0, 1.0)}, discrepancy=None, calibrate=False),
}
SLOW = {"physics", "bayesian_dmd_svi", "auto", "state_space"}
X = autoregression(40)
REGRESSIONS = {
    "ppgp": lambda: uq.PPGP(X, np.sin(X)).fit(iterations=3),
    "ppgp_deep": lambda: uq.PPGP(X, np.sin(X), feature_map=uq.MLP(3, 2, (4,)), isotropic=True).fit(iterations=3),
    "vecchia": lambda: uq.VecchiaGP(X, np.sin(X), neighbours=5).fit(iterations=3),
}


def update(model, size, skipped=0):
    first = SERIES.index.get_loc(model.forecast(1, num_samples=2).time[0]) + skipped
    return model.update(SERIES[first : first + size])


def unchanged(call):
    def calling(model):
        call(model)
        return model

    return calling


def through_a_state_dict(model):
    fresh = type(model)(**model.get_params(deep=False))
    fresh.load_state_dict(model.state_dict())
    return fresh


#: Each takes a model, and returns the one to go on with.
FORECASTER_CALLS = {
    "update with one row": lambda model: update(model, 1),
    "update with many rows": lambda model: update(model, 12),
    "update after a gap": lambda model: update(model, 11, skipped=2),
    "forecast": unchanged(lambda model: model.forecast(3, SERIES[:25], keep_samples=False)),
    "differentiate": unchanged(lambda model: model.forecast(2, num_samples=4, differentiable=True)),
    "forecast_many": unchanged(lambda model: model.forecast_many(2, [SERIES[:20], SERIES[:28]], num_samples=4)),
    "forecast_at": unchanged(lambda model: model.forecast_at(SERIES.index[26:28], SERIES[:25], num_samples=4)),
    "sample_dynamics": unchanged(lambda model: model.sample_dynamics(2)),
    "denoise": unchanged(lambda model: model.denoise(SERIES[:12], num_samples=4)),
    "summary": unchanged(lambda model: (model.summary(), model.leaderboard, model.compile())),
    "to": lambda model: model.to("cpu"),
    "deepcopy": copy.deepcopy,
    "pickle": lambda model: pickle.loads(pickle.dumps(model)),
    "state_dict": through_a_state_dict,
}


def one_optimiser_step(gp):
    optimiser = torch.optim.SGD(gp.train().parameters(), 0.01)
    gp.loss().backward()
    optimiser.step()
    optimiser.zero_grad()
    return gp.eval()


REGRESSION_CALLS = {
    "fit": lambda gp: gp.fit(iterations=2),
    "condition": lambda gp: gp.condition(),
    "train": one_optimiser_step,
    "predict": unchanged(lambda gp: gp.predict(X[:2] + 0.1)),
    "deepcopy": copy.deepcopy,
}


@cache
def fitted(name):
    doubt = {"optdmd": "process noise", "bayesian_dmd_svi": "far from Gaussian"}.get(name)
    with nullcontext() if doubt is None else pytest.warns(uq.UQWarning, match=doubt):
        return FORECASTERS[name]().fit(SERIES[:FITTED_ROWS])


def check_sequence(model, calls, names, rng, outcome, path, **parts):
    saved = copy.deepcopy(model)
    for number, name in enumerate(names, 1):
        model, saved = calls[name](model), calls[name](saved)
        if rng.random() < 0.5 or number == len(names):
            saved.save(path)
            saved = uq.load(path, **parts)
        torch.testing.assert_close(outcome(saved), outcome(model), rtol=1e-9, atol=1e-9, msg=str(names[:number]))


def test_every_class_that_can_be_saved_is_tried():
    tried = {type(make()) for make in FORECASTERS.values()} | {uq.PPGP, uq.VecchiaGP, uq.POD, uq.MLP, uq.CircularConv}
    public = (getattr(uq, name) for name in uq.__all__)
    assert {kind for kind in public if kind in TAGS and hasattr(kind, "save")} == tried


@pytest.mark.filterwarnings("ignore:The (terms cannot|equations do not) explain the data")
@pytest.mark.parametrize("seed", [0, *(pytest.param(seed, marks=pytest.mark.slow) for seed in (1, 2))])
@pytest.mark.parametrize("name", [pytest.param(x, marks=[pytest.mark.slow] * (x in SLOW)) for x in FORECASTERS])
def test_a_forecaster_is_the_same_for_having_been_saved(name, seed, tmp_path):
    rng = np.random.default_rng([seed, *name.encode()])
    names = rng.permutation(["update with many rows", *rng.choice(list(FORECASTER_CALLS), 5)]).tolist()
    parts = {"field": decay} if name == "physics" else {}

    def outcome(model):
        forecast = model.forecast(3, num_samples=8)
        return forecast.samples, forecast.plug_in, forecast.time.asi8.tolist()

    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "A fresh fit is due", uq.UQWarning)
        check_sequence(copy.deepcopy(fitted(name)), FORECASTER_CALLS, names, rng, outcome, tmp_path / "model", **parts)


@pytest.mark.parametrize("seed", [0, 1])
@pytest.mark.parametrize("name", REGRESSIONS)
def test_a_regression_is_the_same_for_having_been_saved(name, seed, tmp_path):
    rng = np.random.default_rng([seed, *name.encode()])
    names = rng.choice(list(REGRESSION_CALLS), 5).tolist()
    outcome = lambda gp: gp.predict(X[:3] + 0.1).interval()  # noqa: E731
    check_sequence(REGRESSIONS[name](), REGRESSION_CALLS, names, rng, outcome, tmp_path / "model")


@pytest.mark.parametrize(
    ("make", "change", "outcome"),
    [
        (lambda: uq.POD(2).fit(X), lambda pod: pod.fit(X[:20]), lambda pod: pod.sample(3)),
        (lambda: uq.MLP(3, 2), lambda net: net.double(), lambda net: net(torch.ones(2, 3).to(net.direct.weight))),
        (lambda: uq.CircularConv(5), lambda net: net.eval(), lambda net: net(torch.arange(5.0)[None])),
    ],
)
def test_the_other_classes_are_the_same_for_having_been_saved(make, change, outcome, rng, tmp_path):
    calls = {"change": change, "use": unchanged(outcome), "deepcopy": copy.deepcopy}
    check_sequence(make(), calls, rng.permutation(2 * list(calls)).tolist(), rng, outcome, tmp_path / "model")
