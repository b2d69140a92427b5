import json

import gpytorch
import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats

import torchdyn_uq as uq
from tests.helpers import FILES
from torchdyn_uq.gp import linalg
from torchdyn_uq.gp.kernels import FAMILIES, Correlation

REFERENCE = json.loads((FILES / "reference_predictions.json").read_text())
X, Y, NEW = (np.array(REFERENCE[key]) for key in ("x", "y", "x_test"))
FIXED = {"lengthscale": [0.7, 1.1, 1.6], "nugget": 1e-3}
PROFILES = {
    "matern12": lambda d: np.exp(-d),
    "matern32": lambda d: (1 + 3**0.5 * d) * np.exp(-(3**0.5) * d),
    "matern52": lambda d: (1 + 5**0.5 * d + 5 * d**2 / 3) * np.exp(-(5**0.5) * d),
    "power_exponential": lambda d: np.exp(-(d**1.9)),
    "squared_exponential": lambda d: np.exp(-(d**2) / 2),
}


def dense(a, b):
    return PROFILES["matern52"](np.abs(a[:, None] - b) / FIXED["lengthscale"]).prod(-1)


@pytest.mark.parametrize("case", REFERENCE["cases"])
def test_predictions_match_robustgasp(case):
    settings = {key: case[key] for key in ("kernel", "isotropic", "trend", "lengthscale", "nugget")}
    distribution = uq.PPGP(X, Y, **settings).fit().predict(NEW)
    for value, key in zip(
        (distribution.mean, distribution.stddev, *distribution.interval()),
        ("mean", "std", "lower95", "upper95"),
        strict=True,
    ):
        np.testing.assert_allclose(value, case[key], rtol=1e-9)


@given(st.sampled_from(list(FAMILIES)), st.booleans(), st.integers(1, 40), st.integers(0, 99))
def test_kernels_match_the_plain_formulas(family, product, inputs, seed):
    rng = np.random.default_rng(seed)
    a, b, scale = rng.normal(size=(5, inputs)), rng.normal(size=(4, inputs)), inputs**0.5
    kernel = Correlation(family, inputs if product else None)
    kernel.lengthscale = torch.tensor(scale, dtype=torch.float64)
    gaps = np.abs(a[:, None] - b) / scale
    expected = PROFILES[family](gaps).prod(-1) if product else PROFILES[family](np.linalg.norm(gaps, axis=-1))
    np.testing.assert_allclose(kernel(torch.tensor(a), torch.tensor(b)).to_dense().detach(), expected, rtol=1e-11)


def test_the_inverse_factor_is_accurate_at_the_nugget_floor(rng):
    x, new = rng.random((300, 3)), torch.tensor(rng.random((200, 3)))
    gp = uq.PPGP(x, np.sin(x.sum(1)), lengthscale=10.0, nugget=5e-14).fit()
    fast, plain = gp.predict(new), gp.predict(new.clone().requires_grad_())
    assert ((fast.mean - plain.mean).abs() < 0.1 * plain.scale).all()
    assert (fast.scale / plain.scale - 1).abs().max() < 0.1


@pytest.mark.parametrize("isotropic", [False, True])
@pytest.mark.parametrize("family", FAMILIES)
def test_closed_form_gradients_match_finite_differences(family, isotropic):
    gp = uq.PPGP(X, Y, kernel=family, isotropic=isotropic, trend="linear")
    parameters = [gp.covar_module.raw_lengthscale, gp.raw_nugget]
    assert torch.autograd.gradcheck(lambda *_: gp.loss(), parameters, atol=1e-6)
    points = torch.tensor(NEW, requires_grad=True)
    assert torch.autograd.gradcheck(lambda x: gp.condition().predict(x).interval()[1], [points], atol=1e-4)


