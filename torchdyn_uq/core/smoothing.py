"""A fitted process as a state space model, which a smoother can combine with any rows."""

from dataclasses import dataclass
from functools import cached_property, partial

import torch
from torch import Tensor

from ..data.character import rough_noise
from ..data.gaps import empty_stretches, interpolate_gaps
from ..data.grids import offsets_within, patches
from ..data.trajectories import Layout, Trajectories, moments, nonzero, thin_to
from ..inference import bridging, iterated
from ..inference.ensemble import EnsembleSmoother, Neighbourhoods
from ..inference.kalman import Belief
from ..support.checks import require_memory
from ..support.errors import NumericalError
from ..support.random import RandomSource
from .drawn_map import DrawnMap
from .process import Chains, Process, per_chain

#: How many sites away an observation still counts, by the number of the grid's axes.
LOCAL_RADIUS = {1: 10, 2: 3, 3: 2}


@dataclass(frozen=True)
class SmootherTuning:
    """Which smoother is used, and how it is set.

    The values were set by trial, on the series of docs/results.md.

    Attributes:
        few_values, covariance_values: Kalman's formulas serve for so many states and columns, and for a longer state
            while the rows times its square are no more than the second number. An ensemble serves for the rest.
        members: the size of an ensemble.
        noise_draws: one step is drawn so many times, from each of so many training rows.
        pilot_rows: an ensemble estimates the noise on so many of the first rows.
        least_noise: no sensor's noise is less than this, in standard deviations of its column.
        farthest: a state is held within so many times its training range's half width.
        long_gap: from so many empty rows, a gap may be too long to linearise.
        burn_in: training states are run on for up to so many steps, to stand for where a record may begin.
        agreeing: a smoothed path agrees with simulated ones if it is within so many of their standard deviations.
    """

    few_values: int = 32
    covariance_values: float = 4e6
    members: int = 40
    noise_draws: tuple[int, ...] = (16, 12)
    pilot_rows: int = 40
    least_noise: float = 1e-5
    farthest: float = 30.0
    long_gap: int = 5
    burn_in: int = 30
    agreeing: float = 2.0


SMOOTHER = SmootherTuning()


