"""A prior that the system is stationary, for a posterior that has too few stable draws to pick from.

It is made of imagined pairs, so it suits every sampler. At strength 1 they are the two steps from rest into a run and
from its end back to rest. Least squares is then Yule and Walker's estimate, which is always stable. A weaker prior
scales those pairs down. A stronger one adds such steps for all the states, which shrinks A and raises Σ in such a way
that the stationary covariance stays the data's.
"""

from collections.abc import Iterator
from dataclasses import dataclass, replace

import torch
from torch import Tensor
from torch.nn.functional import pad

from ...support.errors import InputError
from ...support.random import RandomSource
from .operator import triangular_root
from .posterior import spectral_radius
from .sites import Regression


@dataclass(frozen=True)
class StabilityPrior:
    """How strong the prior is made, and when it is refused.

    Attributes:
        weakest, ratio: the strengths that are tried begin at the first, and rise by the second.
        stable_share: the prior is strong enough once this share of the conjugate posterior is stable.
        attempts: a sampler is run at so many strengths from there.
        stretches, growth: a run clearly grows if each of so many stretches is larger than the last, the growth does
            not slow to a halt, and the last is this many times the first.
    """

    weakest: float = 1e-4
    ratio: float = 2.0
    stable_share: float = 0.5
    attempts: int = 3
    stretches: int = 5
    growth: float = 1.5

    def refuse_growth(self, data: Regression) -> None:
        """Refuse data whose longest run clearly grows: in its states, or in its steps."""
        runs = pad(~data.linked, (1, 0)).cumsum(0)
        longest = runs == runs.bincount().argmax()
        if longest.sum() < self.stretches:
            return
        for values in (data.next[longest], (data.next - data.current)[longest]):
            sizes = torch.stack([part.abs().square().mean().sqrt() for part in values.tensor_split(self.stretches)])
            rates = sizes.log().diff()
            if (rates > 0).all() and rates[-1] > rates.mean() / 3 and sizes[-1] > self.growth * sizes[0]:
                raise InputError(
                    f"The data grows steadily, to {float(sizes[-1] / sizes[0]):.3g} times its first size, so it "
                    "contradicts stability. Use stable=False, or remove the trend."
                )

    def strengths(self, data: Regression, seed: int) -> Iterator[float]:
        """Yield the weakest strength that makes the conjugate posterior mostly stable, and then some stronger ones."""
        strength = self.weakest
        while strength < 100 * len(data.next):
            weights, _ = with_stationary_prior(data, strength).conjugate.sample(
                100, RandomSource(seed, data.next.device)
            )
            if (spectral_radius(weights) < 1).double().mean() >= self.stable_share:
                break
            strength *= self.ratio
        yield from (strength * self.ratio ** (3 * attempt) for attempt in range(self.attempts))


STABILITY = StabilityPrior()


def _imagined_states(data: Regression, strength: float) -> tuple[Tensor, Tensor]:
    """Return the states that are reached from rest, and those that go to rest."""
    first = min(1.0, strength) ** 0.5 * data.current[pad(~data.linked, (1, 0), value=True)]
    last = min(1.0, strength) ** 0.5 * data.next[pad(~data.linked, (0, 1), value=True)]
    if strength <= 1:
        return first, last
    typical = ((strength - 1) / len(data.next)) ** 0.5 * triangular_root(data.next)
    return torch.cat([first, typical]), torch.cat([last, typical])


def with_stationary_prior(data: Regression, strength: float) -> Regression:
    """Append the prior's imagined pairs."""
    reached, left = _imagined_states(data, strength)
    added = len(reached) + len(left)
    return replace(
        data,
        current=torch.cat([data.current, torch.zeros_like(reached), left]),
        next=torch.cat([data.next, reached, torch.zeros_like(left)]),
        drive=torch.cat([data.drive, data.drive.new_zeros(added, data.drive.shape[1])]),
        linked=pad(data.linked, (0, added)),
        rows=torch.cat([data.rows, data.rows.max().expand(added)]),
    )