def test_likelihood_and_prior_match_the_appendix():
    def appendix(nugget):
        inverse = np.linalg.inv(dense(X, X) + nugget * np.eye(30))
        centred = Y - inverse.sum(0) @ Y / inverse.sum()
        squares = np.einsum("ij,ik,kj->j", centred, inverse, centred)
        total = (30 ** (-1 / 3) * np.ptp(X, axis=0) / FIXED["lengthscale"]).sum() + nugget
        prior = 0.2 * np.log(total) - 30 ** (-1 / 3) * 3.2 * total
        return 1.5 * np.linalg.slogdet(inverse)[1] - 1.5 * np.log(inverse.sum()) - 14.5 * np.log(squares).sum() + prior

    values = []
    for nugget in (1e-3, 0.3):
        gp = uq.PPGP(X, Y, **{**FIXED, "nugget": nugget})
        values.append(90 * uq.PPGPMarginalLogLikelihood(gp)(gp(gp.x), gp.y).item())
        assert values[-1] == pytest.approx(-90 * gp.loss().item())
    assert values[0] - values[1] == pytest.approx(appendix(1e-3) - appendix(0.3))


def test_one_factorisation_serves_every_output(monkeypatch, rng):
    calls, cholesky = [], linalg.cholesky
    monkeypatch.setattr(linalg, "cholesky", lambda matrix: calls.append(matrix.shape) or cholesky(matrix))
    uq.PPGP(X, rng.normal(size=(30, 500))).loss().backward()
    assert calls == [(30, 30)]


def test_leave_one_out_equals_refitting():
    distribution = uq.PPGP(X, Y, trend="linear", **FIXED).leave_one_out()
    for row in (0, 17):
        rest = uq.PPGP(np.delete(X, row, 0), np.delete(Y, row, 0), trend="linear", **FIXED).predict(X[[row]])
        torch.testing.assert_close(distribution.mean[row], rest.mean[0])
        np.testing.assert_allclose(distribution.stddev[row], rest.stddev[0], rtol=1e-8)


def test_weights_and_joint_draws_match_dense_formulas():
    gp, inverse, cross = uq.PPGP(X, Y, **FIXED), np.linalg.inv(dense(X, X) + 1e-3 * np.eye(30)), dense(NEW, X)
    short = 1 - cross @ inverse.sum(1)
    average, weights = gp.weights(NEW)
    np.testing.assert_allclose(average, np.outer(short, inverse.sum(0)) / inverse.sum() + cross @ inverse, atol=1e-9)
    np.testing.assert_allclose(weights.T, inverse @ (Y - inverse.sum(0) @ Y / inverse.sum()), rtol=1e-6)
    covariance = dense(NEW, NEW) - cross @ inverse @ cross.T + np.outer(short, short) / inverse.sum()
    draws, sizes = gp.sample(NEW, 20000)[..., 1].numpy(), np.sqrt(covariance.diagonal())
    np.testing.assert_allclose(np.corrcoef(draws.T), covariance / np.outer(sizes, sizes), atol=0.03)
    distribution = gp.predict(NEW, noise=False)
    assert (
        stats.kstest(
            draws[:, 0], stats.t(29, distribution.loc[0, 1].item(), distribution.scale[0, 1].item()).cdf
        ).pvalue
        > 0.01
    )


def test_awkward_data_fits_sensibly(rng):
    x = np.column_stack([rng.uniform(size=50), np.full(50, 3.0)])
    x = np.vstack([x, x[:10]])

    def truth(points):
        wave = np.sin(5 * points[:, 0])
        return np.column_stack([1e-6 * wave, 1e6 * wave, np.full(len(points), 7.0)])

    new = np.column_stack([np.linspace(0.1, 0.9, 9), np.full(9, 3.0)])
    with pytest.warns(uq.UQWarning, match="repeat others exactly"):
        distribution = uq.PPGP(x, truth(x), trend="linear").fit().predict(new)
    assert (np.abs(distribution.mean.numpy() - truth(new)) < [1e-9, 1e3, 1e-9]).all()
    assert (distribution.stddev.numpy() < [1e-8, 1e4, 1e-9]).all()
    with pytest.raises(uq.NumericalError, match="nugget"):
        uq.PPGP(np.zeros(9), np.arange(9), nugget=0).fit()


