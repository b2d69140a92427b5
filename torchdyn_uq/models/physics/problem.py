"""A system, some rows, and a guess of all that is unknown."""

from dataclasses import dataclass, fields, replace
from functools import cached_property
from itertools import accumulate
from typing import NamedTuple, Self

import torch
from torch import Tensor
from torch.nn.functional import pad
from torch.nn.utils.rnn import pad_sequence

from ...core.readout import ALL
from ...data.trajectories import Trajectories, column_range, moments, nonzero, thin_to
from .priors import Given, quadratic_about
from .system import Draw, System

#: A stretch that is cut from a run may start this many times the states' scale from their centre.
VAGUE = 3.0
#: The process noise takes a step to be at least this long. Readings at one time have none between them.
SHORTEST = 1e-4
#: Under a likelihood, no reading counts as more standard deviations than this from a guess.
FARTHEST = 6.0


@dataclass(frozen=True)
class Guess:
    """A batch of guesses, with the batch as the first axis.

    Attributes:
        states: (batch, time, state).
        unknowns: (batch, unknown) see `Problem.parts`.
        noise: (batch, column) the z of the sensors' standard deviations.
        process: (batch, state) the variance of the process noise in one mean step.
    """

    states: Tensor
    unknowns: Tensor
    noise: Tensor
    process: Tensor

    def __getitem__(self, chosen: Tensor | slice) -> Self:
        return type(self)(*(getattr(self, field.name)[chosen] for field in fields(self)))

    def moved(self, states: Tensor, unknowns: Tensor, share: Tensor) -> Self:
        """The guesses, each moved by its share (batch,) of a step."""
        states = self.states + share[:, None, None] * states
        return replace(self, states=states, unknowns=self.unknowns + share[:, None] * unknowns)


class Parts(NamedTuple):
    """The unknowns: the priors' z, (batch, size) or (batch, run, size), and the GP's (batch, state, feature)."""

    shared: Tensor
    per_run: Tensor
    initial: Tensor
    weights: Tensor


