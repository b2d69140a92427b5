"""When a slow nonlinear candidate is worth its time."""

import math
from collections.abc import Mapping

from ..selection.candidate import Candidate

#: How far in log score the best model must lead the linear ones, and the score below which there is little to gain.
NONLINEAR_LEAD = 0.15
LEAST_GAINFUL = 0.003


def best_linear(standings: Mapping[Candidate, float]) -> float:
    """The least log score of a linear model."""
    return min((score for candidate, score in standings.items() if candidate.linear), default=math.inf)


class Deferred(Candidate):
    """It is tried only if nonlinear models already beat linear ones."""

    waits = True

    def promising(self, standings: Mapping[Candidate, float]) -> bool:
        return math.log(LEAST_GAINFUL) < min(standings.values()) < best_linear(standings) - NONLINEAR_LEAD
