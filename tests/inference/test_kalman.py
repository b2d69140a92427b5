import numpy as np
import pytest
import torch
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import linalg, stats

import torchdyn_uq as uq
from tests.helpers import normal_tensor, plain_torch
from torchdyn_uq.inference import kalman
from torchdyn_uq.inference.collapsed import collapse
from torchdyn_uq.inference.cubature import fill_gaps, filter_states


def dense_law(a, b, q):
    """The mean and covariance of all the states, end to end."""
    rows, size = b.shape
    steps = np.eye(rows * size)
    for t in range(1, rows):
        steps[t * size : (t + 1) * size, (t - 1) * size : t * size] = -a[t]
    response = np.linalg.inv(steps)
    return response @ b.ravel(), response @ linalg.block_diag(*q) @ response.T


@given(st.integers(1, 13), st.integers(1, 3), st.integers(1, 3), st.integers(0, 99))
def test_the_filter_and_smoother_match_dense_conditioning(rows, size, outputs, seed):
    rng = np.random.default_rng(seed)
    a, root = rng.normal(size=(2, rows, size, size)) * 0.7
    a[0] = a[rows // 2] = 0  # two trajectories
    b = rng.normal(size=(rows, size))
    q = np.einsum("tij,tkj->tik", root, root)
    h, r, y = rng.normal(size=(rows, outputs, size)), rng.uniform(0.1, 1, outputs), rng.normal(size=(rows, outputs))
    y.ravel()[1:][rng.random(y.size - 1) < 0.3] = np.nan
    mean, covariance = dense_law(a, b, q)
    seen = ~np.isnan(y.ravel())
    view = linalg.block_diag(*h)[seen]
    total = view @ covariance @ view.T + np.diag(np.tile(r, rows)[seen])
    gain = covariance @ view.T @ np.linalg.inv(total)

    q, r = torch.tensor(q, requires_grad=True), torch.tensor(r, requires_grad=True)
    transitions = kalman.TransitionModel(torch.tensor(a), torch.tensor(b)[..., None], q)
    observations = kalman.ObservationModel.of(torch.tensor(y)[..., None], torch.tensor(h), r)
    filtered = kalman.filter_all(transitions, observations)
    likelihood = filtered.log_likelihood(observations)
    assert likelihood.item() == pytest.approx(stats.multivariate_normal(view @ mean, total).logpdf(y.ravel()[seen]))
    with torch.no_grad():
        states, process, measurement = kalman.smooth(transitions, observations, filtered)
    np.testing.assert_allclose(states.mean.flatten(), mean + gain @ (y.ravel()[seen] - view @ mean), atol=1e-9)
    expected = (covariance - gain @ view @ covariance).diagonal()
    np.testing.assert_allclose(states.covariance.diagonal(0, 1, 2).flatten(), expected, atol=1e-9)
    along_q, along_r = torch.autograd.grad(likelihood, [q, r])
    torch.testing.assert_close(process.mean @ process.mean.mT - process.covariance, along_q + along_q.mT)
    slopes = (measurement.mean[..., 0].square() - measurement.covariance.diagonal(0, 1, 2)) * observations.seen
    torch.testing.assert_close(slopes.sum(0), 2 * along_r)


@given(st.integers(1, 4), st.integers(1, 4), st.sampled_from([(), (3,)]), st.sampled_from([0.0, 1e-3, 1.0]))
def test_the_compiled_filter_is_the_scan(size, outputs, cases, noise):
    """With several columns, gaps, a batch of cases, and parts that all the rows share."""
    outputs = min(outputs, size) if noise == 0 else outputs
    root, y = normal_tensor(0, size, size), normal_tensor(1, 20, *cases, outputs, 5)
    y[3, ..., 0, :] = y[7] = np.nan
    matrix, offset = 0.6 * normal_tensor(2, 20, *cases, size, size), normal_tensor(3, 20, *cases, size, 5)
    transitions = kalman.TransitionModel(matrix, offset, (root @ root.mT).expand_as(matrix))
    observations = kalman.ObservationModel.of(y, normal_tensor(4, outputs, size), y.new_full((outputs,), noise))
    fast = kalman.filter_all(transitions, observations)
    with plain_torch():
        torch.testing.assert_close(fast, kalman.filter_all(transitions, observations), rtol=1e-6, atol=1e-6)


class SecondOrder(uq.Transition):
    lags = 2

    def forward(self, window, control):
        return 1.2 * window[:, -1] - 0.5 * window[:, -2], torch.ones_like(window[:, -1])


def test_gaps_in_a_lagged_model_match_dense_conditioning():
    y = np.array([1.0, 2.0, 0.3, np.nan, np.nan, -1.0, 0.5, np.nan, 0.2, np.nan])
    steps = (np.eye(10) - 1.2 * np.eye(10, k=-1) + 0.5 * np.eye(10, k=-2))[2:]
    gap = np.isnan(y)
    covariance = np.linalg.inv(steps[:, gap].T @ steps[:, gap])
    expected = -covariance @ steps[:, gap].T @ steps[:, ~gap] @ y[~gap]
    states = torch.tensor(y)[:, None]
    np.testing.assert_allclose(fill_gaps(SecondOrder(), states, states[:, :0])[gap, 0], expected)
    window, root = filter_states(SecondOrder(), states[None], states[None, :, :0], None)
    np.testing.assert_allclose(window.flatten(), [0.2, expected[-1]])
    np.testing.assert_allclose((root @ root.mT)[0], [[0, 0], [0, covariance[-1, -1]]], atol=1e-9)


@settings(max_examples=20, deadline=None, derandomize=True)
@given(st.integers(1, 4), st.integers(5, 30), st.integers(0, 1000))
def test_collapsed_sensors_update_a_belief_as_the_dense_formula_does(states, sensors, seed):
    rng = np.random.default_rng(seed)
    matrix, variance = rng.normal(size=(sensors, states)), rng.uniform(0.05, 0.2, sensors)
    y = matrix @ rng.normal(size=states) + 0.3 * np.sqrt(variance) * rng.normal(size=sensors)
    y[0] = np.nan
    about = torch.tensor(np.linalg.lstsq(matrix[1:], y[1:])[0])[None]
    collapsed = collapse(lambda x: x @ torch.tensor(matrix).T, about, torch.tensor(y)[None], torch.tensor(variance))
    prior = kalman.Belief(torch.zeros(1, states, 1).double(), torch.eye(states).double()[None])
    belief = kalman.observe(prior, collapsed.observations())[0]
    covariance = np.linalg.inv(np.eye(states) + matrix[1:].T / variance[1:] @ matrix[1:])
    np.testing.assert_allclose(belief.covariance[0], covariance, atol=1e-3)
    np.testing.assert_allclose(belief.mean[0, :, 0], covariance @ matrix[1:].T @ (y / variance)[1:], atol=3e-3)
