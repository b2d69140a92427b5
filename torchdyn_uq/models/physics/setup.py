"""From the user's functions and priors to a `System`, with errors that say what is wrong with them, and where."""

import copy
import math
from collections.abc import Mapping
from typing import Any

import pyro.distributions as dist
import torch
from torch import Tensor, nn

from ...data.gaps import interpolate_gaps
from ...data.trajectories import Trajectories, moments, nonzero, thin_to
from ...support.distributions import move_distribution
from ...support.errors import InputError, NumericalError
from .priors import Sites, shape_of
from .problem import Guess, Problem
from .system import Draw, System

MOST_STATES = 32
SUBSTEPS = (1, 2, 3, 4, 6, 8, 12, 16, 24, 32, 48, 64)
#: The default prior of a sensor's noise: its median over the column's spread, and the spread of its logarithm.
USUAL_NOISE = 0.05
NOISE_SPREAD = 2.5


def _in_float64(function: Any, device: torch.device) -> Any:
    """A module is copied, and differences of it need float64."""
    return copy.deepcopy(function).to(device, torch.float64).eval() if isinstance(function, nn.Module) else function


def _expand_prior(name: str, prior: Any, size: int, what: str) -> Any:
    """A prior on a vector. One on a number applies to each entry."""
    shape = tuple(shape_of(prior))
    if shape == (size,):
        return prior
    if shape not in ((), (1,)) or prior.event_shape:
        raise InputError(f"{name} has shape {shape}, and there are {size} {what}. Give one entry for each.")
    return prior.expand((size,))


def _count_states(field: Any, data: Trajectories, p: Mapping[str, Tensor]) -> int:
    """The fewest states for which the field gives as many derivatives."""
    u = data.controls[None, :1, : data.layout.num_controls]
    for size in range(1, MOST_STATES + 1):
        try:
            if field(u.new_ones(1, 1, size), u, dict(p)).shape == (1, 1, size):
                return size
        except (IndexError, ValueError, RuntimeError, KeyError, AttributeError):
            continue
    raise InputError("The number of states cannot be told from the field. Give initial=, with an entry for each.")


def build_system(
    data: Trajectories, field: Any, observe: Any, priors: dict[str, Any], per_run: Any, initial: Any, noise: Any
) -> System:
    """The system without a discrepancy, with default priors where none are given."""
    device = data.states.device
    field = _in_float64(field, device)
    observe = _in_float64(observe, device)
    shared = Sites.of({name: prior for name, prior in priors.items() if name not in per_run}, device)
    own = Sites.of({name: priors[name] for name in per_run}, device)
    centre, spread = moments(data.states)
    spread = nonzero(spread)
    columns = len(centre)
    if observe is None:
        initial = dist.Normal(centre, 3 * spread) if initial is None else move_distribution(initial, device)
        first = Sites.of({"initial": _expand_prior("initial", initial, columns, "columns and no observe")}, device)
    else:
        medians = [sites.named(sites.values(sites.centre.new_zeros(1, 1, sites.size))) for sites in (shared, own)]
        is_sized = initial is not None and math.prod(shape_of(initial)) > 1
        size = math.prod(shape_of(initial)) if is_sized else _count_states(field, data, medians[0] | medians[1])
        largest = (centre.abs() + spread).max()
        initial = dist.Normal(0 * largest, 3 * largest) if initial is None else move_distribution(initial, device)
        first = Sites.of({"initial": _expand_prior("initial", initial, size, "states")}, device)
        lower, centre, upper = first.values(centre.new_tensor([[-1.0], [0.0], [1.0]]).expand(3, first.size))
        spread = (upper - lower).abs() / 2
    usual = dist.LogNormal((USUAL_NOISE * nonzero(moments(data.states)[1])).log(), NOISE_SPREAD)
    noise = _expand_prior("noise", usual if noise is None else move_distribution(noise, device), columns, "columns")
    sensors = Sites.of({"noise": noise}, device)
    if not (sensors.values(sensors.sample(100, 0)) > 0).all():
        raise InputError(
            "noise is a prior on standard deviations, so it must be positive. Use LogNormal or HalfNormal."
        )
    inputs = data.controls[:, : data.layout.num_controls]
    input_centre, input_spread = moments(inputs) if inputs.shape[1] else (inputs[0], inputs[0])
    where = torch.cat([centre, input_centre]), torch.cat([spread, nonzero(input_spread)])
    return System(field, observe, shared, own, first, sensors, *where, data.layout.dt or 1.0, data.layout.timed)


def first_states(system: System, data: Trajectories) -> Tensor:
    """(time, state) where the search for the states begins."""
    return (
        interpolate_gaps(data).states if system.observe is None else system.centre[: system.states].repeat(len(data), 1)
    )


