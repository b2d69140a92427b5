"""Each operator's compiled twin against its definition."""

import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st

import torchdyn_uq as uq
from tests.helpers import normal_tensor, plain_torch
from torchdyn_uq.data.inputs import as_trajectories
from torchdyn_uq.gp import regression
from torchdyn_uq.inference import kalman
from torchdyn_uq.models.state_space import identification
from torchdyn_uq.models.state_space import operators as state_operators
from torchdyn_uq.models.state_space.candidates import Hidden
from torchdyn_uq.support.threads import one_thread


@pytest.mark.parametrize(
    ("kind", "controls", "outputs"), [({"ridges": 3}, 2, 1), ({"flow": 2}, 0, 2), ({"flow": 3}, 1, 3)]
)
def test_a_hidden_states_filter_and_derivatives(kind, controls, outputs):
    y = uq.systems.lorenz63(150, 0.03)[:, :outputs] + 0.1 * normal_tensor(0, 150, outputs)
    y[40:43, 0] = np.nan
    data = as_trajectories(y, controls=normal_tensor(1, 150, controls) if controls else None)[0]
    candidate = Hidden(3, sensors=True, **kind)
    with torch.no_grad():
        model = candidate._start(data, None)
        model = model.with_vector(model.vector + 1e-3 * normal_tensor(2, len(model.vector)))
        segments, past = (
            identification.drop_diverged_segments(model, candidate.segments(model, data))[0],
            data.pasts(torch.tensor([20, 60, 140]), 50),
        )

        def passes():
            held = identification.held_filter(model, segments, run := identification.filter_segments(model, segments))
            replay = state_operators.replay(held, vector := 0.999 * model.vector)
            return run, replay, state_operators.design(held, vector, replay), model.filter_history(*past)

        fast = passes()
        with plain_torch():
            torch.testing.assert_close(fast, passes(), rtol=1e-4, atol=1e-4)  # it differences for its Jacobians


@given(st.integers(1, 300), st.integers(32, 70), st.sampled_from([(), (2,), (1, 3)]))
def test_the_compiled_gram_matrix_is_numpys(rows, columns, batch):
    x = normal_tensor(0, *batch, rows, columns + 1)[..., 1:]
    with pytest.MonkeyPatch.context() as patch, one_thread(True):
        patch.setattr(regression, "COMPILED_PRODUCTS", 0)
        found = regression._compiled_gram(x)
    np.testing.assert_allclose(found, x.numpy().swapaxes(-1, -2) @ x.numpy(), atol=1e-11)


@given(st.integers(1, 9), st.integers(1, 4), st.sampled_from([(), (3,), (2, 2)]), st.booleans())
def test_the_compiled_recursion_is_the_scan(rows, size, batch, both_sides):
    matrix, offset = (
        normal_tensor(0, rows, *batch, size, size).mT,
        normal_tensor(1, rows, *batch, size, size if both_sides else 2),
    )
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(kalman, "COMPILED_VALUES", 0)
        found = kalman._compiled_recur(matrix, offset, both_sides)
    with plain_torch():
        torch.testing.assert_close(found, kalman.recur(matrix, offset, both_sides=both_sides))
