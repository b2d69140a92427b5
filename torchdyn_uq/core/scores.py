"""Scores of a forecast against what happened."""

from typing import Any

import pandas as pd
import torch
from torch import Tensor

from ..data.frames import as_pandas
from ..data.inputs import as_trajectories
from ..support.checks import as_matrix
from ..support.errors import InputError
from .forecast import Forecast


def aligned_truth(forecast: Forecast, truth: Any) -> Tensor:
    """The truth as real (steps, column) on the forecast's device."""
    if forecast.stamps is not None and isinstance(truth, pd.Series | pd.DataFrame):  # its stamps skip nothing
        truth = truth.reset_index(drop=True)
    states = as_trajectories(truth, like=forecast.layout, clock=None, name="truth")[0].states
    if len(states) != len(forecast):
        raise InputError(f"truth has {len(states)} rows and the forecast has {len(forecast)} steps. They must match.")
    if states.isnan().all():
        raise InputError("truth has no observed value to score against.")
    states = states.detach().to(forecast.path.device, copy=True)
    for column, period, _ in forecast.layout.angles:  # an angle is scored on the turn nearest the forecast
        states[:, column] += (
            period * ((forecast.distribution.mean[:, column].detach() - states[:, column]) / period).round()
        )
    return states


def pointwise_scores(forecast: Forecast, truth: Tensor, level: float) -> dict[str, Tensor]:
    """Each score at each step and column; NaN where the truth is missing."""
    return _scores_of(forecast.distribution, forecast.bounds(level), truth, level)


def _scores_of(distribution: Any, bounds: Any, truth: Tensor, level: float) -> dict[str, Tensor]:
    lower, upper = bounds
    miss = (lower - truth).clamp_min(0) + (truth - upper).clamp_min(0)
    scores = {
        "squared_error": (distribution.mean - truth).square(),
        "coverage": (miss == 0).to(truth.dtype),
        "interval_length": upper - lower,
        "crps": distribution.crps(truth),
        "interval_score": upper - lower + 2 / (1 - level) * miss,
    }
    # A forecast that overflowed scores as infinitely bad, not as missing.
    return {
        name: torch.where(truth.isnan(), torch.nan, value.detach().nan_to_num(torch.inf, torch.inf))
        for name, value in scores.items()
    }


def _prediction_scores(prediction: Any, truth: Any, level: float) -> dict[str, Tensor]:
    if not isinstance(prediction, torch.distributions.StudentT):
        raise InputError(f"score takes a Forecast, or what PPGP.predict returns; got {type(prediction).__name__}.")
    values = as_matrix("truth", as_pandas(truth), "(point, output)", gaps=True).to(prediction.mean.device)
    if values.shape != prediction.batch_shape:
        raise InputError(
            f"truth must have the prediction's shape, {tuple(prediction.batch_shape)}; got {tuple(values.shape)}."
        )
    values = values + 0 * prediction.mean.detach()  # a run that was left out has no prediction
    if values.isnan().all():
        raise InputError("truth has no observed value to score against.")
    return _scores_of(prediction, prediction.interval(level), values, level)  # type: ignore[attr-defined]


def score(forecast: Any, truth: Any, level: float = 0.95) -> dict[str, float]:
    """Score a forecast against what happened, or a prediction of `PPGP` against the simulator's outputs.

    Scores are in the user's units. Gaps in `truth` are skipped. The real and imaginary parts of
    a complex coordinate count as two coordinates.

    Returns:
        "rmse", "coverage", "interval_length", "crps" and "interval_score", averaged over steps and coordinates.

    Examples:
        >>> y = uq.systems.lorenz63(110)
        >>> scores = uq.score(uq.DMD().fit(y[:100]).forecast(10), y[100:], level=0.9)
    """
    if isinstance(forecast, Forecast):
        scores = pointwise_scores(forecast, aligned_truth(forecast, truth), level)
    else:
        scores = _prediction_scores(forecast, truth, level)
    means = {name: float(value.nanmean()) for name, value in scores.items()}
    return {"rmse": means.pop("squared_error") ** 0.5, **means}
