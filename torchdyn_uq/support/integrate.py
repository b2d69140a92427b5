"""The classical Runge-Kutta step."""

from collections.abc import Callable

import torch
from torch import Tensor


def rk4(field: Callable[[Tensor, float], Tensor], state: Tensor, dt: float, time: float = 0.0) -> Tensor:
    """One fourth-order step of d state / dt = field(state, time)."""
    k1 = field(state, time)
    k2 = field(torch.add(state, k1, alpha=dt / 2), time + dt / 2)
    k3 = field(torch.add(state, k2, alpha=dt / 2), time + dt / 2)
    k4 = field(torch.add(state, k3, alpha=dt), time + dt)
    return torch.add(state, torch.add(k1 + k4, k2 + k3, alpha=2), alpha=dt / 6)
