"""L-BFGS on a module's parameters, for losses that are noisy with rounding and can fail to factorise."""

import math
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager, suppress
from dataclasses import dataclass
from typing import Any, NamedTuple

import torch
from torch import Tensor

from ..support.errors import NumericalError


@dataclass(frozen=True)
class OptimiserTuning:
    """When a run of L-BFGS stops.

    The values were set by trial, on the series of docs/results.md.

    Attributes:
        patience: a run stops after this many evaluations in a row that gain less than its tolerance.
        tiny_step: it stops at once if a step that moves no parameter further than this gains nothing at all.
        same_mode: points whose log hyperparameters all agree this closely lead to the same mode.
        same_bowl: so do those that agree this closely, if the loss is convex between them.
        negligible: a log nugget below this is lost in its floor.
    """

    patience: int = 4
    tiny_step: float = 0.01
    same_mode: float = 0.2
    same_bowl: float = 1.5
    negligible: float = -32.0


OPTIMISER = OptimiserTuning()


class _Stalled(Exception):
    """Ends an L-BFGS run from inside. Near the nugget floor, rounding noise defeats its own stopping rules."""


def flatten(tensors: Sequence[Tensor]) -> Tensor:
    """Tensors as one float64 vector, detached."""
    return torch.cat([tensor.detach().flatten().double() for tensor in tensors])


def assign(parameters: Sequence[Tensor], vector: Tensor) -> None:
    """The inverse of `flatten`, in place."""
    with torch.no_grad():
        for parameter, part in zip(parameters, vector.split([p.numel() for p in parameters]), strict=True):
            parameter.copy_(part.reshape(parameter.shape))


@contextmanager
def restoring(parameters: Sequence[Tensor], *, always: bool = False) -> Iterator[None]:
    """Put parameters back as they were if the block fails, or `always`."""
    before = flatten(parameters)
    try:
        yield
    except BaseException:
        always = True
        raise
    finally:
        if always:
            assign(parameters, before)


def value_and_gradient(loss: Callable[[], Tensor], parameters: Sequence[Tensor], at: Tensor) -> tuple[float, Tensor]:
    """A loss at a point, and its gradient on that point's device. If the factorisation fails: infinity and zero."""
    assign(parameters, at)
    with suppress(NumericalError), torch.enable_grad():
        value = loss()
        if value.requires_grad:
            gradient = torch.autograd.grad(value, parameters, allow_unused=True, materialize_grads=True)
            both = flatten([value, *gradient]).to(at.device)
            if both.isfinite().all():
                return both[0].item(), both[1:]
    return math.inf, torch.zeros_like(at)


class _LBFGS(torch.optim.LBFGS):
    def add_param_group(self, param_group: dict[str, Any]) -> None:
        """Torch's own imports its compiler, which takes longer than a small fit."""
        self.param_groups.append({**self.defaults, **param_group})


def lbfgs(parameters: Sequence[Tensor], iterations: int) -> torch.optim.LBFGS:
    """L-BFGS with a line search. SciPy's would wake a second thread pool, which halves torch's speed."""
    return _LBFGS(
        parameters,
        max_iter=iterations,
        max_eval=2 * iterations + 10,
        history_size=20,
        tolerance_grad=1e-9,
        tolerance_change=1e-13,
        line_search_fn="strong_wolfe",
    )


def _difference(a: Tensor, b: Tensor) -> Tensor:
    """Subtract two vectors of raw parameters. Nuggets that are both lost in the floor do not differ."""
    return a.clamp_min(OPTIMISER.negligible) - b.clamp_min(OPTIMISER.negligible)


class Mode(NamedTuple):
    """Where a run has ended."""

    loss: float
    point: Tensor

    def attracts(self, point: Tensor, loss: float, gradient: Tensor) -> bool:
        """Say whether a run at this point is on its way here."""
        way = _difference(point, self.point)
        distance = float(way.abs().max())
        is_convex = self.loss < loss < self.loss + float(gradient @ way)
        return distance < OPTIMISER.same_mode or (distance < OPTIMISER.same_bowl and is_convex)


@dataclass(frozen=True)
class Coordinates:
    """What L-BFGS moves in: the raw parameters, but for a last one that is the log of a nugget's excess over a floor.

    A simulator's nugget ends at its floor, and that logarithm would take a step for each factor of e on the way. In
    its place is s, with log(nugget / floor) = √(s² + 1) − 1. The floor is then an ordinary minimum, at s = 0.

    Attributes:
        floor: None if there is no such parameter.
        least_excess: over the floor, as a share of it.
        least_start: of s. At 0 there is no slope to follow, even where the nugget should rise.
    """

    floor: float | None = None
    least_excess: float = 1e-6
    least_start: float = 0.5

    def of(self, raw: Tensor) -> Tensor:
        """Convert a vector of raw parameters to a starting point."""
        if self.floor is None:
            return raw.clone()
        height = (raw[-1:].exp() / self.floor - self.least_excess).clamp_min(0).log1p()
        return torch.cat([raw[:-1], (height * (height + 2)).sqrt().clamp_min(self.least_start)])

    def raw(self, point: Tensor) -> tuple[Tensor, Tensor]:
        """Convert a point back, and return each raw parameter's derivative in its coordinate too."""
        if self.floor is None:
            return point.clone(), torch.ones_like(point)
        s = point[-1:]
        root = (s.square() + 1).sqrt()
        growth = (root - 1).expm1()
        slope = (growth + 1) / (growth + self.least_excess) * s / root
        raw = (self.floor * (growth + self.least_excess)).log()
        return torch.cat([point[:-1], raw]), torch.cat([torch.ones_like(point[:-1]), slope])


def minimise(
    loss: Callable[[], Tensor],
    parameters: Sequence[Tensor],
    iterations: int,
    tolerance: float,
    modes: Sequence[Mode] = (),
    coordinates: Coordinates | None = None,
) -> float:
    """L-BFGS from the current values. It leaves the parameters at the best point seen, and returns its loss.

    A run that arrives at one of the known `modes` stops there. The optimiser itself runs on the CPU, so that a device
    is waited for once in each evaluation.
    """
    best_point = flatten(parameters).cpu()
    coordinates = coordinates or Coordinates()
    point = coordinates.of(best_point).requires_grad_()
    best = math.inf
    idle = 0

    def closure() -> float:
        nonlocal best, best_point, idle
        raw, slopes = coordinates.raw(point.detach())
        value, gradient = value_and_gradient(loss, parameters, raw)
        point.grad = (gradient * slopes).nan_to_num()
        idle = 0 if value < best - tolerance else idle + 1
        has_settled = value >= best and float(_difference(raw, best_point).abs().max()) < OPTIMISER.tiny_step
        arrived = value < best and any(mode.attracts(raw, value, gradient) for mode in modes)
        if value < best:
            best = value
            best_point = raw
        has_stalled = idle >= OPTIMISER.patience + (2 if value > best + 100 * tolerance else 0)
        if arrived or has_settled or has_stalled or math.isinf(best):
            raise _Stalled
        # A failed factorisation looks like a somewhat worse point, so that the line search backs off.
        return min(value, best + 1 + abs(best))

    with suppress(_Stalled):
        lbfgs([point], iterations).step(closure)
    assign(parameters, best_point)
    return best
