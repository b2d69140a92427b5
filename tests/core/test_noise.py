"""Laws of noise and counts, against the laws that made the data."""

import numpy as np
import pytest
import torch
from scipy import stats

import torchdyn_uq as uq
from tests.helpers import noisy, solved, van_der_pol
from torchdyn_uq.core.counts import as_counts
from torchdyn_uq.core.noise_fitting import Errors, fit_noise, log_density
from torchdyn_uq.support.errors import collecting
from torchdyn_uq.support.random import RandomSource

LEVELS = torch.linspace(0.5, 10, 600, dtype=torch.float64)[:, None]


def chosen(errors, is_sensor=True):
    errors = torch.as_tensor(errors)
    return fit_noise(Errors(errors, 0 * errors, LEVELS), errors.var(0), is_sensor=is_sensor)


@pytest.mark.parametrize(("df", "law"), [(None, stats.norm(0, 2)), (3.0, stats.t(3, 0, 2))])
def test_the_density_is_scipys(df, law):
    np.testing.assert_allclose(log_density(LEVELS**2, torch.tensor(4.0).double(), df), law.logpdf(LEVELS))


@pytest.mark.parametrize("seed", range(5))
def test_plain_noise_gets_no_law(seed):
    errors = 0.3 * np.random.default_rng(seed).normal(size=LEVELS.shape)
    errors[100] = 50
    for is_sensor in (True, False):
        variance, law = chosen(errors, is_sensor)
        assert law is None
        assert float(variance.sqrt()) == pytest.approx(0.3, rel=0.1)


@pytest.mark.parametrize("size", [0.1 * LEVELS, LEVELS.sqrt(), 0.6 + 0.4 * (LEVELS - 5).tanh()])
def test_the_size_of_a_noise_follows_the_state(size, rng):
    variance, law = chosen(size * torch.tensor(rng.normal(size=LEVELS.shape)), is_sensor=False)
    assert (variance.sqrt() * law(LEVELS) / size).log().abs().mean() < 0.12


def test_heavy_tails_are_found(rng):
    variance, law = chosen(0.5 * rng.standard_t(3, size=LEVELS.shape))
    assert law.df == 3
    assert float(variance.sqrt()) == pytest.approx(0.5, rel=0.15)


@pytest.mark.parametrize(("mean", "variance"), [(0.7, 0.7), (5.0, 12.0), (200.0, 50.0)])
def test_counts_keep_the_mean_and_the_variance(mean, variance):
    rng = RandomSource(0, torch.device("cpu"))
    counts = as_counts(mean + variance**0.5 * rng.normal((20_000, 1, 1)), rng)
    assert torch.equal(counts, counts.round().clamp_min(0))
    assert [float(counts.mean()), float(counts.var())] == pytest.approx([mean, variance], rel=0.06)


def test_counts_are_forecast_as_counts_and_other_data_is_not(rng):
    y = rng.poisson(0.8, 120)
    model = uq.AutoForecaster(effort="quick").fit(y)
    samples = model.forecast(5, num_samples=2000).samples
    assert torch.equal(samples, samples.round())
    assert float((samples == 0).double().mean()) == pytest.approx(np.exp(-0.8), abs=0.08)
    samples = model.forecast(5, y + 0.25).samples
    assert not torch.equal(samples, samples.round())


@pytest.mark.filterwarnings("ignore:Some terms cannot be told apart")
@pytest.mark.parametrize("make", [uq.GPForecaster, uq.EquationForecaster, uq.StateSpaceForecaster])
def test_a_model_is_surer_where_its_sensors_are(make, rng, tmp_path):
    x = 2.3 + solved(van_der_pol, [2, 0], 0.2 * np.arange(260)) * [1, 0.7]
    settings = {"measurement_noise": "auto", "lags": 1} if make is uq.GPForecaster else {}
    model = make(calibrate=False, **settings).fit((x * (1 + 0.08 * rng.normal(size=x.shape)))[:220])
    model.save(tmp_path / "model")
    forecast = uq.load(tmp_path / "model").forecast(40, num_samples=400)
    assert torch.equal(forecast.samples, model.forecast(40, num_samples=400).samples)
    level, std = x[220:, 0], forecast.std[:, 0].numpy()
    assert std[level > 3.5].mean() > 1.5 * std[level < 1].mean()


def test_wild_readings_cost_no_term():
    y = noisy(solved(van_der_pol, [0.5, 0], 0.1 * np.arange(200)))
    y[[40, 111], [0, 1]] = 15, -20
    with collecting():
        table = uq.EquationForecaster(calibrate=False).fit(y, dt=0.1).coefficients().query("inclusion > 0.5")
    np.testing.assert_allclose(table["mean"], [1, -1, 1.5, -1.5], rtol=0.05)
