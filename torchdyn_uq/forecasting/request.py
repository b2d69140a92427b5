"""From a fitted record and some origins to `Forecast`s, in one batched rollout."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace

import torch
from torch import Tensor

from ..core.distributions import SUMMARY_LEVELS, Gaussian, Sampled, Scalable, Summary
from ..core.forecast import Forecast, error_units, relative_spread
from ..core.markov import ROUNDING
from ..core.policy import Calibration
from ..core.process import Chains, Origin, map_tensors
from ..core.readout import Readout
from ..core.rollout import CHUNK_STEPS, rollout, simulate_paths
from ..data.trajectories import column_range
from ..support.checks import require_memory
from ..support.errors import NumericalError, warn
from ..support.precision import in_ordinary_mode
from ..support.random import RandomSource, derived_seed
from ..wrappers.escapes import guard_of
from .histories import History
from .record import Record, plot_rows

#: A linear forecast has blown up when it is this many training standard deviations out.
BLOWN_UP = 100.0
#: A record of fewer rows is short. A value is unlike them if it is outside their range by this share of it.
SHORT_RECORD = 40
UNSEEN = 0.25
#: What any chain costs, even one that is never run: the step at which it escaped, and the copies that reports make.
CHAIN_VALUES = 4


def _outputs(record: Record) -> int:
    matrix = record.process.readout.matrix
    return len(record.scale if matrix is None else matrix)


def values_needed(record: Record, steps: int, chains: int, keep_samples: bool) -> float:
    """About how many numbers one forecast holds at once."""
    width = len(record.scale)
    latent = _outputs(record)
    if record.process.gaussian:
        return steps * (8 * width + 3 * latent**2) + CHAIN_VALUES * chains
    states = chains * (CHAIN_VALUES + 4 * record.process.lags * latent)
    if keep_samples:
        return steps * (8 * width + 4 * chains * latent) + states
    return steps * width * 3 * len(SUMMARY_LEVELS) + 4 * CHUNK_STEPS * chains * latent + states


@dataclass(frozen=True, eq=False)
class Request:
    """Forecasts to make.

    Attributes:
        controls: (origin, steps, control).
        surprise: (origin,) factors on the noise, or None.
        tracking: whether gradients are wanted.
        bounds, counts: see `Readout`.
    """

    record: Record
    origin: Origin
    controls: Tensor
    surprise: Tensor | None
    chains: int
    seed: int
    tracking: bool
    bounds: Tensor | None
    counts: Tensor | None = None

    def only(self, number: int) -> "Request":
        """The request for one of the origins."""
        origin, controls, surprise = map_tensors(lambda x: x[number, None], (self.origin, self.controls, self.surprise))
        return replace(
            self, origin=origin, controls=controls, surprise=surprise, seed=derived_seed(self.seed, "origin", number)
        )

    def rollout(self) -> Iterator[tuple[Chains, Tensor]]:
        """Yield the chains after each stretch of time, with their outputs (origin · chain, step, output)."""
        process = self.record.process
        found = self.record.calibration or Calibration()
        rng = RandomSource(self.seed, self.controls.device, found.spread, found.persistence)
        rng.gain = None if self.surprise is None else self.surprise.repeat_interleave(self.chains)
        begun = process.begin(self.origin, self.chains, self.controls, rng)
        return rollout(process, begun, self.controls, rng, "Forecasting")

    def observe(self, outputs: Tensor, stretch: int) -> list[Sampled]:
        """Turn the outputs of the stretch with this number into each origin's distribution."""
        floor = ROUNDING * self.record.scale
        own = self.record.process.readout
        noise = floor if own.noise is None else own.noise.hypot(floor)
        readout = own.changed(noise=noise, bounds=self.bounds, counts=self.counts)
        return [
            Sampled(part, readout, derived_seed(self.seed, "sensors", stretch, k))
            for k, part in enumerate(outputs.split(self.chains))
        ]

    def sample_distributions(self, keep: bool = True) -> tuple[list[Scalable], Tensor | None]:
        """Each origin's distribution before calibration by lead, and (chain,) when each chain escaped."""
        kept = []
        summaries = []
        left = None
        for number, (chains, outputs) in enumerate(self.rollout(), 1):
            left = chains.left
            if keep:
                kept.append(outputs)
            else:
                summaries.append([Summary.of(distribution) for distribution in self.observe(outputs, number)])
        if keep:
            return [*self.observe(torch.cat(kept, 1), 1)], left
        return [Summary.joined(stretches) for stretches in zip(*summaries, strict=True)], left

    def plug_in_paths(self) -> Tensor:
        """Iterate the one-step mean from each origin, (origin, steps, column)."""
        process = self.record.process
        paths = process.readout(simulate_paths(process, self.origin, self.controls))
        return Readout(bounds=self.bounds).clamp_to_bounds(paths)

    def as_forecast(self, distribution: Scalable, path: Tensor, history: History, left: Tensor) -> Forecast:
        """Give one origin's results their units, their stamps and their past."""
        record = self.record
        past = history.rows.states[-plot_rows(len(record.scale)) :].detach().clone()
        units = record.layout, record.centre, record.scale
        return Forecast(distribution, path, *units, history.clock, past, left, value_bounds=self.bounds)

    @in_ordinary_mode
    def __call__(self) -> Scalable:
        """The sample paths of a Gaussian forecast, made when they are first asked for."""
        size = 4 * self.chains * self.controls.shape[1] * _outputs(self.record)
        require_memory(size, f"Drawing {self.chains:,} sample paths", "Lower num_samples, or use interval().")
        with torch.set_grad_enabled(self.tracking):
            return self.sample_distributions()[0][0]


