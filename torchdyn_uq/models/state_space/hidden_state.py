"""The transition of a hidden state that is seen through noisy, and perhaps nonlinear, sensors."""

from collections.abc import Mapping
from typing import Any

import torch
from torch import Tensor, nn

from ...core.noise import NoiseLaw, describe_laws
from ...core.noise_fitting import MOST_COLUMNS, NOISE_SEARCH, Errors, fit_noise
from ...core.process import Conditioner, Origin, Process
from ...data.gaps import interpolate
from ...data.trajectories import Trajectories
from ...gp.encoding import Encoding
from ...gp.vector_field import VectorField
from ...inference import extended, kalman
from ...support.errors import InputError
from ...support.module import Float64Module, call_network
from . import identification, operators
from .initial_state import InitialStateEncoder
from .process import HiddenProcess
from .segments import Segments
from .tanh_layer import TanhLayer

#: How many rows are filtered, after those that the initial-state encoder reads.
FILTERED_ROWS = 80
SMOOTHING_PASSES = 20
#: A GP fits new rows less well than its own. So the filter adds this share of the measurement noise to the process's.
FILTER_INFLATION = 0.02


class Gated(Float64Module, tag="gated"):
    """A user's network times a learned gain for each output. The gains start at zero, so a fit starts undisturbed."""

    def __init__(self, part: dict[str, nn.Module], gain: Tensor) -> None:
        super().__init__()
        self.part = nn.ModuleDict(part)
        self.gain = nn.Parameter(gain)

    def saved_settings(self) -> dict[str, Any]:
        return {"part": dict(self.part), "gain": self.gain}

    def forward(self, x: Tensor) -> Tensor:
        """(..., input) to (..., output)."""
        (network,) = self.part.values()
        return self.gain * call_network(network, x.flatten(0, -2)).unflatten(0, x.shape[:-1])


