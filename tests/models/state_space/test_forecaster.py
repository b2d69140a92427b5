import numpy as np
import pytest
import torch
from scipy import linalg, stats

import torchdyn_uq as uq
from tests.helpers import autoregression, rig
from torchdyn_uq.data.inputs import as_trajectories
from torchdyn_uq.models.state_space import identification
from torchdyn_uq.models.state_space.candidates import Hidden


def test_the_likelihood_and_smoothed_states_equal_dense_formulas(rng):
    u = rng.normal(size=(200, 1))
    y = autoregression(200, drive=u * [1, 0, 0.5])[:, :2] + 0.05 * rng.normal(size=(200, 2))
    model = uq.StateSpaceForecaster(3, dynamics="linear", calibrate=False).fit(y, controls=u)
    m, (y, u), n = {name: x.numpy() for name, x in model.matrices.items()}, (y[:25].copy(), u[:25]), 25
    y[7], y[12, 1] = np.nan, np.nan
    spread = np.linalg.inv(np.eye(3 * n) - np.kron(np.eye(n, k=-1), m["A"]))
    mean = spread @ np.r_[np.zeros(3), (u[:-1] @ m["B"].T + m["b"]).ravel()]
    prior = spread @ linalg.block_diag(np.eye(3), *[m["Q"]] * (n - 1)) @ spread.T
    seen = ~np.isnan(y.ravel())
    sensors = np.kron(np.eye(n), m["C"])[seen]
    marginal = sensors @ prior @ sensors.T + np.kron(np.eye(n), m["R"])[np.ix_(seen, seen)]
    errors, gain = (y - m["d"]).ravel()[seen] - sensors @ mean, np.linalg.solve(marginal, sensors @ prior).T
    expected = stats.multivariate_normal(cov=marginal).logpdf(errors)
    assert model.log_likelihood(y, controls=u) == pytest.approx(expected, abs=1e-8)
    states, covariances = model.smooth(y, controls=u)
    np.testing.assert_allclose(states.flatten(), mean + gain @ errors, atol=1e-8)
    posterior = (prior - gain @ sensors @ prior).reshape(n, 3, n, 3)
    np.testing.assert_allclose(covariances, posterior[range(n), :, range(n)], atol=1e-8)


@pytest.mark.slow
@pytest.mark.parametrize("observation", [None, uq.MLP(2, 1, (8,))])
def test_a_saturating_sensor_behind_a_delay(observation, rng, tmp_path):
    x, u = rig(700, dead=1, noise=0)
    y = np.tanh(x) + 0.01 * rng.normal(size=700)
    y[[100, 101, 350]] = np.nan
    parts = {"controls": [u[:250], u[250:500]]}
    linear, model = (
        uq.StateSpaceForecaster(2, **settings).fit([y[:250], y[250:500]], **parts)
        for settings in ({"dynamics": "linear"}, {"dynamics": "gp", "observation": observation})
    )
    model.save(tmp_path / "model")
    plain, scores = (
        uq.score(m.forecast(200, controls=u[499:]), y[500:]) for m in (linear, uq.load(tmp_path / "model"))
    )
    assert scores["rmse"] < 0.3 * plain["rmse"]
    assert 0.88 < scores["coverage"] <= 0.995


def noisy_sensor(rows):
    x = uq.systems.lorenz63(rows, 0.04)[:, :1].numpy()
    return x + 0.02 * x.std() * np.random.default_rng(0).normal(size=x.shape)


@torch.no_grad()
def test_a_flow_of_higher_degree_starts_as_its_parent():
    data = as_trajectories(noisy_sensor(300))[0]
    parent = Hidden(3, flow=2, sensors=True, rounds=1).fit(data, None)
    child, x = Hidden(3, flow=3, sensors=True)._start(data, parent), torch.linspace(-1, 1, 12).double().view(4, 3)
    assert (child.dynamics.degree, child.prior.shape) == (3, child.vector.shape)
    torch.testing.assert_close(child.advance(x, x[:, :0]), parent.advance(x, x[:, :0]))


@torch.no_grad()
def test_a_segment_that_loses_the_filter_does_not_end_the_fit():
    data = as_trajectories(noisy_sensor(400))[0]
    start = (candidate := Hidden(3, flow=2))._start(data, None)
    segments = candidate.segments(start, data)
    segments.y[5, 2] = 1e9
    assert segments.rows[0, 2] not in identification.drop_diverged_segments(start, segments)[0].rows[0]
    before, after = (
        identification.filter_loss(identification.filter_segments(model, segments))
        for model in (start, identification.fit_map_estimate(start, segments, 3, free=False))
    )
    assert after < before - 0.3


@pytest.mark.slow
def test_one_noisy_sensor_of_chaos_is_forecast_better_than_by_a_window():
    y = noisy_sensor(1600)
    hidden, window = (
        np.mean([uq.score(model.forecast(25, y[:end]), y[end : end + 25])["crps"] for end in range(800, 1550, 25)])
        for model in (uq.StateSpaceForecaster().fit(y[:800]), uq.GPForecaster(lags=8, measurement_noise=0).fit(y[:800]))
    )
    assert hidden < 0.8 * window
