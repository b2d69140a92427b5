"""The candidate that is a level, a trend, seasons and noise, each with a variance to estimate."""

import math
from collections.abc import Callable
from dataclasses import dataclass

import torch
from torch import Tensor

from ...core.process import Process
from ...core.rollout import CHUNK_STEPS
from ...data.seasons import seasons, steps_of
from ...data.trajectories import Trajectories, nonzero
from ...gp.linalg import cholesky
from ...inference.kalman import correlation_root
from ...selection.candidate import Candidate
from ...support.errors import InputError
from ...support.factors import cholesky_inverse
from .process import Structural
from .regression import Regressed, input_effects, without_effects
from .toeplitz import lagged_products, precision_by_lag, toeplitz_factors


@dataclass(frozen=True)
class StructuralTuning:
    """How the variances of a structural model are estimated.

    The model is the basic structural model of Harvey (1989).
    The values were set by trial, on the series of docs/results.md.

    Attributes:
        longest, factor_values: the most steps that are read, for one column and for all of them together.
        passes: the most multiplicative updates.
        most_harmonics: of one season.
        exact_rows: up to this many steps times the cube root of the columns, the likelihood is exact.
        misfit: errors that are this many times what a spectral fit claims show that it has failed, and widen it.
        prior_weight: each part's variance is pulled towards its usual share, with the weight of this many frequencies.
    """

    longest: int = 1200
    factor_values: float = 6e6
    passes: int = 40
    most_harmonics: int = 128
    exact_rows: int = 400
    misfit: float = 2.0
    prior_weight: float = 0.4


STRUCTURAL = StructuralTuning()


def _differenced(covariance: Tensor) -> Tensor:
    """The covariance of a stationary process's steps, from its own at one more lag."""
    return 2 * covariance[:-1] - covariance[1:] - torch.cat([covariance[1:2], covariance[:-2]])


def _parts(lags: Tensor, rows: int, periods: tuple[float, ...], trend: bool) -> tuple[Tensor, Tensor]:
    """(part, lag) covariances of steps with unit variance, and (part,) each part's usual share of a step's."""
    near = lags[:-1]
    parts = [(_differenced((lags == 0).to(lags.dtype)), 0.3), ((near == 0).to(lags.dtype), 0.2)]
    parts += [(_differenced((-lags / time).exp()), 0.05) for time in (2, 8, 32, 128) if time < rows / 3]
    parts += [
        (_differenced((1 + lags / time) * (-lags / time).exp()), 0.03) for time in (1, 2, 4, 8, 24) if time < rows / 6
    ]
    parts += [((-near / time).exp(), 0.02) for time in (2, 8, 32, 128, 512) if trend and time < rows]  # damped trends
    parts += [(torch.ones_like(near), 0.05)] if trend else []
    for period in periods:
        orders = torch.arange(
            1, min(STRUCTURAL.most_harmonics, int(period / 2 + 1e-6)) + 1, dtype=lags.dtype, device=lags.device
        )
        waves = torch.cos(2 * math.pi / period * orders[:, None] * lags)
        octaves = orders.log2().ceil()
        parts += [(_differenced(waves[octaves == k].sum(0)), 0.05) for k in octaves.unique()]
        shapes = waves[0], orders.pow(-2) @ waves, waves.sum(0)
        parts += [
            (_differenced(shape * (-lags / (cycles * period)).exp()), 0.02) for shape in shapes for cycles in (1.5, 12)
        ]
    covariances = torch.stack([covariance for covariance, _ in parts])
    return covariances / covariances[:, :1], lags.new_tensor([share for _, share in parts])


LikelihoodGradient = Callable[[Tensor], tuple[Tensor, Tensor]]


