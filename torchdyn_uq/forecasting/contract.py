"""The promises that every forecaster keeps, as checks that can be run on any of them. See docs/contract.md."""

import copy
import math
from collections.abc import Callable, Collection
from typing import Any

import torch
from torch import Tensor

from ..core.forecast import Forecast
from ..core.scores import score
from ..data.character import rough_noise
from ..support.checks import as_matrix, choice
from ..support.errors import InputError, UQError, collecting
from ..support.integrate import unit_flow
from ..support.random import RandomSource
from .forecaster import Forecaster
from .record import record_of

#: A model is fitted to the first rows, updated with those up to the second number, and judged on the rest.
FITTED = 160
UPDATED = 240
ROWS = 400
STEPS = 6
#: Two scores or spreads count as alike within this factor.
ALIKE = 1.5


def _oscillator() -> Tensor:
    """Simulate Van der Pol's oscillator on its cycle, with 3% noise."""

    def field(x: Tensor) -> Tensor:
        return 0.15 * torch.stack([x[1], (1 - x[0] ** 2) * x[1] - x[0]])

    rows = [torch.tensor([2.0, 0.0], dtype=torch.float64, device="cpu")]
    while len(rows) < ROWS:
        rows.append(unit_flow(field, rows[-1], 2))
    x = torch.stack(rows)
    return x + 0.03 * x.std(0) * RandomSource(0, x.device).normal(x.shape)


class Trial:
    """A model's fit to ordinary rows, beside which each awkward use is set."""

    def __init__(self, blank: Forecaster, y: Tensor) -> None:
        self.blank = blank
        self.y = y
        self.scale = y.std(0)
        self.model = self.fit(y[:FITTED])
        self.usual_error = self.error(self.model, y)

    def fit(self, y: Tensor) -> Forecaster:
        """Fit a copy of the unfitted model."""
        return copy.deepcopy(self.blank).fit(y)

    def update(self, rows: Tensor) -> Forecaster:
        """Update a copy of the fitted model."""
        return copy.deepcopy(self.model).update(rows)

    def error(self, model: Forecaster, y: Tensor) -> float:
        """Return the mean CRPS of forecasts of the last rows of `y`, in the columns that the ordinary rows have."""
        origins = range(UPDATED + 40, ROWS - STEPS, 15)
        forecasts = model.forecast_many(STEPS, [y[:origin] for origin in origins])
        truths = (y[origin : origin + STEPS].to(model.device) for origin in origins)
        errors = torch.stack([each.distribution.crps(truth) for each, truth in zip(forecasts, truths, strict=True)])
        return float((errors.to(y.device) / y.std(0))[..., : len(self.scale)].mean())

    def is_as_good(self, model: Forecaster, y: Tensor | None = None) -> bool:
        """Whether a model forecasts about as well as the ordinary fit."""
        return self.error(model, self.y if y is None else y) < ALIKE * self.usual_error

    def without(self, rows: slice, columns: slice = slice(None)) -> Tensor:
        """Copy the ordinary rows, with a gap."""
        y = self.y.clone()
        y[rows, columns] = math.nan
        return y

    def noisy_history(self) -> Tensor:
        """Make a history whose sensors are far noisier than in training."""
        y = self.y[:UPDATED]
        return y + 0.5 * self.scale * RandomSource(1, y.device).normal(y.shape)


def _are_alike(one: Forecast, other: Forecast) -> bool:
    is_near = ((one.mean - other.mean).abs() <= 0.5 * one.std).all()
    return bool(is_near and 1 / ALIKE < one.std.mean() / other.std.mean() < ALIKE)


def units(trial: Trial) -> bool:
    """Other units give as good a forecast."""
    return trial.is_as_good(trial.fit(1e5 * trial.y[:FITTED]), 1e5 * trial.y)


def constant_column(trial: Trial) -> bool:
    """A constant column does no harm."""
    y = torch.nn.functional.pad(trial.y, (0, 1))
    return trial.is_as_good(trial.fit(y[:FITTED]), y)


def short_record(trial: Trial) -> bool:
    """A short record gives intervals that cover, or a warning."""
    with collecting() as warnings:
        forecast = trial.fit(trial.y[:30]).forecast(STEPS)
    return bool(warnings) or score(forecast, trial.y[30 : 30 + STEPS])["coverage"] >= 0.5


