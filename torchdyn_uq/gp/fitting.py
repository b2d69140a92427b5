"""Estimation of hyperparameters and networks, with several starts and rollback."""

import math
from collections.abc import Sequence
from contextlib import suppress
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
from ..support.threads import own_threads
from .limits import PERIODIC, likely_periods, nearest_allowed
from .marginal import Marginal
from .optimiser import Coordinates, Mode, assign, flatten, minimise, restoring

#: The starting grid: lengthscales as multiples of the inputs' extent, each with a nugget.
GRID = ((0.1, 1e-2), (0.5, 1e-1), (0.5, 1e-5), (2.0, 1e-3), (2.0, 1e-9), (10.0, 1e-7), (10.0, 1e-13))
QUICK_GRID: Sequence[tuple[float, float]] = ((0.5, 1e-1), (1.0, 1e-3), (2.0, 1e-7), (4.0, 1e-11))
#: Decay holds a feature map's weights under 1 / (this · √fan-in), so that it cannot memorise the noise.
WEIGHT_DECAY = 0.4
#: With up to so many points and outputs, torch's factorisations gain less from threads than our compiled loops do.
SMALL_SIZE = 700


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


def copy_hyperparameters(source: Marginal, target: Marginal) -> bool:
    """Start `target` where `source` ended, if they have hyperparameters of the same shapes."""
    given = hyperparameters(source)
    wanted = hyperparameters(target)
    alike = bool(wanted) and [p.shape for p in given] == [p.shape for p in wanted]
    if alike:
        assign(wanted, flatten(given))
    return alike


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


def _shares_out(gp: Marginal) -> bool:
    """Whether our compiled loops take the threads. A user's kernel or network runs in torch, and keeps them."""
    return gp.x.is_cpu and max(gp.y.shape) <= SMALL_SIZE and gp.is_thread_safe() and not networks(gp)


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
    with restoring(free_parameters(gp)), evaluating(gp), own_threads(_shares_out(gp)):
        if networks(gp):
            if parameters:
                assign(parameters, ranked_starts(gp, grid)[0])
            train_networks(gp, iterations)
            starts = 1
            grid = ()
        if parameters:
            modes: list[Mode] = []
            tolerance = nats / (len(gp.x) * len(gp.active))
            floor = float(gp.raw_nugget_constraint.lower_bound) if gp.raw_nugget.requires_grad else None
            for point in progress(ranked_starts(gp, grid)[:starts], "Fitting"):
                assign(parameters, point)
                value = minimise(gp.loss, parameters, iterations, tolerance, modes, Coordinates(floor or None))
                modes.append(Mode(value, flatten(parameters).cpu()))
            assign(parameters, min(modes, key=lambda mode: mode.loss).point)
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
