"""Estimation of hyperparameters and networks, with several starts and rollback."""

import math
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager, suppress
from dataclasses import dataclass
from itertools import product
from typing import Any

import gpytorch
import torch
from torch import Tensor, nn

from ..data.trajectories import nonzero
from ..support.errors import NumericalError, warn
from ..support.module import evaluating
from ..support.progress import progress
from ..support.random import seeded
from .limits import PERIODIC, likely_periods, nearest_allowed
from .marginal import Marginal

#: The starting grid: lengthscales as multiples of the inputs' extent, each with a nugget.
GRID = ((0.1, 1e-2), (0.5, 1e-1), (0.5, 1e-5), (2.0, 1e-3), (2.0, 1e-9), (10.0, 1e-7), (10.0, 1e-13))
QUICK_GRID: Sequence[tuple[float, float]] = ((0.5, 1e-1), (1.0, 1e-3), (2.0, 1e-7), (4.0, 1e-11))
#: Decay holds a feature map's weights under 1 / (this · √fan-in), so that it cannot memorise the noise.
WEIGHT_DECAY = 0.4


@dataclass(frozen=True)
class OptimiserTuning:
    """When a run of L-BFGS stops.

    The values were set by trial, on the series of docs/results.md.

    Attributes:
        patience: a run stops after this many evaluations in a row that gain less than its tolerance.
        tiny_step: or after one, if that moved no parameter further than this.
        same_mode: points whose log hyperparameters all agree this closely lead to the same mode.
        negligible: a log nugget below this is lost in its floor.
    """

    patience: int = 4
    tiny_step: float = 0.01
    same_mode: float = 0.2
    negligible: float = -32.0


OPTIMISER = OptimiserTuning()


class _Stalled(Exception):
    """Ends an L-BFGS run from inside. Near the nugget floor, rounding noise defeats its own stopping rules."""


def networks(gp: Marginal) -> list[nn.Parameter]:
    """The trainable weights of the feature map, of the mean, and of whatever a subclass has added."""
    own = {gp.raw_nugget, *gp.covar_module.parameters()}
    return [parameter for parameter in gp.parameters() if parameter.requires_grad and parameter not in own]


def hyperparameters(gp: Marginal) -> list[nn.Parameter]:
    """The trainable parameters of the kernel, and the nugget."""
    return [p for p in (*gp.covar_module.parameters(), gp.raw_nugget) if p.requires_grad]


def free_parameters(gp: Marginal) -> list[nn.Parameter]:
    """Everything that fitting estimates."""
    return hyperparameters(gp) + networks(gp)


def flatten(tensors: Sequence[Tensor]) -> Tensor:
    """Tensors as one float64 vector, detached."""
    return torch.cat([tensor.detach().flatten().double() for tensor in tensors])


def assign(parameters: Sequence[Tensor], vector: Tensor) -> None:
    """The inverse of `flatten`, in place."""
    with torch.no_grad():
        for parameter, part in zip(parameters, vector.split([p.numel() for p in parameters]), strict=True):
            parameter.copy_(part.reshape(parameter.shape))


def copy_hyperparameters(source: Marginal, target: Marginal) -> bool:
    """Start `target` where `source` ended, if they have hyperparameters of the same shapes."""
    given = hyperparameters(source)
    wanted = hyperparameters(target)
    alike = bool(wanted) and [p.shape for p in given] == [p.shape for p in wanted]
    if alike:
        assign(wanted, flatten(given))
    return alike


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


def _distance(a: Tensor, b: Tensor) -> float:
    """The largest difference between two vectors of raw parameters that makes any difference."""
    return float((a.clamp_min(OPTIMISER.negligible) - b.clamp_min(OPTIMISER.negligible)).abs().max())


