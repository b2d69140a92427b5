"""The candidate that is an exact PP-GP on the map from past snapshots to the next."""

import copy
import math
from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import Any

import torch
from torch import Tensor

from ...core.process import Process
from ...data.character import drifting
from ...data.gaps import interpolate_gaps
from ...data.trajectories import Trajectories, thin_to
from ...flows.noise_free import FINE_ENOUGH, fit_flow, midpoint_fit, step_error
from ...gp import fitting
from ...gp.encoding import Encoding
from ...gp.kernels import fixed_inputs
from ...gp.model import PPGP
from ...gp.trend import DEGREES, num_terms
from ...gp.trend_fit import MIN_DF
from ...gp.vecchia import VecchiaGP
from ...gp.vector_field import VectorField
from ...inference.cubature import fill_gaps
from ...selection.candidate import Candidate
from ...support.errors import InputError
from ...support.random import RandomSource
from ...transforms.candidate import Transformed
from ...transforms.control_memory import PastControls
from .map_process import FLOW_PAIRS, MapTransition, error_mixing
from .noise_candidates import LEVELS_HANDICAP, Latent, one_step_errors
from .settings import GPSettings, label

#: Up to this many inputs, the trend starts as linear and each input has a range of its own.
FEW_INPUTS = 12


@dataclass(frozen=True)
class MapTuning:
    """The designs of a GP map that a search tries.

    The values were set by trial, on the series of docs/results.md.

    Attributes:
        screen_pairs: the pairs that hyperparameters are estimated from while screening.
        vecchia_pairs: from so many rows, the Vecchia approximation competes.
        lags: the lengths of window that are tried.
        most_inputs: the most inputs that an open choice of lags may give.
        growth: updates may raise an exact GP's pairs by this factor. Its file grows as the square, and so less than
            doubles.
        few_lags: longer windows are isotropic: a range for each lag would fit the very rows that judge it.
        clean, rough: one-step errors, in standard deviations, below which measurement noise is not worth modelling.
            Above the second number it is not worth a large model.
        exact_flow, exact_reach: a flow this accurate has found the equations, and is trusted this many ranges outside
            the training data.
        flow_weights: the most weights of a polynomial flow.
        long_start: the start in log score that a long window is given, for each factor of e in its lags.
    """

    screen_pairs: int = 300
    vecchia_pairs: int = 5000
    lags: tuple[int, ...] = (1, 2, 3, 4, 6, 8, 12, 16, 26, 38, 56)
    most_inputs: int = 64
    growth: float = 1.35
    few_lags: int = 4
    clean: float = 2e-4
    rough: float = 0.2
    exact_flow: float = 1e-3
    exact_reach: float = 10.0
    flow_weights: int = 600
    long_start: float = 0.05


MAPS = MapTuning()


def _inputs(data: Trajectories, lags: int) -> int:
    return lags * data.states.shape[1] + data.controls.shape[1]


def _flow_is_promising(x: Tensor, control: Tensor, ahead: Tensor, degree: int) -> bool:
    """Whether a flow is worth its fit: midpoints explain most steps, or the steps are too long for them to tell."""
    blank = VectorField.polynomial(x, control, degree, 1)
    step, missed = (v.square().mean().sqrt() for v in (ahead - x, midpoint_fit(blank, x, control, ahead, 1e-6)[1]))
    return bool(missed < (0.1 + step) * step and (step < 0.5 or blank.weights.numel() <= MAPS.flow_weights / 4))


def takes_vecchia(settings: GPSettings, data: Trajectories) -> bool:
    """Whether there are so many rows that the Vecchia approximation on all of them competes with a subsample."""
    return len(data) >= max(MAPS.vecchia_pairs, 2 * settings.max_pairs)


