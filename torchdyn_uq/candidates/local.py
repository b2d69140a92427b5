"""The candidate that is one local rule for a whole field."""

import math
from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import NamedTuple

import torch
from torch import Tensor

from ..core.process import Process
from ..data.gaps import interpolated
from ..data.grids import offsets_within
from ..data.trajectories import Trajectories, evenly, moments, nonzero
from ..dynamics.learning import descend
from ..dynamics.local import LocalTransition, Patches, Rule
from ..dynamics.subspace import least_squares
from ..gp.field import whitening_of
from ..linear import ridge
from ..selection.candidate import Candidate
from ..support.errors import InputError
from ..support.polynomial import monomial_index
from ..support.random import Draws

RADII = {1: (1, 2, 3, 4, 6, 8, 12), 2: (1, 2, 3)}
#: Centres, and patches for each, while screening and in the end.
SCREEN_CENTRES, CENTRES, CASES = 200, 700, 30
#: Lengthscales over the patches' spread, each with how fast a neighbour's say in a distance falls off.
SHAPES = ((1.0, 0.0), (2.5, 0.0), (1.5, 1.5), (4.0, 1.5))
GAINS = (1.0, 0.7, 0.45, 0.25, 0.12)
QUADRATIC_INPUTS, SUBSTEPS = 12, 2
#: The most site values that are filtered or stepped in one pass.
PASS_VALUES = 150_000


class Steps(NamedTuple):
    """Standardised fields (row, site, channel), their controls, and the observations one step later."""

    x: Tensor
    control: Tensor
    ahead: Tensor


