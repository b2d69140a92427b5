"""The states behind some rows, and the parameters of their own runs, when all else is known."""

import math
from dataclasses import replace

import torch
from torch import Tensor

from ...inference import kalman
from .linearisation import linearise
from .problem import Guess, Problem

#: The process noise starts at this share of the states' scale, and its variance shrinks by the second number.
LOOSEST = 0.03
SHRINKING = 30.0
#: Steps at the final noise, and the correction, in units of the states' scale, at which they stop.
STEPS = 6
SETTLED = 1e-4


def own_parameters(problem: Problem, guess: Guess, white: Tensor, responses: Tensor) -> tuple[Tensor, Tensor]:
    """The posterior of the changes in the runs' own parameters and first states, given the other unknowns.

    Args:
        white, responses: (batch, value, ·) the whitened innovations, and their derivatives in the unknowns.

    Returns:
        (batch, own, 1 + unknown) its mean and that mean's derivatives, and (batch, own, own) its covariance.
    """
    own = problem.local
    gradient, hessian = problem.prior_quadratic(guess.unknowns)
    design = responses[..., own]
    covariance = torch.linalg.inv_ex(design.mT @ design + hessian[:, own, own]).inverse
    slopes = torch.cat([design.mT @ white + gradient[:, own, None], design.mT @ responses + hessian[:, own]], 2)
    return -covariance @ slopes, covariance


def _gauss_newton_step(problem: Problem, guess: Guess, learns_own: bool) -> tuple[Guess, Tensor]:
    """The guess after one Gauss-Newton step, and how far that went."""
    model = linearise(problem, guess, with_unknowns=learns_own)
    filtered = kalman.filter_all(model.transitions, model.observations)
    change = torch.zeros_like(guess.unknowns)
    if learns_own:
        white = filtered.white.transpose(0, 1).flatten(1, 2)
        own = own_parameters(problem, guess, white, model.responses(filtered)[0])[0][..., 0]
        change[:, problem.local] = own.nan_to_num()
        model = model.add_ratios(change)
        filtered = kalman.filter_again(model.transitions, model.observations, filtered)
    corrections = kalman.smooth(model.transitions, model.observations, filtered).states.mean[..., 0].transpose(0, 1)
    corrections = corrections.nan_to_num(0.0, 0.0, 0.0)
    length = torch.cat([corrections.flatten(1) / 3, change], 1).abs().amax(1)
    moved = guess.moved(corrections * problem.system.state_scale, change, (1 / length).clamp_max(1))
    return moved, length.max()


@torch.no_grad()
def settle_states(problem: Problem, guess: Guess, *, learns_own: bool = False) -> Guess:
    """The most probable states, from a rough guess. The process noise starts large, so that they follow the data."""
    wanted = guess.process
    process = (LOOSEST * problem.system.state_scale).square()
    excess = float((process / wanted).nan_to_num(1.0).max().clamp_min(1))
    for _ in range(math.ceil(math.log(excess, SHRINKING))):
        guess = _gauss_newton_step(problem, replace(guess, process=torch.maximum(process, wanted)), learns_own)[0]
        process = process / SHRINKING
    guess = replace(guess, process=wanted)
    for _ in range(STEPS):
        guess, length = _gauss_newton_step(problem, guess, learns_own)
        if length < SETTLED:
            break
    return guess
