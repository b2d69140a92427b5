"""Whether some rows are where the training rows were."""

import torch
from torch import Tensor

from ..support.module import Float64Module
from ..support.sorting import order_statistic
from .trajectories import Trajectories, moments, nonzero, thin_to

#: A region keeps so many rows, and is measured by leaving out each of so many blocks of them.
LANDMARKS = 256
BLOCKS = 5
#: It reaches this many times as far as most rows are from the other blocks, and at least the second number of
#: standard deviations.
REACH = 3.0
LEAST_RADIUS = 0.25


class VisitedRegion(Float64Module, tag="visited_region"):
    """The states within some distance of a training row. Distances are root mean squares, in standard deviations.

    Args:
        landmarks: (row, state) some of the training rows.
        scale: (state,) the training standard deviations.
    """

    landmarks: Tensor
    scale: Tensor

    def __init__(self, landmarks: Tensor, scale: Tensor, radius: float) -> None:
        super().__init__()
        self.radius = radius
        self.hold(landmarks=landmarks, scale=scale)

    @classmethod
    def of(cls, data: Trajectories, first: int = 0) -> "VisitedRegion":
        """Find the region of the rows from `first` on."""
        blank = cls(thin_to(data.states[first:], LANDMARKS), nonzero(moments(data.states)[1]), LEAST_RADIUS)
        blocks = torch.arange(len(blank.landmarks), device=data.states.device) * BLOCKS // len(blank.landmarks)
        distances = blank.distances(blank.landmarks).masked_fill(blocks[:, None] == blocks, torch.inf)
        usual = float(order_statistic(distances.amin(1).nan_to_num(0.0, 0.0), 0.75, 0))
        return blank.changed(radius=max(LEAST_RADIUS, REACH * usual))

    def distances(self, rows: Tensor) -> Tensor:
        """Measure (..., landmark) from rows (..., state), in the columns that both have. With none it is infinite."""
        squares = ((rows.detach()[..., None, :] - self.landmarks) / self.scale).square()
        return squares.nanmean(-1).sqrt().nan_to_num(torch.inf, torch.inf)

    def contains(self, rows: Tensor) -> Tensor:
        """Say of each of some rows, (..., state), whether it is inside."""
        return self.distances(rows).amin(-1) <= self.radius

    def extend(self, rows: Tensor) -> "VisitedRegion":
        """Take in some further rows."""
        return self.changed(landmarks=thin_to(torch.cat([self.landmarks, thin_to(rows, LANDMARKS)]), LANDMARKS))
