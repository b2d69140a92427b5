"""Choose a `NoiseLaw` by the evidence of some errors.

The errors are a model's own, each made without the reading that it is compared with. Each is the noise, plus an
independent part whose variance the model knows. A law replaces the plain Gaussian only if it clearly explains them
better.
"""

import math
from dataclasses import dataclass
from typing import NamedTuple

import torch
from torch import Tensor

from ..data.trajectories import nonzero, thin_to
from ..support.sorting import order_statistic
from .noise import NoiseLaw, Profile, hat_functions

TINY = 1e-100
#: A model of more columns is not searched for a law.
MOST_COLUMNS = 16


@dataclass(frozen=True)
class NoiseSearch:
    """The laws that are tried, and the evidence that they need.

    The values were set by trial, on the series of docs/results.md.

    Attributes:
        powers, floors: of `Profile`. The floors are shares of the level's root mean square.
        knots, ends: a broken line has so many corners, evenly spaced between these quantiles of the level.
        drivers: with no more columns than this, any column's level may drive another's broken line.
        dfs: of heavy tails.
        power_nats, line_nats, tail_nats: what a power, a broken line and heavy tails must gain.
        least_gain: what any of them must gain for each error. Less is not worth having, however sure it is.
        wild_nats: no reading costs more than this. One that would is wild, and says nothing about the others.
        robust_df: profiles are compared under tails of these degrees of freedom, so that no few errors decide.
        rows, passes: the most errors of a column that are used, and the iterations that find a size.
    """

    powers: tuple[float, ...] = (0.5, 1.0)
    floors: tuple[float, ...] = (0.01, 0.03, 0.1, 0.3, 1.0)
    knots: int = 5
    ends: tuple[float, float] = (0.03, 0.97)
    drivers: int = 4
    dfs: tuple[float, ...] = (3.0, 5.0)
    power_nats: float = 4.0
    line_nats: float = 12.0
    tail_nats: float = 5.0
    least_gain: float = 0.02
    wild_nats: float = 15.0
    robust_df: float = 8.0
    rows: int = 1000
    passes: int = 6


NOISE_SEARCH = NoiseSearch()


class Errors(NamedTuple):
    """(row, column) errors in time order, with NaN at gaps; the variance of their other part; and the state's level."""

    values: Tensor
    known: Tensor
    levels: Tensor


class FittedNoise(NamedTuple):
    """The (column,) square of a noise's size, and its law, which is None for a plain Gaussian."""

    variance: Tensor
    law: NoiseLaw | None


def log_density(squares: Tensor, variance: Tensor, df: float | None) -> Tensor:
    """Return the log density of errors with these squares, Student's or the Gaussian, with a floor for wild ones."""
    if df is None:
        fall = squares / variance / 2
        peak = -math.log(2 * math.pi) / 2
    else:
        fall = (df + 1) / 2 * (squares / (df * variance)).log1p()
        peak = math.lgamma((df + 1) / 2) - math.lgamma(df / 2) - math.log(df * math.pi) / 2
    return peak - variance.log() / 2 - fall.clamp_max(NOISE_SEARCH.wild_nats)


def reading_weights(squares: Tensor, variance: Tensor, df: float | None) -> Tensor:
    """Return the factors on each reading's precision that make a Gaussian fit a robust one (Lange et al., 1989)."""
    ratios = squares / variance
    if df is not None:
        return (df + 1) / (df + ratios)
    return torch.where(ratios > 2 * NOISE_SEARCH.wild_nats, 1 / ratios, 1.0)


class _Likelihood:
    """The likelihood of profiles for some errors. A profile's variances are (..., row, column)."""

    def __init__(self, errors: Errors) -> None:
        self.seen = (~errors.values.isnan()).to(errors.values.dtype)
        self.squares = errors.values.nan_to_num().square()
        self.known = errors.known

    def slopes(self, noise: Tensor, df: float | None) -> tuple[Tensor, Tensor]:
        """Return the two parts whose difference is the gradient in each log variance: as found, and as expected."""
        total = self.known + noise + TINY
        expected = self.seen * noise / total
        return expected * reading_weights(self.squares, total, df) * self.squares / total, expected

    def resize(self, noise: Tensor, df: float | None) -> Tensor:
        """Scale each column's variances to fit, by MacKay's fixed point."""
        for _ in range(NOISE_SEARCH.passes):
            found, expected = (part.sum(-2, keepdim=True) for part in self.slopes(noise, df))
            noise = noise * (found / expected).nan_to_num(1.0).clamp(1e-2, 1e2)
        return noise

    def score(self, noise: Tensor, df: float | None) -> Tensor:
        """Return the (..., column) log likelihood."""
        return (self.seen * log_density(self.squares, self.known + noise + TINY, df)).sum(-2)


