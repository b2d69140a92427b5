"""The transition of a hidden state that is seen through noisy, and perhaps nonlinear, sensors."""

from typing import Any

import torch
from torch import Tensor, nn

from ..core.readout import Readout
from ..core.transition import Transition
from ..data.gaps import interpolate
from ..gp.tanh_layer import TanhLayer
from ..gp.vector_field import VectorField
from ..inference import extended, kalman
from ..support.module import Float64Module, call_network
from ..support.random import RandomSource
from .encoding import Encoding
from .hidden_fused import Fused

#: How many rows are filtered, after those that give the first guess.
FILTERED_ROWS = 80
SMOOTHING_PASSES = 20
#: Ridges fit new rows less well than their own. This share of the measurement noise keeps the filter listening.
DOUBT = 0.02


class InitialStateEncoder(Float64Module, tag="state_guess"):
    """A first belief about the state, by regression on the rows before it.

    Args:
        weights: (1 + rows · (output + control), state).
        covariance: (state, state).
    """

    weights: Tensor
    covariance: Tensor

    def __init__(self, rows: int, weights: Tensor, covariance: Tensor) -> None:
        super().__init__()
        self.rows = rows
        self.hold(weights=weights, covariance=covariance)

    def forward(self, windows: Tensor) -> kalman.Belief:
        """From (window, rows, output + control), standardised and complete."""
        mean = torch.addmm(self.weights[0], windows.flatten(1), self.weights[1:])
        return kalman.Belief(mean[..., None], self.covariance.expand(len(mean), -1, -1))


class Gated(Float64Module, tag="gated"):
    """A user's network times a learned gain for each output. The gains start at zero, so a fit starts undisturbed."""

    def __init__(self, part: dict[str, nn.Module], gain: Tensor) -> None:
        super().__init__()
        self.part = nn.ModuleDict(part)
        self.gain = nn.Parameter(gain)

    def saved_settings(self) -> dict[str, Any]:
        return {"part": dict(self.part), "gain": self.gain}

    def forward(self, x: Tensor) -> Tensor:
        """(point, input) to (point, output)."""
        (network,) = self.part.values()
        return self.gain * call_network(network, x)


