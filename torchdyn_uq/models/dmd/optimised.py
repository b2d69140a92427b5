"""Optimised DMD: a sum of exponentials that is fitted to all the rows at once, with a posterior."""

import math
from dataclasses import replace
from typing import Any, cast

import pyro
import pyro.distributions as dist
import torch
from torch import Tensor

from ...core.policy import Calibration
from ...core.process import Process
from ...data.trajectories import Trajectories, to_complex, to_real
from ...forecasting.out_of_core import Compression
from ...forecasting.record import record_of
from ...linear.completion import impute_gaps
from ...linear.svd import Rank, check_rank
from ...support.checks import choice, count
from ...support.errors import InputError, warn
from ...support.random import RandomSource
from .base import thin_columns
from .exponent_search import ModeSearch
from .exponential_process import ExponentialProcess
from .exponentials import FASTEST, Exponents, LevenbergMarquardt, Projection, Runs, time_since_peak
from .modal import ModalForecaster
from .optimised_fitting import ModalFit, exponential_process, reduce_to_runs
from .residual_checks import RESIDUALS
from .spectra import SPECTRUM_DRAWS, Modes


class OptDMD(ModalForecaster, tag="opt_dmd"):
    """y[t] = Σ mode · amplitude · exp(rate · t) + noise, by variable projection (Askham and Kutz, 2018).

    Choose it for the spectrum of noisy snapshots. Noise in the sensors biases `DMD`, which fits pairs of rows, but
    not this. It takes uneven stamps, and needs no delays for a single sensor or a standing wave. The modes must evolve
    without noise of their own: it warns where they do not, and `BayesianDMD(measurement_noise=True)` then serves.

    Args:
        rank: how many modes; a conjugate pair is two. "auto" keeps those that stand out from the noise. A share, or
            None, gives as many as it would for `DMD`.
        stable: let no mode grow.
        calibrate: widen the forecasts if cross-validated 95% intervals cover less than 95%.

    Examples:
        >>> noise = 0.3 * torch.randn(200, generator=torch.Generator().manual_seed(0))
        >>> model = uq.OptDMD().fit(torch.sin(0.2 * torch.pi * torch.arange(200.0)) + noise)
        >>> model.spectrum()["frequency"].round(3).tolist()
        [0.1]
    """

    takes_gaps = takes_masks = takes_uneven = True

    def __init__(self, rank: Rank = "auto", stable: bool = False, *, calibrate: bool = True, seed: int = 0) -> None:
        super().__init__(calibrate=calibrate, seed=seed)
        self.rank = check_rank(rank)
        self.stable = bool(stable)

    @property
    def _optimiser(self) -> LevenbergMarquardt:
        return LevenbergMarquardt(0.0 if self.stable else FASTEST)

    def _fit_core(self, data: Trajectories) -> Process:
        if data.layout.num_controls:
            raise InputError(
                "OptDMD takes no controls or covariates. For driven data use BayesianDMD(measurement_noise=True)."
            )
        if type(self).model is not OptDMD.model:
            warn(f"The fit does not read {type(self).__name__}.model. Run Pyro's NUTS on it, or extend BayesianDMD.")
        return super()._fit_core(data)

    def _plan_compression(self) -> Compression | None:
        return self._compression(self.rank, centred=False, inner_rank=self.rank)

    def _add_guards(self, transition: Process, data: Trajectories) -> Process:
        """A linear model has no domain, and this one takes gaps."""
        return transition

    def fit_transition(self, data: Trajectories) -> Process:
        """Search for the modes."""
        data = impute_gaps(data)
        runs = reduce_to_runs(data, self.rank)
        search = ModeSearch(self._optimiser)
        if self.rank == "auto":
            fit = search.of_open_rank(runs)
        else:
            fit = search.of_rank(runs, self.rank if isinstance(self.rank, int) else runs.scores.shape[2])
        self._warn_of_doubts(fit, search)
        return exponential_process(data, fit)

    def _warn_of_doubts(self, fit: Projection, search: ModeSearch) -> None:
        found = len(fit.exponents)
        weak = int((search.strengths(fit) < 1).sum())
        if weak == found:
            warn("No mode stands out from the noise, so the spectrum means nothing. Use BayesianDMD for random data.")
        elif weak:
            warn(f"{weak} of the {found} modes do not stand out from the noise, so ignore them. Use rank='auto'.")
        elif isinstance(self.rank, int) and found < self.rank:
            warn(f"rank={self.rank} is above the data's rank, which is {found}; rank {found} is used.")
        if weak < found and RESIDUALS.has_process_noise(fit):
            bound = ", or growth that stable=True forbids" if self.stable else ""
            warn(
                f"The modes drift from pure exponentials, as with process noise or too low a rank{bound}. OptDMD's "
                "intervals are then too narrow, and some modes may be false. Use BayesianDMD(measurement_noise=True)."
            )

    def refit_transition(self, fitted: Process, data: Trajectories) -> Process:
        """Fit the same modes, from the rates that they have."""
        assert isinstance(fitted, ExponentialProcess)
        data = impute_gaps(data)
        details = cast("ModalFit", fitted.details)
        runs = reduce_to_runs(data, len(details.sizes))
        if runs.spare_rows(details.rank) < 2:
            raise InputError(f"Too few rows are left to fit {details.rank} modes again. Give more rows.")
        return exponential_process(data, self._optimiser.fit(runs, _own_exponents(fitted)))

    def _find_calibration(self, process: Process, data: Trajectories) -> Calibration | None:
        """The posterior is right where the model is, so held-out rows may only widen it."""
        found = super()._find_calibration(process, thin_columns(data))
        return found and replace(found, by_lead=tuple(max(1.0, factor) for factor in found.by_lead))

    @property
    def _process(self) -> ExponentialProcess:
        return self._fitted_as(ExponentialProcess)

    @property
    def _details(self) -> ModalFit:
        return cast("ModalFit", self._process.details)

    def _rates(self) -> Tensor:
        return _own_exponents(self._process).rates

    @property
    def eigenvalues(self) -> Tensor:
        """(rank,) complex eigenvalues for one step, by decreasing modulus. Uneven stamps take their mean step."""
        return self._rates().exp()

    @property
    def frequencies(self) -> Tensor:
        """(rank,) cycles for each unit of time."""
        return self._rates().imag / (2 * math.pi * (record_of(self).layout.dt or 1.0))

    @property
    def growth_rates(self) -> Tensor:
        """(rank,) exponential rates for each unit of time."""
        return self._rates().real / (record_of(self).layout.dt or 1.0)

    def _shapes(self) -> Tensor:
        """(rank, present) each mode's part of a snapshot, for z = 1."""
        process = self._process
        directions = process.exponents.directions[: self._details.rank]
        shapes = directions.conj() @ cast("Tensor", process.readout.matrix).to(directions.dtype)
        return shapes[:, ::2] + 1j * shapes[:, 1::2] if self._details.is_complex else self._on_columns(shapes)

    @property
    def modes(self) -> Tensor:
        """(state, rank) complex modes of unit length."""
        return record_of(self).layout.unmasked(torch.nn.functional.normalize(self._shapes(), eps=1e-300)).mT

    @property
    def control_matrix(self) -> Tensor:
        """(state, 0), since it takes no controls."""
        return self.modes.real[:, :0]

    def _starts(self) -> Tensor:
        """(1 + 2 · mode, rank) the mean and a root of z at the first row."""
        directions = self._process.exponents.directions[: self._details.rank]
        return self._details.start.to(directions.dtype) @ directions.mT

    def amplitudes(self, method: str = "least_squares") -> Tensor:
        """Give the modes' amplitudes at the first row of the first trajectory. Either method of `DMD` gives the fit's.

        Returns:
            (rank,) complex amplitudes.
        """
        choice("method", method, ["first", "least_squares"])
        return self._starts()[0] * self._shapes().norm(dim=1)

    def reconstruct(self, method: str = "least_squares") -> Tensor:
        """Rebuild the first trajectory from its modes.

        Returns:
            (time, state), at its own stamps.

        Examples:
            >>> uq.OptDMD().fit(torch.sin(0.3 * torch.arange(50.0))).reconstruct().shape
            torch.Size([50, 1])
        """
        layout = record_of(self).layout
        times = self._details.times[0].unique_consecutive()
        shapes = torch.nn.functional.normalize(self._shapes(), eps=1e-300)
        values = (torch.exp(times[:, None] * self._rates()) * self.amplitudes(method)) @ shapes
        return layout.restore(to_real(values) if layout.is_complex else values.real)

    def _sample_modes(self, n: int, seed: int | None) -> Modes:
        process = self._process
        starts = self._starts()
        white = RandomSource(seed, self.device).normal((n, len(starts) - 1))
        white = torch.stack([white, -white], 1).flatten(0, 1)[:n].to(starts.dtype)
        exponents = _own_exponents(process)
        rates = exponents.rates + white[:, len(process.partners) :] @ process.rate_errors()[:, : len(exponents)]
        rates = torch.complex(rates.real.clamp_max(self._optimiser.fastest_growth), rates.imag)
        amplitudes = (starts[0] + white @ starts[1:]).abs() * self._details.lengths[: len(exponents)]
        is_alone = exponents.partners is None or exponents.partners == torch.arange(len(exponents), device=self.device)
        turns = torch.where(torch.as_tensor(is_alone, device=self.device), 0, exponents.rates.imag.sign())
        return Modes(rates, amplitudes, turns)

    def _spectrum_modes(self) -> Modes:
        """The draws come in opposite pairs. With the estimate itself among them, it is their median."""
        modes = self._sample_modes(4 * SPECTRUM_DRAWS, 0)
        amplitudes = self._starts()[:1].abs() * self._details.lengths[: self._details.rank]
        return Modes(torch.cat([self._rates()[None], modes.rates]), torch.cat([amplitudes, modes.amplitudes]), modes[2])

    def sample_eigenvalues(self, n: int, seed: int | None = 0) -> Tensor:
        """Draw the one-step eigenvalues from their posterior, by Laplace's approximation.

        Returns:
            (n, rank) complex eigenvalues, in the order of `eigenvalues`.
        """
        return self._sample_modes(count("n", n), seed).rates.exp()

    def model(self, observe: bool = True) -> Tensor:
        """Run the Pyro model whose posterior the fit approximates, on the training rows' leading singular vectors.

        Its priors are wide, and centred on the fit only so that each mode keeps its place. Its sites are "rates", the
        real parameters of ω; "coefficients"; "noise"; and "scores". "growth_rate" and "frequency" follow from those.

        Args:
            observe: False draws the site "scores" instead of conditioning on it, as `Predictive` needs.

        Returns:
            (run, time, score) the site "scores". Complex scores are pairs of real columns.

        Examples:
            >>> model = uq.OptDMD().fit(torch.sin(0.3 * torch.arange(50.0)))
            >>> pyro.poutine.trace(model.model).get_trace().nodes["frequency"]["value"].shape
            torch.Size([2])
        """
        details = self._details
        runs = Runs(
            details.times, to_complex(details.scores), details.seen, details.sizes, not details.is_complex, True
        )
        return _pyro_model(Projection(runs, _own_exponents(self._process)), record_of(self).layout.dt or 1.0, observe)


