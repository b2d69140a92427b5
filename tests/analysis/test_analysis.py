import math

import numpy as np
import pandas as pd
import pytest
import torch
from matplotlib import pyplot

import torchdyn_uq as uq
from tests.helpers import MODELS, autoregression, logistic, noisy, solved
from torchdyn_uq import analysis

RATES = (2.7, 3.2, 3.55, 3.9)


def equations(y, **inputs):
    return uq.EquationForecaster(calibrate=False).fit(y, **inputs)


@pytest.fixture(scope="module")
def lorenz():
    return equations(noisy(uq.systems.lorenz63(300, 0.04).numpy()), dt=0.04)


@pytest.fixture(scope="module")
def family():
    runs = [noisy(logistic(rate, 40), 0.003, k) for k, rate in enumerate(RATES)]
    return equations(runs, controls=[np.full(40, rate) for rate in RATES])


@pytest.mark.parametrize("make", [uq.DMD, lambda: uq.HODMD(2)])
def test_a_linear_models_exponents_are_its_eigenvalues(make):
    model = make().fit(autoregression(80), dt=0.5)
    expected = (model.eigenvalues.abs().log() / 0.5).sort(descending=True).values
    torch.testing.assert_close(analysis.lyapunov(model, draws=2)[1, : len(expected)], expected, atol=1e-8, rtol=0)


def test_a_large_linear_models_largest_exponents_are_found_by_iteration():
    y = np.array([0.9, 1.02]) ** np.arange(30)[:, None] @ np.random.default_rng(0).normal(size=(2, 600))
    found = analysis.lyapunov(uq.DMD(2).fit(y), draws=1, steps=300, exponents=2)
    np.testing.assert_allclose(found[0], np.log([1.02, 0.9]), atol=1e-3)


@pytest.mark.filterwarnings("ignore:The orbits of .* of the draws ran off")
def test_the_logistic_maps_exponent_is_the_log_of_two():
    draws = analysis.lyapunov(equations(noisy(logistic(4.0, 200), 0.002)), draws=30, steps=1000)[:, 0]
    assert float(draws.mean()) == pytest.approx(math.log(2), abs=0.02)


def test_lorenzs_spectrum_and_the_error_of_a_short_run(lorenz):
    draws = analysis.lyapunov(lorenz, draws=30, steps=1500)
    np.testing.assert_allclose(draws.mean(0), [0.906, 0, -14.572], atol=0.05, rtol=0.01)
    assert analysis.lyapunov(lorenz, draws=30, steps=100)[:, 0].std() > 3 * draws[:, 0].std()
    assert len(uq.plots.lyapunov(draws).axes) == 1


def test_lorenzs_fixed_points_are_three_and_unstable(lorenz):
    table = analysis.fixed_points(lorenz, level=0.999).sort_values("x0")
    true = np.array([[-(72**0.5), -(72**0.5), 27], [0, 0, 0], [72**0.5, 72**0.5, 27]])
    names = ["x0", "x1", "x2"]
    np.testing.assert_allclose(table[names], true, atol=0.1)
    assert (table[[f"{name}_lower" for name in names]].to_numpy() <= true + 1e-6).all()
    assert (table[[f"{name}_upper" for name in names]].to_numpy() >= true - 1e-6).all()
    assert (table["stable"] == 0).all()
    assert (table["share"] == 1).all()


def test_a_double_well_has_two_sinks_and_a_saddle():
    def field(x):
        return [x[1], x[0] - x[0] ** 3 - 0.15 * x[1]]

    table = analysis.fixed_points(equations(noisy(solved(field, [2, 0], 0.1 * np.arange(250))), dt=0.1))
    np.testing.assert_allclose(table[["x0", "stable"]], [[-1, 1], [0, 0], [1, 1]], atol=0.02)
    assert len(uq.plots.fixed_points(table).axes[0].get_legend().texts) == 2


def test_a_fixed_point_far_from_the_data_is_one_wide_row(rng):
    y = [0.0]
    for _ in range(39):
        y.append(0.97 * y[-1] + 0.3 + 0.03 * rng.normal())
    model = uq.BayesianDMD(intercept=True, calibrate=False).fit(np.array(y))
    (row,) = analysis.fixed_points(model, draws=400).itertuples()
    f = model.sample_dynamics(4000)
    offset, ahead = f([[0.0], [1.0]])[..., 0].unbind(1)
    expected = (offset / (1 - ahead + offset)).quantile(torch.tensor([0.025, 0.975]).double())
    np.testing.assert_allclose([row.x0_lower, row.x0_upper], expected, rtol=0.04)


