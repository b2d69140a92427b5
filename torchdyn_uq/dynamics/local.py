"""One local rule, shared by every site of a grid: a polynomial plus a sparse PP-GP on a patch of neighbours."""

from typing import Any

import torch
from torch import Tensor

from ..core.readout import Readout
from ..core.transition import Transition
from ..data.gaps import interpolate
from ..data.grids import patches
from ..data.trajectories import Layout
from ..gp import fused
from ..gp.kernels import Correlation, summing
from ..support.integrate import rk4
from ..support.module import Float64Module
from ..support.polynomial import monomials
from ..support.random import RandomSource

#: The most patch values that are held at once.
BLOCK_VALUES = 2**23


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


class Rule(Float64Module, tag="local_rule"):
    """The features of a site's inputs.

    Args:
        factors: (degree, term) of the monomials; see `monomial_index`.
        stretch: (input,) to the units in which the kernel's lengthscale is 1.
        centres, whitening: (centre, input) in those units, and (centre, feature). There may be no centres.
    """

    factors: Tensor
    stretch: Tensor
    centres: Tensor
    whitening: Tensor

    def __init__(self, factors: Tensor, stretch: Tensor, centres: Tensor, whitening: Tensor) -> None:
        super().__init__()
        self.hold(factors=factors, stretch=stretch, centres=centres, whitening=whitening)
        self.kernel = Correlation("squared_exponential", None).to(stretch.device).requires_grad_(False)

    def features(self, inputs: Tensor) -> Tensor:
        """(case, feature)."""
        values = monomials(inputs, self.factors)
        if not len(self.centres):
            return values
        return torch.cat([values, self.kernel.forward(inputs * self.stretch, self.centres) @ self.whitening], 1)

    def coefficients(self, weights: Tensor) -> Tensor:
        """Weights (..., feature, channel) as those of the monomials and the centres."""
        terms = self.factors.shape[1]
        return torch.cat([weights.mT[..., :terms], weights.mT[..., terms:] @ self.whitening.mT], -1).mT

    def forward(self, inputs: Tensor, coefficients: Tensor) -> Tensor:
        """(row, site, channel), for coefficients (1 or row, ·, channel)."""
        terms = self.factors.shape[1]
        if fused.applies(inputs, coefficients):
            values = fused.polynomial_sums(inputs, self.factors, coefficients[:, :terms])
        else:
            values = monomials(inputs, self.factors) @ coefficients[:, :terms]
        if not len(self.centres):
            return values
        kriged = summing(self.kernel, self.centres, coefficients[:, terms:])(inputs.flatten(0, 1) * self.stretch)
        return values + kriged.view_as(values)


