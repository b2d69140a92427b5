"""The regression that gives a local rule its weights, their prior and its features."""

from __future__ import annotations

from dataclasses import dataclass
from typing import TYPE_CHECKING

import torch
from torch import Tensor, nn
from torch.nn.functional import pad

from ...data.grids import offsets_within
from ...data.trajectories import Trajectories, thin_to
from ...flows.noise_free import descend_greedily
from ...gp import regression
from ...gp.features import Features, KernelFeatures, pilot_gp
from ...support.random import RandomSource, derived_seed
from .cases import Cases, Steps, sample_known_sites, steps_for

if TYPE_CHECKING:
    from .process import LocalTransition

#: Centres, and patches for each, while screening and in the end.
SCREEN_CENTRES = 200
CENTRES = 700
CASES = 30
#: Those of a filtered run are much alike, so any rule needs many.
FILTERED_CASES = 32_000
#: Lengthscales over the patches' spread, each with the power of its distance by which a neighbour's relevance falls.
SHAPES = ((1.0, 0.0), (2.5, 0.0), (1.5, 1.5), (4.0, 1.5))


@dataclass(frozen=True)
class LocalRegression:
    """How a local rule is regressed on the patches of some rows.

    Attributes:
        flow: the rule is a polynomial vector field, not a GP on the step.
        kernel: the user's own, or None.
    """

    radius: int
    periodic: tuple[bool, ...]
    flow: bool = False
    centres: int = SCREEN_CENTRES
    seed: int = 0
    kernel: nn.Module | None = None

    @classmethod
    def of(cls, model: LocalTransition) -> LocalRegression:
        """Recover the design of a fitted rule, as far as a refit needs it."""
        gp = model.features.gp
        centres = max(0 if gp is None else len(gp.centres), SCREEN_CENTRES)
        return cls(model.patches.radius, model.patches.periodic, bool(model.rule.substeps), centres)

    def refit_weights(self, model: LocalTransition, data: Trajectories) -> LocalTransition:
        """Fit new weights to other rows, with all else held."""
        return self._regress(model, data).changed(error=model.error)

    def _known(self, model: LocalTransition, steps: Steps, inner: bool = False) -> tuple[Tensor, Tensor]:
        """Random rows and sites at which a step is known; with `inner`, away from any edge."""
        known = ~(steps.x.isnan().any(2)[:, model.patches.index].any(2) | steps.ahead.isnan().any(2))
        return sample_known_sites(
            known & (model.patches.edge.sum(1) == 0) if inner else known, CASES * self.centres, self.seed
        )

    def _cases(self, model: LocalTransition, steps: Steps, inner: bool = False) -> Cases:
        """Inputs and increments. A flow's inputs are midpoints."""
        rows, sites = self._known(model, steps, inner)
        if self.flow:
            x = (steps.x + torch.where(steps.ahead.isnan(), steps.x, steps.ahead)) / 2
        else:
            x = steps.x + model.jitter * RandomSource(derived_seed(self.seed, "jitter"), rows.device).normal(
                steps.x.shape
            )
        increments = steps.ahead - (steps.x if self.flow else x)
        return Cases(model.patches.at(x, steps.control, rows, sites)[:, None], increments[rows, sites, None])

    def _with_kernel(self, model: LocalTransition, inputs: Tensor, size: int, shape: tuple[float, float]) -> Features:
        """The polynomial and a squared exponential GP, with one of `SHAPES` and the first inputs as its centres."""
        lengthscale, falloff = shape
        distances = offsets_within(self.radius, len(self.periodic)).to(inputs).norm(dim=1)
        relevance = (1 + distances).pow(-falloff).repeat_interleave(model.channels)
        relevance = pad(relevance, (0, inputs.shape[1] - len(relevance)), value=1.0)
        projection = relevance / (lengthscale * (inputs * relevance).var(0).sum().sqrt().clamp_min(1e-9))
        gp = KernelFeatures.at(inputs[: min(size, len(inputs) // 4)], "squared_exponential", projection, 1e-13)
        return Features(model.features.polynomial, gp=gp)

    def _best_prior(self, features: Features, cases: Cases, most: int) -> tuple[Tensor, Tensor]:
        """Find the prior of most evidence: a variance for each monomial of a flow, or two for a map."""
        regressors, y = cases.regression(features, most)
        groups = torch.arange(features.size, device=y.device)
        if self.flow:
            return regression.maximise_evidence(regressors, y, groups, 12)
        return regression.maximise_evidence(regressors, y, (groups >= features.parametric).long(), 4)

    def _features(self, model: LocalTransition, cases: Cases) -> Features:
        """A map's polynomial and GP: with the user's kernel, or with the shape that has the best evidence."""
        inputs = cases.inputs.flatten(0, 1)
        inputs = inputs[RandomSource(self.seed, inputs.device).permutation(len(inputs))]
        if self.kernel is not None:
            known = ~cases.y.isnan().any(2)
            trend = "linear" if int(known.sum()) > 4 * inputs.shape[1] else "constant"
            pilot = pilot_gp(cases.inputs[known], cases.y[known] * (1 - cases.carry), kernel=self.kernel, trend=trend)
            centres = inputs[: min(self.centres, len(inputs) // 4)]
            return Features(model.features.polynomial, gp=KernelFeatures.like(pilot, centres, 1e-13))

        def evidence(shape: tuple[float, float]) -> float:
            return float(self._best_prior(self._with_kernel(model, inputs, SCREEN_CENTRES, shape), cases, 3000)[1])

        return self._with_kernel(model, inputs, self.centres, max(SHAPES, key=evidence))

    def _fit_prior(self, model: LocalTransition, cases: Cases) -> LocalTransition:
        """Choose the features and the weights' prior variances that have the best evidence."""
        features = model.features if self.flow else self._features(model, cases)
        prior = self._best_prior(features, cases, 8 * self.centres + 3000)[0]
        return model.changed(rule=model.rule.changed(features=features), prior=prior)

    def _solve_weights(self, model: LocalTransition, cases: Cases) -> LocalTransition:
        regressors, y = cases.regression(model.features)
        weights, root, _ = regression.regress(regressors, y, model.prior)
        return model.changed(weights=weights, root=root, error=(y - regressors @ weights).square().mean(0).sqrt())

    def _regress(
        self, model: LocalTransition, data: Trajectories, *, prior: bool = False, inner: bool = False
    ) -> LocalTransition:
        """Fit new weights, and a new `prior` if that is asked for."""
        if model.gain < 1:
            steps = None
            cases = Cases.filter_stretches(model, data, FILTERED_CASES, self.seed)
        else:
            steps = steps_for(model, data)
            cases = self._cases(model, steps, inner)
        solved = self._solve_weights(self._fit_prior(model, cases) if prior else model, cases)
        if not self.flow or steps is None:
            return solved
        return self._correct_for_integrator(
            solved.changed(weights=model.weights) if model.weights.any() else solved, steps
        )

    def _correct_for_integrator(self, model: LocalTransition, steps: Steps) -> LocalTransition:
        """Correct a flow's weights until its integrator reproduces the steps."""
        few = Steps(*(thin_to(part, max(8, 2 * CASES * self.centres // steps.x.shape[1])) for part in steps))

        def defects(model: LocalTransition) -> Tensor:
            return few.ahead - model.advance(few.x.nan_to_num(), few.control) + 0 * few.x

        def corrected(model: LocalTransition) -> list[LocalTransition]:
            missed = defects(model)
            rows, sites = self._known(model, few._replace(ahead=missed))
            middle = few.x + (few.ahead - missed - few.x).nan_to_num() / 2
            regressors = model.features(model.patches.at(middle, few.control, rows, sites))
            targets = regressors @ model.weights + missed[rows, sites]
            weights = regression.regress(regressors, targets, model.prior.clamp_min(1), checked=False).mean
            return [model.changed(weights=torch.where(weights.isnan(), model.weights, weights))]

        model = descend_greedily(model, lambda each: float(defects(each).square().nanmean()), corrected, 12, 0.05)[0]
        return model.changed(error=defects(model).flatten(0, 1).square().nanmean(0).sqrt())