def _independent_share(errors: Tensor) -> Tensor:
    """Return the (column,) share of errors that count as independent evidence on a variance, from their signs."""
    agreement = (errors[1:] * errors[:-1]).sign().nanmean(0).nan_to_num()
    correlation = torch.sin(math.pi / 2 * agreement).square()
    return (1 - correlation) / (1 + correlation)


def _flat_profile(levels: Tensor) -> Profile:
    lowest, highest = (order_statistic(levels, share, 0)[:, None] for share in NOISE_SEARCH.ends)
    knots = lowest.lerp(highest, torch.linspace(0, 1, NOISE_SEARCH.knots, dtype=levels.dtype, device=levels.device))
    own = torch.arange(levels.shape[1], device=levels.device)
    return Profile(own, torch.zeros_like(levels[0]), torch.ones_like(levels[0]), knots, torch.zeros_like(knots))


def _power_profiles(flat: Profile, levels: Tensor) -> list[Profile]:
    size = nonzero(levels.square().mean(0).sqrt())
    return [
        flat._replace(power=flat.power + power, floor=floor * size)
        for power in NOISE_SEARCH.powers
        for floor in NOISE_SEARCH.floors
    ]


def _line_profile(flat: Profile, shift: int, levels: Tensor, likelihood: _Likelihood, size: Tensor) -> Profile:
    """Fit a broken line in the level of the column `shift` places on, by Fisher scoring."""
    driver = flat.driver.roll(-shift)
    hats = hat_functions(levels[:, driver], flat.knots[driver])
    heights = flat.heights
    for _ in range(2 * NOISE_SEARCH.passes):
        noise = size * (hats * heights).sum(2).exp()
        found, expected = likelihood.slopes(noise, NOISE_SEARCH.robust_df)
        gradient, information = ((hats * part[..., None]).sum(0) for part in (found - expected, expected))
        heights = heights + (gradient / (information + 1)).clamp(-1, 1)
    return flat._replace(driver=driver, knots=flat.knots[driver], heights=heights)


def _best_tails(likelihood: _Likelihood, noise: Tensor, independent: Tensor, dfs: tuple[float, ...]) -> float | None:
    if not dfs:
        return None
    scores = torch.stack([likelihood.score(likelihood.resize(noise, df), df) for df in (None, *dfs)])
    gain, best = ((scores[1:] - scores[0]) * independent).sum(1).max(0)
    needed = max(NOISE_SEARCH.tail_nats, NOISE_SEARCH.least_gain * float((likelihood.seen * independent).sum()))
    return dfs[int(best)] if gain > needed else None


def fit_noise(errors: Errors, guess: Tensor, *, is_sensor: bool) -> FittedNoise:
    """Choose the law that explains some errors, and its size.

    Args:
        guess: (column,) a first guess at the variance.
        is_sensor: a sensor's noise may have heavy tails. That of the dynamics may be a broken line in the state.
    """
    independent = _independent_share(errors.values)
    errors = Errors(*(thin_to(part, NOISE_SEARCH.rows) for part in errors))
    likelihood = _Likelihood(errors)
    levels = errors.levels
    width = levels.shape[1]
    flat = _flat_profile(levels)
    powers = _power_profiles(flat, levels)
    shifts = range(0 if is_sensor else width if width <= NOISE_SEARCH.drivers else 1)
    size = likelihood.resize(guess.expand_as(levels), NOISE_SEARCH.robust_df)[0]
    lines = [_line_profile(flat, shift, levels, likelihood, size) for shift in shifts]
    profiles = [flat, *powers, *lines]

    shapes = torch.stack([profile.variance(levels) for profile in profiles])
    means = shapes.mean(1)
    noises = likelihood.resize(size * shapes / means[:, None], NOISE_SEARCH.robust_df)
    scores = likelihood.score(noises, NOISE_SEARCH.robust_df)
    costs = levels.new_tensor([0.0, *[NOISE_SEARCH.power_nats] * len(powers), *[NOISE_SEARCH.line_nats] * len(lines)])
    least = NOISE_SEARCH.least_gain * likelihood.seen.sum(0) * independent * (costs > 0)[:, None]
    best = ((scores - scores[0]) * independent - costs[:, None].maximum(least)).nan_to_num(-math.inf).argmax(0)

    chosen = best, flat.driver
    profile = Profile(*(torch.stack(parts)[chosen] for parts in zip(*profiles, strict=True)))
    profile = profile._replace(heights=profile.heights - means[chosen].log()[:, None])
    noise = noises.transpose(1, 2)[chosen].mT
    df = _best_tails(likelihood, noise, independent, NOISE_SEARCH.dfs if is_sensor else ())
    law = NoiseLaw(*profile, df) if df is not None or best.any() else None
    return FittedNoise(likelihood.resize(noise, df).mean(0), law)