def chains_from(
    process: Process, data: Trajectories, most: int, chains: int, rng: RandomSource | None
) -> tuple[Chains, Tensor]:
    """Chains that begin from at most so many of some rows, and (origin, 1, control) what drives their first step."""
    data = interpolate_gaps(data)
    context = min(process.context(False), max(data.lengths))
    rows = data.origins(max(process.lags, min(context, max(data.lengths) // 4)), 0)
    past, controls = data.pasts(thin_to(rows, most), context)
    return process.begin(process.filter_history(past, controls), chains, controls[:, -1:], rng), controls[:, -1:]


def _neighbourhoods(layout: Layout, periodic: tuple[bool, ...] | None, columns: int) -> Neighbourhoods:
    if periodic is None or layout.grid is None:
        return Neighbourhoods(torch.arange(columns)[None], torch.ones(1, columns, dtype=torch.float64))
    radius = min(LOCAL_RADIUS[len(periodic)], max(1, (max(layout.grid) - 1) // 2))
    sites, real = patches(layout, radius, periodic)
    weights = real * torch.exp(-2 * (offsets_within(radius, len(periodic)).double().norm(dim=1) / radius).square())
    channels = columns // len(sites)
    index = (sites[..., None] * channels + torch.arange(channels)).flatten(1)
    return Neighbourhoods(index, weights.repeat_interleave(channels, 1))


@dataclass(frozen=True, eq=False)
class Smoothing:
    """The problem of finding the noise-free values behind one trajectory, and its solution for any process.

    That takes the mean dynamics, with all that is uncertain in one step as noise. States and observations are
    standardised here.

    Attributes:
        training: some rows like those that it was fitted to.
        data: the trajectory.
        noise: (column,) the sensors' standard deviations, or None to estimate them.
        draws: how many paths are wanted. An ensemble gives one for each of its members instead.
    """

    process: Process
    training: Trajectories
    data: Trajectories
    noise: Tensor | None
    draws: int
    rng: RandomSource

    @cached_property
    def _dynamics(self) -> tuple[DrawnMap, Tensor, Tensor]:
        """The mean map; and (draw, state) some training states, and the errors of the steps from them."""
        begun, controls = chains_from(
            self.process, self.training, SMOOTHER.noise_draws[1], SMOOTHER.noise_draws[0], self.rng
        )
        example = chains_from(self.process, self.training, 1, 1, None)[0]
        f = self.process.sample_dynamics(1, self.rng.spawn("mean", spread=0.0), example, controls.shape[2])
        states = per_chain(f.state_of(begun), begun.size)
        ahead = f.state_of(self.process.simulate(begun, controls, self.rng)[0])
        expected = f(states[None], per_chain(controls[:, 0], begun.size)[None])[0]
        return f, states, (ahead - expected).nan_to_num()

    @cached_property
    def _columns(self) -> tuple[Tensor, Tensor]:
        centre, scale = moments(self.training.states)
        return centre, nonzero(scale)

    @cached_property
    def _units(self) -> tuple[Tensor, Tensor]:
        f, states, _ = self._dynamics
        return self._columns if f.observed else (states.mean(0), nonzero(states.std(0)))

    def _step(self, z: Tensor, control: Tensor) -> Tensor:
        centre, scale = self._units
        ahead = self._dynamics[0](torch.addcmul(centre, z, scale)[None], control.expand(len(z), -1)[None])[0]
        ahead = (ahead - centre) / scale
        return (
            ahead
            if self.process.linear
            else torch.where(ahead.isfinite(), ahead, z).clamp(-SMOOTHER.farthest, SMOOTHER.farthest)
        )

    def _emit(self, z: Tensor, control: Tensor | None = None) -> Tensor:
        centre, scale = self._units
        y: Tensor = self._dynamics[0].observe(torch.addcmul(centre, z, scale)[None])[0]
        return (y - self._columns[0]) / self._columns[1]

    def _in_units(self, paths: Tensor) -> Tensor:
        values = torch.stack([self._emit(path) for path in paths])
        return torch.addcmul(self._columns[0], values, self._columns[1])

    def _by_kalman(self, y: Tensor, controls: Tensor, variance: Tensor, draws: int, estimate: bool) -> Tensor:
        errors = self._dynamics[2] / self._units[1]
        eye = torch.diag(torch.ones_like(errors[0]))
        model = iterated.Model(self._step, self._emit, errors.mT @ errors / len(errors) + 1e-14 * eye, variance)
        # The rows may be far from the training ones.
        first = Belief(eye[:, :1] * 0, eye * (1 + y[:10].square().nanmean().nan_to_num()))
        run, beliefs = iterated.iterated_kalman_smoother(model, first, y, controls, estimate=estimate)
        paths = iterated.sample_paths(run, draws, self.rng)
        return paths - paths.mean(0) + beliefs.mean[..., 0]

    def _noisy_step(self, z: Tensor, control: Tensor) -> Tensor:
        errors = self._dynamics[2] / (self._units[1] * len(self._dynamics[2]) ** 0.5)
        return self._step(z, control) + self.rng.normal((len(z), len(errors))) @ errors

    def _typical_states(self, control: Tensor) -> Tensor:
        """Draw (start, state) states such as the system visits, with a control held."""
        starts = (self._dynamics[1] - self._units[0]) / self._units[1]
        runs = bridging.simulate(self._noisy_step, starts, control.expand(SMOOTHER.burn_in, -1)).flatten(0, 1)
        return runs[self.rng.integers(len(runs), bridging.PROPOSALS * self.draws)]

    def _across_gaps(self, y: Tensor, controls: Tensor, variance: Tensor, estimate: bool) -> Tensor:
        """Smooth by Kalman's formulas, and bridge the long gaps that they cross wrongly or not at all."""
        gaps = [] if self.process.linear else empty_stretches(y, SMOOTHER.long_gap)
        gaps = [(start, stop) for start, stop in gaps if stop < len(y)]
        try:
            paths = self._by_kalman(y, controls, variance, self.draws, estimate)
        except NumericalError:
            if not gaps:
                raise
            return self._bridge(y, controls, variance, estimate, max(gaps, key=lambda gap: gap[1] - gap[0]))
        if not gaps or gaps[0][0] > 0:
            return paths
        # Nothing but the prior holds the start of a leading gap, so the formulas may have found a false mode there.
        bridged = self._bridge(y, controls, variance, estimate, gaps[0])
        rows = slice(*gaps[0])
        apart = (paths[:, rows].mean(0) - bridged[:, rows].mean(0)).abs()
        return paths if (apart <= SMOOTHER.agreeing * bridged[:, rows].std(0)).all() else bridged

    def _bridge(self, y: Tensor, controls: Tensor, variance: Tensor, estimate: bool, gap: tuple[int, int]) -> Tensor:
        """Smooth the rows on either side of a gap apart, and join them by simulated paths."""
        start, stop = gap
        after = self._across_gaps(y[stop:], controls[stop:], variance, estimate)
        before = self._across_gaps(y[:start], controls[:start], variance, estimate) if start else None
        typical = partial(self._typical_states, controls[0])
        return bridging.bridge_gap(self._noisy_step, before, after, controls[max(0, start - 1) : stop], typical)

    def _by_ensemble(self, y: Tensor, controls: Tensor, variance: Tensor, estimate: bool) -> Tensor:
        f, states, _ = self._dynamics
        near = Neighbourhoods(
            *(x.to(y.device) for x in _neighbourhoods(self.training.layout, self.process.periodic_axes, y.shape[1]))
        )
        smoother = EnsembleSmoother(self._noisy_step, self._emit, near)
        members = (states[self.rng.integers(len(states), SMOOTHER.members)] - self._units[0]) / self._units[1]
        if f.observed:  # no few training rows span a field, so the ensemble starts round the first row
            white = self.rng.normal(members.shape)
            members = torch.where(
                y[0].isnan(), members + 0.3 * white, y[0] + (2 * variance).clamp_max(1).sqrt() * white
            )
        for _ in range(2 * estimate):
            found = smoother.run(members, y[: SMOOTHER.pilot_rows], controls, variance)[1]
            variance = variance * (found / variance).nanmean().nan_to_num(1.0).clamp_min(0.01)
        return smoother.run(members, y, controls, variance)[0].transpose(0, 1)

    def solve(self) -> Tensor:
        """Draw the noise-free values, (draw, time, column). The sites of a field are corrected locally."""
        data, noise, draws = self.data, self.noise, self.draws
        centre, scale = self._columns
        y = (data.states - centre) / scale
        guess = self.process.readout.noise if noise is None else noise
        sd = torch.zeros_like(scale) if guess is None else guess / scale
        if noise is None and len(y) > 4:
            rough = rough_noise((interpolate_gaps(data).states - centre) / scale).clamp_max(1)
            sd = torch.maximum(sd, rough if guess is None else torch.where(rough > 2 * sd, rough, sd))
        variance = sd.clamp_min(SMOOTHER.least_noise).square()
        size = self._dynamics[0].size
        short = size <= SMOOTHER.few_values or len(y) * size**2 <= SMOOTHER.covariance_values
        small = short and y.shape[1] <= SMOOTHER.few_values and self.process.periodic_axes is None
        values = len(y) * (size + y.shape[1]) * (12 * (size + draws) if small else 3 * SMOOTHER.members)
        values += 2 * bridging.PROPOSALS * draws * size * int(y.isnan().all(1).sum()) * small
        require_memory(values, f"Denoising {len(y):,} rows", "Denoise them in parts.", y.device)
        if small:
            return self._in_units(self._across_gaps(y, data.controls, variance, noise is None))
        return self._in_units(self._by_ensemble(y, data.controls, variance, noise is None))
