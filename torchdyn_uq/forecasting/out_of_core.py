"""A fit to snapshots that are never all in memory. The model is fitted to their leading singular vectors."""

from collections.abc import Callable
from dataclasses import replace
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np
import torch

from ..core.policy import Calibration
from ..core.process import Process
from ..data.blocks import Blocks, Survey, is_blocked
from ..data.clock import Clock
from ..data.dataset import Dataset, is_xarray
from ..data.inputs import as_trajectories
from ..data.labelled import from_xarray, saved_coordinates
from ..data.trajectories import Trajectories, thin_to
from ..linear.pod import POD
from ..linear.streamed import StreamedSVD
from ..linear.svd import Rank
from ..support.checks import optional
from ..support.errors import collecting
from .estimator import unfitted_copy
from .fitting import fit_part, fit_trajectories, prepare_data
from .record import Record, plot_rows, record_of

if TYPE_CHECKING:
    from .forecaster import Forecaster

#: A linear model of wider data is calibrated on a fit to so many evenly spaced columns.
CALIBRATION_COLUMNS = 256
#: Beyond the rows that it needs, the model keeps about so many of the last values.
KEPT_VALUES = 2**23


class Compression(NamedTuple):
    """How a model is fitted to snapshots in blocks.

    Attributes:
        rank, centred: of the decomposition.
        inner: the unfitted model of the scores.
        wrap: makes the whole process of that model's, and of the basis.
    """

    rank: Rank
    centred: bool
    inner: "Forecaster"
    wrap: Callable[[Process, POD], Process]


def blocked_dataset(y: Any) -> Dataset | None:
    """Return observations as a `Dataset` of dask arrays, if they are real and too large to load."""
    given = y if isinstance(y, Dataset) else Dataset(y)
    if is_xarray(given.y) and given.y.chunks:
        found = from_xarray("y", given.y)
        given = replace(given, y=found.y, time=found.time, coordinates=found.coordinates)
    runs = given.y if isinstance(given.y, list) else [given.y]
    if not any(map(is_blocked, runs)) or any(np.iscomplexobj(run) for run in runs):
        return None
    return replace(given, y=runs) if len({run.shape[1:] for run in runs}) == 1 else None


def _numbered_rows(given: Dataset, values: np.ndarray, options: dict[str, Any]) -> tuple[Trajectories, list[Clock]]:
    """Validate narrow stand-ins for the snapshots, with each one's number as a last column. Stamps may add gaps."""
    numbered = np.c_[values, np.arange(len(values))]
    runs = np.split(numbered, np.cumsum([len(run) for run in given.y])[:-1])
    return as_trajectories(replace(given, y=runs, coordinates=None), **options)


def _calibration(model: "Forecaster", rank: int, rows: Trajectories, clocks: list[Clock]) -> Calibration | None:
    """Fit the same model to a sample of the columns, which keeps the share of the noise in each."""
    columns = thin_to(rows.states[:, ~rows.states.isnan().all(0)].mT, CALIBRATION_COLUMNS).mT
    twin = unfitted_copy(model, rank=rank) if getattr(model, "lags", 1) == 1 else unfitted_copy(model)
    with collecting():
        return record_of(fit_trajectories(twin, rows.with_states(columns), clocks)).calibration


def _last_rows(blocks: Blocks, rows: Trajectories, process: Process, present: np.ndarray) -> Trajectories:
    """Load the rows that forecasts start from, given their numbers."""
    width = int(present.sum())
    wanted = max(min(process.context(rows.has_gaps), KEPT_VALUES // width), process.lags + 1, plot_rows(width))
    spans = rows.spans() if rows.ids else rows.spans()[-1:]
    tail = rows.select(*((max(span.start, span.stop - wanted), span.stop) for span in spans))
    numbers = tail.states[:, -1].numpy()
    is_given = ~np.isnan(numbers)
    states = np.full((len(tail), width), np.nan)
    states[is_given] = blocks.read_rows(numbers[is_given].astype(int))[:, present]
    return replace(tail, states=torch.from_numpy(states), ids=rows.ids)


def _moments(survey: Survey, present: np.ndarray) -> tuple[torch.Tensor, torch.Tensor]:
    variances = survey.squares[present] / survey.counts[present]
    return torch.from_numpy(survey.mean[present]), torch.from_numpy(np.sqrt(variances))


@torch.no_grad()
def fit_in_blocks(model: "Forecaster", given: Dataset, plan: Compression, **options: Any) -> Record:
    """Fit a model in five passes over the data. `options` are those of `Forecaster.fit`."""
    _numbered_rows(given, np.empty((sum(map(len, given.y)), 0)), options)  # bad inputs are refused before any pass
    blocks = Blocks(optional("dask.array", "dask", "Reading in blocks").concatenate(given.y))
    survey = blocks.survey(2 * CALIBRATION_COLUMNS)
    present = survey.counts > 0
    svd = StreamedSVD(blocks, survey, plan.centred, model.seed)
    values, right = svd.decompose(plan.rank)
    scores = np.where(survey.seen[:, None] > 0, svd.scores(right), np.nan)

    rows, clocks = _numbered_rows(given, np.c_[scores, survey.sample], options)
    masked = tuple(np.flatnonzero(~present).tolist())
    layout = replace(rows.layout, shape=blocks.shape, coordinates=saved_coordinates(given.coordinates), masked=masked)
    reduced = prepare_data(plan.inner, rows.with_states(rows.states[:, : len(values)]))
    process = plan.wrap(fit_part(plan.inner, reduced), svd.as_pod(values, right, layout)).cpu().eval()
    sample = rows.with_states(rows.states[:, len(values) : -1])
    calibration = _calibration(model, len(values), sample, clocks) if model.calibrate else None
    process.forget_search()

    tail = replace(_last_rows(blocks, rows, process, present), layout=layout)
    known = layout, clocks[-1], *_moments(survey, present), tail.states[:0], tail.controls[:0]
    record = Record(process, calibration, *known, process.board)
    record.control_range = record.range_of_controls(rows)
    return record.ending_with(tail, clocks, None).to(model.device)
