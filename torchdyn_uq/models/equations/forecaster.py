"""The forecaster that finds sparse equations."""

import math
from collections.abc import Sequence
from contextlib import suppress
from typing import TYPE_CHECKING

import pandas as pd
import torch
from torch import nn

from ...core.process import Process
from ...data.character import smoothness
from ...data.gaps import interpolate_gaps
from ...data.noise_levels import check_noise, noise_for
from ...data.trajectories import Trajectories
from ...flows.latent import MOST_WEIGHTS
from ...forecasting.forecaster import Forecaster
from ...forecasting.record import record_of
from ...gp.encoding import Encoding
from ...support.checks import choice, count, probability
from ...support.errors import InputError, NumericalError, warn
from .candidates import Equations
from .library import Terms, check_terms, features_for
from .process import SparseTransition
from .reporting import Report

if TYPE_CHECKING:
    import sympy

FEWEST_STEPS = 8
#: A map replaces a flow only if it gains this many nats of evidence. For slow dynamics the two are nearly the same.
MAP_EVIDENCE = 10.0


class EquationForecaster(Forecaster, tag="equation_forecaster"):
    """Sparse equations, with an interval and a probability of inclusion for each term.

        dx/dt = Σ θ[k] term[k](x, u),  or  x[t+1] = Σ θ[k] term[k](x[t], u[t]);    y[t] = x[t] + measurement noise

    Each coefficient has a spike-and-slab prior. The noise-free states are integrated out, so no derivative is estimated
    from the rows, and the intervals account for their noise. Every variable of the system must be a column. `fit` warns
    if the terms cannot explain the data, or if some of them cannot be told apart.

    Args:
        degree: the terms are all products of the columns and the controls, up to this degree.
        terms: a dict of further terms by name. Each is a torch function of x, (point, column), or of x and the controls
            u, in your units. It returns (point,). Load such a model with `load(path, terms=...)`.
        dynamics: "flow" for a time derivative, or "map" for the next state. "auto" takes a flow unless a map has far
            better evidence.
        functions: whether sines, saturations, ratios, exponentials and logs are tried where the others do not suffice.
        measurement_noise: its standard deviation in the data's units, as one number or one for each column; or "auto".
        calibrate, seed: as for `GPForecaster`. Calibration acts on the forecasts, and not on the coefficients.

    Examples:
        >>> x = [0.3]
        >>> for _ in range(80):
        ...     x.append(3.8 * x[-1] * (1 - x[-1]))
        >>> model = uq.EquationForecaster(degree=2, dynamics="map", calibrate=False).fit(torch.tensor(x))
        >>> table = model.coefficients()
        >>> table.loc[table["inclusion"] > 0.5, "mean"].round(2).tolist()
        [3.8, -3.8]
    """

    takes_gaps = takes_uneven = _keeps_counts = True
    terms: Terms | None

    def __init__(
        self,
        degree: int = 3,
        terms: Terms | None = None,
        *,
        dynamics: str = "auto",
        functions: bool = True,
        measurement_noise: float | Sequence[float] | str = "auto",
        calibrate: bool = True,
        seed: int = 0,
    ) -> None:
        super().__init__(calibrate=calibrate, seed=seed)
        self.degree = count("degree", degree)
        self.dynamics = choice("dynamics", dynamics, ["auto", "flow", "map"])
        self.functions = bool(functions)
        self.measurement_noise = check_noise("measurement_noise", measurement_noise, ["auto"])
        self.keep_templates(terms=check_terms(terms))

    def _searched_degree(self, data: Trajectories) -> int:
        """Return the degree. The default of 3 gives way to 2, if only that has few enough coefficients."""
        width = data.states.shape[1]

        def count_terms(degree: int) -> int:
            return math.comb(width + data.layout.num_controls + degree, degree) + len(self.terms or ())

        if count_terms(self.degree) * width <= MOST_WEIGHTS:
            return self.degree
        problem = (
            f"{width} equations of {count_terms(self.degree):,} terms are too many: at most {MOST_WEIGHTS} "
            "coefficients are searched."
        )
        if self.degree != 3 or count_terms(2) * width > MOST_WEIGHTS:
            raise InputError(f"{problem} Lower degree, or reduce the columns with PODForecaster.")
        warn(f"{problem} So only terms up to degree 2 are tried. Set degree=2 if that is what you want.")
        return 2

    def _check(self, data: Trajectories) -> None:
        if len(data) - len(data.lengths) < FEWEST_STEPS:
            raise InputError(f"Too few rows: equations need {FEWEST_STEPS} steps. Arrays are (time, state).")
        if data.layout.timed and self.dynamics == "map":
            raise InputError("The time stamps are uneven, which needs a flow. Drop dynamics='map'.")

    def _fit_flow_or_map(self, data: Trajectories) -> SparseTransition:
        """The flow, the map, or the one with the better evidence. An exact flow through smooth rows settles it."""
        noise = (
            None if self.measurement_noise == "auto" else noise_for("measurement_noise", self.measurement_noise, data)
        )

        degree = self._searched_degree(data)

        def fitted(flow: bool, functions: bool = self.functions) -> tuple[SparseTransition, float]:
            model, evidence = Equations(degree, flow, self.terms, noise, functions).fit_with_evidence(data)
            return model, evidence + MAP_EVIDENCE * flow

        if self.dynamics != "auto" or data.layout.timed:
            return fitted(self.dynamics != "map")[0]
        found: list[tuple[SparseTransition, float]] = []
        for flow in (True, False):
            with suppress(NumericalError):  # the other form may do
                is_explained = bool(found) and not found[0][0].noisy
                found.append(fitted(flow, self.functions and not is_explained))
                if not found[0][0].noisy and not smoothness(data).max() < 0.7:
                    break
        if not found:
            raise NumericalError("No equations could be fitted: they diverge within one step. Lower the degree.")
        return max(found, key=lambda each: each[1])[0]

    def _is_quicker_on_cpu(self, data: Trajectories) -> bool:
        """It takes a few thousand rows at the most, of a few columns."""
        return True

    def _runs_on_cpu(self, data: Trajectories) -> bool:
        """The user's terms are tried there, since they may hold tensors on a device."""
        rows = interpolate_gaps(data.select((0, FEWEST_STEPS)).to("cpu"))
        z = torch.cat([rows.states, rows.controls[:, : data.layout.num_controls]], 1)
        with suppress(Exception):
            features_for(z, 1, self.terms, Encoding.of(rows), rows.states.shape[1])
            return not any(isinstance(term, nn.Module) for term in (self.terms or {}).values())
        return False

    def fit_transition(self, data: Trajectories) -> Process:
        """Find the terms, and say what is in doubt."""
        self._check(data)
        model = self._fit_flow_or_map(data)
        report = Report(model, data.layout)
        if len(set(report.terms)) < len(report.terms):
            raise InputError("Two terms have the same name. Rename your own term, or the column.")
        for doubt in report.doubts():
            warn(doubt)
        return model

    def _report(self) -> Report:
        return Report(self._fitted_as(SparseTransition), record_of(self).layout)

    def coefficients(self, level: float = 0.95) -> pd.DataFrame:
        """Tabulate the coefficients.

        They are in your units, and for a flow in each unit of time. They average over which terms take part, so an
        interval ends at zero where a term may be absent. Terms are named as in PySINDy, such as "1" and "x0^2 x1".

        Returns:
            A row for each (variable, term), with its `mean`, `lower`, `upper` and probability of `inclusion`.
        """
        return self._report().table(probability("level", level))

    def equations(self) -> str:
        """Write out the likeliest equations.

        Returns:
            One equation to a line. Each coefficient is rounded to the first digit that is in doubt.
        """
        return self._report().text()

    def to_sympy(self) -> dict[str, "sympy.Expr"]:
        """Hand the likeliest equations to SymPy.

        A term of your own is a symbol, unless it is one of SymPy's functions of a column and is named so: "sin(x0)".

        Returns:
            Their right-hand sides, by variable.
        """
        return self._report().expressions()

    def summary(self) -> str:
        """`choices` and the equations, as text."""
        return "\n".join([super().summary(), *(f"  {line}" for line in self.equations().splitlines())])
