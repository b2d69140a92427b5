"""The sorting network, against NumPy."""

import itertools

import numpy as np
import pytest
import torch
from hypothesis import given, settings
from hypothesis import strategies as st

from tests.helpers import normal_tensor
from torchdyn_uq.support.sorting import MANY_RUNS, SHORT_RUN, ordered_along


@settings(max_examples=40, deadline=None, derandomize=True)
@given(st.integers(1, SHORT_RUN + 2), st.integers(MANY_RUNS - 2, MANY_RUNS + 200), st.sampled_from([1, -2]))
def test_runs_are_sorted_with_nan_last(size, runs, dim):
    values = normal_tensor(size, 2, runs, size).mT.round(decimals=1)
    values[values > 1.5] = torch.nan
    values[values < -2] = -torch.inf
    np.testing.assert_array_equal(ordered_along(values, dim), np.sort(values.numpy(), dim))


@pytest.mark.parametrize("size", [10, 12, 13])
def test_every_run_of_zeros_and_ones_is_sorted(size):
    """A network that sorts these sorts anything."""
    values = torch.tensor(list(itertools.product([0.0, 1.0], repeat=size)), dtype=torch.float64).mT
    assert (ordered_along(values, 0).diff(dim=0) >= 0).all()
