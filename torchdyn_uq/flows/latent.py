"""The transition for data with measurement noise: a vector field on the noise-free states."""

from dataclasses import replace
from typing import Any

import torch
from torch import Tensor

from ..core.drawn_map import DrawnMap
from ..core.markov import WindowProcess
from ..core.noise import NoiseLaw, describe_laws
from ..core.process import Chains
from ..core.readout import Readout
from ..data.gaps import interpolate_gaps, split_at_long_gaps
from ..data.readings import find_wild
from ..data.trajectories import Trajectories
from ..gp.encoding import Encoding
from ..gp.trend import DEGREES
from ..gp.vector_field import VectorField
from ..support.random import RandomSource
from .learning import Estimate, Observations, distrust_outliers, smoothing_pass

#: The most rows and the most weights that a joint fit takes on.
MOST_ROWS = 3000
MOST_WEIGHTS = 900
#: Up to so many columns, a noise-free or a hidden state is tried without being asked for.
HIDDEN_COLUMNS = 6
#: A straight line across more empty rows than these is too poor a first guess, so the record is cut there.
LONGEST_GAP = 5


class FieldMap(DrawnMap):
    """The step of a vector field in the user's units, for coefficients (draw, basis, state)."""

    per_draw = ("coefficients",)
    coefficients: Tensor

    def __init__(self, encoding: Encoding, field: VectorField, coefficients: Tensor) -> None:
        super().__init__(len(coefficients), coefficients.shape[2], observed=True)
        self.encoding = encoding
        self.field = field
        self.register_buffer("coefficients", coefficients)

    def forward(self, x: Tensor, u: Tensor) -> Tensor:
        encoding = self.encoding
        ahead = self.field.advance(encoding.standard(x), encoding.standard_controls(u), self.coefficients)
        return encoding.in_units(ahead)

    def vector_field(self, x: Tensor, u: Tensor) -> Tensor:
        if not self.field.substeps:
            return super().vector_field(x, u)
        encoding = self.encoding
        slope = self.field.slope(encoding.standard(x), encoding.standard_controls(u), self.coefficients)
        return slope * encoding.scale[: self.size]


