"""The regression on a problem's unknowns, and the evidence for each part of its GP."""

from dataclasses import dataclass

import torch
from torch import Tensor
from torch.nn.functional import pad

from ...gp import regression
from .discrepancy import SumOfGPs
from .problem import Guess, Problem

#: Weights that are switched off have this prior variance.
OFF = 1e-40
#: `regression` wants a variance for every unknown. The parameters get this one, which is then taken out again.
STAND_IN = 100.0


class NormalEquations:
    """The quadratic approximation of minus the log posterior about some guesses, but for the GP's prior.

    Args:
        gram: (batch, unknown + 1, unknown + 1) of the whitened innovations' derivatives, and of those innovations.

    Attributes:
        origin: (batch, unknown, 1) the GP's weights, after zeros for the parameters.
    """

    def __init__(self, problem: Problem, guess: Guess, gram: Tensor) -> None:
        gradient, hessian = problem.prior_quadratic(guess.unknowns)
        self.parameters = problem.parameters
        self.origin = pad(guess.unknowns[:, self.parameters :], (self.parameters, 0))[..., None]
        self.slope = gram[:, :-1, -1:] + gradient[..., None]
        curvature = gram[:, :-1, :-1] + hessian
        diagonal = 1e-12 * curvature.diagonal(0, 1, 2)  # it only keeps the factorisation sound
        diagonal[:, : self.parameters] -= 1 / STAND_IN
        self.curvature = curvature + torch.diag_embed(diagonal)

    def solve(self, prior: Tensor) -> regression.WeightPosterior:
        """The posterior of the parameters' changes and of the GP's new weights, whose variances are `prior`."""
        variances = pad(prior, (self.parameters, 0), value=STAND_IN)
        return regression.solve(self.curvature, self.curvature @ self.origin - self.slope, variances)

    def step(self, posterior: regression.WeightPosterior) -> tuple[Tensor, Tensor]:
        """(batch, unknown) the step to a posterior's mean, and (batch,) what it should add to the log posterior."""
        change = posterior.mean - self.origin
        slope = self.slope + self.origin / posterior.prior[..., None]
        return change[..., 0], -(slope * change).sum((1, 2)) / 2


def _gain(posterior: regression.WeightPosterior, members: Tensor) -> float:
    """The log evidence that would be lost without some of the GP's weights: the ratio of Savage and Dickey."""
    size = len(members)
    prior_sd = posterior.prior[0, -size:][members].sqrt()[:, None]
    root = posterior.root[0, -size:][members] / prior_sd
    factor = torch.linalg.qr(root.mT, mode="r").R.mT
    white = torch.linalg.solve_triangular(factor, posterior.mean[0, -size:][members] / prior_sd, upper=False)
    return float(white.square().sum() / 2 + factor.diagonal().abs().log().sum())


@dataclass(frozen=True)
class Relevance:
    """Automatic relevance determination, for each group of the GP's weights in each equation, of a single guess.

    Attributes:
        least_gain: a group is switched off unless it adds this to the log evidence; None keeps them all.
        largest_share: a group's standard deviation is at most this share of its state's typical change. The equations
            are taken to be the larger part, or else the GP could take their place.
        passes: of MacKay's update.
    """

    least_gain: float | None = 2.0
    largest_share: float = 0.5
    passes: int = 12

    def raise_evidence(self, problem: Problem, guess: Guess, equations: NormalEquations, prior: Tensor) -> Tensor:
        """(1, weight) prior variances of greater evidence."""
        gp = problem.system.discrepancy
        assert isinstance(gp, SumOfGPs)
        first_groups = len(gp.sizes) * torch.arange(problem.system.states, device=prior.device)
        groups = (first_groups[:, None] + gp.groups(prior.device)).flatten()
        largest = (self.largest_share * problem.typical_change(guess)).square().repeat_interleave(gp.size)
        weights = slice(equations.parameters, None)
        for _ in range(self.passes):
            posterior = equations.solve(prior)
            squares = posterior.mean[:, weights, 0].square()
            found = regression.updated_prior(squares, posterior.well_determined_share()[:, weights], groups)
            found = found.clamp(prior / 10, prior * 10).minimum(largest).clamp_min(10 * OFF)
            prior = torch.where(prior > OFF, found, OFF)
        while self.least_gain is not None and (prior > OFF).any():
            posterior = equations.solve(prior)
            gains = {group: _gain(posterior, groups == group) for group in groups[prior[0] > OFF].unique().tolist()}
            weakest = min(gains, key=gains.__getitem__)
            if gains[weakest] > self.least_gain:
                break
            prior = prior.masked_fill(groups == weakest, OFF)
        return prior
