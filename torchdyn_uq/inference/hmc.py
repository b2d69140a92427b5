"""Hamiltonian Monte Carlo (Neal, 2011), with all the chains as one batch of tensor work.

It runs in the coordinates that a Gaussian approximation whitens. A quarter of an orbit there gives an independent
draw, so every chain takes the same few leapfrog steps. The chains pool what they learn of the step and the metric.
"""

import math
from collections.abc import Collection
from dataclasses import dataclass
from typing import NamedTuple

import torch
from torch import Tensor

from ..support.progress import progress
from ..support.random import RandomSource
from .diagnostics import Sites, convergence
from .potential import Potential
from .variational import Gaussian


class _State(NamedTuple):
    """The chains' (chain, size) positions, with the potential and its gradient there."""

    position: Tensor
    energy: Tensor
    gradient: Tensor


@dataclass(frozen=True)
class HMCTuning:
    """How the sampler adapts, and when it has run long enough.

    Attributes:
        acceptance: the mean that the step is tuned to. After a divergence, half of what it lacks of 1 is added.
        orbit: the mean share of an orbit that a transition follows. A little over a quarter makes up for rejections.
        shortest_share: each chain's step is random, from this share of the tuned one up to all of it.
        most_leapfrogs: in one transition.
        most_work: no round starts that would take more leapfrog steps than this for each draw that a chain keeps.
        stuck: while it warms up, a chain is stuck if its recent acceptance is below this share of another's.
        divergent: a transition has diverged if its energy rises by this much, as in Stan.
        dispersion: the chains start this many times as far apart as the approximation's draws.
        rounds: the most runs that are made. Each has the last one's covariance as its metric, and is twice as long.
        hopeless: from the third round, it stops if R-hat is still above this. Such chains are in separate modes.
        r_hat, effective_share: a run will do once R-hat is below this, and this share of its draws are effective.
    """

    acceptance: float = 0.8
    orbit: float = 0.29
    shortest_share: float = 0.5
    most_leapfrogs: int = 32
    most_work: int = 130
    stuck: float = 0.05
    divergent: float = 1000.0
    dispersion: float = 1.5
    rounds: int = 5
    hopeless: float = 1.3
    r_hat: float = 1.045
    effective_share: float = 0.3


