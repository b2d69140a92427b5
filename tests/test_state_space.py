import numpy as np
import pytest
from scipy import linalg, stats

import torchdyn_uq as uq

from .helpers import autoregression, rig

pytestmark = pytest.mark.filterwarnings("ignore::torchdyn_uq.UQWarning")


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
