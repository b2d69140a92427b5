"""The joint fit of a field and the latent states behind noisy observations.

The model is x[t+1] = F(x[t]; w) + process noise and y[t] = x[t] + measurement noise. Linearised
about the current states and weights, it is a regression z = G w + e, where e is the process noise
plus a difference of neighbouring measurement errors, so that its covariance is banded. Solving it
is one pass of an iterated extended Kalman smoother with the weights integrated out. Between passes
the noise levels and the weights' prior variances move up the evidence.
"""

import math
from dataclasses import dataclass, replace

import torch
from torch import Tensor

from ..gp.field import Field, fit_flow, flow_error
from ..gp.linalg import cholesky
from ..gp.tridiagonal import Tridiagonal
from ..support.errors import NumericalError
from ..support.random import Draws

LEAST_PROCESS, LEAST_MEASUREMENT = 1e-12, 1e-12
PROBES = 8


@dataclass(frozen=True, eq=False)
class Observations:
    """Standardised data. `linked`, (time − 1,), is False where one trajectory ends and the next begins."""

    y: Tensor
    controls: Tensor
    linked: Tensor


@dataclass(frozen=True, eq=False)
class LatentFit:
    """The current estimate.

    Attributes:
        states: (time, state) smoothed states.
        process, measurement: (state,) noise variances.
        prior: (weight,) prior variances of the weights.
        root: (weight, weight) a square root of their posterior covariance.
        evidence: the log marginal likelihood of the linearised model.
    """

    field: Field
    states: Tensor
    process: Tensor
    measurement: Tensor
    prior: Tensor
    root: Tensor
    evidence: float = -math.inf


class Linearised:
    """The regression z = G w + e about one estimate."""

    def __init__(self, fit: LatentFit, data: Observations) -> None:
        self.fit, self.seen = fit, ~data.y.isnan()
        ahead, jacobian, design = fit.field.linearise(fit.states[:-1], data.controls[:-1])
        self.link = data.linked.to(ahead.dtype)[:, None, None]
        self.jacobian, self.design = jacobian * self.link, design * self.link
        self.y = torch.where(self.seen, data.y, fit.states)
        offset = (self.jacobian @ (self.y - fit.states)[:-1, :, None]).squeeze(2)
        self.z = (self.y[1:] - ahead - offset)[..., None] * self.link + self.design @ fit.field.weights.reshape(-1, 1)
        if not (self.z.sum() + self.jacobian.sum()).isfinite():
            raise NumericalError("The field diverges within one step.")

    def _variances(self, measurement: Tensor) -> Tensor:
        """A gap is an observation of the current estimate with the variance of the whole series."""
        return torch.where(self.seen, measurement, 1.0)

    def covariance(self, process: Tensor, measurement: Tensor) -> Tridiagonal:
        """The covariance of e."""
        variances = self._variances(measurement)
        pulled = self.jacobian * variances[:-1, None]
        own = torch.diag_embed(variances[1:] + process) * self.link + torch.diag(torch.ones_like(process)) * (
            1 - self.link
        )
        return Tridiagonal(own + pulled @ self.jacobian.mT, -pulled[1:] * self.link[:-1])

    def solved(self, *, adapt: bool) -> LatentFit:
        """The posterior of weights and states; with `adapt`, after moving the prior variances up the evidence."""
        fit = self.fit
        covariance = self.covariance(fit.process, fit.measurement)
        white = covariance.whiten(torch.cat([self.design, self.z], 2))
        gram, prior = white.mT @ white, fit.prior
        eye = torch.eye(len(prior), dtype=prior.dtype, device=prior.device)
        for remaining in range(3 if adapt else 0, -1, -1):
            size = prior.sqrt()
            factor = cholesky(eye + size[:, None] * gram[:-1, :-1] * size)
            root = torch.linalg.solve_triangular(factor, eye, upper=False).mT
            weights = size * (root @ (root.mT @ (size * gram[:-1, -1])))
            if remaining:
                prior = _adapted(fit.field, weights, 1 - root.square().sum(1))
        residual = self.z - self.design @ weights[:, None]
        pull = covariance.solve(residual) * self.link
        back = torch.nn.functional.pad(pull[..., 0], (0, 0, 1, 0))
        back[:-1] -= (self.jacobian.mT @ pull)[..., 0]
        misfit = (residual * pull).sum() + (weights.square() / prior).sum()
        evidence = float(-misfit / 2 - covariance.half_log_det - factor.diagonal().log().sum())
        field = fit.field.with_weights(weights.reshape(fit.field.weights.shape))
        states = self.y - self._variances(fit.measurement) * back
        return replace(fit, field=field, states=states, prior=prior, root=size[:, None] * root, evidence=evidence)

    def noise_levels(self, fit: LatentFit, draws: Draws) -> LatentFit:
        """An EM step over the weights for both noises, with posterior draws standing for the expectation."""
        spread = self.design @ (fit.root @ draws.normal((len(fit.prior), PROBES))) / math.sqrt(PROBES)
        residuals = torch.cat([self.z - self.design @ fit.field.weights.reshape(-1, 1), spread], 2)
        levels = torch.stack([fit.process, fit.measurement]).log().requires_grad_()
        # Rprop's steps do not depend on the gradient's size, which vanishes as a noise level does.
        optimiser = torch.optim.Rprop([levels], lr=0.3, step_sizes=(1e-3, 0.6))
        with torch.enable_grad():
            for _ in range(4):
                optimiser.zero_grad()
                covariance = self.covariance(*levels.exp())
                (covariance.half_log_det + covariance.whiten(residuals).square().sum() / 2).backward()
                optimiser.step()
        process, measurement = levels.detach().exp()
        return replace(
            fit, process=process.clamp(LEAST_PROCESS, 4), measurement=measurement.clamp(LEAST_MEASUREMENT, 4)
        )


