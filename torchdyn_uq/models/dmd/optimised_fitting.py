"""From some rows to the process of an `OptDMD`, and to what it reports."""

import math

import scipy
import torch
from torch import Tensor
from torch.nn.utils.rnn import pad_sequence

from ...core.readout import Readout
from ...data.trajectories import Trajectories, nonzero, to_complex, to_real
from ...linear.svd import Rank, decompose, residual_variance
from ...support.errors import InputError
from ...support.module import Float64Module
from .exponential_process import ExponentialProcess
from .exponentials import Exponents, Projection, Runs, in_order

#: A forecast fits the amplitudes to at most so many rows of its history, and to about so many values.
MEMORY_ROWS = 2000
MEMORY_VALUES = 2**21
#: No column's noise is less than this share of the others', in units of its own size.
LEAST_NOISE = 1e-4


class ModalFit(Float64Module, tag="modal_fit"):
    """What an `OptDMD` reports on. Complex values are kept as real columns.

    Args:
        times, scores, seen, sizes: the training `Runs`.
        start: (1 + 2 · mode, mode) the mean and a root of the process's z, at the first row of the first run.
        lengths: (mode,) of the process's modes, less what noise adds to them.
    """

    times: Tensor
    scores: Tensor
    seen: Tensor
    sizes: Tensor
    start: Tensor
    lengths: Tensor

    def __init__(
        self,
        times: Tensor,
        scores: Tensor,
        seen: Tensor,
        sizes: Tensor,
        start: Tensor,
        lengths: Tensor,
        is_complex: bool,
    ) -> None:
        super().__init__()
        self.hold(times=times, scores=to_real(scores), seen=seen, sizes=sizes, start=start, lengths=lengths)
        self.is_complex = is_complex

    @property
    def rank(self) -> int:
        """How many modes there are. Those of real data include the conjugates."""
        return len(self.lengths) // (1 + self.is_complex)

    def describe(self) -> dict[str, object]:
        """Say what the model's summary shows."""
        return {"rank": self.rank}


def _complete_rows(data: Trajectories) -> tuple[Tensor, Tensor]:
    """Return which rows have no gap, and those rows, which are complex if the data is."""
    is_complete = ~data.states.isnan().any(1) if data.has_gaps else torch.ones_like(data.depths, dtype=torch.bool)
    rows = data.states[is_complete] if data.has_gaps else data.states
    return is_complete, to_complex(rows) if data.layout.is_complex else rows


def reduce_to_runs(data: Trajectories, rank: Rank) -> Runs:
    """Project the rows on their leading singular vectors, with each score scaled to unit size."""
    is_complete, rows = _complete_rows(data)
    if len(rows) < 2:
        raise InputError(f"Too few rows: OptDMD needs rows without gaps, and the data has {len(rows)}. Give more rows.")
    svd = decompose(rows, rank, quiet=True)
    left = svd.left.to(torch.complex128)
    scores = left.new_zeros(len(data), left.shape[1])
    scores[is_complete] = left * math.sqrt(len(rows))
    steps = data.controls[:, -1] if data.layout.timed else data.states.new_ones(len(data))
    steps = torch.where(data.depths > 0, steps.roll(1), 0)
    steps, scores, seen = (pad_sequence(x.split(data.lengths), True) for x in (steps, scores, is_complete))
    return Runs(
        steps.cumsum(1), scores, seen, svd.values / svd.values[0], not data.layout.is_complex, not data.layout.timed
    )