def batch(trial: Trial) -> bool:
    """A forecast does not depend on the other histories in its batch."""
    histories = [1.2 * trial.y[:200], trial.noisy_history(), trial.y[:300]]
    together = trial.model.forecast_many(STEPS, histories, num_samples=500)
    alone = (trial.model.forecast(STEPS, history, num_samples=500) for history in histories)
    return all(map(_are_alike, together, alone))


def no_samples(trial: Trial) -> bool:
    """A forecast does not depend on whether its samples are kept."""
    history = trial.noisy_history()
    return _are_alike(*(trial.model.forecast(STEPS, history, keep_samples=keep) for keep in (True, False)))


def one_row(trial: Trial) -> bool:
    """An update takes one plain row."""
    plain, table = (trial.update(rows).forecast(STEPS) for rows in (trial.y[FITTED], trial.y[FITTED, None]))
    return torch.equal(plain.mean, table.mean)


def outage(trial: Trial) -> bool:
    """An outage among the new rows does no harm."""
    return trial.is_as_good(trial.update(trial.without(slice(FITTED, UPDATED - 20))[FITTED:UPDATED]))


def dead_sensor(trial: Trial) -> bool:
    """A sensor that is off for many of the new rows does no harm."""
    return trial.is_as_good(trial.update(trial.without(slice(FITTED, UPDATED - 20), slice(1))[FITTED:UPDATED]))


def spike(trial: Trial) -> bool:
    """One wild reading among the new rows does no harm."""
    rows = trial.y[FITTED:UPDATED].clone()
    rows[30, 0] += 20 * trial.scale[0]
    return trial.is_as_good(trial.update(rows))


def denoised_gaps(trial: Trial) -> bool:
    """Denoising covers the readings that a leading and a long gap hide, give or take their noise."""
    if not record_of(trial.model).process.has_dynamics:
        return True
    y = trial.y[FITTED:]
    hidden = torch.zeros(len(y), dtype=torch.bool, device=y.device)
    hidden[:20] = hidden[80:160] = True
    noise = rough_noise(y)
    denoised = trial.model.denoise(y.masked_fill(hidden[:, None], math.nan), noise=noise)
    lower, upper = (end.to(y.device) for end in denoised.interval())
    is_inside = (lower - 2 * noise <= y) & (y <= upper + 2 * noise)
    is_near = (denoised.mean.to(y.device) - y.mean(0)).abs() < 10 * trial.scale
    return bool(is_inside[hidden].double().mean() > 0.7 and is_near.all())


PROMISES: dict[str, Callable[[Trial], bool]] = {
    promise.__name__: promise
    for promise in (
        units,
        constant_column,
        short_record,
        batch,
        no_samples,
        one_row,
        outage,
        dead_sensor,
        spike,
        denoised_gaps,
    )
}


def check_forecaster(model: Forecaster, y: Any = None, *, skip: Collection[str] = ()) -> None:
    """Put a model through awkward but ordinary uses, and raise `AssertionError` with each promise that it breaks.

    Args:
        model: an unfitted forecaster, which is left as it is.
        y: (time, state) at least 400 real rows with no gap, from a system that keeps coming back to the same states.
            By default, a noisy oscillator with two columns.
        skip: the names of promises that do not apply, such as "units" for equations with units of their own.

    Examples:
        >>> uq.check_forecaster(uq.EDMD())
    """
    if not isinstance(model, Forecaster):
        raise InputError(f"model must be a forecaster, such as GPForecaster(); got {model!r}.")
    skipped = {choice("A name in skip", name, PROMISES) for name in skip}
    rows = _oscillator() if y is None else as_matrix("y", y, "(time, state)")
    if len(rows) < ROWS or rows.is_complex() or not rows.std(0).all():
        raise InputError(f"y must have {ROWS} real rows or more, and no constant column. Leave it out to use ours.")
    broken = []
    with collecting():
        trial = Trial(model, rows[:ROWS])
        for name, promise in PROMISES.items():
            try:
                broken += [] if name in skipped or promise(trial) else [f"{name}: {promise.__doc__}"]
            except UQError as error:
                broken.append(f"{name}: {promise.__doc__} It was refused: {error}")
    if broken:
        raise AssertionError("\n  ".join([f"{type(model).__name__} breaks {len(broken)} promise(s):", *broken]))
