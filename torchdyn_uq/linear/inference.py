"""NUTS and SVI on a Pyro model, without touching Pyro's or torch's global state."""

import sys
from collections.abc import Callable
from typing import Any

import pyro
import torch
from pyro import poutine
from pyro.infer import MCMC, NUTS, Trace_ELBO
from pyro.infer.autoguide import AutoMultivariateNormal, init_to_feasible, init_to_value
from pyro.infer.mcmc.util import initialize_model
from pyro.ops.stats import effective_sample_size, split_gelman_rubin
from torch import Tensor

from ..gp.fitting import minimise
from ..support.errors import NumericalError, warn
from ..support.progress import progress
from ..support.random import seeded

Model = Callable[[], Any]
Sites = dict[str, Tensor]
REPORTED = ("A", "B", "Sigma", "noise")


def _reported(model: Model, draws: list[Sites]) -> Sites:
    """The sites in `REPORTED`, sampled or deterministic, for each draw of the latent sites."""
    with torch.no_grad():
        traces: list[Any] = [poutine.trace(poutine.condition(model, draw)).get_trace().nodes for draw in draws]
    return {name: torch.stack([t[name]["value"] for t in traces]) for name in REPORTED if name in traces[0]}


def _starting_at(start: Sites) -> Callable[..., Any]:
    """Pyro's strategy that starts these sites at these values, and the others anywhere feasible."""
    strategy: Callable[..., Any] = init_to_value(values=start, fallback=init_to_feasible)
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
    """Draws of all chains, end to end, with the worst R-hat and effective sample size, and the divergences."""
    runs, divergences = [], 0
    for chain in range(chains):
        kernel = NUTS(model, init_strategy=_starting_at(start), max_tree_depth=7, target_accept_prob=0.85)
        sampler = MCMC(kernel, -(-draws // chains), warmup, disable_progbar=not sys.stderr.isatty())
        with seeded(seed * 1000 + chain, start["A"].device), torch.enable_grad():
            sampler.run()
            samples = sampler.get_samples()
            rows = [dict(zip(samples, values, strict=True)) for values in zip(*samples.values(), strict=True)]
            runs.append(_reported(model, rows))
        divergences += len(sampler.diagnostics()["divergences"]["chain 0"])
    grouped = {name: torch.stack([run[name] for run in runs]) for name in runs[0]}
    values = torch.cat([value.flatten(2) for value in grouped.values()], 2)
    values = values[..., values.flatten(0, 1).std(0) > 0].cpu()
    found = {
        "r_hat": float(split_gelman_rubin(values).max()),
        "effective_sample_size": float(effective_sample_size(values).abs().min()),
        "divergences": divergences,
    }
    if divergences or not found["r_hat"] < 1.05:
        warn(
            f"NUTS may not have converged: R-hat is {found['r_hat']:.3f}, with {divergences} divergence(s). "
            "Raise warmup and num_draws, or lower the rank."
        )
    return {name: value.flatten(0, 1) for name, value in grouped.items()}, found


class Variational(torch.nn.Module):
    """A Gaussian guide whose parameters live in this module, and not in Pyro's global store."""

    model: Model

    def __init__(self, model: Model, start: Sites, seed: int) -> None:
        super().__init__()
        self.__dict__["model"] = model
        self.guide = AutoMultivariateNormal(lambda: model(), init_loc_fn=_starting_at(start), init_scale=0.3)
        with pyro.get_param_store().scope(), seeded(seed, start["A"].device), torch.enable_grad():
            self.guide()

    def loss(self, seed: int) -> Tensor:
        """A one-draw estimate of minus the evidence lower bound."""
        with pyro.get_param_store().scope(), seeded(seed, self.guide.loc.device):
            loss: Tensor = Trace_ELBO().differentiable_loss(self.model, self.guide)
        if not loss.isfinite():
            raise NumericalError("SVI diverged. Lower the learning rate or the rank, or use inference='nuts'.")
        return loss

    def optimise(self, steps: int, seed: int) -> None:
        """Adam with a cosine schedule."""
        optimiser = torch.optim.Adam(self.parameters(), lr=0.05, betas=(0.9, 0.98))
        schedule = torch.optim.lr_scheduler.CosineAnnealingLR(optimiser, steps)
        with torch.enable_grad():
            for step in progress(range(steps), "Training"):
                optimiser.zero_grad()
                self.loss(seed * steps + step).backward()
                optimiser.step()
                schedule.step()

    def sample(self, draws: int, seed: int) -> Sites:
        """Draws from the guide."""
        with pyro.get_param_store().scope(), seeded(seed, self.guide.loc.device), torch.no_grad():
            return _reported(self.model, [self.guide() for _ in range(draws)])
