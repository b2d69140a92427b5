import itertools
import warnings

import numpy as np
import pandas as pd
import pytest
import sympy
import torch
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import stats
from scipy.integrate import solve_ivp
from scipy.optimize import least_squares

import torchdyn_uq as uq
from tests.helpers import logistic, noisy, solved, van_der_pol
from torchdyn_uq.cli import main
from torchdyn_uq.data.inputs import as_trajectories
from torchdyn_uq.models.equations.posterior import SparsePosterior
from torchdyn_uq.models.equations.subsets import SpikeAndSlab
from torchdyn_uq.support.random import RandomSource

TIMES = 0.1 * np.arange(200)
Y = noisy(solved(van_der_pol, [0.5, 0], TIMES))
TRUE = {("x0", "x1"): 1.0, ("x1", "x0"): -1.0, ("x1", "x1"): 1.5, ("x1", "x0^2 x1"): -1.5}


def fitted(y, *arguments, dt=None, controls=None, **options):
    return uq.EquationForecaster(*arguments, calibrate=False, **options).fit(y, dt=dt, controls=controls)


def check(model, true, tolerance=0.05):
    table = model.coefficients(0.999)
    found = table[table["inclusion"] > 0.5]
    assert set(found.index) == set(true)
    for key, value in true.items():
        assert found.loc[key, "lower"] <= value <= found.loc[key, "upper"]
        assert found.loc[key, "mean"] == pytest.approx(value, rel=tolerance)


@pytest.fixture(scope="module")
def model():
    return uq.EquationForecaster().fit(Y, dt=0.1)


@pytest.mark.parametrize("is_mild", [True, False])
@settings(max_examples=15, deadline=None, derandomize=True)
@given(st.integers(0, 10_000))
def test_the_search_matches_every_subset_by_the_dense_formula(is_mild, seed):
    rng = np.random.default_rng(seed)
    x = rng.normal(size=(12, 6)) @ (np.eye(6) + 0.6 * rng.normal(size=(6, 6)))
    y = x @ (rng.normal(size=6) * (rng.uniform(size=6) < 0.4)) + rng.normal(size=12)
    log_odds = rng.normal(-1, 0.5, 6)
    masks = np.array(list(itertools.product([False, True], repeat=6)))
    covariances = [np.eye(12) + x[:, m] @ x[:, m].T for m in masks]
    scores = np.array([stats.multivariate_normal(cov=c).logpdf(y) for c in covariances]) + masks @ log_odds
    weights = np.exp(scores - scores.max()) / np.exp(scores - scores.max()).sum()
    means = np.array([m * (x.T @ np.linalg.solve(c, y)) for m, c in zip(masks, covariances, strict=True)])

    search = SpikeAndSlab(x, y, log_odds)
    search.is_mild = is_mild
    assert search.explore((), 64).subset == tuple(np.flatnonzero(masks[scores.argmax()]))
    posterior = SparsePosterior.of(search.window(), 6)
    np.testing.assert_allclose(posterior.inclusion, weights @ masks, atol=2e-3)
    np.testing.assert_allclose(posterior.mean, weights @ means, atol=2e-3)
    draws = posterior.sample(20_000, RandomSource(seed, torch.device("cpu")))
    for level in (0.05, 0.6, 0.95):
        quantile = posterior.quantile(level)
        assert ((draws < quantile).double().mean(0) < level + 0.015).all()
        assert ((draws <= quantile).double().mean(0) > level - 0.015).all()


@pytest.mark.parametrize("size", [1e4, 1e6, 1e9])
def test_the_search_finds_a_faint_term_beside_a_huge_one(size, rng):
    x = size * rng.normal(size=(30, 5))
    y = 0.7 * x[:, 1] + 30 / size * x[:, 3] + rng.normal(size=30)
    assert SpikeAndSlab(x, y, np.full(5, -2.0)).explore((), 15).subset == (1, 3)


def test_the_terms_are_found_with_the_errors_of_least_squares_through_the_integrator(model):
    check(model, TRUE)

    def errors(p):
        def field(x):
            return [p[0] * x[1], p[1] * x[0] + p[2] * x[1] + p[3] * x[0] ** 2 * x[1]]

        return ((solved(field, p[4:], TIMES) - Y) / model.choices["measurement_noise"]).ravel()

    best = least_squares(errors, [*TRUE.values(), 0.5, 0], diff_step=1e-5)
    sds = np.sqrt(np.diag(np.linalg.inv(best.jac.T @ best.jac)))[:4]
    table = model.coefficients(0.6827).loc[list(TRUE)]
    assert (np.abs(table["mean"] - best.x[:4]) < 0.3 * sds).all()
    np.testing.assert_allclose((table["upper"] - table["lower"]) / 2, sds, rtol=0.15)


