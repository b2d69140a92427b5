import warnings

import numpy as np
import pytest
import torch
from hypothesis import given, settings
from hypothesis import strategies as st
from hypothesis.extra import numpy as arrays

import torchdyn_uq as uq
from tests.helpers import MODELS, autoregression, quick_gp, wave, white_noise
from torchdyn_uq.data.inputs import as_trajectories
from torchdyn_uq.selection.folds import longest_horizon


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


def test_calibration_repairs_a_linear_model_on_chaos(lorenz):
    result = uq.backtest({"raw": uq.HODMD(4, calibrate=False), "calibrated": uq.HODMD(4)}, lorenz, 20, origins=30)
    assert abs(result.scores.loc["calibrated", "coverage"] - 0.95) < 0.04
    assert result.scores.loc["raw", "coverage"] < result.scores.loc["calibrated", "coverage"]
    assert list(result.scores.index[:2]) == ["persistence", "climatology"]
    assert result.by_lead.loc["climatology", "rmse"].mean() == pytest.approx(1, abs=0.25)
    assert result.coverage.apply(lambda column: column.is_monotonic_increasing).all()


@pytest.mark.parametrize("make", [quick_gp, uq.DMD])
@pytest.mark.filterwarnings("ignore:.*chains go far outside the training range")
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


@pytest.mark.filterwarnings("ignore:.*look like bad readings")
@pytest.mark.filterwarnings("ignore:The model is unstable")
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


def test_oversampled_data_is_checked_further_ahead(rng):
    def checked(period, noise=0.0):
        y = np.sin(2 * np.pi * np.arange(5000) / period) + noise * rng.normal(size=5000)
        return longest_horizon(as_trajectories(y)[0], 24, 1000)

    assert checked(800) == pytest.approx(2 * checked(400), rel=0.05)
    assert checked(30) < checked(200) < checked(400)


def test_a_history_that_breaks_a_bound_frees_no_other():
    y = white_noise(120).clip(0)
    model = uq.Pool([uq.DMD(intercept=True)]).fit(y)
    with pytest.warns(uq.UQWarning, match="is negative"):
        negative, sound = model.forecast_many(8, [np.r_[y, -0.1], y])
    assert negative.samples.min() < 0 <= sound.samples.min()


def test_bounds_hold_between_the_steps():
    y = wave(120, period=6.6, noise=0.2).clip(-0.7, 0.7)
    forecast = uq.Pool([uq.HODMD(4)], bounds=(-0.7, 0.7)).fit(y).forecast_at(119 + np.arange(0.25, 9, 0.25))
    for values in (forecast.samples, forecast.mean, forecast.plug_in, *forecast.interval()):
        assert values.abs().max() <= 0.7


def test_a_backtest_takes_no_origin_that_has_nothing_to_score():
    y = autoregression(100)
    y[70:85] = np.nan
    assert np.isfinite(uq.backtest(uq.DMD(), y, 2, origins=30).scores["crps"]).all()


def test_a_short_record_warns_only_where_its_forecast_leaves_it():
    model = uq.DMD().fit(1.1 ** np.arange(25) + 0.01 * white_noise(25))
    with pytest.warns(uq.UQWarning, match="only 25 rows"):
        model.forecast(10)
    assert len(model.forecast(2)) == 2
    assert len(uq.HODMD(2).fit(wave(25, period=6.3)).forecast(10)) == 10


def test_too_many_draws_of_the_dynamics_are_refused_before_they_are_made():
    model = uq.BayesianDMD().fit(autoregression(50))
    with pytest.raises(uq.MemoryLimitError, match="fewer draws"):
        model.sample_dynamics(10**12)
    with pytest.raises(uq.MemoryLimitError, match="starts"):
        uq.analysis.fixed_points(model, starts=10**7, draws=1)
