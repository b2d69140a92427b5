"""The candidates that `AutoForecaster` starts from. A new kind of model is one more line in `_kinds`."""

from dataclasses import dataclass, replace
from typing import Any

from ...data.character import drifting
from ...data.seasons import seasons
from ...data.trajectories import Trajectories
from ...flows.latent import HIDDEN_COLUMNS
from ...linear.delays import input_delay
from ...selection.candidate import Candidate, Standings
from ...selection.deferred import NONLINEAR_LEAD, nonlinear_lead
from ...selection.search import Effort
from ...transforms.candidate import Transformed
from ...transforms.control_memory import PastControls
from ...transforms.logarithm import LogScale, log_units
from ...transforms.pod import Modes, standardised_pod
from ..autoregressive.candidates import FEW_ROWS, Analogues, Autoregression, Direct, Iterated, Naive, Window
from ..equations.candidates import ExactEquations
from ..gaussian_process.map_candidates import Map, map_seeds
from ..gaussian_process.noise_candidates import DeferredLatent, Latent
from ..gaussian_process.settings import GPSettings
from ..seasonal.candidates import Seasonal, SeasonalRegression
from ..state_space.candidates import hidden_seeds
from ..state_space.decoder_candidates import DeferredDecoded


@dataclass(frozen=True)
class CandidateLimits:
    """Which of the default candidates some data calls for.

    The values were set by trial, on the series of docs/results.md.

    Attributes:
        lags: the lengths of window that are tried.
        many_columns, modes: from this many columns, models are also tried on half as many POD modes, up to the second
            number.
        many_gaps: from this share of gaps in a column, a linear hidden state is tried at any effort.
        direct_outputs: a direct model predicts at most this many values at once, and then goes on from those.
    """

    lags: tuple[int, ...] = (1, 2, 4, 8, 16, 32, 64, 128, 256, 400)
    many_columns: int = 8
    modes: int = 8
    many_gaps: float = 0.3
    direct_outputs: int = 512


LIMITS = CandidateLimits()


@dataclass(frozen=True)
class Plan:
    """What an `effort` allows.

    Attributes:
        origins: in each block.
        leads: how far the finalists are checked; screening takes a third of that.
        gp_pairs, window_pairs: the most pairs for an exact GP, and for a regression on a window.
        hidden: how far the fits of a hidden state go; see `Hidden`. Empty for none.
    """

    effort: Effort
    origins: int
    leads: int
    gp_pairs: int
    window_pairs: int
    hidden: dict[str, int]


PLANS = {
    "quick": Plan(Effort(budget=3, gap=0.25, lead=0.05), 10, 64, 300, 1000, {}),
    "normal": Plan(Effort(budget=12, gap=0.35, lead=0.05), 16, 128, 1000, 2000, {"rounds": 7, "rows": 4000}),
    "thorough": Plan(
        Effort(budget=60, gap=0.5), 32, 256, 1000, 8000, {"rounds": 10, "rows": 6000, "final_rows": 30000}
    ),
}


def _longest(data: Trajectories, candidate: Window, wanted: float) -> Window:
    """The candidate with the first lags that span `wanted` rows, or else the most that suit the data."""
    suited = [each for lags in candidate.ladder if (each := replace(candidate, lags=lags)).suits(data)]
    return next((each for each in suited if each.lags >= wanted), suited[-1] if suited else candidate)


