"""The leading singular vectors of very wide data, against NumPy's whole decomposition."""

import numpy as np
import pytest
import torch

from torchdyn_uq.linear import svd


@pytest.fixture(autouse=True)
def all_data_is_wide(monkeypatch):
    monkeypatch.setattr(svd, "WIDE_VALUES", 0)


def three_modes(rng, noise, dtype=float):
    scores = rng.normal(size=(40, 3)) + (1j * rng.normal(size=(40, 3)) if dtype is complex else 0)
    return scores * [3, 2, 1] @ rng.normal(size=(3, 5000)) + noise * rng.normal(size=(40, 5000))


def assert_is_numpys(x, rank):
    found = svd.decompose_leading(torch.tensor(x), rank)
    left, values, right = np.linalg.svd(x, full_matrices=False)
    np.testing.assert_allclose(found.values, values[:rank], rtol=1e-10)
    expected = left[:, :rank] * values[:rank] @ right[:rank]
    np.testing.assert_allclose((found.left * found.values @ found.right).resolve_conj(), expected, atol=1e-6)
    return found


@pytest.mark.parametrize("dtype", [float, complex])
@pytest.mark.parametrize(("noise", "is_quick"), [(0.0, True), (0.01, True), (1.0, False)])
def test_faint_noise_needs_no_whole_decomposition(rng, dtype, noise, is_quick):
    found = assert_is_numpys(three_modes(rng, noise, dtype), 3)
    assert len(found.all_values) == (3 if is_quick else 40)


def test_a_mode_in_columns_that_the_sample_skips_is_found(rng):
    x = three_modes(rng, 0.001)
    x[:, 30] += 500 * rng.normal(size=40)
    assert_is_numpys(x, 3)


def test_a_rank_above_the_datas_is_still_warned_of(rng):
    with pytest.warns(UserWarning, match="above the data's rank"):
        assert len(svd.decompose_leading(torch.tensor(three_modes(rng, 0.0)), 4).values) == 3


@pytest.mark.parametrize("noise", [1.0, 1e-9])
def test_the_variance_that_a_least_squares_fit_leaves(rng, noise):
    scores = rng.normal(size=(30, 3))
    y = scores @ rng.normal(size=(3, 8)) + noise * rng.normal(size=(30, 8))
    basis, squares = np.linalg.lstsq(scores, y, rcond=None)[:2]
    np.testing.assert_allclose(svd.least_squares_variance(*map(torch.tensor, (y, scores, basis))), squares / 30, 1e-5)
