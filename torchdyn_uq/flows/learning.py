"""The fit of a vector field to noisy observations.

The model is x[t+1] = F(x[t]; w) + process noise and y[t] = x[t] + measurement noise. Linearised about the current
states and weights it is a regression on w. The Kalman filter whitens that regression, and the smoother then gives the
next states (`fit_by_em`): an iterated extended smoother with the weights integrated out. Between those passes the
noise and the weights' prior variances move up the evidence.
"""

import math
from dataclasses import dataclass, replace
from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import pad

from ..core.noise import NoiseLaw
from ..core.noise_fitting import Errors, fit_noise
from ..gp import regression
from ..gp.encoding import Encoding
from ..gp.vector_field import VectorField
from ..inference import extended, kalman
from ..support.errors import NumericalError
from ..support.random import RandomSource
from .noise import RowNoise, left_out_errors
from .noise_free import fit_flow, midpoint_fit, step_error

LEAST_VARIANCE = 1e-12
#: Posterior draws of the weights, which stand for the expectation over them.
PROBES = 8
#: The factor on the variance of a reading that looks wild.
SUSPICION = 1e10


@dataclass(frozen=True, eq=False)
class Observations:
    """Standardised data.

    Attributes:
        starts: (time,) True on the first row of each trajectory.
        whitener: (time, state, state) where the noise differs from row to row, what makes it alike; or None.
        encoding: what standardised the rows; or None if they are no sensor's readings, and their noise is plain.
        suspects: (time, state) True at readings that look wild before there is any model; or None.
    """

    y: Tensor
    controls: Tensor
    starts: Tensor
    whitener: Tensor | None = None
    encoding: Encoding | None = None
    suspects: Tensor | None = None

    def levels(self, states: Tensor) -> Tensor:
        """Convert standardised states to the units that a law of noise reads."""
        return states if self.encoding is None else self.encoding.in_units(states)

    def first_noise(self, shocks: NoiseLaw | None = None, sensors: NoiseLaw | None = None) -> RowNoise:
        """Begin the noise of a fit with some laws. The suspects hardly count until the fit has cleared them."""
        distrust = None if self.suspects is None else 1 + SUSPICION * self.suspects.to(self.y.dtype)
        return RowNoise(shocks, sensors, distrust)


@dataclass(frozen=True, eq=False)
class Estimate:
    """A field and the states behind noisy observations.

    Attributes:
        states: (time, state) smoothed states.
        noise: (2, state) variances of the process noise and the measurement noise.
        prior: (weight,) prior variances of the weights.
        root: (weight, weight) a square root of their posterior covariance.
        evidence: the log marginal likelihood of the linearised model.
        by_row: how the noise differs from row to row.
    """

    field: VectorField
    states: Tensor
    noise: Tensor
    prior: Tensor
    root: Tensor
    evidence: float = -math.inf
    by_row: RowNoise = RowNoise()


class NoiseCheck(NamedTuple):
    """What a smoothing pass says about the noise.

    Attributes:
        moves: (2, state) the log factors by which the evidence would move its variances.
        steps, readings: the errors of each step and each reading, were it left out.
    """

    moves: Tensor
    steps: Errors
    readings: Errors


def initial_estimate(
    field: VectorField,
    states: Tensor,
    data: Observations,
    measurement: Tensor,
    process: Tensor | None,
    sensors: NoiseLaw | None = None,
) -> Estimate:
    """Make a first estimate, which takes `states` as exact."""
    linked = ~data.starts[1:]
    steps = states[:-1][linked], data.controls[:-1][linked], states[1:][linked]
    field, errors = midpoint_fit(field, *steps, 1e-2 if field.features.gp is None else 1e-1)
    prior = states.new_full((field.weights.numel(),), 0.1)
    if process is None and field.substeps and field.features.is_polynomial:
        # Where the sampling is coarse, the midpoints say little, and only a fit through the integrator comes close.
        flow, error = fit_flow(*steps, field.degree, field.substeps, field.timed)
        if error < step_error(field, *steps) / 3:
            field = flow
            errors = torch.full_like(errors, error)
            prior = flow.weights.square().flatten().clamp_min(0.1)
    process = errors.square().mean(0) / 3 + LEAST_VARIANCE if process is None else process
    noise = torch.stack([process, measurement])
    return Estimate(field, states, noise, prior, prior[:0], by_row=data.first_noise(sensors=sensors))


