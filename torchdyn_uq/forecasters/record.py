"""All that a fitted forecaster knows."""

from typing import Any

import torch
from torch import Tensor

from ..core.policy import Calibration
from ..core.process import Board, Process
from ..data.clock import Clock
from ..data.trajectories import Layout, Trajectories, moments
from ..support.module import Float64Module

#: How many values of the past a forecast keeps for its plot.
PLOT_ROWS = 400
PLOT_VALUES = 2**20


def plot_rows(width: int) -> int:
    """How many rows of the past a forecast keeps."""
    return max(1, min(PLOT_ROWS, PLOT_VALUES // width))


class Record(Float64Module, tag="record"):
    """A fitted process, its calibration, and what forecasts need to know of the training data.

    Args:
        centre, scale: (state,) its means and standard deviations.
        past, past_controls: its last rows.
        board: the candidates that the process was chosen from, or None.
        bounds: (2, state) that forecasts keep within, or None.
        control_range: (2, control) the least and greatest training controls, or None.
        wild: (state,) how far a history's value must stand out to be taken as a gap; None to take all as they are.
        series: for data with ids, each one's id, its number of rows in `past`, and its clock; or None.
    """

    centre: Tensor
    scale: Tensor
    past: Tensor
    past_controls: Tensor
    bounds: Tensor | None
    control_range: Tensor | None
    wild: Tensor | None

    def __init__(
        self,
        process: Process,
        calibration: Calibration | None,
        layout: Layout,
        clock: Clock,
        centre: Tensor,
        scale: Tensor,
        past: Tensor,
        past_controls: Tensor,
        board: Board | None = None,
        bounds: Tensor | None = None,
        control_range: Tensor | None = None,
        wild: Tensor | None = None,
        series: list[tuple[Any, int, Clock]] | None = None,
    ) -> None:
        super().__init__()
        self.process = process
        self.calibration = calibration
        self.layout = layout
        self.clock = clock
        self.board = board
        self.hold(centre=centre, scale=scale, past=past, past_controls=past_controls)
        self.hold(bounds=bounds, control_range=control_range, wild=wild)
        self.series = series

    @classmethod
    def of(
        cls,
        process: Process,
        calibration: Calibration | None,
        data: Trajectories,
        clocks: list[Clock],
        bounds: Tensor | None = None,
        wild: Tensor | None = None,
    ) -> "Record":
        """The record of a fit to some data."""
        rows = max(process.context(data.has_gaps), plot_rows(data.states.shape[1]))
        spans = data.spans()
        past = data.select(*((max(s.start, s.stop - rows), s.stop) for s in (spans if data.ids else spans[-1:])))
        series = list(zip(data.ids, past.lengths, clocks, strict=True)) if data.ids else None
        used = data.controls[data.remaining > 0, : data.layout.num_controls]
        extremes = torch.stack([used.amin(0), used.amax(0)]) if used.numel() else None
        known = data.layout, clocks[-1], *moments(data.states), past.states, past.controls
        own = process.readout.bounds  # a pool's members may have brought theirs
        if own is not None:
            bounds = own if bounds is None else bounds.clamp(own[0], own[1])
        return cls(process, calibration, *known, process.board, bounds, extremes, wild, series)