def _checked(name: str, call: Any, shape: tuple[int, ...], last: str, example: str) -> Tensor:
    try:
        values = call()
    except KeyError as error:
        raise InputError(f"{name} reads the parameter {error}, which has no prior. Add it to priors.") from error
    except (IndexError, RuntimeError, TypeError, ValueError) as error:
        raise InputError(f"{name} failed with {error!r}. {example}") from error
    if not isinstance(values, Tensor) or values.shape != shape:
        found = f"shape {tuple(values.shape)}" if isinstance(values, Tensor) else f"a {type(values).__name__}"
        raise InputError(f"{name} must give a tensor of shape {shape}, with {last} last; it gave {found}. {example}")
    if values.dtype != torch.float64:
        raise InputError(f"{name} must keep the precision of x, float64; it gave {values.dtype}.")
    return values


def where_is(system: System, x: Tensor, u: Tensor, draw: Draw, row: int) -> str:
    """A row's state, inputs and parameters as text. `x` and `u` are (time, ·), and `draw` is one."""

    def listed(values: Tensor) -> str:
        return f"[{', '.join(f'{value:.4g}' for value in values.flatten().tolist())}]"

    values = draw.values[0, min(row, draw.values.shape[1] - 1)].tolist()
    labels = system.shared.labels() + system.per_run.labels()
    parameters = ", ".join(f"{name}={value:.4g}" for name, value in zip(labels, values, strict=True))
    inputs = f", u={listed(u[row, : system.inputs])}" if system.inputs else ""
    return f"at row {row} (counting from 0), where x={listed(x[row])}{inputs} and {parameters or 'p is empty'}"


def try_functions(system: System, data: Trajectories) -> None:
    """Call the field and the sensors once, in the middle of the priors. Whatever they raise is passed on."""
    x = system.centre[None, None, : system.states]
    draw = system.draw(x.new_zeros(1, system.shared.size), x.new_zeros(1, 1, system.per_run.size), x[..., :0])
    system.slope(x, data.controls[None, :1], draw)
    system.sense(x, draw)


def check_functions(problem: Problem, guess: Guess) -> None:
    """Refuse a field or sensors that fail, that give the wrong shape, or that are not finite for any of the guesses."""
    system = problem.system
    draw = problem.draw(guess.unknowns)
    x = guess.states
    u = problem.controls.expand(len(x), -1, -1)
    example = f"It was given x of shape {tuple(x.shape)}: take states as x[..., 0], and stack the results on axis -1."
    found = {
        "field": _checked(
            "field", lambda: system.slope(x, u, draw), tuple(x.shape), "a derivative for each state", example
        ),
        "observe": _checked(
            "observe", lambda: system.sense(x, draw), (len(x), *problem.y.shape[1:]), "the data's columns", example
        ),
    }
    for name, values in found.items():
        broken = ~values.isfinite()
        if broken.any(2).any(1).all():
            row, entry = broken[0].nonzero()[0].tolist()
            raise InputError(
                f"{name} gives {values[0, row, entry]} in entry {entry} {where_is(system, x[0], u[0], draw, row)}. "
                "Guard roots, logarithms and divisions, as with x.clamp_min(1e-9), or narrow the priors."
            )


def choose_substeps(problem: Problem, guess: Guess, tolerance: Tensor | float, *, strict: bool = True) -> int:
    """The fewest Runge-Kutta steps in a row whose error is within a tolerance, in units of the states' scale.

    The error is estimated by doubling the steps. It must be small enough for half of the guesses, and on all but the
    worst 2% of the rows, since a corner in the field is crossed no better by small steps.

    Args:
        strict: a field that needs more than the most is refused. Otherwise it gets a quarter of the most.
    """
    system = problem.system
    rows = thin_to((~problem.starts[0].roll(-1)).nonzero()[:, 0], 500)
    x = guess.states[:, rows]
    u = problem.controls[:, rows]
    draw = problem.draw(guess.unknowns)
    some = problem.draw(guess.unknowns, rows)
    share = 1.0 if system.timed else 0.98  # with uneven stamps, the worst rows are the longest
    for substeps in SUBSTEPS:
        coarse, fine = (system.step(x, u, some, substeps=count) for count in (substeps, 2 * substeps))
        errors = ((coarse - fine).abs() / system.state_scale / tolerance).nan_to_num(1e100, 1e100).amax(2)
        if errors.quantile(share, dim=1).quantile(0.5, interpolation="lower") <= 1:
            return substeps
    if not strict:
        return SUBSTEPS[-1] // 4
    place = where_is(system, guess.states[0], problem.controls[0], draw, int(rows[errors[0].argmax()]))
    raise NumericalError(
        f"The field is stiff, or blows up: {SUBSTEPS[-1]} Runge-Kutta steps in a row are not accurate {place}. "
        "Check dt and the units, narrow the priors, or replace a fast state by its equilibrium."
    )
