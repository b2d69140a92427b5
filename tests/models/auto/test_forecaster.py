from dataclasses import dataclass

import numpy as np
import pandas as pd
import pytest
import torch

import torchdyn_uq as uq
from tests.helpers import Affine, Fixed, autoregression, quick_auto, rig, wave
from torchdyn_uq.core.policy import Calibration
from torchdyn_uq.core.rollout import simulate_paths
from torchdyn_uq.data.inputs import as_trajectories
from torchdyn_uq.models.seasonal.candidates import Seasonal
from torchdyn_uq.support.random import RandomSource
from torchdyn_uq.wrappers.pooling import Pooled, add_dissent


class Failing(uq.Forecaster):
    def fit_transition(self, data):
        raise uq.NumericalError("It cannot.")


def test_the_right_member_gets_the_weight_and_a_failure_is_shown():
    y = autoregression(300)
    model = uq.Pool({"right": uq.DMD(), "wrong": Fixed(Affine(-0.5)), "broken": Failing()}).fit(y)
    assert model.leaderboard.loc["right", "weight"] > 0.6
    assert "It cannot" in model.leaderboard.loc["broken", "failure"]
    with pytest.raises(uq.UQError, match="It cannot"):
        uq.Pool([Failing()]).fit(y)


def test_the_whole_distribution_is_calibrated():
    result = uq.backtest(quick_auto(), autoregression(1200), 5, train=0.35, origins=150, baselines=False)
    np.testing.assert_allclose(result.coverage.iloc[:, 0], result.coverage.index, atol=0.06)


def test_a_day_and_a_week_beat_repeating_last_week(rng):
    hours = pd.date_range("2024-01-01", periods=6 * 168, freq="h")
    load = 5 + np.where(hours.day_of_week < 5, 4, 0.5) * np.sin(np.pi * hours.hour / 24) ** 4
    y = pd.Series(load + 0.2 * rng.normal(size=len(hours)), hours)
    forecast = quick_auto().fit(y[:-168]).forecast(168)
    assert uq.score(forecast, y[-168:])["rmse"] < np.std(y.to_numpy()[-168:] - y.to_numpy()[-336:-168])
    assert (forecast.time == hours[-168:]).all()


def test_samples_are_whole_paths(rng):
    steps = quick_auto().fit(rng.normal(size=300).cumsum()).forecast(60, num_samples=200).samples.diff(dim=1)
    assert 0.7 < steps[:, 30:].std() < 2


def test_complex_trajectories_with_gaps_and_controls_survive_saving(tmp_path):
    (a, u), (b, v) = rig(170, dead=0), rig(120, 1, dead=0)
    a, b, truth = a * (1 + 2j), b * (1 + 2j), a[150:] * (1 + 2j)
    a[[40, 41]] = b[70] = np.nan
    quick_auto().fit([b, a[:150]], controls=[v, u[:150]]).save(tmp_path / "model")
    forecast = uq.load(tmp_path / "model").forecast(20, controls=u[149:])
    np.testing.assert_allclose(forecast.mean[:, 0], truth, atol=0.3)


def test_a_users_candidate_is_pooled_and_takes_gaps():
    @dataclass(frozen=True)
    class Logistic(uq.Candidate):
        def fit(self, data, parent):
            assert not data.has_gaps
            return Known()

    class Known(uq.Transition):
        def forward(self, window, control):
            return (3.9 * window[:, -1] * (1 - window[:, -1])).clamp(0, 1), torch.full_like(window[:, -1], 1e-9)

    class Mine(uq.AutoForecaster):
        def candidates(self, data, leads):
            return [*super().candidates(data, leads), Logistic()]

    y = [0.3]
    for _ in range(80):
        y.append(3.9 * y[-1] * (1 - y[-1]))
    y = np.array(y)
    y[[20, 45]] = np.nan
    model = Mine(effort="quick").fit(y[:70])
    assert model.leaderboard.index[0] == "Logistic"
    assert "Logistic" in model.summary()
    assert uq.score(model.forecast(5), y[70:75])["rmse"] < 0.01


def test_wild_readings_are_gaps_and_true_spikes_are_not():
    y = 10 + wave(200, noise=0.05)
    y[[60, 133]] = 80, -999
    with pytest.warns(uq.UQWarning, match="60.*133"):
        model = quick_auto().fit(y)
    with pytest.warns(uq.UQWarning, match="189"):
        forecast = model.forecast(10, np.r_[y[:189], -999])
    assert uq.score(forecast, y[190:])["interval_length"] < 0.4
    assert uq.score(forecast, y[190:])["rmse"] < 0.1
    beats = 0.02 * wave(320, noise=1) + 5.0 * (np.arange(320) % 20 == 7)
    assert uq.score(quick_auto().fit(beats[:300]).forecast(20), beats[300:])["rmse"] < 0.2