@dataclass(frozen=True)
class Coordinates:
    """What L-BFGS moves in: the raw parameters, but for a last one that is the log of a nugget's excess over a floor.

    A simulator's nugget ends at its floor, and that logarithm would take a step for each factor of e on the way. In
    its place is s, with log(nugget / floor) = √(s² + 1) − 1. The floor is then an ordinary minimum, at s = 0.

    Attributes:
        floor: None if there is no such parameter.
        least_excess: over the floor, as a share of it.
    """

    floor: float | None = None
    least_excess: float = 1e-6

    def of(self, raw: Tensor) -> Tensor:
        """Convert a vector of raw parameters."""
        if self.floor is None:
            return raw.clone()
        height = (raw[-1:].exp() / self.floor - self.least_excess).clamp_min(0).log1p()
        return torch.cat([raw[:-1], (height * (height + 2)).sqrt()])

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
    modes: Sequence[Tensor] = (),
    coordinates: Coordinates | None = None,
) -> float:
    """L-BFGS from the current values. It leaves the parameters at the best point seen, and returns its loss.

    A run that arrives at one of the known `modes` stops there. The optimiser itself runs on the CPU, so that a device
    is waited for once in each evaluation.
    """
    best_point = flatten(parameters).cpu()
    coordinates = coordinates or Coordinates()
    point = coordinates.of(best_point).requires_grad_()
    modes = [mode.cpu() for mode in modes]
    best = math.inf
    idle = evaluations = 0

    def closure() -> float:
        nonlocal best, best_point, idle, evaluations
        raw, slopes = coordinates.raw(point.detach())
        value, gradient = value_and_gradient(loss, parameters, raw)
        point.grad = (gradient * slopes).nan_to_num()
        idle = 0 if value < best - tolerance else idle + 1
        evaluations += 1
        is_tiny = _distance(raw, best_point) < OPTIMISER.tiny_step
        has_settled = (
            idle and is_tiny and evaluations > OPTIMISER.patience
        )  # the first steps have yet to find their size
        if value < best:
            best = value
            best_point = raw
        arrived = any(_distance(best_point, mode) < OPTIMISER.same_mode for mode in modes)
        has_stalled = idle >= OPTIMISER.patience + (2 if value > best + 100 * tolerance else 0)
        if arrived or has_settled or has_stalled or math.isinf(best):
            raise _Stalled
        # A failed factorisation looks like a somewhat worse point, so that the line search backs off.
        return min(value, best + 1 + abs(best))

    with suppress(_Stalled):
        lbfgs([point], iterations).step(closure)
    assign(parameters, best_point)
    return best


def _with_likely_periods(gp: Marginal, part: Any, points: list[Tensor]) -> list[Tensor]:
    """Some starting points again with each period that the data suggests. The likelihood has a narrow mode at each."""
    features = gp.training_features()[0].detach()
    parameters = hyperparameters(gp)
    found = []
    features = features if part.active_dims is None else features[:, part.active_dims]
    # The cosine kernel's period is half of the function's.
    periods = likely_periods(features, torch.where(gp.y.isnan(), gp.y.nanmean(0), gp.y)) / (
        2 if isinstance(part, gpytorch.kernels.CosineKernel) else 1
    )
    shape = part.period_length.shape
    for period, point in product(periods if shape.numel() == periods.shape[1] else periods.reshape(-1, 1), points[:5]):
        assign(parameters, point)
        part.period_length = nearest_allowed(part, "period_length", period.expand(shape))
        found.append(flatten(parameters))
    return found


def ranked_starts(gp: Marginal, grid: Sequence[tuple[float, float]] = GRID) -> list[Tensor]:
    """The current hyperparameters and those of a coarse grid that can be factorised, best first."""
    parameters = hyperparameters(gp)
    points = [flatten(parameters)]
    free_range = all(part.raw_lengthscale.requires_grad for part in gp.ranged_kernels())
    for multiple, nugget in grid:
        if free_range and len(gp.spans):
            gp.set_lengthscale(multiple * nonzero(gp.spans) * math.sqrt(len(gp.spans) / 2))
        if gp.raw_nugget.requires_grad:
            assign([gp.raw_nugget], gp.x.new_tensor([math.log(nugget)]))
        if not (torch.stack(points) == flatten(parameters)).all(1).any():
            points.append(flatten(parameters))
    for part in (part for part in gp.covar_module.modules() if isinstance(part, PERIODIC)):
        points += _with_likely_periods(gp, part, points) if part.raw_period_length.requires_grad else []
    scored = []
    for point in points:
        assign(parameters, point)
        with suppress(NumericalError), torch.no_grad():
            value = gp.loss().item()
            if math.isfinite(value):
                scored.append((value, point))
    if not scored:
        raise NumericalError(
            "The correlation matrix could not be factorised at any starting point, as happens with duplicate "
            "inputs and no nugget. Raise the nugget, or leave it to be estimated (nugget=None)."
        )
    return [point for _, point in sorted(scored, key=lambda pair: pair[0])]


