"""When a slow nonlinear candidate is worth its time."""

import math
from dataclasses import dataclass, field

from .candidate import Candidate, Standings

#: How far in log score the best model must lead the linear ones, and the score below which there is little to gain.
NONLINEAR_LEAD = 0.15
LEAST_GAINFUL = 0.003


def best_score(standings: Standings) -> float:
    """The least log score of any model."""
    return min((score for _, score in standings), default=math.inf)


def best_linear(standings: Standings) -> float:
    """The least log score of a linear model."""
    return min((score for candidate, score in standings if candidate.is_linear), default=math.inf)


def nonlinear_lead(standings: Standings) -> float:
    """How far the best model is ahead of the best linear one, in log score."""
    best = best_score(standings)
    return best_linear(standings) - best if math.isfinite(best) else 0.0


class Deferred(Candidate):
    """It is tried only if nonlinear models already beat linear ones."""

    is_deferred = True

    def promising(self, standings: Standings) -> bool:
        return best_score(standings) > math.log(LEAST_GAINFUL) and nonlinear_lead(standings) > NONLINEAR_LEAD


@dataclass(frozen=True, eq=False)
class DeferredFlow(Deferred):
    """A vector field is always tried on a transient, where the other models' scores say little about its own."""

    transient: bool = field(default=False, kw_only=True)

    def promising(self, standings: Standings) -> bool:
        return self.transient or super().promising(standings)