def linearised_steps(fit: Estimate, data: Observations) -> kalman.TransitionModel:
    """The steps of the states' departure from the estimate, with a column for each weight and one for the data."""
    ahead, jacobian, design = fit.field.linearise(fit.states.roll(1, 0), data.controls.roll(1, 0))
    first = data.starts[:, None, None]
    offset = torch.cat([design, (ahead - fit.states)[..., None]], 2).masked_fill_(first, 0.0)
    eye = torch.diag(torch.ones_like(fit.noise[0]))
    variances = fit.noise[0] * fit.by_row.process_factors(data.levels(fit.states))
    noise = torch.diag_embed(variances) * (data.controls.roll(1, 0)[:, -1:, None] if fit.field.timed else 1)
    return kalman.TransitionModel(jacobian.masked_fill(first, 0.0), offset, torch.where(first, eye, noise))


def observed_departures(fit: Estimate, data: Observations) -> kalman.ObservationModel:
    """The observations of the same departure, with the same columns."""
    errors = (data.y - fit.states)[..., None]
    matrix = torch.diag(torch.ones_like(fit.noise[1]))
    if data.whitener is not None:
        errors = data.whitener @ errors
        matrix = data.whitener
    variances = fit.noise[1] * fit.by_row.measurement_factors(data.levels(fit.states))
    return kalman.ObservationModel.of(pad(errors, (len(fit.field.vector), 0)), matrix, variances)


def gram_of(filtered: kalman.Filtered) -> Tensor:
    """Return the Gram matrix of the regression that a filter has whitened."""
    white = filtered.white.flatten(0, 1)
    gram = regression.gram_matrix(white)
    if not gram.isfinite().all():
        raise NumericalError("The field diverges within one step.")
    return gram


def stretch_gram(precision: Tensor, jacobian: Tensor, slopes: Tensor, covariance: Tensor) -> Tensor:
    """The Gram matrix, as `regression.gauss_newton` takes it, of the misfit Σ trace(precision · J · covariance · Jᵀ).

    Args:
        precision, jacobian, covariance: (time, state, state). J is `jacobian` + (a change of the weights)ᵀ · `slopes`.
        slopes: (time, feature, state).
    """
    spread = slopes @ covariance
    curvature = torch.einsum("tfg,tab->fagb", spread @ slopes.mT, precision).flatten(2).flatten(0, 1)
    gradient = (spread @ (precision @ jacobian).mT).sum(0).flatten()
    return pad(torch.cat([curvature, gradient[:, None]], 1), (0, 0, 0, 1))


def uncertain_steps(
    fit: Estimate, data: Observations, transitions: kalman.TransitionModel, filtered: kalman.Filtered, precision: Tensor
) -> Tensor:
    """What is added to the regression's Gram matrix, for how the steps stretch the filter's uncertainty.

    Gauss-Newton alone leaves out the evidence's log determinant, whose gradient in a step's Jacobian A is −N A P. It
    then lets the field be unstable in any direction that the states barely explore.

    Args:
        precision: (time, state, state) N, the smoother's precision of the process noise.
    """
    slopes = extended.linearise(fit.field.regressors, fit.states.roll(1, 0), data.controls.roll(1, 0))[1]
    covariance = filtered.updated.covariance.roll(1, 0)
    return stretch_gram(precision * ~data.starts[:, None, None], transitions.matrix, slopes, covariance)


def uncertainty(
    transitions: kalman.TransitionModel, observations: kalman.ObservationModel, filtered: kalman.Filtered
) -> kalman.Smoothed:
    """The smoother, for its covariances alone."""
    predicted = filtered.predicted._replace(mean=filtered.predicted.mean[..., :1])
    return kalman.smooth(
        transitions, observations, filtered._replace(predicted=predicted, white=filtered.white[..., :1])
    )


