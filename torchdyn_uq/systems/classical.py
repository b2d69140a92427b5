"""Classical chaotic systems, integrated by RK4, and a film that shows one."""

from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor

from ..data.trajectories import moments, nonzero
from ..support.checks import as_tensor, count, positive, require_memory
from ..support.errors import InputError, NumericalError
from ..support.integrate import rk4
from ..support.random import RandomSource


def _integrate(field: Callable[[Tensor, float], Tensor], state: Tensor, steps: int, dt: float, substeps: int) -> Tensor:
    """The `steps` states after `state`."""
    rows = []
    h = positive("dt", dt) / substeps
    for step in range(count("steps", steps)):
        for substep in range(substeps):
            state = rk4(field, state, h, step * dt + substep * h)
        rows.append(state)
    path = torch.stack(rows)
    if not path.isfinite().all():
        raise NumericalError(f"The integration blew up with dt={dt:g}. Take a smaller dt, or a smaller start.")
    return path


def lorenz63(steps: int, dt: float = 0.025, *, seed: int = 0) -> Tensor:
    """Simulate Lorenz's system on its attractor, with σ = 10, ρ = 28 and β = 8/3.

    Returns:
        (steps, 3) states.

    Examples:
        >>> uq.systems.lorenz63(100, dt=0.02).shape
        torch.Size([100, 3])
    """

    def field(state: Tensor, time: float) -> Tensor:
        x, y, z = state.unbind(-1)
        return torch.stack([10 * (y - x), x * (28 - z) - y, x * y - 8 / 3 * z], -1)

    start = _integrate(field, 5 * RandomSource(seed, torch.device("cpu")).normal((3,)), 1, 10.0, 400)[0]
    return _integrate(field, start, steps, dt, max(1, round(dt / 0.0125)))


def lorenz96_field(state: Tensor, forcing: float = 8.0) -> Tensor:
    """Evaluate the vector field of Lorenz 96 at states (..., site).

    Returns:
        (..., site) time derivatives.

    Examples:
        >>> uq.systems.lorenz96_field(torch.zeros(4))
        tensor([8., 8., 8., 8.])
    """
    return (state.roll(-1, -1) - state.roll(2, -1)) * state.roll(1, -1) - state + forcing


def lorenz96(
    steps: int, dt: float = 0.01, *, sites: int = 40, forcing: float = 8.0, start: Any = None, seed: int = 0
) -> Tensor:
    """Simulate Lorenz 96 by RK4. By default `start` is random, as in the paper, of size √sites.

    Returns:
        (steps, sites) the states after `start`.

    Examples:
        >>> uq.systems.lorenz96(100, sites=10).shape
        torch.Size([100, 10])
    """
    if start is None:
        # A seed names a trajectory, so its stream is fixed.
        generator = RandomSource(seed, torch.device("cpu")).generator
        root, white = (torch.randn(n, generator=generator, dtype=torch.float64) for n in ((sites, sites), (sites,)))
        start = root @ white
    return _integrate(lambda state, _: lorenz96_field(state, forcing), as_tensor("start", start), steps, dt, 1)


def duffing(force: Any, dt: float = 0.1, *, damping: float = 0.3) -> Tensor:
    """Simulate x'' + damping x' − x + x³ = force, from rest at x = 1.

    Row t of `force`, (time,), is held between rows t and t + 1.

    Returns:
        (time, 2) position and velocity.

    Examples:
        >>> uq.systems.duffing(torch.zeros(50), dt=0.2).shape
        torch.Size([50, 2])
    """
    force = as_tensor("force", force).flatten()
    rows = [force.new_tensor([1.0, 0.0])]
    for push in force[:-1]:

        def field(state: Tensor, time: float, push: Tensor = push) -> Tensor:
            x, v = state.unbind()
            return torch.stack([v, push - damping * v + x - x**3])

        rows.append(_integrate(field, rows[-1], 1, dt, 2)[0])
    return torch.stack(rows)


def lorenz63_linear_terms(x: Tensor, u: Tensor, p: dict[str, Tensor]) -> Tensor:
    """What Lorenz's equations lose by friction and cooling, as a field for `PhysicsForecaster`."""
    return torch.stack([p["sigma"] * (x[..., 1] - x[..., 0]), -x[..., 1], -p["beta"] * x[..., 2]], -1)


def film(states: Any, sites: int = 16) -> Tensor:
    """Film a bright spot. The first three columns of (time, state) are its place and its size.

    Returns:
        (time, sites, sites) frames.

    Examples:
        >>> uq.systems.film(uq.systems.lorenz63(50), sites=8).shape
        torch.Size([50, 8, 8])
    """
    x = as_tensor("states", states)
    if x.ndim != 2 or len(x) < 2 or x.shape[1] < 3:
        raise InputError(f"states must have shape (time, state), with three columns or more; got {tuple(x.shape)}.")
    require_memory(2 * len(x) * count("sites", sites) ** 2, f"A film of {len(x):,} frames", "Use fewer sites.")
    centre, scale = moments(x[:, :3])
    across, down, size = ((x[:, :3] - centre) / nonzero(scale)).mT[..., None]
    places = torch.linspace(-3.5, 3.5, sites, dtype=x.dtype, device=x.device)
    radius = 0.5 + size.sigmoid()
    rows, columns = (torch.exp(-((places - place) / radius).square()) for place in (down, across))
    return rows[:, :, None] * columns[:, None]
