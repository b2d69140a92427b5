"""From the user's functions and priors to a `System`, with the scale of its states and the size of its steps."""

import copy
import math
from contextlib import suppress
from typing import Any, NamedTuple

import pyro.distributions as dist
import torch
from torch import Tensor, nn

from ...data.gaps import interpolate_gaps
from ...data.trajectories import Trajectories, moments, nonzero, thin_to
from ...support.distributions import move_distribution, value_if_known
from ...support.errors import InputError
from ...support.random import derived_seed
from .drive import Drive
from .functions import Field, Likelihood, Parameters, Sensors, call, takes_time
from .priors import DRAWS, Given, Sites, is_function, shape_of
from .problem import Guess, Problem
from .system import ADAPTIVE, System

MOST_STATES = 32
SUBSTEPS = (1, 2, 3, 4, 6, 8, 12, 16, 24, 32, 48, 64)
#: The default prior of a sensor's noise: its median over the column's spread, and the spread of its logarithm.
USUAL_NOISE = 0.05
NOISE_SPREAD = 2.5
#: The draws of the prior that show the scale of hidden states, and the most runs and rows of each.
PILOT_DRAWS = 24
PILOT_RUNS = 8
PILOT_ROWS = 100


class Specification(NamedTuple):
    """The arguments of `PhysicsForecaster` that make its system."""

    field: Field
    observe: Sensors | None
    likelihood: Likelihood | None
    priors: dict[str, Any]
    per_run: tuple[str, ...]
    initial: Any
    noise: Any
    inputs: str

    def drive(self, data: Trajectories) -> Drive:
        """Choose what the system must know of each row."""
        layout = data.layout
        is_smooth = self.inputs == "smooth" and layout.num_controls > 0
        has_start = isinstance(value_if_known(self.initial), Tensor) or is_function(self.initial)
        reads_time = takes_time(self.field, 3) or takes_time(self.observe, 2)
        is_detailed = is_smooth or has_start or reads_time or self.likelihood is not None
        return Drive(layout.num_controls, layout.timed, is_detailed, layout.own_controls, is_smooth)


def _in_float64(function: Any, device: torch.device) -> Any:
    """A module is copied, and differences of it need float64."""
    return copy.deepcopy(function).to(device, torch.float64).eval() if isinstance(function, nn.Module) else function


def _expand_prior(name: str, prior: Any, size: int, what: str) -> Any:
    """Make a prior one on a vector. One on a number applies to each entry."""
    shape = tuple(shape_of(prior))
    if shape == (size,):
        return prior
    if shape not in ((), (1,)) or (not isinstance(prior, Tensor) and prior.event_shape):
        raise InputError(f"{name} has shape {shape}, and there are {size} {what}. Give one entry for each.")
    return prior.expand((size,))


def _count_states(field: Field, u: Tensor, p: Parameters) -> int:
    """Find the fewest states for which the field gives as many derivatives."""
    for size in range(1, MOST_STATES + 1):
        with suppress(IndexError, ValueError, RuntimeError, KeyError, AttributeError):
            if call(field, u.new_ones(1, 1, size), u, dict(p), t=u.new_ones(1, 1)).shape == (1, 1, size):
                return size
    raise InputError("The number of states cannot be told from the field. Give initial=, with an entry for each.")


def _parameter_sites(model: Specification, device: torch.device) -> tuple[Sites, Sites, Parameters]:
    """Return the sites of the shared parameters and of a run's own, and `DRAWS` prior draws of them all."""
    shared = Sites.of({name: prior for name, prior in model.priors.items() if name not in model.per_run}, device)
    population = Given(shared.named(shared.values(shared.sample(DRAWS, 1))))
    has_functions = any(is_function(model.priors[name]) for name in model.per_run)
    names = [name for name in model.priors if name in model.per_run] if has_functions else model.per_run
    own = Sites.of({name: model.priors[name] for name in names}, device, population if has_functions else None)
    return shared, own, population.p | own.named(own.values(own.sample(DRAWS, 2, population), population))


