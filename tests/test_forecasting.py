import warnings

import numpy as np
import pandas as pd
import pytest
import torch
from hypothesis import given, settings
from hypothesis import strategies as st
from hypothesis.extra import numpy as arrays
from scipy import integrate, stats

import torchdyn_uq as uq
from experiments import duffing, lorenz96
from torchdyn_uq.core.distributions import sample_quantiles
from torchdyn_uq.data.inputs import as_trajectories
from torchdyn_uq.selection.folds import longest_horizon
from torchdyn_uq.support.random import RandomSource

from .helpers import MODELS, Affine, Fixed, autoregression, quick_gp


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


def test_a_stencil_learns_from_states_alone():
    y = uq.systems.lorenz96(160, sites=10)
    model = uq.ODEForecaster(stencil=(-2, -1, 0, 1), max_pairs=150).fit(y[:60], dt=0.01)
    assert (model.forecast(100, num_samples=5).plug_in - y[60:]).abs().max() < 1e-4


@pytest.mark.slow
def test_a_control_halves_the_score_on_a_forced_oscillator():
    scores = duffing.run(rows=200, steps=30, lags=1, kernel="matern52")
    assert scores.loc["force given", "crps"] < scores.loc["force hidden", "crps"] / 2
    assert scores.loc["force given", "coverage"] > 0.88


@pytest.mark.parametrize("make", [quick_gp, MODELS["ode"], uq.DMD, uq.BayesianDMD])
def test_complex_states_with_controls_survive_saving(make, rng, tmp_path):
    push = np.sin(0.1 * np.arange(140))
    z = [1 + 0j]
    for value in push[:-1]:
        z.append(0.98 * np.exp(0.1j) * z[-1] + 0.05 * value)
    z = np.array(z) + 1e-5 * rng.normal(size=140)
    make().fit(z[:120], controls=push[:120]).save(tmp_path / "model")
    model = uq.load(tmp_path / "model")
    forecast = model.forecast(10, controls=push[119:])
    np.testing.assert_allclose(forecast.mean[:, 0], z[120:130], atol=0.05)
    assert list(forecast.to_pandas()["variable"][:2]) == ["0.real", "0.imag"]
    for controls, message in ((None, "future values"), (push[:3], "too short")):
        with pytest.raises(uq.InputError, match=message):
            model.forecast(10, controls=controls)


def test_escaped_chains_are_counted_and_return():
    forecast = Fixed(Affine(3.0), calibrate=False).fit(np.sin(np.arange(100))).forecast(50)
    assert forecast.escaped[-1] == 100
    assert forecast.escape_steps.max() <= 3
    assert forecast.samples.abs().max() <= 2


def test_calibration_repairs_a_linear_model_on_chaos(lorenz):
    result = uq.backtest({"raw": uq.HODMD(4, calibrate=False), "calibrated": uq.HODMD(4)}, lorenz, 20, origins=30)
    assert abs(result.scores.loc["calibrated", "coverage"] - 0.95) < 0.04
    assert result.scores.loc["raw", "coverage"] < result.scores.loc["calibrated", "coverage"]
    assert list(result.scores.index[:2]) == ["persistence", "climatology"]
    assert result.by_lead.loc["climatology", "rmse"].mean() == pytest.approx(1, abs=0.25)
    assert result.coverage.apply(lambda column: column.is_monotonic_increasing).all()


@pytest.mark.parametrize("make", [quick_gp, uq.DMD])
def test_an_unfamiliar_history_warns(make):
    model = make().fit(autoregression(150))
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        model.forecast(2, autoregression(60, seed=1))
    with pytest.warns(uq.UQWarning, match="no longer resembles"):
        model.forecast(2, autoregression(60, noise=3.0))


def test_seeds_and_global_state():
    before = torch.get_rng_state(), np.random.get_state()[1].copy()
    model = quick_gp().fit(autoregression(50))
    first, again, other = (model.forecast(5, seed=seed).samples for seed in (1, 1, 2))
    assert torch.equal(first, again)
    assert not torch.equal(first, other)
    assert not first.requires_grad
    assert torch.equal(before[0], torch.get_rng_state())
    assert (before[1] == np.random.get_state()[1]).all()
    assert torch.get_default_dtype() == torch.float32


