"""The candidate that is one local rule for a whole field."""

import math
from collections.abc import Iterator
from dataclasses import dataclass, replace

import torch
from torch import Tensor

from ..core.process import Process
from ..data.gaps import interpolated
from ..data.grids import offsets_within
from ..data.trajectories import Trajectories, evenly, moments, nonzero
from ..dynamics.learning import descend
from ..dynamics.local import LocalTransition, Patches, Rule
from ..dynamics.local_cases import PASS_VALUES, Cases, Steps, some_of, steps_for, stretches
from ..dynamics.subspace import least_squares
from ..gp.vector_field import whitening_of
from ..linear import ridge
from ..selection.candidate import Candidate
from ..support.errors import InputError
from ..support.polynomial import monomial_index
from ..support.random import RandomSource, derived_seed

RADII = {1: (1, 2, 3, 4, 6, 8, 12), 2: (1, 2, 3)}
#: Centres, and patches for each, while screening and in the end.
SCREEN_CENTRES = 200
CENTRES = 700
CASES = 30
#: Those of a filtered run are much alike, so any rule needs many.
FILTERED_CASES = 32_000
#: Lengthscales over the patches' spread, each with how fast a neighbour's say in a distance falls off.
SHAPES = ((1.0, 0.0), (2.5, 0.0), (1.5, 1.5), (4.0, 1.5))
GAINS = (1.0, 0.7, 0.45, 0.25, 0.12)
QUADRATIC_INPUTS = 12
SUBSTEPS = 2
NOISY_ROUNDS = 4


