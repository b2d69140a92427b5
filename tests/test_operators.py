"""Each operator's compiled twin against its definition."""

from contextlib import contextmanager
from itertools import pairwise

import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st

import torchdyn_uq as uq
from torchdyn_uq.core.rollout import simulate_paths
from torchdyn_uq.data.inputs import as_trajectories
from torchdyn_uq.gp import regression, separable
from torchdyn_uq.gp.features import Features, KernelFeatures, Monomials, farthest_points
from torchdyn_uq.gp.kernels import Correlation, KernelSum
from torchdyn_uq.gp.operators import FAMILIES
from torchdyn_uq.gp.vector_field import VectorField
from torchdyn_uq.inference import kalman
from torchdyn_uq.models.autoregressive.candidates import Autoregression, Iterated
from torchdyn_uq.models.state_space import identification
from torchdyn_uq.models.state_space import operators as state_operators
from torchdyn_uq.models.state_space.candidates import Hidden
from torchdyn_uq.support import lanes, operators
from torchdyn_uq.support.compiling import in_place
from torchdyn_uq.support.random import RandomSource
from torchdyn_uq.support.threads import one_thread


@contextmanager
def plain_torch():
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(operators, "is_compilable", lambda *_: False)
        yield


def kernel_sums(kernel, a, b, weights):
    return KernelSum(kernel, b, weights)(a.view(len(weights), -1, a.shape[1])).flatten(0, 1)


def normal(seed, *shape):
    return torch.tensor(np.random.default_rng(seed).normal(size=shape))


@pytest.mark.parametrize("family", FAMILIES)
@given(st.sampled_from([1, 3, 9, 40]), st.booleans(), st.sampled_from([1, 3]), st.sampled_from([1, 2, 3]))
def test_kernels_and_their_sums(family, inputs, product, groups, threads):
    kernel, a, b = Correlation(family, inputs if product else None), normal(0, 33, inputs), normal(1, 21, inputs)
    kernel.lengthscale = 0.5 + normal(2, kernel.lengthscale.numel()).abs() * inputs**0.5
    a[::7] *= 1e4
    a[5, 0], weights = np.nan, normal(3, groups, 21, 2)
    with torch.no_grad(), pytest.MonkeyPatch.context() as patch:
        patch.setattr(torch, "get_num_threads", lambda: threads)
        patch.setattr(operators, "THREAD_VALUES", 100)
        fast = kernel.forward(a, b), kernel_sums(kernel, a, b, weights)
        with plain_torch():
            slow = kernel.forward(a, b), kernel_sums(kernel, a, b, weights)
        torch.testing.assert_close(fast, slow, rtol=1e-12, atol=1e-14, equal_nan=True)
        batched = kernel.forward(a.view(3, 11, -1), b.view(3, 7, -1))
        torch.testing.assert_close(batched[1], slow[0][11:22, 7:14], rtol=1e-12, atol=1e-14, equal_nan=True)


@given(
    st.sampled_from([1, 4, 5, 16]), st.sampled_from([1, 2]), st.sampled_from([1e-3, 1.0, 0.99 * separable.WIDEST, 1e3])
)
def test_the_default_kernels_sums_at_any_width(inputs, outputs, width):
    """The oracle is the formula in extended precision. Points lie at centres, among them, beside them and far away."""
    kernel, b, weights = Correlation("matern52", inputs), normal(0, 150, inputs), normal(1, 4, 150, outputs)
    kernel.lengthscale, b = b.new_tensor(5**0.5), b * width / b.abs().amax(0).sum()
    a = torch.cat([b[:8], b[8:16] + normal(2, 8, inputs), *(size * normal(3, 8, inputs) for size in (30, 400, 1e9))])
    r = np.abs(a.numpy().astype(np.longdouble)[:, None] - b.numpy())
    exact = (((1 + r + r**2 / 3) * np.exp(-r)).prod(2).reshape(4, 10, -1) @ weights.numpy()).reshape(40, -1)
    with torch.no_grad():
        np.testing.assert_allclose(kernel_sums(kernel, a, b, weights), exact.astype(float), rtol=1e-12, atol=1e-13)


