"""Lyapunov exponents, by carrying orthonormal directions along an orbit (Benettin et al., 1980)."""

from dataclasses import dataclass
from functools import partial
from typing import Any

import torch
from torch import Tensor
from torch.nn.functional import pad

from ..support.checks import count, require_memory
from ..support.errors import InputError, NumericalError, warn
from ..support.factors import eigenvalues_of, orthonormalise
from ..support.precision import in_ordinary_mode
from ..support.progress import progress
from ..support.threads import one_thread
from .phase_space import Function, PhaseSpace, along, jacobians


@dataclass(frozen=True)
class OrbitTuning:
    """How directions are carried along an orbit.

    The method is that of Benettin, Galgani, Giorgilli and Strelcyn (1980).
    The values were set by trial, on the series of docs/results.md.

    Attributes:
        most_exponents: by default at most so many exponents are found.
        direct_states: a linear model with up to so many states has its eigenvalues found directly.
        far: steps that are this many times further out than any training state count only if the orbit comes back.
        settling: this share of a run comes before its steps count, to let it settle.
    """

    most_exponents: int = 10
    direct_states: int = 500
    far: float = 1.2
    settling: float = 0.1


ORBITS = OrbitTuning()


def _is_affine(step: Function, space: PhaseSpace) -> bool:
    ends = space.radius * space.rng.normal((space.f.draws, 4, space.f.states))
    one, other = step(ends).chunk(2, 1)
    middle = step(torch.add(*ends.chunk(2, 1)) / 2)
    return bool(((one + other) / 2 - middle).abs().max() <= 1e-10 * (1 + middle.abs().max()))


def _growth_rates(step: Function, space: PhaseSpace, exponents: int, steps: int, *, moving: bool) -> Tensor:
    """(draw, exponent) for each step. Unless `moving`, the orbit stays where it starts."""
    z = space.starts(1)
    directions = orthonormalise(space.rng.normal((*z.shape, exponents)))[0]
    # The sums of the log growths, and then of the steps: those that count, and those of an excursion that is under way.
    counted = z.new_zeros(len(z), exponents + 1)
    pending = torch.zeros_like(counted)
    escapes = torch.zeros_like(z[..., 0], dtype=torch.bool)
    first_half = counted
    for number in progress(range(-round(ORBITS.settling * steps), steps), "Following orbits"):
        if number == steps // 2:
            first_half = counted.clone()
        ahead, stretched = along(step, z, directions)
        directions, growths = orthonormalise(stretched.nan_to_num(0.0, 0.0, 0.0))
        if number >= 0:
            pending += pad(growths[:, 0].clamp_min(1e-300).log(), (0, 1), value=1.0)
        far = space.outside(ahead, ORBITS.far) & moving
        counted += pending * ~far
        if moving:
            z, escaped = space.restart_escaped(ahead)
            escapes |= escaped
            far &= ~escaped
        pending *= far
    if (share := float(escapes.double().mean())) > 0.5:
        warn(
            f"The orbits of {share:.0%} of the draws ran off, far from the training data, and were started again. "
            "The exponents are those of the motion before that."
        )
    counted += pending
    if not counted[:, -1].all():
        raise NumericalError("The orbits run off at once, and have no exponents. Hold the controls elsewhere.")
    rates, early, late = (sums[:, :-1] / sums[:, -1:] for sums in (counted, first_half, counted - first_half))
    # Directions that grow as a power of time bias every draw alike, by about as much as the halves of a run differ.
    bias = (early - late).nanmean(0).nan_to_num()
    return rates + bias * space.rng.normal((len(rates), 1))


@torch.no_grad()
@in_ordinary_mode
def lyapunov(
    model: Any,
    *,
    draws: int = 60,
    steps: int = 4000,
    exponents: int | None = None,
    controls: Any = None,
    seed: int | None = 0,
) -> Tensor:
    """Estimate the Lyapunov exponents. A positive one means chaos.

    Each draw of the dynamics follows an orbit of its own. So their spread holds both what the data leaves open and
    the error of a finite run. A linear model's exponents are exact: the logarithms of its eigenvalues' moduli.

    Args:
        model: any fitted forecaster with `sample_dynamics`.
        steps: of each orbit. The error of a finite run falls as the root of this.
        exponents: how many of the largest to find. By default all, up to ten.
        controls: one number for each input, at which it is held. By default, the middle of its training range.

    Returns:
        (draw, exponent) rates for each unit of time, largest first.

    Examples:
        >>> model = uq.BayesianDMD().fit(uq.systems.lorenz63(100), dt=0.01)
        >>> largest = uq.analysis.lyapunov(model, draws=50)[:, 0]
        >>> largest.shape
        torch.Size([50])
    """
    count("steps", steps)
    space = PhaseSpace(model, draws, seed)
    states = space.f.states
    exponents = min(states, ORBITS.most_exponents) if exponents is None else count("exponents", exponents)
    if exponents > states:
        raise InputError(f"The model has {states} state(s), and so as many exponents. Ask for fewer.")
    step = partial(space.step, u=space.held_controls(controls))
    linear = _is_affine(step, space)
    direct = linear and states <= ORBITS.direct_states
    require_memory(12 * draws * states * (states if direct else exponents), "The exponents", "Use fewer draws.")
    with one_thread(draws * states * exponents < 10_000):
        if direct:
            rates = eigenvalues_of(jacobians(step, space.starts(1))[1][:, 0]).abs().log()
        else:
            rates = _growth_rates(step, space, exponents, steps, moving=not linear)
    return rates.sort(1, descending=True).values[:, :exponents] / space.f.dt
