import numpy as np
import pytest
import torch
from scipy import integrate, stats

import torchdyn_uq as uq
from tests.helpers import Affine, Fixed, autoregression, quick_gp
from torchdyn_uq.core.distributions import sample_quantiles
from torchdyn_uq.support.random import RandomSource


def test_summaries_equal_the_samples_that_they_replace():
    model = quick_gp().fit(autoregression(60))
    full, summary = (model.forecast(150, keep_samples=keep) for keep in (True, False))
    torch.testing.assert_close(summary.interval(0.9), full.interval(0.9))
    truth = autoregression(150, seed=3)
    assert uq.score(summary, truth)["crps"] == pytest.approx(uq.score(full, truth)["crps"], rel=0.03)


def test_scores_match_their_definitions():
    forecast = uq.DMD().fit(autoregression(60)[:, :1]).forecast(1)
    distribution, truth = stats.norm(forecast.mean.item(), forecast.std.item()), forecast.mean.item() + 1
    crps = integrate.quad(lambda x: (distribution.cdf(x) - (x > truth)) ** 2, -5, 5, points=[truth])[0]
    lower, upper = distribution.interval(0.95)
    expected = {"rmse": 1, "coverage": 0, "interval_length": upper - lower, "crps": crps}
    assert uq.score(forecast, [truth]) == pytest.approx(
        {**expected, "interval_score": upper - lower + 40 * (truth - upper)}
    )


def test_sampling_and_quantile_rules_are_exact():
    rng = RandomSource(0, torch.device("cpu"))
    assert stats.kstest(rng.student_t([20000], 4).numpy(), stats.t(4).cdf).pvalue > 0.01
    lower, upper = sample_quantiles(rng.uniform((100, 5000)), [0.025, 0.975])
    assert (upper - lower).mean().item() == pytest.approx(0.95, abs=0.002)


@pytest.mark.filterwarnings("ignore:The model has only 20 rows")
@pytest.mark.filterwarnings("ignore:The history (no longer resembles|ends where no training row was)")
@pytest.mark.parametrize("start", [3.5, 12.0])
def test_useful_steps_are_those_of_the_closed_form(start):
    """An autoregression's mean is 0.8ᵗ times its start, and the training mean is 0."""
    model = Fixed(Affine(0.8, 1.0), calibrate=False).fit(np.tile([-2.0, 2.0], 10))
    forecast = model.forecast(30, [[0.0], [start]], num_samples=20_000)
    steps = np.arange(1, 31)
    mean, variance = start * 0.8**steps, (1 - 0.64**steps) / 0.36
    better = variance < 0.9**2 * (variance + np.minimum(mean, start - mean) ** 2)
    assert forecast.useful_steps() == steps[better].max()
    assert forecast.reliable_steps() == 0
    assert f"beats a naive forecast for {steps[better].max()} steps" in str(forecast.plot().axes[0].get_legend().texts)


@pytest.mark.parametrize(("season", "least", "most"), [(2.0, 20, 24), (0.0, 0, 0)])
def test_a_noisy_season_is_useful_and_noise_alone_is_not(season, least, most, rng):
    y = season * np.sin(2 * np.pi * np.arange(240) / 12) + rng.normal(size=240)
    model = uq.AutoForecaster(effort="quick").fit(y)
    assert least <= model.forecast(24, num_samples=400).useful_steps() <= most
    assert ("beat every naive forecast" in model.summary()) == bool(season)
