"""Sparse equations through the noise model.

About the current states and weights, the Kalman filter turns the model into a regression on the coefficients, with
the states integrated out; see `flows.learning`. Each pass searches that regression's subsets, and moves to the
likeliest. No derivative is ever estimated from the noisy rows.
"""

import math
from contextlib import suppress
from dataclasses import dataclass, replace
from typing import NamedTuple

import torch
from torch import Tensor

from ...flows import learning
from ...flows.learning import Estimate, NoiseCheck, Observations
from ...inference import kalman
from ...support.errors import NumericalError
from .library import Library
from .posterior import SparsePosterior
from .subsets import SpikeAndSlab, Subset


class SparseEstimate(NamedTuple):
    """An `Estimate` at the likeliest subset, and the regression whose subsets were searched."""

    fit: Estimate
    subset: Subset
    regression: SpikeAndSlab

    def posterior(self) -> SparsePosterior:
        """Over the likeliest subsets."""
        self.regression.explore(self.subset, WINDOW_STEPS)
        return SparsePosterior.of(self.regression.window(), len(self.fit.field.vector)).to(self.fit.states.device)


WINDOW_STEPS = 100


@dataclass(frozen=True, eq=False)
class SparseFit:
    """The fit of one library to some rows.

    Attributes:
        fixed_measurement: the measurement noise is known.
        largest: see `SpikeAndSlab`.
        patience: see `SpikeAndSlab.explore`.
        least_measurement, least_process: no standard deviation of a noise is lower. Rounding and the integrator's own
            error would otherwise call for terms.
        least_share: nor is the process noise's lower than this share of the measurement noise's.
        hopeless_share: equations whose process noise is this many times the measurement noise cannot be exact.
    """

    library: Library
    data: Observations
    fixed_measurement: bool = False
    largest: float = math.inf
    patience: int = 15
    least_measurement: float = 1e-5
    least_process: float = 1e-6
    least_share: float = 1e-3
    hopeless_share: float = 3.0

    def floor_variances(self, noise: Tensor) -> Tensor:
        """Variances (2, state) within their floors."""
        measurement = noise[1].clamp_min(self.least_measurement**2)
        least = (self.least_share**2 * measurement).clamp_min(self.least_process**2)
        return torch.stack([noise[0].maximum(least), measurement])

    def _starts(self, subset: Subset | None) -> list[Subset]:
        """No term; all but the ordinary ones; and the last subset, with each equation in turn emptied or filled."""
        terms, states = self.library.units.shape
        everything = tuple(range((terms - len(self.library.families)) * states))
        if subset is None:
            return [(), everything]
        emptied = [tuple(k for k in subset if k % states != state) for state in range(states)]
        filled = [tuple(sorted({*everything[state::states], *subset})) for state in range(states)]
        return [subset, *emptied, *filled]

    def step(self, fit: Estimate, subset: Subset | None, *, widely: bool) -> tuple[SparseEstimate, NoiseCheck]:
        """Make one pass, and say what it shows of the noise.

        Args:
            widely: search from several starts, and not only from the last subset.
        """
        transitions = learning.linearised_steps(fit, self.data)
        observations = learning.observed_departures(fit, self.data)
        filtered = kalman.filter_all(transitions, observations)
        if not filtered.white.isfinite().all():
            raise NumericalError("The equations diverge within one step.")
        triangle = torch.linalg.qr(filtered.white.flatten(0, 1), mode="r").R
        design = triangle[:, :-1]
        target = design @ (fit.field.weights - self.library.offset).flatten() - triangle[:, -1]
        log_odds = self.library.log_odds.repeat_interleave(fit.states.shape[1])
        x, y, odds = (part.cpu().numpy() for part in (self.library.design(design), target, log_odds))
        regression = SpikeAndSlab(x, y, odds, self.largest)
        best = regression.best(self._starts(subset) if widely or subset is None else [subset], self.patience)

        mean, root = SparsePosterior.of([best], len(log_odds)).to(target.device).likeliest()
        field = fit.field.changed(weights=self.library.weights(mean))
        root = self.library.changes(root.mT).mT
        smoothed = learning.smooth_after_step(
            field.vector - fit.field.vector, root, transitions, observations, filtered
        )[0]
        evidence = best.score - float(filtered.updates.half_log_det().sum()) + fit.by_row.evidence
        fit = replace(fit, field=field, states=fit.states + smoothed.states.mean[..., 0], root=root, evidence=evidence)
        check = learning.check_noise(fit.states, self.data, transitions, observations, smoothed)
        return SparseEstimate(fit, best.subset, regression), check

    def iterate_to_convergence(
        self, fit: Estimate, subset: Subset | None, passes: int, *, adapt: bool = True
    ) -> SparseEstimate:
        """The best pass that kept its subset, since only there can the linearisation be trusted; or else the last."""
        kept: list[SparseEstimate] = []
        found = None
        adaptation = learning.NoiseAdaptation(self.data, fixed_measurement=self.fixed_measurement)
        with suppress(NumericalError):
            for number in range(passes):
                before = fit.evidence
                found, check = self.step(fit, subset, widely=adapt and number % 3 == 1)
                kept += [found] if found.subset == subset else []
                if found.subset == subset and abs(found.fit.evidence - before) < 0.3 and number >= 4 * adapt:
                    break
                subset = found.subset
                if adapt:
                    fit = adaptation.adapt(found.fit, check, number)
                    fit = replace(fit, noise=self.floor_variances(fit.noise))
                else:
                    fit = learning.distrust_outliers(found.fit, self.data, check)
        if found is None:
            raise NumericalError("The equations diverge within one step. Lower the degree, or sample more finely.")
        return max(kept[1:] or kept, key=lambda each: each.fit.evidence, default=found)

    def without_process_noise(self, found: SparseEstimate) -> SparseEstimate | None:
        """The fit in which the equations are exact, if it can be made and has any chance."""
        fit = found.fit
        if (fit.noise[0] > self.hopeless_share**2 * fit.noise[1]).any():
            return None
        least = self.floor_variances(fit.noise * fit.noise.new_tensor([[0.0], [1.0]]))
        try:
            exact = replace(fit, noise=least, evidence=-math.inf, by_row=replace(fit.by_row, shocks=None))
            return self.iterate_to_convergence(exact, found.subset, 6, adapt=False)
        except NumericalError:
            return None
