"""A Pyro model's negative log density, as a function of a batch of unconstrained vectors."""

import math
from collections.abc import Callable
from typing import Any

import torch
from pyro import poutine
from pyro.distributions.util import scale_and_mask
from pyro.infer.autoguide import init_to_feasible
from pyro.infer.autoguide.initialization import InitMessenger
from pyro.poutine.messenger import Messenger
from pyro.poutine.util import site_is_subsample
from torch import Tensor
from torch.distributions import biject_to, constraints

from ..support.errors import InputError
from ..support.operators import first_order
from .batching import can_vectorise, isolated, map_draws, unvalidated
from .diagnostics import Sites

Model = Callable[[], Any]
#: What Pyro records of one site.
Site = dict[str, Any]
#: A batch is cut into parts whose sites hold about this many values.
BATCH_VALUES = 2**20


def trace_sites(model: Model) -> tuple[dict[str, Site], Any]:
    """Run a model, and return its sample sites by name, with what it returned."""
    nodes: Any = poutine.trace(model).get_trace().nodes
    sites = {name: site for name, site in nodes.items() if site["type"] == "sample" and not site_is_subsample(site)}
    return sites, nodes["_RETURN"]["value"]


def is_deterministic(site: Site) -> bool:
    """Whether `pyro.deterministic` made the site."""
    return bool(site["infer"].get("_deterministic"))


def log_density(site: Site) -> Tensor:
    """Return the whole log density of a site's value."""
    terms: Tensor = scale_and_mask(site["fn"].log_prob(site["value"]), site["scale"], site["mask"])
    return terms.double().sum()


def starting_at(start: Sites) -> Callable[..., Any]:
    """Make a Pyro strategy that starts sites at these values. Entries that a prior rules out start just inside it."""

    def strategy(site: Site) -> Any:
        support = site["fn"].support
        if support.is_discrete:
            raise InputError(
                f"The site {site['name']!r} is discrete, and only continuous ones can be inferred. Sum it out, for "
                "example with MixtureSameFamily."
            )
        feasible = init_to_feasible(site)
        if site["name"] not in start or start[site["name"]].shape != feasible.shape:
            return feasible
        value = start[site["name"]].to(feasible)
        while isinstance(support, constraints.independent):
            support = support.base_constraint
        if not support.event_dim:
            lower = getattr(support, "lower_bound", -math.inf)
            upper = getattr(support, "upper_bound", math.inf)
            margin = torch.as_tensor(upper - lower).to(value).clamp_max(1) / 100
            value = value.clamp(lower + margin, upper - margin)
        usable = site["fn"].support.check(value).all() and biject_to(site["fn"].support).inv(value).isfinite().all()
        return value if usable else feasible

    return strategy


class _Constrain(Messenger):
    """Give each latent site the value that its support's bijection makes of an unconstrained one."""

    def __init__(self, free: Sites) -> None:
        super().__init__()
        self.free = free
        self.log_jacobians: list[Tensor] = []

    def _pyro_sample(self, msg: Any) -> None:
        if msg["name"] in self.free:
            bijection = biject_to(msg["fn"].support)
            msg["value"] = bijection(self.free[msg["name"]])
            self.log_jacobians.append(bijection.log_abs_det_jacobian(self.free[msg["name"]], msg["value"]).sum())


class Potential:
    """Minus the log joint density of a model, with its latent sites unconstrained and joined into one vector.

    Attributes:
        start: (size,) the vector at which inference begins.
        latent: the names of the sites in it.
        is_vectorised: whether the model runs under `vmap`. If not, it is called once for each point.
    """

    def __init__(self, model: Model, start: Sites, device: torch.device) -> None:
        self.model = model
        self.device = device
        with isolated(0, device), torch.no_grad():
            sites, _ = trace_sites(InitMessenger(starting_at(start))(model))
            self._free = {
                name: biject_to(site["fn"].support).inv(site["value"])
                for name, site in sites.items()
                if not site["is_observed"]
            }
            self.latent = list(self._free)
            self.start = torch.cat([value.flatten().to(device, torch.float64) for value in self._free.values()])
            self._batch = max(2, BATCH_VALUES // sum(site["value"].numel() for site in sites.values()))
            with unvalidated():
                self.is_vectorised = can_vectorise(self._energy, self.start.expand(2, -1))

    def _trace(self, point: Tensor) -> tuple[dict[str, Site], list[Tensor]]:
        parts = point.split([value.numel() for value in self._free.values()])
        shaped = zip(self._free.items(), parts, strict=True)
        constrain = _Constrain({name: part.reshape(like.shape).to(like.dtype) for (name, like), part in shaped})
        return trace_sites(constrain(self.model))[0], constrain.log_jacobians

    def _energy(self, point: Tensor) -> Tensor:
        sites, log_jacobians = self._trace(point)
        terms = [log_density(site) for site in sites.values() if not is_deterministic(site)]
        return -sum(terms + log_jacobians, point.new_zeros(()))

    def _values(self, point: Tensor) -> Sites:
        sites = self._trace(point)[0].items()
        return {name: site["value"] for name, site in sites if not site["is_observed"] or is_deterministic(site)}

    def _map(self, function: Callable[[Tensor], Any], points: Tensor) -> Any:
        with isolated(0, self.device), unvalidated(), first_order():
            return map_draws(function, points, vectorised=self.is_vectorised)

    @torch.no_grad()
    def energies(self, points: Tensor) -> Tensor:
        """Evaluate the potential at (point, size) vectors."""
        return torch.cat([self._map(self._energy, part) for part in points.split(self._batch)])

    @torch.enable_grad()
    def with_gradients(self, points: Tensor) -> tuple[Tensor, Tensor]:
        """Return the (point,) potential and its (point, size) gradient."""
        energies = []
        gradients = []
        for part in points.split(self._batch):
            leaf = part.detach().requires_grad_()
            energy = self._map(self._energy, leaf)
            gradients.append(torch.autograd.grad(energy.sum(), leaf)[0])
            energies.append(energy.detach())
        return torch.cat(energies), torch.cat(gradients)

    @torch.no_grad()
    def sites(self, points: Tensor) -> Sites:
        """Return every latent and deterministic site at some vectors, each (point, ...)."""
        parts = [self._map(self._values, part) for part in points.split(self._batch)]
        return {name: torch.cat([part[name] for part in parts]) for name in parts[0]}