def test_a_member_that_blows_up_past_the_checked_leads_gives_way():
    class Exploding(uq.Candidate):
        def fit(self, data, parent):
            return Linear(1.02, 1e-3)

    class Linear(Affine):
        linear = True

    class Mine(uq.AutoForecaster):
        def candidates(self, data, leads):
            return [*super().candidates(data, leads)[:2], Exploding()]

    y = -0.01 * 1.02 ** np.arange(150)
    y = y + 1e-4 * np.random.default_rng(0).normal(size=150)
    model = Mine(effort="quick").fit(y)
    assert model.leaderboard.index[0] == "Exploding"
    forecast = model.forecast(1500)
    np.testing.assert_allclose(forecast.mean[:5, 0], -0.01 * 1.02 ** np.arange(150, 155), rtol=0.03)
    assert forecast.plug_in.abs().max() < 10
    np.testing.assert_allclose(forecast.plug_in[:5], forecast.mean[:5], rtol=0.01)
    assert forecast.samples[:, -1].abs().max() < 1e3


def test_a_long_season_that_grows_is_not_taken_to_repeat_exactly():
    time = np.arange(2001)
    y = (time / 2000) ** 2 * np.sin(2 * np.pi * time / 450)
    process = Seasonal((450.0,), trend=False).fit(as_trajectories(y[:-1])[0], None)
    ahead = Fixed(process, calibrate=False).fit(y[:-1]).forecast(1)
    assert (ahead.mean - y[-1]).abs() < 10 * ahead.std


def test_past_the_checked_leads_a_member_that_blows_up_hands_over_to_the_reserve():
    """The reserve's factor would make its spread 10, and is held to the data's own, which is 1."""
    one = torch.ones(1, dtype=torch.float64)
    members, weights = [Affine(1.5, 0.1), Affine(0.0, 0.1, 3.0)], one.new_tensor([[1.0, 0.0]])
    pool = Pooled(members, "ab", [Calibration()] * 2, weights, one.new_ones(1, 2), one, 6 * one, None, {}, (1, 100.0))
    samples = simulate_paths(
        pool,
        pool.filter_history(0 * one[None, None], one.new_zeros(1, 1, 0)),
        one.new_zeros(1, 40, 0),
        2000,
        RandomSource(0, one.device),
    )
    assert float(samples[:, 1].std()) == pytest.approx(0.1 * 3.25**0.5, rel=0.1)
    assert [float(samples[:, -1].mean()), float(samples[:, -1].std())] == pytest.approx([3, 1], abs=0.1)


def test_a_member_that_is_unsure_does_not_widen_a_pool_by_its_dissent(rng):
    paths = torch.tensor(rng.normal([[0.0], [2.0]], [[0.1], [3.0]], (2, 2000)))[..., None, None]
    weights = paths.new_tensor([0.98, 0.02]).view(2, 1, 1, 1)
    ordered = (weights * paths.sort(1).values).sum(0)
    assert float(add_dissent(ordered, paths, weights).std() / ordered.std()) < 1.05


def test_a_pool_has_the_variance_of_the_mixture_of_its_members():
    one = torch.ones(1, dtype=torch.float64)
    members, weights = [Affine(0.0, 0.1, -2.0), Affine(0.0, 0.1, 2.0)], one.new_tensor([[0.5, 0.5]])
    settings = weights, one.new_ones(1, 2), one, 6 * one, None, {}
    pool = Pooled(members, "ab", [Calibration()] * 2, *settings, counts_dissent=True)
    origin = pool.filter_history(0 * one[None, None], one.new_zeros(1, 1, 0))
    samples = simulate_paths(pool, origin, one.new_zeros(1, 2, 0), 2000, RandomSource(0, one.device))
    assert samples.std(0).flatten().tolist() == pytest.approx([(0.1**2 + 2**2) ** 0.5] * 2, rel=0.05)


@pytest.mark.slow
def test_normal_effort_forecasts_noisy_chaos_nearly_to_the_noise(lorenz, rng):
    y = lorenz + 0.15 * rng.normal(size=lorenz.shape)
    model = uq.AutoForecaster().fit(y[:400])
    ends = range(400, 680, 20)
    forecasts = model.forecast_many(20, [y[:end] for end in ends])
    scores = pd.DataFrame([uq.score(each, y[end : end + 20]) for each, end in zip(forecasts, ends, strict=True)])
    assert scores["rmse"].median() < 1.5 * 0.15
    assert 0.9 < scores["coverage"].mean() < 0.995


@pytest.mark.slow
def test_thorough_effort_finds_a_saturating_rig_nearly_to_the_noise(rng):
    x, u = rig(800, dead=0, noise=0)
    y = np.tanh(x) + 0.01 * rng.normal(size=800)
    model = uq.AutoForecaster(effort="thorough").fit(y[:500], controls=u[:500])
    scores = uq.score(model.forecast(300, controls=u[499:]), y[500:])
    assert "hidden" in model.leaderboard.index[0]
    assert scores["rmse"] < 1.5 * 0.01
    assert 0.88 < scores["coverage"] <= 0.995
