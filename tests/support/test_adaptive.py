"""The adaptive solver, against SciPy and closed forms."""

from dataclasses import dataclass, replace

import numpy as np
import pytest
import torch
from scipy.integrate import solve_ivp

from torchdyn_uq.support.adaptive import AdaptiveSolver, DormandPrince, Rodas


@dataclass
class Lanes:
    field: object
    rates: torch.Tensor
    times: torch.Tensor

    def take(self, lanes):
        return replace(self, rates=self.rates[lanes])

    def within(self, stretches):
        def slope(x, time):
            return torch.stack(self.field(self.times[stretches] + time[..., 0], x.unbind(2), self.rates), 2)

        return slope, self.times.diff()[stretches][None, :, None]


def solved(field, start, rates, times, scale=1.0, tolerance=1e-7):
    start, rates, times = (torch.tensor(each, dtype=torch.float64) for each in (start, rates, times))
    lanes = Lanes(field, rates, times)
    return AdaptiveSolver(tolerance).solve(lanes, start.expand(len(rates), -1), len(times) - 1, scale + 0 * start)


def robertson(t, x, rate):
    return -0.04 * x[0] + 1e4 * x[1] * x[2], 0.04 * x[0] - 1e4 * x[1] * x[2] - rate * x[1] ** 2, rate * x[1] ** 2


def van_der_pol(t, x, rate):
    return x[1], rate * (1 - x[0] ** 2) * x[1] - x[0]


def tracking(t, x, rate):
    return (-rate * (x[0] - t / (1 + t)),)


@pytest.mark.parametrize(
    ("field", "start", "rates", "times"),
    [
        (robertson, [1, 0, 0], [3e7, 1e3], [0, 0.1, 10, 1000]),
        (van_der_pol, [2, 0], [0.5, 5, 500], [0, 1, 1, 3, 8]),
        (tracking, [1], [0.1, 30, 1e8], [0, 0.5, 2, 6]),
    ],
)
def test_mild_and_stiff_lanes_in_one_batch_are_scipys(field, start, rates, times):
    for rate, found in zip(rates, solved(field, start, rates, times, 1e-3), strict=True):
        for end, states in zip(times[1:], found, strict=True):
            exact = solve_ivp(field, (0, end), start, "LSODA", args=(rate,), rtol=1e-10, atol=1e-13).y[:, -1]
            np.testing.assert_allclose(states, exact, rtol=2e-5, atol=1e-9)


@pytest.mark.parametrize(("method", "order"), [(DormandPrince(torch.zeros(1).double()), 5), (Rodas(), 4)])
def test_each_method_has_its_order(method, order):
    def error(steps):
        x = one = torch.ones(1, 1, 1, dtype=torch.float64)
        for step in range(steps):
            x = method.attempt(lambda x, t: x**2 * t.cos(), x, step / steps * one, one / steps, one).end
        return abs(float(x) - 1 / (1 - np.sin(1)))

    assert np.log2(error(16) / error(32)) > order - 0.4


def test_a_lane_that_blows_up_leaves_the_others_alone():
    found = solved(lambda t, x, rate: (rate * x[0] ** 2,), [1], [-1, 0.4], [0, 2, 4])[..., 0]
    np.testing.assert_allclose(found, [[1 / 3, 1 / 5], [5, np.nan]], rtol=1e-5)
