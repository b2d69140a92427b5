"""Snapshots that are too large to hold: a dask array, which is only ever read a few chunks at a time."""

import math
from collections.abc import Callable, Iterator
from itertools import accumulate, pairwise, product
from typing import Any, NamedTuple

import numpy as np

from ..support.checks import LARGEST_VALUE, is_dask, memory_limit, optional
from ..support.errors import InputError
from ..support.progress import progress

#: An array with more values than this, a gigabyte in float64, is left in its file. So is one that strains the limit.
LARGE_VALUES = 2**27
#: A fit holds about so many copies of the data that it loads.
COPIES = 4
#: A chunk is converted to float64 in pieces of about so many values.
PIECE_VALUES = 2**20


def is_too_large(shape: tuple[int, ...]) -> bool:
    """Whether an array of snapshots should be read in blocks."""
    values = math.prod(shape)
    return len(shape) > 1 and (values > LARGE_VALUES or 8 * COPIES * values > memory_limit())


def is_blocked(values: Any) -> bool:
    """Whether something is a dask array that should stay one."""
    return is_dask(values) and is_too_large(values.shape)


class Survey(NamedTuple):
    """What one pass finds. A snapshot is flat here.

    Attributes:
        counts, mean, squares: (column,) the values that are not NaN, their mean, and their squares about that.
        seen: (row,) how many values each row has.
        sample: (row, few) some evenly spaced columns.
    """

    counts: np.ndarray
    mean: np.ndarray
    squares: np.ndarray
    seen: np.ndarray
    sample: np.ndarray


