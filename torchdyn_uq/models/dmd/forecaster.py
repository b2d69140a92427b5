"""Dynamic mode decomposition and its variants, as plug-in linear-Gaussian models."""

import math
from typing import Any, Self, cast

import torch
from torch import Tensor

from ...core.process import Process
from ...data.trajectories import Trajectories, to_complex, to_real
from ...forecasting.record import record_of
from ...linear.svd import Rank, decompose_leading
from ...support.checks import choice, count
from ...support.errors import InputError, warn
from .base import LinearForecaster
from .lifts import Dictionary, Lift
from .operator import ReducedPairs, Snapshots, Spectrum, fit_operator, fit_paper_operator
from .process import LinearTransition
from .regression_checks import REGRESSION
from .residual_checks import RESIDUALS
from .spectra import Modes, modes_of


class DMD(LinearForecaster, tag="dmd"):
    """next = A · current + B · control + noise, with A by least squares at a reduced rank.

    Intervals are in closed form (Lemma 2 of the paper), and include what the truncation discards.
    They leave out the uncertainty of A: with few snapshots choose `BayesianDMD`. With fewer
    coordinates than modes choose `HODMD`, and for nonlinear dynamics `GPForecaster`.

    Args:
        rank: a count; a share of the sum of singular values; "auto", the optimal hard threshold;
            or None for full rank.
        intercept: add a constant term.
        control_lags: how many rows of the controls it reads, the current one among them. "auto" chooses that, and
            any dead time, by held-out free runs.
        estimator: "least_squares", or "paper" for the operator and noise behind the paper's tables.
        calibrate: scale the spread so that cross-validated 95% intervals cover 95%.

    Examples:
        >>> angle = 0.2 * torch.pi * torch.arange(50.0, dtype=torch.float64)
        >>> model = uq.DMD().fit(torch.stack([angle.cos(), angle.sin()], 1))
        >>> round(float(model.frequencies.max()), 3)
        0.1
    """

    def __init__(
        self,
        rank: Rank = "auto",
        *,
        intercept: bool = False,
        control_lags: int | str = 1,
        estimator: str = "least_squares",
        calibrate: bool = True,
        seed: int = 0,
    ) -> None:
        super().__init__(rank, intercept, control_lags, calibrate, seed)
        self.estimator = choice("estimator", estimator, ["least_squares", "paper"])

    @classmethod
    def paper(cls, **settings: Any) -> Self:
        """Follow the conventions of the paper's Table 2. Its noise includes the first snapshot, so do not rely on it.

        Returns:
            An unfitted model.
        """
        return cls(**{"rank": 0.99, "estimator": "paper", "calibrate": False, **settings})

    def fit_transition(self, data: Trajectories) -> Process:
        """Fit the operator."""
        fitted = fit_linear_model(self, data, self._lift_for(data), self.rank, is_refit=False)
        if self.lags == 1 and self.dictionary is None and not data.controls.shape[1]:
            _warn_if_delays_needed(fitted.details.own("scores"), self.intercept)
        return fitted

    def refit_transition(self, fitted: Process, data: Trajectories) -> Process:
        """Fit the operator at the same rank, with the same dictionary."""
        assert isinstance(fitted, LinearTransition)
        lift = self._lift_like(fitted.lift, data)
        return fit_linear_model(self, data, lift, len(fitted.details.reduced), is_refit=True)

    @property
    def _spectrum(self) -> Spectrum:
        return self._fitted_as(LinearTransition).details

    @property
    def eigenvalues(self) -> Tensor:
        """(rank,) complex eigenvalues of the one-step operator, by decreasing modulus."""
        return self._spectrum.eigen()[0]

    @property
    def frequencies(self) -> Tensor:
        """(rank,) cycles for each unit of time."""
        return self.eigenvalues.angle() / (2 * math.pi * (record_of(self).layout.dt or 1.0))

    @property
    def growth_rates(self) -> Tensor:
        """(rank,) exponential rates for each unit of time; minus infinity for a zero eigenvalue."""
        return self.eigenvalues.abs().log() / (record_of(self).layout.dt or 1.0)

    @property
    def modes(self) -> Tensor:
        """(state, rank) exact DMD modes, on the newest snapshot. A zero eigenvalue gets its projected mode."""
        return record_of(self).layout.unmasked(self._on_columns(self._modes().mT)).mT

    def _modes(self) -> Tensor:
        values, vectors = self._spectrum.eigen()
        exact = self._spectrum.own("images").mT.to(vectors.dtype) @ vectors
        vanishing = values.abs() <= 1e-12 * values.abs().max().clamp_min(1)
        projected = torch.zeros_like(exact)
        if self.dictionary is None and vanishing.any():
            basis = self._fitted_as(LinearTransition).encoder
            if self._spectrum.is_complex:
                basis = torch.complex(basis[::2, ::2], -basis[::2, 1::2])
            projected = basis[-len(exact) :].to(vectors.dtype) @ vectors if len(basis) else projected
        return torch.where(vanishing, projected, exact / torch.where(vanishing, 1, values))

    @property
    def control_matrix(self) -> Tensor:
        """(state, control_lags · control) B: the effect of the controls on the next snapshot, the newest first."""
        record = record_of(self)
        inputs = self._spectrum.own("inputs")
        dead = cast("int", record.process.describe().get("dead time", 0))
        effects = record.layout.unmasked(self._on_columns(inputs[: len(inputs) - self.intercept])).mT
        return torch.nn.functional.pad(effects, (dead * record.layout.num_controls, 0))

    def _sample_modes(self, n: int, seed: int | None) -> Modes:
        """The one estimate. With delays, the first state is a window, whose oldest snapshot is the first row."""
        process = self._fitted_as(LinearTransition)
        spectrum = process.details
        operator = spectrum.own("reduced").mT
        offset = to_complex(process.offset) if spectrum.is_complex else process.offset
        start = spectrum.own("scores")[:1]
        shown = torch.linalg.pinv(operator) @ spectrum.own("images")
        return modes_of(operator[None], offset[None, : len(operator)], start, shown, process.lags - 1)

    def _powers(self, times: Tensor) -> Tensor:
        values = self.eigenvalues
        return torch.polar(values.abs() ** times[:, None], values.angle() * times[:, None])

    def _times(self) -> Tensor:
        rows = len(self._spectrum.scores)
        times = self.stride * torch.arange(rows, dtype=torch.float64, device=self.device)
        times[-1] -= self.stride - 1
        return times

    def amplitudes(self, method: str = "first") -> Tensor:
        """Find the modes' amplitudes in the first trajectory, from its "first" snapshot or by "least_squares".

        Returns:
            (rank,) complex amplitudes.
        """
        vectors = self._spectrum.eigen()[1]
        scores = self._spectrum.own("scores").to(vectors.dtype)
        if choice("method", method, ["first", "least_squares"]) == "first":
            return torch.linalg.pinv(vectors) @ scores[0]
        powers = self._powers(self._times())
        size = powers.abs().amax(0)
        normal = (vectors.mH @ vectors) * ((powers / size).mH @ (powers / size))
        right = ((powers / size).conj() * (scores @ vectors.conj())).sum(0)
        return torch.linalg.pinv(normal, hermitian=True) @ right / size

    def reconstruct(self, method: str = "first") -> Tensor:
        """Rebuild the first trajectory from its modes alone, as Φ Λᵗ b.

        Returns:
            (time, state), from row `lags - 1` on.

        Examples:
            >>> uq.DMD().fit(uq.systems.lorenz63(100)).reconstruct().shape
            torch.Size([100, 3])
        """
        if self._spectrum.inputs.numel():
            raise InputError("Modes alone cannot reconstruct a model with controls or an intercept. Use forecast().")
        times = torch.arange(int(self._times()[-1]) + 1, dtype=torch.float64, device=self.device)
        values = (self._powers(times) * self.amplitudes(method)) @ self._on_columns(self._modes().mT)
        return record_of(self).layout.restore(to_real(values) if record_of(self).layout.is_complex else values.real)


