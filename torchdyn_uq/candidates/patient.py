"""When a slow nonlinear candidate is worth its time."""

import math
from collections.abc import Mapping

from ..selection.candidate import Candidate

#: How far in log score the best model must lead the linear ones, and the score below which there is little to gain.
NONLINEAR_LEAD, LEAST_GAINFUL = 0.15, 0.003


class Patient(Candidate):
    """It is tried only if nonlinear models already beat linear ones."""

    waits = True

    def promising(self, standings: Mapping[Candidate, float]) -> bool:
        linear = min(score for leader, score in standings.items() if leader.linear)
        return math.log(LEAST_GAINFUL) < min(standings.values()) < linear - NONLINEAR_LEAD
