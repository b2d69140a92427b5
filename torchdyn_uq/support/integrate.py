"""The classical Runge-Kutta step."""

from collections.abc import Callable

import torch
from torch import Tensor

from .runge_kutta import OFFSETS, WEIGHTS


def rk4(field: Callable[[Tensor, float], Tensor], state: Tensor, dt: float, time: float = 0.0) -> Tensor:
    """One fourth-order step of d state / dt = field(state, time)."""
    k1 = field(state, time)
    k2 = field(torch.add(state, k1, alpha=dt / 2), time + dt / 2)
    k3 = field(torch.add(state, k2, alpha=dt / 2), time + dt / 2)
    k4 = field(torch.add(state, k3, alpha=dt), time + dt)
    return torch.add(state, torch.add(k1 + k4, k2 + k3, alpha=2), alpha=dt / 6)


def unit_flow(field: Callable[[Tensor], Tensor], state: Tensor, substeps: int) -> Tensor:
    """The state one unit of time later, by this many steps of `rk4`."""
    for _ in range(substeps):
        state = rk4(lambda x, _: field(x), state, 1 / substeps)
    return state


def rk4_adjoint(jacobians: Tensor, dt: float) -> tuple[Tensor, Tensor]:
    """The derivatives of the state at the end of some `rk4` steps: in the first state, and in each stage's slope.

    Args:
        jacobians: (stage, ..., state, state) of the field, at each point where the steps evaluated it.
    """
    eye = torch.eye(jacobians.shape[-1], dtype=jacobians.dtype, device=jacobians.device)
    along_state = eye.expand_as(jacobians[0])
    along_slopes = []
    for step in reversed(jacobians.split(4)):
        along_end = along_state
        along_next_point = torch.zeros_like(along_end)
        for stage in (3, 2, 1, 0):
            along_slopes.append(
                torch.add(along_end * (WEIGHTS[stage] * dt), along_next_point, alpha=OFFSETS[stage] * dt)
            )
            along_next_point = along_slopes[-1] @ step[stage]
            along_state = along_state + along_next_point
    return along_state, torch.stack(along_slopes[::-1])