def _stretches(model: LocalTransition, data: Trajectories, length: int, values: int) -> tuple[Tensor, Tensor]:
    """Standardised stretches of the data, (stretch, time, ...), with about this many site values at the most."""
    length = max(2, min(length, max(data.lengths)))
    if not len(ends := data.origins(length, 0, complete=False)):
        raise InputError("Too few rows: a local rule needs at least two in a row. Arrays are (time, ...).")
    wanted = min(-(-len(data) // (length - 1)), values // (length * len(model.patches.index)))
    return model.standard(*data.pasts(evenly(ends, max(2, wanted)), length))


def _steps(model: LocalTransition, data: Trajectories) -> Steps:
    """What the rule is fitted to. Where the observations are noisy or have gaps, its inputs are filtered."""
    rough = model.gain < 1 or (data.has_gaps and bool(model.weights.any()))
    y, controls = _stretches(model, data, 4 * model.memory if rough else 2, PASS_VALUES)
    x, first = (model.filtered(y, controls, model.gain)[0], min(model.memory // 3, y.shape[1] - 2)) if rough else (y, 0)
    return Steps(*(part.flatten(0, 1) for part in (x[:, first:-1], controls[:, first:-1], y[:, first + 1 :])))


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

    def _cases(self, model: LocalTransition, steps: Steps, inner: bool = False) -> tuple[Tensor, Tensor]:
        """Random rows and sites at which a step is known; with `inner`, away from any edge."""
        known = ~(steps.x.isnan().any(2)[:, model.patches.index].any(2) | steps.ahead.isnan().any(2))
        cases = (known & (model.patches.edge.sum(1) == 0) if inner else known).nonzero()
        if len(cases) < 20:
            raise InputError(
                f"Too few rows: only {len(cases)} patches are complete. Give more rows or a smaller radius."
            )
        rows, sites = cases[Draws(self.seed, cases.device).permutation(len(cases))[: CASES * self.centres]].unbind(1)
        return rows, sites

    def _regression(self, model: LocalTransition, steps: Steps, inner: bool = False) -> tuple[Tensor, Tensor]:
        """Inputs and increments. A flow's inputs are midpoints."""
        rows, sites = self._cases(model, steps, inner)
        if self.flow:
            x = (steps.x + torch.where(steps.ahead.isnan(), steps.x, steps.ahead)) / 2
        else:
            x = steps.x + self.jitter * Draws(self.seed + 1, rows.device).normal(steps.x.shape)
        return model.patches.at(x, steps.control, rows, sites), (steps.ahead - (steps.x if self.flow else x))[
            rows, sites
        ]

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
        rule, terms = (
            Rule(factors, box.new_ones(inputs), box.new_zeros(0, inputs), box.new_zeros(0, 0)),
            factors.shape[1],
        )
        weights, error = box.new_zeros(terms, channels), box.new_ones(channels)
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

    def _with_prior(self, model: LocalTransition, steps: Steps, inner: bool = False) -> LocalTransition:
        """With the kernel's shape and the weights' prior variances that have the best evidence."""

        def tried(rule: Rule, cases: int) -> tuple[Tensor, Tensor]:
            features = rule.features(inputs[:cases])[None]
            groups = torch.arange(features.shape[2], device=y.device).clamp_max(rule.factors.shape[1])
            return ridge.by_evidence(
                features, y[None, :cases], groups if self.flow else groups // rule.factors.shape[1], 4
            )

        (inputs, y), rule = self._regression(model, steps, inner), model.rule
        if not self.flow:
            shape = max(
                SHAPES, key=lambda each: float(tried(self._with_kernel(model, inputs, SCREEN_CENTRES, each), 3000)[1])
            )
            rule = self._with_kernel(model, inputs, self.centres, shape)
        return model.changed(rule=rule, prior=tried(rule, 8 * self.centres + 3000)[0][0])

    def _solved(self, model: LocalTransition, steps: Steps, inner: bool = False) -> LocalTransition:
        """With weights. A flow's are then corrected until its integrator reproduces the steps."""
        (inputs, y), known = self._regression(model, steps, inner), model.weights
        features = model.rule.features(inputs)
        weights, root = (
            part[0] for part in ridge.solve((features.mT @ features)[None], (features.mT @ y)[None], model.prior[None])
        )
        model = model.changed(weights=weights, root=root, error=(y - features @ weights).square().mean(0).sqrt())
        if not self.flow:
            return model
        model = model.changed(weights=known) if known.any() else model
        few = Steps(*(evenly(part, max(8, 2 * CASES * self.centres // steps.x.shape[1])) for part in steps))

        def defects(model: LocalTransition) -> Tensor:
            return few.ahead - model.advance(few.x.nan_to_num(), few.control) + 0 * few.x

        def corrected(model: LocalTransition) -> list[LocalTransition]:
            missed = defects(model)
            rows, sites = self._cases(model, few._replace(ahead=missed))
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
        y, controls = _stretches(model, data, 30, PASS_VALUES // 12)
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
            if size(shared := errors(trial := model.changed(spreading=spreading), model.gain)) < size(found):
                model, found = trial, shared
        for gain in GAINS[GAINS.index(model.gain) + 1 :]:
            if not size(lower := errors(model, gain)) < 0.98 * size(found):
                break
            model, found = model.changed(gain=gain), lower
        return model

    def fit(self, data: Trajectories, parent: Process | None) -> LocalTransition:
        model = self._blank(data)
        steps = _steps(model, interpolated(data))
        model = self._solved(self._with_prior(model, steps), steps)
        for number in range(3 if self.noisy else data.has_gaps):
            model = self._with_filter(model, data) if self.noisy else model
            if model.gain == 1 and not data.has_gaps:
                break
            steps = _steps(model, data)
            model = self._solved(self._with_prior(model, steps) if number == 1 else model, steps)
        return model

    def refit(self, fitted: Process, data: Trajectories) -> Process:
        assert isinstance(fitted, LocalTransition)
        return self._solved(fitted, _steps(fitted, data)).changed(error=fitted.error)

    def wraps(self, data: Trajectories) -> tuple[bool, ...]:
        """Which axes are periodic: those on whose edges a rule that was learned away from them does better so.

        This rule must have closed edges.
        """
        steps = _steps(model := self._blank(data), interpolated(data))
        try:
            model = self._solved(self._with_prior(model, steps, True), steps, True)
        except InputError:  # too few sites are away from the edges
            return self.periodic
        x, control, ahead = (evenly(part, max(4, 10_000 // steps.x.shape[1])) for part in steps)

        def error(periodic: tuple[bool, ...]) -> float:
            patches = Patches(data.layout, self.radius, periodic, True).to(x.device)
            patches.edge.zero_()
            return float((model.changed(patches=patches).advance(x, control) - ahead).abs().mean())

        plain, axes = error(self.periodic), range(len(self.periodic))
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
        """The few centres of screening favour a small radius, so twice that is tried too."""
        wider = [radius for radius in self.radii if radius >= 2 * self.radius][:1]
        return [self] if self.flow else [replace(self, centres=CENTRES, radius=r) for r in (self.radius, *wider)]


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