def smooth_after_step(
    step: Tensor,
    root: Tensor,
    transitions: kalman.TransitionModel,
    observations: kalman.ObservationModel,
    filtered: kalman.Filtered,
) -> tuple[kalman.Smoothed, Tensor]:
    """The smoother after a step of the weights, and the log likelihood there, up to a constant.

    The columns that are smoothed are the data, and some draws of the weights' error, whose covariance has this `root`.
    """
    probes = root @ RandomSource(0, root.device).normal((root.shape[1], PROBES)) / math.sqrt(PROBES)
    mixing = pad(torch.cat([step[:, None], probes], 1), (0, 0, 0, 1))
    mixing[-1, 0] = 1.0
    predicted = kalman.Belief(filtered.predicted.mean @ mixing, filtered.predicted.covariance)
    filtered = filtered._replace(predicted=predicted, white=filtered.white @ mixing)
    likelihood = -filtered.white[..., 0].square().sum() / 2 - filtered.updates.half_log_det().sum()
    return kalman.smooth(transitions, observations, filtered), likelihood


def weight_groups(field: VectorField) -> Tensor:
    """(weight,) the groups that share a prior variance: each parametric weight alone, and each output's GP weights."""
    features, outputs = field.weights.shape
    rows = torch.arange(features, device=field.weights.device).clamp_max(field.features.parametric)
    return (rows[:, None] * outputs + torch.arange(outputs, device=rows.device)).flatten()


def check_noise(
    states: Tensor,
    data: Observations,
    transitions: kalman.TransitionModel,
    observations: kalman.ObservationModel,
    smoothed: kalman.Smoothed,
) -> NoiseCheck:
    """Collect what a smoother, which has found these states, says about the noise."""
    stepped = ~data.starts[:, None]
    process = transitions.covariance.diagonal(0, -2, -1)
    moves = kalman.noise_moves(smoothed, stepped * process, observations.seen * observations.variance)
    levels = data.levels(states)
    return NoiseCheck(
        torch.stack(moves),
        left_out_errors(smoothed.process, process, stepped, levels.roll(1, 0)),
        left_out_errors(smoothed.measurement, observations.variance, observations.seen, levels),
    )


def distrust_outliers(fit: Estimate, data: Observations, check: NoiseCheck) -> Estimate:
    """Weigh each reading for the next pass, by how far it was from what the others imply."""
    return fit if data.encoding is None else replace(fit, by_row=fit.by_row.reweigh(check.readings, fit.noise[1]))


def choose_sensor_law(fit: Estimate, data: Observations, check: NoiseCheck) -> Estimate:
    """Choose the law of the measurement noise for the next pass, and with a new law its size."""
    if data.encoding is None:
        return fit
    variance, law = fit_noise(check.readings, fit.noise[1], is_sensor=True)
    if law is None and fit.by_row.sensors is None:
        return fit
    noise = torch.stack([fit.noise[0], variance.clamp_min(LEAST_VARIANCE)])
    return replace(fit, noise=noise, by_row=replace(fit.by_row, sensors=law))


def choose_shock_law(fit: Estimate, data: Observations, check: NoiseCheck) -> Estimate:
    """Choose the law of the process noise for the next pass, and with a new law its size."""
    if data.encoding is None or fit.field.timed:
        return fit
    variance, law = fit_noise(check.steps, fit.noise[0], is_sensor=False)
    if law is None and fit.by_row.shocks is None:
        return fit
    noise = torch.stack([variance.clamp_min(LEAST_VARIANCE), fit.noise[1]])
    return replace(fit, noise=noise, by_row=replace(fit.by_row, shocks=law))