def _whittle(steps: Tensor, known: Tensor, parts: Tensor) -> LikelihoodGradient:
    """The debiased Whittle likelihood (Sykulski et al., 2019), which allows for gaps and for the taper's leakage."""
    rows = steps.shape[1]
    ends = torch.linspace(0, 1, rows + 2, dtype=steps.dtype, device=steps.device)[1:-1]
    taper = (torch.minimum(ends, 1 - ends).div(0.15).clamp_max(1) * math.pi / 2).sin().square()
    power = torch.fft.rfft(steps * taper, 2 * rows).abs().square()[:, None]
    weighted = parts[:, :rows] * torch.fft.irfft(torch.fft.rfft(known * taper, 2 * rows).abs().square())[:, None, :rows]
    spectra = 2 * torch.fft.rfft(weighted, 2 * rows).real - weighted[..., :1]
    spectra = spectra.maximum(1e-14 * weighted[..., :1])

    def gradient(variances: Tensor) -> tuple[Tensor, Tensor]:
        inverse = 1 / (variances[:, None] @ spectra)
        return (power * inverse.square() @ spectra.mT)[:, 0] / 2, (inverse @ spectra.mT)[:, 0] / 2

    return gradient


def _exact(steps: Tensor, known: Tensor, parts: Tensor) -> LikelihoodGradient:
    """The Gaussian likelihood."""
    parts = parts[:, : steps.shape[1]]
    if not known.all():
        return _exact_with_gaps(steps, known, parts)

    def gradient(variances: Tensor) -> tuple[Tensor, Tensor]:
        inverse = toeplitz_factors(variances @ parts)[1]
        pull = (steps[:, None] @ inverse.mT @ inverse)[:, 0]
        return lagged_products(pull, pull) @ parts.mT / 2, precision_by_lag(inverse) @ parts.mT / 2

    return gradient


def _exact_with_gaps(steps: Tensor, known: Tensor, parts: Tensor) -> LikelihoodGradient:
    """The Gaussian likelihood of the steps that are known. Their covariance is no Toeplitz matrix."""
    times = torch.arange(steps.shape[1], device=steps.device)
    apart = (times[:, None] - times).abs()
    both = known[:, None] * known[..., None]

    def through(matrix: Tensor) -> Tensor:
        return torch.zeros_like(steps).index_add_(1, apart.flatten(), matrix.flatten(1)) @ parts.mT / 2

    def gradient(variances: Tensor) -> tuple[Tensor, Tensor]:
        inverse = cholesky_inverse(cholesky((variances @ parts)[:, apart] * both + torch.diag_embed(1 - known)))
        pull = inverse @ steps[..., None]
        return through(pull * pull.mT), through(inverse * both)

    return gradient


def _changes(column: Tensor, owners: Tensor) -> tuple[Tensor, Tensor]:
    """The changes between a column's readings, and (change, step) which steps add up to each."""
    rows = (~column.isnan()).nonzero()[:, 0]
    first, last = rows[:-1], rows[1:]
    steps = torch.arange(len(column) - 1, device=column.device)
    spans = (steps >= first[:, None]) & (steps < last[:, None])
    within = owners[first] == owners[last]
    return (column[last] - column[first])[within], spans[within].to(column.dtype)


def _between_readings(changes: Tensor, spans: Tensor, parts: Tensor) -> LikelihoodGradient:
    """The Gaussian likelihood of one column's `_changes`, where few of its steps are seen alone."""
    times = torch.arange(spans.shape[1], device=spans.device)
    apart = (times[:, None] - times).abs()
    covariances = torch.stack([spans @ part[apart] @ spans.mT for part in parts])

    def gradient(variances: Tensor) -> tuple[Tensor, Tensor]:
        inverse = cholesky_inverse(cholesky(torch.tensordot(variances[0], covariances, 1)))
        pull = inverse @ changes
        return (covariances @ pull @ pull)[None] / 2, (covariances * inverse).sum((1, 2))[None] / 2

    return gradient


def _variances(gradient: LikelihoodGradient, usual: Tensor) -> Tensor:
    """(state, part) by multiplicative updates. `gradient` gives the log likelihood's gradient as a gain less a loss."""
    variances = usual
    pace = torch.ones_like(usual)
    last = torch.zeros_like(usual)
    for _ in range(STRUCTURAL.passes):
        gain, loss = (slope.clamp_min(0) * variances for slope in gradient(variances))
        pull = STRUCTURAL.prior_weight * torch.tanh((usual / variances).log() / 3)
        move = ((gain + pull.clamp_min(0) + 1e-12) / (loss - pull.clamp_max(0) + 1e-12)).log()
        # A variance that is on its way somewhere gains pace while it keeps its direction.
        pace = torch.where(move * last > 0, 1.4 * pace, pace / 3).clamp(0.7, 8)
        last = move
        variances = (variances * (pace * move).clamp(-1.5, 1.5).exp()).clamp_min(1e-10)
        if (move * loss).abs().max() < 0.01:
            break
    return variances