def test_the_text_the_expressions_and_the_draws_agree(model):
    assert [line.split(" = ")[0] for line in model.equations().splitlines()] == ["dx0/dt", "dx1/dt"]
    assert model.equations().splitlines()[1].endswith("x0^2 x1")
    assert model.equations().splitlines()[0] in model.summary()
    slope = sympy.lambdify(sympy.symbols("x0 x1"), list(model.to_sympy().values()))(1.5, -1.0)
    np.testing.assert_allclose(slope, van_der_pol([1.5, -1.0]), rtol=0.02)
    np.testing.assert_allclose(model.sample_dynamics(200).field([[1.5, -1.0]]).mean(0)[0], slope, rtol=0.01)
    later = solved(van_der_pol, [0.5, 0], 0.1 * np.arange(300))[200:]
    assert uq.score(model.forecast(100), later)["rmse"] < 0.05


def test_coefficients_are_in_the_users_names_and_units():
    table = pd.DataFrame(Y * [1000, 0.01], pd.Index(TIMES * 60, name="time"), ["place", "speed"])
    true = {
        ("place", "speed"): 1e5,
        ("speed", "place"): -1e-5,
        ("speed", "speed"): 1.5,
        ("speed", "place^2 speed"): -1.5e-6,
    }
    check(fitted(table), {key: value / 60 for key, value in true.items()})


def test_gaps_uneven_stamps_and_several_runs(rng):
    runs = []
    for start in ([0.5, 0], [-2.5, 2], [1, 3]):
        times = np.cumsum(rng.uniform(0.05, 0.15, 80))
        y = noisy(solved(van_der_pol, start, times), seed=len(runs))
        runs.append(pd.DataFrame(np.where(rng.uniform(size=y.shape) < 0.15, np.nan, y), pd.Index(times, name="time")))
    check(fitted(runs), TRUE)


def test_a_long_gap_in_chaos_does_not_mislead_the_fit():
    y = noisy(uq.systems.lorenz63(250, 0.04).numpy(), 0.1)
    y[120:135] = np.nan
    table = fitted(y, 2, dt=0.04).coefficients()
    assert table.loc[("x1", "x0"), "mean"] == pytest.approx(28, rel=0.05)


@pytest.mark.parametrize("noise", [0, 0.01])
def test_a_map_is_told_from_a_flow(noise):
    model = fitted(noisy(logistic(3.8, 150), noise))
    assert model.equations().startswith("x0[t+1] = 3.")
    check(model, {("x0", "x0"): 3.8, ("x0", "x0^2"): -3.8}, 0.01)


def test_clean_rows_get_no_terms_for_the_integrators_error():
    check(fitted(solved(van_der_pol, [0.5, 0], TIMES), dt=0.1), TRUE, 1e-4)


def test_the_users_terms_and_controls_and_their_file(rng, tmp_path):
    u = np.repeat(rng.normal(size=30), 8)
    x = [[2.5, 0]]
    for push in u[:-1]:
        x.append(
            solve_ivp(lambda t, x, u=push: [x[1], -4 * np.sin(x[0]) + u * np.cos(x[0])], (0, 0.1), x[-1], rtol=1e-9).y[
                :, -1
            ]
        )
    terms = {"sin(x0)": lambda x: x[:, 0].sin(), "push": lambda x, u: u[:, 0] * x[:, 0].cos()}
    model = fitted(noisy(np.array(x), 0.01), 2, terms, dt=0.1, controls=u)
    check(model, {("x0", "x1"): 1.0, ("x1", "sin(x0)"): -4.0, ("x1", "push"): 1.0})
    assert ("x1", "x0 u0") in model.coefficients().index
    assert model.to_sympy()["x1"].has(sympy.sin(sympy.Symbol("x0")))
    model.save(tmp_path / "model")
    pd.testing.assert_frame_equal(uq.load(tmp_path / "model", terms=terms).coefficients(), model.coefficients())
    with pytest.raises(uq.InputError, match="terms="):
        uq.load(tmp_path / "model")
    with pytest.raises(uq.InputError, match="fitted with the terms"):
        uq.load(tmp_path / "model", terms={"sin(x0)": terms["sin(x0)"]})


def test_missing_terms_and_twin_terms_are_reported():
    with pytest.warns(uq.UQWarning, match="cannot explain"):
        fitted(Y, 1, functions=False, dt=0.1)
    with pytest.warns(uq.UQWarning, match="cannot be told apart.*'twin' for x"):
        table = fitted(Y, terms={"twin": lambda x: x[:, 0]}, dt=0.1).coefficients()
    assert table.loc[("x1", "twin"), "inclusion"] == pytest.approx(0.5, abs=0.1)


