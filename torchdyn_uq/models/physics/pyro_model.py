"""A fitted system as a Pyro model."""

from typing import Any

import pyro
import pyro.distributions as dist
import torch
from torch import Tensor

from .priors import Sites, shape_of
from .process import PhysicsProcess
from .relevance import OFF
from .sampling import side_by_side
from .system import Draw


def _sample_sites(sites: Sites, runs: tuple[int, ...] = ()) -> list[Tensor]:
    """Each site, flat behind its batch axes and any axis of runs."""
    found = []
    for name, prior in sites.priors.items():
        whole: Any = prior.expand((*runs, *prior.batch_shape))
        value = pyro.sample(name, dist.Independent(whole, len(whole.batch_shape)) if whole.batch_shape else whole)
        found.append(value.reshape(*value.shape[: value.ndim - len(shape_of(prior))], -1))
    return found


def pyro_model(fitted: PhysicsProcess, observe: bool) -> Tensor:
    """Sample a fitted system's parameters, first states and noise as Pyro sites, and observe its rows."""
    system = fitted.system
    problem = fitted.problem()
    y, controls = side_by_side(problem)
    runs = (problem.runs,)
    shared = [value[..., None, :] for value in _sample_sites(system.shared)]
    own = _sample_sites(system.per_run, runs)
    (initial,) = _sample_sites(system.initial, runs if problem.runs > 1 else ())
    initial = initial if problem.runs > 1 else initial[..., None, :]
    (noise,) = _sample_sites(system.noise)
    weights = fitted.prior.new_zeros(1, len(fitted.prior))
    used = (fitted.prior > OFF).nonzero()[:, 0]
    if len(used):
        drawn = pyro.sample("discrepancy", dist.Normal(0.0, fitted.prior[used].sqrt()).to_event(1))
        weights = drawn.new_zeros(*drawn.shape[:-1], 1, len(fitted.prior)).index_copy(-1, used, drawn[..., None, :])
    batch = torch.broadcast_shapes(*(value.shape[:-2] for value in (*shared, *own, initial, weights)))

    def flat(value: Tensor, axes: int = 2) -> Tensor:
        """With its batch axes as one, and with an entry for each run."""
        shape = (problem.runs, *value.shape[value.ndim - axes + 1 :])
        return value.expand(*batch, *shape).reshape(batch.numel(), *shape)

    disturbances = None
    if not fitted.is_exact:
        variance = fitted.process * (controls[..., -1:] if system.timed else controls.new_ones(*controls.shape[:2], 1))
        white = pyro.sample("disturbances", dist.Normal(torch.zeros_like(variance), 1.0).to_event(3))
        batch = torch.broadcast_shapes(batch, white.shape[:-3])
        disturbances = flat(white * variance.sqrt(), 3)
    values = torch.cat([flat(initial)[..., :0], *map(flat, (*shared, *own))], 2)
    coefficients = system.coefficients(flat(weights)[:, 0].unflatten(1, (system.states, system.features)))
    shown = system.run(flat(initial), controls, Draw(values, coefficients), disturbances).reshape(*batch, *y.shape)
    if problem.runs == 1:
        shown = shown[..., 0, :, :]
        y = y[0]
    sd = noise.reshape(*noise.shape[:-1], *[1] * (y.ndim - 1), -1)
    sensors = dist.Normal(shown, sd, validate_args=False)  # NUTS takes a run that blows up as a divergence
    return pyro.sample("y", sensors.mask(~y.isnan()).to_event(y.ndim), obs=y.nan_to_num() if observe else None)
