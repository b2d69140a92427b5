"""The process of `OptDMD`: modes that evolve without noise, seen through noisy sensors.

A history gives the modes' amplitudes by least squares. The error of the rates, δω, enters to first order, as
z[t] = exp(ω t) (z + t w) with w = δω z. A forecast is then Gaussian, and its spread grows with the lead.
"""

from typing import NamedTuple

import torch
from torch import Tensor

from ...core.drawn_map import DrawnMap
from ...core.markov import MarkovProcess
from ...core.process import Chains, Origin
from ...core.readout import Readout
from ...core.smoothing import Smoothing
from ...data.trajectories import nonzero, to_complex, to_real
from ...support.checks import require_memory
from ...support.errors import InputError
from ...support.module import Float64Module
from ...support.random import RandomSource
from .exponentials import Exponents, inverse_root, time_since_peak

#: A history's amplitudes have a prior of this many times the largest in training. It matters only where rows are few.
PRIOR_AMPLITUDE = 3.0


class ModalMap(DrawnMap):
    """Draws of dx/dt = x G, in the real coordinates of some modes.

    Args:
        rates: (draw, mode) complex.
        directions: see `Exponents`.
        timed: the last control is the step's length.
    """

    rates: Tensor
    directions: Tensor

    def __init__(self, rates: Tensor, directions: Tensor, readout: Readout, timed: bool) -> None:
        super().__init__(len(rates), rates.shape[1], observed=False)
        self.readout = readout
        self.timed = timed
        self.register_buffer("rates", to_real(rates)[:, None])
        self.register_buffer("directions", to_real(directions))

    def _times(self, x: Tensor, factors: Tensor) -> Tensor:
        directions = to_complex(self.directions)
        return ((x.to(directions.dtype) @ directions.mT * factors) @ directions.conj()).real

    def forward(self, x: Tensor, u: Tensor) -> Tensor:
        return self._times(x, torch.exp(to_complex(self.rates) * (u[..., -1:] if self.timed else 1)))

    def vector_field(self, x: Tensor, u: Tensor) -> Tensor:
        return self._times(x, to_complex(self.rates))

    def observe(self, x: Tensor) -> Tensor:
        return self.readout(x)

    def state_of(self, chains: Chains) -> Tensor:
        state: Tensor = chains.state[:, 0]
        return state


class Amplitudes(NamedTuple):
    """The posterior of the modes' amplitudes in some histories, as a mean and then the rows of a root.

    Attributes:
        values, slopes: (history, 1 + 2 · mode, mode) complex: z and w at each mode's peak.
        peaks: (history, 1, mode) the times of those peaks.
    """

    values: Tensor
    slopes: Tensor
    peaks: Tensor