def usual_chains(draws: int, device: torch.device) -> int:
    """Choose as many chains as leave each enough draws for R-hat. A GPU has room for far more than a CPU."""
    return max(min(draws // 30, 64 if device.type == "cpu" else 4096), min(draws // 4, 8), 1)


class HMC:
    """Some chains on a potential."""

    def __init__(
        self, potential: Potential, metric: Gaussian, chains: int, rng: RandomSource, tuning: HMCTuning
    ) -> None:
        self.potential = potential
        self.root = metric.root
        self.rng = rng
        self.tuning = tuning
        self.step = min(1.0, 1.2 * len(metric.mean) ** -0.25)
        position = metric.points(tuning.dispersion * rng.normal((chains, len(metric.mean))))
        position = torch.where(potential.energies(position).isfinite()[:, None], position, metric.mean)
        self.state = _State(position, *potential.with_gradients(position))

    def _trajectory(self) -> tuple[int, float]:
        """Return the number of leapfrog steps in a transition, and the longest of their sizes."""
        longest_time = 2 * math.pi * self.tuning.orbit * 2 / (1 + self.tuning.shortest_share)
        count = min(math.ceil(longest_time / self.step), self.tuning.most_leapfrogs)
        return count, min(self.step, longest_time / count)

    def _leapfrog(self, momentum: Tensor) -> tuple[_State, Tensor]:
        """Follow about a quarter of an orbit, and return the state and the momentum at its end."""
        shortest = self.tuning.shortest_share
        count, longest = self._trajectory()
        steps = longest * (shortest + (1 - shortest) * self.rng.uniform((len(momentum), 1)))
        state = self.state
        for _ in range(count):
            momentum = momentum - steps / 2 * (state.gradient @ self.root)
            position = state.position + steps * (momentum @ self.root.mT)
            state = _State(position, *self.potential.with_gradients(position))
            momentum = momentum - steps / 2 * (state.gradient @ self.root)
        return state, momentum

    def _transition(self) -> Tensor:
        """Move every chain once, and return the (chain,) errors of their energies."""
        first = self.rng.normal(self.state.position.shape)
        proposed, last = self._leapfrog(first)
        error = proposed.energy - self.state.energy + (last.square() - first.square()).sum(1) / 2
        error = error.nan_to_num(math.inf, math.inf, math.inf)
        accepted = self.rng.uniform(error.shape).log() < -error
        self.state = _State(
            torch.where(accepted[:, None], proposed.position, self.state.position),
            torch.where(accepted, proposed.energy, self.state.energy),
            torch.where(accepted[:, None], proposed.gradient, self.state.gradient),
        )
        return error

    def _tune_step(self, transitions: int, acceptance: float) -> None:
        """Take Robbins-Monro steps towards a mean acceptance. A chain that is stuck restarts from another's place."""
        recent = torch.full_like(self.state.energy, acceptance)
        for number in progress(range(transitions), "Warming up"):
            accepted = torch.exp(-self._transition().clamp_min(0))
            self.step = min(
                1.5, self.step * math.exp(1.5 * (float(accepted.mean()) - acceptance) / (1 + number) ** 0.5)
            )
            recent = recent.lerp(accepted, 0.5)
            others = self.rng.permutation(len(recent))
            is_stuck = recent < self.tuning.stuck * recent[others]
            sources = torch.where(is_stuck, others, torch.arange(len(recent), device=recent.device))
            self.state = _State(*(part[sources] for part in self.state))
            recent = recent[sources]

    def _tune_metric(self, path: Tensor) -> None:
        """Whiten the covariance of some (chain, draw, size) positions. Few draws say little of its correlations."""
        white = torch.linalg.solve(self.root.mT, path.flatten(0, 1), left=False)
        covariance = torch.atleast_2d(white.mT.cov())
        doubt = white.shape[1] / (white.shape[1] + len(white) / 10)
        shrunk = covariance.lerp(torch.diag(covariance.diagonal() + 1e-3), doubt)
        self.root = self.root @ torch.linalg.cholesky(shrunk)

    def _walk(self, transitions: int) -> tuple[Tensor, int]:
        """Return the (chain, transition, size) positions, and how many transitions diverged."""
        positions = []
        divergences = torch.zeros_like(self.state.energy)
        for _ in progress(range(transitions), "Sampling"):
            divergences += self._transition() > self.tuning.divergent
            positions.append(self.state.position)
        return torch.stack(positions, 1), int(divergences.sum())

    def _sites(self, points: Tensor, skipped: Collection[str]) -> Sites:
        sites = self.potential.sites(points.flatten(0, 1))
        return {name: values.unflatten(0, points.shape[:2]) for name, values in sites.items() if name not in skipped}

    def run(self, draws: int, warmup: int, skipped: Collection[str] = ()) -> tuple[Sites, int]:
        """Sample until the chains agree, or the rounds run out.

        Args:
            warmup: the transitions that tune the step, before each round.
            skipped: the sites that are neither judged nor returned.

        Returns:
            Each site's values, (chain, draw, ...), about `draws` in all, and the divergences of their round.
        """
        tuning = self.tuning
        each = math.ceil(draws / len(self.state.energy))
        acceptance = tuning.acceptance
        for number in range(tuning.rounds):
            self._tune_step(warmup, acceptance)
            path, divergences = self._walk(each * 2**number)
            kept = self._sites(path[:, 2**number - 1 :: 2**number], skipped)
            r_hat, effective = convergence(*kept.values())
            has_mixed = r_hat < tuning.r_hat and effective > tuning.effective_share * draws
            is_last = number == tuning.rounds - 1 or 2 * 2**number * self._trajectory()[0] > tuning.most_work
            if (has_mixed and not divergences) or is_last or (number >= 2 and r_hat > tuning.hopeless):
                break
            self._tune_metric(path)
            acceptance = (1 + acceptance) / 2 if divergences else acceptance
        return kept, divergences
