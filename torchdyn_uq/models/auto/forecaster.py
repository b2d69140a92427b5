"""Forecasters that pool several models: the default, and the user's own list."""

import copy
import math
from collections.abc import Mapping, Sequence
from functools import partial
from typing import Any, cast

import gpytorch
from torch import Tensor

from ...core.policy import Calibration, InflationLimits
from ...core.process import Process
from ...core.wrapper import core_of, wrappers_of
from ...data.bounds import bounds_for, check_bounds, column_number
from ...data.character import drifting
from ...data.clock import Clock
from ...data.grids import check_grid, on_grid
from ...data.month_days import with_month_days
from ...data.novelty import VisitedRegion
from ...data.readings import check_angles, wild_limits, with_angles, without_wild
from ...data.trajectories import Trajectories, thin_to
from ...forecasting.adapter import ForecasterCandidate
from ...forecasting.forecaster import Forecaster, name_models
from ...forecasting.placement import are_quicker_on_cpu
from ...forecasting.record import record_of
from ...gp.kernels import check_user_kernel
from ...linear.effects import month_days
from ...selection.calibration import CrossValidation
from ...selection.candidate import Candidate, as_candidate
from ...selection.folds import (
    CHECKED_COLUMNS,
    FOLDS,
    LARGE_FIELD,
    Folds,
    has_separate_runs,
    longest_horizon,
    origins_for,
)
from ...selection.pooling import pool
from ...selection.search import Entry, Search
from ...support.checks import choice
from ...support.errors import InputError
from ...transforms.angles import AsAngles, Circular, on_circles
from ...transforms.candidate import Transformed
from ...transforms.coarsening import Coarser
from ...transforms.pod import Modes, standardised_pod
from ...wrappers.escapes import guard_escapes
from ...wrappers.new_starts import NewStarts
from ...wrappers.pooling import Pooled, pool_of
from ..equations.process import SparseTransition
from ..equations.reporting import is_settled
from ..field.candidates import local_seeds
from ..field.detection import looks_like_sites
from ..gaussian_process.map_candidates import fill_gaps_by_pilot
from ..gaussian_process.settings import GPSettings
from ..seasonal.shift_detection import LevelShifts
from .defaults import PLANS, decoded_candidates, default_candidates, naive_candidates

#: Data with more columns than are checked is forecast through this many POD modes.
WIDE_MODES = 16
#: The shortest history from which a new run is forecast in the folds.
FIRST_ROWS = 3
#: A simple model that is further behind in log score does not catch up at later leads.
SIMPLE_GAP = 1.5
#: With fewer values, a fit is mostly Python, which threads only slow down.
SHARED_VALUES = 400


def _drifts(data: Trajectories) -> bool:
    """Whether one run must be forecast only from its past, since many of its columns drift."""
    some = data.with_states(thin_to(data.states.mT, CHECKED_COLUMNS).mT)
    return not has_separate_runs(data) and bool(drifting(some).double().mean() > 0.3)


def _horizon(data: Trajectories, leads: int, *, forward: bool) -> int:
    return longest_horizon(data, leads, 2 * leads, forward=forward)


