import warnings

import numpy as np
import pandas as pd
import pytest
import torch
from statsmodels.tsa.statespace.sarimax import SARIMAX

import torchdyn_uq as uq
from tests.helpers import autoregression, noisy, quick_gp, rig
from torchdyn_uq.inference import iterated, kalman
from torchdyn_uq.inference.ensemble import EnsembleSmoother, Neighbourhoods
from torchdyn_uq.support.random import RandomSource


def test_the_smoothers_match_statsmodels(rng):
    y = rng.normal(size=40)
    y[10:14] = np.nan
    exact = SARIMAX(y, order=(1, 0, 0), measurement_error=True).smooth([0.8, 0.5, 0.36])
    mean, sd = exact.smoothed_state[0], np.sqrt(exact.smoothed_state_cov[0, 0])
    rows, one, source = torch.tensor(y)[:, None], torch.ones(1, 1).double(), RandomSource(0, torch.device("cpu"))

    model = iterated.Model(lambda x, u: 0.8 * x, lambda x, u: x, 0.36 * one, 0.5 * one[0])
    run, beliefs = iterated.iterated_kalman_smoother(
        model, kalman.Belief(0 * one, one), rows, rows[:, :0], estimate=False
    )
    np.testing.assert_allclose(beliefs.mean[:, 0, 0], mean, atol=1e-8)
    np.testing.assert_allclose(iterated.sample_paths(run, 4000, source).std(0)[:, 0], sd, rtol=0.06)

    near = Neighbourhoods(torch.zeros(1, 1, dtype=torch.long), one)
    ensemble = EnsembleSmoother(lambda x, u: 0.8 * x + 0.6 * source.normal(x.shape), lambda x: x, near, 4, 1.0)
    members = ensemble.run(source.normal((300, 1)), rows, rows[:, :0], 0.5 * one[0])[0][..., 0]
    np.testing.assert_allclose(members.mean(1), mean, atol=0.25)
    np.testing.assert_allclose(members.std(1), sd, rtol=0.2)


@pytest.fixture(scope="module")
def lorenz():
    x = uq.systems.lorenz63(500, 0.04).numpy()
    return uq.EquationForecaster(2).fit(noisy(x[:250], 0.005), dt=0.04), x[250:]


def test_denoising_fills_gaps_and_estimates_a_larger_noise(lorenz):
    model, x = lorenz
    y = noisy(x, 0.2)
    y[100:110] = np.nan
    y[::2, 2] = np.nan
    scores = uq.score(model.denoise(y), x)
    assert scores["rmse"] < 0.05 * x.std(0).mean()
    assert scores["interval_length"] < 0.3 * x.std(0).mean()
    assert scores["coverage"] > 0.85


def test_a_forecast_starts_from_a_history_that_is_noisier(lorenz):
    model, x = lorenz
    with warnings.catch_warnings(record=True) as seen:
        warnings.simplefilter("always")
        made = model.forecast_many(10, [noisy(x[:t], 0.3, t) for t in (100, 150, 200)])
    assert any("noisier" in str(each.message) for each in seen)
    scores = pd.DataFrame([uq.score(each, x[t : t + 10]) for t, each in zip((100, 150, 200), made, strict=True)])
    assert scores["rmse"].mean() < 1.5
    assert scores["coverage"].mean() > 0.8
    assert scores["interval_length"].mean() < 9


@pytest.mark.filterwarnings("ignore:.*chains go far outside the training range")
def test_larger_shocks_to_the_state_are_not_taken_for_sensor_noise():
    model, y = quick_gp().fit(autoregression(150)), autoregression(60, noise=3.0)
    with pytest.warns(uq.UQWarning, match="one-step errors"):
        assert model.forecast(1, y).std.min() > 1


@pytest.mark.slow
def test_a_field_is_assimilated_from_half_of_its_sites(rng):
    x = uq.systems.lorenz96(400, 0.05, sites=20).numpy()[100:]
    model = uq.FieldForecaster(target="flow", periodic=True, measurement_noise=0).fit(x[:150])
    y = np.where(rng.uniform(size=(150, 20)) < 0.5, np.nan, x[150:] + rng.normal(size=(150, 20)))
    for noise in (1.0, None):
        scores = uq.score(model.denoise(y, noise=noise), x[150:])
        assert scores["rmse"] < 0.5
        assert scores["coverage"] > 0.85
        assert scores["interval_length"] < 3


@pytest.mark.filterwarnings("ignore:The history no longer resembles")
def test_a_noisy_history_is_denoised_alike_without_samples_and_leaves_its_batch_alone(lorenz):
    model, x = lorenz
    rough, unfamiliar = noisy(x[:150], 0.3), 1.1 * x[:150]
    kept, dropped = (model.forecast(140, rough, num_samples=70, keep_samples=keep) for keep in (True, False))
    assert kept.samples.shape == (70, 140, 3)
    torch.testing.assert_close(dropped.interval(), kept.interval())
    beside = model.forecast_many(3, [unfamiliar, rough])[0]
    torch.testing.assert_close(beside.samples, model.forecast(3, unfamiliar).samples)


def test_a_model_with_a_memory_of_its_controls_denoises():
    y, u = rig(300, dead=1, noise=0)
    model = uq.DMD(control_lags=3).fit(noisy(y[:200], 0.01), controls=u[:200])
    assert uq.score(model.denoise(noisy(y[200:], 0.3), u[200:]), y[200:])["rmse"] < 0.1 * y.std()
