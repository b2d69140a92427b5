"""Replay, persistent errors, surprise, and what reaches every transition."""

from dataclasses import replace

import numpy as np
import pytest
import torch

import torchdyn_uq as uq
from tests.helpers import MODELS, Affine, Fixed, autoregression, quick_gp, rig, wave
from torchdyn_uq.core.readout import Readout
from torchdyn_uq.data.gaps import interpolate_gaps
from torchdyn_uq.data.inputs import as_trajectories
from torchdyn_uq.wrappers.escapes import guard_of


def test_a_model_without_skill_gives_way_to_the_training_values():
    y = wave(600, 23.3)
    model = Fixed(Affine(0.9, 0.05, 0.13)).fit(y)  # it settles at 1.3, where the data never is
    late = model.forecast(200, num_samples=400).samples[:, 150:].flatten()
    assert "training values take over" in model.choices["calibration"]
    assert abs(late.mean()) < 0.1
    assert late.std() == pytest.approx(y.std(), rel=0.35)


def test_replay_counts_measurement_noise_once():
    y, transition = wave(2000, noise=0.7), Affine(0.5)
    transition.readout = Readout(noise=torch.tensor([0.7]).double())
    model = Fixed(transition, calibrate=False).fit(y)
    guard = guard_of(model.fit_record.process)
    guard.escapes = replace(guard.escapes, skill=2)
    assert model.forecast(40, num_samples=400).samples[:, 10:].std() == pytest.approx(y.std(), rel=0.04)


def test_persistent_errors_are_found_and_covered():
    y = autoregression(1500, operator=np.array([[0.8]]))
    model = Fixed(Affine(0.0)).fit(y)  # its errors are the series itself
    assert model.fit_record.calibration.persistence == pytest.approx(0.8, abs=0.1)
    paths = model.forecast(30, num_samples=1000).samples[..., 0]
    assert np.corrcoef(paths[:, 10], paths[:, 11])[0, 1] == pytest.approx(0.8, abs=0.12)
    assert Fixed(Affine(0.8)).fit(y).fit_record.calibration.persistence == 0


def test_a_surprising_history_widens_its_own_forecast_alone():
    operator = np.array([[0.8]])
    model = Fixed(Affine(0.8)).fit(autoregression(400, 0.1, operator=operator) + np.cos(np.arange(400))[:, None] * 1e-9)
    histories = [autoregression(60, noise, 1, operator) for noise in (0.1, 0.6)]
    calm, wild = model.forecast_many(1, histories, num_samples=2000)
    assert calm.std.item() == pytest.approx(0.1, rel=0.2)
    assert 0.3 < wild.std.item() < 1


def test_an_exact_transition_of_the_users_has_a_rounding_floor():
    forecast = Fixed(Affine(-1.0, 0.0), calibrate=False).fit((-1.0) ** np.arange(40)).forecast(5)
    assert 0 < forecast.std.min() <= forecast.std.max() < 1e-9


@pytest.mark.parametrize("make", [quick_gp, MODELS["ode"], lambda: uq.EDMD(degree=2)])
def test_a_held_input_may_take_the_state_somewhere_new(make):
    u = np.r_[np.random.default_rng(1).uniform(-1, 1, 300), np.full(80, 0.9)]
    y = np.convolve(np.r_[0, u], 0.93 ** np.arange(380))[:380] + 1e-3 * np.random.default_rng(2).normal(size=380)
    assert y[-1] > 2 * y[:300].max()
    assert make().fit(y[:300], controls=u[:300]).forecast(80, controls=u[299:]).mean[-1].item() > 0.85 * y[-1]


def test_gaps_are_not_filled_across_trajectories():
    data = as_trajectories([np.array([1.0, 2, np.nan]), np.array([np.nan, 100, np.nan, 300])])[0]
    assert interpolate_gaps(data).states[:, 0].tolist() == [1, 2, 2, 100, 100, 200, 300]


def test_a_refit_learns_its_flow_from_the_rows_that_it_is_given():
    slow, fast = (uq.systems.lorenz63(200, dt) for dt in (0.01, 0.02))
    again = quick_gp(target="flow", calibrate=False).fit(slow).transition.refit(as_trajectories(fast)[0])
    torch.testing.assert_close(again.encoding.baseline(fast[:-1, None], fast[:-1, :0]), fast[1:], atol=0.05, rtol=0)


@pytest.mark.parametrize("settings", [{"target": "state", "trend": "constant"}, {"kernel": "matern12", "lags": 2}])
def test_explicit_settings_hold_on_noisy_data(settings, lorenz, rng):
    choices = uq.GPForecaster(**settings, calibrate=False).fit(lorenz[:150] + rng.normal(size=(150, 3))).choices
    assert {name: choices[name] for name in settings} == settings


@pytest.mark.parametrize(
    "name",
    ["gp", "gp_latent", "hodmd", "bayesian_dmd", "ar1", "pool", pytest.param("state_space", marks=pytest.mark.slow)],
)
def test_many_origins_at_once_equal_each_alone(name):
    y = autoregression(90)
    model, histories = MODELS[name]().fit(y[:60]), {"a": y[:70], "b": y[55:63], "c": y}
    together = model.forecast_many(4, histories, num_samples=2000)
    assert list(together) == list(histories)
    for key, history in histories.items():
        alone = model.forecast(4, history, num_samples=2000, seed=1)
        torch.testing.assert_close(together[key].plug_in, alone.plug_in)
        assert ((together[key].mean - alone.mean).abs() < 0.16 * alone.std).all()
        torch.testing.assert_close(together[key].std, alone.std, rtol=0.15, atol=0)


@pytest.mark.parametrize("make", [lambda: quick_gp(control_lags="auto"), lambda: uq.DMD(control_lags="auto")])
def test_dead_time_is_found(make):
    y, u = rig(400)
    model = make().fit(y[:250], controls=u[:250])
    scores = uq.score(model.forecast(100, y[:300], u[299:], history_controls=u[:300]), y[300:])
    assert scores["rmse"] < 0.06
    assert scores["coverage"] > 0.88
    assert scores["interval_length"] < 0.3
    with pytest.warns(uq.UQWarning, match="history_controls"):
        assert uq.score(model.forecast(100, y[:300], u[299:]), y[300:])["rmse"] < 0.6


def test_an_input_beyond_its_training_range_warns():
    y, u = rig(100, dead=0)
    with pytest.warns(uq.UQWarning, match="leaves its training range"):
        quick_gp().fit(y, controls=u).forecast(3, controls=[0, 0, 3.0])


def test_a_users_transition_is_widened_past_the_checked_leads():
    y = np.arange(400.0)
    model = Fixed(Affine(1.0, 1e-3, 1.001)).fit(y[:100])  # the same small error at every step
    scores = uq.score(model.forecast(100), y[100:200])
    assert scores["coverage"] > 0.9
    assert scores["interval_length"] < 10 * scores["rmse"]


def test_a_clean_flow_is_not_surprised_by_its_own_training_rows():
    y = uq.systems.lorenz63(176, 0.02)
    model = uq.ODEForecaster(kernel="squared_exponential", trend="quadratic").fit(y[:160])
    forecast = model.forecast(16)
    assert uq.score(forecast, y[160:])["coverage"] > 0.9
    assert forecast.std.mean() < 1e-5
    np.testing.assert_allclose(forecast.std, model.forecast(16, y[159:160]).std, rtol=0.05)  # too short to examine
