"""What a search, a pool and a calibration need of an unfitted model."""

from collections.abc import Iterable
from functools import singledispatch
from typing import Any

from ..core.process import Process
from ..core.wrapper import map_core
from ..data.gaps import interpolate_gaps
from ..data.trajectories import Trajectories
from ..support.errors import InputError

Standings = list[tuple["Candidate", float]]


class Candidate:
    """An unfitted model with variants, and the lightest way to give `AutoForecaster` a model of your own.

    Only `fit` has to be written. The rest tells a search where its time is best spent.

    Attributes:
        takes_gaps: whether `fit` can be given NaN. If not, the gaps are filled or cut out first.
        simplicity: the log of its weight in a pool before there is any evidence, beside the others' 0.
        is_steady: its forecast cannot blow up, so a pool may fall back on it past the leads that were checked.
        is_deferred: it is slow, so it is tried after all the others, and only if it is then `promising`.
        is_conditional: it is `promising` only on some data, so it is tried after the seeds that show whether it is.
            One that is also deferred has both turns.

    Examples:
        >>> class Still(uq.Transition):
        ...     def forward(self, window, control):
        ...         return window[:, -1], torch.ones_like(window[:, -1])
        >>> class Persistence(uq.Candidate):
        ...     def fit(self, data, parent):
        ...         return Still()
        >>> class Mine(uq.AutoForecaster):
        ...     def candidates(self, data, leads):
        ...         return [Persistence(), uq.DMD()]
        >>> sorted(Mine().fit(uq.systems.lorenz63(60)).leaderboard.index)
        ['DMD()', 'Persistence']
    """

    takes_gaps = False
    simplicity = 0.0
    is_steady = False
    is_deferred = False
    is_conditional = False

    def fit(self, data: Trajectories, parent: Process | None) -> Process:
        """Fit the model. Raise `InputError` or `NumericalError` if that cannot be done.

        Args:
            parent: the fitted candidate that proposed this one, to start from; or None.

        Returns:
            The fitted `Transition`.
        """
        raise NotImplementedError(f"{type(self).__name__} must define fit(data, parent).")

    def refit_process(self, fitted: Process, data: Trajectories) -> Process:
        """Refit a process that has its guards, as it would be with only these rows."""
        return map_core(fitted, data, self.refit_transition)

    def condition(self, fitted: Process, data: Trajectories) -> Process:
        """Condition a fitted member of a pool on the rows of an update."""
        return self.refit_process(fitted, data if self.takes_gaps else interpolate_gaps(data))

    def refit_transition(self, fitted: Process, data: Trajectories) -> Process:
        """Condition what is inside the guards on these rows if it can be, and else fit it anew."""
        return fitted.refit(data) or self.fit(data, None)

    def variants(self, data: Trajectories, fitted: Process) -> Iterable["Candidate"]:
        """Propose what to try next while this one leads its family.

        Returns:
            Candidates or unfitted forecasters, the most promising first.
        """
        return ()

    def minor_variants(self, data: Trajectories, fitted: Process) -> Iterable["Candidate"]:
        """Propose changes that gain little, and so are tried only while no other family does as well."""
        return ()

    def finals(self) -> Iterable["Candidate"]:
        """List what it becomes if it is chosen: itself, or larger and slower forms that then compete."""
        return (self,)

    @property
    def family(self) -> str:
        """Candidates of one family are alternatives: only the best of them goes on."""
        return type(self).__name__

    @property
    def name(self) -> str:
        """Its row in the leaderboard. Candidates with the same name are tried once."""
        return self.family

    @property
    def is_linear(self) -> bool:
        """Whether its forecast is linear in the history."""
        return False

    def suits(self, data: Trajectories) -> bool:
        """Say whether it is worth trying on this data.

        Returns:
            False to leave it out of the search.
        """
        return True

    def promising(self, standings: Standings) -> bool:
        """Whether to try it as a seed, given the log scores of some that came before it."""
        return True

    def objection(self, fitted: Process, data: Trajectories) -> str:
        """Say why its fit should not compete, or return "" if it should."""
        return ""

    def conclusive(self, fitted: Process) -> bool:
        """Whether it leaves nothing to explain, so that while it leads no deferred candidate is tried."""
        return False

    def search_cost(self, data: Trajectories) -> float:
        """Estimate the work of trying it, beside a small GP's 1."""
        return 1.0

    def handicap(self, data: Trajectories) -> float:
        """Return what is added to its log score, where held-out blocks are known to flatter it."""
        return 0.0


@singledispatch
def as_candidate(model: Any) -> Candidate:
    """Return a candidate as it is, or a forecaster in the adapter that `forecasting` registers here."""
    if not isinstance(model, Candidate):
        raise InputError(f"A candidate must be a Candidate or an unfitted forecaster; got {model!r}.")
    return model
