"""The transition for data with measurement noise: a sparse GP on latent states."""

from typing import Any

import torch
from torch import Tensor

from ..core.readout import Readout
from ..core.transition import Transition, shift
from ..data.gaps import interpolated
from ..data.trajectories import Trajectories
from ..gp.trend import DEGREES
from ..gp.vector_field import VectorField
from ..support.random import RandomSource
from .encoding import Encoding
from .learning import Estimate, Observations, smoothing_pass

#: The most rows that a joint fit takes on.
MOST_ROWS = 3000
#: A polynomial's errors are much the same all along an orbit, so the state that fits the history best under them
#: also forecasts best. A kernel's errors are local, and repeat for a few steps.
POLYNOMIAL_DOUBT = 0.05
KERNEL_DOUBT = 4.0


class LatentTransition(Transition, tag="latent_field"):
    """Each chain draws its own weights and its own origin; measurement noise is added only to the output.

    Args:
        root: (weight, weight) a square root of the weights' posterior covariance.
        process, measurement: (state,) noise variances, in standardised units.
        prior: (weight,) the weights' prior variances.
        doubt: how much of the weights' uncertainty the filter counts as process noise.
        memory: how many rows it filters.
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
        doubt: float,
        memory: int = 60,
    ) -> None:
        super().__init__()
        self.encoding = encoding
        self.field = field
        self.doubt = doubt
        self.memory = memory
        self.hold(root=root, process=process, measurement=measurement, prior=prior)
        self.readout = Readout(noise=measurement.sqrt() * encoding.scale[: len(process)])
        self.reach = 3.0 if field.kernel is None else 1.0

    @classmethod
    def of(cls, encoding: Encoding, fit: Estimate) -> "LatentTransition":
        """The transition of an estimate."""
        doubt = POLYNOMIAL_DOUBT if fit.field.kernel is None else KERNEL_DOUBT
        return cls(encoding, fit.field, fit.root, fit.noise[0], fit.noise[1], fit.prior, doubt)

    def _standard(self, window: Tensor, control: Tensor) -> tuple[Tensor, Tensor]:
        return self.encoding.standard(window[:, -1]), self.encoding.standard_controls(control)

    def _process(self, control: Tensor) -> Tensor:
        return self.process * control[:, -1:] if self.field.timed else self.process

    def mean(self, window: Tensor, control: Tensor) -> Tensor:
        return self.encoding.in_units(self.field.advance(*self._standard(window, control)))

    def forward(self, window: Tensor, control: Tensor) -> tuple[Tensor, Tensor]:
        features = self.field.features(*self._standard(window, control))
        errors = (features @ self.root.reshape(features.shape[1], -1)).unflatten(1, (len(self.process), -1))
        variance = self._process(control) + self.doubt * errors.square().sum(2)
        return self.mean(window, control), variance.sqrt() * self.encoding.scale[: len(self.process)]

    def parameters_for(self, state: Tensor, chains: int, controls: Tensor, rng: RandomSource) -> dict[str, Any]:
        errors = rng.normal((len(state) * chains, len(self.root))) @ self.root.mT
        weights = self.field.weights + rng.spread * errors.unflatten(1, self.field.weights.shape)
        return {"coefficients": self.field.coefficients(weights)}

    def step(self, state: Tensor, control: Tensor, rng: RandomSource | None, **own: Any) -> Tensor:
        ahead = self.field.advance(*self._standard(state, control), own.get("coefficients"))
        if rng is not None:
            ahead = torch.addcmul(ahead, self._process(control).sqrt(), rng.innovation(ahead.shape))
        return shift(state, self.encoding.in_units(ahead))

    def smoothed(self, data: Trajectories, passes: int = 2) -> Estimate:
        """The same noise levels and priors, with weights and states from other data."""
        observed, states = observations(self.encoding, data)
        fit = Estimate(self.field, states, torch.stack([self.process, self.measurement]), self.prior, self.root)
        for _ in range(passes):
            fit = smoothing_pass(fit, observed, adapt=False)[0]
        return fit

    def refit(self, data: Trajectories) -> "LatentTransition":
        return self.of(self.encoding, self.smoothed(data))

    def describe(self) -> dict[str, object]:
        assert self.readout.noise is not None
        return {
            "lags": 1,
            "target": "flow" if self.field.substeps else "increment" if self.field.increment else "state",
            "kernel": self.field.family or "none",
            "trend": next(name for name, degree in DEGREES.items() if degree == self.field.degree),
            "isotropic": self.field.isotropic,
            "measurement_noise": [float(f"{value:.3g}") for value in self.readout.noise.tolist()],
        }


def observations(encoding: Encoding, data: Trajectories) -> tuple[Observations, Tensor]:
    """The latest `MOST_ROWS` rows, standardised, and a first guess at their states."""
    data = data.select((len(data) - MOST_ROWS, len(data)))
    observed = Observations(encoding.standard(data.states), encoding.standard_controls(data.controls), data.depths == 0)
    return observed, encoding.standard(interpolated(data).states).nan_to_num()