def test_a_line_of_fixed_points_is_reported():
    def field(x):
        return [-0.4 * x[0] * x[1], 0.4 * x[0] * x[1] - 0.1 * x[1]]

    model = equations(noisy(solved(field, [0.98, 0.02], 0.3 * np.arange(200))), dt=0.3)
    with pytest.warns(uq.UQWarning, match="line or surface"):
        assert analysis.fixed_points(model).empty


def test_period_doubling_between_the_rates_that_were_seen(family):
    found = analysis.bifurcation(family, [2.9, 3.1], "u0", draws=5, settling=300, steps=20)
    assert found.states.shape == (2, 5, 20, 1)
    np.testing.assert_allclose(found.states[0], 1 - 1 / 2.9, atol=0.003)
    cycle = (4.1 + np.array([-1, 1]) * math.sqrt(0.1 * 4.1)) / 6.2
    np.testing.assert_allclose(torch.stack(found.states[1].aminmax()), cycle, atol=0.005)
    assert len(found.plot().axes[0].lines[0].get_xdata()) == 200
    assert analysis.lyapunov(family, controls=2.5, steps=200).mean() == pytest.approx(math.log(0.5), abs=0.02)
    assert analysis.fixed_points(family, controls=[3.1])["stable"].tolist() == [0, 0]


@pytest.mark.filterwarnings("ignore:The input 'u0' was only")
def test_orbits_that_run_off_are_marked(family):
    with pytest.warns(uq.UQWarning, match="ran off"):
        found = analysis.bifurcation(family, [3.0, 4.5], draws=3, settling=10, steps=50)
    assert found.escaped.tolist() == [[False] * 3, [True] * 3]
    assert found.states.isfinite().all()


@pytest.mark.filterwarnings("ignore:The model has a whole line or surface of fixed points")
@pytest.mark.slow
@pytest.mark.parametrize("name", sorted(MODELS))
def test_every_model_can_be_analysed(name):
    model = MODELS[name]().fit(autoregression(40))
    exponents = analysis.lyapunov(model, draws=4, steps=30)
    assert not exponents.isnan().any()
    assert (exponents[:, 1:] <= exponents[:, :-1]).all()
    assert analysis.fixed_points(model, draws=6, starts=6).notna().all(axis=None)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda m: analysis.lyapunov("model"), "fitted forecaster"),
        (lambda m: analysis.lyapunov(m, exponents=2), "Ask for fewer"),
        (lambda m: analysis.fixed_points(m, controls=[1, 2]), "one for each input"),
        (lambda m: analysis.bifurcation(m, [3.0], "heat"), "no input 'heat'"),
        (lambda m: analysis.bifurcation(m, []), "finite numbers"),
        (lambda m: analysis.bifurcation(uq.DMD().fit(autoregression(30)), [1.0]), "no input to vary"),
    ],
)
def test_mistakes_are_named(family, call, message):
    with pytest.raises(uq.InputError, match=message):
        call(family)


def teardown_module():
    pyplot.close("all")


def test_a_fixed_point_that_runs_only_pass_is_found():
    def double_well(x):
        return [x[1], x[0] - x[0] ** 3 - 0.4 * x[1]]

    runs = [solved(double_well, start, 0.15 * np.arange(120)) for start in ([-2, 0], [1.4, 0.5])]
    assert [round(run[-1, 0]) for run in runs] == [1, 1]
    model = uq.EquationForecaster(calibrate=False).fit([noisy(run, 0.01) for run in runs], dt=0.15)
    np.testing.assert_allclose(sorted(uq.analysis.fixed_points(model, draws=10)["x0"]), [-1, 0, 1], atol=0.03)


def test_a_short_run_does_not_pass_a_damped_spring_for_chaotic():
    def spring(x):
        return [x[1], -x[0] - 4 * x[0] ** 3 - 0.01 * x[1]]

    y = noisy(solved(spring, [1, 0], 0.1 * np.arange(300)), 0.002)
    largest = uq.analysis.lyapunov(uq.EquationForecaster(calibrate=False).fit(y, dt=0.1), steps=300)[:, 0]
    assert largest.quantile(0.025) < 0 < largest.quantile(0.975) < 0.5


def test_a_variable_may_have_the_name_of_one_of_our_columns():
    y = pd.DataFrame(autoregression(100), columns=["stable", "a", "a_lower"])
    table = uq.analysis.fixed_points(uq.DMD().fit(y), draws=2)
    assert table.columns.is_unique
    assert list(table.columns[:3]) == ["stable_", "a", "a_lower_"]