def _initial_sites(model: Specification, data: Trajectories, given: Given) -> Sites:
    """Build the sites of a run's first state, which is vague by default."""
    assert given.u is not None
    centre, spread = moments(data.states)
    spread = nonzero(spread)
    initial = move_distribution(value_if_known(model.initial), centre.device)
    what = "columns and no observe" if model.observe is None else "states"
    if is_function(initial):
        sites = Sites.of({"initial": initial}, centre.device, given)
        shape = sites.shapes["initial"]
        if len(shape) != 1 or (model.observe is None and shape != centre.shape):
            raise InputError(
                f"initial gives shape (..., {str(shape)[1:-1]}). Stack an entry for each state on axis -1."
            )
        return sites
    if model.observe is None:
        size = len(centre)
        vague = dist.Normal(centre, 3 * spread)
    else:
        size = 1 if initial is None else math.prod(shape_of(initial))
        some = {name: values[None, :1] for name, values in given.p.items()}
        size = size if size > 1 else _count_states(model.field, given.u[None, :1], some)
        largest = (centre.abs() + spread).max()
        vague = dist.Normal(0 * largest, 3 * largest)
    return Sites.of(
        {"initial": _expand_prior("initial", vague if initial is None else initial, size, what)}, centre.device
    )


def _noise_sites(model: Specification, data: Trajectories) -> Sites:
    device = data.states.device
    if model.likelihood is not None:
        return Sites.of({}, device)
    usual = dist.LogNormal((USUAL_NOISE * nonzero(moments(data.states)[1])).log(), NOISE_SPREAD)
    noise = usual if model.noise is None else move_distribution(value_if_known(model.noise), device)
    sites = Sites.of({"noise": _expand_prior("noise", noise, data.states.shape[1], "columns")}, device)
    if not (sites.values(sites.sample(100, 0)) > 0).all():
        raise InputError(
            "noise is a prior on standard deviations, so it must be positive. Use LogNormal or HalfNormal."
        )
    return sites


