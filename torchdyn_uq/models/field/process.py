"""One local rule, shared by every site of a grid: a polynomial plus a sparse PP-GP on a patch of neighbours."""

from collections.abc import Mapping

import torch
from torch import Tensor

from ...core.drawn_map import DrawnMap, InCoordinates, Standardisation
from ...core.escapes import EscapePolicy, Fence
from ...core.markov import MarkovProcess
from ...core.process import Chains, Conditioner, Origin, Process, per_chain
from ...core.readout import Readout
from ...data.gaps import interpolate
from ...data.grids import patches
from ...data.trajectories import Layout, Trajectories
from ...gp.features import Features
from ...support.integrate import unit_flow
from ...support.module import Float64Module
from ...support.random import RandomSource
from .fitting import LocalRegression

#: The most patch values that are held at once.
BLOCK_VALUES = 2**23
#: A field's mean square may pass the largest in training, or that at its origin, by this factor.
ENERGY_MARGIN = 1.5


class Patches(Float64Module, tag="patches"):
    """How a field (row, site, channel) becomes a site's inputs: its patch, its nearness to an edge, the controls."""

    index: Tensor
    edge: Tensor

    def __init__(self, layout: Layout, radius: int, periodic: tuple[bool, ...], edged: bool | None = None) -> None:
        super().__init__()
        index, real = patches(layout, radius, periodic)
        self.layout = layout
        self.radius = radius
        self.periodic = periodic
        self.edged = not real.all() if edged is None else edged
        # The share of the nearest neighbours that is missing, and of them all.
        shares = torch.stack([1 - real[:, 1 : 1 + 2 * len(periodic)].double().mean(1), 1 - real.double().mean(1)], 1)
        self.hold(index=index, edge=shares[:, : 2 * self.edged])

    def forward(self, x: Tensor, control: Tensor) -> Tensor:
        """(row, site, input)."""
        columns = (self.index[..., None] * x.shape[2] + torch.arange(x.shape[2], device=x.device)).flatten()
        parts = (
            x.flatten(1).gather(1, columns.expand(len(x), -1)).view(len(x), x.shape[1], -1),
            self.edge.expand(len(x), -1, -1),
            control[:, None].expand(-1, x.shape[1], -1),
        )
        return torch.cat(parts, 2) if self.edged or control.shape[1] else parts[0]

    def at(self, x: Tensor, control: Tensor, rows: Tensor, sites: Tensor) -> Tensor:
        """(case, input) for some pairs of a row and a site."""
        return torch.cat([x[rows[:, None], self.index[sites]].flatten(1), self.edge[sites], control[rows]], 1)


