"""From the user's equations and some rows to their posterior: by sampling, or by a search and Laplace's method."""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import TYPE_CHECKING, NamedTuple

import torch
from torch import nn

from ...data.trajectories import Trajectories
from ...support.errors import NumericalError, warn
from .checks import check_functions, warn_of_wrapping
from .estimation import Estimation
from .exact import SAMPLING, can_sample, is_trusted, misfit_of, sample_exact
from .gauss_newton import Fit
from .noise import tied_process
from .problem import Guess, Problem
from .process import PhysicsProcess
from .ridges import Bending
from .setup import Specification, build_system
from .shooting import Shooting, with_network
from .system import System

if TYPE_CHECKING:
    from .forecaster import PhysicsForecaster

#: A fit has converged if its next step is under this many posterior standard deviations, in all unknowns together.
NEAR_THE_MODE = 3.0
#: Within this log evidence, another mode is a rival.
CLEAR_GAIN = 4.0
#: A discrepancy must gain more over the equations alone, since it is the best of some tens of forms.
DISCREPANCY_GAIN = 7.0
#: Noise below this share of the data's spread counts as none.
NEGLIGIBLE = 1e-4


class Start(NamedTuple):
    """The best few fits of the equations alone, and their posterior if it had to be sampled to find them."""

    problem: Problem
    guess: Guess
    sampled: PhysicsProcess | None = None


def has_networks(model: PhysicsForecaster) -> bool:
    """Say whether the model has any weights to train."""
    modules = [part for part in (model.field, model.observe, model._network) if isinstance(part, nn.Module)]
    return any(parameter.requires_grad for module in modules for parameter in module.parameters())


def system_of(model: PhysicsForecaster, data: Trajectories) -> System:
    """Build the system from the model's functions and priors."""
    return build_system(Specification._make(getattr(model, name) for name in Specification._fields), data)


def _checked_problem(model: PhysicsForecaster, data: Trajectories) -> Problem:
    system = system_of(model, data)
    warn_of_wrapping(system, data)
    some = data.select((0, Estimation.rows))
    problem = Problem.of(system, some)
    check_functions(problem, Estimation(model.seed).first_guesses(problem, some))
    return Problem.of(system, data)


def _search(model: PhysicsForecaster, problem: Problem, data: Trajectories) -> Start:
    """A hierarchy has no mode to search for, so its start is the middle of its posterior."""
    if not problem.system.is_hierarchy:
        problem, fit = Estimation(model.seed).search(problem.system, data)
        return Start(problem, fit.guess)
    sampled = sample_exact(problem, model.seed)
    if sampled is None:
        raise NumericalError("The sampler did not reach the hierarchy's posterior. Check the field, and the priors.")
    problem = sampled.problem()
    guess = sampled.centre()
    return Start(problem, replace(guess, process=tied_process(problem, guess, Estimation.rounds[-1][2])), sampled)


def _add_network(model: PhysicsForecaster, start: Start) -> Start:
    if model._network is None:
        return start
    return Start(with_network(start.problem, start.guess, model._network), start.guess)


def search_parameters(model: PhysicsForecaster, data: Trajectories) -> Start:
    """Find the best few fits of the equations alone. Any network of the discrepancy is then added, untrained."""
    return _add_network(model, _search(model, _checked_problem(model, data), data))


def fit_system(model: PhysicsForecaster, data: Trajectories) -> PhysicsProcess:
    """Find the posterior, after training any networks."""
    if has_networks(model):
        problem, guess, _ = search_parameters(model, data)
        shooting = Shooting(problem, guess[:1])
        shooting.optimise(model.seed)
        return find_posterior(model, Start(*shooting.trained()))
    problem = _checked_problem(model, data)
    if model.discrepancy is not None or problem.system.is_hierarchy or not can_sample(problem):
        return find_posterior(model, _add_network(model, _search(model, problem, data)))
    return _sample_or_search(model.seed, problem, partial(_search, model, problem, data))


def _sample_or_search(seed: int, problem: Problem, search: Callable[[], Start]) -> PhysicsProcess:
    """Sample. A doubtful sample gives way to the Laplace approximation, if a search finds a far better fit."""
    sampled = sample_exact(problem, seed)
    if sampled is not None and is_trusted(sampled):
        return sampled
    try:
        start = search()
        problem, fit = Estimation(seed).exact(start.problem, start.guess)
    except NumericalError:
        if sampled is None:
            raise
        return sampled
    if sampled is None:
        if not _is_clean(problem, fit.guess[:1]):
            warn("The sampler did not reach the posterior, as with chaos, so its Laplace approximation stands in.")
        return _laplace(seed, problem, fit)
    levels = problem.noise_level(fit.guess[:1]), problem.noise_level(sampled.centre())
    gain = float(((levels[1] / levels[0]).log() * (~problem.y.isnan()).sum(1)).sum())
    return _laplace(seed, problem, fit) if gain > CLEAR_GAIN + problem.parameters else sampled


