"""What a history says of its run's states and own parameters, given a fitted system."""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property
from typing import TYPE_CHECKING, NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import pad

from ...data.gaps import interpolate
from ...data.trajectories import nonzero, thin_to
from ...inference import kalman
from ...support.random import RandomSource
from .linearisation import Linearised, linearise
from .problem import Guess, Problem
from .states import own_parameters, settle_states

if TYPE_CHECKING:
    from .process import PhysicsProcess

LANDMARKS = 256
#: A history begins at the known start, unless a vague start explains it better by this much log evidence.
KNOWN_START_NATS = 3.0


def most_probable_states(fitted: PhysicsProcess, problem: Problem) -> Guess:
    """Find those of other rows. Hidden ones start as at the training row that looks most alike."""
    system = fitted.system
    batch = len(problem.y)
    y = problem.y.detach()
    y = interpolate(torch.where(y.isnan().all(1, keepdim=True), fitted.y.nanmean(0), y))[0]
    if system.observe is not None or system.likelihood is not None:
        landmarks = thin_to(fitted.states, LANDMARKS)
        shown = thin_to(interpolate(fitted.y)[0], LANDMARKS)
        spread = nonzero(shown.std(0))
        y = landmarks[torch.cdist(y.flatten(0, 1) / spread, shown / spread).argmin(1)].unflatten(0, (batch, -1))
    centre = fitted.centre()
    parts = fitted.problem().parts(centre.unknowns)
    own = parts.per_run.mean(1).repeat(1, problem.runs)
    unknowns = torch.cat([parts.shared, own, own.new_zeros(1, problem.sizes[2]), parts.weights.flatten(1)], 1)
    guess = Guess(y, *(part.expand(batch, -1) for part in (unknowns, centre.noise, centre.process)))
    return settle_states(problem, guess, learns_own=problem.parameters > system.shared.size)


class Located(NamedTuple):
    """The last row's states and the run's own z, for each history.

    Attributes:
        mean, root: (history, size), and a square root of their covariance given what all runs share.
        slopes: (history, size, shared) their derivatives in what all runs share.
    """

    mean: Tensor
    slopes: Tensor
    root: Tensor


