"""The candidate that is an exact PP-GP on derivatives."""

import copy
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from typing import Any

from ...core.process import Process
from ...data.trajectories import Trajectories, moments, nonzero, thin_to
from ...flows.noise_free import descend_greedily
from ...gp import fitting
from ...gp.model import PPGP
from ...gp.trend import num_terms
from ...selection.candidate import Candidate
from .flow_process import CORRECTED, Stencil, VectorFieldTransition, derivative_pairs
from .map_candidates import FEW_INPUTS
from .settings import GPSettings, label

SCREEN_PAIRS = 250
CORRECTIONS = 3


@dataclass(frozen=True, eq=False)
class VectorFieldGP(Candidate):
    """One kernel and trend for the vector field. The `final` form takes all the pairs, and corrects them."""

    settings: GPSettings
    offsets: Sequence[int] | None
    kernel: Any
    trend: Any
    final: bool = False

    takes_gaps = True

    @property
    def name(self) -> str:
        return f"GP field: {label(self.kernel)}, {label(self.trend)} trend" + (", final" if self.final else "")

    def _regression(
        self, data: Trajectories, stencil: Stencil, corrector: VectorFieldTransition | None
    ) -> VectorFieldTransition:
        settings = self.settings
        size = settings.max_pairs if self.final else min(SCREEN_PAIRS, settings.max_pairs)
        x, y = derivative_pairs(data, stencil, size, settings.seed, corrector)
        parts = copy.deepcopy({"kernel": self.kernel, "trend": self.trend})
        gp = PPGP(x, y, isotropic=x.shape[1] > FEW_INPUTS, nugget=settings.nugget, **parts)
        if self.final:
            gp.estimate(starts=1 if corrector else 2)
        else:
            fitting.fit(gp, 1, 20, nats=1.0, grid=fitting.QUICK_GRID)
        draws = settings.draws if self.final else "independent"
        source = "given" if data.derivatives is not None else CORRECTED if corrector else "differences"
        return VectorFieldTransition(stencil, gp.condition(), data.layout.dt or 1.0, source, settings.seed, draws)

    def fit(self, data: Trajectories, parent: Process | None) -> VectorFieldTransition:
        field = self._fit_field(data)
        return field.with_step_error(data) if field.draws == "function" else field

    def _fit_field(self, data: Trajectories) -> VectorFieldTransition:
        """Fit the field, and correct differenced derivatives until its steps reproduce the data."""
        stencil = Stencil.of(data, self.offsets)
        first = self._regression(data, stencil, None)
        if data.derivatives is not None or not self.final:
            return first
        rows = thin_to(data.origins(1), max(50, 4000 // len(stencil.index)))
        scale = nonzero(moments(data.states)[1])
        # Adding a step's defect to its derivative is Gauss-Newton with the integrator's Jacobian taken as one.
        return descend_greedily(
            first,
            lambda field: float((field.defects(data, rows) / scale).norm()),
            lambda field: [self._regression(data, stencil, field)],
            CORRECTIONS,
            0.2,
        )[0]

    def variants(self, data: Trajectories, fitted: Process) -> Iterator[Candidate]:
        assert isinstance(fitted, VectorFieldTransition)
        pairs, inputs = fitted.gp.x.shape
        if self.settings.trend == "auto":
            yield from (replace(self, trend=t) for t in ("linear", "quadratic") if 4 * num_terms(t, inputs) <= pairs)
        if self.settings.kernel == "auto":
            yield replace(self, kernel="squared_exponential")

    def finals(self) -> list[Candidate]:
        return [replace(self, final=True)]
