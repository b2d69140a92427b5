"""The candidate that is a few terms of a library, behind noisy observations."""

import math
from dataclasses import dataclass, replace

import torch
from torch import Tensor

from ...core.process import Process
from ...data.character import is_transient, rough_noise
from ...data.trajectories import Trajectories
from ...flows import learning
from ...flows.latent import LatentTransition, observations
from ...flows.learning import Estimate, Observations
from ...gp.encoding import Encoding
from ...gp.vector_field import VectorField
from ...selection.candidate import Candidate
from ...selection.deferred import DeferredFlow
from ...selection.folds import has_separate_runs
from ...support.errors import InputError
from ...wrappers.relations import LinearRelations
from .fitting import SparseFit
from .library import Library, Terms, features_for
from .process import SparseTransition


@dataclass(frozen=True)
class EquationTuning:
    """When sparse equations are tried, and when they count as exact.

    The values were set by trial, on the series of docs/results.md.

    Attributes:
        substeps: Runge-Kutta steps in a row, to begin with.
        few_coefficients, fewest_rows: `AutoForecaster` tries equations with at most so many coefficients, on at least
            so many rows.
        noisy_evidence: process noise is kept only if it gains this many nats of evidence.
    """

    substeps: int = 2
    few_coefficients: int = 170
    fewest_rows: int = 30
    noisy_evidence: float = 8.0


EQUATIONS = EquationTuning()


@dataclass(frozen=True, eq=False)
class Equations(Candidate):
    """A `SparseTransition`.

    Attributes:
        flow: whether the terms add up to the time derivative, or to the next state.
        noise: (state,) the measurement noise's standard deviations in the user's units, or None to estimate them.
    """

    degree: int
    flow: bool = True
    terms: Terms | None = None
    noise: Tensor | None = None

    takes_gaps = True

    @property
    def family(self) -> str:
        return f"sparse {'flow' if self.flow else 'map'} of degree {self.degree}"

    def _dense(self, encoding: Encoding, observed: Observations, states: Tensor, data: Trajectories) -> Estimate:
        """The fit in which every term takes part."""
        z = torch.cat([states, observed.controls[:, : data.layout.num_controls]], 1)
        features = features_for(z, self.degree, self.terms, encoding, states.shape[1])
        field = VectorField.zero(
            features, states, EQUATIONS.substeps * self.flow, increment=self.flow, timed=data.layout.timed
        )
        if self.noise is None:
            measurement = rough_noise(states).square().clamp(1e-8, 0.05)
        else:
            measurement = (self.noise / encoding.scale[: states.shape[1]]).square().clamp_min(learning.LEAST_VARIANCE)
        first = learning.initial_estimate(field, states, observed, measurement, None)
        return learning.fit_by_em(first, observed, 16, fixed_measurement=self.noise is not None)

    def _library(self, encoding: Encoding, dense: Estimate, observed: Observations) -> Library:
        x = dense.states
        z = torch.cat([x, observed.controls], 1)[:, : dense.field.features.polynomial.inputs]
        values = (
            x.diff(dim=0)[~observed.starts[1:]] if self.flow else x + (encoding.centre / encoding.scale)[: x.shape[1]]
        )
        explained = values.square().mean(0).sqrt().clamp_min(1e-6)
        return Library.of(dense.field.features, encoding, z, explained, flow=self.flow)

    def fit_with_evidence(self, data: Trajectories, parent: Process | None = None) -> tuple[SparseTransition, float]:
        """Fit, and return the log of the evidence times the prior too, up to a constant of the data."""
        encoding = Encoding.of(data)
        observed, states = observations(encoding, data)
        dense = (
            parent.estimate_on(data)
            if isinstance(parent, LatentTransition)
            else self._dense(encoding, observed, states, data)
        )
        library = self._library(encoding, dense, observed)
        problem = SparseFit(library, observed, self.noise is not None)
        noise = problem.floor_variances(dense.noise)
        field = learning.refine_substeps(dense.field, dense.states, observed.controls, float(noise[0].min().sqrt()))
        found = problem.iterate_to_convergence(replace(dense, field=field, noise=noise, evidence=-math.inf), None, 20)
        exact = problem.without_process_noise(found)
        noisy = exact is None or exact.fit.evidence < found.fit.evidence - EQUATIONS.noisy_evidence
        found = found if exact is None or noisy else exact
        return SparseTransition.found(encoding, library, found, noisy), found.fit.evidence

    def fit(self, data: Trajectories, parent: Process | None) -> SparseTransition:
        return self.fit_with_evidence(data, parent)[0]


@dataclass(frozen=True, eq=False)
class ExactEquations(DeferredFlow, Equations):
    """The same for `AutoForecaster`. It competes only if the data settles its terms, and they explain it."""

    simplicity = 2.0

    @classmethod
    def seeds(cls, data: Trajectories) -> list[Candidate]:
        """A flow of the highest degree that has few enough coefficients."""
        width = data.states.shape[1]
        inputs = width + data.layout.num_controls
        degrees = [
            degree for degree in (3, 2) if math.comb(inputs + degree, degree) * width <= EQUATIONS.few_coefficients
        ]
        if width < 2 or not degrees or len(data) < EQUATIONS.fewest_rows:
            return []
        return [cls(degrees[0], transient=is_transient(data))]

    def conclusive(self, fitted: Process) -> bool:
        return True

    def fit(self, data: Trajectories, parent: Process | None) -> SparseTransition:
        model = super().fit(data, parent)
        if model.noisy:
            raise InputError("No sparse equations explain the data.")
        # Only a whole run that is held out can show whether terms that are in doubt still forecast well. But where the
        # columns keep to a linear relation, every term has an exact twin, and either serves.
        if model.posterior.rival() is not None and not has_separate_runs(data) and LinearRelations.of(data) is None:
            raise InputError("The data does not settle which terms the equations have.")
        return model
