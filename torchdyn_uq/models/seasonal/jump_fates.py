"""Whether the latest jump of a level will last.

A jump either lasts for good or is undone. One that is undone has a duration with a heavy tail: it outlasts n further
rows with probability m / (m + n). So the longer a jump has held, the likelier it is to be of the lasting kind.
"""

import math
from dataclasses import dataclass
from typing import NamedTuple

import torch
from torch import Tensor

from ...data.trajectories import Trajectories
from ...support.random import RandomSource
from ...support.saveable import Saveable
from .jumps import Jumps, undoes

#: The m of a series none of whose jumps has been undone.
USUAL_DURATION = 2.0
#: A jump that ends at once falls off as exp(−(t / duration) ** this).
ABRUPT = 20.0
#: The standard deviation of the log of the time scale, for a jump that is already fading.
FADING_DOUBT = 0.3


class LatestJump(NamedTuple):
    """(origin, state) what is left of each history's latest jump, the rows since it, and its `Jumps.fades`."""

    size: Tensor
    age: Tensor
    fade: Tensor

    @classmethod
    def of(cls, jumps: Jumps) -> "LatestJump":
        """Pick it from the jumps in some histories. One that undid another is no departure, and has no size."""
        order = (jumps.sizes != 0).cumsum(2) * (jumps.sizes != 0)
        size, earlier = ((jumps.sizes * (order == number)).sum(2) for number in (1, 2))
        age = (order == 1).byte().argmax(2)
        fade = jumps.fades.gather(2, age[..., None])[..., 0]
        return cls(size * fade**age * ~undoes(size, earlier), age.to(size.dtype), fade)


class Return(NamedTuple):
    """(chain, 1, state) how each chain's level goes back: by `size`, over `duration` steps, and how abruptly."""

    size: Tensor
    duration: Tensor
    abruptness: Tensor

    def at(self, leads: Tensor) -> Tensor:
        """Return the (chain, lead, state) change of the level by some leads."""
        return self.size * (-((leads[:, None] / self.duration) ** self.abruptness)).expm1()


@dataclass(frozen=True)
class Fates(Saveable, tag="jump_fates"):
    """What became of a series' earlier jumps.

    Attributes:
        lasted: how many were never undone. Each counts as far as it has held long enough to tell.
        durations: the rows that each of the others lasted.
        permanent_after: a jump that has held for so many rows is never undone.
    """

    lasted: float = 0.0
    durations: tuple[float, ...] = ()
    permanent_after: float = math.inf

    @classmethod
    def of(cls, jumps: Jumps, data: Trajectories) -> "Fates":
        """Follow up the jumps along some rows."""
        lasted = 0.0
        durations = []
        places = jumps.sizes.mT.nonzero().tolist()
        while places:
            column, row = places.pop(0)
            held = int(data.remaining[row])
            fade = float(jumps.fades[row, column])
            later = places[0][1] if places and places[0][0] == column and places[0][1] <= row + held else None
            if fade < 1:
                durations.append(-1 / math.log(fade))
            elif later is not None and undoes(jumps.sizes[later, column], jumps.sizes[row, column]):
                durations.append(float(places.pop(0)[1] - row))
            else:
                lasted += held / (held + USUAL_DURATION)
        return cls(lasted, tuple(durations))

    @property
    def duration(self) -> float:
        """The median duration of a jump that is undone."""
        logs = [math.log(each) for each in (USUAL_DURATION, *self.durations)]
        return math.exp(sum(logs) / len(logs))

    def chance_of_return(self, age: Tensor) -> Tensor:
        """Return the probability that a jump which has held for so many further rows will be undone."""
        odds = (1 + len(self.durations)) / (1 + self.lasted) * self.duration / (self.duration + age)
        return odds / (1 + odds) * (age < self.permanent_after)

    def sample_returns(self, latest: LatestJump, rng: RandomSource | None) -> Return:
        """Draw each chain's future, given (chain, state) its latest jump. The plug-in path only goes on fading."""
        fading = -1 / latest.fade.log().clamp_max(-1e-300)
        if rng is None:
            return Return(*(part[:, None] for part in (latest.size, fading, torch.ones_like(fading))))
        chance, wait, manner = rng.uniform((3, *fading.shape))
        is_fading = latest.fade < 1
        is_undone = ~is_fading & (chance < self.chance_of_return(latest.age))
        duration = torch.where(
            is_undone,
            (self.duration + latest.age) * wait / (1 - wait),
            fading * (FADING_DOUBT * rng.normal(fading.shape)).exp(),
        )
        abruptness = torch.ones_like(fading).masked_fill(is_undone & (manner < 0.5), ABRUPT)
        return Return(*(part[:, None] for part in (latest.size, duration, abruptness)))
