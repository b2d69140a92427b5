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
from ...flows.noise import guess_sensor_noise
from ...gp.encoding import Encoding
from ...gp.vector_field import VectorField
from ...selection.candidate import Candidate
from ...selection.deferred import DeferredFlow
from ...selection.folds import has_separate_runs
from ...support.errors import InputError
from ...wrappers.relations import LinearRelations
from .library import Terms, features_for
from .process import SparseTransition
from .search import LibrarySearch


@dataclass(frozen=True)
class EquationTuning:
    """When sparse equations are tried, and when they count as exact.

    The values were set by trial, on the series of docs/results.md.

    Attributes:
        substeps: Runge-Kutta steps in a row, to begin with.
        few_coefficients, fewest_rows: `AutoForecaster` tries equations with at most so many coefficients, on at least
            so many rows.
    """

    substeps: int = 2
    few_coefficients: int = 170
    fewest_rows: int = 30


EQUATIONS = EquationTuning()


@dataclass(frozen=True, eq=False)
class Equations(Candidate):
    """A `SparseTransition`.

    Attributes:
        flow: whether the terms add up to the time derivative, or to the next state.
        noise: (state,) the measurement noise's standard deviations in the user's units, or None to estimate them.
        functions: whether the ordinary terms beyond polynomials are tried.
    """

    degree: int
    flow: bool = True
    terms: Terms | None = None
    noise: Tensor | None = None
    functions: bool = True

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
        sensors = None
        if self.noise is None:
            variance, sensors = guess_sensor_noise(states, observed.levels(states), observed.starts)
            measurement = (rough_noise(states).square() if sensors is None else variance).clamp(1e-8, 0.05)
        else:
            measurement = (self.noise / encoding.scale[: states.shape[1]]).square().clamp_min(learning.LEAST_VARIANCE)
        first = learning.initial_estimate(field, states, observed, measurement, None, sensors)
        return learning.fit_by_em(first, observed, 16, fixed_measurement=self.noise is not None)

    def fit_with_evidence(self, data: Trajectories, parent: Process | None = None) -> tuple[SparseTransition, float]:
        """Fit, and return the log of the evidence times the prior too, up to a constant of the data."""
        encoding = Encoding.of(data)
        observed, states = observations(encoding, data)
        dense = (
            parent.estimate_on(data)
            if isinstance(parent, LatentTransition)
            else self._dense(encoding, observed, states, data)
        )
        search = LibrarySearch(encoding, observed, dense, self.noise is not None)
        found = search.polynomials()
        found = search.beyond_polynomials(found) if self.functions else found
        return SparseTransition.found(encoding, found.library, found.best, found.exact is None), found.evidence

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