class LocalRule(Float64Module, tag="local_step"):
    """g(x)[site] = φ(patch of x round the site, u) w, and the step x + g(x) or the flow of dx/dt = g(x).

    Fields are standardised, (row, site, channel), and coefficients are (1 or row, basis, channel).

    Args:
        substeps: of Runge-Kutta; 0 if the rule is the increment itself.
        conserved: (channel,) booleans: those whose mean over the grid never changes; or None.
    """

    conserved: Tensor | None

    def __init__(self, patches: Patches, features: Features, substeps: int, conserved: Tensor | None = None) -> None:
        super().__init__()
        self.hold(conserved=conserved)
        self.patches = patches
        self.features = features
        self.substeps = substeps

    def slope(self, x: Tensor, control: Tensor, coefficients: Tensor) -> Tensor:
        """g."""
        return self.conserving(self.features.sums(self.patches(x, control), coefficients))

    def conserving(self, change: Tensor) -> Tensor:
        """A change of some fields, less its mean in the channels that are conserved."""
        return change if self.conserved is None else change - self.conserved * change.mean(1, keepdim=True)

    def forward(self, x: Tensor, control: Tensor, coefficients: Tensor) -> Tensor:
        """The fields one step later."""
        rows = max(1, BLOCK_VALUES // (x.shape[1] * (self.features.polynomial.inputs + self.features.parametric)))
        if len(x) > rows:
            blocks = [slice(first, first + rows) for first in range(0, len(x), rows)]
            shared = len(coefficients) == 1
            return torch.cat([self(x[k], control[k], coefficients if shared else coefficients[k]) for k in blocks])
        if not self.substeps:
            return x + self.slope(x, control, coefficients)
        return unit_flow(lambda state: self.slope(state, control, coefficients), x, self.substeps)


class LocalMap(DrawnMap):
    """The step of a standardised field, for coefficients (draw, basis, channel). `controls` standardises those."""

    per_draw = ("coefficients",)
    coefficients: Tensor

    def __init__(self, rule: LocalRule, controls: Standardisation, coefficients: Tensor) -> None:
        super().__init__(len(coefficients), len(rule.patches.index) * coefficients.shape[2], observed=True)
        self.rule = rule
        self.controls = controls
        self.register_buffer("coefficients", coefficients)

    def _arguments(self, x: Tensor, u: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        fields = x.flatten(0, 1).unflatten(1, (-1, self.coefficients.shape[2]))
        coefficients = self.coefficients if self.draws == 1 else per_chain(self.coefficients, len(fields))
        return fields, self.controls.encode(u.flatten(0, 1)), coefficients

    def forward(self, x: Tensor, u: Tensor) -> Tensor:
        ahead: Tensor = self.rule(*self._arguments(x, u))
        return ahead.reshape(x.shape)

    def vector_field(self, x: Tensor, u: Tensor) -> Tensor:
        if not self.rule.substeps:
            return super().vector_field(x, u)
        return self.rule.slope(*self._arguments(x, u)).reshape(x.shape)


class LocalTransition(MarkovProcess, tag="local"):
    """x' = rule(x, u; w) + noise, seen as y = x + noise. Each chain draws its own weights w.

    A site that leaves the training range is held there, and no other is touched. Noisy observations are filtered with
    one gain, and one set of weights on the neighbours' errors, for all sites.

    Args:
        centre, scale: (channel + control,).
        box: (2, channel) in standardised units; see `escapes`.
        weights, root: (feature, channel), and a root of their covariance over the noise variance.
        prior: (feature,) their prior variances over that.
        error: (channel,) the standard deviation of a one-step forecast's error.
        gain: the share of that error which the filter believes; 1 if the observations are exact.
        spreading: (neighbour · channel, channel) from the neighbours' errors to a site's own; or None.
        jitter: the noise that was put on the training inputs.
        most_energy: a chain whose mean square over the grid passes this has left the attractor, and begins again from
            its origin. None for a field that may yet grow.
    """

    portable = shared = True
    escapes = EscapePolicy(reach=0.3, free_reach=3.0, slack=0.0)
    centre: Tensor
    scale: Tensor
    box: Tensor
    weights: Tensor
    root: Tensor
    prior: Tensor
    error: Tensor
    spreading: Tensor | None

    def __init__(
        self,
        rule: LocalRule,
        centre: Tensor,
        scale: Tensor,
        box: Tensor,
        weights: Tensor,
        root: Tensor,
        prior: Tensor,
        error: Tensor,
        gain: float = 1.0,
        spreading: Tensor | None = None,
        jitter: float = 0.0,
        most_energy: float | None = None,
    ) -> None:
        super().__init__()
        self.rule = rule
        self.gain = gain
        self.jitter = jitter
        self.most_energy = most_energy
        self.hold(centre=centre, scale=scale, box=box, weights=weights, root=root, prior=prior, error=error)
        self.hold(spreading=spreading)
        self.periodic_axes = rule.patches.periodic
        self.channels = len(error)
        self.sites = len(rule.patches.index)
        self.memory = 3 if gain == 1 else round(6 / gain)
        if gain < 1:
            self.readout = Readout(noise=self._measurement_sd().repeat(self.sites))

    @property
    def patches(self) -> Patches:
        """The neighbours that each site reads."""
        return self.rule.patches

    @property
    def features(self) -> Features:
        """The features of a patch."""
        return self.rule.features

    def _measurement_sd(self) -> Tensor:
        return self.error * (1 - self.gain) ** 0.5 * self.scale[: self.channels]

    def standard(self, states: Tensor, controls: Tensor) -> tuple[Tensor, Tensor]:
        """Rows as standardised fields (..., site, channel), and standardised controls."""
        size = self.channels
        fields = (states.unflatten(-1, (-1, size)) - self.centre[:size]) / self.scale[:size]
        return fields, (controls - self.centre[size:]) / self.scale[size:]

    def advance(self, x: Tensor, control: Tensor) -> Tensor:
        """Standardised fields (row, site, channel) one step later, by the mean rule and within the box."""
        ahead: Tensor = self.rule(x, control, self.features.coefficients(self.weights[None]))
        return ahead.nan_to_num().clamp(self.box[0], self.box[1])

    def neighbour_errors(self, errors: Tensor) -> Tensor:
        """(row, site, neighbour · channel) each site's neighbours' errors, without its own."""
        index = self.patches.index[:, 1:]
        others = index != torch.arange(len(index), device=index.device)[:, None]
        return (errors[:, index] * others[..., None]).flatten(2)

    def filter_stretches(self, y: Tensor, controls: Tensor, gain: Tensor | float) -> tuple[Tensor, Tensor]:
        """The states and one-step errors of standardised stretches (stretch, time, site, channel).

        A value that is outside the box counts as a gap.
        """
        y = y.masked_fill((y < self.box[0]) | (y > self.box[1]), torch.nan)
        flat = y.flatten(2)
        filled = interpolate(torch.where(flat.isnan().all(1, keepdim=True), 0.0, flat))[0].view_as(y)
        begun = (~flat.isnan()).any(2).cumsum(1) > 0
        states = [filled[:, 0]]
        errors = [y[:, 0] * torch.nan]
        for row in range(1, y.shape[1]):
            ahead = self.advance(states[-1], controls[:, row - 1])
            ahead = torch.where(begun[:, row - 1, None, None], ahead, filled[:, row])
            error = y[:, row] - ahead
            shared = 0.0 if self.spreading is None else self.neighbour_errors(error.nan_to_num()) @ self.spreading
            states.append(ahead + shared + gain * (error - shared).nan_to_num())
            errors.append(error)
        return torch.stack(states, 1), torch.stack(errors, 1)

    def filter_history(self, past: Tensor, controls: Tensor) -> Origin:
        y, controls = self.standard(past, controls)
        if self.gain == 1 and ((y[:, -1] >= self.box[0]) & (y[:, -1] <= self.box[1])).all():
            return Origin(y[:, -1])
        return Origin(self.filter_stretches(y, controls, self.gain)[0][:, -1])

    def _map(self, weights: Tensor) -> LocalMap:
        controls = Standardisation(self.centre[self.channels :], self.scale[self.channels :])
        return LocalMap(self.rule, controls, self.features.coefficients(weights))

    def mean_dynamics(self) -> DrawnMap:
        return self._map(self.weights[None])

    def posterior_dynamics(self, draws: int, rng: RandomSource) -> DrawnMap:
        white = rng.scaled(rng.normal((draws, self.channels, self.root.shape[1])))
        return self._map(self.weights + (white @ self.root.mT).mT * self.error)

    def sample_dynamics(self, draws: int, rng: RandomSource, example: Chains, controls: int) -> DrawnMap:
        units = Standardisation(*(values[: self.channels].repeat(self.sites) for values in (self.centre, self.scale)))
        return InCoordinates(self.posterior_dynamics(draws, rng), units, self.sites * self.channels)

    def sample_chains(self, origin: Origin, chains: int, controls: Tensor, rng: RandomSource) -> Chains:
        begun = super().sample_chains(origin, chains, controls, rng)
        filter_sd = self.error * (self.gain * (1 - self.gain)) ** 0.5
        state = begun.state + filter_sd * rng.scaled(rng.normal(begun.state.shape))
        return begun._replace(state=state, parameters=state)

    def fence_for(self, state: Tensor) -> Fence:
        return Fence.around(self.escapes, self.box.repeat(1, self.sites), state.flatten(1)[:, None])

    def add_process_noise(self, chains: Chains, ahead: Tensor, control: Tensor, rng: RandomSource) -> Chains:
        noise = self.rule.conserving(rng.innovation(ahead.shape))
        state = torch.addcmul(ahead, self.gain * self.error, noise)
        if self.most_energy is None:
            return chains._replace(state=state)
        origin = chains.parameters
        energy, at_origin = (x.square().mean((1, 2), keepdim=True) for x in (state, origin))
        lost = energy > (ENERGY_MARGIN * at_origin).clamp_min(self.most_energy)
        return chains._replace(state=torch.where(lost, origin, state))

    def output_of(self, chains: Chains, rng: RandomSource | None) -> Tensor:
        return torch.addcmul(self.centre[: self.channels], chains.state, self.scale[: self.channels]).flatten(1)

    def condition_on(self, data: Trajectories, conditioners: Mapping[str, Conditioner]) -> Process:
        return LocalRegression.of(self).refit_weights(self, data)

    def describe(self) -> dict[str, object]:
        gp = self.features.gp
        return {
            "grid": self.patches.layout.grid,
            "radius": self.patches.radius,
            "periodic": self.patches.periodic,
            "target": "flow" if self.rule.substeps else "increment",
            "kernel": "none" if gp is None else gp.name,
            "centres": 0 if gp is None else len(gp.centres),
            "measurement_noise": [float(f"{value:.3g}") for value in self._measurement_sd().tolist()],
        }
