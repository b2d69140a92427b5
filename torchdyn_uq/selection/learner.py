"""What a search, a pool and a calibration need of an unfitted model."""

from collections.abc import Iterable

from ..core.process import Process
from ..core.wrapper import beneath
from ..data.trajectories import Trajectories


class Learner:
    """An unfitted model, with variants. Every `Forecaster` is one, and so is every `Candidate`.

    Only `fit_process` has to be written. The rest tells a search where its time is best spent.

    Attributes:
        simplicity: the log of its weight in a pool before there is any evidence, beside the others' 0.
        is_steady: its forecast cannot blow up, so a pool may fall back on it past the leads that were checked.
        is_deferred: it is slow, so it is tried after all the others, and only if it is then `promising`.
    """

    simplicity = 0.0
    is_steady = False
    is_deferred = False

    def fit_process(self, data: Trajectories, parent: Process | None = None) -> Process:
        """Fit it. `parent` is the fitted learner that proposed this one, to start from."""
        raise NotImplementedError

    def refit_process(self, fitted: Process, data: Trajectories) -> Process:
        """What `fit_process` made, as it would be with only these rows."""
        return beneath(fitted, data, self.refit_transition)

    def refit_transition(self, fitted: Process, data: Trajectories) -> Process:
        """The same for what is inside the guards: conditioned on these rows if it can be, and else fitted anew."""
        return fitted.refit(data) or self.fit_process(data)

    def variants(self, data: Trajectories, fitted: Process) -> Iterable["Learner"]:
        """What to try next while this one leads its family, the most promising first."""
        return ()

    def finals(self) -> Iterable["Learner"]:
        """What it becomes if it is chosen: itself, or larger and slower forms that then compete."""
        return (self,)

    @property
    def leaderboard_name(self) -> str:
        """Its row in the leaderboard. Learners with the same name are tried once."""
        raise NotImplementedError

    @property
    def leaderboard_family(self) -> str:
        """Learners of one family are alternatives: only the best of them goes on."""
        return self.leaderboard_name

    @property
    def needs_complete_rows(self) -> bool:
        """Whether gaps have to be filled or cut out for it."""
        return False

    @property
    def is_linear(self) -> bool:
        """Whether its forecast is linear in the history."""
        return False

    def suits(self, data: Trajectories) -> bool:
        """Whether it is worth trying on this data."""
        return True

    def promising(self, standings: "Standings") -> bool:
        """Whether to try it as a seed, given the log scores of some that came before it."""
        return True

    def conclusive(self, fitted: Process) -> bool:
        """Whether it leaves nothing to explain, so that while it leads no deferred learner is tried."""
        return False

    def search_cost(self, data: Trajectories) -> float:
        """The work of trying it, beside a small GP's 1."""
        return 1.0

    def handicap(self, data: Trajectories) -> float:
        """What is added to its log score, where held-out blocks are known to flatter it."""
        return 0.0


Standings = list[tuple[Learner, float]]


class Candidate(Learner):
    """The lightest way to give `AutoForecaster` a model: subclass this, and write `fit`.

    Attributes:
        takes_gaps: whether `fit` can be given NaN. If not, the gaps are filled or cut out first.
    """

    takes_gaps = False

    def fit(self, data: Trajectories, parent: Process | None) -> Process:
        """Fit it. Raise `InputError` or `NumericalError` if that cannot be done.

        Args:
            parent: the fitted candidate that proposed this one, to start from; or None.
        """
        raise NotImplementedError(f"{type(self).__name__} must define fit(data, parent).")

    @property
    def family(self) -> str:
        """Candidates of one family are alternatives: only the best of them goes on."""
        return type(self).__name__

    @property
    def name(self) -> str:
        """Its row in the leaderboard. Candidates with the same name are tried once."""
        return self.family

    def fit_process(self, data: Trajectories, parent: Process | None = None) -> Process:
        return self.fit(data, parent)

    @property
    def leaderboard_name(self) -> str:
        return self.name

    @property
    def leaderboard_family(self) -> str:
        return self.family

    @property
    def needs_complete_rows(self) -> bool:
        return not self.takes_gaps