@pytest.mark.parametrize(
    "settings",
    [{}, {"prior": None}, {"kernel": gpytorch.kernels.RQKernel(ard_num_dims=2)}, {"trend": lambda x: x[:, :1].sin()}],
)
def test_estimation_recovers_the_noise_level(settings, rng):
    x = rng.uniform(-2, 2, size=(400, 2))
    y = np.sin(2 * x[:, 0]) * x[:, 1] + 0.1 * rng.normal(size=400)
    distribution = uq.PPGP(x[:200], y[:200], **settings).fit().predict(x[200:])
    assert 0.09 < distribution.stddev.median() < 0.14
    assert (distribution.mean[:, 0] - torch.tensor(y[200:])).std() < 0.14


def test_vecchia_with_all_neighbours_is_exact():
    exact = uq.PPGP(X, Y, trend="linear", **FIXED)
    vecchia = uq.VecchiaGP(X, Y, trend="linear", neighbours=29, **FIXED)
    torch.testing.assert_close(vecchia.log_likelihood(), exact.log_likelihood())
    torch.testing.assert_close(vecchia.predict(NEW).interval(), exact.predict(NEW).interval())


def test_vecchia_learns_from_minibatches(rng):
    x = rng.uniform(-3, 3, size=(3200, 2))
    truth = np.sin(3 * x[:, :1]) * np.cos(2 * x[:, 1:])
    gp = uq.VecchiaGP(x[200:], truth[200:] + 0.2 * rng.normal(size=(3000, 1)), neighbours=15)
    distribution = gp.fit(iterations=30, batch_size=128).predict(x[:200])
    assert (distribution.mean.numpy() - truth[:200]).std() < 0.07
    assert distribution.stddev.mean().item() == pytest.approx(0.2, abs=0.03)


@pytest.mark.parametrize("method", ["laplace", "nuts"])
def test_hyperparameter_posterior_matches_quadrature(method, rng):
    x = np.linspace(0, 6, 30)
    y = np.sin(x) + 0.2 * rng.normal(size=30)
    grid, weights = np.linspace(-9, 2, 60), []
    for raw in grid:
        gp = uq.PPGP(x, y, lengthscale=2.0, nugget=np.exp(raw))
        weights.append(np.exp((gp.log_likelihood() + gp.log_prior()).item() + raw))
    mean = np.average(grid, weights=weights)
    draws = uq.PPGP(x, y, lengthscale=2.0).fit().sample_hyperparameters(100, method=method)["nugget"].log()
    assert draws.mean().item() == pytest.approx(mean, abs=0.3)
    assert draws.std().item() == pytest.approx(np.average((grid - mean) ** 2, weights=weights) ** 0.5, rel=0.3)


def test_deep_predictions_ignore_their_batch_and_collapse_warns():
    network = torch.nn.Sequential(uq.MLP(3, 2), torch.nn.BatchNorm1d(2))
    gp = uq.PPGP(X, Y, feature_map=network, mean=uq.MLP(3, 3)).fit(iterations=10)
    torch.testing.assert_close(gp.predict(NEW[:1]).mean, gp.predict(NEW).mean[:1], rtol=1e-3, atol=1e-5)
    narrow = torch.nn.Sequential(torch.nn.Linear(3, 1), torch.nn.Linear(1, 3))
    with pytest.warns(uq.UQWarning, match="collapse"):
        uq.PPGP(X, Y, feature_map=narrow).fit(iterations=3)


def test_circular_convolution_commutes_with_rotation():
    x, network = torch.linspace(0, 9, 24).sin().reshape(3, 8), uq.CircularConv(8)
    torch.testing.assert_close(network(x.roll(3, 1)), network(x).roll(3, 1))
