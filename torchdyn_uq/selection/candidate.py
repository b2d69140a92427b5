"""One way of modelling data, as the search sees it."""

from collections.abc import Iterable, Mapping

from ..core.process import Process
from ..data.trajectories import Trajectories


class Candidate:
    """A kind of model with its settings, ready to be tried. Subclass it and write `fit`.

    Attributes:
        takes_gaps: whether `fit` can be given NaN. If not, the gaps are filled or cut out first.
        simplicity: the log of its weight in a pool before there is any evidence, beside the others' 0.
        steady: its forecast cannot blow up, so a pool may fall back on it past the leads that were checked.
        waits: it is slow, so it is tried after all the others, and only if it is then `promising`.
    """

    takes_gaps = False
    simplicity = 0.0
    steady = waits = False

    @property
    def family(self) -> str:
        """Candidates of one family are alternatives: only the best of them goes on."""
        return type(self).__name__

    @property
    def name(self) -> str:
        """Its row in the leaderboard. Candidates with the same name are tried once."""
        return self.family

    @property
    def linear(self) -> bool:
        """Whether its forecast is linear in the history."""
        return False

    def suits(self, data: Trajectories) -> bool:
        """Whether it is worth trying on this data."""
        return True

    def promising(self, standings: Mapping["Candidate", float]) -> bool:
        """Whether to try it as a seed, given the log scores of some that came before it."""
        return True

    def conclusive(self, fitted: Process) -> bool:
        """Whether it leaves nothing to explain, so that while it leads no candidate that `waits` is tried."""
        return False

    def cost(self, data: Trajectories) -> float:
        """The work of trying it, beside a small GP's 1."""
        return 1.0

    def fit(self, data: Trajectories, parent: Process | None) -> Process:
        """Fit it. Raise `InputError` or `NumericalError` if that cannot be done.

        Args:
            parent: the fitted candidate that proposed this one, to start from; or None.
        """
        raise NotImplementedError(f"{type(self).__name__} must define fit(data, parent).")

    def refit(self, fitted: Process, data: Trajectories) -> Process | None:
        """Its fitted process on the rows outside a held-out block; None if it has to be fitted anew."""
        return fitted.refit(data)

    def variants(self, data: Trajectories, fitted: Process) -> Iterable["Candidate"]:
        """What to try next while this one leads its family, the most promising first."""
        return ()

    def finals(self) -> Iterable["Candidate"]:
        """What it becomes if it is chosen: itself, or larger and slower forms that then compete."""
        return (self,)

    def handicap(self, data: Trajectories) -> float:
        """What is added to its log score, where held-out blocks are known to flatter it."""
        return 0.0
