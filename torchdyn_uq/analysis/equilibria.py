"""Fixed points: found in each draw by Newton's method, and then matched between the draws."""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import partial
from typing import Any, NamedTuple

import pandas as pd
import torch
from torch import Tensor

from ..data.trajectories import thin_to
from ..support.checks import count, probability, require_memory
from ..support.errors import warn
from ..support.factors import eigenvalues_of
from ..support.precision import in_ordinary_mode
from .phase_space import Function, PhaseSpace, jacobians


@dataclass(frozen=True)
class NewtonSearch:
    """How fixed points are sought, and told apart.

    The values were set by trial, on the series of docs/results.md.

    Attributes:
        iterations: of Newton's method.
        searched, counted: Newton's method starts within the first multiple of the training states' reach. A point
            counts within the second.
        converged, same: in units of the states' spread: a last step this short has converged, and points this close are
            one.
        singular: a point is not isolated if its Jacobian's condition number is above this.
        least_share: a point that fewer of the draws have is left out.
    """

    iterations: int = 30
    searched: float = 1.5
    counted: float = 4.0
    converged: float = 1e-4
    same: float = 1e-2
    singular: float = 1e7
    least_share: float = 0.05


NEWTON = NewtonSearch()


class Roots(NamedTuple):
    """Each draw's fixed points, in as many slots as any draw needs.

    Attributes:
        z: (draw, slot, state).
        found, stable, orientation: (draw, slot) whether a slot holds a point; whether that attracts; and the sign of
            its Jacobian's determinant, which no small change of the dynamics alters.
    """

    z: Tensor
    found: Tensor
    stable: Tensor
    orientation: Tensor


def _newton(residual: Function, z: Tensor, space: PhaseSpace) -> tuple[Tensor, Tensor, Tensor]:
    """Where Newton's method ends, the Jacobians there, and whether it converged. No step is longer than 1."""
    for _ in range(NEWTON.iterations):
        values, jacobian = (part.nan_to_num(1e9, 1e9, -1e9) for part in jacobians(residual, z))
        normal = jacobian.mT @ jacobian
        diagonal = normal.diagonal(0, -2, -1)
        diagonal += diagonal.amax(-1, keepdim=True) / NEWTON.singular**2 + 1e-300
        step = torch.linalg.solve_ex(normal, jacobian.mT @ values[..., None]).result[..., 0].nan_to_num(1.0)
        length = step.norm(dim=-1, keepdim=True)
        z = (z - step / length.clamp_min(1)).clamp(
            -2 * NEWTON.counted * space.radius, 2 * NEWTON.counted * space.radius
        )
    small = values.norm(dim=-1) <= NEWTON.converged * jacobian.flatten(2).norm(dim=-1)
    return z, jacobian, small & (length[..., 0] < NEWTON.converged) & ~space.outside(z, NEWTON.counted)


