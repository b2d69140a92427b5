"""Stamps that are so far from the one before that they are more likely to be mistyped than right."""

import math
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from ..support.errors import InputError
from .clock import Clock
from .dates import stem

#: Without being told, a model takes a gap of so many times its own rows, or of so many steps if that is more.
RECORDS = 3
LEAST_STEPS = 100
#: A gap of a year is what a mistyped year gives. It is refused if it is also of more than so many steps.
FEW_STEPS = 6


@dataclass(frozen=True)
class GapLimit:
    """The most steps that a later stamp may come after the one before it."""

    steps: float = math.inf

    @classmethod
    def usual(cls, clock: Clock, rows: int) -> "GapLimit":
        """Set the limit for a model that has seen so many rows."""
        days = 364 if clock.unit != "number" else 0.99 if stem(clock.name) == "year" else math.inf
        year = days / clock.dt if clock.unit not in ("weekday", "slot") else 0.99 * clock.seasons[-1]
        return cls(min(max(LEAST_STEPS, RECORDS * rows), max(FEW_STEPS, year)))

    def check(self, steps: float, stamp: Any, before: Any) -> None:
        """Refuse a stamp that comes so many steps after the one before it."""
        if steps > self.steps + 0.5:
            raise InputError(
                f"The stamp {stamp} comes {steps:,.0f} steps after {before}, and may be mistyped. Correct it. If "
                f"the outage is real, allow it with longest_gap={math.ceil(steps)} (--longest-gap {math.ceil(steps)})."
            )

    def check_within(self, stamps: pd.Index, clock: Clock) -> None:
        """Refuse the longest jump among some stamps of a clock's kind."""
        if len(stamps) > 1 and self.steps < math.inf:
            stamps = stamps.sort_values()
            before = int(np.diff(clock.numbers(stamps, "rows")).argmax())
            pair = stamps[before : before + 2]
            self.check(float(np.diff(clock.steps_to(pair, "rows"))[0]), pair[1], pair[0])