@given(st.integers(1, 5), st.integers(1, 12), st.sampled_from(["zero", "linear"]))
def test_predictions_with_and_without_gradients(inputs, outputs, trend):
    x, y, new = normal(0, 150, inputs), normal(1, 150, outputs), normal(2, 300, inputs)
    gp = uq.PPGP(x, y, lengthscale=1.5, nugget=1e-4, trend=trend).fit()
    fast, mean = gp.predict(new), torch.no_grad()(gp.mean_at)(new)
    with plain_torch():
        slow = gp.predict(new.clone().requires_grad_())
    torch.testing.assert_close((fast.mean, mean, fast.scale), (slow.mean, slow.mean, slow.scale), rtol=1e-7, atol=1e-7)


@given(st.integers(-1, 3), st.integers(0, 3), st.booleans(), st.integers(0, 2))
def test_a_fields_step_and_its_derivatives(degree, substeps, kernel, controls):
    x, control = normal(0, 9, 2), normal(1, 9, controls)
    z = torch.cat([x, control], 1)
    gp = KernelFeatures.at(farthest_points(z, 5), "matern52", z[0] * 0 + 1 / 1.3) if kernel or degree < 1 else None
    field = VectorField.zero(Features(Monomials.up_to(degree, z.shape[1], z.device), gp=gp), x, substeps)
    field.weights = 0.05 * normal(2, *field.weights.shape)
    drawn = x.view(3, 3, 2), control.view(3, 3, controls), field.coefficients(0.05 * normal(3, 3, *field.weights.shape))
    fast = field.advance(x, control), field.advance(*drawn)
    with plain_torch():
        torch.testing.assert_close(fast, (field.advance(x, control), field.advance(*drawn)))
    along_x, along_weights = torch.autograd.functional.jacobian(
        lambda x, weights: field.advance(x, control, field.coefficients(weights)), (x, field.weights)
    )
    torch.testing.assert_close(field.linearise(x, control), (fast[0], along_x.sum(2), along_weights.flatten(2)))


@pytest.mark.parametrize("draws", ["function", "independent"])
def test_a_forecast_that_is_shared_among_threads_is_the_same(draws):
    y, before = uq.systems.lorenz96(60, seed=1), torch.get_num_threads()
    model = uq.ODEForecaster.paper(stencil=[-2, -1, 0, 1], max_pairs=200, nugget=1e-3, draws=draws).fit(y, dt=0.01)
    try:
        forecasts = []
        for threads in (1, 3):
            torch.set_num_threads(threads)
            forecasts.append(model.forecast(3, num_samples=110).samples)
            assert torch.get_num_threads() == threads
    finally:
        torch.set_num_threads(before)
    torch.testing.assert_close(*forecasts, rtol=0, atol=1e-9)


@pytest.mark.parametrize(
    ("stencil", "controls", "trend", "complex_"),
    [(None, 0, "zero", False), ([-1, 0, 2], 2, "linear", False), ([0, 1], 1, "constant", True)],
)
def test_a_gp_fields_compiled_steps(stencil, controls, trend, complex_):
    y = uq.systems.lorenz96(80, seed=1)[:, :6] + 2
    y, u = torch.complex(y, y.flip(1)) if complex_ else y, normal(0, 90, controls) + 1 if controls else None
    model = uq.ODEForecaster.paper(stencil=stencil, max_pairs=70, nugget=1e-3, trend=trend, draws="function")
    model.fit(y, dt=0.01, controls=u[:80] if controls else None)
    fast = model.forecast(10, controls=u[79:89] if controls else None, num_samples=5)
    with plain_torch():
        slow = model.forecast(10, controls=u[79:89] if controls else None, num_samples=5)
    torch.testing.assert_close((fast.samples, fast.plug_in), (slow.samples, slow.plug_in), rtol=0, atol=1e-6)