def fit_linear_model(model: DMD, data: Trajectories, lift: Lift, rank: Rank, is_refit: bool) -> LinearTransition:
    """Fit the operator in lifted coordinates, by the model's estimator."""
    pairs = model._lifted_pairs(data, lift)
    if is_refit and isinstance(rank, int) and model.estimator != "paper":
        rank = REGRESSION.refit_rank(rank, *pairs.drive.shape)
    svd = decompose_leading(pairs.before, rank, quiet=is_refit)
    regression = ReducedPairs.of(pairs, svd)
    fitted = fit_operator(data, lift, pairs, regression)
    if not is_refit and model.estimator != "paper":
        REGRESSION.check_rank(regression.scores, pairs.drive, regression.ahead)
        if lift.lags == 1 and lift.dictionary is None:
            _warn_of_noise(regression, pairs)
    if model.estimator == "paper":
        if lift.is_complex or pairs.drive.shape[1]:
            raise InputError("estimator='paper' takes real data, without controls or an intercept.")
        return fit_paper_operator(lift, pairs, fitted, pairs.before[:1])
    return fitted


def _warn_of_noise(regression: ReducedPairs, pairs: Snapshots) -> None:
    """Warn if noise in the sensors has pulled the eigenvalues towards zero."""
    operator = regression.dynamics[: regression.scores.shape[1]]
    bias = RESIDUALS.noise_bias(operator, regression.scores, regression.errors, pairs.origins.diff() == 1)
    if bias:
        remedy = "OptDMD, which takes no inputs, or " if pairs.drive.shape[1] else "OptDMD (--model optdmd), or "
        warn(
            f"Noise in the snapshots has biased the eigenvalues: a mode loses about {min(bias, 1):.2%} more in each "
            f"step than it should. Use {remedy}BayesianDMD(measurement_noise=True) if the dynamics is noisy too."
        )


