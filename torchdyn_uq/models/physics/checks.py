"""Checks of the user's model against their data, with errors that say what is wrong with it, and where."""

from collections.abc import Callable

import torch
from torch import Tensor

from ...data.readings import find_angles
from ...data.trajectories import Trajectories
from ...support.errors import InputError, warn
from .functions import explaining
from .problem import Guess, Problem
from .system import Draw, System


def _checked(name: str, call: Callable[[], Tensor], shape: tuple[int, ...], last: str, example: str) -> Tensor:
    with explaining(name, example):
        values = call()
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
    """Call the user's functions once, in the middle of the priors. Whatever they raise is passed on."""
    x = system.centre[None, None, : system.states]
    u = system.drive.of_runs(data)[None, :1]
    draw = system.draw(x.new_zeros(1, system.shared.size), x.new_zeros(1, 1, system.per_run.size))
    system.slope(x, u, draw)
    system.expected(x, u, draw)


def check_functions(problem: Problem, guess: Guess) -> None:
    """Refuse functions that fail, that give the wrong shape, or that are not finite for any of the guesses."""
    system = problem.system
    draw = problem.draw(guess.unknowns)
    x = guess.states
    u = problem.controls.expand(len(x), -1, -1)
    example = f"It was given x of shape {tuple(x.shape)}: take states as x[..., 0], and stack the results on axis -1."
    slopes = _checked("field", lambda: system.slope(x, u, draw), tuple(x.shape), "a derivative for each state", example)
    shape = len(x), *problem.y.shape[1:]
    shown = _checked("observe", lambda: system.sense(x, u, draw), shape, "the data's columns", example)
    for name, values in {"field": slopes, "observe": shown}.items():
        broken = ~values.isfinite()
        if broken.any(2).any(1).all():
            row, entry = broken[0].nonzero()[0].tolist()
            raise InputError(
                f"{name} gives {values[0, row, entry]} in entry {entry} {where_is(system, x[0], u[0], draw, row)}. "
                "Guard roots, logarithms and divisions, as with x.clamp_min(1e-9), or narrow the priors."
            )
    if system.likelihood is not None:
        _check_likelihood(problem, x, u, draw)


def _check_likelihood(problem: Problem, x: Tensor, u: Tensor, draw: Draw) -> None:
    """Refuse readings that the likelihood could never give."""
    y = problem.y[0]
    with explaining("likelihood", "A parameter needs an axis for the columns, as in p['sigma'][..., None]."):
        readings = problem.system.readings(x, u, draw)
        is_impossible = ~readings.allows(y) & ~y.isnan()
    if readings.is_joint and (y.isnan().any(1) & ~y.isnan().all(1)).any():
        raise InputError("The likelihood is joint over the columns, so a row must be whole or empty. Return a list.")
    if is_impossible.any():
        row, column = is_impossible.nonzero()[-1, -2:].tolist()
        raise InputError(
            f"The likelihood cannot give the reading {y[row, column]:g} at row {row} and column {column} (counting "
            "from 0). Counts must be whole, and log-normal readings positive. Make it NaN, or change the likelihood."
        )


def warn_of_wrapping(system: System, data: Trajectories) -> None:
    """Warn of a column that wraps round. Gaussian noise would take each wrap for a huge error."""
    for column, period, _ in () if system.likelihood is not None else find_angles(data, "auto")[:1]:
        warn(
            f"Column {data.layout.labels()[column]!r} seems to be an angle that wraps round, and the fit takes each "
            f"wrap for a real jump. Unwrap it first, with np.unwrap(y, period={period:.6g}, axis=0)."
        )
