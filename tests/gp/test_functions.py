"""Chains that follow one draw of the posterior function."""

import gpytorch
import numpy as np
import pytest
import torch

import torchdyn_uq as uq
from torchdyn_uq.gp import functions
from torchdyn_uq.gp.kernels import evaluate
from torchdyn_uq.support.random import RandomSource

CHAINS = 20000


def joint_posterior(gp, new):
    """Universal kriging by dense inverses: the mean, and the Student-t's covariance."""

    def kernel(a, b):
        return evaluate(gp.covar_module, gp.features_of(a), gp.features_of(b))

    inverse = torch.linalg.inv(kernel(gp.x, gp.x) + gp.nugget * torch.eye(len(gp.x)))
    basis, cross = gp.basis(gp.x), kernel(new, gp.x)
    information = torch.linalg.inv(basis.T @ inverse @ basis)
    residuals = gp.y - basis @ (trend := information @ basis.T @ inverse @ gp.y)
    rest = gp.basis(new) - cross @ inverse @ basis
    correlation = kernel(new, new) - cross @ inverse @ cross.T + rest @ information @ rest.T
    variance = (residuals.T @ inverse @ residuals) / (len(gp.x) - basis.shape[1] - 2)
    return (gp.basis(new) @ trend + cross @ inverse @ residuals)[:, 0], variance * correlation


@pytest.mark.parametrize("kernel", ["matern52", "squared_exponential", gpytorch.kernels.RQKernel()])
@torch.no_grad()
def test_draws_have_the_joint_posterior_and_know_what_they_lack(kernel, rng):
    x = torch.tensor(rng.uniform(size=(25, 2)))
    gp = uq.PPGP(x, (6 * x).sin().sum(1, keepdim=True), kernel=kernel, trend="linear", nugget=1e-4).fit()
    path = torch.linspace(0, 1.3, 60).double()[:, None] * torch.tensor([1.0, 0.8])
    drawn = functions.AnchoredDraws(gp, functions.anchors_along(gp, path[:, None]), CHAINS, RandomSource(0, x.device))
    for new, near in (((path[3:-1:9] + path[4::9]) / 2, True), (torch.tensor([[-1.0, 2], [0.1, 0.9]]).double(), False)):
        values = drawn(new.expand(CHAINS, -1, -1)).reshape(CHAINS, -1)
        lacking = drawn.residual_sd(new.expand(CHAINS, -1, -1)).reshape(CHAINS, -1).square().mean(0)
        mean, covariance = joint_posterior(gp, new)
        std = covariance.diag().sqrt()
        assert ((values.mean(0) - mean).abs() < 5 * std / CHAINS**0.5).all()
        np.testing.assert_allclose(values.var(0) + lacking, std**2, rtol=0.05)
        if near:
            assert ((values.T.cov() - covariance).abs() < 0.05 * std.outer(std)).all()


def test_a_persistent_error_is_covered_where_fresh_draws_miss_it():
    y, scores = uq.systems.lorenz96(260, 0.01, sites=10, seed=1), {}
    for draws in ("function", "independent"):
        model = uq.ODEForecaster.paper(stencil=(-2, -1, 0, 1), max_pairs=150, draws=draws)
        model.fit(y[:60], dt=0.01, derivatives=uq.systems.lorenz96_field(y[:60]))
        scores[draws] = uq.score(model.forecast(200, num_samples=39), y[60:])
    assert scores["function"]["coverage"] > max(0.9, scores["independent"]["coverage"] + 0.1)
    assert scores["function"]["interval_length"] < y.std()  # a quarter of the width that needs no model


@pytest.mark.parametrize("noise", [0.0, 0.1])
@torch.no_grad()
def test_draws_hardly_move_when_their_redundant_centres_are_dropped(noise, rng):
    x, new = (torch.tensor(rng.normal(size=(size, 2))) for size in (400, 300))
    y = x.prod(1, keepdim=True) + noise * torch.tensor(rng.normal(size=(400, 1)))
    gp = uq.PPGP(x, y).fit()
    drawn = functions.AnchoredDraws(gp, functions.anchors_among(gp, new), 20, RandomSource(0, x.device))
    points = torch.cat([new, 3 * new]).expand(20, -1, -1)
    before = drawn(points)
    drawn.drop_redundant_centres()
    sd = (drawn.residual_correlation(points[0])[1] * gp.current_posterior().variances).sqrt()
    moves = (drawn(points) - before)[..., 0].square().mean(0).sqrt() / sd
    assert len(drawn.kernel_sum.centres) < 400
    assert moves.median() < 0.2
    assert moves.max() < 0.7
