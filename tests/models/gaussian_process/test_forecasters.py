import numpy as np
import pandas as pd
import pytest

import torchdyn_uq as uq
from experiments import duffing, lorenz96
from tests.helpers import Affine, Fixed, quick_gp


def test_a_polynomial_system_is_found_from_clean_states(lorenz):
    model = uq.GPForecaster().fit(lorenz[:300])
    forecast = model.forecast(150, lorenz[:500])
    assert model.choices["target"] == "flow"
    assert forecast.reliable_steps() == 150
    assert uq.score(forecast, lorenz[500:650])["rmse"] < 0.05


@pytest.mark.slow
def test_measurement_noise_is_estimated_and_gaps_are_filtered(lorenz, rng):
    y = lorenz + 0.2 * rng.normal(size=lorenz.shape)
    y[rng.uniform(size=y.shape) < 0.05] = np.nan
    y[497:500] = np.nan
    model = uq.GPForecaster(lags=1, kernel="matern52").fit(y[:300])
    np.testing.assert_allclose(model.choices["measurement_noise"], 0.2, rtol=0.2)
    scores = pd.DataFrame([uq.score(model.forecast(20, y[:at]), y[at : at + 20]) for at in (400, 500, 600)]).mean()
    assert scores["rmse"] < 0.6
    assert 0.88 < scores["coverage"] < 0.995


@pytest.mark.parametrize("kind", ["white noise", "random walk"])
def test_unpredictable_series_get_honest_intervals(kind, rng):
    y = rng.normal(size=1060)
    y, lead = (y.cumsum(), 10) if kind == "random walk" else (y, 1)
    forecast = uq.GPForecaster().fit(y[:60]).forecast(10, num_samples=400)
    assert 0.7 < forecast.std[-1].item() / lead**0.5 < 2
    assert forecast.reliable_steps() <= 1


def test_a_trend_with_a_season_continues_over_gaps(rng):
    time = np.arange(190)
    y = 0.1 * time + np.sin(2 * np.pi * time / 12) + 0.05 * rng.normal(size=190)
    y[[30, 31, 90, 148]] = np.nan
    scores = uq.score(uq.GPForecaster().fit(y[:150]).forecast(40), y[150:])
    assert scores["rmse"] < 0.3
    assert scores["coverage"] > 0.85
    assert scores["interval_length"] < 1


def test_the_papers_lorenz_96_model_is_accurate():
    config, train, derivatives, truth = lorenz96.load()
    forecast = lorenz96.paper_gp(config, train, derivatives).forecast(30, num_samples=39)
    assert (forecast.plug_in - truth[:30]).abs().max() < 1e-4
    assert uq.score(forecast, truth[:30])["coverage"] > 0.9
    assert uq.score(forecast, truth[:30])["interval_length"] < 6e-4


def test_a_stencil_learns_from_states_alone():
    y = uq.systems.lorenz96(160, sites=10)
    model = uq.ODEForecaster(stencil=(-2, -1, 0, 1), max_pairs=150).fit(y[:60], dt=0.01)
    assert (model.forecast(100, num_samples=5).plug_in - y[60:]).abs().max() < 1e-4


@pytest.mark.slow
def test_a_control_halves_the_score_on_a_forced_oscillator():
    scores = duffing.run(rows=200, steps=30, lags=1, kernel="matern52")
    assert scores.loc["force given", "crps"] < scores.loc["force hidden", "crps"] / 2
    assert scores.loc["force given", "coverage"] > 0.88
    assert scores.loc["force given", "interval_length"] < scores.loc["force hidden", "interval_length"] / 2


def test_a_site_may_go_where_only_other_sites_have_been():
    y = uq.systems.lorenz96(300, 0.01, seed=3)
    model = uq.ODEForecaster(
        stencil=(-2, -1, 0, 1), max_pairs=100, kernel="matern52", trend="quadratic", calibrate=False
    )
    forecast = model.fit(y[:40], dt=0.01).forecast(100, num_samples=3)
    assert (forecast.plug_in - y[40:140]).abs().max() < 0.01
    assert not forecast.escaped.any()


@pytest.mark.slow
def test_a_deep_kernel_keeps_sensor_noise_out_of_its_chains(rng):
    phases = 0.3 * np.arange(300)[:, None] + rng.uniform(0, 6, 16)
    y = np.sin(phases) + 0.2 * rng.normal(size=phases.shape)
    model, fed_back = (
        uq.GPForecaster(feature_map=uq.MLP(16, 2, (8,)), measurement_noise=noise, calibrate=False).fit(y[:120])
        for noise in ("auto", 0)
    )
    apart, together = (
        pd.DataFrame([uq.score(each.forecast(30, y[:at]), y[at : at + 30]) for at in range(120, 270, 25)]).mean()
        for each in (model, fed_back)
    )
    assert apart["interval_length"] < 0.85 * together["interval_length"]
    assert 0.9 < apart["coverage"] < 0.99


@pytest.mark.parametrize("kind", ["exact", "walk"])
def test_sixty_rows_get_honest_intervals(kind):
    covered, widths = [], []
    for seed in range(4):
        walk = np.random.default_rng(seed + 3).normal(size=100).cumsum()
        y = uq.systems.lorenz63(100, 0.05, seed=seed) if kind == "exact" else walk
        scores = uq.score(uq.GPForecaster().fit(y[:60]).forecast(40), y[60:])
        covered.append(scores["coverage"]), widths.append(scores["interval_length"])
    assert np.mean(covered) > 0.88
    assert np.median(widths) < (8 if kind == "exact" else 2 * 3.92 * 20**0.5)  # a spread; twice the true width


def test_exponential_growth_is_followed_and_not_outrun():
    y = np.exp(0.05 * np.arange(160))
    model = quick_gp(calibrate=False).fit(y[:100])
    np.testing.assert_allclose(model.forecast(60).mean[:, 0], y[100:], rtol=0.01)
    assert y[159] < Fixed(Affine(3.0), calibrate=False).fit(y[:100]).forecast(60).mean[-1].item() < 10 * y[159]


def test_an_exact_column_does_not_widen_a_noisy_one(rng):
    y = np.exp(0.3j * np.arange(240)) + 0.01 * rng.normal(size=240)
    scores = uq.score(quick_gp(lags=2).fit(y[:200]).forecast(40), y[200:])
    assert scores["interval_length"] < 0.05
    assert scores["coverage"] > 0.9


def test_a_coarsely_sampled_flow_is_recovered():
    y = uq.systems.lorenz63(3200, 0.02)[::10]  # under four samples to an orbit
    forecast = uq.GPForecaster(calibrate=False).fit(y[:300]).forecast(10)
    assert (forecast.mean - y[300:310]).abs().max() < 0.05


@pytest.mark.slow
def test_a_driven_flow_is_found_though_the_best_map_remembers_the_force():
    scores = duffing.run(0).loc["force given"]
    assert scores["rmse"] < 0.05
    assert scores["interval_length"] < 0.3
    assert scores["coverage"] > 0.9
