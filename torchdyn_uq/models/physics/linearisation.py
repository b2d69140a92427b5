"""The linear Gaussian model of a problem about a guess. Its derivatives are differences, all taken in one batch."""

from collections.abc import Iterator
from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import one_hot, pad

from ...inference import kalman
from ...inference.kalman import ObservationModel, TransitionModel
from .discrepancy import SumOfGPs
from .problem import Guess, Problem
from .system import Draw

#: The step of the differences, in units of a state's scale and of a prior's.
DIFFERENCE = 1e-7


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


class _Shifted(NamedTuple):
    """Some guesses, and their shifts in some directions. A point is a direction's row, and the first are unshifted."""

    x: Tensor
    u: Tensor
    draw: Draw
    push: Tensor | None
    rows: int

    def differenced(self, outputs: Tensor) -> Tensor:
        """Turn outputs (batch, point, ·) into (batch, time, ·, 1 + direction) values and derivatives."""
        return _differenced(outputs.unflatten(1, (-1, self.rows)))


def _differenced(outputs: Tensor) -> Tensor:
    outputs = outputs.permute(0, 2, 3, 1)
    return torch.cat([outputs[..., :1], (outputs[..., 1:] - outputs[..., :1]) / DIFFERENCE], 3)


def _shifts(sizes: list[int], like: Tensor) -> tuple[Tensor, ...]:
    """Return the parts of a row of zeros, and then of a small step in each direction."""
    eye = torch.eye(sum(sizes), dtype=like.dtype, device=like.device)
    return (DIFFERENCE * torch.cat([eye.new_zeros(1, len(eye)), eye])).split(sizes, 1)


def _shifted_draw(problem: Problem, unknowns: Tensor, by_shared: Tensor, by_run: Tensor) -> Draw:
    """Return the (batch · direction, run, value) parameters."""
    parts = problem.parts(unknowns)
    shared = parts.shared[:, None] + by_shared
    per_run = parts.per_run[:, None] + by_run[:, None]
    return problem.system.draw(shared.flatten(0, 1), per_run.flatten(0, 1))


def _shift(problem: Problem, guess: Guess, *, with_states: bool, with_unknowns: bool) -> _Shifted:
    """The directions are the states; and the shared parameters, those of a run, and with the states a push."""
    system = problem.system
    batch, rows, size = guess.states.shape
    pushes = size * bool(system.features) * with_states
    sizes = [size * with_states, *(with_unknowns * n for n in (system.shared.size, system.per_run.size, pushes))]
    by_state, by_shared, by_run, by_push = _shifts(sizes, guess.states)
    directions = len(by_state)
    moves = by_state * system.state_scale if with_states else by_state.new_zeros(directions, size)
    if with_unknowns:
        values = _shifted_draw(problem, guess.unknowns, by_shared, by_run).values.unflatten(0, (batch, -1))
        values = values[:, :, problem.owners].flatten(1, 2)
    else:
        values = problem.draw(guess.unknowns).values
        values = values if values.shape[1] == 1 else values.repeat(1, directions, 1)
    return _Shifted(
        (guess.states[:, None] + moves[:, None]).flatten(1, 2),
        problem.controls.repeat(1, directions, 1),
        Draw(values, system.coefficients(problem.parts(guess.unknowns).weights)),
        (by_push * system.state_scale / system.dt).repeat_interleave(rows, 0) if sizes[3] else None,
        rows,
    )


def _by_run(problem: Problem, derivatives: Tensor) -> Tensor:
    """Turn derivatives (batch, time, ·, size) in each row's own run into those in all the runs."""
    return (derivatives[..., None, :] * one_hot(problem.owners, problem.runs)[:, None, :, None]).flatten(3)


def _in_parameters(problem: Problem, derivatives: Tensor) -> Tensor:
    """Turn derivatives in the shared z, a run's own, and perhaps its first state's, into those in the parameters."""
    system = problem.system
    edges = [system.shared.size, system.shared.size + system.per_run.size]
    shared, *by_run = derivatives.tensor_split(edges, 3)
    found = torch.cat([shared, *(_by_run(problem, part) for part in by_run)], 3)
    return pad(found, (0, problem.parameters - found.shape[3]))


