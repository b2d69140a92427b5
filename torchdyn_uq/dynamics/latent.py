"""The transition for data with measurement noise: a sparse GP on latent states."""

import math
from contextlib import suppress

import torch
from torch import Tensor

from ..core.transition import Readout, Transition, shift
from ..data.trajectories import Trajectories
from ..gp.field import Field
from ..inference.cubature import interpolate
from ..support.errors import NumericalError
from ..support.random import Draws
from . import learning
from .gp_map import Encoding
from .learning import LatentFit, Linearised, Observations

#: The most weights, and rows, that a joint fit takes on.
MOST_WEIGHTS, MOST_ROWS = 900, 3000
INDUCING_POINTS = 80
#: How much of the weights' uncertainty the filter counts as process noise. A polynomial's errors are much the same
#: all along an orbit, so the state that fits the history best under them also forecasts best. A kernel's errors are
#: local, and repeat for a few steps.
POLYNOMIAL_DOUBT, KERNEL_DOUBT = 0.05, 4.0


class LatentTransition(Transition):
    """Each chain draws its own weights and its own origin; measurement noise is added only to the output.

    Args:
        root: (weight, weight) a square root of the weights' posterior covariance.
        process, measurement: (state,) noise variances, in standardised units.
        prior: (weight,) the weights' prior variances.
    """

    memory = 60
    root: Tensor
    process: Tensor
    measurement: Tensor
    prior: Tensor

    def __init__(
        self, encoding: Encoding, field: Field, root: Tensor, process: Tensor, measurement: Tensor, prior: Tensor
    ) -> None:
        super().__init__()
        self.encoding, self.field = encoding, field
        self.hold(root=root, process=process, measurement=measurement, prior=prior)
        self.readout = Readout(noise=measurement.sqrt() * encoding.scale[: len(process)])
        self.reach = 3.0 if field.kernel is None else 1.0

    def _in_units(self, x: Tensor) -> Tensor:
        return torch.addcmul(self.encoding.centre[: x.shape[1]], x, self.encoding.scale[: x.shape[1]])

    def _standard(self, window: Tensor, control: Tensor) -> tuple[Tensor, Tensor]:
        return self.encoding.standard(window[:, -1]), self.encoding.standard_controls(control)

    def mean(self, window: Tensor, control: Tensor) -> Tensor:
        return self._in_units(self.field.advance(*self._standard(window, control)))

    def forward(self, window: Tensor, control: Tensor) -> tuple[Tensor, Tensor]:
        features = self.field.features(*self._standard(window, control))
        doubt = (features @ self.root.reshape(features.shape[1], -1)).unflatten(1, (len(self.process), -1))
        share = POLYNOMIAL_DOUBT if self.field.kernel is None else KERNEL_DOUBT
        variance = self.process + share * doubt.square().sum(2)
        return self.mean(window, control), variance.sqrt() * self.encoding.scale[: len(self.process)]

    def step(self, state: Tensor, control: Tensor, draws: Draws | None) -> Tensor:
        if draws is None:
            return super().step(state, control, None)

        def own_weights() -> Tensor:
            errors = draws.normal((len(state), len(self.root))) @ self.root.mT
            return self.field.weights + draws.spread * errors.unflatten(1, self.field.weights.shape)

        ahead = self.field.advance(*self._standard(state, control), draws.once("weights", own_weights))
        return shift(state, self._in_units(ahead + self.process.sqrt() * draws.innovation(ahead.shape)))

    def refit(self, data: Trajectories) -> "LatentTransition":
        """The same noise levels and priors, with weights from other data."""
        observed = observations(self.encoding, data)
        fit = LatentFit(self.field, interpolate(observed.y)[0], self.process, self.measurement, self.prior, self.root)
        for _ in range(2):
            fit = Linearised(fit, observed).solved(adapt=False)
        return _transition(self.encoding, fit)

    def describe(self) -> dict[str, object]:
        assert self.readout.noise is not None
        return {
            "lags": 1,
            "target": "flow" if self.field.substeps else "increment",
            "kernel": self.field.family or "none",
            "trend": ("linear", "quadratic", "cubic")[self.field.degree - 1],
            "measurement_noise": [float(f"{value:.3g}") for value in self.readout.noise.tolist()],
        }


def observations(encoding: Encoding, data: Trajectories) -> Observations:
    """The latest `MOST_ROWS` rows, standardised."""
    data = data.select((len(data) - MOST_ROWS, len(data)))
    linked = torch.zeros(len(data) - 1, dtype=torch.bool, device=data.states.device)
    linked[data.origins(1, complete=False)] = True
    return Observations(encoding.standard(data.states), encoding.standard_controls(data.controls), linked)


def _transition(encoding: Encoding, fit: LatentFit) -> LatentTransition:
    return LatentTransition(encoding, fit.field, fit.root, fit.process, fit.measurement, fit.prior)


def fit_latent(
    data: Trajectories, guess: Tensor, *, fixed: bool, degrees: list[int], families: list[str], substeps: int
) -> LatentTransition | None:
    """The basis with the best evidence, or None if none suits data of this size.

    Args:
        guess: (state,) the measurement noise, in standard deviations; held if `fixed`.
        degrees: of the polynomials to try, without and then with a kernel of each of `families`.
    """
    encoding = Encoding.of(data)
    observed = observations(encoding, data)
    states, width = interpolate(observed.y)[0], data.states.shape[1]
    inputs = torch.cat([states, observed.controls], 1)
    room = min(MOST_WEIGHTS // width, int(observed.linked.sum()) // 3)
    best: LatentFit | None = None

    def attempt(degree: int, kernel: tuple[str, float, int] | None, passes: int) -> None:
        nonlocal best
        with suppress(NumericalError):
            field = Field.empty(inputs, width, degree, substeps, kernel)
            if best is None:
                fit = learning.start(field, states, observed, guess.square().clamp_min(1e-12), None)
            else:
                process = torch.maximum(best.process, best.measurement / 1000)
                fit = learning.start(field, best.states, observed, best.measurement, process)
            fit = learning.improve(fit, observed, passes, fixed_measurement=fixed)
            # The adapted priors flatter a larger basis, so it has to win by a margin.
            if best is None or fit.evidence > best.evidence + 10 + 0.05 * (len(fit.prior) - len(best.prior)):
                best = fit

    sizes = {degree: math.comb(inputs.shape[1] + degree, degree) for degree in (1, 2, 3)}
    degrees = [degree for degree in degrees if sizes[degree] <= room] or [d for d in [1] if sizes[1] <= room]
    for degree in degrees:
        attempt(degree, None, 14)
    for family in families if degrees else ():
        for multiple in (1.0, 2.5):
            # Process noise that is this small leaves nothing for a kernel to explain.
            explained = best is not None and bool((best.process < 1e-3 * best.measurement).all())
            if not explained and (size := min(INDUCING_POINTS, room - sizes[degrees[0]])) >= 10:
                attempt(degrees[0], (family, multiple * math.sqrt(inputs.shape[1]), size), 7)
    if best is None:
        return None
    with suppress(NumericalError):
        best = learning.improve(best, observed, 5, fixed_measurement=fixed)
    return _transition(encoding, best)
