"""A fitted system as a Pyro model."""

from typing import Any

import pyro
import pyro.distributions as dist
import torch
from torch import Tensor

from .priors import Given, Sites
from .process import PhysicsProcess
from .readings import Readings
from .relevance import OFF
from .system import Draw, rows_as_points


def _sample_sites(sites: Sites, given: Given | None = None, runs: tuple[int, ...] = ()) -> dict[str, Tensor]:
    """Sample each site. With `runs`, its value has an axis for them, behind any batch axes."""
    found = {}
    for name, prior, p in sites.conditional_priors(given):
        shape = (*runs, *sites.shapes[name])
        if isinstance(prior, Tensor):
            found[name] = p[name] = prior.expand(torch.broadcast_shapes(prior.shape, shape))
            continue
        own = shape[: len(shape) - len(prior.event_shape)]
        whole: Any = prior.expand(torch.broadcast_shapes(prior.batch_shape, own))
        found[name] = p[name] = pyro.sample(name, dist.Independent(whole, len(own)) if own else whole)
    return found


def _by_run(values: dict[str, Tensor], sites: Sites, runs: int) -> dict[str, Tensor]:
    """Give shared values an axis for the runs."""
    found = {}
    for name, value in values.items():
        axis = value.ndim - len(sites.shapes[name])
        found[name] = value.unsqueeze(axis).expand(*value.shape[:axis], runs, *value.shape[axis:])
    return found


class _Record(dist.TorchDistribution):
    """All the readings as one event, of a shape that the user knows. Gaps count for nothing."""

    def __init__(self, readings: Readings, is_seen: Tensor, batch: torch.Size) -> None:
        self.readings = readings
        self.is_seen = is_seen
        super().__init__(batch, is_seen.shape, validate_args=False)

    @property
    def arg_constraints(self) -> dict[str, Any]:
        return {}

    @property
    def support(self) -> Any:
        return dist.constraints.independent(dist.constraints.real, len(self.event_shape))

    def sample(self, sample_shape: Any = ()) -> Tensor:
        draws = [self.readings.draw() for _ in range(torch.Size(sample_shape).numel())]
        return torch.stack(draws).reshape(self.shape(sample_shape))

    def log_prob(self, value: Tensor) -> Tensor:
        rows = self.readings.shown.shape[1:]
        value = value.expand(self.shape()).reshape(-1, *rows)
        return self.readings.log_prob(value, self.is_seen.reshape(rows)).sum(1).reshape(self.batch_shape)


def pyro_model(fitted: PhysicsProcess, observe: bool) -> Tensor:
    """Sample a fitted system's parameters, first states and noise as Pyro sites, and observe its rows."""
    system = fitted.system
    problem = fitted.problem()
    y, u = problem.side_by_side
    runs = problem.runs
    p = _by_run(_sample_sites(system.shared), system.shared, runs)
    p |= _sample_sites(system.per_run, Given(p), (runs,))
    shapes = system.shared.shapes | system.per_run.shapes
    batch = torch.broadcast_shapes(*(x.shape[: x.ndim - len(shapes[name]) - 1] for name, x in p.items()))
    first_inputs = system.drive.own_inputs(u[:, 0]).expand(*batch, runs, -1)
    if runs > 1:
        initial = _sample_sites(system.initial, Given(p, first_inputs), (runs,))["initial"]
    else:
        alone = {name: x.squeeze(-len(shapes[name]) - 1) for name, x in p.items()}
        initial = _sample_sites(system.initial, Given(alone, first_inputs[..., 0, :]))["initial"][..., None, :]
    noise = _sample_sites(system.noise).get("noise", y.new_zeros(0))[..., None, :]
    weights = fitted.prior.new_zeros(1, len(fitted.prior))
    used = (fitted.prior > OFF).nonzero()[:, 0]
    if len(used):
        drawn = pyro.sample("discrepancy", dist.Normal(0.0, fitted.prior[used].sqrt()).to_event(1))
        weights = drawn.new_zeros(*drawn.shape[:-1], 1, len(fitted.prior)).index_copy(-1, used, drawn[..., None, :])
    batch = torch.broadcast_shapes(batch, *(value.shape[:-2] for value in (initial, noise, weights)))

    def flat(value: Tensor, shape: tuple[int, ...]) -> Tensor:
        """Merge a value's batch axes, and give it an entry of this shape for each run."""
        return value.expand(*batch, runs, *shape).reshape(batch.numel(), runs, *shape)

    disturbances = None
    if not fitted.is_exact:
        variance = (fitted.process * system.drive.length(u[:, :-1])).expand(runs, u.shape[1] - 1, -1)
        white = pyro.sample("disturbances", dist.Normal(torch.zeros_like(variance), 1.0).to_event(3))
        batch = torch.broadcast_shapes(batch, white.shape[:-3])
        disturbances = flat(white * variance.sqrt(), variance.shape[1:])
    initial = flat(initial, initial.shape[-1:])
    values = [flat(x, shapes[name]).reshape(*initial.shape[:2], -1) for name, x in p.items()]
    weights = flat(weights, weights.shape[-1:])[:, 0].unflatten(1, (system.states, system.features))
    draw = Draw(torch.cat([initial[..., :0], *values], 2), system.coefficients(weights))
    paths = system.paths(initial, u, draw, disturbances)
    readings = system.readings(*rows_as_points(paths, u, draw), flat(noise, noise.shape[-1:])[:, :1])
    is_seen, filled = (part if runs > 1 else part[0] for part in (~y.isnan(), problem.filled))
    return pyro.sample("y", _Record(readings, is_seen, batch), obs=filled if observe else None)