def _start_derivatives(problem: Problem, unknowns: Tensor) -> Tensor:
    """Return the (batch, time, state, parameter) derivatives of each row's first state, in units of its scale."""
    system = problem.system
    reads = system.initial.has_functions
    sizes = [system.shared.size * reads, system.per_run.size * reads, system.initial.size]
    by_shared, by_run, by_initial = _shifts(sizes, unknowns)
    z = (problem.parts(unknowns).initial[:, None] + by_initial[:, None]).flatten(0, 1)
    given = None
    if reads:
        first = problem.first_rows.expand(len(unknowns), -1, -1).repeat_interleave(len(by_run), 0)
        given = system.at_start(first, _shifted_draw(problem, unknowns, by_shared, by_run))
    changes = _differenced(system.initial.values(z, given).unflatten(0, (len(unknowns), -1)))[..., 1:]
    changes = pad(changes, (0 if reads else system.shared.size + system.per_run.size, 0))
    return _in_parameters(problem, (changes / system.state_scale[:, None])[:, problem.owners])


def log_variance_derivatives(problem: Problem, guess: Guess) -> Tensor:
    """Return the (batch, time, column, parameter) derivatives of the log of a likelihood's variance."""
    shifted = _shift(problem, guess, with_states=False, with_unknowns=True)
    variance = problem.system.readings(shifted.x, shifted.u, shifted.draw).variance()
    return _in_parameters(problem, shifted.differenced(variance.log())[..., 1:]).nan_to_num(0.0, 0.0, 0.0)


def _mean_features(problem: Problem, x: Tensor, ahead: Tensor) -> Tensor:
    """Return the (batch, time, feature) mean of the GP's features over each step, by Simpson's rule."""
    system = problem.system
    gp = system.discrepancy
    assert isinstance(gp, SumOfGPs)
    u = problem.controls.expand(len(x), -1, -1)
    total = x.new_zeros(())
    for weight, share in ((1 / 6, 0.0), (2 / 3, 0.5), (1 / 6, 1.0)):
        inputs = system.drive.inputs_after(u, share * system.drive.length(u))
        total = total + weight * gp.features(system.standardised(x.lerp(ahead, share), inputs))
    return total


def linearise(problem: Problem, guess: Guess, *, with_unknowns: bool = True) -> Linearised:
    """Build the linear model about a guess."""
    system = problem.system
    size = system.states
    with torch.no_grad():
        shifted = _shift(problem, guess, with_states=True, with_unknowns=with_unknowns)
        ahead = shifted.differenced(system.step(shifted.x, shifted.u, shifted.draw, shifted.push))
        shown = shifted.differenced(system.expected(shifted.x, shifted.u, shifted.draw))
    shown = shown.masked_fill(problem.y.isnan()[..., None], 0.0)
    process, measurement = problem.variances(guess)
    starts = problem.starts[..., None, None]
    stepped = (ahead[..., 1:] / system.state_scale[:, None]).roll(1, 1).masked_fill(starts, 0.0)
    defects = problem.defects(guess, ahead[..., 0])
    transitions = (stepped[..., :size], defects[..., None], torch.diag_embed(process.expand_as(defects)))
    errors = (problem.y - shown[..., 0]).nan_to_num(torch.inf).masked_fill(problem.y.isnan(), torch.nan)
    observations = (errors[..., None], shown[..., 1 : 1 + size], measurement.expand_as(errors))
    model = Linearised(
        TransitionModel(*(part.transpose(0, 1) for part in transitions)),
        ObservationModel.of(*(part.transpose(0, 1) for part in observations)),
    )
    if not with_unknowns:
        return model
    end = size + system.shared.size + system.per_run.size
    by_unknown = _in_parameters(problem, stepped[..., size:end])
    if problem.whole:
        by_unknown = by_unknown + _start_derivatives(problem, guess.unknowns) * starts
    sensed = _in_parameters(problem, shown[..., 1 + size : 1 + end])
    model = model._replace(by_unknown=by_unknown.transpose(0, 1), sensed=sensed.transpose(0, 1))
    if not system.features:
        return model
    features = _mean_features(problem, guess.states, ahead[..., 0]).roll(1, 1)
    return model._replace(by_push=stepped[..., end:].transpose(0, 1), features=features.transpose(0, 1))