class ExponentialProcess(MarkovProcess, tag="exponentials"):
    """Its state is (2, mode): z and w, in the real coordinates of `Exponents.directions`.

    Args:
        rates, partners: the `Exponents`, with the rates as real columns. Complex data lists its conjugates too.
        rates_root: (mode, mode) a root of the covariance of the rates' real parameters.
        readout: from z. It has the sensors' noise.
        memory: how many earlier rows of a history are fitted.
        timed: the last control is the step's length.
        details: what the fitted model reports.
    """

    linear = gaussian = True
    rates: Tensor
    partners: Tensor
    rates_root: Tensor

    def __init__(
        self,
        rates: Tensor,
        partners: Tensor,
        rates_root: Tensor,
        readout: Readout,
        memory: int,
        timed: bool,
        details: Float64Module | None = None,
    ) -> None:
        super().__init__()
        self.readout = readout
        self.memory = memory
        self.timed = timed
        self.details = details
        self.hold(rates=rates, partners=partners, rates_root=rates_root)

    @property
    def exponents(self) -> Exponents:
        """The modes' rates."""
        return Exponents(to_complex(self.rates), self.partners)

    def rate_errors(self) -> Tensor:
        """(mode, mode) complex: independent standard normal values times this are errors of the rates."""
        directions = self.exponents.directions
        return (directions @ self.rates_root.to(directions.dtype)).mT

    def times_of(self, controls: Tensor) -> Tensor:
        """(history, time + 1) the times of the rows that some controls, (history, time, control), lie between."""
        steps = controls[..., -1].nan_to_num(1.0) if self.timed else controls.new_ones(controls.shape[:2])
        return torch.nn.functional.pad(steps.cumsum(1), (1, 0))

    def _grams(self, seen: Tensor, basis: Tensor, elapsed: Tensor, white: Tensor) -> Tensor:
        """Return the normal matrix of the amplitudes, and its derivative in the rates: (2, history, mode, mode)."""
        timed = torch.stack([basis, elapsed * basis])
        if seen.is_meta or not (seen.any(2) & ~seen.all(2)).any():
            return (white.conj() @ white.mT) * ((basis * seen[..., :1]).mH @ timed)
        size = 8 * (seen[..., 0].numel() + seen.shape[2]) * len(white) ** 2
        require_memory(size, "Fitting modes to rows with gaps", "Fill the gaps, or lower the rank.", seen.device)
        products = (white.conj()[:, None] * white).flatten(0, 1)
        by_row = (seen.to(products.dtype) @ products.mT).unflatten(2, (len(white), -1))
        return (by_row * basis.conj()[..., None] * timed[..., None, :]).sum(2)

    def fit_amplitudes(self, rows: Tensor, times: Tensor, noise: Tensor | None = None) -> Amplitudes:
        """Regress (history, time, column) rows on the modes. They may have gaps."""
        exponents = self.exponents
        directions = exponents.directions
        noise = self.readout.noise if noise is None else noise
        assert noise is not None and self.readout.matrix is not None  # noqa: PT018
        white = self.readout.matrix / nonzero(noise)
        has_gaps = not rows.is_meta and bool(rows.sum().isnan())
        seen = ~rows.isnan() if has_gaps else torch.ones_like(rows[..., :1], dtype=torch.bool)
        rows = rows.nan_to_num() if has_gaps else rows
        elapsed = time_since_peak(exponents.rates, times)
        basis = torch.exp(elapsed * exponents.rates)
        gram, moment = self._grams(seen, basis, elapsed, directions.conj() @ white.to(basis.dtype))
        prior = torch.diag(torch.full_like(white[:, 0], PRIOR_AMPLITUDE**-2))
        root = (directions @ inverse_root(exponents.as_real(gram) + prior).to(basis.dtype)).mT
        scores = (rows @ (white / nonzero(noise)).mT).to(basis.dtype) @ directions.mT
        mean = (basis.conj() * scores).sum(1, keepdim=True) @ root.mH @ root
        slopes = mean * self.rate_errors()
        compensation = -slopes @ moment.mT @ root.mH @ root
        values = torch.cat([mean, root, compensation], 1)
        slopes = torch.nn.functional.pad(slopes, (0, 0, 1 + len(exponents), 0))
        return Amplitudes(values, slopes, times[:, :1, None] - elapsed[:, :1])

    def state_at(self, amplitudes: Amplitudes, time: Tensor) -> Tensor:
        """Return the mean and the root of the state at a (history,) time: (history, 1 + 2 · mode, 2, mode)."""
        return self._advance(amplitudes.values, amplitudes.slopes, time[:, None, None] - amplitudes.peaks)

    def _advance(self, values: Tensor, slopes: Tensor, elapsed: Tensor) -> Tensor:
        """Move complex z and w on in time, and return them as a state, (..., 2, mode)."""
        exponents = self.exponents
        factors = torch.exp(elapsed * exponents.rates)
        moved = torch.stack([factors * (values + elapsed * slopes), factors * slopes], -2)
        return (moved @ exponents.directions.conj()).real

    def _step(self, state: Tensor, elapsed: Tensor) -> Tensor:
        directions = self.exponents.directions
        values, slopes = (state.to(directions.dtype) @ directions.mT).unbind(-2)
        return self._advance(values, slopes, elapsed)

    def filter_history(self, past: Tensor, controls: Tensor) -> Origin:
        is_seen = (~past.isnan()).any(2)
        if not past.is_meta and not is_seen.any(1).all():
            raise InputError("A history has no observed value in the rows that the model reads. Give a longer one.")
        times = self.times_of(controls[:, :-1])
        times = times.maximum(times.gather(1, is_seen.byte().argmax(1, keepdim=True)))
        state = self.state_at(self.fit_amplitudes(past, times), times[:, -1])
        return Origin(state[:, 0], state[:, 1:].flatten(2).mT)

    def _map(self, rates: Tensor) -> ModalMap:
        return ModalMap(rates, self.exponents.directions, self.readout, self.timed)

    def mean_dynamics(self) -> DrawnMap:
        return self._map(self.exponents.rates[None])

    def sample_dynamics(self, draws: int, rng: RandomSource, example: Chains, controls: int) -> DrawnMap:
        errors = self.rate_errors()
        return self._map(self.exponents.rates + rng.scaled(rng.normal((draws, len(errors)))).to(errors.dtype) @ errors)

    def step_chains(self, chains: Chains, control: Tensor, rng: RandomSource | None) -> Chains:
        return chains._replace(state=self._step(chains.state, self.times_of(control[:, None])[:, 1:]))

    def output_of(self, chains: Chains, rng: RandomSource | None) -> Tensor:
        state: Tensor = chains.state[:, 0]
        return state

    def marginals(self, origin: Origin, controls: Tensor) -> tuple[Tensor, Tensor] | None:
        assert origin.root is not None
        terms = torch.cat([origin.state[:, None], origin.root.mT.unflatten(2, (2, -1))], 1)
        ahead = self._step(terms[:, None], self.times_of(controls)[:, 1:, None, None])[..., 0, :]
        variance = self.readout.variance(ahead[:, :, 1:].flatten(0, 1)).unflatten(0, ahead.shape[:2])
        return ahead[:, :, 0], variance.nan_to_num(torch.inf, torch.inf).sqrt()

    def sample_smoothed(self, problem: Smoothing) -> Tensor:
        """The modes have no noise of their own, so one regression on all the rows is the smoother."""
        rows = problem.data.states
        size = 3 * problem.draws * rows.numel()
        require_memory(size, f"Denoising {len(rows):,} rows", "Denoise them in parts.", rows.device)
        times = self.times_of(problem.data.controls[None, :-1])
        noise = (
            None if problem.noise is None or self.readout.noise is None else problem.noise + 1e-6 * self.readout.noise
        )
        found = self.fit_amplitudes(rows[None], times, noise)
        weights = torch.nn.functional.pad(problem.rng.normal((problem.draws, 2 * len(self.partners))), (1, 0), value=1)
        values, slopes = (weights.to(part.dtype) @ part[0] for part in (found.values, found.slopes))
        states = self._advance(values[:, None], slopes[:, None], times[0, :, None] - found.peaks[0])
        paths: Tensor = self.readout(states[..., 0, :])
        return paths

    def describe(self) -> dict[str, object]:
        return {} if self.details is None else self.details.describe()  # type: ignore[operator]
