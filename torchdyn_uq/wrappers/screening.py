"""A member of a pool that keeps its forecaster's own treatment of bad readings and bounds."""

from torch import Tensor

from ..core.process import Origin, Process
from ..core.wrapper import Wrapper
from ..data.readings import without_wild
from ..data.trajectories import Layout, Trajectories


class Screened(Wrapper, tag="screened"):
    """Wild values in a history are gaps, and observations are kept within bounds.

    Args:
        wild: (state,) see `wild_limits`; or None.
        bounds: see `Readout`; or None.
    """

    wild: Tensor | None
    bounds: Tensor | None

    def __init__(self, inner: Process, layout: Layout, wild: Tensor | None, bounds: Tensor | None) -> None:
        super().__init__(inner)
        self.layout = layout
        self.hold(wild=wild, bounds=bounds)
        if bounds is not None:
            self.readout = inner.readout.changed(bounds=bounds)

    def filter_history(self, past: Tensor, controls: Tensor) -> Origin:
        if self.wild is not None:
            origins, rows = past.shape[:2]
            data = Trajectories(past.flatten(0, 1), controls.flatten(0, 1), (rows,) * origins, self.layout)
            past = without_wild(data, "the history", self.wild).states.view(past.shape)
        return self.inner.filter_history(past, controls)
