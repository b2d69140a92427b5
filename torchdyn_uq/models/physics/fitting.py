"""From the user's equations and some rows to their posterior: by a search, and then Laplace or Monte Carlo."""

from __future__ import annotations

import math
from typing import TYPE_CHECKING

from torch import nn

from ...data.trajectories import Trajectories
from ...inference.diagnostics import diagnose
from ...support.errors import collecting, warn
from ...support.random import RandomSource, derived_seed
from .estimation import Estimation
from .gauss_newton import Fit
from .problem import Guess, Problem
from .process import PhysicsProcess
from .ridges import Bending
from .sampling import SequentialMonteCarlo, StudentMixture, log_posterior
from .setup import build_system
from .shooting import with_network
from .system import System

if TYPE_CHECKING:
    from .forecaster import PhysicsForecaster

#: A fit has converged if its next step is under this many posterior standard deviations, in all unknowns together.
NEAR_THE_MODE = 3.0
FEWEST_EFFECTIVE = 100


def has_networks(model: PhysicsForecaster) -> bool:
    """Whether the model has any weights to train."""
    modules = [part for part in (model.field, model.observe, model._network) if isinstance(part, nn.Module)]
    return any(parameter.requires_grad for module in modules for parameter in module.parameters())


def system_of(model: PhysicsForecaster, data: Trajectories) -> System:
    """Build the system from the model's functions and priors."""
    return build_system(data, model.field, model.observe, model.priors, model.per_run, model.initial, model.noise)


def search_parameters(model: PhysicsForecaster, data: Trajectories) -> tuple[Problem, Guess]:
    """Find the best few fits of the equations alone. Any network of the discrepancy is then added, untrained."""
    problem, fit = Estimation(model.seed).search(system_of(model, data), data)
    return problem if model._network is None else with_network(problem, fit.guess, model._network), fit.guess


def find_posterior(model: PhysicsForecaster, problem: Problem, guess: Guess) -> PhysicsProcess:
    """Find the posterior, from those fits. Networks are held."""
    estimation = Estimation(model.seed)
    if model.discrepancy is None:
        return _monte_carlo(model.seed, *estimation.exact(problem, guess))
    if model._network is None:
        problem, fit = estimation.with_gp(problem, guess[:1], model._kernel)
    else:
        problem, fit = estimation.refine_mode(problem, guess[:1])
    free = estimation.with_free_noise(problem, fit)
    return (
        _laplace(model.seed, problem, fit, "tied") if free is None else _laplace(model.seed, problem, free, "estimated")
    )


def _laplace(seed: int, problem: Problem, fit: Fit, process_noise: str = "none") -> PhysicsProcess:
    distance = math.sqrt(2 * max(float(fit.gain[0]), 0.0))
    notes = {"process noise": process_noise, "method": "laplace", "converged": distance < NEAR_THE_MODE}
    notes |= {"distance": round(distance, 2), "inflation": round(float(fit.inflation[0]), 2)}
    return PhysicsProcess.at(problem, fit, Bending(), seed, notes)


def _monte_carlo(seed: int, problem: Problem, fit: Fit) -> PhysicsProcess:
    """Sample the posterior of an exact ODE by sequential Monte Carlo, unless the record is too long for it."""
    sampler = SequentialMonteCarlo()
    sweeps = sampler.budget(problem)
    rng = RandomSource(derived_seed(seed, "particles"), problem.y.device)
    samples = sampler.sample(log_posterior(problem), StudentMixture.at_modes(fit), sweeps, rng) if sweeps else None
    if samples is None:
        if sweeps:
            warn("The sampler did not reach the posterior, as with chaos, so its Laplace approximation stands in.")
        return _laplace(seed, problem, fit)
    with collecting():  # `fit_transition` warns
        found = diagnose({"all": samples}, 0)[1]
    notes = {
        "process noise": "none",
        "method": "smc",
        "converged": found["r_hat"] < 1.05 and found["effective_sample_size"] > FEWEST_EFFECTIVE,
    }
    notes |= {name: found[name] for name in ("r_hat", "effective_sample_size")}
    return PhysicsProcess.at(problem, fit, samples, seed, notes)
