"""The optimiser of hyperparameters."""

import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from scipy import optimize

import torchdyn_uq as uq
from torchdyn_uq.gp import fitting


@given(st.floats(-35, 3))
def test_the_nuggets_coordinate_goes_there_and_back_with_its_slope(raw):
    coordinates = fitting.Coordinates(1e-13)
    point = coordinates.of(torch.tensor([0.3, raw], dtype=torch.float64)).requires_grad_()
    back, slopes = coordinates.raw(point)
    np.testing.assert_allclose(back.detach(), [0.3, raw], atol=1e-9)
    torch.testing.assert_close(slopes, torch.autograd.grad(back.sum(), point)[0])


@pytest.mark.parametrize("noise", [0.0, 1e-4, 0.1])
def test_a_fit_reaches_the_mode_whether_or_not_the_nugget_is_at_its_floor(noise, rng):
    x = rng.uniform(size=(60, 2))
    gp = uq.PPGP(x, np.sin(7 * x[:, :1]) * np.cos(5 * x[:, 1:]) + noise * rng.normal(size=(60, 1))).fit()
    parameters = fitting.hyperparameters(gp)
    start = fitting.flatten(parameters)

    def loss(point):
        return 60 * fitting.value_and_gradient(gp.loss, parameters, torch.tensor(point))[0]

    assert loss(start.numpy()) < optimize.minimize(loss, start.numpy(), method="Nelder-Mead").fun + 0.02
