"""The Gaussian that is nearest to a posterior, by stochastic natural-gradient steps on the evidence lower bound.

At the optimum, in the Gaussian's own whitened coordinates, the potential has a mean gradient of zero and a mean
Hessian of one (Opper and Archambeau, 2009). Each step measures both on a batch of draws, and corrects them. So no
choice of units slows it down, and what is left of the two errors says whether it has converged.
"""

import math
from dataclasses import dataclass
from typing import NamedTuple

import torch
from pyro.ops.stats import fit_generalized_pareto
from torch import Tensor

from ..support.checks import require_memory
from ..support.errors import NumericalError
from ..support.progress import progress
from ..support.random import RandomSource
from .potential import Potential


class Gaussian(NamedTuple):
    """N(mean, root rootᵀ), with `mean` (size,) and `root` (size, size)."""

    mean: Tensor
    root: Tensor

    def points(self, white: Tensor) -> Tensor:
        """Turn standard normal values (..., size) into draws."""
        return self.mean + white @ self.root.mT


class GaussianFit(NamedTuple):
    """An approximation, the steps that it took, and how far it still is from the best one, in standard deviations."""

    gaussian: Gaussian
    steps: int
    error: float


class _Survey(NamedTuple):
    """What a batch says of a Gaussian: minus the bound, its standard error, and the whitened gradient and Hessian."""

    gaussian: Gaussian
    loss: float
    noise: float
    gradient: Tensor
    hessian: Tensor


@dataclass(frozen=True)
class NaturalGradient:
    """The steps. Their rate falls whenever they change direction (Kesten, 1958).

    Attributes:
        tolerance: it has converged once `GaussianFit.error` is below this.
        first_scale: the standard deviation that it starts from. One that is too small is soon grown, and is safe.
        growth: the most by which one step multiplies a variance.
        fewest_pairs: of antithetic draws in a step. There are at least as many as unknowns.
        setback: a step is taken back if the loss rises by this many standard errors.
    """

    tolerance: float = 0.05
    first_scale: float = 1e-4
    growth: float = 10.0
    fewest_pairs: int = 32
    setback: float = 4.0

    def _directions(self, size: int, rng: RandomSource) -> Tensor:
        """Draw (pair, size) standard normal vectors in orthogonal sets, which span every direction evenly."""
        sets = [torch.linalg.qr(rng.normal((size, size))).Q for _ in range(math.ceil(self.fewest_pairs / size))]
        return torch.cat(sets) * rng.normal((len(sets) * size, size)).norm(dim=1, keepdim=True)

    def _survey(self, potential: Potential, gaussian: Gaussian, rng: RandomSource) -> _Survey:
        white = self._directions(len(gaussian.mean), rng)
        energies, gradients = potential.with_gradients(gaussian.points(torch.cat([white, -white])))
        ahead, behind = (gradients @ gaussian.root).chunk(2)
        hessian = torch.linalg.solve(white.mT @ white, white.mT @ (ahead - behind) / 2)
        losses = energies.view(2, -1).mean(0) - white.square().sum(1) / 2 - torch.linalg.slogdet(gaussian.root)[1]
        loss = float(losses.mean()) if hessian.isfinite().all() else math.nan
        noise = float(losses.std()) / math.sqrt(len(losses))
        return _Survey(gaussian, loss, noise, (ahead + behind).mean(0) / 2, (hessian + hessian.mT) / 2)

    def _step(self, survey: _Survey, rate: float) -> Gaussian:
        curvatures, axes = torch.linalg.eigh(survey.hessian)
        precisions = (1 + rate * (curvatures - 1)).clamp_min(self.growth**-rate)
        move = -rate * axes @ (survey.gradient @ axes / precisions)
        return Gaussian(survey.gaussian.points(move), survey.gaussian.root @ (axes * precisions.rsqrt()) @ axes.mT)

    def fit(self, potential: Potential, steps: int, rng: RandomSource, start: Gaussian | None = None) -> GaussianFit:
        """Take steps until it has converged, but no more than so many."""
        size = len(potential.start)
        require_memory(30 * size**2, f"A joint posterior of {size:,} unknowns", "Lower the rank.", potential.device)
        eye = torch.diag(torch.ones_like(potential.start))
        survey = self._survey(potential, start or Gaussian(potential.start, self.first_scale * eye), rng)
        if not math.isfinite(survey.loss):
            raise NumericalError(
                "The model's density is not finite where inference starts, at the least-squares estimate. "
                "Check that its priors and its likelihood allow that."
            )
        average = last = eye.new_zeros(size + 1, size)
        reversals, trust, error, taken = 0, 1.0, math.inf, 0
        for taken in progress(range(1, steps + 1), "Approximating"):  # noqa: B007
            rate = 1 / (1 + reversals / 2)
            trial = self._survey(potential, self._step(survey, trust * rate), rng)
            if not trial.loss < survey.loss + self.setback * min(survey.noise, trial.noise) + 0.5:
                survey = survey._replace(loss=survey.loss + survey.noise)  # it may have been low by chance
                trust /= 2
                continue
            survey, trust = trial, min(1.0, 2 * trust)
            misfit = torch.cat([survey.gradient[None], (survey.hessian - eye) / 2]).clamp(-3, 3)
            reversals += bool((misfit * last).sum() < 0)
            average, last = average.lerp(misfit, rate), misfit
            error = float(torch.cat([average[0], torch.linalg.eigvalsh(average[1:])]).abs().max())
            if error < self.tolerance:
                break
        return GaussianFit(survey.gaussian, taken, error)


def importance_diagnostics(potential: Potential, gaussian: Gaussian, rng: RandomSource) -> dict[str, float]:
    """Say how like the posterior a Gaussian is, from the importance weights of its draws.

    Returns:
        "elbo"; "pareto_k", the shape of the weights' tail (Yao et al., 2018); and "misfit", the variance of their
        logarithms for each unknown, which is 0 where the posterior is Gaussian.
    """
    white = rng.normal((1000 if potential.is_vectorised else 200, len(gaussian.mean)))
    entropy = white.square().sum(1) / 2 + white.shape[1] * math.log(2 * math.pi) / 2
    log_weights = entropy + torch.linalg.slogdet(gaussian.root)[1] - potential.energies(gaussian.points(white))
    log_weights = log_weights.cpu().nan_to_num(-1e100, neginf=-1e100)
    largest = (log_weights - log_weights.max()).exp().topk(len(white) // 10).values
    shape = fit_generalized_pareto(largest[:-1] - largest[-1])[0]
    return {"elbo": float(log_weights.mean()), "pareto_k": shape, "misfit": float(log_weights.var()) / white.shape[1]}
