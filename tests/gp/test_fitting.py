"""The optimiser of hyperparameters."""

import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from scipy import optimize

import torchdyn_uq as uq
from torchdyn_uq.gp import fitting
from torchdyn_uq.gp.optimiser import Coordinates, flatten, value_and_gradient


@given(st.floats(-31, 3))
def test_the_nuggets_coordinate_goes_there_and_back_with_its_slope(raw):
    coordinates = Coordinates(1e-13)
    point = coordinates.of(torch.tensor([0.3, raw], dtype=torch.float64)).requires_grad_()
    back, slopes = coordinates.raw(point)
    np.testing.assert_allclose(back.detach(), [0.3, raw], atol=1e-9)
    torch.testing.assert_close(slopes, torch.autograd.grad(back.sum(), point)[0])


def test_a_nugget_that_starts_at_its_floor_can_leave_it(rng):
    x = rng.uniform(size=(40, 1))
    gp = uq.PPGP(x, np.sin(7 * x) + 0.01 * rng.normal(size=(40, 1)), lengthscale=5.0)
    with torch.no_grad():
        gp.raw_nugget.fill_(-60.0)
    fitting.fit(gp, 1, 100, grid=())
    assert gp.nugget.item() == pytest.approx(uq.PPGP(gp.x, gp.y, lengthscale=5.0).fit().nugget.item(), rel=0.1, abs=0)
    assert gp.nugget > 1e-12


@pytest.mark.parametrize("noise", [0.0, 1e-4, 0.1])
def test_a_fit_reaches_the_mode_whether_or_not_the_nugget_is_at_its_floor(noise, rng):
    x = rng.uniform(size=(60, 2))
    gp = uq.PPGP(x, np.sin(7 * x[:, :1]) * np.cos(5 * x[:, 1:]) + noise * rng.normal(size=(60, 1))).fit()
    parameters = fitting.hyperparameters(gp)
    start = flatten(parameters)

    def loss(point):
        return 60 * value_and_gradient(gp.loss, parameters, torch.tensor(point))[0]

    assert loss(start.numpy()) < optimize.minimize(loss, start.numpy(), method="Nelder-Mead").fun + 0.02
