"""Whether a series is one whose level could be seen to jump, and the model of its jumps."""

from dataclasses import dataclass

import torch
from torch import Tensor

from ...core.process import Process
from ...data.seasons import seasons
from ...data.trajectories import Trajectories
from ...support.factors import UNSUITABLE
from .candidates import Seasonal
from .level_shifts import CONFIRMING_ROWS, Shifted, jumps_along, latest_level, without_jumps
from .process import Structural

MOST_COLUMNS = 12
FEWEST_ROWS = 40
#: Jumps are rare: there are at least so many rows for each.
ROWS_TO_A_JUMP = 40
#: Apart from its jumps, no step of such a series is more standard errors than this from what is expected.
ORDINARY = 5.5


@dataclass(frozen=True, eq=False)
class LevelShifts:
    """A series' jumps, (time, state), and the model of what is left without them."""

    detector: Structural
    jumps: Tensor

    @classmethod
    def of(cls, data: Trajectories) -> "LevelShifts | None":
        """None where a large step is nothing rare, as in spiky data, or where inputs could explain one."""
        if data.controls.shape[1] or data.states.shape[1] > MOST_COLUMNS or min(data.lengths) < FEWEST_ROWS:
            return None
        if data.has_gaps and data.states.isnan().double().mean(0).max() > 0.2:
            return None
        jumps = torch.zeros_like(data.states)
        try:
            for _ in range(3):  # the first fit is widened by the jumps, and so finds only the largest
                rest = without_jumps(data, jumps)
                detector = Seasonal(seasons(rest)).structural(rest)
                before = jumps
                jumps, surprise = jumps_along(detector, data)
                if torch.equal(jumps != 0, before != 0) or not _are_rare(jumps):
                    break
        except UNSUITABLE:
            return None
        if not _are_rare(jumps) or not (surprise <= ORDINARY).all():
            return None
        return cls(detector, jumps * (data.remaining >= CONFIRMING_ROWS)[:, None])

    def removed(self, data: Trajectories) -> Trajectories:
        """The data at its latest level."""
        return without_jumps(data, self.jumps)

    def wrap(self, inner: Process, data: Trajectories) -> Shifted:
        """A process of the data without its jumps, as one with them. A single jump is no sign that more will come."""
        counts = (self.jumps != 0).sum(0)
        size = (self.jumps.square().sum(0) / counts.clamp_min(1)).sqrt()
        level = latest_level(self.removed(data), self.detector)
        return Shifted(inner, self.detector, level, (counts - 1).clamp_min(0).to(size) / len(data), size)


def _are_rare(jumps: Tensor) -> bool:
    return bool((jumps != 0).sum(0).max() * ROWS_TO_A_JUMP <= len(jumps))