@dataclass(frozen=True, eq=False)
class Problem:
    """Rows of one or more runs, end to end, for a system to explain.

    Attributes:
        y, controls: (1 or batch, time, ·). The system's `Drive` has laid out the controls.
        starts: (1 or batch, time) the rows that no step leads to.
        owners: (time,) the run of each row.
        whole: the runs start where the prior of the first state applies. Otherwise that state is only `VAGUE`.
        held_variance: see `reweighted`.
    """

    system: System
    y: Tensor
    controls: Tensor
    starts: Tensor
    owners: Tensor
    runs: int
    whole: bool
    held_variance: Tensor | None = None

    @classmethod
    def of(cls, system: System, data: Trajectories, *, whole: bool = True) -> Self:
        """The problem of some training data."""
        starts = data.depths == 0
        y = data.states
        if system.reads_covariates and data.covariates is None:
            y = y.masked_fill(starts[:, None], torch.nan)
        return cls(
            system, y[None], system.drive.of_runs(data)[None], starts[None], data.owners, len(data.lengths), whole
        )

    def thin_rows(self, guess: Guess, rows: int, stretches: int) -> tuple["Problem", Guess]:
        """The problem and a guess on about so many rows, in evenly spread stretches. Their first states are vague."""
        every = torch.arange(self.y.shape[1], device=self.y.device)
        kept = thin_to(every.unfold(0, rows // stretches, rows // stretches), stretches)
        starts = self.starts[:, kept].index_fill(2, every[:1], True).flatten(1)
        kept = kept.flatten()
        problem = Problem(
            self.system, self.y[:, kept], self.controls[:, kept], starts, self.owners[kept], self.runs, False
        )
        parts = self.parts(guess.unknowns)
        unknowns = torch.cat([part.flatten(1) for part in (parts.shared, parts.per_run, parts.weights)], 1)
        return problem, replace(guess, states=guess.states[:, kept], unknowns=unknowns)

    @cached_property
    def sizes(self) -> list[int]:
        """How many unknowns each of the `Parts` has."""
        system = self.system
        initial = self.runs * system.initial.size * self.whole
        return [system.shared.size, self.runs * system.per_run.size, initial, system.states * system.features]

    @property
    def parameters(self) -> int:
        """How many unknowns come before the GP's weights."""
        return sum(self.sizes[:3])

    @property
    def own(self) -> slice:
        """Where the runs' own parameters are among the unknowns."""
        return slice(self.sizes[0], sum(self.sizes[:2]))

    @property
    def local(self) -> slice:
        """Where those and the runs' first states are."""
        return slice(self.sizes[0], self.parameters)

    @cached_property
    def lengths(self) -> tuple[int, ...]:
        """The number of rows in each run."""
        return tuple(torch.bincount(self.owners).tolist())

    @cached_property
    def spread(self) -> Tensor:
        """(column,) the observations' standard deviations, with 1 for a constant."""
        return nonzero(moments(self.y.flatten(0, 1))[1])

    def parts(self, unknowns: Tensor) -> Parts:
        """(batch, unknown), in its parts."""
        shared, per_run, initial, weights = unknowns.split(self.sizes, 1)
        by_run = (part.unflatten(1, (self.runs, part.shape[1] // self.runs)) for part in (per_run, initial))
        return Parts(shared, *by_run, weights.unflatten(1, (self.system.states, self.system.features)))  # type: ignore[call-arg]

    def draw_by_run(self, unknowns: Tensor) -> Draw:
        """Return the system's parameters in each run."""
        parts = self.parts(unknowns)
        return self.system.draw(parts.shared, parts.per_run, parts.weights)

    def draw(self, unknowns: Tensor, rows: Tensor | slice = ALL) -> Draw:
        """Return the system's parameters at some rows."""
        draw = self.draw_by_run(unknowns)
        return draw._replace(values=draw.values[:, self.owners[rows]]) if self.runs > 1 else draw

    @cached_property
    def first_rows(self) -> Tensor:
        """(1 or batch, run, ·) the controls of each run's first row."""
        if self.runs == 1:  # a history may have empty rows before it
            return self.controls.take_along_dim(self.starts.sum(1)[:, None, None] - 1, 1)
        return self.controls[:, list(accumulate(self.lengths[:-1], initial=0))]

    def _at_start(self, parts: Parts) -> Given | None:
        """Collect what the prior of the first state reads, if it reads anything."""
        system = self.system
        if not system.initial.has_functions:
            return None
        first = self.first_rows
        first = first if len(first) == 1 else first.repeat_interleave(len(parts.shared) // len(first), 0)
        return system.at_start(first, system.draw(parts.shared, parts.per_run))

    def first_states(self, unknowns: Tensor) -> Tensor:
        """Return the (batch, run, state) states where whole runs start."""
        parts = self.parts(unknowns)
        return self.system.initial.values(parts.initial, self._at_start(parts))

    def defects(self, guess: Guess, ahead: Tensor) -> Tensor:
        """Return what leads to each row, less its guessed state, (batch, time, state)."""
        system = self.system
        first = self.first_states(guess.unknowns)[:, self.owners] if self.whole else system.centre[: system.states]
        return (torch.where(self.starts[..., None], first, ahead.roll(1, 1)) - guess.states) / system.state_scale

    def sensor_variance(self, guess: Guess) -> Tensor:
        """Return the (batch, 1 or time, column) variance of the readings. A likelihood's is that at the guess."""
        if self.system.likelihood is None:
            return self.system.noise.values(guess.noise)[:, None] ** 2
        if self.held_variance is not None:
            return self.held_variance
        readings = self.system.readings(guess.states, self.controls, self.draw(guess.unknowns))
        least = ((self.y - readings.mean()) / FARTHEST).square().nan_to_num().clamp_min((1e-6 * self.spread) ** 2)
        return readings.variance().nan_to_num(0.0, 0.0).maximum(least).detach()

    def reweighted(self, guess: Guess) -> "Problem":
        """Hold a likelihood's variance at that of a guess, as iteratively reweighted least squares does."""
        if self.system.likelihood is None:
            return self
        return replace(self, held_variance=replace(self, held_variance=None).sensor_variance(guess))

    def noise_level(self, guess: Guess) -> Tensor:
        """Return the (batch, column) typical standard deviation of a reading."""
        variance = self.sensor_variance(guess)
        if variance.shape[1] == 1:
            return variance[:, 0].sqrt()
        return (variance.log().masked_fill(self.y.isnan(), torch.nan).nanmean(1).nan_to_num() / 2).exp()

    def variances(self, guess: Guess) -> tuple[Tensor, Tensor]:
        """Return those of the defects, (batch, time, state), and of the sensors."""
        process = (guess.process / self.system.state_scale.square())[:, None]
        lengths = self.controls[..., -1:].roll(1, 1).clamp_min(SHORTEST) if self.system.timed else 1.0
        first = process * 1e-2 if self.whole else VAGUE**2
        return torch.where(self.starts[..., None], first, process * lengths), self.sensor_variance(guess)

    def typical_change(self, guess: Guess) -> Tensor:
        """Return the (state,) root mean square step of the first guess's states, in units of their scale."""
        changes = (guess.states[0].diff(dim=0) / self.system.state_scale)[~self.starts[0, 1:]]
        return changes.square().mean(0).sqrt().clamp_min(1e-10)

    def log_priors(self, unknowns: Tensor, blur: Tensor | None = None) -> tuple[Tensor, Tensor]:
        """Return that of the shared parameters, (batch,), and that of each run's own unknowns, (batch, run)."""
        system = self.system
        parts = self.parts(unknowns)
        population = None
        if system.per_run.has_functions:
            population = system.population(system.shared.values(parts.shared)[:, None], self.runs)
        points = [parts.per_run] if blur is None else [parts.per_run - blur, parts.per_run + blur]
        own = torch.stack([system.per_run.log_prob(z, population) for z in points]).mean(0)
        own = own + system.initial.log_prob(parts.initial, self._at_start(parts)) if self.whole else own
        return system.shared.log_prob(parts.shared), own

    def log_prior(self, unknowns: Tensor) -> Tensor:
        """Return the (batch,) log prior of all but the GP's weights, for a search for the mode.

        A hierarchy's density is infinite where its runs are all alike. So it is averaged over the doubt in the runs'
        own parameters, as in expectation-maximisation.
        """
        shared, own = self.log_priors(unknowns, self.system.blur)
        return shared + own.sum(1)

    def prior_quadratic(self, unknowns: Tensor) -> tuple[Tensor, Tensor]:
        """Apply `quadratic_about` to `log_prior`. The GP's weights have zeros."""
        system = self.system
        weights = (0, self.sizes[-1])
        if system.per_run.has_functions or (self.whole and system.initial.has_functions):

            def log_prior(points: Tensor) -> Tensor:
                return self.log_prior(pad(points.flatten(0, 1), weights))

            gradient, hessian = quadratic_about(log_prior, unknowns[:, : self.parameters], is_diagonal=False)
            return pad(gradient, weights), pad(hessian, weights * 2)
        parts = self.parts(unknowns)
        by_site = [(system.shared, parts.shared[:, None]), (system.per_run, parts.per_run)]
        found = [sites.quadratic(z) for sites, z in by_site + [(system.initial, parts.initial)] * self.whole]
        gradient = pad(torch.cat([slope.flatten(1) for slope, _ in found], 1), weights)
        hessians = [torch.block_diag(*(block for _, each in found for block in each[k])) for k in range(len(unknowns))]
        return gradient, pad(torch.stack(hessians), weights * 2)

    def residuals(self, guess: Guess) -> tuple[Tensor, Tensor]:
        """Return the (batch, time, ·) defects, and the sensors' errors with zeros at gaps."""
        draw = self.draw(guess.unknowns)
        defects = self.defects(guess, self.system.step(guess.states, self.controls, draw))
        errors = self.y - self.system.expected(guess.states, self.controls, draw)
        return defects, errors.masked_fill(self.y.isnan(), 0.0)

    def misfit(self, guess: Guess) -> Tensor:
        """Return (batch,) half the sum of the squared `residuals`, each over its variance."""
        defects, errors = self.residuals(guess)
        process, measurement = self.variances(guess)
        return ((defects.square() / process).sum((1, 2)) + (errors.square() / measurement).sum((1, 2))) / 2

    @cached_property
    def side_by_side(self) -> tuple[Tensor, Tensor]:
        """The readings and the controls as (run, time, ·). Past a run's end they are NaN, and steps of no length."""
        lengths = list(self.lengths)
        y = pad_sequence(list(self.y[0].split(lengths)), True, torch.nan)
        rows = torch.arange(y.shape[1], device=y.device)
        u = torch.stack([run[rows.clamp_max(len(run) - 1)] for run in self.controls[0].split(lengths)])
        if self.system.timed:
            u[..., -1] *= rows < rows.new_tensor(lengths)[:, None] - 1
        return y, u

    @cached_property
    def filled(self) -> Tensor:
        """The readings side by side, with each column's least at its gaps, so that any likelihood can take them."""
        y = self.side_by_side[0]
        return y.where(~y.isnan(), column_range(self.y[0])[0])
