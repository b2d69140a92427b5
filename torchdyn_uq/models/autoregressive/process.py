"""A regression from a long window to the next rows: higher order DMD with shrinkage, sparse PP-GP, or analogues."""

from collections.abc import Mapping
from typing import Any, NamedTuple

import torch
from torch import Tensor

from ...core.drawn_map import DrawnMap, InCoordinates, Standardisation
from ...core.escapes import EscapePolicy, Fence
from ...core.noise import NoiseLaw, describe_laws
from ...core.noise_fitting import MOST_COLUMNS, Errors, fit_noise
from ...core.process import Chains, Conditioner, Origin, Process, per_chain
from ...data.character import RECURRENT_CROSSINGS, crossings
from ...data.gaps import interpolate, interpolate_gaps
from ...data.trajectories import Trajectories
from ...gp import regression
from ...gp.features import Features
from ...inference.kalman import correlation_root
from ...support.random import RandomSource
from ...transforms.control_memory import held_controls
from .drawn_map import WindowMap, autoregress
from .layout import WindowLayout

#: A gap is interpolated where an observation is this near on both sides. Otherwise the model steps through it.
NEAR = 2


class WindowState(NamedTuple):
    """Standardised rows (·, time, column). Chains that have not yet parted share one window.

    Attributes:
        controls: those of the rows before the current one, for each origin.
        pending: rows that were predicted, and that the forecast has yet to reach.
    """

    window: Tensor
    controls: Tensor
    pending: Tensor


def _regress_steps(
    x: Tensor, y: Tensor, prior: Tensor, sizes: Tensor | None
) -> tuple[regression.WeightPosterior, Tensor]:
    """Regress, and return the studentised errors too. They are in units of `sizes`, if the noise has those."""
    if sizes is not None:
        typical = sizes.log().mean(2, keepdim=True).exp()  # the outputs of a problem share their rows' weights
        posterior, errors = _regress_steps(x / typical, y / typical, prior, None)
        return posterior, errors * typical / sizes
    posterior = regression.regress(x, y, prior)
    leverage = torch.linalg.vector_norm(x @ posterior.root, dim=2, keepdim=True).square()
    return posterior, (y - x @ posterior.mean) / (1 - leverage).clamp_min(0.05).sqrt()