def fit(
    gp: Marginal, starts: int, iterations: int, *, nats: float = 1e-3, grid: Sequence[tuple[float, float]] = GRID
) -> None:
    """Maximise the marginal posterior. If that fails or is interrupted, the parameters stay as they were.

    Args:
        nats: gains in log posterior below this count as no progress.
    """
    if not free_parameters(gp) or not len(gp.active):
        return
    parameters = hyperparameters(gp)
    with restoring(free_parameters(gp)), evaluating(gp):
        if networks(gp):
            if parameters:
                assign(parameters, ranked_starts(gp, grid)[0])
            train_networks(gp, iterations)
            starts = 1
            grid = ()
        if parameters:
            results: list[tuple[float, Tensor]] = []
            tolerance = nats / (len(gp.x) * len(gp.active))
            floor = float(gp.raw_nugget_constraint.lower_bound) if gp.raw_nugget.requires_grad else None
            for point in progress(ranked_starts(gp, grid)[:starts], "Fitting"):
                assign(parameters, point)
                modes = [mode for _, mode in results]
                value = minimise(gp.loss, parameters, iterations, tolerance, modes, Coordinates(floor))
                results.append((value, flatten(parameters)))
            assign(parameters, min(results, key=lambda result: result[0])[1])
    warn_of_collapse(gp)


def adam(gp: Marginal, learning_rate: float = 0.01, weight_decay: float = WEIGHT_DECAY) -> torch.optim.AdamW:
    """Adam for all free parameters. Log hyperparameters have further to go than weights, and take longer steps."""
    decayed = set() if gp.feature_map is None else {p for p in gp.feature_map.parameters() if p.ndim > 1}
    groups: list[dict[str, Any]] = [
        {"params": [p], "weight_decay": weight_decay * math.sqrt(p[0].numel()) if p in decayed else 0.0}
        for p in networks(gp)
    ]
    groups.append({"params": hyperparameters(gp), "lr": 5 * learning_rate})
    return torch.optim.AdamW([group for group in groups if group["params"]], lr=learning_rate, weight_decay=0.0)


def learning_rate_decay(step: int) -> float:
    """The share of the learning rate at a full-batch step. At a constant rate the weights never settle."""
    return 1 / (1 + max(0, step - 100) / 50)


def train_networks(gp: Marginal, steps: int) -> None:
    """Adam on networks and hyperparameters together, ending at the best point seen."""
    parameters = free_parameters(gp)
    optimiser = adam(gp)
    best = math.inf
    best_point = flatten(parameters)
    gp.train()
    try:
        with seeded(0, gp.x.device), torch.enable_grad():
            for step in progress(range(steps), "Training"):
                optimiser.zero_grad()
                for group in optimiser.param_groups:
                    group["lr"] *= learning_rate_decay(step) / learning_rate_decay(step - 1)
                loss = gp.x.new_tensor(math.inf)
                with suppress(NumericalError):
                    loss = gp.loss()
                value = loss.item()
                if math.isfinite(value):
                    if value < best:
                        best = value
                        best_point = flatten(parameters)
                    loss.backward()
                    optimiser.step()
                else:
                    assign(parameters, best_point)
                    for group in optimiser.param_groups:
                        group["lr"] /= 2
    finally:
        optimiser.zero_grad()
        gp.eval()
    assign(parameters, best_point)


def warn_of_collapse(gp: Marginal) -> None:
    """Warn if the feature map has lost dimensions, or sends distinct inputs to one point."""
    if gp.feature_map is None:
        return
    with torch.no_grad(), evaluating(gp):
        features = gp.training_features()[0]
    variances = torch.linalg.svdvals(features).square() / len(features)
    rank = int((variances > 1e-4).sum())
    expected = min(*features.shape, gp.x.shape[1], len(features) - 1)
    distinct = len(features.round(decimals=6).unique(dim=0))
    inputs = len(gp.x.unique(dim=0))
    if rank < expected or distinct < inputs / 2:
        warn(
            f"Feature collapse: the {features.shape[1]} features span {rank} dimension(s), and {inputs} distinct "
            f"inputs map to {distinct} point(s). Intervals will be too narrow away from the data. "
            "Use fewer features, a lower learning rate or an activation that does not saturate."
        )
