"""Pyro's own NUTS and SVI on a model, without touching Pyro's or torch's global state."""

import sys
from collections.abc import Iterable
from typing import Any

import pyro.distributions as dist
import torch
from pyro import poutine
from pyro.infer import MCMC, NUTS, Trace_ELBO
from pyro.infer.autoguide import AutoMultivariateNormal
from pyro.infer.mcmc.util import initialize_model
from torch import Tensor, nn
from torch.distributions import constraints, transform_to

from ...gp.optimiser import minimise
from ...inference.batching import isolated
from ...inference.diagnostics import Sites
from ...inference.potential import Model, Potential, is_deterministic, starting_at, trace_sites
from ...inference.variational import Gaussian, NaturalGradient
from ...support.divergence import DivergenceWatch
from ...support.operators import first_order
from ...support.progress import progress
from ...support.random import RandomSource, derived_seed, seeded

#: While a model's parameters are trained, its guide is aligned with the posterior so many times, by so many steps.
ALIGNMENTS = 8
ALIGNING_STEPS = 40


def climb(model: Model, start: Sites) -> Sites:
    """Find values of the latent sites near the posterior mode, by a short run of L-BFGS."""
    with seeded(0, start["A"].device), torch.enable_grad(), first_order():
        values, potential, bijections, _ = initialize_model(model, init_strategy=starting_at(start))
        free = {name: value.detach().clone().requires_grad_() for name, value in values.items()}
        minimise(lambda: potential(free), list(free.values()), 60, 0.01)
    return {name: bijections[name].inv(value.detach()) for name, value in free.items()}


@torch.no_grad()
def _with_deterministic_sites(model: Model, latent: Sites) -> Sites:
    draws = (dict(zip(latent, values, strict=True)) for values in zip(*latent.values(), strict=True))
    traces = [trace_sites(poutine.condition(model, draw))[0] for draw in draws]
    names = [name for name, site in traces[0].items() if name in latent or is_deterministic(site)]
    return {name: torch.stack([trace[name]["value"] for trace in traces]) for name in names}


def run_nuts(model: Model, start: Sites, draws: int, warmup: int, chains: int, seed: int) -> tuple[Sites, int]:
    """Run one chain after another, and return their sites, (chain, draw, ...), and the number of divergences."""
    runs = []
    divergences = 0
    for chain in range(chains):
        kernel = NUTS(model, init_strategy=starting_at(start), max_tree_depth=7, target_accept_prob=0.85)
        sampler = MCMC(kernel, -(-draws // chains), warmup, disable_progbar=not sys.stderr.isatty())
        with isolated(derived_seed(seed, "chain", chain), start["A"].device), torch.enable_grad(), first_order():
            sampler.run()
            runs.append(_with_deterministic_sites(model, sampler.get_samples()))
        divergences += len(sampler.diagnostics()["divergences"]["chain 0"])
    return {name: torch.stack([run[name] for run in runs]) for name in runs[0]}, divergences


class WhitenedGuide(AutoMultivariateNormal):
    """A Gaussian guide whose parameters are relative to another Gaussian, so that one learning rate suits them all."""

    centre: Tensor
    root: Tensor

    def _setup_prototype(self, *args: Any, **kwargs: Any) -> None:
        super()._setup_prototype(*args, **kwargs)
        self.register_buffer("centre", torch.zeros_like(self.loc))
        self.register_buffer("root", torch.diag(torch.ones_like(self.loc)))

    def get_posterior(self, *args: Any, **kwargs: Any) -> Any:
        own = super().get_posterior(*args, **kwargs)
        return dist.MultivariateNormal(self.centre + self.root @ own.loc, scale_tril=self.root @ own.scale_tril)

    @torch.no_grad()
    def set_to(self, gaussian: Gaussian) -> None:
        """Become this Gaussian."""
        triangle = torch.linalg.qr(gaussian.root.mT, mode="r").R
        self.root.copy_(triangle.mT * triangle.diagonal().sign())
        self.centre.copy_(gaussian.mean)
        self.loc.zero_()
        self.scale_unconstrained.copy_(transform_to(self.scale_constraint).inv(torch.ones_like(self.loc)))
        self.scale_tril_unconstrained.zero_()

    def _load_from_state_dict(self, state: dict[str, Any], prefix: str, *arguments: Any) -> None:
        """A checkpoint without the two buffers holds the guide's parameters as they are."""
        state.setdefault(f"{prefix}centre", torch.zeros_like(self.centre))
        state.setdefault(f"{prefix}root", torch.diag(torch.ones_like(self.centre)))
        super()._load_from_state_dict(state, prefix, *arguments)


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
            self.guide = WhitenedGuide(lambda: self.model(), init_loc_fn=starting_at(start), init_scale=0.3)
            self.guide()

    def learned(self) -> Sites:
        """Return the value of each `pyro.param` site."""
        return {name: inward(value) for (name, inward), value in zip(self.maps.items(), self.free, strict=True)}

    def model(self) -> Any:
        """Run the model at those values."""
        return poutine.substitute(self.raw, self.learned())() if self.maps else self.raw()

    def potential(self) -> Potential:
        """Return the model's potential, at the parameters' values when it is called."""
        return Potential(self.model, self.start, self.start["A"].device)

    @torch.no_grad()
    def gaussian(self) -> Gaussian | None:
        """Return the guide's distribution, unless it has never been aligned."""
        if not self.guide.centre.any():
            return None
        with isolated(0, self.guide.loc.device):
            posterior = self.guide.get_posterior()
        return Gaussian(posterior.loc.double(), posterior.scale_tril.double())

    def align(self, seed: int) -> None:
        """Move the guide to the posterior by natural-gradient steps, which Adam would take far longer to do."""
        rng = RandomSource(seed, self.start["A"].device)
        self.guide.set_to(NaturalGradient().fit(self.potential(), ALIGNING_STEPS, rng, self.gaussian()).gaussian)

    def loss(self, seed: int) -> Tensor:
        """Estimate minus the evidence lower bound, from one draw."""
        with isolated(seed, self.guide.loc.device):
            loss: Tensor = Trace_ELBO().differentiable_loss(self.model, self.guide)
        return loss

    def train_parameters(self, steps: int, seed: int) -> None:
        """Train the model's parameters, if it has any, by Adam with a cosine schedule."""
        if not any(each.requires_grad for each in (*self.free, *self.own)):
            return
        optimiser = torch.optim.Adam([p for p in self.parameters() if p.requires_grad], lr=0.05, betas=(0.9, 0.98))
        schedule = torch.optim.lr_scheduler.CosineAnnealingLR(optimiser, steps)
        watch = DivergenceWatch("SVI diverged. Lower the learning rate or the rank.")
        for step in progress(range(steps), "Training"):
            if step % max(ALIGNING_STEPS, steps // ALIGNMENTS) == 0:
                watch.check()
                self.align(derived_seed(seed, "align", step))
            with torch.enable_grad():
                watch(self.loss(derived_seed(seed, "step", step))).backward()
            optimiser.step()
            optimiser.zero_grad()
            schedule.step()
        watch.check()