class LocalTransition(Transition, tag="local"):
    """Each chain draws its own rule. A site that leaves the training range is held there, and no other is touched.

    Noisy observations are filtered with one gain, and one set of weights on the neighbours' errors, for all sites.

    Args:
        centre, scale: (channel + control,).
        box: (2, channel) in standardised units.
        weights, root: (feature, channel), and a root of their covariance over the noise variance.
        prior: (feature,) their prior variances over that.
        substeps: of Runge-Kutta; 0 if the rule is the step itself.
        error: (channel,) the standard deviation of a one-step forecast's error.
        gain: the share of that error which the filter believes; 1 if the observations are exact.
        spreading: (neighbour · channel, channel) from the neighbours' errors to a site's own; or None.
        jitter: the noise that was put on the training inputs.
    """

    windowed = False
    portable = True
    shared = True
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
        patches: Patches,
        rule: Rule,
        centre: Tensor,
        scale: Tensor,
        box: Tensor,
        weights: Tensor,
        root: Tensor,
        prior: Tensor,
        substeps: int,
        error: Tensor,
        gain: float = 1.0,
        spreading: Tensor | None = None,
        jitter: float = 0.0,
    ) -> None:
        super().__init__()
        self.patches = patches
        self.rule = rule
        self.substeps = substeps
        self.gain = gain
        self.jitter = jitter
        self.hold(centre=centre, scale=scale, box=box, weights=weights, root=root, prior=prior, error=error)
        self.hold(spreading=spreading)
        self.channels = len(error)
        self.memory = 3 if gain == 1 else round(6 / gain)
        if gain < 1:
            self.readout = Readout(noise=(error * (1 - gain) ** 0.5 * scale[: len(error)]).repeat(len(patches.index)))

    def changed(self, **settings: Any) -> "LocalTransition":
        """The same transition but for these settings."""
        return LocalTransition(**{**self.saved_settings(), **settings})

    def standard(self, states: Tensor, controls: Tensor) -> tuple[Tensor, Tensor]:
        """Rows as standardised fields (..., site, channel), and standardised controls."""
        size = self.channels
        fields = (states.unflatten(-1, (-1, size)) - self.centre[:size]) / self.scale[:size]
        return fields, (controls - self.centre[size:]) / self.scale[size:]

    def advance(self, x: Tensor, control: Tensor, coefficients: Tensor | None = None) -> Tensor:
        """Standardised fields (row, site, channel) one step later. `coefficients` gives each row its own rule."""
        chosen = self.rule.coefficients(self.weights[None]) if coefficients is None else coefficients
        block = max(1, BLOCK_VALUES // (x.shape[1] * (len(self.rule.stretch) + self.rule.factors.shape[1])))
        if len(x) > block:
            parts = (slice(k, k + block) for k in range(0, len(x), block))
            return torch.cat([self.advance(x[k], control[k], chosen[k] if len(chosen) > 1 else chosen) for k in parts])

        def slope(state: Tensor, time: float) -> Tensor:
            values: Tensor = self.rule(self.patches(state, control), chosen)
            return values

        for _ in range(self.substeps):
            x = rk4(slope, x, 1 / self.substeps)
        return (x if self.substeps else x + slope(x, 0.0)).nan_to_num().clamp(self.box[0], self.box[1])

    def neighbouring(self, errors: Tensor) -> Tensor:
        """(row, site, neighbour · channel) each site's neighbours' errors, without its own."""
        index = self.patches.index[:, 1:]
        others = index != torch.arange(len(index), device=index.device)[:, None]
        return (errors[:, index] * others[..., None]).flatten(2)

    def filtered(self, y: Tensor, controls: Tensor, gain: Tensor | float) -> tuple[Tensor, Tensor]:
        """The states and one-step errors of standardised stretches (stretch, time, site, channel).

        A value that is outside the box counts as a gap.
        """
        y = y.masked_fill((y < self.box[0]) | (y > self.box[1]), torch.nan)
        flat = y.flatten(2)
        start = interpolate(torch.where(flat.isnan().all(1, keepdim=True), 0.0, flat))[0].view_as(y)
        states = [start[:, 0]]
        errors = [y[:, 0] * torch.nan]
        begun = (~flat.isnan()).any(2).cumsum(1) > 0
        for row in range(1, y.shape[1]):
            ahead = torch.where(
                begun[:, row - 1, None, None], self.advance(states[-1], controls[:, row - 1]), start[:, row]
            )
            error = y[:, row] - ahead
            errors.append(error)
            shared = 0.0 if self.spreading is None else self.neighbouring(error.nan_to_num()) @ self.spreading
            states.append(ahead + shared + gain * (error - shared).nan_to_num())
        return torch.stack(states, 1), torch.stack(errors, 1)

    def locate(self, past: Tensor, controls: Tensor) -> tuple[Tensor, Tensor | None]:
        y, controls = self.standard(past, controls)
        if self.gain == 1 and ((y[:, -1] >= self.box[0]) & (y[:, -1] <= self.box[1])).all():
            return y[:, -1], None
        return self.filtered(y, controls, self.gain)[0][:, -1], None

    def start(self, state: Tensor, root: Tensor | None, chains: int, rng: RandomSource) -> Tensor:
        state = state.repeat_interleave(chains, 0)
        return state + rng.scaled(rng.normal(state.shape)) * self.error * (self.gain * (1 - self.gain)) ** 0.5

    def parameters_for(self, state: Tensor, chains: int, controls: Tensor, rng: RandomSource) -> dict[str, Any]:
        white = rng.scaled(rng.normal((len(state) * chains, self.channels, self.root.shape[1])))
        return {"coefficients": self.rule.coefficients(self.weights + (white @ self.root.mT).mT * self.error)}

    def step(self, state: Tensor, control: Tensor, rng: RandomSource | None, **own: Any) -> Tensor:
        control = (control - self.centre[self.channels :]) / self.scale[self.channels :]
        ahead = self.advance(state, control, own.get("coefficients"))
        return ahead if rng is None else torch.addcmul(ahead, self.gain * self.error, rng.innovation(ahead.shape))

    def output(self, state: Tensor, rng: RandomSource | None = None, **own: Any) -> Tensor:
        return torch.addcmul(self.centre[: self.channels], state, self.scale[: self.channels]).flatten(1)

    def describe(self) -> dict[str, object]:
        noise = self.error * (1 - self.gain) ** 0.5 * self.scale[: self.channels]
        return {
            "grid": self.patches.layout.grid,
            "radius": self.patches.radius,
            "periodic": self.patches.periodic,
            "target": "flow" if self.substeps else "increment",
            "centres": len(self.rule.centres),
            "measurement_noise": [float(f"{value:.3g}") for value in noise.tolist()],
        }
