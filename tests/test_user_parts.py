"""A user's kernel, trend and networks in every kind of model, and the features and the regression beneath them."""

import numpy as np
import pytest
import torch
from gpytorch import kernels
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats
from sklearn.linear_model import BayesianRidge
from sklearn.preprocessing import PolynomialFeatures

import torchdyn_uq as uq
from torchdyn_uq.gp import regression
from torchdyn_uq.gp.features import Features, KernelFeatures, Monomials

from .helpers import rig

pytestmark = pytest.mark.filterwarnings("ignore::torchdyn_uq.UQWarning")


def normal(seed, *shape):
    return torch.tensor(np.random.default_rng(seed).normal(size=shape))


@given(st.integers(1, 30), st.integers(1, 8), st.integers(1, 3))
def test_the_regression_equals_the_dense_formulas(rows, features, outputs):
    x, y, prior = normal(0, 2, rows, features), normal(1, 2, rows, outputs), normal(2, 2, features).exp()
    found = regression.regress(x, y, prior)
    covariance = torch.linalg.inv(x.mT @ x + torch.diag_embed(1 / prior))
    marginal = torch.eye(rows) + x * prior[:, None] @ x.mT
    torch.testing.assert_close((found.mean, found.root @ found.root.mT), (covariance @ x.mT @ y, covariance))
    torch.testing.assert_close(found.log_occam_factor(), -marginal.logdet() / 2)
    torch.testing.assert_close(found.well_determined_share().sum(1), (x @ covariance * x).sum((1, 2)))
    start = normal(3, features)
    system = torch.cat([x[0], (x[0] @ start - y[0, :, 0])[:, None]], 1)
    torch.testing.assert_close(regression.gauss_newton(system.T @ system, start, prior[0]).mean, found.mean[0, :, 0])


def test_the_evidence_is_the_marginal_likelihood_at_scikit_learns_maximum():
    x = normal(0, 60, 8)
    y = x @ normal(1, 8, 1) * 0.3 + normal(2, 60, 1)
    prior, evidence = regression.maximise_evidence(x, y, torch.zeros(8, dtype=torch.long), 60)
    peer = BayesianRidge(alpha_1=0, alpha_2=0, lambda_1=0, lambda_2=0, fit_intercept=False, tol=1e-12).fit(x, y[:, 0])
    np.testing.assert_allclose(prior, peer.alpha_ / peer.lambda_, rtol=1e-6)
    density = stats.multivariate_normal(cov=np.eye(60) / peer.alpha_ + (x @ x.T).numpy() / peer.lambda_).logpdf(y[:, 0])
    assert evidence - 30 * (1 + np.log(2 * np.pi)) == pytest.approx(density)


@given(st.integers(1, 4), st.integers(0, 3))
def test_monomials_and_their_names_are_scikit_learns(inputs, degree):
    z, peer = normal(0, 5, inputs), PolynomialFeatures(degree)
    features = Features(Monomials.up_to(degree, inputs, z.device))
    np.testing.assert_allclose(features(z), peer.fit_transform(z))
    assert features.names([f"x{k}" for k in range(inputs)]) == list(peer.get_feature_names_out())


@pytest.mark.parametrize("kernel", ["matern52", kernels.RQKernel().double()], ids=str)
@torch.no_grad()
def test_kernel_features_have_the_kernel_as_their_covariance(kernel):
    z = normal(0, 12, 2)
    gp = KernelFeatures.at(z, kernel, torch.ones(2).double())
    features = Features(Monomials.up_to(-1, 2, z.device), gp=gp)
    oracle = kernels.MaternKernel().double().initialize(lengthscale=1.0) if kernel == "matern52" else kernel
    torch.testing.assert_close(features(z) @ features(z).T, oracle(z).to_dense(), atol=1e-6, rtol=0)
    weights = normal(1, 3, features.size, 2)
    points = normal(2, 3, 4, 2)
    torch.testing.assert_close(features.sums(points, features.coefficients(weights)), features(points) @ weights)


def pendulum(rows):
    x = [np.array([2.8, 0.0])]
    for _ in range(10 * (rows - 1)):
        speed = x[-1][1] - 0.03 * np.sin(x[-1][0])
        x.append(np.array([x[-1][0] + 0.03 * speed, speed]))
    return np.array(x[::10])


def sines(z):
    return torch.cat([torch.ones_like(z[:, :1]), z, (1.97 * z[:, :1]).sin(), (1.97 * z[:, :1]).cos()], 1)


