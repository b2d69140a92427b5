"""The candidate that is one local rule for a whole field."""

import math
from collections.abc import Iterator
from dataclasses import dataclass, replace

import torch
from torch import Tensor, nn
from torch.nn.functional import pad

from ...core.process import Process
from ...data.gaps import interpolate_gaps
from ...data.grids import conserved_channels
from ...data.trajectories import Trajectories, moments, nonzero, thin_to
from ...gp.features import Features, Monomials
from ...gp.kernels import fixed_inputs
from ...gp.regression import affine_fit
from ...selection.candidate import Candidate
from ...support.errors import InputError
from ...support.polynomial import monomial_index
from .cases import PASS_VALUES, steps_for, stretches
from .fitting import CENTRES, LocalRegression
from .process import LocalRule, LocalTransition, Patches
from .stability import most_energy, roughens

RADII = {1: (1, 2, 3, 4, 6, 8, 12), 2: (1, 2, 3), 3: (1, 2)}


@dataclass(frozen=True)
class RuleTuning:
    """The terms of a local rule, its filter and its jitter.

    The values were set by trial, on the series of docs/results.md.

    Attributes:
        gains: of the filter, in the order that they are tried.
        quadratic_inputs: a flow has the products of so many of the nearest inputs.
        substeps: a flow's Runge-Kutta steps in a row.
        noisy_rounds: how often the filter and the weights are fitted in turn.
        jitter_factor, most_jitter: the jitter of an unstable rule grows by this factor, up to this limit.
    """

    gains: tuple[float, ...] = (1.0, 0.7, 0.45, 0.25, 0.12)
    quadratic_inputs: int = 12
    substeps: int = 2
    noisy_rounds: int = 4
    jitter_factor: float = 3.0
    most_jitter: float = 0.05


RULES = RuleTuning()


