"""The one way to choose: try candidates on shared folds, and spend more only on the leaders."""

import math
from collections.abc import Collection, Iterable, Iterator, Sequence
from contextlib import contextmanager, suppress
from dataclasses import dataclass, field
from itertools import islice

import torch
from torch import Tensor

from ..core.process import Board, Process
from ..data.gaps import split_at_gaps
from ..data.trajectories import Trajectories
from ..support.errors import InputError, UQError, warn
from ..support.factors import UNSUITABLE
from ..support.progress import progress
from ..support.random import RandomSource
from ..support.threads import available, map_in_threads, spare_threads
from ..wrappers.escapes import guard_escapes
from .candidate import Candidate, as_candidate
from .folds import Folds, Refits, Trial, longest_horizon, origins_for

#: A candidate must cut the score by this much to replace one that came before it, which is usually simpler.
MARGIN = 0.02
#: A law of noise cannot make up for more than this in log score, so none is sought for a finalist further behind.
LAW_GAP = 0.2
#: A candidate, and the fitted one that proposed it.
Proposal = tuple[Candidate, Process | None]


@dataclass(frozen=True)
class Effort:
    """How much work a search may do.

    Attributes:
        budget: the total `search_cost` of the variants that are tried.
        gap: a family goes on while its log score is within this of the best, divided by the cost of going on.
        lead: by how much in log score a family must lead all others for its minor variants to be tried, and the other
            nonlinear ones for its larger forms to be. Rivals that have larger forms themselves do not count.
        chains: for each held-out forecast while screening.
    """

    budget: float
    gap: float
    lead: float = -math.inf
    chains: int = 6


@dataclass(eq=False)
class Entry:
    """A candidate that was tried. `fitted` is None if it failed, and `score` is infinite until it is known.

    A fit that the candidate itself objects to is `set_aside`.
    It keeps its `refits` while it leads its family, since the finalists' folds leave out the same blocks.
    """

    candidate: Candidate
    fitted: Process | None = None
    set_aside: Process | None = None
    failure: Exception | None = None
    score: float = math.inf
    handicap: float = 0.0
    final_score: float = math.inf
    weight: float = 0.0
    refits: Refits = field(default_factory=dict)

    @property
    def name(self) -> str:
        """Its row in the leaderboard."""
        return self.candidate.name

    @contextmanager
    def recording(self) -> Iterator[None]:
        """A failure puts it out of the running, and is kept. Only a model that does not suit the data goes quietly."""
        try:
            yield
        except Exception as error:
            _reraise_interrupt(error)
            self.fitted = None
            self.failure = error
            if not isinstance(error, UNSUITABLE):
                cause = "ran out of memory" if _is_out_of_memory(error) else "failed"
                warn(f"{self.name!r} {cause}, and is left out, so the forecast may be worse: {_reason(error)}")

    @property
    def process(self) -> Process:
        """What was fitted."""
        assert self.fitted is not None
        return self.fitted


def _reraise_interrupt(error: BaseException | None) -> None:
    """Compiled code reports Ctrl-C as the cause of some other error."""
    while error is not None:
        if isinstance(error, KeyboardInterrupt):
            raise error
        error = error.__cause__ or error.__context__


def _is_out_of_memory(error: Exception) -> bool:
    return isinstance(error, MemoryError | torch.OutOfMemoryError) or "allocate memory" in str(error)


def _reason(error: Exception | None) -> str:
    return "" if error is None else str(error) if isinstance(error, UQError) else repr(error)


def best_of(entries: Iterable[Entry], *, final: bool = False) -> Entry:
    """The first entry, or whichever later one clearly beats it."""
    best, *rest = entries
    for entry in rest:
        lead = best.final_score - entry.final_score if final else best.score - entry.score
        if lead + best.handicap - entry.handicap > MARGIN:
            best = entry
    return best


def _is_final(candidate: Candidate) -> bool:
    return all(form.name == candidate.name for form in candidate.finals())


