"""Forecasters that pool several models: the default, and the user's own list."""

import copy
import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any, cast

from torch import Tensor

from ..candidates.defaults import PLANS, default_candidates, naive_candidates
from ..candidates.local import local_seeds
from ..candidates.maps import filled
from ..candidates.own import Own
from ..candidates.settings import GPSettings
from ..core.policy import Calibration, InflationLimits
from ..core.process import Process, core_of, layers
from ..data.bounds import bounds_for, check_bounds
from ..data.character import drifting
from ..data.grids import check_grid, on_grid
from ..data.readings import check_angles, find_angles, wild_limits, without_wild
from ..data.trajectories import Trajectories, evenly
from ..dynamics.circular import Circular, on_circles
from ..dynamics.pooled import Pooled
from ..dynamics.reduced import Reduced, coefficients, standardised_pod
from ..selection.candidate import Candidate
from ..selection.folds import CHECKED_COLUMNS, FOLDS, LARGE_FIELD, Folds, longest_horizon, origins_for
from ..selection.pooling import pool
from ..selection.search import Entry, Search
from ..selection.weights import CHAINS
from ..support.checks import choice
from .base import Forecaster, named

#: Data with more columns than are checked is forecast through this many POD modes.
WIDE_MODES = 16


def _folds(data: Trajectories, origins: int, leads: int) -> Folds:
    """The first block only trains, so that models with a long memory have a history at every origin."""
    first = max(1, min(len(data) // FOLDS, max(data.lengths) // 3))
    origins = origins_for(data, origins, 8 * origins)
    forward = bool(drifting(data.with_states(evenly(data.states.mT, CHECKED_COLUMNS).mT)).double().mean() > 0.3)
    horizon = longest_horizon(data, leads, 2 * leads, forward=forward)
    return Folds.of(data, origins * 4 // 3 if forward else origins, horizon, first + 1, forward=forward)


class Pooling(Forecaster):
    """What `AutoForecaster` and `Pool` share."""

    takes_gaps = takes_uneven = True

    def __init__(self, bounds: Any, seed: int) -> None:
        super().__init__(seed=seed)
        self.bounds = check_bounds(bounds)

    def bounds_of(self, data: Trajectories) -> Tensor | None:
        return bounds_for(self.bounds, data)

    def pooled(self, search: Search, finalists: list[Entry], folds: Folds) -> Pooled:
        """The pool of some finalists, with how the naive forecasts do on the same problems."""
        process = pool(search, finalists, folds)
        others = Search(folds, search.effort, self.seed)
        if search.data.states.shape[1] > LARGE_FIELD:  # they hold every training value
            return process
        entries = [others.fit(each, None) for each in naive_candidates(search.data, folds.horizon)]
        least, name = min((others.score(entry, folds, CHAINS), entry.candidate.name) for entry in entries)
        if math.isfinite(least) and "score" in process.notes:
            process.notes.update({"naive forecast": name, "naive score": float(f"{math.exp(least):.3g}")})
        return process

    def calibration_of(self, process: Process, data: Trajectories) -> Calibration | None:
        """A pool calibrates itself as it is weighed."""
        pooled = layers(process)[-1]
        assert isinstance(pooled, Pooled)
        largest = pooled.largest_error if core_of(process) is pooled else None
        found = Calibration(largest_error=largest, caution=InflationLimits(widest=None, surprising=None))
        return found if "score" in pooled.notes else None

    @property
    def choices(self) -> dict[str, object]:
        """The members and their weights, and the pool's held-out score beside a naive forecast's."""
        return self.fitted_record().process.describe()

    def summary(self) -> str:
        """What was chosen, and how it compares with a naive forecast, in a few plain lines."""
        record = self.fitted_record()
        found = cast("dict[str, Any]", self.choices)
        board = self.leaderboard
        members = sorted(found["members"].items(), key=lambda item: -item[1])
        lines = [f"{type(self).__name__} tried {len(board)} model(s) on held-out stretches of the data, and uses:"]
        lines += [f"  {weight:4.0%}  {name}" for name, weight in members]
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
        elif "score" not in found:
            lines.append("There was too little data to check it.")
        if record.layout.angles:
            lines.append(
                f"Taken as angles: {', '.join(str(record.layout.labels()[k]) for k, _, _ in record.layout.angles)}."
            )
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
        seed: of the subsamples and the held-out forecasts.
    """

    def __init__(
        self,
        *,
        effort: str = "normal",
        grid: Sequence[int] | int | None = None,
        bounds: Any = "auto",
        angles: Any = "auto",
        outliers: str | None = "auto",
        seed: int = 0,
    ) -> None:
        super().__init__(bounds, seed)
        self.angles = check_angles(angles)
        self.outliers = outliers if outliers is None else choice("outliers", outliers, ["auto"])
        self.effort = choice("effort", effort, PLANS)
        self.grid = check_grid(grid)

    def on_device(self, data: Trajectories) -> Trajectories:
        field = self.grid is not None or len(data.layout.shape) > 1
        data = on_grid(data, self.grid) if field else data
        data = super().on_device(data.without_masked() if field else data)
        data = without_wild(data, "y") if self._checks_readings(data) else data
        return replace(data, layout=replace(data.layout, angles=find_angles(data, self.angles)))

    def _checks_readings(self, data: Trajectories) -> bool:
        return self.outliers is not None and not data.layout.is_complex and data.states.shape[1] <= LARGE_FIELD

    def wild_limits(self, data: Trajectories) -> Tensor | None:
        return wild_limits(data) if self._checks_readings(data) else None

    def candidates(self, data: Trajectories, leads: int) -> list[Candidate]:
        """The candidates that the search starts from, for forecasts that are checked `leads` steps ahead.

        Override this to add your own.
        """
        return default_candidates(data, leads, PLANS[self.effort], self.seed)

    def fit_transition(self, data: Trajectories) -> Process:
        """Screen the candidates, and pool the leaders."""
        angles = data.layout.angles
        if angles:
            return Circular(self.fit_transition(data.with_states(on_circles(data.states, angles))), angles)
        plan = PLANS[self.effort]
        field = data.layout.grid is not None
        modal = _Modal(self) if data.states.shape[1] > CHECKED_COLUMNS else None
        if modal is not None and not field:
            return modal.fit(data, None)
        screening, final = (_folds(data, plan.origins, leads) for leads in (plan.leads // 3, plan.leads))
        search = Search(
            screening,
            plan.effort,
            self.seed,
            None if modal or data.layout.timed else filled(GPSettings(seed=self.seed), data),
        )
        seeds = [modal] if modal else self.candidates(data, final.horizon)
        leaders = search.screen(
            [*seeds, *(local_seeds(data, seed=self.seed) if field and not data.layout.timed else ())]
        )
        # Simple models cost little to check further, and may come into their own there.
        leaders += [each for each in search.leaders(math.inf) if each.candidate.simplicity and each not in leaders]
        return self.pooled(search, search.finalists(leaders), final)


@dataclass(frozen=True, eq=False)
class _Modal(Candidate):
    """The whole pool, on the leading POD modes of wide data."""

    forecaster: AutoForecaster

    takes_gaps = True
    family = f"a pool of models on {WIDE_MODES} POD modes"

    def fit(self, data: Trajectories, parent: Process | None) -> Process:
        pod, unit = standardised_pod(data, WIDE_MODES)
        return Reduced(self.forecaster.fit_transition(coefficients(pod, data, unit)), pod, unit)


class Pool(Pooling, tag="pool"):
    """Your own forecasters, weighted at each lead by how they forecast held-out blocks.

    One that fails is left out, and `leaderboard` says why. The fit fails only if all do.

    Args:
        forecasters: a list, or a dict by name. They are copied, and fitted anew.
        bounds, seed: as for `AutoForecaster`.
    """

    forecasters: Any

    def __init__(
        self, forecasters: Sequence[Forecaster] | Mapping[str, Forecaster], *, bounds: Any = "auto", seed: int = 0
    ) -> None:
        super().__init__(bounds, seed)
        named(forecasters)
        self.keep_templates(forecasters=copy.deepcopy(forecasters))

    def fit_transition(self, data: Trajectories) -> Process:
        """Fit each forecaster, and weigh them."""
        plan = PLANS["normal"]
        folds = _folds(data, plan.origins, plan.leads)
        search = Search(folds, plan.effort, self.seed)
        entries = [search.fit(Own(str(name), each), None) for name, each in named(self.forecasters).items()]
        return self.pooled(search, [entry for entry in entries if entry.fitted is not None], folds)