@dataclass(frozen=True)
class Seasonal(Candidate):
    """`trend` allows slopes, both damped and lasting."""

    periods: tuple[float, ...]
    trend: bool = True

    takes_gaps = True
    is_linear = True
    is_steady = True
    simplicity = 1.0

    @property
    def family(self) -> str:
        seasons = " and ".join(f"{period:.4g}" for period in self.periods)
        return ("level, trend" if self.trend else "level") + (f" and seasons of {seasons} rows" if seasons else "")

    def fit(self, data: Trajectories, parent: Process | None) -> Process:
        return self.structural(data)

    def structural(self, data: Trajectories) -> Structural:
        """The process whose variances suit some data best."""
        steps, known = steps_of(data, 4000)
        readings = (~data.states[-4001:].isnan()).sum(0)
        seldom_read = (known.sum(1) < (readings - len(data.lengths)) / 4).nonzero()[:, 0].tolist()
        changes = {
            k: _changes(data.states[-STRUCTURAL.longest :, k], data.owners[-STRUCTURAL.longest :]) for k in seldom_read
        }
        counts = known.sum(1)
        scale = (steps.square().sum(1) / counts).sqrt()
        for column, (values, spans) in changes.items():
            counts[column] = len(values)
            scale[column] = (values.square() / spans.sum(1)).mean().sqrt()
        if counts.min() < 2:
            raise InputError(f"Too few rows: {len(data)} row(s) hold under two steps of some column. Give more rows.")
        rows = steps.shape[1]
        wanted = max(300, 5 * max(self.periods, default=0))
        memory = int(
            min(
                max(2 * max(data.lengths), 50),
                wanted,
                STRUCTURAL.longest,
                math.sqrt(STRUCTURAL.factor_values / len(steps)),
            )
        )
        lags = torch.arange(max(rows, memory + CHUNK_STEPS) + 1, dtype=steps.dtype, device=steps.device)
        parts, usual = _parts(lags, rows, self.periods, self.trend)
        likelihood = _exact if rows * len(steps) ** (1 / 3) <= STRUCTURAL.exact_rows else _whittle
        variances = _variances(likelihood(steps / nonzero(scale)[:, None], known, parts), usual.expand(len(steps), -1))
        for column, (values, spans) in changes.items():
            gradient = _between_readings(values / nonzero(scale[column]), spans, parts)
            variances[column] = _variances(gradient, usual[None])[0]
        covariance = variances @ parts[:, : memory + CHUNK_STEPS]
        covariance[:, 0] *= 1 + 1e-9  # an exactly periodic series would leave no room for rounding error
        fitted = Structural(covariance, scale, max(3.0, float(counts.min()) / 2), self.periods)
        innovations = fitted.innovations(steps)
        if 1 < len(steps) <= innovations.shape[1] / 4 and not changes:
            fitted.mixing = correlation_root(innovations.mT)
        if likelihood is _whittle and known[:, -memory:].all():
            # Over a few long cycles, a spectrum cannot tell a season that changes from one that repeats exactly.
            misfit = innovations.square().mean(1).sqrt()
            fitted.scale = scale * torch.where(misfit > STRUCTURAL.misfit, misfit, 1.0)
        return fitted


@dataclass(frozen=True)
class SeasonalRegression(Seasonal):
    """The same, plus what the inputs add to the row that they act on."""

    @classmethod
    def of(cls, data: Trajectories) -> "SeasonalRegression":
        """The candidate with the seasons that the inputs leave."""
        return cls(seasons(without_effects(data, *input_effects(data)[:2])))

    @property
    def family(self) -> str:
        return f"inputs, {super().family}"

    def fit(self, data: Trajectories, parent: Process | None) -> Process:
        effects = input_effects(data)
        for _ in range(2):
            errors = self.structural(without_effects(data, *effects[:2]))
            effects = input_effects(data, errors)
        return Regressed(errors, *effects)