def build_system(model: Specification, data: Trajectories) -> System:
    """Build the system without a discrepancy, with default priors where none are given."""
    device = data.states.device
    model = model._replace(field=_in_float64(model.field, device), observe=_in_float64(model.observe, device))
    drive = model.drive(data)
    first_inputs = drive.own_inputs(drive.of_runs(data)[data.depths == 0])
    shared, own, p = _parameter_sites(model, device)
    given = Given(p, first_inputs.repeat(-(-DRAWS // len(first_inputs)), 1)[:DRAWS])
    initial = _initial_sites(model, data, given)
    centre, spread = moments(data.states)
    if model.observe is not None:
        starts = initial.values(initial.sample(DRAWS, 3, given), given)
        lower, centre, upper = starts.quantile(starts.new_tensor([0.16, 0.5, 0.84]), 0)
        spread = (upper - lower) / 2
    inputs = data.controls[:, : data.layout.num_controls]
    input_centre, input_spread = moments(inputs) if inputs.shape[1] else (inputs[0], inputs[0])
    system = System(
        model.field,
        model.observe,
        shared,
        own,
        initial,
        _noise_sites(model, data),
        torch.cat([centre, input_centre]),
        nonzero(torch.cat([spread, input_spread])),
        data.layout.dt or 1.0,
        data.layout.timed,
        likelihood=_in_float64(model.likelihood, device),
        drive=drive,
    )
    return system if model.observe is None else _scaled_by_pilot(system, data, spread)


def sample_parameters(system: System, draws: int, runs: int, seed: int) -> tuple[Tensor, Tensor]:
    """Draw from the prior the z of the shared parameters, (draw, size), and of each run's own, (draw, run, size)."""
    shared = system.shared.sample(draws, derived_seed(seed, 0))
    population = system.population(system.shared.values(shared)[:, None], runs)
    return shared, system.per_run.sample((draws, runs), derived_seed(seed, 1), population)


def sample_unknowns(problem: Problem, draws: int, seed: int) -> Tensor:
    """Draw the (draw, parameter) unknowns of whole runs from the prior."""
    system = problem.system
    shared, own = sample_parameters(system, draws, problem.runs, seed)
    given = system.at_start(problem.first_rows, system.draw(shared, own))
    initial = system.initial.sample((draws, problem.runs), derived_seed(seed, 2), given)
    return torch.cat([shared, own.flatten(1), initial.flatten(1)], 1)


def _scaled_by_pilot(system: System, data: Trajectories, doubt: Tensor) -> System:
    """Take each hidden state's scale from some runs of the prior, if they move further than its start is in doubt."""
    spans = data.spans()[:: -(-len(data.lengths) // PILOT_RUNS)]
    some = data.select(*((span.start, min(span.stop, span.start + PILOT_ROWS)) for span in spans))
    largest = torch.maximum(system.centre[: system.states].abs(), doubt).max()
    rough = torch.cat([nonzero(doubt.maximum(1e-3 * largest)), system.scale[system.states :]])
    problem = Problem.of(system.changed(scale=rough, substeps=ADAPTIVE, tolerance=1e-3), some)
    unknowns = sample_unknowns(problem, PILOT_DRAWS, 0)
    try:
        paths = problem.system.paths(
            problem.first_states(unknowns), problem.side_by_side[1], problem.draw_by_run(unknowns)
        )
    except Exception:  # `check_functions` says what is wrong with the field
        return system
    centre, spread = (part.view(PILOT_DRAWS, -1) for part in moments(paths.flatten(1, 2).transpose(0, 1).flatten(1)))
    centre = centre.nanquantile(0.5, 0).nan_to_num()
    spread = spread.nanquantile(0.75, 0, interpolation="lower").nan_to_num().maximum(1e-3 * centre.abs())
    is_moving = spread > doubt
    return _with_states_at(system, centre.where(is_moving, system.centre[: system.states]), spread.maximum(doubt))


def _with_states_at(system: System, centre: Tensor, spread: Tensor) -> System:
    """A state that never moves is measured by its size."""
    spread = nonzero(spread.where(spread > 0, centre.abs()))
    inputs = slice(system.states, None)
    return system.changed(
        centre=torch.cat([centre, system.centre[inputs]]), scale=torch.cat([spread, system.scale[inputs]])
    )


def rescaled(system: System, states: Tensor) -> System:
    """Give a system the centre and the scale of the (time, state) states that were found."""
    if system.observe is None and system.likelihood is None:  # they are the data's already
        return system
    centre, spread = moments(states)
    return _with_states_at(system, centre, spread.maximum(1e-3 * system.state_scale))


def first_states(system: System, data: Trajectories) -> Tensor:
    """Return the (time, state) states where a search for them begins."""
    if system.observe is None:
        return interpolate_gaps(data).states
    return system.centre[: system.states].repeat(len(data), 1)


def choose_substeps(problem: Problem, guess: Guess, tolerance: Tensor | float, *, share: float = 0.5) -> int:
    """Find the fewest Runge-Kutta steps in a row whose error is within a tolerance, in units of the states' scale.

    The error is estimated by doubling the steps. It must be small enough for a share of the guesses, and on all but the
    worst 2% of the rows, since a corner in the field is crossed no better by small steps.

    Returns:
        That number, or `ADAPTIVE` if none is enough, as for a stiff field.
    """
    system = problem.system
    rows = thin_to((~problem.starts[0].roll(-1)).nonzero()[:, 0], 500)
    x = guess.states[:, rows]
    u = problem.controls[:, rows]
    draw = problem.draw(guess.unknowns, rows)
    rows_share = 1.0 if system.timed else 0.98  # with uneven stamps, the worst rows are the longest
    for substeps in SUBSTEPS:
        coarse, fine = (system.step(x, u, draw, substeps=count) for count in (substeps, 2 * substeps))
        errors = ((coarse - fine).abs() / system.state_scale / tolerance).nan_to_num(1e100, 1e100).amax(2)
        if errors.quantile(rows_share, dim=1).quantile(share, interpolation="lower") <= 1:
            return substeps
    return ADAPTIVE