def smoothing_pass(fit: Estimate, data: Observations, *, adapt: bool) -> tuple[Estimate, NoiseCheck]:
    """Find the next weights and states, and what they say about the noise."""
    transitions = linearised_steps(fit, data)
    observations = observed_departures(fit, data)
    filtered = kalman.filter_all(transitions, observations)
    gram = gram_of(filtered)
    if data.whitener is not None:
        precision = uncertainty(transitions, observations, filtered).process.covariance
        gram = gram + uncertain_steps(fit, data, transitions, filtered, precision)
    current = fit.field.vector
    posterior = regression.gauss_newton(gram, current, fit.prior)
    for _ in range(3 if adapt else 0):
        prior = regression.updated_prior(
            posterior.mean.square(), posterior.well_determined_share(), weight_groups(fit.field)
        )
        posterior = regression.gauss_newton(gram, current, prior.clamp(1e-9, 1e2))

    smoothed, likelihood = smooth_after_step(
        posterior.mean - current, posterior.root, transitions, observations, filtered
    )
    evidence = float(likelihood + posterior.log_occam_factor() - (posterior.mean.square() / posterior.prior).sum() / 2)
    field = fit.field.changed(weights=posterior.mean.view_as(fit.field.weights))
    states = fit.states + smoothed.states.mean[..., 0]
    solved = Estimate(
        field, states, fit.noise, posterior.prior, posterior.root, evidence + fit.by_row.evidence, fit.by_row
    )
    return solved, check_noise(states, data, transitions, observations, smoothed)


class Momentum:
    """A noise on its way to zero moves less and less, so its moves grow while they keep their direction."""

    def __init__(self) -> None:
        self.boost: Tensor | float = 1.0
        self.last: Tensor | float = 0.0

    def moved(self, variances: Tensor, move: Tensor) -> Tensor:
        """Variances after a move of their logarithms."""
        self.boost = torch.where(move * self.last > 0, 2 * self.boost, 1.0).clamp_max(16).to(move)
        self.last = move
        return (variances * (self.boost * move).clamp(-2, 2).exp()).clamp(LEAST_VARIANCE, 4)


class NoiseAdaptation:
    """The moves of a fit's noise from pass to pass: its sizes at each, and its laws now and then.

    Args:
        fixed_measurement: the measurement noise is known, and of one size.
    """

    #: The passes, from 0, after which each law is chosen. The shocks wait until the sensors have taken their part.
    sensor_passes = (0, 1, 3, 6, 10)
    shock_passes = (3, 6, 10)

    def __init__(self, data: Observations, *, fixed_measurement: bool) -> None:
        self.data = data
        self.fixed_measurement = fixed_measurement
        self.momentum = Momentum()

    def adapt(self, fit: Estimate, check: NoiseCheck, number: int) -> Estimate:
        """Move the noise after the pass with this number."""
        moves = check.moves * check.moves.new_tensor([[1.0], [not self.fixed_measurement]])
        fit = replace(fit, noise=self.momentum.moved(fit.noise, moves))
        if number in self.sensor_passes and not self.fixed_measurement:
            fit = choose_sensor_law(fit, self.data, check)
        if number in self.shock_passes:
            fit = choose_shock_law(fit, self.data, check)
        return distrust_outliers(fit, self.data, check)


def fit_by_em(fit: Estimate, data: Observations, passes: int, *, fixed_measurement: bool) -> Estimate:
    """Alternate smoothing with the adaptation of priors and noise. Returns the pass with the best evidence."""
    best = None
    sound = torch.zeros_like(fit.field.weights)
    adaptation = NoiseAdaptation(data, fixed_measurement=fixed_measurement)
    for number in range(passes):
        try:
            solved, check = smoothing_pass(fit, data, adapt=number > 0)
        except NumericalError:  # the field diverges from some state, so it goes halfway back to one that did not
            fit = replace(fit, field=fit.field.changed(weights=sound.lerp(fit.field.weights, 0.5)))
            continue
        sound = fit.field.weights
        fit = adaptation.adapt(solved, check, number)
        gain = math.inf if best is None else solved.evidence - best.evidence
        best = solved if gain > 0 else best
        if number >= 4 and abs(gain) < 1:
            break
    if best is None:
        raise NumericalError("The latent states could not be smoothed. Set measurement_noise=0.")
    return best