@pytest.mark.parametrize(
    ("fit", "message"),
    [
        (lambda: fitted(Y, terms=[torch.sin]), "dict of functions"),
        (lambda: fitted(Y, terms={"both": torch.sin}), "one finite number"),
        (lambda: fitted(Y, terms={"numpy": lambda x: np.sin(x[:, 0].numpy())}), "torch's functions"),
        (lambda: fitted(Y, terms={"log": lambda x: x[:, 0].log()}), "NaN"),
        (lambda: fitted(Y[:40], 1, terms={"x0": lambda x: x[:, 0].sin()}), "same name"),
        (lambda: fitted(np.tile(Y, 10)), "Lower degree"),
        (lambda: fitted(Y[:6]), "Too few rows"),
        (lambda: fitted(Y, measurement_noise=[1, 2, 3]), "each of the 2"),
        (lambda: fitted(Y, 0), "degree"),
    ],
)
def test_mistakes_are_named(fit, message):
    with pytest.raises(uq.InputError, match=message):
        fit()


def test_the_command_line_prints_them(tmp_path, capsys):
    pd.DataFrame(Y, columns=["p", "v"]).to_csv(tmp_path / "y.csv", index=False)
    assert main(["fit", str(tmp_path / "y.csv"), "--model=equations", "--dt=0.1", f"--out={tmp_path / 'model'}"]) == 0
    assert "p^2 v" in capsys.readouterr().err


@pytest.mark.slow
def test_the_intervals_cover_over_many_noisy_records():
    clean = solved(van_der_pol, [0.5, 0], TIMES[:120])
    hits = []
    for seed in range(25):
        with warnings.catch_warnings(action="ignore"):
            table = fitted(noisy(clean, 0.05, seed), dt=0.1).coefficients(0.8).loc[list(TRUE)]
        hits += [*((table["lower"] <= [*TRUE.values()]) & ([*TRUE.values()] <= table["upper"]))]
    assert 0.65 < np.mean(hits) < 0.93


def test_the_default_forecasts_a_new_run_from_its_first_rows_and_points_to_the_equations():
    runs = [solved(van_der_pol, start, 0.25 * np.arange(60)) for start in ([1, 0], [-2, 2], [0, 3], [2, -1], [-1, -2])]
    seen = [noisy(run, seed=k) for k, run in enumerate(runs)]
    model = uq.AutoForecaster(effort="quick").fit(seen[:4], dt=0.25)
    forecast = model.forecast(55, seen[4][:5])
    assert uq.score(forecast, runs[4][5:])["rmse"] < 0.08
    assert uq.score(forecast, seen[4][5:])["coverage"] > 0.88
    assert uq.score(forecast, seen[4][5:])["interval_length"] < 0.5
    assert "EquationForecaster" in model.summary()


def test_the_default_finds_the_equations_of_shares_that_add_up_to_one():
    def reactions(x):
        return [-x[0] * x[1], x[0] * x[1] - 0.3 * x[1], 0.3 * x[1]]

    y = solved(reactions, [0.98, 0.02, 0.0], 0.15 * np.arange(100))
    forecast = uq.AutoForecaster().fit(y[:50]).forecast(50)
    assert uq.score(forecast, y[50:])["rmse"] < 0.005
    assert (forecast.samples.sum(2) - 1).abs().max() < 1e-6


@pytest.mark.parametrize(("name", "is_function"), [("sin(x0)", True), ("cos(x0)", False)])
def test_a_term_is_exported_as_a_function_only_if_it_is_that_function(name, is_function):
    y = noisy(solved(lambda x: np.sin(x), [0.2], 0.08 * np.arange(70)), 0.002)
    model = uq.EquationForecaster(1, {name: lambda x: x[:, 0].sin()}, dynamics="flow", calibrate=False).fit(y, dt=0.08)
    assert {str(symbol) for symbol in model.to_sympy()["x0"].free_symbols} == {"x0" if is_function else name}


def test_equations_of_any_degree_have_a_summary():
    y = noisy(solved(van_der_pol, [2, 0], 0.2 * np.arange(100)), 0.005)
    assert "dx1/dt" in uq.EquationForecaster(4, calibrate=False).fit(y, dt=0.2).summary()


def test_the_default_degree_gives_way_where_it_has_too_many_terms():
    ten, twenty = (as_trajectories(np.zeros((30, width)))[0] for width in (10, 20))
    with pytest.warns(uq.UQWarning, match="up to degree 2"):
        assert uq.EquationForecaster()._searched_degree(ten) == 2
    assert uq.EquationForecaster(2)._searched_degree(ten) == 2
    for degree, data in ((4, ten), (3, twenty)):
        with pytest.raises(uq.InputError, match="too many"):
            uq.EquationForecaster(degree).fit(data.states)