def _roots(space: PhaseSpace, u: Tensor, starts: int) -> Roots:
    flow = space.is_flow(u)
    residual: Function = partial(space.slope, u=u) if flow else lambda z: space.step(z, u) - z
    on_data = thin_to(space.visited, starts // 2)
    around = NEWTON.searched * space.radius * (2 * space.rng.uniform((starts - len(on_data), space.f.states)) - 1)
    z, jacobian, found = _newton(residual, torch.cat([on_data, around]).expand(space.f.draws, -1, -1), space)

    sizes = torch.linalg.svdvals(jacobian)
    singular = found & (NEWTON.singular * sizes[..., -1] <= sizes[..., 0].clamp_min(1e-3))
    if singular.any(1).double().mean() > 0.5:
        warn("The model has a whole line or surface of fixed points. Only the isolated ones are listed.")
    found = found & ~singular
    repeated = ((torch.cdist(z, z) < NEWTON.same) & found[:, None]).tril(-1).any(2)
    found = found & ~repeated

    slots = found.byte().argsort(dim=1, descending=True, stable=True)[:, : max(1, int(found.sum(1).max()))]
    eigenvalues = eigenvalues_of(jacobian.take_along_dim(slots[..., None, None], 1))
    stable = (eigenvalues.real < 0 if flow else (eigenvalues + 1).abs() < 1).all(-1)
    orientation = eigenvalues.sgn().prod(-1).real.sign()
    return Roots(z.take_along_dim(slots[..., None], 1), found.gather(1, slots), stable, orientation)


def _match_across_draws(roots: Roots) -> Iterator[tuple[Tensor, Tensor]]:
    """For each fixed point, (draw,) its slot in each draw, and whether that draw has it.

    The most typical draw lends its points, and those of the others go to the nearest of them, however far that is. So
    a point whose place is in doubt is one wide row, and not many narrow ones. What is left over is matched likewise.
    """
    free = roots.found.clone()
    draws, slots = free.shape
    distances = torch.cdist(roots.z.flatten(0, 1), roots.z.flatten(0, 1)).view(draws, slots, draws, slots)
    distances = distances.masked_fill(roots.orientation[:, :, None, None] != roots.orientation, torch.inf)
    while free.any(1).double().mean() >= NEWTON.least_share:
        apart = distances.masked_fill(~(free[:, :, None, None] & free), torch.inf)
        unmatched = (apart.amin(3).clamp_max(1) * free[..., None]).sum(1)
        typical = (unmatched + unmatched.mT).sum(1).masked_fill(~free.any(1), torch.inf).argmin()
        nearest = apart[typical].amin(0, keepdim=True)
        for lent in apart[typical][free[typical]]:
            distance, slot = lent.masked_fill(lent > nearest[0], torch.inf).min(1)
            has = distance.isfinite()
            free[has, slot[has]] = False
            yield slot, has


def _unclashing(names: list[str]) -> list[str]:
    """Add underscores to the variables whose names the table has a use for."""
    taken = {"stable", "share"}
    found = []
    for name in names:
        while taken & (own := {name, f"{name}_lower", f"{name}_upper"}):
            name += "_"
        taken |= own
        found.append(name)
    return found


@torch.no_grad()
@in_ordinary_mode
def fixed_points(
    model: Any, *, draws: int = 100, level: float = 0.95, controls: Any = None, starts: int = 32, seed: int | None = 0
) -> pd.DataFrame:
    """Find the states that the dynamics leaves where they are, in or near the region of the training data.

    Args:
        model: any fitted forecaster with `sample_dynamics`.
        controls: one number for each input, at which it is held. By default, the middle of its training range.
        starts: of Newton's method, in each draw. Raise it for a system with many fixed points.

    Returns:
        A row for each point, the surest first. The columns are the median position by variable, such as `x0`; its
        interval, `x0_lower` and `x0_upper`; `stable`, the probability that it attracts; and `share`, that of the draws
        which have it. Position and stability are among those draws. A variable whose name is taken gets an underscore.

    Examples:
        >>> y = 5 + torch.randn(200, 1, generator=torch.Generator().manual_seed(0))
        >>> points = uq.analysis.fixed_points(uq.BayesianDMD(intercept=True).fit(y))
        >>> points[["x0", "stable"]].round().to_numpy().tolist()
        [[5.0, 1.0]]
    """
    tail = (1 - probability("level", level)) / 2
    count("starts", starts, 2)
    space = PhaseSpace(model, draws, seed)
    size = draws * starts * (16 * space.f.states**2 + 3 * starts)
    require_memory(
        size, f"Newton's method from {starts:,} starts in {space.f.states:,} states", "Use fewer draws or starts."
    )
    roots = _roots(space, space.held_controls(controls), starts)
    positions = space.f.observe(space.in_units(roots.z))

    rows = []
    for slot, has in _match_across_draws(roots):
        share = float(has.double().mean())
        if share >= NEWTON.least_share:
            middle, lower, upper = positions[has, slot[has]].quantile(positions.new_tensor([0.5, tail, 1 - tail]), 0)
            intervals = torch.stack([lower, upper], 1).flatten()
            rows.append(
                [*middle.tolist(), *intervals.tolist(), float(roots.stable[has, slot[has]].double().mean()), share]
            )
    names = _unclashing(space.record.layout.variable_names())
    columns = [*names, *(f"{name}_{end}" for name in names for end in ("lower", "upper")), "stable", "share"]
    rows.sort(key=lambda row: (-round(row[-1], 1), row[0]))
    return pd.DataFrame(rows, columns=columns, dtype=float)