def _pieces(chunk: np.ndarray) -> Iterator[tuple[slice, np.ndarray]]:
    """Yield a chunk's columns a few at a time, in float64."""
    flat = chunk.reshape(len(chunk), -1)
    step = max(1, PIECE_VALUES // len(flat))
    for start in range(0, flat.shape[1], step):
        yield slice(start, start + step), flat[:, start : start + step].astype(np.float64)


def _survey_chunk(chunk: np.ndarray, is_sampled: np.ndarray) -> Survey:
    parts = []
    seen = np.zeros(len(chunk), np.int64)
    for _, values in _pieces(chunk):
        is_seen = ~np.isnan(values)
        values[~is_seen] = 0
        if np.abs(values).max() > LARGEST_VALUE:
            raise InputError("y has an infinite or enormous value. Remove it, or mark it as a gap with NaN.")
        counts = is_seen.sum(0)
        mean = values.sum(0) / np.maximum(counts, 1)
        parts.append((counts, mean, np.square((values - mean) * is_seen).sum(0)))
        seen += is_seen.sum(1)
    counts, mean, squares = map(np.concatenate, zip(*parts, strict=True))
    return Survey(counts, mean, squares, seen, chunk.reshape(len(chunk), -1)[:, is_sampled.ravel()])


def _centred_pieces(chunk: np.ndarray, mean: np.ndarray) -> Iterator[tuple[slice, np.ndarray]]:
    for columns, values in _pieces(chunk):
        values -= mean.ravel()[columns]
        values[np.isnan(values)] = 0
        yield columns, values


def _project_chunk(chunk: np.ndarray, mean: np.ndarray, basis: np.ndarray) -> np.ndarray:
    flat = basis.reshape(len(basis), -1)
    return np.sum([values @ flat[:, columns].T for columns, values in _centred_pieces(chunk, mean)], 0)


def _combine_chunk(chunk: np.ndarray, mean: np.ndarray, weights: np.ndarray) -> np.ndarray:
    sums = np.empty((len(weights), mean.size))
    for columns, values in _centred_pieces(chunk, mean):
        sums[:, columns] = weights @ values
    return sums.reshape(len(weights), *mean.shape)


def _spans(sizes: tuple[int, ...]) -> list[slice]:
    return [slice(*ends) for ends in pairwise([0, *accumulate(sizes)])]


class Blocks:
    """Passes over a dask array of real snapshots, (time, ...), on dask's current scheduler.

    Each round reads one chunk for each worker, so memory stays bounded on a laptop and on a cluster alike.
    """

    def __init__(self, array: Any) -> None:
        self.dask = optional("dask", "dask", "Reading in blocks")
        self.array = array
        self.shape: tuple[int, ...] = array.shape[1:]
        self._chunks = array.to_delayed().reshape(array.numblocks[0], -1)
        self._rows = _spans(array.chunks[0])
        self._sites = list(product(*map(_spans, array.chunks[1:])))

    def _workers(self) -> int:
        scheduler = getattr(self.dask.base.get_scheduler(collections=[self.array]), "__self__", None)
        if scheduler is not None and hasattr(scheduler, "nthreads"):
            return max(1, sum(scheduler.nthreads().values()))
        by_memory = int(memory_limit() / (64 * math.prod(self.array.chunksize)))
        return max(1, min(self.dask.config.get("num_workers", None) or self.dask.system.CPU_COUNT, by_memory))

    def _sweep(
        self, function: Callable[..., Any], arguments: Callable[[slice, tuple[slice, ...]], Any], label: str
    ) -> Iterator[tuple[slice, tuple[slice, ...], Any]]:
        """Yield each chunk's rows and sites, with the result of `function(chunk, *arguments(rows, sites))`."""
        task = self.dask.delayed(function, pure=False)
        places = [(rows, sites) for rows in self._rows for sites in self._sites]
        chunks = self._chunks.ravel()
        workers = self._workers()
        for start in progress(range(0, len(places), workers), label):
            batch = places[start : start + workers]
            tasks = [task(chunks[start + k], *arguments(*place)) for k, place in enumerate(batch)]
            results = list(self.dask.compute(*tasks))
            for place in batch:
                yield *place, results.pop(0)

    def survey(self, samples: int) -> Survey:
        """Find each column's moments and each row's gaps, and keep about so many of the columns."""
        numbers = np.full(self.shape, -1)
        picked = np.unique(np.linspace(0, numbers.size - 1, samples).round().astype(int))
        numbers.flat[picked] = range(len(picked))
        counts, mean, squares = np.zeros((3, *self.shape))
        seen = np.zeros(len(self.array), np.int64)
        sample = np.empty((len(self.array), len(picked)))
        for rows, sites, part in self._sweep(_survey_chunk, lambda _, sites: [numbers[sites] >= 0], "Reading"):
            more, centre, spread = (x.reshape(mean[sites].shape) for x in part[:3])
            share = more / np.maximum(counts[sites] + more, 1)
            squares[sites] += spread + np.square(centre - mean[sites]) * counts[sites] * share
            mean[sites] += (centre - mean[sites]) * share
            counts[sites] += more
            seen[rows] += part.seen
            sample[rows, numbers[sites][numbers[sites] >= 0]] = part.sample
        return Survey(counts.ravel(), mean.ravel(), squares.ravel(), seen, sample)

    def project(self, mean: np.ndarray, basis: np.ndarray) -> np.ndarray:
        """Return (X − mean) basisᵀ, (row, vector), with gaps at the mean. `basis` is (vector, column)."""
        mean, basis = mean.reshape(self.shape), basis.reshape(-1, *self.shape)
        scores = np.zeros((len(self.array), len(basis)))
        for rows, _, part in self._sweep(
            _project_chunk, lambda _, sites: [mean[sites], basis[:, *sites]], "Projecting"
        ):
            scores[rows] += part
        return scores

    def combine(self, mean: np.ndarray, weights: np.ndarray) -> np.ndarray:
        """Return weights (X − mean), (vector, column), with gaps at the mean. `weights` is (vector, row)."""
        mean = mean.reshape(self.shape)
        sums = np.zeros((len(weights), *self.shape))
        for _, sites, part in self._sweep(
            _combine_chunk, lambda rows, sites: [mean[sites], weights[:, rows]], "Summing"
        ):
            sums[:, *sites] += part
        return sums.reshape(len(weights), -1)

    def read_rows(self, numbers: np.ndarray) -> np.ndarray:
        """Load a few rows, (row, column)."""
        return np.asarray(self.array[numbers], np.float64).reshape(len(numbers), -1)