class LatentTransition(WindowProcess, tag="latent_field"):
    """x[t+1] = F(x[t], u[t]; w) + N(0, Q), seen as y[t] = x[t] + N(0, R), where F is the step of a `VectorField`.

    Each chain draws its own weights w and its own origin.

    Args:
        root: (weight, weight) a square root of the weights' posterior covariance.
        process, measurement: (state,) the diagonals of Q and R, in standardised units.
        prior: (weight,) the weights' prior variances.
        inflation: how much of the variance that is due to the weights the filter adds to Q.
        memory: how many rows it filters.
        shocks, sensors: the laws of the process noise and of the measurement noise, or None for plain ones.
    """

    portable = True
    root: Tensor
    process: Tensor
    measurement: Tensor
    prior: Tensor

    def __init__(
        self,
        encoding: Encoding,
        field: VectorField,
        root: Tensor,
        process: Tensor,
        measurement: Tensor,
        prior: Tensor,
        inflation: float,
        memory: int = 60,
        shocks: NoiseLaw | None = None,
        sensors: NoiseLaw | None = None,
    ) -> None:
        super().__init__()
        self.encoding = encoding
        self.field = field
        self.inflation = inflation
        self.memory = memory
        self.shocks = shocks
        self.hold(root=root, process=process, measurement=measurement, prior=prior)
        self.readout = Readout(noise=measurement.sqrt() * self.scale, law=sensors)
        self.reach = 3.0 if field.features.gp is None else 1.0

    @classmethod
    def of(cls, encoding: Encoding, fit: Estimate) -> "LatentTransition":
        """The transition of an estimate.

        A polynomial's errors are much the same all along an orbit, so the state that fits the history best under them
        also forecasts best. A kernel's errors are local, and repeat for a few steps.
        """
        inflation = 0.05 if fit.field.features.gp is None else 4.0
        laws: dict[str, Any] = {"shocks": fit.by_row.shocks, "sensors": fit.by_row.sensors}
        return cls(encoding, fit.field, fit.root, fit.noise[0], fit.noise[1], fit.prior, inflation, **laws)

    @property
    def sensors(self) -> NoiseLaw | None:
        """The law of the measurement noise."""
        return self.readout.law

    @property
    def scale(self) -> Tensor:
        """(state,) the training standard deviations."""
        return self.encoding.scale[: len(self.process)]

    def _standard(self, window: Tensor, control: Tensor) -> tuple[Tensor, Tensor]:
        return self.encoding.standard(window[:, -1]), self.encoding.standard_controls(control)

    def _process_variance(self, window: Tensor, control: Tensor) -> Tensor:
        variance = self.process if self.shocks is None else self.process * self.shocks(window[:, -1]).square()
        return variance * control[:, -1:] if self.field.timed else variance

    def mean(self, window: Tensor, control: Tensor) -> Tensor:
        return self.encoding.in_units(self.field.advance(*self._standard(window, control)))

    def forward(self, window: Tensor, control: Tensor) -> tuple[Tensor, Tensor]:
        return self.mean(window, control), self.predictive_scale(window, control)

    def predictive_scale(self, window: Tensor, control: Tensor) -> Tensor:
        regressors = self.field.regressors(*self._standard(window, control))
        errors = (regressors @ self.root.reshape(regressors.shape[1], -1)).unflatten(1, (len(self.process), -1))
        variance = self._process_variance(window, control) + self.inflation * errors.square().sum(2)
        return variance.sqrt() * self.scale

    def mean_dynamics(self) -> DrawnMap:
        return FieldMap(self.encoding, self.field, self.field.coefficients(self.field.weights[None]))

    def posterior_dynamics(self, draws: int, rng: RandomSource) -> DrawnMap:
        weights = sample_weights(self.field.weights, self.root, draws, rng)
        return FieldMap(self.encoding, self.field, self.field.coefficients(weights))

    def add_process_noise(self, chains: Chains, ahead: Tensor, control: Tensor, rng: RandomSource) -> Chains:
        sd = self._process_variance(chains.state, control).sqrt() * self.scale
        return chains._replace(state=torch.addcmul(ahead, sd[..., None, :], rng.innovation(ahead.shape)))

    def first_estimate(self, observed: Observations, states: Tensor) -> Estimate:
        """Begin a fit to other rows from its own field and noise."""
        noise = torch.stack([self.process, self.measurement])
        by_row = observed.first_noise(self.shocks, self.sensors)
        return Estimate(self.field, states, noise, self.prior, self.root, by_row=by_row)

    def estimate_on(self, data: Trajectories, passes: int = 2) -> Estimate:
        """Estimate weights and states from other data, with the noise levels and the priors held."""
        observed, states = observations(self.encoding, data)
        fit = self.first_estimate(observed, states)
        for _ in range(passes):
            fit, check = smoothing_pass(fit, observed, adapt=False)
            fit = distrust_outliers(fit, observed, check)
        return fit

    def refit(self, data: Trajectories) -> "LatentTransition":
        return self.of(self.encoding, self.estimate_on(data))

    def is_polynomial_flow(self) -> bool:
        return self.field.features.is_polynomial

    def describe(self) -> dict[str, object]:
        assert self.readout.noise is not None
        field = self.field
        gp = field.features.gp
        trend = next((name for name, degree in DEGREES.items() if degree == field.degree), f"degree {field.degree}")
        return {
            "lags": 1,
            "target": "flow" if field.substeps else "increment" if field.increment else "state",
            "kernel": "none" if gp is None else gp.name,
            "trend": trend if field.features.user is None else f"{trend}, and your own terms",
            "isotropic": gp is None or not gp.product,
            "measurement_noise": [float(f"{value:.3g}") for value in self.readout.noise.tolist()],
            **describe_laws(sensor_noise=self.sensors, noise_in_the_dynamics=self.shocks),
        }


def sample_weights(mean: Tensor, root: Tensor, draws: int, rng: RandomSource) -> Tensor:
    """(draw, feature, state) Gaussian weights, where `root` is that of the flattened ones' covariance."""
    errors = rng.normal((draws, len(root))) @ root.mT
    return mean + rng.spread * errors.unflatten(1, mean.shape)


def observations(encoding: Encoding, data: Trajectories) -> tuple[Observations, Tensor]:
    """The latest `MOST_ROWS` rows, standardised, and a first guess at their states."""
    data = split_at_long_gaps(data.select((len(data) - MOST_ROWS, len(data))), LONGEST_GAP)
    suspects = find_wild(data)
    y = encoding.standard(data.states)
    observed = Observations(y, encoding.standard_controls(data.controls), data.depths == 0, None, encoding, suspects)
    sound = replace(data, states=y.masked_fill(suspects, torch.nan))
    return observed, interpolate_gaps(sound).states.nan_to_num()
