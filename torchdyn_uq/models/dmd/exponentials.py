"""Sums of exponentials, fitted by variable projection (Golub and Pereyra, 1973; Askham and Kutz, 2018).

    scores[t] = Σₖ exp(ωₖ t) coefficients[k] + noise

Given the rates ω, the coefficients are a linear regression. So only the rates are searched, by Levenberg-Marquardt
steps with Kaufman's Jacobian, whose Gauss-Newton matrix is also their Fisher information. Time is in steps.
"""

import math
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import scipy
import torch
from torch import Tensor

#: No mode grows or decays faster than this in one step.
FASTEST = 20.0
#: What is left of scores of unit size after an exact fit.
EXACT = 1e-13
#: The level of the test for noise that differs between directions.
UNEVEN_NOISE = 0.01


@dataclass(frozen=True, eq=False)
class Exponents:
    """The rates ω of some modes. Those of real data are real, or come in conjugate pairs.

    Attributes:
        rates: (mode,) complex.
        partners: (mode,) the number of each one's conjugate, which is its own if it is real; None for complex data.
    """

    rates: Tensor
    partners: Tensor | None

    @classmethod
    def of_operator(cls, operator: Tensor, *, is_even: bool) -> "Exponents":
        """Take the logarithms of a one-step operator's eigenvalues. A sign can flip only at even stamps."""
        values = torch.linalg.eigvals(operator)
        rates = torch.complex(values.abs().log().clamp(-FASTEST, FASTEST), values.angle())
        if operator.is_complex():
            return cls(rates, None)
        upper = rates[values.imag > 0]
        real = rates[values.imag == 0]
        real = real if is_even else real.real.to(real.dtype)
        return cls.paired(upper).joined(cls(real, torch.arange(len(real), device=real.device)))

    @classmethod
    def paired(cls, rates: Tensor) -> "Exponents":
        """List some rates, and then their conjugates."""
        return cls(torch.cat([rates, rates.conj()]), torch.arange(2 * len(rates), device=rates.device).roll(len(rates)))

    def __len__(self) -> int:
        return len(self.rates)

    @cached_property
    def directions(self) -> Tensor:
        """(mode, parameter) from real parameters to one complex number for each mode, conjugate where the rates are."""
        eye = torch.diag(torch.ones_like(self.rates))
        if self.partners is None:
            return torch.cat([eye, 1j * eye], 1)
        other = eye[self.partners]
        columns = torch.where(self.moves_growth, eye + other, 1j * (other - eye))
        return columns / columns.abs().square().sum(0).sqrt()

    @property
    def moves_growth(self) -> Tensor:
        """(parameter,) whether each changes a growth rate, and not a frequency."""
        count = len(self) * (2 if self.partners is None else 1)
        numbers = torch.arange(count, device=self.rates.device)
        return numbers < len(self) if self.partners is None else numbers <= self.partners

    def as_real(self, matrix: Tensor) -> Tensor:
        """Express a Hermitian form on the modes, (..., mode, mode), in the real parameters."""
        return (self.directions.mH @ matrix @ self.directions).real

    def moved(self, step: Tensor, fastest_growth: float) -> "Exponents":
        """Add a step of the real parameters."""
        rates = self.rates + self.directions @ step.to(self.rates.dtype)
        return Exponents(torch.complex(rates.real.clamp(-FASTEST, fastest_growth), rates.imag), self.partners)

    def joined(self, other: "Exponents") -> "Exponents":
        """List these modes, and then some others."""
        rates = torch.cat([self.rates, other.rates])
        if self.partners is None or other.partners is None:
            return Exponents(rates, None)
        return Exponents(rates, torch.cat([self.partners, other.partners + len(self)]))

    def select(self, numbers: Tensor) -> "Exponents":
        """Take some modes in a given order. A pair must be taken whole."""
        if self.partners is None:
            return Exponents(self.rates[numbers], None)
        return Exponents(self.rates[numbers], (self.partners[numbers, None] == numbers).byte().argmax(1))

    def group_of(self, number: int) -> Tensor:
        """(mode,) whether each is this mode or its conjugate."""
        is_it = torch.arange(len(self), device=self.rates.device) == number
        return is_it if self.partners is None else is_it | is_it[self.partners]


