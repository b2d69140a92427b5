"""Terms beyond polynomials, against SymPy and the equations that made the data."""

import numpy as np
import pytest
import sympy
import torch

import torchdyn_uq as uq
from tests.helpers import noisy, solved, van_der_pol
from torchdyn_uq.data.inputs import as_trajectories
from torchdyn_uq.gp.encoding import Encoding
from torchdyn_uq.models.equations.ordinary_terms import as_features, ordinary_terms

TIMES = 0.1 * np.arange(150)


def terms_of(y, **settings):
    model = uq.EquationForecaster(calibrate=False, **settings).fit(y, dt=0.1)
    return model, model.coefficients().query("inclusion > 0.5")["mean"].to_dict()


def test_every_term_is_its_formula(rng):
    x = rng.uniform([0.2, -2], [3, 2], (40, 2))
    data = as_trajectories(x)[0]
    encoding = Encoding.of(data)
    z = encoding.standard(data.states)
    terms = ordinary_terms(z, encoding, 1000)
    functions = sympy.lambdify(sympy.symbols("a b"), [sympy.sympify(term.formula().format("a", "b")) for term in terms])
    assert len(terms) > 50
    np.testing.assert_allclose(as_features(terms, encoding, 2)(z).T, functions(*x.T), rtol=1e-6, atol=1e-8)


def test_a_pendulum_is_found_and_holds_from_a_new_start(tmp_path):
    def pendulum(x):
        return [x[1], -2 * np.sin(x[0]) - 0.15 * x[1]]

    model, found = terms_of(noisy(solved(pendulum, [2.8, 0], TIMES)))
    assert found == pytest.approx({("x0", "x1"): 1, ("x1", "x1"): -0.15, ("x1", "sin(x0)"): -2}, rel=0.05)
    assert model.to_sympy()["x1"].has(sympy.sin(sympy.Symbol("x0")))
    model.save(tmp_path / "model")
    other = solved(pendulum, [-1, 2], TIMES[:60])
    forecast = uq.load(tmp_path / "model").forecast(50, noisy(other)[:10])
    assert uq.score(forecast, other[10:])["rmse"] < 0.2
    # The compiled loops take the forecast's steps, and torch those of the drawn dynamics.
    f = model.sample_dynamics(50)
    np.testing.assert_allclose(f(torch.tensor(other[:-1])).mean(0), other[1:], atol=0.005)


def test_polynomials_get_no_other_terms():
    assert set(terms_of(noisy(solved(van_der_pol, [0.5, 0], TIMES)))[1]) == {
        ("x0", "x1"),
        ("x1", "x0"),
        ("x1", "x1"),
        ("x1", "x0^2 x1"),
    }


def test_an_offset_in_the_units_changes_only_the_constants():
    y = noisy(solved(van_der_pol, [0.5, 0], TIMES))
    plain, offset = (terms_of(rows)[0].forecast(30).plug_in for rows in (y, y + 293.15))
    np.testing.assert_allclose(offset - 293.15, plain, atol=0.15)
