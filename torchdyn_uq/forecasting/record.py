"""All that a fitted forecaster knows."""

from typing import Any

import torch
from torch import Tensor

from ..core.counts import count_columns
from ..core.policy import Calibration
from ..core.process import Board, Process
from ..data.clock import Clock
from ..data.trajectories import Layout, Trajectories, moments
from ..support.errors import NotFittedError
from ..support.module import Float64Module
from ..wrappers.pooling import pool_of
from .recent import MOST_VALUES, Recent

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
        recent: what `update` works on. Files of earlier formats have none, and nor has very large training data.
        past_numbers: the `Trajectories.numbers` of `past`, or None to count each series from 0.
        counts: (state,) True for the columns whose forecasts are whole numbers; or None if there are none.
    """

    centre: Tensor
    scale: Tensor
    past: Tensor
    past_controls: Tensor
    bounds: Tensor | None
    control_range: Tensor | None
    wild: Tensor | None
    counts: Tensor | None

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
        recent: Recent | None = None,
        past_numbers: Tensor | None = None,
        counts: Tensor | None = None,
    ) -> None:
        super().__init__()
        self.process = process
        self.calibration = calibration
        self.layout = layout
        self.clock = clock
        self.board = board
        self.hold(centre=centre, scale=scale, past=past, past_controls=past_controls)
        self.hold(bounds=bounds, control_range=control_range, wild=wild, counts=counts)
        self.series = series
        self.recent = recent
        self.past_numbers = past_numbers

    @classmethod
    def of(
        cls,
        process: Process,
        calibration: Calibration | None,
        data: Trajectories,
        clocks: list[Clock],
        bounds: Tensor | None = None,
        wild: Tensor | None = None,
        counts: Tensor | None = None,
    ) -> "Record":
        """The record of a fit to some data."""
        known = data.layout, clocks[-1], *moments(data.states), data.states[:0], data.controls[:0]
        record = cls(process, calibration, *known, process.board, wild=wild, counts=counts)
        record = record.ending_with(data, clocks, bounds)
        if data.states.numel() <= MOST_VALUES:
            record.recent = Recent.of(data, record.checked_leads(), whole=True)
        return record

    def ending_with(self, data: Trajectories, clocks: list[Clock], bounds: Tensor | None) -> "Record":
        """Make a copy whose forecasts start from the end of some data."""
        rows = max(self.process.context(data.has_gaps), plot_rows(data.states.shape[1]))
        spans = data.spans()
        past = data.select(*((max(s.start, s.stop - rows), s.stop) for s in (spans if data.ids else spans[-1:])))
        series = list(zip(data.ids, past.lengths, clocks, strict=True)) if data.ids else None
        own = self.process.readout.bounds  # a pool's members may have brought theirs
        if own is not None:
            bounds = own if bounds is None else bounds.clamp(own[0], own[1])
        end = {"past": past.states, "past_controls": past.controls, "clock": clocks[-1], "series": series}
        limits = {
            "bounds": bounds,
            "control_range": self.range_of_controls(data),
            "counts": self.counts_in(data.states),
        }
        return self.changed(**end, **limits, past_numbers=past.numbers)

    def counts_in(self, rows: Tensor) -> Tensor | None:
        """Keep those of `counts` that are still counts in some rows, or return None if none are."""
        counts = None if self.counts is None else self.counts & count_columns(rows.detach())
        return counts if counts is not None and counts.any() else None

    def range_of_controls(self, data: Trajectories) -> Tensor | None:
        """Widen `control_range` to take in the controls that drove some rows."""
        used = data.controls[data.remaining > 0, : data.layout.num_controls]
        used = used if self.control_range is None else torch.cat([used, self.control_range])
        return torch.stack([used.amin(0), used.amax(0)]) if used.numel() else None

    @property
    def ids(self) -> tuple[Any, ...] | None:
        """The ids of the series, if they have any."""
        return tuple(key for key, _, _ in self.series) if self.series else None

    def past_rows(self) -> Trajectories:
        """`past` and its controls, with a trajectory for each id."""
        lengths = tuple(rows for _, rows, _ in self.series) if self.series else (len(self.past),)
        return Trajectories(
            self.past, self.past_controls, lengths, self.layout, ids=self.ids, given_numbers=self.past_numbers
        )

    def checked_leads(self) -> int:
        """How far ahead the fit checked its forecasts."""
        pool = pool_of(self.process)
        return len((self.calibration or Calibration()).by_lead if pool is None else pool.weights)

    def recent_rows(self) -> Recent:
        """Return the rows that an update works on: `recent`, or else what `past` can stand in for."""
        return self.recent or Recent.of(self.past_rows(), self.checked_leads(), whole=False)


def record_of(model: Any) -> Record:
    """Return what a forecaster's fit found, or raise `NotFittedError`."""
    record: Record | None = model.fit_record
    if record is None:
        raise NotFittedError(f"This {type(model).__name__} is not fitted. Call fit(y) first.")
    return record