class HiddenState(HiddenProcess, tag="hidden_state"):
    """x' = dynamics(x, u) + drift(x, u) + N(0, Q), seen as y = emission(x) + sensor(x) + N(0, R), all standardised.

    Args:
        prior: the prior variances of the numbers in `vector`.
        drift, sensor: networks that are added to the dynamics and the emission; or None.

    The other arguments are those of `HiddenProcess`.
    """

    prior: Tensor

    def __init__(
        self,
        encoding: Encoding,
        dynamics: TanhLayer | VectorField,
        emission: TanhLayer,
        initial: InitialStateEncoder,
        process: Tensor,
        measurement: Tensor,
        prior: Tensor,
        root: Tensor,
        limit: Tensor,
        drift: Gated | None = None,
        sensor: Gated | None = None,
        noise_law: NoiseLaw | None = None,
    ) -> None:
        super().__init__(encoding, dynamics, process, measurement, root, limit, noise_law)
        self.emission = emission
        self.initial = initial
        self.drift = drift
        self.sensor = sensor
        self.memory = initial.rows + FILTERED_ROWS
        self.hold(prior=prior)

    @property
    def flow(self) -> VectorField | None:
        return super().flow if self.drift is None else None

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
        ahead = self.dynamics.advance(x, control, coefficients)
        return ahead if self.drift is None else ahead + self.drift(torch.cat([x, control], -1))

    def emit(self, x: Tensor, control: Tensor | None = None) -> Tensor:
        y = self.emission.advance(x, x[..., :0])
        return y if self.sensor is None else y + self.sensor(x)

    @property
    def model(self) -> extended.Model:
        """What the filter needs."""
        return extended.Model(self.advance, self.emit, self.process, self.measurement)

    def run_filter(
        self,
        first: kalman.Belief,
        y: Tensor,
        controls: Tensor,
        waiting: Tensor | None = None,
        inflation: Tensor | float = 0.0,
    ) -> extended.Run:
        """Run the extended Kalman filter, with some further variance in the process noise."""
        return operators.run_filter(self, self.vector, self.process + inflation, *first, y, controls, waiting)

    def first_belief(self, y: Tensor, controls: Tensor, at: Tensor) -> kalman.Belief:
        """The initial-state encoder's belief at row `at` (origin,) of standardised histories (origin, time, ·)."""
        filled = interpolate(torch.where(y.isnan().all(1, keepdim=True), 0.0, y))[0]
        rows = at[:, None] + torch.arange(-self.initial.rows, 0, device=at.device)
        belief: kalman.Belief = self.initial(
            torch.cat([filled, controls], 2).take_along_dim(rows.clamp_min(0)[..., None], 1)
        )
        # Rows that were missing leave it as unsure as the states are spread.
        lacking = (y.isnan().double().mean(2).take_along_dim(rows.clamp_min(0), 1) + (rows < 0)).clamp_max(1).mean(1)
        return belief._replace(
            covariance=belief.covariance + lacking[:, None, None] * torch.diag(torch.ones_like(self.limit))
        )

    def _inflation(self, controls: Tensor) -> Tensor:
        """What the filter adds to the process noise."""
        flexible = (
            self.dynamics.features.gp is not None if isinstance(self.dynamics, VectorField) else self.dynamics.ridges
        )
        return bool(flexible) * FILTER_INFLATION * self.measurement.mean() + self.noise_of_unknown(controls)

    def filter_history(self, past: Tensor, controls: Tensor) -> Origin:
        inflation = self._inflation(controls)
        y = self.encoding.standard(past)
        controls = self.encoding.standard_controls(controls).nan_to_num()
        # A short history shares its rows between the initial-state encoder and the filter.
        first_seen = (~y.isnan()).any(2).byte().argmax(1)
        start = first_seen + ((y.shape[1] - first_seen) // 2).clamp_max(self.initial.rows)
        skipped = int(start.min())
        rows = torch.arange(skipped, y.shape[1], device=start.device)
        waiting = rows[:, None] <= start if start.max() > skipped else None
        filtered = y[:, skipped:].transpose(0, 1), controls[:, skipped:].transpose(0, 1)
        run = self.run_filter(self.first_belief(y, controls, start), *filtered, waiting, inflation)
        mean, covariance = (part[-1] for part in run.filtered.updated)

        # A filter that has diverged gives way to the encoder, on the last rows.
        sound = (mean[..., 0].abs() <= 3 * self.limit).all(1) & covariance.isfinite().all((1, 2))
        encoded = self.first_belief(y, controls, torch.full_like(start, y.shape[1] - 1))
        mean = torch.where(sound[:, None, None], mean, encoded.mean)
        covariance = torch.where(sound[:, None, None], covariance, encoded.covariance)
        return Origin(mean[..., 0], kalman.covariance_root(covariance))

    def smooth_states(self, states: Tensor, controls: Tensor) -> tuple[kalman.Belief, Tensor]:
        """The first state is standard normal. The model is linearised about the smoothed states, again and again."""
        y = self.encoding.standard(states)
        controls = self.encoding.standard_controls(controls)
        model = self.model
        table = torch.cat([interpolate(torch.where(y.isnan().all(0), 0.0, y))[0], controls], 1)
        before = torch.arange(len(y), device=y.device)[:, None] + torch.arange(-self.initial.rows, 0, device=y.device)
        x = self.initial(table[before.clamp_min(0)]).mean[..., 0]
        for _ in range(SMOOTHING_PASSES):
            transitions = extended.transitions_along(model, x, controls, before[:, -1] < 0)
            observations = model.observations(x, y)
            filtered = kalman.filter_all(transitions, observations)
            beliefs = kalman.smooth(transitions, observations, filtered).states
            last = x
            x = beliefs.mean[..., 0].clamp(-self.limit, self.limit)
            if (x - last).abs().max() < 1e-6:
                break
        units = (observations.seen * self.encoding.scale[: y.shape[1]].log()).sum()
        return beliefs, filtered.log_likelihood(observations)[0] - units

    def condition_on(self, data: Trajectories, conditioners: Mapping[str, Conditioner]) -> Process:
        return identification.refit(self, data)

    def with_noise_law(self, data: Trajectories) -> "HiddenState":
        """The errors are those of the filter's one-step forecasts, once it has settled."""
        if len(self.measurement) > MOST_COLUMNS:
            return self
        segments = Segments.of(self.encoding, data, self.initial.rows, FILTERED_ROWS, NOISE_SEARCH.rows).apart(0)
        segments, run = identification.drop_diverged_segments(self, segments)
        expected = self.emit(run.filtered.predicted.mean[..., 0])
        sensing = run.observations.matrix
        known = (sensing @ run.filtered.predicted.covariance * sensing).sum(-1)
        parts = segments.y - expected, known, self.encoding.in_units(expected)
        errors = Errors(*(part[len(self.process) :].transpose(0, 1).flatten(0, 1) for part in parts))
        variance, law = fit_noise(errors, self.measurement, is_sensor=True)
        return self if law is None else self.changed(measurement=variance, noise_law=law)

    def readout_error(self, rows: int) -> Tensor | None:
        """Each weight of a sensor leaves the error of a mean of the training rows."""
        noise = self.readout.noise
        return None if noise is None else noise * (len(self.emission.vector) / len(self.measurement) / rows) ** 0.5

    def linear_part(self) -> tuple[Tensor, Tensor]:
        if not isinstance(self.dynamics, TanhLayer):
            raise InputError("This model's dynamics is a flow or has your kernel, and has no such matrices.")
        return self.dynamics.weights[: self.dynamics.terms], self.emission.weights[: 1 + len(self.process)]

    def _dynamics_name(self) -> str:
        if isinstance(self.dynamics, TanhLayer):
            return f"linear plus a GP of {self.dynamics.ridges} ridges" if self.dynamics.ridges else "linear"
        name = "polynomial flow" if self.dynamics.substeps else "linear"
        gp = self.dynamics.features.gp
        return name if gp is None else f"{name} plus a GP with {gp.name}"

    def describe(self) -> dict[str, object]:
        assert self.readout.noise is not None
        sensors = "nonlinear" if self.emission.ridges else "linear"
        return {
            "states": len(self.process),
            "dynamics": self._dynamics_name() + (", plus a network" if self.drift else ""),
            "sensors": sensors + (", plus a network" if self.sensor else ""),
            "measurement_noise": [float(f"{value:.3g}") for value in self.readout.noise.tolist()],
            **describe_laws(sensor_noise=self.noise_law),
        }