def _warn_if_delays_needed(scores: Tensor, intercept: bool) -> None:
    """Warn if a second lag would remove nearly all of the one-step error, as it does for a standing wave."""
    if len(scores) < 4 * scores.shape[1] + 6:
        return
    ahead = scores[2:]
    last = torch.nn.functional.pad(scores[1:-1], (0, int(intercept)), value=1.0)
    one, two = ((ahead - x @ (torch.linalg.pinv(x) @ ahead)).norm() for x in (last, torch.cat([last, scores[:-2]], 1)))
    if one > 1e-6 * ahead.norm() and two < 0.02 * one:
        warn(
            "One snapshot does not determine the next, as with a single sinusoid or a standing wave: "
            "this data needs delays. Use HODMD (--model hodmd)."
        )


class HODMD(DMD, tag="hodmd"):
    """DMD on windows of snapshots (higher order, or Hankel, DMD).

    Args:
        lags: snapshots in each window.
        stride: train on every `stride`-th window. The operator still advances one step.
        rank, intercept, control_lags, estimator, calibrate: as for `DMD`.

    Examples:
        >>> wave = torch.sin(0.2 * torch.pi * torch.arange(50.0, dtype=torch.float64))
        >>> round(float(uq.HODMD(lags=2).fit(wave).frequencies.max()), 3)
        0.1
    """

    def __init__(
        self,
        lags: int = 6,
        stride: int = 1,
        rank: Rank = "auto",
        *,
        intercept: bool = False,
        control_lags: int | str = 1,
        estimator: str = "least_squares",
        calibrate: bool = True,
        seed: int = 0,
    ) -> None:
        super().__init__(
            rank, intercept=intercept, control_lags=control_lags, estimator=estimator, calibrate=calibrate, seed=seed
        )
        self.lags = count("lags", lags)
        self.stride = count("stride", stride)


class EDMD(DMD, tag="edmd"):
    """DMD on the state together with nonlinear functions of it (extended DMD).

    The state is read back by least squares, and its intervals carry both the lifted noise and the read-back error.

    Args:
        dictionary: "polynomial", "hermite", "rbf" (Gaussians at k-means centres), or a function or
            `nn.Module` from (point, state) to (point, feature).
        degree: of the polynomials.
        centres: how many radial basis functions.
        lags: snapshots that the dictionary reads.
        rank, intercept, control_lags, calibrate: as for `DMD`, but the default is full rank.

    Examples:
        >>> forecast = uq.EDMD("polynomial", degree=2).fit(uq.systems.lorenz63(100)).forecast(5)
    """

    def __init__(
        self,
        dictionary: Dictionary = "polynomial",
        rank: Rank = None,
        *,
        degree: int = 2,
        centres: int = 50,
        lags: int = 1,
        intercept: bool = False,
        control_lags: int | str = 1,
        calibrate: bool = True,
        seed: int = 0,
    ) -> None:
        super().__init__(rank, intercept=intercept, control_lags=control_lags, calibrate=calibrate, seed=seed)
        self._use_dictionary(dictionary, degree, centres)
        self.lags = count("lags", lags)
