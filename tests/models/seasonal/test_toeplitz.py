"""Stationary covariances against SciPy's dense matrices."""

import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from scipy import linalg

import torchdyn_uq as uq
from tests.helpers import normal_tensor, plain_torch
from torchdyn_uq.models.seasonal import candidates
from torchdyn_uq.models.seasonal.toeplitz import toeplitz_factors


def covariances(size, noise):
    """A damped wave, and a season that repeats exactly, under some white noise."""
    lags = np.arange(size)
    return torch.tensor(np.stack([0.9**lags * np.cos(lags), np.cos(np.pi * lags / 6)]) + noise * (lags == 0))


@given(st.integers(1, 200), st.sampled_from([1.0, 1e-4, 1e-9]))
def test_the_factors_and_their_inverses(size, noise):
    covariance = covariances(size, noise)
    for row, factor, inverse in zip(covariance, *toeplitz_factors(covariance), strict=True):
        np.testing.assert_allclose(factor @ factor.T, linalg.toeplitz(row), atol=1e-12)
        np.testing.assert_allclose(inverse @ factor, np.eye(size), atol=1e-13 / noise)
        assert torch.equal(factor, factor.tril())


@pytest.mark.parametrize("row", [[1.0, 0.9, -0.9], [0.0, 0.0, 0.0], [1.0, np.nan, 0.0]])
def test_a_covariance_that_is_not_positive_is_refused(row):
    with pytest.raises(uq.NumericalError, match="not positive definite"):
        toeplitz_factors(torch.tensor([row], dtype=torch.float64))


@given(st.integers(2, 60), st.integers(0, 99))
def test_the_likelihoods_gradient_is_the_dense_one(rows, seed):
    steps, parts, variances = normal_tensor(seed, 3, rows), covariances(rows, 0.1), normal_tensor(seed + 1, 3, 2).exp()
    fast = candidates._exact(steps, torch.ones_like(steps), parts)(variances)
    with plain_torch():
        torch.testing.assert_close(fast, candidates._exact_with_gaps(steps, torch.ones_like(steps), parts)(variances))