def _own_exponents(process: ExponentialProcess) -> Exponents:
    """Leave out the conjugates that the process of complex data lists."""
    details = cast("ModalFit", process.details)
    return Exponents(process.exponents.rates[: details.rank], None) if details.is_complex else process.exponents


def _pyro_model(fit: Projection, dt: float, observe: bool) -> Tensor:
    def as_columns(values: Tensor) -> Tensor:
        white = values @ fit.whitener
        return white.real if runs.is_real else to_real(white) * math.sqrt(2)

    def normal(name: str, centre: Tensor, scale: Any) -> Tensor:
        return pyro.sample(name, dist.Normal(centre, scale).to_event(centre.ndim))

    runs, exponents = fit.runs, fit.exponents
    directions = exponents.directions
    resolution = 2 * math.pi / runs.times.max()
    shift = normal("rates", torch.zeros_like(directions[0].real), resolution)
    rates = exponents.rates + directions @ shift.to(directions.dtype)
    pyro.deterministic("growth_rate", rates.real / dt)
    pyro.deterministic("frequency", rates.imag / (2 * math.pi * dt))
    centre = (directions.mH @ fit.coefficients).real
    coefficients = directions @ normal("coefficients", centre, 10 * centre.abs().max()).to(directions.dtype)
    basis = torch.exp(time_since_peak(exponents.rates, runs.times) * rates)
    noise = pyro.sample("noise", dist.LogNormal(resolution * 0, 1.0))
    rows = dist.Normal(as_columns(basis @ coefficients), noise).mask(runs.seen[..., None]).to_event(3)
    return pyro.sample("scores", rows, obs=as_columns(runs.scores) if observe else None)