def lag_ladder(settings: GPSettings, data: Trajectories) -> list[int]:
    """The lags that may be tried."""
    inputs = fixed_inputs(settings.kernel)
    if settings.lags == "auto" and not settings.deep and inputs is not None:
        return [max(1, (inputs - data.controls.shape[1]) // data.states.shape[1])]
    if settings.lags != "auto" or settings.deep:
        return [1 if settings.lags == "auto" else int(settings.lags)]
    most = min(len(data) / 6, max(data.lengths) / 3)
    pairs = len(data.origins(1))
    fitting_lags = (lags for lags in MAPS.lags[1:] if lags <= most and _inputs(data, lags) <= MAPS.most_inputs)
    return [1, *(lags for lags in fitting_lags if len(data.origins(lags)) >= pairs / 4)]


@dataclass(frozen=True, eq=False)
class Map(Candidate):
    """One design of the regression.

    Attributes:
        ladder: the lags that its variants may have.
        relative: which coordinates it sees only the changes of; None for none.
        pairs: the most that it takes; None for all of them, by the Vecchia approximation.
    """

    settings: GPSettings
    ladder: tuple[int, ...]
    lags: int
    target: str
    kernel: Any
    trend: Any
    relative: tuple[bool, ...] | None = None
    pairs: int | None = MAPS.screen_pairs
    final: bool = False

    @classmethod
    def usual(cls, settings: GPSettings, data: Trajectories, lags: int | None = None, **choices: Any) -> "Map":
        """The design that a search starts from, with these choices where the user left them open."""
        ladder = tuple(lag_ladder(settings, data))
        lags = lags or ladder[0]
        inputs = _inputs(data, lags)
        usual = {
            "kernel": "matern52",
            # With many inputs a linear trend overfits: unlike the kernel, it is not regularised.
            "trend": "linear" if inputs <= min(FEW_INPUTS, len(data) / 4) and not settings.deep else "constant",
            "target": "state" if inputs > MAPS.most_inputs or settings.deep else "increment",
        }
        fixed = {name: getattr(settings, name) for name in usual if getattr(settings, name) != "auto"}
        # One coordinate's long windows show their worth only with more pairs.
        screened = MAPS.screen_pairs * (2 if lags > MAPS.few_lags and data.states.shape[1] == 1 else 1)
        pairs = settings.max_pairs if settings.deep else min(settings.max_pairs, screened)
        return cls(settings, ladder, lags, **{"pairs": pairs, "final": settings.deep, **usual, **choices, **fixed})

    @classmethod
    def seeds(cls, settings: GPSettings, data: Trajectories, *, few: bool = False) -> list[Candidate]:
        """The first designs to try. `few` leaves long windows to other kinds of candidate."""
        first = cls.usual(settings, data)
        found = [first]
        drifts = drifting(data)
        if settings.target == "auto" and not settings.deep:
            found += [replace(first, target="state")] if first.trend != "linear" else []
            found += [replace(first, target="flow")]
            if drifts.any():
                first = replace(first, target="increment", relative=tuple(drifts.tolist()))
                found.insert(0, first)
        if data.states.shape[1] == 1:  # a long season can hide behind many useless lags
            rungs = first.ladder[5:6] if few else first.ladder[:0:-2][::-1]
            found += [first.with_lags(data, lags) for lags in rungs]
        return [*found]

    def with_lags(self, data: Trajectories, lags: int) -> "Map":
        """The usual design for other lags, with this one's target."""
        usual = self.usual(self.settings, data, lags, target=self.target, kernel=self.kernel, relative=self.relative)
        return replace(usual, ladder=self.ladder)

    @property
    def family(self) -> str:
        return "GP map"

    @property
    def name(self) -> str:
        size = "Vecchia" if self.pairs is None else f"{self.pairs} pairs"
        parts = [f"{self.lags} lag(s)", self.target, label(self.kernel), f"{label(self.trend)} trend", size]
        return f"{self.family}: " + ", ".join(
            [*parts, *["changes only"] * bool(self.relative), *["final"] * self.final]
        )

    def suits(self, data: Trajectories) -> bool:
        return self.pairs is not None or takes_vecchia(self.settings, data)

    def search_cost(self, data: Trajectories) -> float:
        return (1 + 2 * self.final) * max(1.0, min(len(data), self.pairs or 1000) / MAPS.screen_pairs) ** (
            1.5 - self.final
        )

    def handicap(self, data: Trajectories) -> float:
        """A long memory tells beyond the leads that are checked, so it is given a start."""
        start = MAPS.long_start * math.log(max(1, self.lags / MAPS.few_lags))
        return LEVELS_HANDICAP * (self.relative is None and bool(drifting(data).any())) - start

    def _flow(self, encoding: Encoding, data: Trajectories) -> VectorField:
        """The polynomial flow of the lowest degree that the next one does not halve the error of."""
        x, control, ahead = encoding.steps(data, FLOW_PAIRS)
        best = None
        least = math.inf
        for trend in ("linear", "quadratic", "cubic"):
            terms = num_terms(trend, _inputs(data, 1))
            if terms * x.shape[1] > MAPS.flow_weights or 4 * terms > len(x) or least < FINE_ENOUGH:
                break
            if self.settings.target != "auto" or _flow_is_promising(x, control, ahead, DEGREES[trend]):
                flow, error = fit_flow(x, control, ahead, DEGREES[trend], 4)
                best, least = (flow, error) if error < least / 2 else (best, least)
        if self.settings.target == "auto" and not least < 0.05 * (ahead - x).square().mean().sqrt():
            raise InputError("No polynomial flow explains most of the steps.")
        if best is None or not best.advance(x, control).isfinite().all():
            raise InputError("No polynomial flow can be fitted to this data. Use target='increment'.")
        return best

    def build(self, data: Trajectories, parent: Process | None = None) -> MapTransition:
        """The transition, with its hyperparameters still to be estimated. The user's own parts are copied."""
        settings = self.settings
        rows = data.require_pairs(self.lags, MIN_DF + 1, "GPForecaster")
        if self.pairs is not None and len(rows) > self.pairs:
            rows = rows[RandomSource(settings.seed, rows.device).permutation(len(rows))[: self.pairs].sort().values]
        encoding = Encoding.of(data, self.lags, self.target)
        reach = MapTransition.reach
        notes: dict[str, Any] = {"measurement_noise": 0}
        if self.relative:
            encoding.relative = torch.tensor(self.relative, device=rows.device)
            notes["inputs"] = "changes, not levels, of the drifting coordinates"
        if self.target == "flow":
            known = parent.encoding.flow if isinstance(parent, MapTransition) else None
            encoding.flow = known or self._flow(encoding, data)
            reach = (
                MAPS.exact_reach
                if step_error(encoding.flow, *encoding.steps(data, FLOW_PAIRS)) < MAPS.exact_flow
                else reach
            )
        if self.pairs is None:
            notes["approximation"] = "Vecchia"
        few = (
            _inputs(data, self.lags) <= FEW_INPUTS and self.lags <= MAPS.few_lags
        ) or settings.feature_map is not None
        isotropic = not few if settings.isotropic == "auto" else bool(settings.isotropic)
        parts = {"kernel": self.kernel, "trend": self.trend, "feature_map": settings.feature_map, "mean": settings.mean}
        # Screening needs no anchors, and few variances. Vecchia has no joint factor to draw a function from.
        draws = "independent" if self.pairs is None else settings.draws if self.final else "rough"
        kind = VecchiaGP if self.pairs is None else PPGP
        gp = kind(*encoding.regression(data, rows), isotropic=isotropic, nugget=settings.nugget, **copy.deepcopy(parts))
        most_pairs = self.pairs and min(self.pairs, round(MAPS.growth * len(rows)))
        return MapTransition(encoding, [gp], reach, notes, draws=draws, most_pairs=most_pairs)

    def fit(self, data: Trajectories, parent: Process | None) -> MapTransition:
        transition = self.build(data, parent)
        gp = transition.gp
        grid = fitting.QUICK_GRID
        if self.settings.deep or self.pairs is None:
            gp.estimate(iterations=300 if self.settings.deep else 200)
            return transition
        # Screening estimates the hyperparameters from few pairs, however many it then conditions on.
        few = self.final or len(gp.x) <= MAPS.screen_pairs
        part = gp if few else gp.with_same_settings(thin_to(gp.x, MAPS.screen_pairs), thin_to(gp.y, MAPS.screen_pairs))
        if isinstance(parent, MapTransition) and fitting.copy_hyperparameters(parent.gp, part) and self.final:
            grid = ()
        fitting.fit(part, 1, 15 if grid else 30, nats=1.0 if grid else 0.3, grid=grid)
        fitting.copy_hyperparameters(part, gp)
        gp.condition()
        transition.mixing = error_mixing(gp) if self.final else None
        return transition

    def _is_settled(self, fitted: Process) -> bool:
        """What an exact flow leaves is the integrator's and the data's own error. A rough kernel is wary of it."""
        return self.settings.deep or fitted.reach == MAPS.exact_reach

    def variants(self, data: Trajectories, fitted: Process) -> Iterator[Candidate]:
        assert isinstance(fitted, MapTransition)
        settings = self.settings
        if self._is_settled(fitted):
            return
        separable = settings.has_open_noise_model and self.lags <= min(MAPS.few_lags, fitted.gp.y.shape[1] ** 2)
        if separable and MAPS.clean < one_step_errors(fitted, data).median() < (
            MAPS.rough if len(fitted.gp.y.mT) > 3 else math.inf
        ):
            yield from Latent.seeds(settings, data)
        rung = self.ladder.index(self.lags)
        longer = (
            self.ladder[rung + 1 : rung + 4 : 2][::-1]
            if self.lags > MAPS.few_lags
            else self.ladder[rung + 1 : rung + 3]
        )
        for lags in (*longer, *self.ladder[max(0, rung - 1) : rung]):
            yield self.with_lags(data, lags)

    def minor_variants(self, data: Trajectories, fitted: Process) -> Iterator[Candidate]:
        """Other targets, kernels and trends."""
        settings = self.settings
        if self._is_settled(fitted):
            return
        if settings.target == "auto" and self.target == "increment" and self.trend == "constant" and not self.relative:
            yield replace(self, target="state")  # far from the data it returns to the mean, and does not wander
        if settings.kernel == "auto":
            yield from (replace(self, kernel=kernel) for kernel in ("squared_exponential", "matern32"))
        if settings.trend == "auto":
            room = min(len(data), MAPS.screen_pairs) / 4
            yield from (replace(self, trend=t) for t in DEGREES if 0 < num_terms(t, _inputs(data, self.lags)) <= room)

    def finals(self) -> list[Candidate]:
        return (
            [self]
            if self.settings.deep
            else [replace(self, pairs=pairs, final=True) for pairs in (self.settings.max_pairs, None)]
        )


def _pilot_lags(settings: GPSettings, data: Trajectories) -> int:
    return max(
        1 if settings.lags == "auto" else int(settings.lags), min(MAPS.few_lags, FEW_INPUTS // data.states.shape[1])
    )


def needs_filling(settings: GPSettings, data: Trajectories) -> bool:
    """Whether gaps leave too few complete windows to train on."""
    lags = _pilot_lags(settings, data)
    if not data.has_gaps or len(data.origins(lags)) >= len(data.origins(lags, complete=False)) / 2:
        return False
    return data.states.shape[1] == 1 or len(data.origins(1 if settings.lags == "auto" else lags)) < 200


def fill_gaps_by_pilot(settings: GPSettings, data: Trajectories) -> Trajectories:
    """Fill the gaps by the smoother of a pilot model, if the data `needs_filling`."""
    if not needs_filling(settings, data):
        return data
    lags = _pilot_lags(settings, data)
    rough = interpolate_gaps(data)
    observed = int((~data.states.isnan()).sum(0).min())
    if observed <= MIN_DF + lags:
        raise InputError(f"Too few rows: a column has only {observed} observed value(s). Give more data.")
    pilot = Map.usual(GPSettings(seed=settings.seed), rough, lags).fit(rough, None)
    states = rough.states.clone()
    for span in data.spans():
        if span.stop - span.start > lags and not data.states[span].isnan().all(0).any():
            states[span] = fill_gaps(pilot, data.states[span], data.controls[span])
    return replace(data, states=states)


def map_seeds(settings: GPSettings, data: Trajectories, *, few: bool = False) -> list[Candidate]:
    """`Map.seeds`, with the memory of the controls that is given, or with those worth trying."""
    if (
        settings.control_lags == 1
        or not data.controls.shape[1]
        or (settings.control_lags == "auto" and settings.own_parts)
    ):
        return Map.seeds(settings, data, few=few)
    if settings.control_lags != "auto":
        transform = PastControls(int(settings.control_lags))
        return [Transformed(seed, transform) for seed in Map.seeds(settings, transform.of(data), few=few)]
    transforms = PastControls.options(data)
    seeds = Map.seeds(settings, data, few=few)
    remembering = [
        Transformed(seed, transform, (*transforms[1:], None)) for transform in transforms[:1] for seed in seeds
    ]
    return [*(Transformed(seed, None, (*transforms,)) for seed in seeds), *remembering]