def forecasts(request: Request, histories: Sequence[History], keep_samples: bool) -> list[Forecast]:
    """One forecast for each history."""
    record = request.record
    process = request.record.process
    distributions: list[Scalable]
    exact = process.marginals(request.origin, request.controls)
    if exact is None:
        distributions, left = request.sample_distributions(keep_samples)
    else:
        means = process.readout(exact[0])
        stds = exact[1].hypot(ROUNDING * record.scale).expand_as(means)
        left = None
        distributions = [Gaussian(means[k], stds[k], request.only(k)) for k in range(len(means))]
    if left is None:
        left = torch.zeros(len(distributions) * request.chains, dtype=torch.long, device=record.scale.device)
    distributions = _calibrate(record, distributions)
    _check(record, distributions)
    results = zip(distributions, request.plug_in_paths(), histories, left.split(request.chains), strict=True)
    return [request.as_forecast(*each) for each in results]


def mixture_forecast(request: Request, history: History, draws: int, keep_samples: bool) -> Forecast:
    """Make one history's forecast, where the request's origins are so many draws of its state.

    Each draw's chains are calibrated about their own mean, so that the doubt about the state is not scaled too.
    """
    record = request.record
    wanted = request.chains
    request = replace(request, chains=-(-wanted // draws), controls=request.controls.expand(draws, -1, -1))
    stretches = []
    summaries = []
    left = None
    for number, (chains, outputs) in enumerate(request.rollout()):
        left = chains.left
        parts = _calibrate(record, [*request.observe(outputs, number + 1)], number * CHUNK_STEPS)
        samples = torch.stack([part.samples for part in parts], 1).flatten(0, 1)[:wanted]
        if keep_samples:
            stretches.append(samples)
        else:
            summaries.append(Summary.of(Sampled(samples, Readout(), 0)))
    distribution: Scalable = (
        Sampled(torch.cat(stretches, 1), Readout(), 0) if keep_samples else Summary.joined(summaries)
    )
    _check(record, [distribution])
    if left is None:
        left = torch.zeros(draws * request.chains, dtype=torch.long, device=record.scale.device)
    left = left.view(draws, -1).mT.flatten()[:wanted]
    return request.as_forecast(distribution, request.plug_in_paths().mean(0), history, left)


def _calibrate(record: Record, distributions: list[Scalable], lead: int = 0) -> list[Scalable]:
    """Widen the distributions of the steps after `lead` as the calibration says."""
    if record.calibration is None:
        return distributions
    spreads = torch.stack([relative_spread(distribution.std, record.scale) for distribution in distributions])
    factors = record.calibration.factors(spreads, lead)
    if (factors == 1).all():
        return distributions
    return [distribution.widened(each[:, None]) for distribution, each in zip(distributions, factors, strict=True)]


@torch.no_grad()
def _check(record: Record, distributions: list[Scalable]) -> None:
    """Refuse forecasts that are not finite, and warn of those that blow up."""
    units = error_units(record.layout, record.scale)
    size = torch.stack(
        [
            relative_spread((distribution.mean - record.centre).abs() + distribution.std, units)
            for distribution in distributions
        ]
    )
    broken = ~torch.stack(
        [distribution.mean.sum(1) + distribution.std.sum(1) for distribution in distributions]
    ).isfinite().all(0)
    if broken.any() and (not record.process.linear or broken[0]):
        raise NumericalError(
            f"The forecast is not finite from step {int(broken.byte().argmax()) + 1}: the model's chains "
            "diverge. Forecast fewer steps, or use a simpler trend."
        )
    far = ~(size <= BLOWN_UP * size[:, :1].clamp_min(1)).all(0)
    if far.any():
        overflow = f", and overflows at step {int(broken.byte().argmax()) + 1}" if broken.any() else ""
        warn(
            f"The model is unstable: at step {int(far.byte().argmax()) + 1} the forecast passes {BLOWN_UP:g} "
            f"training standard deviations{overflow}. Forecast fewer steps, or use BayesianDMD(stable=True)."
        )


@torch.no_grad()
def check_short_record(record: Record, results: Sequence[Forecast]) -> None:
    """Warn if a model of few rows forecasts values that it has never seen, further ahead than it could be checked."""
    recent = record.recent
    if recent is None or not recent.fitted or len(recent.states) >= SHORT_RECORD or recent.states.is_meta:
        return
    if record.layout.grid is not None:  # every site of a row teaches a local rule
        return
    leads = record.checked_leads()
    lowest, highest = column_range(recent.states)
    means = torch.stack([result.distribution.mean[leads:] for result in results])
    beyond = torch.maximum(lowest - means, means - highest) > UNSEEN * (highest - lowest)
    if (beyond & (highest > lowest)).any():
        warn(
            f"The model has only {len(recent.states)} rows, too few to check it past step {leads}, and its forecast "
            "then leaves their range. Intervals may fail; give more rows, or forecast fewer steps."
        )


@torch.no_grad()
def check_escapes(record: Record, results: Sequence[Forecast]) -> None:
    """Warn if most chains soon leave the region that the training rows kept returning to."""
    guard = guard_of(record.process)
    if guard is None or guard.domain.bank is None or record.scale.is_meta:
        return
    leads = record.checked_leads()
    left = torch.stack([result.left for result in results])
    has_left = ((left > 0) & (left <= leads)).double().mean(1) > 0.5
    if has_left.any() and guard.domain.has_long_run:
        warn(
            f"Within {leads} step(s), most of the forecast's chains go far outside the training range, and are sent "
            "back into it. Intervals may fail; fit to runs that go there too."
        )


@torch.no_grad()
def check_zero_bounds(request: Request, results: Sequence[Forecast], guessed: list[int]) -> None:
    """Warn if a bound at zero that was only guessed holds up a column which has never rested there."""
    if request.bounds is None or request.bounds.is_meta or not guessed:
        return
    for result in results:
        never_zero = (request.bounds[0] == 0) & ~(result.past <= 0).any(0) & ~(request.record.past <= 0).any(0)
        if not (never_zero & (result.path <= 0)).any():
            continue
        held = (never_zero & (result.distribution.quantiles([0.75])[0] <= 0))[:, guessed]
        if held.any():
            step, column = held.nonzero()[0].tolist()
            warn(
                f"The forecast of column {result.layout.labels()[guessed[column]]!r} falls to zero at step {step + 1}, "
                "and is held there only because the training data was never negative. If it can be, set bounds=None. "
                "If it cannot, set bounds=(0, None)."
            )
            return