class HiddenState(Transition, tag="hidden_state"):
    """x' = dynamics(x, control) + noise and y = emission(x) + noise, in standardised units.

    Each chain draws its own origin, and its own weights of the dynamics.

    Args:
        process, measurement: (state,) and (output,) noise variances.
        prior: the prior variances of the numbers in `vector`.
        root: (weight, weight) a square root of the posterior covariance of the dynamics' weights.
        limit: (state,) no chain goes further from zero.
        drift, sensor: networks that are added to the dynamics and the emission; or None.
    """

    windowed = False
    guesses_controls = True
    process: Tensor
    measurement: Tensor
    prior: Tensor
    root: Tensor
    limit: Tensor

    def __init__(
        self,
        encoding: Encoding,
        dynamics: TanhLayer | VectorField,
        emission: TanhLayer,
        guess: InitialStateEncoder,
        process: Tensor,
        measurement: Tensor,
        prior: Tensor,
        root: Tensor,
        limit: Tensor,
        drift: Gated | None = None,
        sensor: Gated | None = None,
    ) -> None:
        super().__init__()
        self.encoding = encoding
        self.dynamics = dynamics
        self.emission = emission
        self.guess = guess
        self.drift = drift
        self.sensor = sensor
        self.memory = guess.rows + FILTERED_ROWS
        self.hold(process=process, measurement=measurement, prior=prior, root=root, limit=limit)
        self.readout = Readout(noise=measurement.sqrt() * encoding.scale[: len(measurement)])

    def changed(self, **settings: Any) -> "HiddenState":
        """The same transition but for these settings."""
        return HiddenState(**{**self.saved_settings(), **settings})

    @property
    def vector(self) -> Tensor:
        """The numbers of the dynamics, and then those of the emission."""
        return torch.cat([self.dynamics.vector, self.emission.vector])

    def with_vector(self, vector: Tensor) -> "HiddenState":
        """The inverse of `vector`."""
        size = len(self.dynamics.vector)
        return self.with_parts(
            dynamics=self.dynamics.with_vector(vector[:size]), emission=self.emission.with_vector(vector[size:])
        )

    def advance(self, x: Tensor, control: Tensor, coefficients: Tensor | None = None) -> Tensor:
        """The mean of the next state, for standardised controls."""
        ahead = self.dynamics.advance(x, control, coefficients)
        return ahead if self.drift is None else ahead + self.drift(torch.cat([x, control], 1))

    def emit(self, x: Tensor, control: Tensor) -> Tensor:
        """The mean of the standardised observation. `control` has no columns."""
        y = self.emission.advance(x, control)
        return y if self.sensor is None else y + self.sensor(x)

    @property
    def model(self) -> extended.Model:
        """What the filter needs."""
        return extended.Model(self.advance, self.emit, self.process, self.measurement)

    def fused(self, *inputs: Tensor) -> Fused | None:
        """Its compiled passes, if they serve it on these inputs."""
        return Fused.of(self.dynamics, self.emission, *inputs) if self.drift is None and self.sensor is None else None

    def track(
        self,
        first: kalman.Belief,
        y: Tensor,
        controls: Tensor,
        waiting: Tensor | None = None,
        more: Tensor | float = 0.0,
    ) -> extended.Run:
        """`extended.track`, with `more` variance in the process."""
        process = self.process + more
        quick = self.fused(*first, y, controls, process)
        if quick is not None:
            return quick.track(torch.cat([process, self.measurement]), first, y, controls, waiting)
        return extended.track(self.model._replace(process=process), first, y, controls, waiting)

    def first_belief(self, y: Tensor, controls: Tensor, at: Tensor) -> kalman.Belief:
        """The guess at row `at` (origin,) of standardised histories (origin, time, ·), from the rows before it."""
        filled = interpolate(torch.where(y.isnan().all(1, keepdim=True), 0.0, y))[0]
        rows = at[:, None] + torch.arange(-self.guess.rows, 0, device=at.device)
        belief: kalman.Belief = self.guess(
            torch.cat([filled, controls], 2).take_along_dim(rows.clamp_min(0)[..., None], 1)
        )
        # Rows that were missing leave it as unsure as the states are spread.
        lacking = (y.isnan().double().mean(2).take_along_dim(rows.clamp_min(0), 1) + (rows < 0)).clamp_max(1).mean(1)
        return belief._replace(
            covariance=belief.covariance + lacking[:, None, None] * torch.diag(torch.ones_like(self.limit))
        )

    def locate(self, past: Tensor, controls: Tensor) -> tuple[Tensor, Tensor | None]:
        """Where the past controls are unknown, the filter takes them as noise of their training size."""
        y = self.encoding.standard(past)
        unknown = bool(controls.isnan().any())
        controls = self.encoding.standard_controls(controls).nan_to_num()
        ridged = isinstance(self.dynamics, TanhLayer) and self.dynamics.directions.numel() > 0
        more = ridged * DOUBT * self.measurement.mean()
        if unknown:
            pushes = extended.linearised(lambda u, x: self.advance(x, u), controls[:1, 0] * 0, self.limit[None] * 0)[1]
            more = more + pushes[0].square().sum(1)
        begins = (~y.isnan()).any(2).byte().argmax(1)
        # A short history shares its rows between the guess and the filter.
        at = begins + ((y.shape[1] - begins) // 2).clamp_max(self.guess.rows)
        first = self.first_belief(y, controls, at)
        skipped = int(at.min())
        rows = torch.arange(skipped, y.shape[1], device=at.device)
        waiting = rows[:, None] <= at if at.max() > skipped else None
        run = self.track(first, y[:, skipped:].transpose(0, 1), controls[:, skipped:].transpose(0, 1), waiting, more)
        mean, covariance = (part[-1] for part in run.filtered.updated)
        # A filter that has lost its way falls back on the guess from the last rows.
        lost = ~((mean[..., 0].abs() <= 3 * self.limit).all(1) & covariance.isfinite().all((1, 2)))[:, None, None]
        last = self.first_belief(y, controls, torch.full_like(at, y.shape[1] - 1))
        return torch.where(lost, last.mean, mean)[..., 0], kalman.covariance_root(
            torch.where(lost, last.covariance, covariance)
        )

    def smoothed(self, states: Tensor, controls: Tensor) -> tuple[kalman.Belief, Tensor]:
        """The beliefs about each row of one trajectory given all of it, and its log likelihood in the data's units.

        The first state is standard normal. A nonlinear model is linearised about the smoothed states, again and again.
        """
        y = self.encoding.standard(states)
        controls = self.encoding.standard_controls(controls)
        model = self.model
        table = torch.cat([interpolate(torch.where(y.isnan().all(0), 0.0, y))[0], controls], 1)
        before = torch.arange(len(y), device=y.device)[:, None] + torch.arange(-self.guess.rows, 0, device=y.device)
        x = self.guess(table[before.clamp_min(0)]).mean[..., 0]
        first = (before[:, -1] < 0)[:, None, None]
        for _ in range(SMOOTHING_PASSES):
            matrix, offset, covariance = model.transition(x.roll(1, 0), controls.roll(1, 0))
            transitions = kalman.TransitionModel(
                matrix * ~first,
                offset * ~first,
                torch.where(first, torch.diag(torch.ones_like(self.limit)), covariance),
            )
            observations = model.observations(x, y)
            filtered = kalman.filter_all(transitions, observations)
            beliefs = kalman.smooth(transitions, observations, filtered).states
            last = x
            x = beliefs.mean[..., 0].clamp(-self.limit, self.limit)
            if (x - last).abs().max() < 1e-6:
                break
        units = (observations.seen * self.encoding.scale[: y.shape[1]].log()).sum()
        return beliefs, filtered.log_likelihood(observations)[0] - units

    def parameters_for(self, state: Tensor, chains: int, controls: Tensor, rng: RandomSource) -> dict[str, Any]:
        errors = rng.normal((len(state) * chains, len(self.root))) @ self.root.mT
        weights = self.dynamics.weights + rng.spread * errors.unflatten(1, self.dynamics.weights.shape)
        return {"coefficients": self.dynamics.coefficients(weights)}

    def step(self, state: Tensor, control: Tensor, rng: RandomSource | None, **own: Any) -> Tensor:
        ahead = self.advance(state, self.encoding.standard_controls(control), own.get("coefficients"))
        if rng is not None:
            ahead = torch.addcmul(ahead, self.process.sqrt(), rng.innovation(ahead.shape))
        return ahead.nan_to_num().clamp(-self.limit, self.limit)

    def output(self, state: Tensor, rng: RandomSource | None = None, **own: Any) -> Tensor:
        return self.encoding.in_units(self.emit(state, state[:, :0]))

    def describe(self) -> dict[str, object]:
        assert self.readout.noise is not None
        dynamics = "polynomial flow" if isinstance(self.dynamics, VectorField) else "linear"
        if isinstance(self.dynamics, TanhLayer) and (ridges := self.dynamics.directions.shape[1]):
            dynamics = f"linear plus a GP of {ridges} ridges"
        return {
            "states": len(self.process),
            "dynamics": dynamics + (", plus a network" if self.drift else ""),
            "sensors": ("nonlinear" if self.emission.directions.numel() else "linear")
            + (", plus a network" if self.sensor else ""),
            "measurement_noise": [float(f"{value:.3g}") for value in self.readout.noise.tolist()],
        }
