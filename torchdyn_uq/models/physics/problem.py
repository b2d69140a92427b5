"""A system, some rows, and a guess of all that is unknown; and the linear Gaussian model about that guess."""

from collections.abc import Iterator
from dataclasses import dataclass, fields, replace
from functools import cached_property
from typing import NamedTuple, Self

import torch
from torch import Tensor
from torch.nn.functional import one_hot, pad

from ...core.readout import ALL
from ...data.trajectories import Trajectories, moments, nonzero, thin_to
from ...inference import kalman
from ...inference.kalman import ObservationModel, TransitionModel
from .discrepancy import SumOfGPs
from .system import Draw, System

#: The step of the differences that give Jacobians, in units of a state's scale and of a prior's.
DIFFERENCE = 1e-7
#: A stretch that is cut from a run may start this many times the states' scale from their centre.
VAGUE = 3.0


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


class Linearised(NamedTuple):
    """The model of the states' corrections d, in units of their scale, given corrections Δ to the unknowns.

        d[t] = A[t] d[t−1] + defect[t] + (by_unknown[t] Δ + by_push[t] W φ[t]) + process noise
        y[t] − observe[t] = H[t] d[t] + sensed[t] Δ + noise

    Time is the first axis, and the batch the second. The last four are None if they were not asked for.

    Attributes:
        by_unknown, sensed: derivatives in the unknowns that are not the GP's weights W.
        features: φ, averaged over each step.
    """

    transitions: TransitionModel
    observations: ObservationModel
    by_unknown: Tensor | None = None
    sensed: Tensor | None = None
    by_push: Tensor | None = None
    features: Tensor | None = None

    def designs(self) -> Iterator[tuple[Tensor, Tensor]]:
        """What some unknowns at a time add to the offsets and to the observations. All at once would be large."""
        assert self.by_unknown is not None
        assert self.sensed is not None
        yield self.by_unknown, -self.sensed
        if self.by_push is not None and self.features is not None:
            for column in self.by_push.split(1, -1):
                yield column * self.features[..., None, :], torch.zeros_like(self.sensed[..., :1, :1])

    def responses(self, filtered: kalman.Filtered) -> tuple[Tensor, Tensor]:
        """Derivatives in the unknowns: of the whitened innovations (batch, value, ·), and of the last state."""
        whites = []
        lasts = []
        for offset, y in self.designs():
            model = (
                self.transitions._replace(offset=offset),
                self.observations._replace(y=y * self.observations.seen[..., None]),
            )
            _, mean, white = kalman.filter_means(*model, filtered.updates)
            whites.append(white.transpose(0, 1).flatten(1, 2))
            lasts.append(mean[-1].clone())
        return torch.cat(whites, 2), torch.cat(lasts, 2)

    def effects(self, changes: Tensor) -> tuple[Tensor, Tensor]:
        """What changes (batch, unknown, column) in the unknowns add to the offsets and to the observations."""
        assert self.by_unknown is not None
        assert self.sensed is not None
        plain, weights = changes.tensor_split([self.by_unknown.shape[-1]], 1)
        offset = self.by_unknown @ plain
        if self.by_push is not None and self.features is not None:
            weights = weights.unflatten(1, (offset.shape[2], -1))
            offset = offset + self.by_push @ torch.einsum("bsfc,tbf->tbsc", weights, self.features)
        return offset, -self.sensed @ plain * self.observations.seen[..., None]

    def pull_back(self, forces: Tensor) -> Tensor:
        """(batch, unknown) the gradient of Σ forces · offsets, for forces (time, batch, state)."""
        assert self.by_unknown is not None
        parts = [torch.einsum("tbs,tbsu->bu", forces, self.by_unknown)]
        if self.by_push is not None and self.features is not None:
            pushes = torch.einsum("tbs,tbse->tbe", forces, self.by_push)
            parts.append(torch.einsum("tbe,tbf->bef", pushes, self.features).flatten(1))
        return torch.cat(parts, 1)

    def add_ratios(self, change: Tensor) -> "Linearised":
        """The model once the unknowns have changed by (batch, unknown)."""
        offset, y = self.effects(change[..., None])
        transitions = self.transitions._replace(offset=self.transitions.offset + offset)
        return Linearised(transitions, self.observations._replace(y=self.observations.y + y))