def _direct_leads(leads: int, width: int) -> int:
    return max(1, min(leads, LIMITS.direct_outputs // width))


@dataclass(frozen=True, eq=False)
class _ConditionalMap(Map):
    """A map that is tried only where the other nonlinear models already beat the linear ones."""

    is_conditional = True

    def promising(self, standings: Standings) -> bool:
        return nonlinear_lead(standings) > NONLINEAR_LEAD


def _if_nonlinear(seed: Candidate) -> Candidate:
    """A few values of one seasonal column are no match for a long window, unless the dynamics is nonlinear."""
    return _ConditionalMap(**vars(seed)) if isinstance(seed, Map) else seed


def _kinds(
    data: Trajectories, periods: tuple[float, ...], leads: int, plan: Plan, seed: int, kernel: Any
) -> list[Candidate]:
    """The first design of each kind, for data in one view."""
    drifts = drifting(data)
    width = data.states.shape[1]
    season = max(periods, default=0)
    # A season's lags replace the usual ones near them.
    seasonal = {round(period) + 2 for period in periods} | {2 * round(season) + 2}
    ladder = tuple(
        sorted(seasonal | {n for n in LIMITS.lags if all(not 0.75 < n / other < 1.33 for other in seasonal)})
    )
    shared: dict[str, Any] = {"relative": tuple(drifts.tolist()) if drifts.any() else None, "pairs": plan.window_pairs}
    shared |= {"control_lags": max(input_delay(data)[0], min(4, len(data) // 10), 1) if data.controls.shape[1] else 1}
    found: list[Candidate] = []
    leads = _direct_leads(leads, width)
    for alone in (False, True) if width > 1 else (False,):
        linear = Autoregression(ladder, 1, alone=alone, periods=periods, **shared)
        found += [_longest(data, linear, 4), _longest(data, linear, max(64, 2 * season))]
        if data.controls.shape[1]:  # noisy outputs call for a long memory of both, which single steps seldom reach
            middling = _longest(data, linear, 16)
            found.append(replace(middling, control_lags=max(middling.lags, middling.control_lags)))
        found.append(
            _longest(
                data, Direct(ladder, 1, alone=alone, leads=leads, kernel=kernel, **shared), max(32 / width**0.5, season)
            )
        )
    found.append(_longest(data, Analogues(ladder, 1, leads=leads, **shared), 16 / width**0.5))
    found.append(_longest(data, Iterated(ladder, 1, kernel=kernel, **shared), 16 / width))
    maps = map_seeds(GPSettings(max_pairs=plan.gp_pairs, seed=seed), data, few=True)
    return [*found, *(map(_if_nonlinear, maps) if periods and width == 1 else maps)]


def naive_candidates(data: Trajectories, leads: int) -> list[Candidate]:
    """The training values, and the last value."""
    width = data.states.shape[1]
    return [
        Naive((1,), 1, relative=each, leads=_direct_leads(leads, width), pairs=500) for each in (None, (True,) * width)
    ]


def default_candidates(data: Trajectories, leads: int, plan: Plan, seed: int, kernel: Any = None) -> list[Candidate]:
    """Simple ones first. `leads` is how far ahead they are checked, and `kernel` is the user's own for a window."""
    if data.layout.timed:  # only continuous-time models heed how long a step is
        return [*naive_candidates(data, leads), *Latent.seeds(GPSettings(seed=seed), data)]
    width = data.states.shape[1]
    unit = log_units(data)
    logs = (LogScale(unit),) if unit.any() else ()
    periods = seasons(logs[0].of(data) if logs else data)
    found = naive_candidates(data, leads)
    found += [Transformed(Seasonal(periods), transform) for transform in (None, *logs)]
    found.append(Transformed(Seasonal(periods, trend=False), logs[0] if logs else None))
    if data.controls.shape[1] and len(data) >= FEW_ROWS:
        found.append(Transformed(SeasonalRegression.of(data), None, logs))
    found += [Transformed(each, None, logs, once=True) for each in _kinds(data, periods, leads, plan, seed, kernel)]
    found += ExactEquations.seeds(data)
    if len(data) >= FEW_ROWS and 1 < width <= HIDDEN_COLUMNS:
        found += DeferredLatent.seeds(GPSettings(seed=seed), data)
    seldom_seen = data.has_gaps and bool(data.states.isnan().double().mean(0).max() > LIMITS.many_gaps)
    if len(data) >= FEW_ROWS and seldom_seen and width <= 2 * LIMITS.many_columns:
        # A window sees interpolated values, where a filter uses each reading for just what it is.
        found.append(Transformed(hidden_seeds(data, None, **plan.hidden, seed=seed)[0], None))
    if len(data) >= FEW_ROWS and plan.hidden and (data.controls.shape[1] or width <= HIDDEN_COLUMNS):
        dead = input_delay(data)[1]
        late = (PastControls(dead + 1, dead),) if dead > 1 else ()
        # Without inputs, a linear hidden state adds nothing to a long linear window.
        hidden = [
            each
            for each in hidden_seeds(data, None, **plan.hidden, seed=seed)
            if each.is_deferred or data.controls.shape[1]
        ]
        found += [Transformed(each, None, late) for each in hidden]
    if width >= LIMITS.many_columns and len(data) > 2 * LIMITS.modes:
        transform = Modes(*standardised_pod(data, min(LIMITS.modes, width // 2)))
        found += [
            Transformed(each, transform) for each in _kinds(transform.of(data), periods, leads, plan, seed, kernel)
        ]
    return [*found, *decoded_candidates(plan, seed)]


def decoded_candidates(plan: Plan, seed: int) -> list[Candidate]:
    """A few states behind many sensors, where the effort allows a hidden state."""
    return [DeferredDecoded(seed=seed)] if plan.hidden else []