def _key(proposal: Proposal) -> tuple[str, Process | None]:
    return proposal[0].name, proposal[1]


class Search:
    """Candidates tried on one data set.

    Args:
        folds: the problems that they are screened on.
        filled: the same rows with their gaps filled, for candidates that take none. By default gaps are cut out.
    """

    def __init__(self, folds: Folds, effort: Effort, seed: int, filled: Trajectories | None = None) -> None:
        self.folds = folds
        self.effort = effort
        self.seed = seed
        self.data = folds.data
        self.filled = filled or folds.data
        self.entries: dict[str, Entry] = {}
        self._ahead: dict[tuple[str, Process | None], Entry] = {}

    def _fit_entry(self, candidate: Candidate, parent: Process | None = None) -> Entry:
        entry = Entry(candidate, handicap=candidate.handicap(self.data))
        with entry.recording():
            entry.fitted = candidate.fit(self._rows_for(candidate), parent)
            if objection := candidate.objection(entry.fitted, self.data):
                entry.set_aside = entry.fitted
                raise InputError(objection)
        return entry

    def _rows_for(self, candidate: Candidate) -> Trajectories:
        return self.data if candidate.takes_gaps else split_at_gaps(self.filled)

    def _choose_noise_law(self, entry: Entry) -> None:
        """Only a finalist is worth the time. Its refits hold the law, so any earlier ones go."""
        with suppress(*UNSUITABLE):
            shaped = entry.process.with_noise_law(self._rows_for(entry.candidate))
            if shaped is not entry.fitted:
                entry.fitted = shaped
                entry.refits.clear()

    def _fit_and_score(self, candidate: Candidate, parent: Process | None = None) -> Entry:
        entry = self._fit_entry(candidate, parent)
        entry.score = self.score(entry, self.folds, self.effort.chains)
        return entry

    def fit(self, candidate: Candidate, parent: Process | None) -> Entry:
        """Fit a candidate to all the rows. A failure is recorded, since another may suit."""
        entry = self.entries[candidate.name] = self._fit_entry(candidate, parent)
        return entry

    def trial(self, entry: Entry, folds: Folds) -> Trial:
        """An entry refitted without each block of some folds."""
        candidate = entry.candidate
        process = guard_escapes(entry.process, self.data)

        def refit(part: Trajectories) -> Process:
            return candidate.refit_process(process, part if candidate.takes_gaps else split_at_gaps(part))

        # A flow is refitted and filtered in many small operations, and threads would only queue for the interpreter.
        threads = 1 if process.portable and not process.shared else None
        return Trial(folds, refit, None if candidate.takes_gaps else self.filled, entry.refits, threads)

    def held_out(self, entry: Entry, folds: Folds, chains: int) -> Tensor | None:
        """Its samples, if it answers every problem. Every candidate meets the same random numbers."""
        with entry.recording():
            if entry.fitted is not None and (trial := self.trial(entry, folds)).complete:
                return trial.samples(chains, RandomSource(self.seed, folds.scale.device))
        return None

    def score(self, entry: Entry, folds: Folds, chains: int) -> float:
        """The held-out score."""
        samples = self.held_out(entry, folds, chains)
        return math.inf if samples is None else folds.score(samples)

    def _new(self, models: Iterable[Candidate]) -> Iterator[Candidate]:
        return (each for each in map(as_candidate, models) if each.name not in self.entries and each.suits(self.data))

    def _family_leaders(self) -> dict[str, Entry]:
        families: dict[str, list[Entry]] = {}
        for entry in self.entries.values():
            if entry.fitted is not None:
                families.setdefault(entry.candidate.family, []).append(entry)
        return {family: best_of(entries) for family, entries in families.items()}

    def leaders(self, gap: float | None = None) -> list[Entry]:
        """The best of each family that is within `gap` of the best of all, or still in the running; best first."""
        ranked = sorted(self._family_leaders().values(), key=lambda entry: entry.score + entry.handicap)
        if not ranked:
            raise self.first_failure()
        limit = ranked[0].score + ranked[0].handicap + (self.effort.gap if gap is None else gap)
        return [entry for entry in ranked if entry.score + entry.handicap <= limit]

    def first_failure(self) -> Exception:
        """What to raise when no candidate is left."""
        failures = (entry.failure for entry in self.entries.values() if entry.failure is not None)
        return next(failures, InputError("No model suits this data. Give more rows."))

    def _worth(self, leader: Entry, next_one: Candidate) -> bool:
        """The more a candidate costs, the closer to the best of all must the leader be that proposes it."""
        best = min(entry.score + entry.handicap for entry in self.entries.values() if entry.fitted is not None)
        return (leader.score + leader.handicap - best) * max(1, next_one.search_cost(self.data)) <= self.effort.gap

    def _stands_out(self, leader: Entry, *, among_nonlinear: bool = False) -> bool:
        """Whether no other family does about as well already, so that it is worth refining."""
        rivals = [entry for entry in self._family_leaders().values() if entry is not leader]
        return not any(
            leader.score > rival.score - self.effort.lead
            for rival in rivals
            if _is_final(rival.candidate) and not (among_nonlinear and rival.candidate.is_linear)
        )

    def _variants_of(self, leader: Entry) -> Iterator[Candidate]:
        yield from self._new(leader.candidate.variants(self.data, leader.process))
        if self._stands_out(leader):
            yield from self._new(leader.candidate.minor_variants(self.data, leader.process))

    def _try(self, proposal: Proposal, guesses: Iterable[Proposal] = ()) -> None:
        """Enter a candidate. Spare threads try `guesses` at what comes next, so the search then goes as without."""
        if _key(proposal) not in self._ahead:
            batch = {_key(proposal): proposal}
            for guess in guesses if spare_threads() else ():
                batch.setdefault(_key(guess), guess)
            waiting = [key for key in reversed(batch) if key not in self._ahead]  # the later ones are slower
            self._ahead |= zip(
                waiting, map_in_threads(lambda key: self._fit_and_score(*batch[key]), waiting), strict=True
            )
        entry = self._ahead.pop(_key(proposal))
        self.entries[entry.name] = entry
        leader = self._family_leaders().get(entry.candidate.family)
        for rival in self.entries.values():
            if rival.candidate.family == entry.candidate.family and rival is not leader:
                rival.refits.clear()

    def _promising(self, seeds: Sequence[Candidate]) -> Iterator[Candidate]:
        """Each seed that is worth trying when its turn comes."""
        for seed in self._new(seeds):
            if seed.promising([(entry.candidate, entry.score) for entry in self.entries.values()]):
                yield seed

    def _proposals(self, seeds: Sequence[Candidate]) -> Iterator[tuple[Proposal, Iterable[Proposal]]]:
        """Each candidate in its turn, with guesses at those after it."""
        first = [seed for seed in seeds if not seed.is_deferred and not seed.is_conditional]
        for seed in self._promising(first):
            yield (seed, None), ((each, None) for each in self._new(first))
        for seed in self._promising([seed for seed in seeds if seed.is_conditional]):
            yield (seed, None), ()
        yield from self._variants()
        standings = [(entry.candidate, entry.score) for entry in self.leaders(math.inf)]
        late = [seed for seed in self._new(seeds) if seed.is_deferred and seed.promising(standings)]
        for number, seed in enumerate(late):
            best = self.leaders()[0]
            if not best.candidate.conclusive(best.process):
                yield (seed, None), [(each, None) for each in late[number + 1 : number + available()]]
        if late:
            yield from self._variants({leader.family for leader, _ in standings})

    def _variants(self, closed: Collection[str] = ()) -> Iterator[tuple[Proposal, Iterable[Proposal]]]:
        """The leaders' variants while there are any and the budget lasts, for the families that are not `closed`."""
        budget = self.effort.budget
        while True:
            options = (
                (variant, leader.process)
                for leader in self.leaders()
                if leader.candidate.family not in closed
                for variant in self._variants_of(leader)
                if variant.search_cost(self.data) <= budget and self._worth(leader, variant)
            )
            chosen = next(options, None)
            if chosen is None:
                return
            budget -= chosen[0].search_cost(self.data)
            yield chosen, islice(options, available() - 1)

    def screen(self, seeds: Sequence[Candidate]) -> list[Entry]:
        """Try the seeds and the leaders' variants, and then the same for deferred seeds. Returns the leaders."""
        for proposal, guesses in progress(self._proposals(seeds), "Choosing"):
            self._try(proposal, guesses)
        self._ahead.clear()
        return self.leaders()

    def finalists(self, leaders: list[Entry]) -> list[Entry]:
        """The leaders in their final forms. One whose larger forms all fail goes on as it is."""
        found = []
        best = min(leader.score for leader in leaders)
        for leader in leaders:
            forms = [form for form in leader.candidate.finals() if form.suits(self.data)] or [leader.candidate]
            is_costly = forms[0].name not in self.entries and math.isfinite(leader.score)
            if is_costly and not (self._worth(leader, forms[0]) and self._stands_out(leader, among_nonlinear=True)):
                continue
            entries = [self.entries.get(form.name) or self.fit(form, leader.fitted) for form in forms]
            entries = [entry for entry in entries if entry.fitted is not None] or [leader]
            for entry in entries if leader.score <= best + LAW_GAP else ():
                self._choose_noise_law(entry)
            found += entries
        return found

    def move_to(self, folds: Folds, filled: Trajectories | None) -> None:
        """Go on with the same rows on another device."""
        self.folds = folds
        self.data = folds.data
        self.filled = filled or folds.data
        for entry in self.leaders(math.inf):
            entry.process.to(folds.scale.device)
            entry.refits.clear()

    def winner(self, leaders: list[Entry], folds: Folds) -> Entry:
        """The best finalist on some more searching folds."""
        finalists = self.finalists(leaders)
        for entry in finalists if len(finalists) > 1 else ():
            entry.final_score = self.score(entry, folds, 2 * self.effort.chains)
        best = best_of([entry for entry in finalists if entry.fitted is not None] or leaders, final=True)
        best.weight = 1.0
        return best

    def board(self) -> Board:
        """Every candidate, the chosen first. Scores are typical CRPS values, in training standard deviations."""
        ranked = sorted(self.entries.values(), key=lambda entry: (-entry.weight, entry.final_score, entry.score))
        return [
            {
                "candidate": entry.name,
                "score": math.exp(entry.score) if math.isfinite(entry.score) else math.nan,
                "final_score": math.exp(entry.final_score) if math.isfinite(entry.final_score) else math.nan,
                "weight": entry.weight,
                "failure": _reason(entry.failure),
            }
            for entry in ranked
        ]


def best_candidate(
    seeds: Sequence[Candidate],
    data: Trajectories,
    seed: int,
    first: int = 1,
    complete: Trajectories | None = None,
    *,
    on_cpu: bool = False,
) -> Process:
    """The winner of a search, with its leaderboard. No origin has fewer than `first` rows of history.

    Args:
        complete: see `Search.filled`.
        on_cpu: screen there, and fit only the finalists on the data's device.
    """
    # One coordinate is cheap to roll out, and its long windows show their worth only over more leads.
    effort = 2 if data.states.shape[1] == 1 else 1
    origins = origins_for(data, 12, 160)
    screened, filled = (data.to("cpu"), complete and complete.to("cpu")) if on_cpu else (data, complete)
    folds = Folds.of(screened, origins, longest_horizon(screened, 24 * effort, 192), first)
    search = Search(folds, Effort(budget=20, gap=0.4), seed, filled)
    leaders = search.screen(seeds)
    final = Folds.of(data, origins, longest_horizon(data, 48, 192), first)
    if on_cpu:
        search.move_to(final, complete)
    best = search.winner(leaders, final).process
    best.board = search.board()
    return best
