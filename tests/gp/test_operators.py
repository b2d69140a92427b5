"""Each operator's compiled twin against its definition."""

from itertools import pairwise

import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st

import torchdyn_uq as uq
from tests.helpers import normal_tensor, plain_torch
from torchdyn_uq.gp import regression, separable
from torchdyn_uq.gp.features import Features, KernelFeatures, Monomials, farthest_points
from torchdyn_uq.gp.kernels import Correlation, KernelSum
from torchdyn_uq.gp.operators import FAMILIES
from torchdyn_uq.gp.vector_field import VectorField
from torchdyn_uq.support import operators


def kernel_sums(kernel, a, b, weights):
    return KernelSum(kernel, b, weights)(a.view(len(weights), -1, a.shape[1])).flatten(0, 1)


@pytest.mark.parametrize("family", FAMILIES)
@given(st.sampled_from([1, 3, 9, 40]), st.booleans(), st.sampled_from([1, 3]), st.sampled_from([1, 2, 3]))
def test_kernels_and_their_sums(family, inputs, product, groups, threads):
    kernel, a, b = (
        Correlation(family, inputs if product else None),
        normal_tensor(0, 33, inputs),
        normal_tensor(1, 21, inputs),
    )
    kernel.lengthscale = 0.5 + normal_tensor(2, kernel.lengthscale.numel()).abs() * inputs**0.5
    a[::7] *= 1e4
    a[5, 0], weights = np.nan, normal_tensor(3, groups, 21, 2)
    with torch.no_grad(), pytest.MonkeyPatch.context() as patch:
        patch.setattr(operators, "available", lambda: threads)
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
    kernel, b, weights = (
        Correlation("matern52", inputs),
        normal_tensor(0, 150, inputs),
        normal_tensor(1, 4, 150, outputs),
    )
    kernel.lengthscale, b = b.new_tensor(5**0.5), b * width / b.abs().amax(0).sum()
    a = torch.cat(
        [b[:8], b[8:16] + normal_tensor(2, 8, inputs), *(size * normal_tensor(3, 8, inputs) for size in (30, 400, 1e9))]
    )
    r = np.abs(a.numpy().astype(np.longdouble)[:, None] - b.numpy())
    exact = (((1 + r + r**2 / 3) * np.exp(-r)).prod(2).reshape(4, 10, -1) @ weights.numpy()).reshape(40, -1)
    with torch.no_grad():
        np.testing.assert_allclose(kernel_sums(kernel, a, b, weights), exact.astype(float), rtol=1e-12, atol=1e-13)


@given(st.integers(1, 5), st.integers(1, 12), st.sampled_from(["zero", "linear"]))
def test_predictions_with_and_without_gradients(inputs, outputs, trend):
    x, y, new = normal_tensor(0, 150, inputs), normal_tensor(1, 150, outputs), normal_tensor(2, 300, inputs)
    gp = uq.PPGP(x, y, lengthscale=1.5, nugget=1e-4, trend=trend).fit()
    fast, mean = gp.predict(new), torch.no_grad()(gp.mean_at)(new)
    with plain_torch():
        slow = gp.predict(new.clone().requires_grad_())
    torch.testing.assert_close((fast.mean, mean, fast.scale), (slow.mean, slow.mean, slow.scale), rtol=1e-7, atol=1e-7)


@given(st.integers(-1, 3), st.integers(0, 3), st.booleans(), st.integers(0, 2))
def test_a_fields_step_and_its_derivatives(degree, substeps, kernel, controls):
    x, control = normal_tensor(0, 9, 2), normal_tensor(1, 9, controls)
    z = torch.cat([x, control], 1)
    gp = KernelFeatures.at(farthest_points(z, 5), "matern52", z[0] * 0 + 1 / 1.3) if kernel or degree < 1 else None
    field = VectorField.zero(Features(Monomials.up_to(degree, z.shape[1], z.device), gp=gp), x, substeps)
    field.weights = 0.05 * normal_tensor(2, *field.weights.shape)
    drawn = (
        x.view(3, 3, 2),
        control.view(3, 3, controls),
        field.coefficients(0.05 * normal_tensor(3, 3, *field.weights.shape)),
    )
    fast = field.advance(x, control), field.advance(*drawn)
    with plain_torch():
        torch.testing.assert_close(fast, (field.advance(x, control), field.advance(*drawn)))
    along_x, along_weights = torch.autograd.functional.jacobian(
        lambda x, weights: field.advance(x, control, field.coefficients(weights)), (x, field.weights)
    )
    torch.testing.assert_close(field.linearise(x, control), (fast[0], along_x.sum(2), along_weights.flatten(2)))


@given(st.integers(1, 4), st.integers(1, 20), st.booleans())
def test_a_polynomial_flows_derivatives_at_any_steps(size, points, timed):
    x, control = normal_tensor(0, points, size), normal_tensor(1, points, 2).abs()
    field = VectorField.polynomial(x, control, 3, 2, timed)
    field.weights = 0.01 * normal_tensor(2, *field.weights.shape)
    fast = field.linearise(x, control)
    with plain_torch():
        torch.testing.assert_close(fast, field.linearise(x, control))
        torch.testing.assert_close(fast[0], field.advance(x, control))


@given(st.integers(12, 60), st.integers(0, 9))
def test_cross_validated_errors_are_those_of_separate_fits(rows, margin):
    x, y, prior = normal_tensor(0, rows, 3), normal_tensor(1, rows, 2), normal_tensor(2, 3).exp()

    def weights(kept):
        return torch.linalg.solve(x[kept].mT @ x[kept] + torch.diag(1 / prior), x[kept].mT @ y[kept])

    blocked = regression.BlockedRegression(x, y, margin, blocks=3)
    mean, errors = blocked.mean(prior), blocked.errors(prior)
    np.testing.assert_allclose(mean, weights(slice(None)))
    numbers, margin = np.arange(rows), min(margin, rows // 6)
    for start, stop in pairwise(rows * np.arange(4) // 3):
        held_out = weights((numbers < start - margin) | (numbers >= stop + margin))
        np.testing.assert_allclose(errors[start:stop], y[start:stop] - x[start:stop] @ held_out)