@dataclass(frozen=True)
class Local(LocalRegression, Candidate):
    """One design of a `LocalTransition`.

    Attributes:
        radii: those that its variants may have.
        jitter: noise on the training inputs, in standard deviations. Clean data never shows that short waves decay.
        noisy: whether the observations may have noise.
    """

    radii: tuple[int, ...] = ()
    jitter: float = 1e-3
    noisy: bool = True

    takes_gaps = True

    @property
    def family(self) -> str:
        return "local flow" if self.flow else "local map"

    @property
    def name(self) -> str:
        jitter = "" if self.centres == CENTRES else f", jitter {self.jitter:g}"
        size = "" if self.flow else f", {self.centres} centres{jitter}"
        return f"{self.family}: radius {self.radius}{size}"

    def search_cost(self, data: Trajectories) -> float:
        return 3.0

    def inputs(self, data: Trajectories) -> int:
        """How many values a site reads."""
        patches = Patches(data.layout, self.radius, self.periodic)
        channels = data.states.shape[1] // len(patches.index)
        return patches.index.shape[1] * channels + patches.edge.shape[1] + data.controls.shape[1]

    def _monomials(self, inputs: int, channels: int, device: torch.device) -> Monomials:
        """All inputs alone. A flow also has a few inputs in pairs, and a site's own channels in threes."""
        if not self.flow:
            return Monomials.up_to(1, inputs, device)
        orders = (inputs, 1), (min(inputs, RULES.quadratic_inputs), 2), (channels, 3)
        parts = [pad(monomial_index(count, degree, device), (0, 0, 3 - degree, 0)) for count, degree in orders]
        return Monomials(inputs, torch.cat(parts, 1).unique(dim=1))

    def _blank(self, data: Trajectories) -> LocalTransition:
        """The standardisation and the polynomial, with zero weights."""
        patches = Patches(data.layout, self.radius, self.periodic).to(data.states.device)
        channels = data.states.shape[1] // len(patches.index)
        driven = bool(data.controls.shape[1])
        centre, scale = moments(thin_to(data.states, 500).reshape(-1, channels))
        values = data.states.reshape(-1, channels)
        lowest = (values.nan_to_num(math.inf).amin(0) - centre) / nonzero(scale)
        highest = (values.nan_to_num(-math.inf).amax(0) - centre) / nonzero(scale)
        box = LocalTransition.escapes.box(lowest, highest, free=driven)
        if driven:
            centre, scale = (torch.cat(pair) for pair in zip((centre, scale), moments(data.controls), strict=True))

        features = Features(self._monomials(self.inputs(data), channels, box.device))
        rule = LocalRule(patches, features, RULES.substeps * self.flow, conserved_channels(data, channels))
        weights = box.new_zeros(features.size, channels)
        posterior = weights, weights[:, :0], box.new_ones(features.size)
        model = LocalTransition(
            rule, centre, nonzero(scale), box, *posterior, box.new_ones(channels), jitter=self.jitter
        )
        return model if driven else model.changed(most_energy=most_energy(model, data))

    def _fit_filter_gain(self, model: LocalTransition, data: Trajectories) -> LocalTransition:
        """Find the filter that makes the one-step errors least. If its gain is 1, the observations are exact."""
        y, controls = stretches(model, data, 30, PASS_VALUES // 12)
        late = slice(y.shape[1] // 2, None)

        def errors(model: LocalTransition, gain: float) -> Tensor:
            return model.filter_stretches(y, controls, gain)[1][:, late].flatten(0, 1)

        def size(errors: Tensor) -> float:
            return float(errors.square().nanmean())

        found = errors(model, model.gain)
        if model.gain < 1:
            known = found.nan_to_num()
            spreading = affine_fit(
                model.neighbour_errors(known).flatten(0, 1) / known.std(), known.flatten(0, 1) / known.std(), 1e-2
            )[0][1:]
            trial = model.changed(spreading=spreading)
            shared = errors(trial, model.gain)
            if size(shared) < size(found):
                model = trial
                found = shared
        for gain in RULES.gains[RULES.gains.index(model.gain) + 1 :]:
            lower = errors(model, gain)
            if not size(lower) < 0.98 * size(found):
                break
            model = model.changed(gain=gain)
            found = lower
        return model

    def fit(self, data: Trajectories, parent: Process | None) -> LocalTransition:
        model = self._regress(self._blank(data), interpolate_gaps(data), prior=True)
        for number in range(RULES.noisy_rounds if self.noisy else data.has_gaps):
            model = self._fit_filter_gain(model, data) if self.noisy else model
            if model.gain == 1 and (not data.has_gaps or number == 2):
                break
            model = self._regress(model, data, prior=number % 2 == 1)
        return self._add_stabilising_jitter(model, data) if self.centres == CENTRES and model.gain == 1 else model

    def _add_stabilising_jitter(self, model: LocalTransition, data: Trajectories) -> LocalTransition:
        """Find the least jitter under which short waves do not grow in a long run, if there is one."""
        trial = model
        while roughens(trial, data, self.seed):
            jitter = trial.jitter * RULES.jitter_factor
            if jitter > RULES.most_jitter:
                return model
            trial = self._regress(trial.changed(jitter=jitter), data)
        return trial

    def refit_transition(self, fitted: Process, data: Trajectories) -> Process:
        assert isinstance(fitted, LocalTransition)
        return self.refit_weights(fitted, data)

    def wraps(self, data: Trajectories) -> tuple[bool, ...]:
        """Which axes are periodic: those on whose edges a rule that was learned away from them does better so.

        This rule must have closed edges.
        """
        model = self._blank(data)
        whole = interpolate_gaps(data)
        steps = steps_for(model, whole)
        try:
            model = self._regress(model, whole, prior=True, inner=True)
        except InputError:  # too few sites are away from the edges
            return self.periodic
        x, control, ahead = (thin_to(part, max(4, 10_000 // steps.x.shape[1])) for part in steps)

        def error(periodic: tuple[bool, ...]) -> float:
            patches = Patches(data.layout, self.radius, periodic, True).to(x.device)
            patches.edge.zero_()
            return float(
                (model.changed(rule=model.rule.changed(patches=patches)).advance(x, control) - ahead).abs().mean()
            )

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
                replace(self, jitter=jitter)
                for jitter in (self.jitter / 10, self.jitter * 10)
                if 1e-5 < jitter < RULES.most_jitter
            )

    def finals(self) -> list[Candidate]:
        return [self if self.flow else replace(self, centres=CENTRES)]


def _with_user_kernel(rule: Local, data: Trajectories, kernel: nn.Module) -> Local:
    """A kernel with a lengthscale for each input leaves only the radius that gives it so many."""
    wanted = fixed_inputs(kernel)
    if wanted is None:
        return replace(rule, kernel=kernel)
    counts = {radius: replace(rule, radius=radius).inputs(data) for radius in rule.radii}
    for radius, count in counts.items():
        if count == wanted:
            return replace(rule, kernel=kernel, radius=radius, radii=(radius,))
    raise InputError(f"The kernel has {wanted} lengthscales, and the inputs by radius are {counts}. Match one.")


def local_seeds(
    data: Trajectories,
    radius: int | str = "auto",
    periodic: tuple[bool, ...] | str = "auto",
    target: str = "auto",
    noisy: bool = True,
    seed: int = 0,
    kernel: nn.Module | None = None,
) -> list[Candidate]:
    """The first rules to try on data that has a grid."""
    assert data.layout.grid is not None
    axes = len(data.layout.grid)
    radii = tuple(r for r in RADII[axes] if 2 * r < max(3, *data.layout.grid)) if isinstance(radius, str) else (radius,)
    first = Local(min(radii, key=lambda r: abs(r - 4 / axes)), (False,) * axes, radii=radii, noisy=noisy, seed=seed)
    first = replace(first, periodic=first.wraps(data) if isinstance(periodic, str) else periodic)
    flow = replace(first, flow=True, radius=min(radii, key=lambda r: abs(r - 2 / axes)))
    if kernel is not None:
        return [_with_user_kernel(first, data, kernel)]
    return [*[first] * (target != "flow"), *[flow] * (target != "increment")]