def time_since_peak(rates: Tensor, times: Tensor) -> Tensor:
    """Count (..., time, mode) rising times from where each mode is largest, so that no exponential overflows."""
    return times[..., None] - torch.where(rates.real > 0, times[..., -1:, None], times[..., :1, None])


class Runs(NamedTuple):
    """Trajectories that are padded to one length. Each has coefficients of its own.

    Attributes:
        times: (run, time) from 0. The padding repeats the last.
        scores: (run, time, score) complex, of about unit size; zero where they are not `seen`.
        seen: (run, time).
        sizes: (score,) what each was divided by, up to a common factor.
        is_real, is_even: of the data, and of its stamps.
    """

    times: Tensor
    scores: Tensor
    seen: Tensor
    sizes: Tensor
    is_real: bool
    is_even: bool

    def spare_rows(self, modes: int) -> int:
        """Count the rows that are left once each run has fixed the coefficients of so many modes."""
        return int((self.seen.sum(1) - modes).clamp_min(0).sum())


class Projection:
    """The least-squares fit of some runs at given rates.

    Attributes:
        basis: (run, time, mode) the exponentials, each with a peak of 1.
        solver: (run, mode, time) its pseudo-inverse.
        coefficients, residuals: (run, mode, score) and (run, time, score).
    """

    def __init__(self, runs: Runs, exponents: Exponents) -> None:
        self.runs = runs
        self.exponents = exponents
        self.elapsed = time_since_peak(exponents.rates, runs.times)
        self.basis = torch.exp(self.elapsed * exponents.rates) * runs.seen[..., None]
        left, values, right = torch.linalg.svd(self.basis, full_matrices=False)
        kept = values > EXACT * values[:, :1]
        self._span = left * kept[:, None]
        self.solver = (right.mH / torch.where(kept, values, 1)[:, None]) @ self._span.mH
        self.coefficients = self.solver @ runs.scores
        self.residuals = self._unexplained(runs.scores)

    def _unexplained(self, values: Tensor) -> Tensor:
        return values - self._span @ (self._span.mH @ values)

    @cached_property
    def degrees_of_freedom(self) -> float:
        """For each score: the rows, less the coefficients and its share of the rates."""
        modes = len(self.exponents)
        return max(1.0, self.runs.spare_rows(modes) - modes / self.residuals.shape[2])

    @cached_property
    def covariance(self) -> Tensor:
        """(score, score) of the residuals. Few rows say little of its correlations, so those are shrunk."""
        errors = self.residuals.flatten(0, 1)
        covariance = errors.mH @ errors / self.degrees_of_freedom
        extra = (len(covariance) - 1) / self.degrees_of_freedom + 1e-10
        return covariance + torch.diag(extra * covariance.diagonal() + EXACT**2)

    @cached_property
    def whitener(self) -> Tensor:
        """(score, score) what makes the residuals white.

        Noise of one size in every column is the usual case, and estimating its covariance would only add error. So it
        is assumed, unless Mauchly's test of sphericity says otherwise.
        """
        sizes = self.runs.sizes
        count = len(sizes)
        in_units = self.covariance * sizes * sizes[:, None]
        variance = in_units.diagonal().real.mean()
        parts = 1 if self.runs.is_real else 2
        statistic = -parts * self.degrees_of_freedom * float(torch.linalg.slogdet(in_units / variance)[1])
        if statistic < scipy.special.chdtri(count - 1 + parts * count * (count - 1) / 2, UNEVEN_NOISE):
            shrinkage = 1 + (count - 1) / self.degrees_of_freedom
            return torch.diag(sizes * (shrinkage / variance).sqrt()).to(in_units.dtype)
        return torch.linalg.inv(torch.linalg.cholesky(self.covariance)).mH

    def misfit(self, whitener: Tensor) -> float:
        """Sum the squares of the whitened residuals."""
        return float(torch.linalg.vector_norm(self.residuals @ whitener)) ** 2

    def normal_equations(self, whitener: Tensor) -> tuple[Tensor, Tensor]:
        """Return the Gauss-Newton matrix of the real parameters, and the right-hand side for their step."""
        slopes = self._unexplained(self.elapsed * self.basis)
        white = self.coefficients @ whitener
        matrix = ((slopes.mH @ slopes) * (white @ white.mH).conj()).sum(0)
        right = ((slopes.mH @ (self.residuals @ whitener)) * white.conj()).sum((0, 2))
        return self.exponents.as_real(matrix), (self.exponents.directions.mH @ right).real

    def rates_root(self) -> Tensor:
        """(parameter, parameter) a root of the real parameters' covariance, by Laplace's approximation.

        A weak prior, of one radian in a step, keeps it finite where the data says nothing of a rate.
        """
        information = self.normal_equations(self.whitener)[0] * (1 if self.runs.is_real else 2)
        return inverse_root(information + torch.diag(torch.ones_like(information[0])))


