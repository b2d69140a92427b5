"""A user's kernel, trend and networks in every kind of model."""

import numpy as np
import pytest
import torch
from gpytorch import kernels

import torchdyn_uq as uq
from tests.helpers import rig


def pendulum(rows):
    x = [np.array([2.8, 0.0])]
    for _ in range(10 * (rows - 1)):
        speed = x[-1][1] - 0.03 * np.sin(x[-1][0])
        x.append(np.array([x[-1][0] + 0.03 * speed, speed]))
    return np.array(x[::10])


def sines(z):
    return torch.cat([torch.ones_like(z[:, :1]), z, (1.97 * z[:, :1]).sin(), (1.97 * z[:, :1]).cos()], 1)


@pytest.mark.slow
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
    assert scores["crps"] < 0.1
    # After 18 steps a few chains swing over the top, and whether they pass 2.5% depends on the machine's draws.
    assert uq.score(model.forecast(15), y[200:215])["interval_length"] < 0.6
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
    assert scores["interval_length"] < 0.36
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