@pytest.mark.parametrize(
    ("role", "part", "noise"),
    [
        ("kernel", lambda: kernels.RQKernel(ard_num_dims=2), 0.05),
        ("kernel", lambda: kernels.ScaleKernel(kernels.RBFKernel()), "estimate"),
        ("trend", lambda: sines, 0.05),
        ("feature_map", lambda: torch.nn.Linear(2, 2), 0.05),
        ("mean", lambda: uq.MLP(2, 2, (8,)), 0.05),
    ],
)
def test_a_users_part_works_with_measurement_noise(role, part, noise, rng, tmp_path):
    x = pendulum(230)
    y = x + 0.05 * rng.normal(size=x.shape)
    with torch.random.fork_rng():
        torch.manual_seed(0)
        model = uq.GPForecaster(**{"trend": "linear", role: part()}, measurement_noise=noise).fit(y[:200])
    np.testing.assert_allclose(model.choices["measurement_noise"], 0.05, rtol=0.25)
    scores = uq.score(model.forecast(30), y[200:])
    assert scores["rmse"] < 0.25
    assert scores["coverage"] > 0.85
    model.save(tmp_path / "model")
    loaded = uq.load(tmp_path / "model", **({} if role == "mean" else {role: part()}))
    torch.testing.assert_close(loaded.forecast(3).samples, model.forecast(3).samples)


def test_a_users_kernel_in_a_field(tmp_path):
    y = uq.systems.lorenz96(130, 0.02, sites=12)
    model = uq.FieldForecaster(kernel=kernels.RQKernel(ard_num_dims=5), periodic=True, measurement_noise=0).fit(y[:120])
    assert (model.choices["kernel"], model.choices["radius"]) == ("RQKernel", 2)
    assert uq.score(model.forecast(10), y[120:])["rmse"] < 0.2
    model.save(tmp_path / "model")
    loaded = uq.load(tmp_path / "model", kernel=kernels.RQKernel(ard_num_dims=5))
    torch.testing.assert_close(loaded.sample_dynamics(2)(y[:2]), model.sample_dynamics(2)(y[:2]))
    with pytest.raises(uq.InputError, match="inputs by radius"):
        uq.FieldForecaster(kernel=kernels.RQKernel(ard_num_dims=4), periodic=True).fit(y)


@pytest.mark.parametrize("dynamics", ["gp", pytest.param("flow", marks=pytest.mark.slow)])
def test_a_users_kernel_in_a_hidden_state(dynamics, rng):
    u = rng.uniform(-2, 2, 460)
    y = np.convolve(np.r_[0, np.sin(1.5 * u)], 0.7 ** np.arange(460))[:460] + 0.03 * rng.normal(size=460)
    model = uq.StateSpaceForecaster(1, dynamics=dynamics, kernel=kernels.RBFKernel(ard_num_dims=2))
    model.fit(y[:400], controls=u[:400])
    assert "RBFKernel" in model.choices["dynamics"]
    scores = uq.score(model.forecast(60, controls=u[399:]), y[400:])
    assert scores["rmse"] < 0.06
    assert scores["coverage"] > 0.85


def test_a_users_kernel_on_a_long_window(lorenz):
    y = lorenz[:500, 0]
    model = uq.AutoForecaster(effort="quick", kernel=kernels.RQKernel(ard_num_dims=4))
    shipped = model.candidates
    model.candidates = lambda data, leads: [c for c in shipped(data, leads) if c.name.startswith(("window", "linear"))]
    board = model.fit(y).leaderboard
    assert board.index[0].startswith("window GP")
    assert any(isinstance(part, kernels.RQKernel) for part in model.modules())


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: uq.FieldForecaster(kernel="rbf"), "GPyTorch kernel"),
        (lambda: uq.FieldForecaster(kernel=kernels.RBFKernel(), target="flow"), "polynomial"),
        (lambda: uq.StateSpaceForecaster(kernel=kernels.RBFKernel(ard_num_dims=2)), "Give states"),
        (lambda: uq.StateSpaceForecaster(2, dynamics="linear", kernel=kernels.RBFKernel()), "no GP"),
        (lambda: uq.GPForecaster(measurement_noise="estimate", lags=2), "one lag"),
        (lambda: uq.AutoForecaster(extra=["DMD"]), "forecaster"),
        (lambda: uq.AutoForecaster(extra={"last value": uq.DMD()}).fit(rig(50)[0]), "one of our candidates"),
    ],
)
def test_parts_that_cannot_serve_are_refused(make, message):
    with pytest.raises(uq.InputError, match=message):
        make()