def inverse_root(precision: Tensor) -> Tensor:
    """Find R with R Rᵀ = precision⁻¹, for matrices (..., n, n) whose rows may differ greatly in size."""
    sizes = precision.diagonal(dim1=-2, dim2=-1).sqrt()
    regular = precision / sizes[..., None] / sizes[..., None, :] + torch.diag_embed(torch.full_like(sizes, EXACT))
    return torch.linalg.inv_ex(torch.linalg.cholesky_ex(regular).L).inverse.mT / sizes[..., None]


@dataclass(frozen=True)
class LevenbergMarquardt:
    """The search for the rates.

    Attributes:
        fastest_growth: the greatest real part of a rate.
        tolerance: it stops once a step would gain less than this share of one residual's mean square.
        rounds, steps: the noise's covariance is estimated so many times, with at most so many steps after each.
        damping: at the first step.
    """

    fastest_growth: float = FASTEST
    tolerance: float = 0.01
    rounds: int = 4
    steps: int = 25
    damping: float = 1e-4

    def fit(self, runs: Runs, start: Exponents) -> Projection:
        """Find the rates that fit best, near some first ones."""
        fit = Projection(runs, start.moved(torch.zeros_like(start.directions[0].real), self.fastest_growth))
        for _ in range(self.rounds):
            before, fit = fit, self._descend(fit)
            if fit is before:
                break
        return fit

    def _descend(self, fit: Projection) -> Projection:
        whitener = fit.whitener
        misfit = fit.misfit(whitener)
        count = fit.degrees_of_freedom * len(whitener)
        damping = self.damping
        matrix, right = self._free_equations(fit, whitener)
        for _ in range(self.steps):
            step = torch.linalg.solve(matrix + torch.diag(damping * matrix.diagonal() + 1e-6), right)
            if not float(step @ right) > self.tolerance * max(misfit / count, EXACT):
                break
            trial = Projection(fit.runs, fit.exponents.moved(step, self.fastest_growth))
            if trial.misfit(whitener) < misfit:
                fit, misfit, damping = trial, trial.misfit(whitener), damping / 10
                matrix, right = self._free_equations(fit, whitener)
            else:
                damping = max(10 * damping, self.damping)
        return fit

    def _free_equations(self, fit: Projection, whitener: Tensor) -> tuple[Tensor, Tensor]:
        """Leave out of the normal equations any growth rate that presses on its bound."""
        matrix, right = fit.normal_equations(whitener)
        exponents = fit.exponents
        at_bound = (exponents.rates.real >= self.fastest_growth).repeat(len(right) // len(exponents))
        is_free = ~(at_bound & exponents.moves_growth & (right > 0))
        return matrix * is_free * is_free[:, None], right * is_free


def in_order(exponents: Exponents, *, is_even: bool) -> Exponents:
    """Sort modes as DMD does, by falling growth rate. At even stamps, take the lowest of a frequency's aliases."""
    rates = exponents.rates
    turns = (rates.imag / (2 * math.pi) * (1 - 1e-12)).round() * is_even
    rates = rates - 2j * math.pi * turns
    order = rates.imag.argsort(descending=True, stable=True)
    order = order[rates.real[order].argsort(descending=True, stable=True)]
    return Exponents(rates, exponents.partners).select(order)