@pytest.mark.parametrize(
    ("kind", "controls", "outputs"), [({"ridges": 3}, 2, 1), ({"flow": 2}, 0, 2), ({"flow": 3}, 1, 3)]
)
def test_a_hidden_states_filter_and_derivatives(kind, controls, outputs):
    y = uq.systems.lorenz63(150, 0.03)[:, :outputs] + 0.1 * normal(0, 150, outputs)
    y[40:43, 0] = np.nan
    data = as_trajectories(y, controls=normal(1, 150, controls) if controls else None)[0]
    candidate = Hidden(3, sensors=True, **kind)
    with torch.no_grad():
        model = candidate._start(data, None)
        model = model.with_vector(model.vector + 1e-3 * normal(2, len(model.vector)))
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
    x = normal(0, *batch, rows, columns + 1)[..., 1:]
    with pytest.MonkeyPatch.context() as patch, one_thread(True):
        patch.setattr(regression, "COMPILED_PRODUCTS", 0)
        found = regression._compiled_gram(x)
    np.testing.assert_allclose(found, x.numpy().swapaxes(-1, -2) @ x.numpy(), atol=1e-11)


@given(st.integers(1, 9), st.integers(1, 4), st.sampled_from([(), (3,), (2, 2)]), st.booleans())
def test_the_compiled_recursion_is_the_scan(rows, size, batch, both_sides):
    matrix, offset = normal(0, rows, *batch, size, size).mT, normal(1, rows, *batch, size, size if both_sides else 2)
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(kalman, "COMPILED_VALUES", 0)
        found = kalman._compiled_recur(matrix, offset, both_sides)
    with plain_torch():
        torch.testing.assert_close(found, kalman.recur(matrix, offset, both_sides=both_sides))


@pytest.mark.parametrize(
    ("kind", "settings", "controls"),
    [
        (Autoregression, {}, 0),
        (Autoregression, {"alone": True, "relative": (True, False, True), "control_lags": 3}, 2),
        (Iterated, {"relative": (False, True, True), "control_lags": 2}, 2),
    ],
)
@torch.no_grad()
def test_a_windows_compiled_steps(kind, settings, controls):
    y = uq.systems.lorenz63(200, 0.03) + 0.3 * normal(0, 200, 3)
    data = as_trajectories(y, controls=normal(1, 200, controls) if controls else None)[0]
    model = kind((4,), 4, **settings).fit(data, None)
    model.box /= 2
    origin, later = model.filter_history(*data.pasts(torch.tensor([20, 90]), 8)), normal(2, 2, 12, controls)

    def runs():
        return simulate_paths(model, origin, later, 3, RandomSource(0, y.device)), simulate_paths(model, origin, later)

    fast = runs()
    with plain_torch():
        torch.testing.assert_close(fast, runs(), rtol=0, atol=1e-5)


@in_place
def tanh_of(values):
    x = lanes.as_lanes(values)
    for block in range(len(x)):
        x[block, 0] = lanes.tanh(x[block, 0])


@given(st.lists(st.floats(allow_subnormal=False).filter(lambda x: not 0 < abs(x) < 1e-290), min_size=1, max_size=20))
def test_lanes_hold_any_number_of_cases_and_their_tanh_is_numpys(values):
    x = np.array([values])
    blocks = lanes.in_lanes(x)
    tanh_of(blocks)
    np.testing.assert_allclose(lanes.from_lanes(blocks, len(values)), np.tanh(x), rtol=1e-14)


@given(st.integers(12, 60), st.integers(0, 9))
def test_cross_validated_errors_are_those_of_separate_fits(rows, margin):
    x, y, prior = normal(0, rows, 3), normal(1, rows, 2), normal(2, 3).exp()

    def weights(kept):
        return torch.linalg.solve(x[kept].mT @ x[kept] + torch.diag(1 / prior), x[kept].mT @ y[kept])

    blocked = regression.BlockedRegression(x, y, margin, blocks=3)
    mean, errors = blocked.mean(prior), blocked.errors(prior)
    np.testing.assert_allclose(mean, weights(slice(None)))
    numbers, margin = np.arange(rows), min(margin, rows // 6)
    for start, stop in pairwise(rows * np.arange(4) // 3):
        held_out = weights((numbers < start - margin) | (numbers >= stop + margin))
        np.testing.assert_allclose(errors[start:stop], y[start:stop] - x[start:stop] @ held_out)
