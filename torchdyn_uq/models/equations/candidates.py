"""The candidate that is a few terms of a library, behind noisy observations."""

import math
from dataclasses import dataclass, field
from typing import Any

import torch
from torch import Tensor

from ...core.process import Process
from ...data.character import crossings, is_transient, rough_noise
from ...data.trajectories import Trajectories
from ...flows import learning
from ...flows.latent import LatentTransition, observations
from ...flows.learning import Estimate, Observations
from ...flows.noise import guess_sensor_noise
from ...gp.encoding import Encoding
from ...gp.vector_field import VectorField
from ...selection.candidate import Candidate, Standings
from ...selection.deferred import DeferredFlow
from ...selection.folds import has_separate_runs
from ...wrappers.relations import LinearRelations
from .library import Terms, features_for
from .process import SparseTransition
from .prospects import looks_like_diffusion, looks_like_relaxation
from .reporting import is_settled
from .search import LibrarySearch


@dataclass(frozen=True)
class EquationTuning:
    """When sparse equations are tried, and when they count as exact.

    The values were set by trial, on the series of docs/results.md.

    Attributes:
        substeps: Runge-Kutta steps in a row, to begin with.
        few_coefficients, fewest_rows: `AutoForecaster` tries equations with at most so many coefficients, on at least
            so many rows.
        short_rows, function_rows: it always tries them on up to so many rows, and with the ordinary terms on up to the
            second number.
    """

    substeps: int = 2
    few_coefficients: int = 170
    fewest_rows: int = 30
    short_rows: int = 300
    function_rows: int = 600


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
        blank = VectorField.zero(
            features, states, EQUATIONS.substeps * self.flow, increment=self.flow, timed=data.layout.timed
        )
        sensors = None
        if self.noise is None:
            variance, sensors = guess_sensor_noise(states, observed.levels(states), observed.starts)
            measurement = (rough_noise(states).square() if sensors is None else variance).clamp(1e-8, 0.05)
        else:
            measurement = (self.noise / encoding.scale[: states.shape[1]]).square().clamp_min(learning.LEAST_VARIANCE)
        first = learning.initial_estimate(blank, states, observed, measurement, None, sensors)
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
    """The same for `AutoForecaster`. It competes only if the data settles its terms, and they explain it.

    Attributes:
        is_short: the record has few rows.
        is_diffusion: the data is a nonlinear function of its last row plus shocks, so the equations may be noisy.
    """

    is_short: bool = field(default=False, kw_only=True)
    is_diffusion: bool = field(default=False, kw_only=True)

    simplicity = 2.0
    # Where it wins, it is so far ahead that no other model's variants need be tried. So it has an early turn too.
    is_conditional = True

    @classmethod
    def seeds(cls, data: Trajectories) -> list[Candidate]:
        """A flow of the highest degree that has few enough coefficients."""
        width = data.states.shape[1]
        inputs = width + data.layout.num_controls
        degrees = [
            degree for degree in (3, 2) if math.comb(inputs + degree, degree) * width <= EQUATIONS.few_coefficients
        ]
        if not degrees or len(data) < EQUATIONS.fewest_rows:
            return []
        is_settling = looks_like_relaxation(data)
        transient = is_settling or is_transient(data)
        is_diffusion = looks_like_diffusion(data, degrees[0])
        # With no shocks, one variable that follows a flow can only rise or fall.
        is_monotone = is_settling or (transient and bool(crossings(data).max() <= len(data.lengths)))
        if width < 2 and not is_monotone and not is_diffusion:
            return []
        is_short = len(data) <= EQUATIONS.short_rows
        kind: dict[str, Any] = {"transient": transient, "is_short": is_short, "is_diffusion": is_diffusion}
        return [cls(degrees[0], functions=len(data) <= EQUATIONS.function_rows, **kind)]

    def promising(self, standings: Standings) -> bool:
        """A short record is cheap to try, and the other models know nothing of other starts."""
        return super().promising(standings) or self.is_diffusion or self.is_short

    def conclusive(self, fitted: Process) -> bool:
        assert isinstance(fitted, SparseTransition)
        return not fitted.noisy

    def objection(self, fitted: Process, data: Trajectories) -> str:
        assert isinstance(fitted, SparseTransition)
        if fitted.noisy:
            return "" if self.is_diffusion else "No sparse equations explain the data."
        # Only a whole run that is held out can show whether terms that are in doubt still forecast well. But where the
        # columns keep to a linear relation, every term has an exact twin, and either serves.
        if not is_settled(fitted, data.layout) and not has_separate_runs(data) and LinearRelations.of(data) is None:
            return "The data does not settle which terms the equations have."
        return ""
