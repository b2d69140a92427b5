"""What a fitted system's posterior says, by name."""

import pandas as pd
import torch
from scipy.sparse.csgraph import connected_components
from torch import Tensor

from .discrepancy import SumOfGPs
from .process import PhysicsProcess
from .relevance import OFF

#: The data says little about a direction that keeps this share of its prior variance.
VAGUE = 0.5
#: Parameters are also tied if their correlation is this strong.
TIED = 0.98


def named_draws(fitted: PhysicsProcess, points: Tensor) -> dict[str, Tensor]:
    """Draws (draw, unknown + column) as the sites of the Pyro model. With one run, "initial" has no axis for it."""
    system = fitted.system
    problem = fitted.problem()
    unknowns, noise = points.tensor_split([sum(problem.sizes)], 1)
    parts = problem.parts(unknowns)
    shared, own = problem.draw_by_run(unknowns).values.tensor_split([system.shared_values], 2)
    draws = (
        system.shared.named(shared[:, 0]) | system.per_run.named(own) | system.noise.named(system.noise.values(noise))
    )
    if problem.whole and (system.initial.size or system.initial.has_functions):
        initial = problem.first_states(unknowns)
        draws["initial"] = initial if problem.runs > 1 else initial[:, 0]
    used = fitted.prior > OFF
    return draws | ({"discrepancy": parts.weights.flatten(1)[:, used]} if used.any() else {})


def parameter_table(draws: dict[str, Tensor], level: float = 0.95) -> pd.DataFrame:
    """The mean, the standard deviation and a central interval of each number."""
    rows = {}
    for name, values in draws.items():
        for index in pd.MultiIndex.from_product(map(range, values.shape[1:])) if values.ndim > 1 else [()]:
            x = values[(slice(None), *index)]
            ends = x.quantile(x.new_tensor([(1 - level) / 2, (1 + level) / 2])).tolist()
            rows[name + (str(list(map(int, index))) if index else "")] = [float(x.mean()), float(x.std()), *ends]
    return pd.DataFrame.from_dict(rows, "index", columns=["mean", "sd", "lower", "upper"])


def unidentified(fitted: PhysicsProcess, points: Tensor) -> list[list[str]]:
    """Groups of shared parameters that the data fixes only together. A group of one is hardly fixed at all."""
    sites = fitted.system.shared
    if not sites.size or sites.size != len(sites.labels()):
        return []
    z = points[:, : sites.size]
    covariance = z.mT.cov().reshape(sites.size, -1)
    values, vectors = torch.linalg.eigh(covariance)
    vague = vectors[:, values > VAGUE] @ vectors[:, values > VAGUE].mT
    sd = covariance.diagonal().sqrt()
    linked = (vague.abs() > 0.1) | ((covariance / sd / sd[:, None]).abs() > TIED)
    count, groups = connected_components(linked.numpy(force=True))
    members = [[k for k in range(sites.size) if groups[k] == group] for group in range(count)]
    return [
        [sites.labels()[k] for k in group] for group in members if len(group) > 1 or vague[group[0], group[0]] > 0.9
    ]


def dependencies(fitted: PhysicsProcess) -> dict[int, list[int]]:
    """For each equation that the GP adds to, the states and inputs that it reads there."""
    gp = fitted.system.discrepancy
    if not isinstance(gp, SumOfGPs):
        return {}
    groups = gp.groups(fitted.prior.device)
    used = (fitted.prior > OFF).view(fitted.system.states, -1)
    return {k: gp.inputs_of(groups[row].unique().tolist()) for k, row in enumerate(used) if row.any()}