@dataclass(frozen=True, eq=False)
class Filtering:
    """The linear model of some histories about their most probable states, and what a Kalman filter makes of it."""

    problem: Problem
    guess: Guess
    model: Linearised
    filtered: kalman.Filtered

    @classmethod
    def of(cls, fitted: PhysicsProcess, y: Tensor, u: Tensor, has_begun: Tensor, *, whole: bool) -> Filtering:
        """Filter histories (history, time, ·), each of which starts at the first row that `has_begun`."""
        starts = pad(~has_begun[:, :-1], (1, 0), value=True)
        owners = torch.zeros_like(starts[0], dtype=torch.long)
        problem = Problem(fitted.system_for(u), y, u, starts, owners, 1, whole)
        guess = most_probable_states(fitted, problem)
        model = linearise(problem, guess)
        return cls(problem, guess, model, kalman.filter_all(model.transitions, model.observations))

    @cached_property
    def _responses(self) -> tuple[Tensor, Tensor]:
        return self.model.responses(self.filtered)

    @cached_property
    def _local(self) -> tuple[Tensor, Tensor]:
        """See `own_parameters`."""
        white = self.filtered.white.transpose(0, 1).flatten(1, 2)
        return own_parameters(self.problem, self.guess, white, self._responses[0])

    def log_evidence(self) -> Tensor:
        """Return that of each history, with the run's own unknowns integrated out by Laplace's method."""
        problem = self.problem
        covariance = self._local[1]
        units = problem.system.initial.scale.log().sum() * problem.whole
        occam = torch.linalg.slogdet(2 * torch.pi * covariance).logabsdet / 2 + units
        found = self.filtered.log_likelihood(self.model.observations)[:, 0] + occam
        return (found + problem.log_priors(self.guess.unknowns)[1][:, 0]).nan_to_num(-torch.inf)

    def _shared_columns(self, moments: Tensor) -> Tensor:
        local = self.problem.local
        return torch.cat([moments[..., 1 : 1 + local.start], moments[..., 1 + local.stop :]], 2)

    def locate(self) -> Located:
        """Locate the end of each history."""
        problem = self.problem
        scale = problem.system.state_scale[:, None]
        own = problem.system.per_run.size
        moments = scale * torch.cat([self.filtered.updated.mean[-1], self._responses[1]], 2)
        root = scale * kalman.covariance_root(self.filtered.updated.covariance[-1])
        if problem.local.stop > problem.local.start:
            changes, covariance = self._local
            itself = torch.diag_embed(torch.ones_like(changes[..., 0]))[:, :own]
            effects = torch.cat([moments[..., 1:][..., problem.local], itself], 1)
            moments = pad(moments, (0, 0, 0, own)) + effects @ changes
            root = torch.cat([pad(root, (0, 0, 0, own)), effects @ kalman.covariance_root(covariance)], 2)
        at_guess = torch.cat([self.guess.states[:, -1], problem.parts(self.guess.unknowns).per_run[:, 0]], 1)
        return Located(at_guess + moments[..., 0], self._shared_columns(moments), root)

    def sample_expected(self, shared: Tensor, rng: RandomSource) -> Tensor:
        """Draw one history's expected readings, (draw, time, column), for changes (draw, ·) in what runs share.

        Each draw smooths the rows under noises of its own, which is exact for the linear model.
        """
        problem = self.problem
        changes, covariance = (part[0] for part in self._local)
        local = changes[:, :1] + self._shared_columns(changes[None])[0] @ shared.mT
        if len(local):
            local = local + kalman.covariance_root(covariance) @ rng.normal(local.shape)
        before, after = shared.mT.tensor_split([problem.local.start])
        change = torch.cat([before, local, after])
        offset, y = self.model.effects(change[None])
        transitions, observations = self.model[:2]
        shocks = transitions.covariance.diagonal(0, 2, 3).sqrt()[..., None] * rng.normal(offset.shape)
        errors = (observations.seen * observations.variance).sqrt()[..., None] * rng.normal(y.shape)
        transitions = transitions._replace(offset=transitions.offset + offset + shocks)
        observations = observations._replace(y=observations.y + y + errors)
        filtered = kalman.filter_again(transitions, observations, self.filtered)
        shifts = kalman.smooth(transitions, observations, filtered).states.mean[:, 0].permute(2, 0, 1)
        states = self.guess.states + shifts * problem.system.state_scale
        guess = replace(self.guess, states=states, unknowns=self.guess.unknowns + change.mT)
        return problem.system.expected(states, problem.controls, problem.draw(guess.unknowns))


def filter_from_either_start(
    fitted: PhysicsProcess, y: Tensor, u: Tensor, *, skips_empty_rows: bool = True
) -> tuple[Filtering, Filtering, Tensor]:
    """Filter histories from a vague start, and from where the user says that runs start.

    Args:
        skips_empty_rows: a vague start is at the first reading, and not at the first row.

    Returns:
        Both, and (history,) whether the second holds. A history may just as well have been cut from a longer run.
    """
    system = fitted.system
    has_reading = (~y.isnan()).any(2).cumsum(1) > 0
    vague = Filtering.of(fitted, y, u, has_reading | (not skips_empty_rows), whole=False)
    is_whole = torch.zeros_like(has_reading[:, 0])
    if not system.drive.is_detailed:
        return vague, vague, is_whole
    times = system.drive.time(u)
    has_begun = times > -1e-6
    is_whole = (times[:, 0] < 1e-6) & (has_begun | ~has_reading).all(1)
    if not is_whole.any():
        return vague, vague, is_whole
    whole = Filtering.of(fitted, y, u, has_begun | ~is_whole[:, None], whole=True)
    return vague, whole, is_whole & (whole.log_evidence() + KNOWN_START_NATS > vague.log_evidence())


def locate_histories(fitted: PhysicsProcess, y: Tensor, u: Tensor) -> Located:
    """Locate the end of each of some histories (history, time, ·)."""
    vague, whole, is_whole = filter_from_either_start(fitted, y, u)
    first = vague.locate()
    if whole is vague:
        return first
    second = whole.locate()
    first = first._replace(root=pad(first.root, (0, second.root.shape[2] - first.root.shape[2])))
    return Located._make(
        torch.where(is_whole.view(-1, *[1] * (a.ndim - 1)), b, a) for a, b in zip(first, second, strict=True)
    )
