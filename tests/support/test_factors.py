import numpy as np
import pytest
import torch

from tests.helpers import normal_tensor
from torchdyn_uq.support import factors
from torchdyn_uq.support.threads import one_thread


@pytest.mark.parametrize("size", [1, 3, 8, 13, 30])
def test_the_compiled_inverses_are_numpys(size, monkeypatch):
    monkeypatch.setattr(factors, "COMPILED_SIZES", range(1, 100))
    root = normal_tensor(0, 2, size, size + 2)
    factor = torch.linalg.cholesky(root @ root.mT)
    with one_thread(True):
        np.testing.assert_allclose(factors.triangular_inverse(factor), np.linalg.inv(factor), atol=1e-10)
        np.testing.assert_allclose(factors.cholesky_inverse(factor), np.linalg.inv(root @ root.mT), atol=1e-10)


@pytest.mark.parametrize("threads", [2, 3])
def test_threads_share_an_inverse_and_change_no_digit(threads, monkeypatch):
    root = normal_tensor(0, 461, 470)
    factor = torch.linalg.cholesky(root @ root.mT)
    with one_thread(True):
        alone = factors.cholesky_inverse(factor), factors.triangular_inverse(factor)
        monkeypatch.setattr(factors, "available", lambda: threads)
        assert torch.equal(factors.cholesky_inverse(factor), alone[0])
        assert torch.equal(factors.triangular_inverse(factor), alone[1])
    np.testing.assert_allclose(alone[0], np.linalg.inv(root @ root.mT), atol=1e-8)


@pytest.mark.parametrize("rank", [1, 4, 9])
def test_a_pivoted_factor_stops_at_the_rank(rank):
    root = normal_tensor(0, 9, rank)
    factor, pivots = factors.pivoted_cholesky(root @ root.mT, 1e-10)
    assert len(set(pivots.tolist())) == rank
    np.testing.assert_allclose(factor @ factor.mT, root @ root.mT, atol=1e-10)
    np.testing.assert_allclose(factor[pivots].triu(1), 0, atol=1e-10)