def _adapted(field: Field, weights: Tensor, determined: Tensor) -> Tensor:
    """MacKay's update: one variance for each polynomial weight, and one for each output's kernel weights."""
    terms = field.terms
    squares, determined = (v.reshape(field.weights.shape).clone() for v in (weights.square(), determined))
    if len(squares) > terms:
        squares[terms:], determined[terms:] = squares[terms:].mean(0), determined[terms:].mean(0)
    return (squares / determined.clamp_min(1e-9)).clamp(1e-9, 1e2).flatten()


def start(field: Field, states: Tensor, data: Observations, measurement: Tensor, process: Tensor | None) -> LatentFit:
    """A first estimate, from the regression of increments on the states at their midpoints."""
    before, after, controls = states[:-1][data.linked], states[1:][data.linked], data.controls[:-1][data.linked]
    features = field.features((before + after) / 2 if field.substeps else before, controls)
    eye = torch.eye(features.shape[1], dtype=states.dtype, device=states.device)
    ridge = 1e-2 if field.kernel is None else 1e-1
    weights = torch.cholesky_solve(features.mT @ (after - before), cholesky(features.mT @ features + ridge * eye))
    field, errors = field.with_weights(weights), after - before - features @ weights
    prior = states.new_full((weights.numel(),), 0.1)
    if process is None and field.substeps and field.kernel is None:
        # Where the sampling is coarse, the midpoints say little, and only a fit through the integrator comes close.
        flow, error = fit_flow(before, controls, after, field.degree, field.substeps)
        if error < flow_error(field, before, controls, after) / 3:
            field, errors = flow, torch.full_like(errors, error)
            prior = flow.weights.square().flatten().clamp_min(0.1)
    process = errors.square().mean(0) / 3 + LEAST_PROCESS if process is None else process
    return LatentFit(field, states, process, measurement, prior, prior[:0])


def improve(fit: LatentFit, data: Observations, passes: int, *, fixed_measurement: bool) -> LatentFit:
    """Alternate smoothing with the adaptation of priors and noise. Returns the pass with the best evidence."""
    draws, best = Draws(0, data.y.device), None
    for number in range(passes):
        try:
            model = Linearised(fit, data)
            solved = model.solved(adapt=number > 0)
            fit = model.noise_levels(solved, draws)
        except NumericalError:
            break
        fit = replace(fit, measurement=solved.measurement) if fixed_measurement else fit
        gain = math.inf if best is None else solved.evidence - best.evidence
        best = solved if gain > 0 else best
        if number >= 4 and abs(gain) < 1:
            break
    if best is None:
        raise NumericalError("The latent states could not be smoothed. Set measurement_noise=0.")
    return best