def _folds(data: Trajectories, origins: int, leads: int, *, forward: bool) -> Folds:
    """In one run, the first block only trains, so that models with a long memory have a history at every origin.

    Separate runs are tested from their beginnings on, since the next one will be forecast from its own.
    """
    origins = origins_for(data, origins, 8 * origins)
    horizon = _horizon(data, leads, forward=forward)
    if has_separate_runs(data):
        return Folds.of(data, origins, horizon, min(FIRST_ROWS, min(data.lengths) // 2))
    first = max(1, min(len(data) // FOLDS, max(data.lengths) // 3))
    return Folds.of(data, origins * 4 // 3 if forward else origins, horizon, first + 1, forward=forward)


def _members(forecasters: Any, pool: Forecaster) -> list[ForecasterCandidate]:
    return [ForecasterCandidate.member(each, str(name), pool) for name, each in name_models(forecasters).items()]


def _is_added(candidate: Any) -> bool:
    """Whether a candidate is the user's. The processes of ours condition themselves."""
    return isinstance(candidate, Forecaster) or not type(candidate).__module__.startswith("torchdyn_uq.")


def _simple_leaders(search: Search) -> list[Entry]:
    """Simple models cost little to check further, and may come into their own there. Steady ones are the reserve."""
    near = search.leaders(SIMPLE_GAP)
    simple = (entry for entry in search.leaders(math.inf) if entry.candidate.simplicity)
    return [entry for entry in simple if entry in near or entry.candidate.is_steady]


def _weigh_finalists(search: Search, finalists: list[Entry], folds: Folds) -> Pooled:
    """Pool some finalists, and note how the naive forecasts do on the same problems."""
    is_large = search.data.states.shape[1] > LARGE_FIELD  # they hold every training value
    return pool(search, finalists, folds, () if is_large else naive_candidates(search.data, folds.horizon))


def _with_law(pooled: Pooled, search: Search, folds: Folds) -> Process:
    """Leave new starts to any equations that the search has found, whether or not they competed."""
    data = search.data
    fits = (entry.fitted or entry.set_aside for entry in search.entries.values())
    law = next((fit for fit in fits if isinstance(fit, SparseTransition)), None)
    if law is None or not folds.blocks:
        return pooled
    checked = VisitedRegion.of(data, folds.blocks[0].start)
    fewest_rows = min(int(data.depths[block.origins].min()) for block in folds.blocks) + 1
    return NewStarts(
        pooled, guard_escapes(law, data), checked, fewest_rows, not law.noisy, is_settled(law, data.layout)
    )


class Pooling(Forecaster):
    """What `AutoForecaster` and `Pool` share."""

    takes_gaps = takes_uneven = _keeps_counts = True

    def __init__(self, bounds: Any, seed: int) -> None:
        super().__init__(seed=seed)
        self.bounds = check_bounds(bounds)

    def _bounds_of(self, data: Trajectories) -> Tensor | None:
        return bounds_for(self.bounds, data)

    def _guessed_bounds(self) -> list[int]:
        layout = record_of(self).layout
        if self.bounds is None or isinstance(self.bounds, tuple):
            return []
        stated = [column_number(layout, key, "bounds") for key in self.bounds] if isinstance(self.bounds, dict) else []
        return sorted(set(range(len(record_of(self).scale))) - set(stated))

    def _find_calibration(self, process: Process, data: Trajectories) -> Calibration | None:
        """A pool calibrates itself as it is weighed."""
        pooled = pool_of(process)
        assert pooled is not None
        largest = pooled.largest_error if core_of(process) is pooled else None
        found = Calibration(largest_error=largest, limits=InflationLimits(widest=None, surprising=None))
        return found if "score" in pooled.notes else None

    def _find_calibration_again(self, process: Process, data: Trajectories) -> Calibration | None:
        """The pool is checked as one model."""
        return CrossValidation().calibrate(process, data, partial(self._condition_process, process), self.seed)

    @property
    def choices(self) -> dict[str, object]:
        """The members and their weights, and the pool's held-out score beside a naive forecast's."""
        return {**record_of(self).process.describe(), **self._updates()}

    def _own_members(self) -> list[ForecasterCandidate]:
        """The user's own forecasters, under their names in the pool."""
        raise NotImplementedError

    def _condition_process(self, fitted: Process, data: Trajectories) -> Process:
        return fitted.condition_on(data, {each.name: each.condition for each in self._own_members()})

    def summary(self) -> str:
        """What was chosen, and how it compares with a naive forecast, in a few plain lines."""
        record = record_of(self)
        found = cast("dict[str, Any]", self.choices)
        board = self.leaderboard
        members = sorted(found["members"].items(), key=lambda item: -item[1])
        lines = [f"{type(self).__name__} tried {len(board)} model(s) on held-out stretches of the data, and uses:"]
        lines += [f"  {weight:4.0%}  {name}" for name, weight in members]
        if record.process.is_polynomial_flow():
            lines.append("The leader is a polynomial. EquationForecaster() (--model equations) prints its terms.")
        if "POD rank" in found:
            lines.append(
                f"They forecast the {found['POD rank']} leading patterns of the {len(record.scale):,} columns."
            )
        if "naive score" in found:
            saved = 1 - found["score"] / found["naive score"]
            versus = (
                "about the same as"
                if abs(saved) < 0.03
                else f"{min(abs(saved), 0.99):.0%} {'less' if saved > 0 else 'more'} than"
            )
            lines.append(
                f"Over {found['leads checked']} step(s) it was off by about {found['score']:.2g} standard deviations, "
                f"{versus} the best naive forecast, the {found['naive forecast']}."
            )
            if useful := found.get("useful leads"):
                far = "all those steps" if useful == found["leads checked"] else f"the first {useful} of those steps"
                lines.append(f"It beat every naive forecast clearly for {far}.")
        elif "score" not in found:
            lines.append("There was too little data to check it.")
        if "new starts" in found:
            lines.append(f"A run from a new start is forecast by {found['new starts']}.")
        if record.layout.angles:
            lines.append(
                f"Taken as angles: {', '.join(str(record.layout.labels()[k]) for k, _, _ in record.layout.angles)}."
            )
        if record.layout.month_days:
            days = ", ".join(map(str, record.layout.month_days))
            lines.append(f"These days of the month are inputs, with -1 for the last: {days}.")
        if "a fresh fit is due" in found:
            lines.append(f"A fresh fit is due: {found['a fresh fit is due']}.")
        if self.bounds == "auto" and record.bounds is not None:
            lines.append("What was never negative is not forecast to be; bounds=None lifts that.")
        return "\n".join(lines)


class AutoForecaster(Pooling, tag="auto_forecaster"):
    """Tries many models from both engines, and pools them by how they forecast held-out blocks. Start here.

    `summary()` says what was chosen, and `leaderboard` has every candidate.

    Args:
        effort: "quick", "normal" or "thorough". It counts work, not seconds, so the result is the same on any machine.
        grid: as for `FieldForecaster`, whose local rules are then tried too. A field in a `Dataset` needs none.
        bounds: "auto" keeps columns that were never negative so, and None lifts that. Or give (lower, upper), with
            None for no bound, or a dict of such pairs by column.
        angles: "auto" finds the columns that wrap round, and None treats none so. Or give a dict from columns to
            "radians" or "degrees".
        outliers: "auto" takes isolated wild values and codes such as −999 as gaps, with a warning. None keeps them.
        extra: a list or a dict of your own forecasters, which compete beside ours. They are copied, and fitted anew.
        kernel: a GPyTorch kernel for the GPs on a long window. It reads the window's leading principal components:
            one for each of its lengthscales, or else ten.
        seed: of the subsamples and the held-out forecasts.

    Examples:
        >>> model = uq.AutoForecaster(effort="quick").fit(uq.systems.lorenz63(100))
        >>> lower, upper = model.forecast(10).interval(0.9)
    """

    extra: Any
    kernel: gpytorch.kernels.Kernel | None

    def __init__(
        self,
        *,
        effort: str = "normal",
        grid: Sequence[int] | int | None = None,
        bounds: Any = "auto",
        angles: Any = "auto",
        outliers: str | None = "auto",
        extra: Sequence[Forecaster] | Mapping[str, Forecaster] | None = None,
        kernel: gpytorch.kernels.Kernel | None = None,
        seed: int = 0,
    ) -> None:
        super().__init__(bounds, seed)
        if extra is not None and not (isinstance(extra, list | tuple | dict) and not extra):
            name_models(extra)
        self.keep_templates(extra=copy.deepcopy(extra), kernel=check_user_kernel(kernel))
        self.angles = check_angles(angles)
        self.outliers = outliers if outliers is None else choice("outliers", outliers, ["auto"])
        self.effort = choice("effort", effort, PLANS)
        self.grid = check_grid(grid)

    def _add_calendar_inputs(self, data: Trajectories, clocks: list[Clock]) -> Trajectories:
        return with_month_days(data, clocks, month_days(data, clocks)) if self._checks_calendar(data) else data

    def _checks_calendar(self, data: Trajectories) -> bool:
        return self.grid is None and data.states.shape[1] <= CHECKED_COLUMNS and not data.states.isnan().all(0).any()

    def _prepare_trajectories(self, data: Trajectories) -> Trajectories:
        field = self.grid is not None or len(data.layout.shape) > 1
        data = on_grid(data, self.grid) if field else data
        data = super()._prepare_trajectories(data.without_masked() if field else data)
        data = with_angles(data, self.angles)
        if self._checks_readings(data):  # an angle's wrap is no bad reading, but a code such as −999 can hide an angle
            data = with_angles(without_wild(data, "y"), self.angles)
        return on_grid(data, None) if not field and not self._is_pool_member and looks_like_sites(data) else data

    def _checks_readings(self, data: Trajectories) -> bool:
        return self.outliers is not None and super()._checks_readings(data)

    def _wild_limits(self, data: Trajectories) -> Tensor | None:
        return wild_limits(data) if self._checks_readings(data) else None

    def candidates(self, data: Trajectories, leads: int) -> list[Candidate]:
        """List what the search starts from, for forecasts that are checked `leads` steps ahead.

        Returns:
            Candidates or unfitted forecasters. Override this to change them; see `Candidate` for an example.
        """
        return default_candidates(data, leads, PLANS[self.effort], self.seed, self.kernel)

    def _own_members(self) -> list[ForecasterCandidate]:
        return _members(self.extra, self) if self.extra else []

    def _condition_process(self, fitted: Process, data: Trajectories) -> Process:
        """The candidates that a subclass has added condition their own members too."""
        own: list[Candidate] = [*self._own_members()]
        pooled = pool_of(fitted)
        if pooled is not None and type(self).candidates is not AutoForecaster.candidates:
            seen = data
            for wrapper in wrappers_of(fitted):
                seen = wrapper.seen_by_inner(seen)
            if seen.states.shape[1] <= CHECKED_COLUMNS:
                own += [as_candidate(each) for each in self.candidates(seen, len(pooled.weights)) if _is_added(each)]
        return fitted.condition_on(data, {each.name: each.condition for each in own})

    def _is_quicker_on_cpu(self, data: Trajectories) -> bool:
        """However many rows there are, each candidate takes a few thousand."""
        return data.states.shape[1] <= LARGE_FIELD

    def _shares_out(self, data: Trajectories) -> bool:
        all_ours = type(self) is AutoForecaster and not self.extra and self.kernel is None
        worth_it = data.states.numel() >= SHARED_VALUES and data.states.shape[1] <= CHECKED_COLUMNS
        return all_ours and worth_it and data.states.is_cpu

    def _on_modes(self, data: Trajectories) -> Transformed:
        """The whole pool, on the leading POD modes of wide data."""
        inner = copy.copy(self)
        vars(inner).update(grid=None, bounds=None, angles=None, outliers=None, extra=None, _is_pool_member=True)
        return Transformed(ForecasterCandidate(inner, "a pool"), Modes(*standardised_pod(data, WIDE_MODES)))

    def _search_and_pool(self, data: Trajectories, extra: list[Candidate]) -> Process:
        """Screen our candidates and the `extra` ones, and pool the leaders."""
        plan = PLANS[self.effort]
        field = data.layout.grid is not None
        wide = data.states.shape[1] > CHECKED_COLUMNS
        decoded = [each for each in decoded_candidates(plan, self.seed) if wide and each.suits(data)]
        if wide and not field and not extra and not decoded:
            return self._on_modes(data).fit(data, None)
        forward = _drifts(data)
        final = _folds(data, plan.origins, plan.leads, forward=forward)
        screening = final.shortened(_horizon(data, plan.leads // 3, forward=forward))
        complete = None if wide or data.layout.timed else fill_gaps_by_pilot(GPSettings(seed=self.seed), data)
        search = Search(screening, plan.effort, self.seed, complete)
        seeds: list[Candidate] = (
            [self._on_modes(data), *decoded] if wide else [*map(as_candidate, self.candidates(data, final.horizon))]
        )
        if field and not data.layout.timed:
            coarser = Coarser.for_field(data)
            rules = local_seeds(data if coarser is None else coarser.of(data), seed=self.seed)
            seeds += [Transformed(each, coarser) for each in rules]
        taken = {seed.name for seed in seeds} & {each.name for each in extra}
        if taken:
            raise InputError(f"extra has the name {min(taken)!r}, which one of our candidates has. Choose another.")
        leaders = search.screen([*seeds, *extra])
        leaders += [each for each in _simple_leaders(search) if each not in leaders]
        return _with_law(_weigh_finalists(search, search.finalists(leaders), final), search, final)

    def fit_transition(self, data: Trajectories) -> Process:
        """Screen the candidates, and pool the leaders. Angles are pooled as points on a circle."""
        extra: list[Candidate] = [*self._own_members()]
        angles = data.layout.angles
        if not angles:
            shifts = None if self._is_pool_member else LevelShifts.of(data)
            return (
                self._search_and_pool(data, extra)
                if shifts is None
                else shifts.wrap(self._search_and_pool(shifts.remove_from(data), extra), data)
            )
        extra = [Transformed(each, AsAngles(angles)) for each in extra]
        pooled = self._search_and_pool(data.with_states(on_circles(data.states, angles)), extra)
        return Circular(pooled, angles, data.states.shape[1])


class Pool(Pooling, tag="pool"):
    """Your own forecasters, weighted at each lead by how they forecast held-out blocks.

    One that fails is left out, and `leaderboard` says why. The fit fails only if all do.

    Args:
        forecasters: a list, or a dict by name. They are copied, and fitted anew.
        bounds, seed: as for `AutoForecaster`.

    Examples:
        >>> pool = uq.Pool({"one lag": uq.DMD(), "four lags": uq.HODMD(4)}).fit(uq.systems.lorenz63(100))
        >>> pool.leaderboard["weight"].idxmax()
        'four lags'
    """

    forecasters: Any

    def __init__(
        self, forecasters: Sequence[Forecaster] | Mapping[str, Forecaster], *, bounds: Any = "auto", seed: int = 0
    ) -> None:
        super().__init__(bounds, seed)
        name_models(forecasters)
        self.keep_templates(forecasters=copy.deepcopy(forecasters))
        self.takes_masks = all(each.takes_masks for each in name_models(forecasters).values())

    def _own_members(self) -> list[ForecasterCandidate]:
        return _members(self.forecasters, self)

    def _is_quicker_on_cpu(self, data: Trajectories) -> bool:
        return are_quicker_on_cpu(name_models(self.forecasters).values(), data)

    def fit_transition(self, data: Trajectories) -> Process:
        """Fit each forecaster, and weigh them."""
        plan = PLANS["normal"]
        folds = _folds(data, plan.origins, plan.leads, forward=_drifts(data))
        search = Search(folds, plan.effort, self.seed)
        entries = [search.fit(each, None) for each in self._own_members()]
        return _weigh_finalists(search, [entry for entry in entries if entry.fitted is not None], folds)