@dataclass(frozen=True, eq=False)
class Problem:
    """Rows of one or more runs, end to end, for a system to explain.

    Attributes:
        y, controls: (1 or batch, time, ·).
        starts: (1 or batch, time) the rows that no step leads to.
        owners: (time,) the run of each row.
        whole: the runs start where the prior of the first state applies. Otherwise that state is only `VAGUE`.
    """

    system: System
    y: Tensor
    controls: Tensor
    starts: Tensor
    owners: Tensor
    runs: int
    whole: bool

    @classmethod
    def of(cls, system: System, data: Trajectories, *, whole: bool = True) -> Self:
        """The problem of some training data."""
        rows = data.states[None], data.controls[None], (data.depths == 0)[None]
        return cls(system, *rows, data.owners, len(data.lengths), whole)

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

    def draw(self, unknowns: Tensor, rows: Tensor | slice = ALL) -> Draw:
        """The system's parameters at some rows."""
        parts = self.parts(unknowns)
        draw = self.system.draw(parts.shared, parts.per_run, parts.weights)
        return draw._replace(values=draw.values[:, self.owners[rows]]) if self.runs > 1 else draw

    def _first_states(self, initial: Tensor) -> Tensor:
        """(batch, time, state) where each row's run is expected to start."""
        system = self.system
        return system.initial.values(initial)[:, self.owners] if self.whole else system.centre[: system.states]

    def _defects(self, guess: Guess, ahead: Tensor) -> Tensor:
        """(batch, time, state) what leads to each row, less its guessed state."""
        first = self._first_states(self.parts(guess.unknowns).initial)
        return (torch.where(self.starts[..., None], first, ahead.roll(1, 1)) - guess.states) / self.system.state_scale

    def variances(self, guess: Guess) -> tuple[Tensor, Tensor]:
        """Of the defects, (batch, time, state), and of the sensors, (batch, 1, column)."""
        process = (guess.process / self.system.state_scale.square())[:, None]
        stepped = process * self.controls[..., -1:].roll(1, 1) if self.system.timed else process
        first = process * 1e-2 if self.whole else VAGUE**2
        return torch.where(self.starts[..., None], first, stepped), self.system.noise.values(guess.noise)[:, None] ** 2

    def typical_change(self, guess: Guess) -> Tensor:
        """(state,) the root mean square step of the first guess's states, in units of their scale."""
        changes = (guess.states[0].diff(dim=0) / self.system.state_scale)[~self.starts[0, 1:]]
        return changes.square().mean(0).sqrt().clamp_min(1e-10)

    def log_prior(self, unknowns: Tensor) -> Tensor:
        """(batch,) that of all but the GP's weights."""
        parts = self.parts(unknowns)
        total = self.system.shared.log_prob(parts.shared) + self.system.per_run.log_prob(parts.per_run).sum(1)
        return total + self.system.initial.log_prob(parts.initial).sum(1) if self.whole else total

    def prior_quadratic(self, unknowns: Tensor) -> tuple[Tensor, Tensor]:
        """`Sites.quadratic` for the unknowns. The GP's weights have zeros."""
        system = self.system
        parts = self.parts(unknowns)
        by_site = [(system.shared, parts.shared[:, None]), (system.per_run, parts.per_run)]
        found = [sites.quadratic(z) for sites, z in by_site + [(system.initial, parts.initial)] * self.whole]
        gradient = pad(torch.cat([slope.flatten(1) for slope, _ in found], 1), (0, self.sizes[-1]))
        hessians = [torch.block_diag(*(block for _, each in found for block in each[k])) for k in range(len(unknowns))]
        return gradient, pad(torch.stack(hessians), (0, self.sizes[-1]) * 2)

    def residuals(self, guess: Guess) -> tuple[Tensor, Tensor]:
        """(batch, time, ·) the defects, and the sensors' errors with zeros at gaps."""
        draw = self.draw(guess.unknowns)
        defects = self._defects(guess, self.system.step(guess.states, self.controls, draw))
        return defects, (self.y - self.system.sense(guess.states, draw)).masked_fill(self.y.isnan(), 0.0)

    def misfit(self, guess: Guess) -> Tensor:
        """(batch,) half the sum of the squared `residuals`, each over its variance."""
        defects, errors = self.residuals(guess)
        process, measurement = self.variances(guess)
        return ((defects.square() / process).sum((1, 2)) + (errors.square() / measurement).sum((1, 2))) / 2

    def _differences(self, guess: Guess, with_unknowns: bool) -> tuple[Tensor, Tensor]:
        """(batch, time, ·, 1 + direction) the next states and the sensors, and then their derivatives.

        The directions are the states; and `with_unknowns` the shared parameters, those of a run, and a push.
        """
        system = self.system
        rows, size = guess.states.shape[1:]
        sizes = [
            size,
            *(with_unknowns * n for n in (system.shared.size, system.per_run.size, size * bool(system.features))),
        ]
        shifts = DIFFERENCE * pad(
            torch.eye(sum(sizes), dtype=guess.states.dtype, device=guess.states.device), (0, 0, 1, 0)
        )
        by_state, by_shared, by_run, by_push = shifts.split(sizes, 1)
        x = (guess.states[:, None] + by_state[:, None] * system.state_scale).flatten(1, 2)
        parts = self.parts(guess.unknowns)
        shared = system.shared.values(parts.shared[:, None] + (by_shared if with_unknowns else 0))
        per_run = system.per_run.values(parts.per_run[:, None] + (by_run[:, None] if with_unknowns else 0))
        values = torch.cat([shared[:, :, None].expand(-1, -1, self.runs, -1), per_run], 3)
        values = values[:, :, self.owners].expand(-1, len(shifts), -1, -1).flatten(1, 2)
        draw = Draw(values, system.coefficients(parts.weights))
        push = (by_push * system.state_scale / system.dt).repeat_interleave(rows, 0) if sizes[3] else None
        ahead = system.step(x, self.controls.repeat(1, len(shifts), 1), draw, push)

        def differenced(outputs: Tensor) -> Tensor:
            outputs = outputs.unflatten(1, (-1, rows)).permute(0, 2, 3, 1)
            return torch.cat([outputs[..., :1], (outputs[..., 1:] - outputs[..., :1]) / DIFFERENCE], 3)

        return differenced(ahead), differenced(system.sense(x, draw))

    def _by_run(self, derivatives: Tensor) -> Tensor:
        """(batch, time, ·, size) derivatives in each row's own run, as those in all the runs."""
        return (derivatives[..., None, :] * one_hot(self.owners, self.runs)[:, None, :, None]).flatten(3)

    def _initial_derivatives(self, initial: Tensor) -> Tensor:
        """(batch, time, state, size) those of each row's first state in its z."""
        sites = self.system.initial
        shifts = DIFFERENCE * torch.eye(sites.size, dtype=initial.dtype, device=initial.device)
        changes = sites.values(initial[:, :, None] + shifts) - sites.values(initial)[:, :, None]
        return (changes / DIFFERENCE / self.system.state_scale).mT[:, self.owners]

    def _mean_features(self, x: Tensor, ahead: Tensor) -> Tensor:
        """(batch, time, feature) the GP's features over each step, by Simpson's rule."""
        gp = self.system.discrepancy
        assert isinstance(gp, SumOfGPs)
        u = self.controls.expand(len(x), -1, -1)
        points = ((1 / 6, x), (2 / 3, (x + ahead) / 2), (1 / 6, ahead))
        return sum((weight * gp.features(self.system.standardised(at, u)) for weight, at in points), x.new_zeros(()))

    def linearise(self, guess: Guess, *, with_unknowns: bool = True) -> Linearised:
        """The linear model about a guess."""
        system = self.system
        size = system.states
        with torch.no_grad():
            ahead, shown = self._differences(guess, with_unknowns)
        process, measurement = self.variances(guess)
        starts = self.starts[..., None, None]
        stepped = (ahead[..., 1:] / system.state_scale[:, None]).roll(1, 1).masked_fill(starts, 0.0)
        defects = self._defects(guess, ahead[..., 0])
        transitions = (stepped[..., :size], defects[..., None], torch.diag_embed(process.expand_as(defects)))
        errors = (self.y - shown[..., 0]).nan_to_num(torch.inf).masked_fill(self.y.isnan(), torch.nan)
        observations = (errors[..., None], shown[..., 1 : 1 + size], measurement.expand_as(errors))
        model = Linearised(
            TransitionModel(*(part.transpose(0, 1) for part in transitions)),
            ObservationModel.of(*(part.transpose(0, 1) for part in observations)),
        )
        if not with_unknowns:
            return model
        edges = [size, size + system.shared.size, size + system.shared.size + system.per_run.size]
        _, by_shared, by_run, by_push = stepped.tensor_split(edges, 3)
        _, sensed_shared, sensed_run, _ = shown[..., 1:].tensor_split(edges, 3)
        by_unknown = [by_shared, self._by_run(by_run)]
        if self.whole:
            by_unknown.append(self._by_run(self._initial_derivatives(self.parts(guess.unknowns).initial) * starts))
        sensed = pad(torch.cat([sensed_shared, self._by_run(sensed_run)], 3), (0, self.sizes[2]))
        model = model._replace(by_unknown=torch.cat(by_unknown, 3).transpose(0, 1), sensed=sensed.transpose(0, 1))
        if not system.features:
            return model
        features = self._mean_features(guess.states, ahead[..., 0]).roll(1, 1)
        return model._replace(by_push=by_push.transpose(0, 1), features=features.transpose(0, 1))
