"""The fit of an exact ODE by sampling, and the checks that say whether to trust it."""

import math
from dataclasses import dataclass, replace

import torch
from torch import Tensor

from ...data.trajectories import thin_to
from ...inference.diagnostics import WORST_R_HAT
from ...inference.smc import SequentialMonteCarlo
from ...inference.smc_moves import Particles, Points, Tempered
from ...support.random import RandomSource, derived_seed
from .noise import exact_process
from .problem import Guess, Problem
from .process import PhysicsProcess
from .sampling import ExactPosterior
from .setup import choose_substeps, rescaled


@dataclass(frozen=True)
class SamplingPolicy:
    """Which problems are sampled, and what counts as a success.

    Attributes:
        longest, rows, unknowns: with a longer run, or more rows or unknowns than these, Laplace's approximation is good
            and far quicker.
        work: see `SequentialMonteCarlo.most_work`. A hierarchy has no other method, and so no limits.
        likelihood_factor: multiplies those four under the user's own likelihood, where the approximation is poorer.
        replicas, misfit: the residuals are judged beside so many simulated records. Their size or their correlation
            may be so many standard errors above what chance gives.
    """

    longest: int = 400
    rows: int = 1500
    unknowns: int = 60
    likelihood_factor: int = 3
    work: int = 30_000
    replicas: int = 200
    misfit: float = 3.5


SAMPLING = SamplingPolicy()


def _allowance(problem: Problem) -> int:
    return 1 if problem.system.likelihood is None else SAMPLING.likelihood_factor


def can_sample(problem: Problem) -> bool:
    """Say whether a problem is one for the sampler."""
    sizes = max(problem.lengths) / SAMPLING.longest, sum(problem.lengths) / SAMPLING.rows
    return problem.system.is_hierarchy or max(*sizes, problem.parameters / SAMPLING.unknowns) <= _allowance(problem)


def sample_exact(problem: Problem, seed: int) -> PhysicsProcess | None:
    """Sample the posterior of equations that are taken as exact. Return None if it was not reached."""
    target = ExactPosterior(problem)
    sampler = SequentialMonteCarlo(most_work=math.inf if target.is_hierarchy else SAMPLING.work * _allowance(problem))
    rng = RandomSource(derived_seed(seed, "particles"), problem.y.device)
    sampled = sampler.sample(target, rng)
    if sampled is None:
        return None
    particles = sampled.particles
    r_hat, effective = sampler.agreement(particles)
    spread = float(sampled.log_evidence.max() - sampled.log_evidence.min())
    agree = r_hat < WORST_R_HAT
    particles = particles if agree else sampler.pool(sampled, rng)
    centre, is_single = _centre(target, particles)
    notes = {
        "process noise": "none",
        "method": "smc",
        "converged": agree and sampled.has_settled and effective > sampler.fewest_effective,
        "r_hat": r_hat,
        "effective_sample_size": effective,
        "evidence spread": round(spread, 2),
        "single peak": is_single,
    }
    return _as_process(target, particles.points, centre, sampler.islands, notes, rng)


def is_trusted(fitted: PhysicsProcess) -> bool:
    """Say whether a posterior was sampled, has converged, and explains its rows."""
    return bool(fitted.ends is not None and fitted.notes["converged"] and fitted.notes["misfit"] <= SAMPLING.misfit)


def _centre(target: ExactPosterior, particles: Particles) -> tuple[Points, bool]:
    """Return the particles' mean and True, if it is as probable as they are; or else the most probable of them."""
    posterior = Tempered(target, (0, target.rows), 1.0)
    densities = posterior.log_density(particles)
    mean = Points(*(part.mean(0, keepdim=True) for part in particles.points))
    if posterior.log_density(posterior.evaluate(mean)) > densities.quantile(0.25):
        return mean, True
    return particles.take(densities.argmax()[None]).points, False


def misfit_of(scores: Tensor) -> float:
    """Say by how many standard errors some residuals are too large, or too like their neighbours.

    Args:
        scores: (run, time, column) the residuals in standard deviations, with NaN at gaps.
    """
    order = scores.isnan().byte().argsort(dim=1, stable=True)  # readings with gaps between them are neighbours
    scores = scores.take_along_dim(order, 1)
    size = (scores.square() - 1).nansum() / (2 * (~scores.isnan()).sum()).sqrt()
    products = scores[:, 1:] * scores[:, :-1] / scores.square().nanmean()
    return round(float(size.maximum(products.nansum() / (~products.isnan()).sum().clamp_min(1).sqrt())), 1)


def _misfit(target: ExactPosterior, points: Points, paths: Tensor, rng: RandomSource) -> float:
    """Judge each reading by its normal score among its simulated replicas, so that any likelihood will do."""
    y = target.problem.side_by_side[0]
    replicas = target.readings(points, paths).sample(derived_seed(rng.seed, "replicas")).unflatten(1, y.shape[:2])
    ranks = (replicas < y).sum(0) + ((replicas == y).sum(0) + 1) * rng.uniform(y.shape)
    scores = torch.special.ndtri((ranks / (len(replicas) + 1)).clamp(1e-4, 1 - 1e-4)).masked_fill(y.isnan(), torch.nan)
    return misfit_of(scores)


def _end_to_end(problem: Problem, paths: Tensor) -> Tensor:
    return torch.cat([run[:, :rows] for run, rows in zip(paths.unbind(1), problem.lengths, strict=True)], 1)


def _as_process(
    target: ExactPosterior, points: Points, centre: Points, islands: int, notes: dict[str, object], rng: RandomSource
) -> PhysicsProcess:
    """Collect the draws, the states at the runs' ends, and the steps that forecasts will need."""
    problem = target.problem
    paths = target.paths(points)
    few = thin_to(torch.arange(len(paths), device=paths.device), SAMPLING.replicas)
    misfit = _misfit(target, Points(*(part[few] for part in points)), paths[few], rng)
    notes = notes | {"misfit": misfit}

    samples = target.pack(points)
    mean = target.pack(centre)
    states = _end_to_end(problem, target.paths(centre))
    problem = replace(problem, system=rescaled(problem.system, states[0]))
    unknowns, noise = mean.tensor_split([problem.parameters], 1)
    guess = Guess(states, unknowns, noise, states[:, 0])
    process = exact_process(problem, guess)
    some = replace(
        guess, states=_end_to_end(problem, paths[few[::8]]), unknowns=samples[few[::8], : problem.parameters]
    )
    tolerance = (50 * process.sqrt() / problem.system.state_scale).clamp(1e-9, 1e-3)
    system = problem.system.changed(
        substeps=choose_substeps(problem, some, tolerance, share=1.0),
        tolerance=min(problem.system.tolerance, 1e-5),
        blur=points.own[..., : problem.system.per_run.size].var(0).mean(0).sqrt() if target.is_hierarchy else None,
    )
    ends = paths[:, torch.arange(problem.runs), [rows - 1 for rows in problem.lengths]]
    problem = replace(problem, system=system)
    draws = samples.unflatten(0, (islands, -1))
    return PhysicsProcess.at(problem, replace(guess, process=process), draws, draws[..., :0], notes, ends=ends)
