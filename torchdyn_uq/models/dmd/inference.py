"""NUTS and SVI on a Pyro model, without touching Pyro's or torch's global state."""

import math
import sys
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager
from typing import Any

import pyro
import torch
from pyro import poutine
from pyro.infer import MCMC, NUTS, Trace_ELBO
from pyro.infer.autoguide import AutoMultivariateNormal, init_to_feasible
from pyro.infer.mcmc.util import initialize_model
from pyro.poutine.util import site_is_subsample
from torch import Tensor, nn
from torch.distributions import biject_to, constraints, transform_to

from ...gp.fitting import minimise
from ...inference.diagnostics import Sites, diagnose
from ...support.errors import NumericalError
from ...support.progress import progress
from ...support.random import derived_seed, seeded

Model = Callable[[], Any]
#: Sites that are the data, or only a device for sampling.
UNREPORTED = ("next", "A_white")


@contextmanager
def isolated(seed: int, device: torch.device) -> Iterator[None]:
    """Run Pyro with seeded generators and a parameter store of its own, while our other threads wait."""
    with seeded(seed, device), pyro.get_param_store().scope():
        yield


def _reported(model: Model, draws: list[Sites]) -> Sites:
    """Every latent or deterministic site, for each draw of the latent ones."""
    with torch.no_grad():
        traces: list[Any] = [poutine.trace(poutine.condition(model, draw)).get_trace().nodes for draw in draws]
    sites = (name for name, site in traces[0].items() if site["type"] == "sample" and not site_is_subsample(site))
    names = [name for name in sites if name in draws[0] or traces[0][name]["infer"].get("_deterministic")]
    return {name: torch.stack([t[name]["value"] for t in traces]) for name in names if name not in UNREPORTED}


def _starting_at(start: Sites) -> Callable[..., Any]:
    """A strategy of Pyro's that starts sites at these values. Entries that a prior rules out start just inside it."""

    def strategy(site: dict[str, Any]) -> Any:
        feasible = init_to_feasible(site)
        support = site["fn"].support
        if site["name"] not in start or start[site["name"]].shape != feasible.shape:
            return feasible
        value = start[site["name"]].to(feasible)
        while isinstance(support, constraints.independent):
            support = support.base_constraint
        if not support.event_dim:
            lower, upper = (
                getattr(support, end, sign * math.inf) for end, sign in (("lower_bound", -1), ("upper_bound", 1))
            )
            margin = torch.as_tensor(upper - lower).to(value).clamp_max(1) / 100
            value = value.clamp(lower + margin, upper - margin)
        usable = site["fn"].support.check(value).all() and biject_to(site["fn"].support).inv(value).isfinite().all()
        return value if usable else feasible

    return strategy


def climb(model: Model, start: Sites) -> Sites:
    """Values of the latent sites near the posterior mode, by a short run of L-BFGS."""
    with seeded(0, start["A"].device), torch.enable_grad():
        values, potential, bijections, _ = initialize_model(model, init_strategy=_starting_at(start))
        free = {name: value.detach().clone().requires_grad_() for name, value in values.items()}
        minimise(lambda: potential(free), list(free.values()), 60, 0.01)
    return {name: bijections[name].inv(value.detach()) for name, value in free.items()}


def run_nuts(
    model: Model, start: Sites, draws: int, warmup: int, chains: int, seed: int
) -> tuple[Sites, dict[str, float]]:
    """See `diagnose`."""
    runs = []
    divergences = 0
    for chain in range(chains):
        kernel = NUTS(model, init_strategy=_starting_at(start), max_tree_depth=7, target_accept_prob=0.85)
        sampler = MCMC(kernel, -(-draws // chains), warmup, disable_progbar=not sys.stderr.isatty())
        with isolated(derived_seed(seed, "chain", chain), start["A"].device), torch.enable_grad():
            sampler.run()
            samples = sampler.get_samples()
            rows = [dict(zip(samples, values, strict=True)) for values in zip(*samples.values(), strict=True)]
            runs.append(_reported(model, rows))
        divergences += len(sampler.diagnostics()["divergences"]["chain 0"])
    return diagnose({name: torch.stack([run[name] for run in runs]) for name in runs[0]}, divergences)


class Variational(nn.Module):
    """A Gaussian guide and the model's own parameters. They live in this module, and not in Pyro's global store.

    Args:
        own: parameters that the model reads directly. They are trained in place.
    """

    raw: Model

    def __init__(self, model: Model, start: Sites, seed: int, own: Iterable[nn.Parameter] = ()) -> None:
        super().__init__()
        with isolated(seed, start["A"].device), torch.enable_grad():
            found: Any = poutine.trace(model, param_only=True).get_trace().nodes
            sites = {name: site for name, site in found.items() if site["type"] == "param"}
            direct = {name: site["value"] for name, site in sites.items() if isinstance(site["value"], nn.Parameter)}
            self.maps = {
                name: transform_to(site["kwargs"].get("constraint", constraints.real))
                for name, site in sites.items()
                if name not in direct
            }
            self.free = nn.ParameterList(
                inward.inv(sites[name]["value"]).detach().clone() for name, inward in self.maps.items()
            )
            self.own = nn.ParameterList(dict.fromkeys([*own, *direct.values()]))
            self.__dict__["raw"] = model
            self.start = start
            self.guide = AutoMultivariateNormal(lambda: self.model(), init_loc_fn=_starting_at(start), init_scale=0.3)
            self.guide()

    def learned(self) -> Sites:
        """The value of each `pyro.param` site."""
        return {name: inward(value) for (name, inward), value in zip(self.maps.items(), self.free, strict=True)}

    def model(self) -> Any:
        """The model at those values."""
        return poutine.substitute(self.raw, self.learned())() if self.maps else self.raw()

    def loss(self, seed: int) -> Tensor:
        """A one-draw estimate of minus the evidence lower bound."""
        with isolated(seed, self.guide.loc.device):
            loss: Tensor = Trace_ELBO().differentiable_loss(self.model, self.guide)
        if not loss.isfinite():
            raise NumericalError("SVI diverged. Lower the learning rate or the rank, or use inference='nuts'.")
        return loss

    def optimise(self, steps: int, seed: int) -> None:
        """Adam with a cosine schedule."""
        optimiser = torch.optim.Adam([p for p in self.parameters() if p.requires_grad], lr=0.05, betas=(0.9, 0.98))
        schedule = torch.optim.lr_scheduler.CosineAnnealingLR(optimiser, steps)
        with torch.enable_grad():
            for step in progress(range(steps), "Training"):
                self.loss(derived_seed(seed, "step", step)).backward()
                optimiser.step()
                optimiser.zero_grad()
                schedule.step()

    def sample(self, draws: int, seed: int) -> Sites:
        """Draws from the guide."""
        with isolated(seed, self.guide.loc.device), torch.no_grad():
            return _reported(self.model, [self.guide() for _ in range(draws)])