# What a drawn function lacks is a small difference of large numbers, so tiny finite differences see its rounding.
@pytest.mark.parametrize(("draws", "eps"), [("independent", 1e-6), ("function", 1e-3)])
def test_gradients_flow_through_a_rollout(draws, eps):
    model = quick_gp(draws=draws, calibrate=False, trend="constant").fit(y := autoregression(40))
    history, raw = torch.tensor(y[-1:], requires_grad=True), model.gp.covar_module.raw_lengthscale
    assert torch.autograd.gradcheck(
        lambda h, _: model.forecast(4, h, num_samples=3, differentiable=True).samples.sum(),
        [history, raw],
        eps=eps,
        atol=1e-3,
    )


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


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda m, y: quick_gp().fit(np.where(y > 1.9, np.inf, y)), "infinite value at row 0, column 2"),
        (lambda m, y: uq.GPForecaster().fit(y[:3]), "Too few rows"),
        (lambda m, y: uq.GPForecaster().fit(y[None]), r"shape \(time, state\)"),
        (lambda m, y: m.forecast(3, y[:, :2]), "wrong width"),
        (lambda m, y: m.forecast(0), "steps must be"),
        (lambda m, y: uq.GPForecaster().forecast(3), "not fitted"),
        (lambda m, y: m.fit(y * [1, np.nan, 1] * np.nan), "missing"),
        (lambda m, y: m.forecast(10**9), "GB"),
        (lambda m, y: uq.PPGP(np.arange(1e6), np.arange(1e6)), "VecchiaGP"),
        (lambda m, y: m.float(), "float64"),
        (lambda m, y: uq.GPForecaster(kernel="matern"), "matern52"),
    ],
)
def test_bad_input_names_its_cause_and_loses_nothing(call, message):
    model = uq.DMD().fit(y := autoregression(30))
    before = model.forecast(2).mean
    with pytest.raises(uq.UQError, match=message):
        call(model, y)
    assert torch.equal(model.forecast(2).mean, before)


@settings(max_examples=8)
@given(
    st.sampled_from(["gp", "dmd", "bayesian_dmd", "ar1"]),
    st.permutations(range(3)),
    arrays.arrays(float, 3, elements=st.floats(-4, 4)),
)
def test_units_and_order_change_a_forecast_only_accordingly(name, order, exponents):
    y, units = autoregression(80), 10**exponents
    plain, changed = (MODELS[name]().fit(data).forecast(5, num_samples=2000) for data in (y, (y * units)[:, order]))
    np.testing.assert_allclose(changed.plug_in / torch.tensor(units[order]), plain.plug_in[:, order], atol=5e-3)
    np.testing.assert_allclose(changed.std / torch.tensor(units[order]), plain.std[:, order], rtol=0.2)


VALUES = st.floats(-1e6, 1e6, width=32) | st.sampled_from([0.0, 1.0, -2.5])
FAMILIES = [uq.GPForecaster, uq.ODEForecaster, uq.DMD, uq.HODMD, uq.BayesianDMD, uq.AR1, MODELS["auto"]]


@pytest.mark.filterwarnings("ignore::torchdyn_uq.UQWarning")
@pytest.mark.parametrize("make", [*FAMILIES, uq.EDMD])
@settings(max_examples=5)
@given(y=arrays.arrays(float, st.tuples(st.integers(24, 30), st.integers(1, 2)), elements=VALUES))
def test_any_finite_array_gives_ordered_finite_quantiles(make, y):
    y[[4, 5, 6], 0] = 1, -1, 2  # the linear models refuse data that never varies
    quantiles = make().fit(y).forecast(3).quantile([0.05, 0.5, 0.95])
    assert quantiles.isfinite().all()
    assert (quantiles.diff(dim=0) >= 0).all()


@pytest.mark.parametrize("make", FAMILIES)
@pytest.mark.parametrize(
    ("y", "message"),
    [([], "(?i)rows|empty"), ([1.0], "(?i)rows"), ([1, np.inf] * 9, "infinite"), ([np.nan] * 20, "missing")],
)
def test_unusable_arrays_name_their_fault(make, y, message):
    with pytest.raises(uq.InputError, match=message):
        make().fit(np.array(y))


def test_a_site_may_go_where_only_other_sites_have_been():
    y = uq.systems.lorenz96(300, 0.01, seed=3)
    model = uq.ODEForecaster(
        stencil=(-2, -1, 0, 1), max_pairs=100, kernel="matern52", trend="quadratic", calibrate=False
    )
    forecast = model.fit(y[:40], dt=0.01).forecast(100, num_samples=3)
    assert (forecast.plug_in - y[40:140]).abs().max() < 0.01
    assert not forecast.escaped.any()


def test_oversampled_data_is_checked_further_ahead(rng):
    def checked(period, noise=0.0):
        y = np.sin(2 * np.pi * np.arange(5000) / period) + noise * rng.normal(size=5000)
        return longest_horizon(as_trajectories(y)[0], 24, 1000)

    assert checked(800) == pytest.approx(2 * checked(400), rel=0.05)
    assert checked(30) < checked(200) < checked(400)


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


def test_chains_keep_to_the_plane_that_the_data_keeps_to():
    y = autoregression(200)[:, :2] @ np.array([[1.0, 0, 1], [0, 1, 1]])
    together, apart = (quick_gp(correlated=flag).fit(y).forecast(5).samples for flag in (True, False))
    off_plane = [(x[..., 0] + x[..., 1] - x[..., 2]).std() for x in (together, apart)]
    assert off_plane[0] < 1e-5
    assert off_plane[1] > 0.1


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


@pytest.mark.slow
def test_a_driven_flow_is_found_though_the_best_map_remembers_the_force():
    scores = duffing.run(0).loc["force given"]
    assert scores["rmse"] < 0.05
    assert scores["coverage"] > 0.9
