"""The long run, as one input is held at each of several values."""

from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import torch
from torch import Tensor

from ..data.trajectories import Layout
from ..support.checks import as_tensor, count, require_memory
from ..support.errors import InputError, warn
from ..support.precision import in_ordinary_mode
from ..support.progress import progress
from .phase_space import PhaseSpace

if TYPE_CHECKING:
    from matplotlib.figure import Figure


@dataclass(frozen=True, eq=False)
class Bifurcation:
    """What `bifurcation` found.

    Attributes:
        values: (value,) of the input.
        states: (value, draw, step, column) what the orbits show once they have settled, without the sensors' noise.
        escaped: (value, draw) whether an orbit ran off in those steps, and was started again.
        control: the input's name.
        flow: whether the dynamics is in continuous time.
    """

    values: Tensor
    states: Tensor
    escaped: Tensor
    control: str
    flow: bool
    layout: Layout

    def plot(self, variable: str | int = 0, *, ax: Any = None) -> "Figure":
        """Plot the diagram for one column; see `plots.bifurcation`.

        Returns:
            The figure.
        """
        from .. import plots

        return plots.bifurcation(self, variable, ax=ax)


def _control_number(layout: Layout, control: str | int) -> int:
    names = layout.input_names()
    if not names:
        raise InputError("The model has no input to vary. Fit it to runs at several values, with those as controls.")
    if control in names:
        return names.index(str(control))
    if not isinstance(control, int) or not 0 <= control < len(names):
        raise InputError(f"There is no input {control!r}. Give a number from 0, or one of {names}.")
    return control


@torch.no_grad()
@in_ordinary_mode
def bifurcation(
    model: Any,
    values: Any,
    control: str | int = 0,
    *,
    draws: int = 20,
    steps: int = 300,
    settling: int = 1500,
    controls: Any = None,
    seed: int | None = 0,
) -> Bifurcation:
    """Find where the dynamics settles with one input held at each of some values.

    Orbits start from random training states, so attractors that exist side by side can both show.

    Args:
        model: any fitted forecaster with `sample_dynamics`, and with controls.
        control: the input's number or name.
        steps, settling: how many steps are kept, and how many come before those.
        controls: one number for each input, at which the others are held. By default, the middle of their range.

    Returns:
        The settled orbits, which `plot` draws as a diagram.

    Examples:
        >>> u, noise = torch.randn(2, 100, generator=torch.Generator().manual_seed(0))
        >>> model = uq.BayesianDMD().fit(2 * u.roll(1) + 0.1 * noise, controls=u)
        >>> figure = uq.analysis.bifurcation(model, [-1.0, 0.0, 1.0]).plot()
    """
    held = as_tensor("values", values)
    if held.ndim != 1 or not len(held) or not held.isfinite().all():
        raise InputError("values must be a list of finite numbers.")
    count("steps", steps)
    count("settling", settling, 0)
    space = PhaseSpace(model, draws, seed)
    record = space.record
    number = _control_number(record.layout, control)
    name = record.layout.input_names()[number]
    require_memory(
        3 * len(held) * draws * steps * len(record.scale), "The diagram", "Use fewer values, draws or steps."
    )
    u = space.held_controls(controls).repeat(len(held), 1)
    u[:, number] = held.to(u.device)
    if record.control_range is not None:
        lowest, highest = record.control_range[:, number].tolist()
        if held.min() < lowest or held.max() > highest:
            warn(f"The input {name!r} was only {lowest:.3g} to {highest:.3g} in training. Beyond that is a guess.")

    z = space.starts(len(held))
    escaped = torch.zeros_like(z[..., 0], dtype=torch.bool)
    kept = []
    for step in progress(range(-settling, steps), "Following orbits"):
        z, now = space.restart_escaped(space.step(z, u))
        if step >= 0:
            escaped |= now
            kept.append(space.f.observe(space.in_units(z)))
    if escaped.any():
        warn(f"{escaped.double().mean():.0%} of the orbits ran off, and were started again. `escaped` says which.")
    return Bifurcation(
        u[:, number], torch.stack(kept, 2).transpose(0, 1), escaped.mT, name, space.is_flow(u[0]), record.layout
    )
