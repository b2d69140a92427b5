"""Whether a series is one whose level could be seen to jump, and the model of its jumps."""

from dataclasses import dataclass

import torch
from torch import Tensor

from ...core.process import Process
from ...data.seasons import seasons
from ...data.trajectories import Trajectories
from ...support.factors import UNSUITABLE
from .candidates import Seasonal
from .jump_fates import Fates
from .jumps import Jumps, jumps_along, without_jumps
from .level_shifts import Shifted, latest_level
from .process import Structural


@dataclass(frozen=True)
class ShiftPolicy:
    """Which series are watched for jumps of the level.

    The values were set by trial, on the series of docs/results.md.

    Attributes:
        most_columns, fewest_rows: of such a series.
        rows_to_a_jump: jumps are rare: there are at least so many rows for each.
        ordinary: apart from its jumps, no step of such a series is more standard errors than this from what is
            expected.
    """

    most_columns: int = 12
    fewest_rows: int = 40
    rows_to_a_jump: int = 40
    ordinary: float = 5.5


SHIFTS = ShiftPolicy()


@dataclass(frozen=True, eq=False)
class LevelShifts:
    """A series' jumps, (time, state), and the model of what is left without them."""

    detector: Structural
    jumps: Jumps

    @classmethod
    def of(cls, data: Trajectories) -> "LevelShifts | None":
        """None where a large step is nothing rare, as in spiky data, or where inputs could explain one."""
        if (
            data.controls.shape[1]
            or data.states.shape[1] > SHIFTS.most_columns
            or min(data.lengths) < SHIFTS.fewest_rows
        ):
            return None
        if data.has_gaps and data.states.isnan().double().mean(0).max() > 0.2:
            return None
        jumps = Jumps(*[torch.zeros_like(data.states)] * 4)
        try:
            for _ in range(3):  # the first fit is widened by the jumps, and so finds only the largest
                rest = without_jumps(data, jumps.steps)
                detector = Seasonal(seasons(rest)).structural(rest)
                before = jumps.sizes
                jumps = jumps_along(detector, data)
                if torch.equal(jumps.sizes != 0, before != 0) or not _are_rare(jumps.sizes):
                    break
        except UNSUITABLE:
            return None
        if not _are_rare(jumps.sizes) or not (jumps.surprise <= SHIFTS.ordinary).all():
            return None
        return cls(detector, jumps)

    def remove_from(self, data: Trajectories) -> Trajectories:
        """Move the data to its latest level."""
        return without_jumps(data, self.jumps.steps)

    def wrap(self, inner: Process, data: Trajectories) -> Shifted:
        """A process of the data without its jumps, as one with them. A single jump is no sign that more will come."""
        lasting = self.jumps.sizes * (self.jumps.fades == 1)
        counts = (lasting != 0).sum(0)
        size = (lasting.square().sum(0) / counts.clamp_min(1)).sqrt()
        level = latest_level(self.remove_from(data), self.detector)
        rate = (counts - 1).clamp_min(0).to(size) / len(data)
        return Shifted(inner, self.detector, level, rate, size, Fates.of(self.jumps, data))


def _are_rare(jumps: Tensor) -> bool:
    return bool((jumps != 0).sum(0).max() * SHIFTS.rows_to_a_jump <= len(jumps))