@dataclass(frozen=True)
class Local(Candidate):
    """
    Attributes:
        radii: those that its variants may have.
        flow: the rule is a polynomial vector field, not a GP on the step.
        jitter: noise on the training inputs, in standard deviations. Clean data never shows that short waves decay.
        noisy: whether the observations may have noise.
    """

    radius: int
    radii: tuple[int, ...]
    periodic: tuple[bool, ...]
    flow: bool = False
    jitter: float = 1e-3
    noisy: bool = True
    centres: int = SCREEN_CENTRES
    seed: int = 0

    takes_gaps = True

    @property
    def family(self) -> str:
        return "local flow" if self.flow else "local map"

    @property
    def name(self) -> str:
        size = "" if self.flow else f", {self.centres} centres, jitter {self.jitter:g}"
        return f"{self.family}: radius {self.radius}{size}"

    def cost(self, data: Trajectories) -> float:
        return 3.0

    def _known(self, model: LocalTransition, steps: Steps, inner: bool = False) -> tuple[Tensor, Tensor]:
        """Random rows and sites at which a step is known; with `inner`, away from any edge."""
        known = ~(steps.x.isnan().any(2)[:, model.patches.index].any(2) | steps.ahead.isnan().any(2))
        return some_of(known & (model.patches.edge.sum(1) == 0) if inner else known, CASES * self.centres, self.seed)

    def _cases(self, model: LocalTransition, steps: Steps, inner: bool = False) -> Cases:
        """Inputs and increments. A flow's inputs are midpoints."""
        rows, sites = self._known(model, steps, inner)
        if self.flow:
            x = (steps.x + torch.where(steps.ahead.isnan(), steps.x, steps.ahead)) / 2
        else:
            x = steps.x + self.jitter * RandomSource(derived_seed(self.seed, "jitter"), rows.device).normal(
                steps.x.shape
            )
        increments = steps.ahead - (steps.x if self.flow else x)
        return Cases(model.patches.at(x, steps.control, rows, sites)[:, None], increments[rows, sites, None])

    def _blank(self, data: Trajectories) -> LocalTransition:
        """The standardisation and the polynomial, with zero weights."""
        patches = Patches(data.layout, self.radius, self.periodic).to(data.states.device)
        channels = data.states.shape[1] // len(patches.index)
        values = evenly(data.states, 500).reshape(-1, channels)
        centre, scale = (
            (torch.cat(pair) for pair in zip(moments(values), moments(data.controls), strict=True))
            if data.controls.shape[1]
            else moments(values)
        )
        fields = data.states.reshape(-1, channels)
        ends = (
            torch.stack([fields.nan_to_num(math.inf).amin(0), fields.nan_to_num(-math.inf).amax(0)]) - centre[:channels]
        ) / nonzero(scale[:channels])
        box = ends + ends.new_tensor([[-1], [1]]) * (ends[1] - ends[0]) * (3 if data.controls.shape[1] else 0.3)
        inputs = patches.index.shape[1] * channels + patches.edge.shape[1] + data.controls.shape[1]
        factors = monomial_index(inputs, 1, box.device)
        if self.flow:  # all inputs alone, few inputs in pairs, and a site's own channels in threes
            parts = [
                factors,
                monomial_index(min(inputs, QUADRATIC_INPUTS), 2, box.device),
                monomial_index(channels, 3, box.device),
            ]
            factors = torch.cat([torch.nn.functional.pad(part, (0, 0, 3 - len(part), 0)) for part in parts], 1).unique(
                dim=1
            )
        rule = Rule(factors, box.new_ones(inputs), box.new_zeros(0, inputs), box.new_zeros(0, 0))
        terms = factors.shape[1]
        weights = box.new_zeros(terms, channels)
        error = box.new_ones(channels)
        given = patches, rule, centre, nonzero(scale), box, weights, weights[:, :0], box.new_ones(terms)
        return LocalTransition(*given, SUBSTEPS * self.flow, error, jitter=self.jitter)

    def _with_kernel(self, model: LocalTransition, inputs: Tensor, size: int, shape: tuple[float, float]) -> Rule:
        distances = offsets_within(self.radius, len(self.periodic)).to(inputs).norm(dim=1)
        say = (1 + distances).pow(-shape[1]).repeat_interleave(model.channels)
        say = torch.nn.functional.pad(say, (0, inputs.shape[1] - len(say)), value=1.0)
        stretch = say / (shape[0] * (inputs * say).var(0).sum().sqrt().clamp_min(1e-9))
        centres = inputs[: min(size, len(inputs) // 4)] * stretch
        whitening = whitening_of(model.rule.kernel.forward(centres, centres), 1e-13)
        return Rule(model.rule.factors, stretch, centres, whitening)

    def _with_prior(self, model: LocalTransition, cases: Cases) -> LocalTransition:
        """With the kernel's shape and the weights' prior variances that have the best evidence."""

        def tried(rule: Rule, most: int) -> tuple[Tensor, Tensor]:
            features, y = cases.regression(rule, most)
            groups = torch.arange(features.shape[2], device=y.device).clamp_max(rule.factors.shape[1])
            return ridge.by_evidence(
                features, y, groups if self.flow else groups // rule.factors.shape[1], 12 if self.flow else 4
            )

        inputs = cases.inputs.flatten(0, 1)
        rule = model.rule
        inputs = inputs[RandomSource(self.seed, inputs.device).permutation(len(inputs))]
        if not self.flow:
            shape = max(
                SHAPES, key=lambda each: float(tried(self._with_kernel(model, inputs, SCREEN_CENTRES, each), 3000)[1])
            )
            rule = self._with_kernel(model, inputs, self.centres, shape)
        return model.changed(rule=rule, prior=tried(rule, 8 * self.centres + 3000)[0][0])

    def _solved(self, model: LocalTransition, cases: Cases) -> LocalTransition:
        features, y = cases.regression(model.rule)
        weights, root = (part[0] for part in ridge.solve(features.mT @ features, features.mT @ y, model.prior[None]))
        return model.changed(weights=weights, root=root, error=(y - features @ weights)[0].square().mean(0).sqrt())

    def _refitted(
        self, model: LocalTransition, data: Trajectories, *, prior: bool = False, inner: bool = False
    ) -> LocalTransition:
        """With new weights, and with a new `prior` if that is asked for."""
        if model.gain < 1:
            steps = None
            cases = Cases.filtered(model, data, FILTERED_CASES, self.seed)
        else:
            steps = steps_for(model, data)
            cases = self._cases(model, steps, inner)
        solved = self._solved(self._with_prior(model, cases) if prior else model, cases)
        if not self.flow or steps is None:
            return solved
        return self._corrected(solved.changed(weights=model.weights) if model.weights.any() else solved, steps)

    def _corrected(self, model: LocalTransition, steps: Steps) -> LocalTransition:
        """A flow whose weights are corrected until its integrator reproduces the steps."""
        few = Steps(*(evenly(part, max(8, 2 * CASES * self.centres // steps.x.shape[1])) for part in steps))

        def defects(model: LocalTransition) -> Tensor:
            return few.ahead - model.advance(few.x.nan_to_num(), few.control) + 0 * few.x

        def corrected(model: LocalTransition) -> list[LocalTransition]:
            missed = defects(model)
            rows, sites = self._known(model, few._replace(ahead=missed))
            middle = few.x + (few.ahead - missed - few.x).nan_to_num() / 2
            local = model.rule.features(model.patches.at(middle, few.control, rows, sites))
            aim = local @ model.weights + missed[rows, sites]
            return [
                model.changed(
                    weights=ridge.solve(
                        (local.mT @ local)[None], (local.mT @ aim)[None], model.prior[None].clamp_min(1)
                    ).weights[0]
                )
            ]

        model = descend(model, lambda each: float(defects(each).square().nanmean()), corrected, 12, 0.05)[0]
        return model.changed(error=defects(model).flatten(0, 1).square().nanmean(0).sqrt())

    def _with_filter(self, model: LocalTransition, data: Trajectories) -> LocalTransition:
        """With the filter that makes the one-step errors least. If its gain is 1, the observations are exact."""
        y, controls = stretches(model, data, 30, PASS_VALUES // 12)
        late = slice(y.shape[1] // 2, None)

        def errors(model: LocalTransition, gain: float) -> Tensor:
            return model.filtered(y, controls, gain)[1][:, late].flatten(0, 1)

        def size(errors: Tensor) -> float:
            return float(errors.square().nanmean())

        found = errors(model, model.gain)
        if model.gain < 1:
            known = found.nan_to_num()
            spreading = least_squares(
                model.neighbouring(known).flatten(0, 1) / known.std(), known.flatten(0, 1) / known.std(), 1e-2
            )[0][1:]
            trial = model.changed(spreading=spreading)
            shared = errors(trial, model.gain)
            if size(shared) < size(found):
                model = trial
                found = shared
        for gain in GAINS[GAINS.index(model.gain) + 1 :]:
            lower = errors(model, gain)
            if not size(lower) < 0.98 * size(found):
                break
            model = model.changed(gain=gain)
            found = lower
        return model

    def fit(self, data: Trajectories, parent: Process | None) -> LocalTransition:
        model = self._refitted(self._blank(data), interpolated(data), prior=True)
        for number in range(NOISY_ROUNDS if self.noisy else data.has_gaps):
            model = self._with_filter(model, data) if self.noisy else model
            if model.gain == 1 and (not data.has_gaps or number == 2):
                break
            model = self._refitted(model, data, prior=number % 2 == 1)
        return model

    def refit(self, fitted: Process, data: Trajectories) -> Process:
        assert isinstance(fitted, LocalTransition)
        return self._refitted(fitted, data).changed(error=fitted.error)

    def wraps(self, data: Trajectories) -> tuple[bool, ...]:
        """Which axes are periodic: those on whose edges a rule that was learned away from them does better so.

        This rule must have closed edges.
        """
        model = self._blank(data)
        whole = interpolated(data)
        steps = steps_for(model, whole)
        try:
            model = self._refitted(model, whole, prior=True, inner=True)
        except InputError:  # too few sites are away from the edges
            return self.periodic
        x, control, ahead = (evenly(part, max(4, 10_000 // steps.x.shape[1])) for part in steps)

        def error(periodic: tuple[bool, ...]) -> float:
            patches = Patches(data.layout, self.radius, periodic, True).to(x.device)
            patches.edge.zero_()
            return float((model.changed(patches=patches).advance(x, control) - ahead).abs().mean())

        plain = error(self.periodic)
        axes = range(len(self.periodic))
        return tuple(error(tuple(k == axis for k in axes)) < plain for axis in axes)

    def variants(self, data: Trajectories, fitted: Process) -> Iterator[Candidate]:
        assert isinstance(fitted, LocalTransition)
        rung = self.radii.index(self.radius)
        yield from (
            replace(self, radius=r) for r in (*self.radii[rung + 1 : rung + 2], *self.radii[max(0, rung - 1) : rung])
        )
        if not self.flow and fitted.gain == 1:
            yield from (
                replace(self, jitter=jitter) for jitter in (self.jitter / 10, self.jitter * 10) if 1e-5 < jitter < 0.05
            )

    def finals(self) -> list[Candidate]:
        return [self if self.flow else replace(self, centres=CENTRES)]


def local_seeds(
    data: Trajectories,
    radius: int | str = "auto",
    periodic: tuple[bool, ...] | str = "auto",
    target: str = "auto",
    noisy: bool = True,
    seed: int = 0,
) -> list[Candidate]:
    """The first rules to try on data that has a grid."""
    assert data.layout.grid is not None
    axes = len(data.layout.grid)
    radii = tuple(r for r in RADII[axes] if 2 * r < max(3, *data.layout.grid)) if isinstance(radius, str) else (radius,)
    first = Local(min(radii, key=lambda r: abs(r - 4 / axes)), radii, (False,) * axes, noisy=noisy, seed=seed)
    first = replace(first, periodic=first.wraps(data) if isinstance(periodic, str) else periodic)
    flow = replace(first, flow=True, radius=min(radii, key=lambda r: abs(r - 2 / axes)))
    return [*[first] * (target != "flow"), *[flow] * (target != "increment")]
