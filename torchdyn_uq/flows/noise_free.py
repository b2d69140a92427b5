"""The fit of a vector field to states that are known exactly: Gauss-Newton through the integrator."""

from collections.abc import Callable
from contextlib import suppress
from typing import TypeVar

import torch
from torch import Tensor

from ..gp import regression
from ..gp.vector_field import VectorField
from ..support.errors import InputError, NumericalError

Model = TypeVar("Model")
#: Each substep slows every forecast, so none is added to improve on this error, in standard deviations.
FINE_ENOUGH = 2e-5
MOST_SUBSTEPS = 16
#: A step that misses by this many standard deviations says nothing about how to improve the field.
LOST = 2.0


def descend_greedily(
    model: Model, error: Callable[[Model], float], propose: Callable[[Model], list[Model]], passes: int, gain: float
) -> tuple[Model, float]:
    """Take the best of the proposals again and again, until that cuts the one-step error by less than `gain`."""
    least = error(model)
    for _ in range(passes):
        before = least
        with suppress(InputError, NumericalError):  # a proposal that cannot be made is no improvement
            for trial in propose(model):
                found = error(trial)
                if found < least:
                    model = trial
                    least = found
                    if least < before / 2:
                        break
        if not least < (1 - gain) * before:
            break
    return model, least


def midpoint_fit(
    field: VectorField, x: Tensor, control: Tensor, ahead: Tensor, ridge: float
) -> tuple[VectorField, Tensor]:
    """A first estimate, from the regression of steps on their midpoints; and that regression's errors."""
    features = field.regressors((x + ahead) / 2 if field.substeps else x, control)
    steps = ahead - x if field.increment else ahead
    weights, errors = regression.ridge(features, steps, ridge)
    return field.changed(weights=weights), errors


def step_error(field: VectorField, x: Tensor, control: Tensor, ahead: Tensor) -> float:
    """The RMS error of one step. No value counts as more than `LOST`, so that a few diverging rows do not decide."""
    return float((ahead - field.advance(x, control)).nan_to_num(LOST).clamp(-LOST, LOST).square().mean().sqrt())


def refit_flow(
    field: VectorField, x: Tensor, control: Tensor, ahead: Tensor, passes: int = 30
) -> tuple[VectorField, float]:
    """Gauss-Newton on exact observations, with the line search that coarse sampling needs."""

    def propose(field: VectorField) -> list[VectorField]:
        predicted, _, design = field.linearise(x, control)
        near = ((ahead - predicted).abs() < LOST).all(1) & design.isfinite().all((1, 2))
        system = torch.cat([design, (predicted - ahead)[..., None]], 2)[near].flatten(0, 1)
        gram = regression.gram_matrix(system)
        vague = 1e13 / gram.diagonal()[:-1].clamp_min(1e-100)  # it only brings undetermined directions to zero
        weights = regression.gauss_newton(gram, field.vector, vague).mean.view_as(field.weights)
        return [field.changed(weights=field.weights.lerp(weights, share)) for share in (1, 0.5, 0.2)]

    return descend_greedily(field, lambda trial: step_error(trial, x, control, ahead), propose, passes, 0.02)


def fit_flow(
    x: Tensor, control: Tensor, ahead: Tensor, degree: int, substeps: int, timed: bool = False
) -> tuple[VectorField, float]:
    """The polynomial field whose flow takes `x` closest to `ahead`, and its RMS error.

    The substeps double while the integrator's own error is what limits the fit.
    """
    blank = VectorField.polynomial(x, control, degree, substeps, timed)
    guess = midpoint_fit(blank, x, control, ahead, 1e-6)[0].weights
    starts = (blank.changed(weights=share * guess) for share in (1, 0.5, 0.25, 0.125, 0))
    field = min(starts, key=lambda start: step_error(start, x, control, ahead))
    while True:
        field, error = refit_flow(field, x, control, ahead)
        finer = field.changed(substeps=2 * field.substeps)
        limited = step_error(finer, x, control, field.advance(x, control)) > 0.3 * error
        if not limited or error < FINE_ENOUGH or finer.substeps > MOST_SUBSTEPS:
            return field, error
        field = finer


def refine_substeps(field: VectorField, x: Tensor, control: Tensor, tolerance: float) -> VectorField:
    """Add substeps until twice as many would change the steps from x by less than `tolerance`."""
    while 0 < field.substeps < MOST_SUBSTEPS:
        finer = field.changed(substeps=2 * field.substeps)
        if step_error(finer, x, control, field.advance(x, control)) < tolerance:
            break
        field = finer
    return field