class WindowRegression(Process, tag="window_regression"):
    """(y[t+1], ..., y[t+leads]) = φ(window) w + e, where e is a resampled training error.

    With one lead this is a map, and each chain draws its own weights w. With more, an error is a whole path, which
    was held out; the weights are then not drawn, and there are no dynamics.

    Args:
        prior: (problem, feature) see `gp.regression`.
        coefficients, root: (problem, basis, ·) the weights' mean, and a root of their covariance or None.
        errors: (problem, row, output).
        pairs: the most windows that it is fitted to.
        box: (2, state) standardised bounds; see `escapes`.
        neighbours: an error is drawn from those made at this many nearest training windows; 0 for all.
        projection, locations: (problem, input, component) to where nearness is measured, and (problem, row, component)
            the training windows there; or None.
        mixing: (problem, output, output) a root of the correlation between the outputs' weights, or None for none.
        shocks: for a map, the law by which its errors' size depends on the newest row. `errors` are then without it.
    """

    linear = guesses_controls = True
    escapes = EscapePolicy(reach=0.25, free_reach=10.0, slack=3.0)
    prior: Tensor
    coefficients: Tensor
    root: Tensor | None
    errors: Tensor
    box: Tensor
    projection: Tensor | None
    locations: Tensor | None
    mixing: Tensor | None

    def __init__(
        self,
        layout: WindowLayout,
        features: Features,
        prior: Tensor,
        coefficients: Tensor,
        root: Tensor | None,
        errors: Tensor,
        pairs: int,
        box: Tensor,
        neighbours: int = 0,
        projection: Tensor | None = None,
        locations: Tensor | None = None,
        mixing: Tensor | None = None,
        shocks: NoiseLaw | None = None,
    ) -> None:
        super().__init__()
        self.layout = layout
        self.features = features
        self.neighbours = neighbours
        self.pairs = pairs
        self.shocks = shocks
        self.memory = max(layout.lags, layout.control_lags) - 1
        self.has_dynamics = root is not None
        self.hold(prior=prior, coefficients=coefficients, root=root, errors=errors, box=box)
        self.hold(projection=projection, locations=locations, mixing=mixing)

    @classmethod
    def fitted(
        cls,
        data: Trajectories,
        layout: WindowLayout,
        features: Features,
        prior: Tensor,
        pairs: int,
        neighbours: int = 0,
        projection: Tensor | None = None,
        box: Tensor | None = None,
        shocks: NoiseLaw | None = None,
    ) -> "WindowRegression":
        """The regression on some data."""
        x, y = layout.pairs(data, pairs)
        if box is None:
            free = (crossings(data) < RECURRENT_CROSSINGS) | bool(data.controls.shape[1])
            box = cls.escapes.box(*layout.encoding.standard(interpolate_gaps(data).states).aminmax(dim=0), free)
        regressors = features(x)
        if layout.leads > 1 or not prior.any():
            blocked = regression.BlockedRegression(regressors, y, layout.leads)
            weights = blocked.mean(prior)
            errors = blocked.errors(prior)
            root = None
        else:
            sizes = None if shocks is None else layout.split(shocks(layout.levels(data, pairs))[:, None])
            posterior, errors = _regress_steps(regressors, y, prior, sizes)
            weights = posterior.mean
            root = features.coefficients(posterior.root)
        mean = features.coefficients(weights)
        mixing = correlation_root(errors) if root is not None and y.shape[2] > 1 else None
        locations = x @ projection if neighbours and projection is not None else None
        return cls(
            layout,
            features,
            prior,
            mean,
            root,
            errors.contiguous(),
            pairs,
            box,
            neighbours,
            projection,
            locations,
            mixing,
            shocks,
        )

    def _on_rows(self, data: Trajectories, box: Tensor | None) -> Process:
        return self.fitted(
            data, self.layout, self.features, self.prior, self.pairs, self.neighbours, self.projection, box, self.shocks
        )

    def with_noise_law(self, data: Trajectories) -> Process:
        if not self.has_dynamics or self.shocks is not None or self.box.shape[1] > MOST_COLUMNS:
            return self
        errors = self.layout.merged(self.errors)[:, 0]
        levels = self.layout.levels(data, self.pairs)
        law = fit_noise(Errors(errors, torch.zeros_like(errors), levels), errors.square().mean(0), is_sensor=False).law
        return self if law is None else self.changed(shocks=law)._on_rows(data, self.box)

    def refit(self, data: Trajectories) -> Process:
        return self._on_rows(data, self.box)

    def condition_on(self, data: Trajectories, conditioners: Mapping[str, Conditioner]) -> Process:
        """The box that holds the chains moves with the rows."""
        return self._on_rows(data, None)

    def context(self, gaps: bool) -> int:
        return (self.memory + 1) * (2 if gaps else 1)

    def filter_history(self, past: Tensor, controls: Tensor) -> Origin:
        """The state is standardised rows, with NaN where chains must step through a gap, and those rows' numbers."""
        span = self.memory + 1
        states = self.layout.encoding.standard(past[:, -2 * span :])
        controls = self.layout.encoding.standard_controls(controls[:, -2 * span :])
        seen = ~states.isnan()
        gaps = []
        if not seen.all():
            filled, distance = interpolate(torch.where(seen.any(1, keepdim=True), states, 0.0))
            seen_later = seen.flip(1).cumsum(1).flip(1) > 0
            states = filled.masked_fill(~seen & (seen.cumsum(1) > 0) & ((distance > NEAR) | ~seen_later), torch.nan)
            gaps = (states.isnan().any(2).any(0).nonzero()[:, 0] - states.shape[1]).tolist()
        needed = span - min(gaps, default=0)
        index = torch.arange(states.shape[1] - needed, states.shape[1], device=past.device).clamp_min(0)
        return Origin((states[:, index], gaps), None, controls[:, index])

    def _drawn(self, draws: int, rng: RandomSource | None) -> WindowMap:
        """The map for the mean weights, or for draws of them."""
        coefficients = self.coefficients.mT[:, None]
        if rng is not None and self.root is not None:
            problems, _, outputs = self.coefficients.shape
            white = rng.normal((problems, draws * outputs, self.root.shape[2]))
            errors = (white @ self.root.mT).unflatten(1, (draws, outputs))
            errors = errors if self.mixing is None else self.mixing[:, None] @ errors
            coefficients = torch.addcmul(coefficients, errors, self.errors.square().mean(1).sqrt()[:, None, :, None])
        return WindowMap(self.layout, self.features, coefficients, self.box.shape[1])

    def sample_dynamics(self, draws: int, rng: RandomSource, example: Chains, controls: int) -> DrawnMap:
        columns = self.box.shape[1]
        units = Standardisation(self.layout.encoding.centre[:columns], self.layout.encoding.scale[:columns])
        return InCoordinates(self._drawn(draws, rng), units, columns)

    def _nearest(self, window: Tensor, controls: Tensor) -> Tensor | None:
        """(problem, row, neighbour) the training windows whose errors stand for those of some others."""
        if self.locations is None or self.projection is None:
            return None
        distances = torch.cdist((self.layout.inputs(window, controls)[0] @ self.projection).detach(), self.locations)
        return distances.topk(min(self.neighbours, distances.shape[2]), largest=False).indices

    def _next_rows(self, chains: Chains, window: Tensor, controls: Tensor, rng: RandomSource | None) -> Tensor:
        """(chain, lead, state) the rows after some windows, with their errors."""
        dynamics = chains.dynamics
        assert isinstance(dynamics, WindowMap)
        assert chains.fence is not None
        window = per_chain(window[:, -self.layout.lags :], max(len(window), dynamics.draws))
        controls = per_chain(controls[:, -self.layout.control_lags :], len(window))
        ahead = per_chain(dynamics.predict(window, controls), chains.size)
        nearest = self._nearest(window, controls)
        if rng is None and nearest is not None:
            errors = self.errors.take_along_dim(nearest.flatten(1)[..., None], 1).unflatten(1, nearest.shape[1:])
            ahead = ahead + self.layout.merged(errors.mean(2))
        elif rng is not None and nearest is None:
            errors = self.errors.index_select(1, rng.integers(self.errors.shape[1], chains.size))
            errors = rng.scaled(self.layout.merged(errors))
            ahead = ahead + dynamics.scale_errors(errors, per_chain(window, chains.size), self.shocks)
        elif rng is not None and nearest is not None:
            ranks = rng.integers(nearest.shape[2], chains.size).view(1, len(window), -1)
            rows = nearest.gather(2, ranks.expand(len(nearest), -1, -1)).flatten(1)
            errors = self.errors[torch.arange(len(rows), device=rows.device)[:, None], rows]
            ahead = ahead + rng.scaled(self.layout.merged(errors))
        return chains.fence.hold(ahead)

    def begin(self, origin: Origin, chains: int, controls: Tensor, rng: RandomSource | None) -> Chains:
        states, gaps = origin.state
        assert origin.controls is not None
        size = len(states) * chains
        past = held_controls(origin.controls, self.layout.encoding.standard_controls(controls))
        fence = Fence.around(self.escapes, self.box, states[:, -self.layout.lags :])
        fence = fence._replace(centre=per_chain(fence.centre, size), radius=per_chain(fence.radius, size))
        begun = Chains(size, None, self._drawn(size, rng), fence=fence)
        for row in gaps:
            states = per_chain(states, size)
            guess = self._next_rows(begun, states[:, :row], past[:, :row], rng)[:, 0]
            states = states.select_scatter(torch.where(states[:, row].isnan(), guess, states[:, row]), 1, row)
        window = states[:, -self.layout.lags :]
        return begun._replace(state=WindowState(window, past[:, -self.layout.control_lags : -1], window[:, :0]))

    def _stepped(self, chains: Chains, controls: Tensor, steps: int, rng: RandomSource | None) -> Tensor:
        """(chain, step, state) the next rows of a map. Its errors are drawn first."""
        dynamics = chains.dynamics
        assert isinstance(dynamics, WindowMap)
        assert chains.fence is not None
        window = per_chain(chains.state.window, chains.size)
        if rng is None:
            errors = window.new_zeros(chains.size, steps, window.shape[2])
        else:
            picks = rng.integers(self.errors.shape[1], steps * chains.size).view(steps, -1).mT
            errors = rng.scaled(self.layout.merged(self.errors)[picks, 0])
        shocks = None if rng is None else self.shocks
        return autoregress(dynamics, dynamics.coefficients, window, controls, errors, chains.fence, shocks)

    def _leapt(self, chains: Chains, controls: Tensor, steps: int, rng: RandomSource | None) -> Tensor:
        """The same where many rows are predicted at once. There may be more than `steps`."""
        layout = self.layout
        window, _, pending = chains.state
        rows = [per_chain(pending, chains.size)]
        for made in range(pending.shape[1], steps, layout.leads):
            if len(rows) > 1:
                window = torch.cat([per_chain(window, chains.size), rows[-1]], 1)[:, -layout.lags :]
            rows.append(self._next_rows(chains, window, controls[:, : made + layout.control_lags], rng))
        return torch.cat(rows, 1)

    def simulate(self, chains: Chains, controls: Tensor, rng: RandomSource | None) -> tuple[Chains, Tensor]:
        window, recent, pending = chains.state
        layout = self.layout
        steps = controls.shape[1]
        controls = torch.cat([recent, layout.encoding.standard_controls(controls)], 1)
        is_map = layout.leads == 1 and self.locations is None
        path = (self._stepped if is_map else self._leapt)(chains, controls, steps, rng)
        window = torch.cat([per_chain(window, chains.size), path[:, pending.shape[1] :][:, -layout.lags :]], 1)
        state = WindowState(window[:, -layout.lags :], controls[:, steps:], path[:, steps:])
        return chains._replace(state=state, lead=chains.lead + steps), layout.encoding.in_units(path[:, :steps])

    def describe(self) -> dict[str, Any]:
        window = {"lags": self.layout.lags, "control_lags": self.layout.control_lags, "leads": self.layout.leads}
        return window | describe_laws(noise_in_the_dynamics=self.shocks)