def _modal_paths(fit: Projection) -> Tensor:
    """(run, time, mode) each mode's course. It has one shape in every run, and an amplitude of at most 1."""
    white = fit.coefficients @ fit.whitener
    evidence = white.abs().square().sum(2) / fit.solver.abs().square().sum(2).clamp_min(1e-300)
    is_spare = fit.runs.seen.sum(1, keepdim=True) >= len(fit.exponents)
    shapes = white.take_along_dim((evidence * is_spare).argmax(0)[None, :, None], 0)[0]
    normal = (fit.basis.mH @ fit.basis) * (shapes.conj() @ shapes.mT)
    right = ((fit.basis.mH @ (fit.runs.scores @ fit.whitener)) * shapes.conj()).sum(2)
    sizes = nonzero(normal.diagonal(dim1=1, dim2=2).real.sqrt())
    scaled = normal / sizes[..., None] / sizes[:, None]
    amplitudes = (torch.linalg.pinv(scaled, hermitian=True) @ (right / sizes)[..., None])[..., 0] / sizes
    return fit.basis * (amplitudes / nonzero(amplitudes.abs().amax(0)))[:, None]


def _noise_levels(rows: Tensor, paths: Tensor, shapes: Tensor) -> Tensor:
    """(column,) the error of a new row, which includes that of the modes' shapes."""
    count, modes = paths.shape
    variance = residual_variance(rows, paths, shapes) * (count + modes) / max(1, count - modes)
    sizes = (to_real(torch.linalg.qr(paths, mode="r").R @ shapes).square().sum(0) / count + variance).sqrt()
    typical = (variance.sqrt() / nonzero(sizes)).max().clamp_min(1e-10)
    return variance.sqrt().maximum(LEAST_NOISE * typical * sizes)


def exponential_process(data: Trajectories, fit: Projection) -> ExponentialProcess:
    """Regress every column on the fitted exponentials, and make the process that forecasts with them."""
    runs = fit.runs
    fit = Projection(runs, in_order(fit.exponents, is_even=runs.is_even))
    exponents = fit.exponents
    rows = _complete_rows(data)[1]
    paths = _modal_paths(fit)[runs.seen] if len(runs.times) > 1 else fit.basis[runs.seen]
    paths = (paths @ exponents.directions.conj()).real if runs.is_real else paths
    solver = torch.linalg.pinv(paths, rtol=1e-13)
    shapes = solver @ rows
    noise = _noise_levels(rows, paths, shapes)
    # Student's quantile stands in for the doubt about the noise's size.
    widening = scipy.special.stdtrit(fit.degrees_of_freedom * runs.scores.shape[2], 0.975) / scipy.special.ndtri(0.975)
    root = fit.rates_root() * float(widening)
    if not runs.is_real:
        exponents = Exponents.paired(exponents.rates)
        root = root * math.sqrt(2)
        shapes = torch.cat([to_real(shapes), to_real(1j * shapes)]) / math.sqrt(2)
    assert exponents.partners is not None
    memory = min(max(data.lengths) - 1, MEMORY_ROWS, max(2 * len(exponents), MEMORY_VALUES // data.states.shape[1]))
    readout = Readout(shapes, None, noise)
    process = ExponentialProcess(to_real(exponents.rates), exponents.partners, root, readout, memory, not runs.is_even)
    first = data.lengths[0]
    times = runs.times[:1, :first]
    start = process.state_at(process.fit_amplitudes(data.states[None, :first], times), times[:, 0])[0, :, 0]
    lengths = _mode_lengths(fit.exponents, shapes, solver, noise)
    process.details = ModalFit(runs.times, runs.scores, runs.seen, runs.sizes, start, lengths, not runs.is_real)
    return process


def _mode_lengths(exponents: Exponents, shapes: Tensor, solver: Tensor, noise: Tensor) -> Tensor:
    """(mode,) the lengths of the modes over all the columns, less what the noise in each column adds."""
    if exponents.partners is None:
        squares = 2 * shapes[: len(solver)].square().sum(1) - solver.abs().square().sum(1) * noise.square().sum()
        return squares.clamp_min(0).sqrt().repeat(2)
    squares = shapes.square().sum(1) - solver.square().sum(1) * noise.square().sum()
    return ((squares + squares[exponents.partners]) / 2).clamp_min(0).sqrt()
