"""Features and their regression, against dense formulas and scikit-learn."""

import numpy as np
import pytest
import torch
from gpytorch import kernels
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats
from sklearn.linear_model import BayesianRidge
from sklearn.preprocessing import PolynomialFeatures

from torchdyn_uq.gp import regression
from torchdyn_uq.gp.features import Features, KernelFeatures, Monomials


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