def find_posterior(model: PhysicsForecaster, start: Start) -> PhysicsProcess:
    """Find the posterior, from some fits. Networks are held."""
    estimation = Estimation(model.seed)
    if model.discrepancy is None:
        return _exact_posterior(model, start)
    if model._network is None:
        problem, tied = estimation.with_gp(start.problem, start.guess[:1], model._kernel)
    else:
        problem, tied = estimation.refine_mode(start.problem, start.guess[:1])
    free = estimation.with_free_noise(problem, tied)
    fit = tied if free is None else free
    may_be_exact = model._network is None and not has_networks(model) and can_sample(start.problem)
    if may_be_exact and _suffice(estimation, start, fit):
        exact = _exact_posterior(model, start)
        if exact.notes["misfit"] <= SAMPLING.misfit:
            return exact
    return _laplace(model.seed, problem, fit, "tied" if free is None else "estimated")


def _suffice(estimation: Estimation, start: Start, rival: Fit) -> bool:
    """Say whether the equations alone explain the rows about as well as they do with a discrepancy."""
    try:
        exact = estimation.exact(start.problem, start.guess[:1])[1]
    except NumericalError:
        return False
    return bool(exact.evidence[0] + DISCREPANCY_GAIN > rival.evidence[0])


def _exact_posterior(model: PhysicsForecaster, start: Start) -> PhysicsProcess:
    """A trained network is too slow to sample from the prior with, and its own weights are not drawn anyway."""
    if start.sampled is not None:
        return start.sampled
    if not can_sample(start.problem) or (has_networks(model) and not start.problem.system.is_hierarchy):
        return _laplace(model.seed, *Estimation(model.seed).exact(start.problem, start.guess))
    return _sample_or_search(model.seed, start.problem, lambda: start)


def _count_modes(fit: Fit) -> int:
    """Count the distinct fits whose evidence is near that of the first."""
    evidence = fit.distinct(2 * NEAR_THE_MODE).evidence
    return int((evidence > evidence[0] - CLEAR_GAIN).sum())


def _is_clean(problem: Problem, guess: Guess) -> bool:
    """Say whether the data has next to no noise. Its residuals are then the integrator's, and show nothing."""
    return bool((problem.noise_level(guess) < NEGLIGIBLE * problem.spread).all())


def _misfit_at(problem: Problem, guess: Guess) -> float:
    errors = problem.residuals(guess)[1].masked_fill(problem.y.isnan(), torch.nan)
    return 0.0 if _is_clean(problem, guess) else misfit_of(errors / problem.sensor_variance(guess).sqrt())


def _laplace(seed: int, problem: Problem, fit: Fit, process_noise: str = "none") -> PhysicsProcess:
    distance = math.sqrt(2 * max(float(fit.gain[0]), 0.0))
    modes = _count_modes(fit)
    notes = {"process noise": process_noise, "method": "laplace", "converged": distance < NEAR_THE_MODE and modes == 1}
    notes |= {"distance": round(distance, 2), "inflation": round(float(fit.inflation[0]), 2), "modes": modes}
    if process_noise == "none":
        notes["misfit"] = _misfit_at(problem, fit.guess[:1])
    return PhysicsProcess.by_laplace(problem, fit, Bending(), seed, notes)


def warn_of_doubts(fitted: PhysicsProcess) -> None:
    """Warn if a posterior is rough or incomplete, or rests on equations that do not explain the rows."""
    notes = fitted.notes
    if notes.get("modes", 1) > 1:
        warn(f"The posterior has {notes['modes']} modes or more, and only one is drawn from. Narrow the priors to one.")
    elif not notes["converged"]:
        warn("The fit has not converged, so its posterior is rough. See diagnostics, and check the equations.")
    if notes.get("misfit", 0) > SAMPLING.misfit:
        warn(
            "The equations do not explain the data: the residuals are too large, or too like their neighbours. So the "
            "posterior is too narrow. Look for a missing term, or check the likelihood, or set discrepancy='gp'."
        )
