"""The candidate that separates measurement noise from a latent state's dynamics."""

import math
from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import Any

import torch
from torch import Tensor

from ...core.process import Process
from ...data.character import drifting, is_transient
from ...data.noise_levels import noise_for
from ...data.trajectories import Trajectories, moments, nonzero, thin_to
from ...flows import learning
from ...flows.latent import MOST_ROWS, MOST_WEIGHTS, LatentTransition, observations
from ...gp.encoding import Encoding
from ...gp.features import Features, KernelFeatures, Monomials, UserFeatures, farthest_points, pilot_gp
from ...gp.trend import DEGREES, num_terms
from ...gp.vector_field import VectorField
from ...selection.candidate import Candidate
from ...selection.deferred import DeferredFlow
from ...support.sorting import order_statistic
from .map_process import MapTransition
from .settings import GPSettings, label

#: A model that reads the levels of drifting data has seen those on both sides of a held-out block, and will have
#: seen none in a real forecast. So it must halve the error.
LEVELS_HANDICAP = 0.7


@dataclass(frozen=True)
class NoiseModelTuning:
    """The size of the model that separates measurement noise.

    The values were set by trial, on the series of docs/results.md.

    Attributes:
        centres: the most inducing points of its GP.
        substeps: Runge-Kutta steps in a row.
        lengthscales: lengthscales to try, in units of the root of the number of inputs.
    """

    centres: int = 80
    substeps: int = 3
    lengthscales: tuple[float, ...] = (1.0, 2.5)


NOISE_MODEL = NoiseModelTuning()


def one_step_errors(fitted: Process | None, data: Trajectories) -> Tensor:
    """(state,) a map's typical error, in standard deviations: a first guess at the measurement noise."""
    scale = nonzero(moments(data.states)[1])
    if not isinstance(fitted, MapTransition) or not len(rows := thin_to(data.origins(fitted.lags), 300)):
        return torch.full_like(scale, 0.1)
    errors = fitted.mean(data.windows(rows, fitted.lags), data.controls[rows]) - data.states[rows + 1]
    return order_statistic(errors.abs(), 0.5, 0) / scale


@dataclass(frozen=True, eq=False)
class Latent(Candidate):
    """A polynomial field, and perhaps a sparse GP with one of `NOISE_MODEL.lengthscales`, behind noisy observations."""

    settings: GPSettings
    trend: str
    lengthscale: float | None

    takes_gaps = True

    @classmethod
    def seeds(cls, settings: GPSettings, data: Trajectories) -> list[Candidate]:
        """List the first designs to try, of those that keep to the settings and suit the data."""
        wants_gp = settings.kernel != "auto" or settings.feature_map is not None or DEGREES.get(settings.trend, 1) <= 0
        lengthscale = NOISE_MODEL.lengthscales[0] if wants_gp else None
        if settings.trend != "auto":
            choices: list[Any] = [[settings.trend if isinstance(settings.trend, str) else "zero"]]
        else:
            choices = [["quadratic", "cubic"], ["linear"]]
        for trends in choices:
            designs = [cls(settings, trend, lengthscale) for trend in trends]
            if any(design.suits(data) for design in designs):
                return [design for design in designs if design.suits(data)]
        return []

    @property
    def family(self) -> str:
        return "noise model"

    @property
    def name(self) -> str:
        kernel = label(self.settings.kernel) if self._trains_kernel else f"kernel of reach {self.lengthscale or 0:g}"
        return f"{self.family}: {self.trend}" + (f", {kernel}" if self.lengthscale else "")

    @property
    def _trains_kernel(self) -> bool:
        """Whether the GP has parts of the user's, so that an exact GP finds its hyperparameters."""
        return self.settings.feature_map is not None or not isinstance(self.settings.kernel, str)

    def _spare(self, data: Trajectories) -> int:
        """How many features there is room for beside the trend's."""
        width = data.states.shape[1]
        steps = min(MOST_ROWS, len(data) - len(data.lengths))
        return min(MOST_WEIGHTS // width, steps // 3) - num_terms(self.trend, width + data.layout.num_controls)

    def suits(self, data: Trajectories) -> bool:
        return self._spare(data) >= (2 if self.lengthscale else 0)

    def search_cost(self, data: Trajectories) -> float:
        width = data.states.shape[1]
        features = num_terms(self.trend, width + data.layout.num_controls) + (
            min(NOISE_MODEL.centres, self._spare(data)) if self.lengthscale else 0
        )
        return 2 + (features * width) ** 2 * width * min(MOST_ROWS, len(data)) / 2e8

    def handicap(self, data: Trajectories) -> float:
        return LEVELS_HANDICAP * bool(drifting(data).any())

    def _given_noise(self, data: Trajectories) -> Tensor:
        return noise_for("measurement_noise", self.settings.measurement_noise, data) / nonzero(moments(data.states)[1])

    def _features(self, states: Tensor, observed: learning.Observations, data: Trajectories) -> Features:
        """Build the features. The user's parts are first trained on the steps as they are."""
        settings = self.settings
        inputs = torch.cat([states, observed.controls[:, : data.layout.num_controls]], 1)
        kernel = "matern52" if settings.kernel == "auto" else settings.kernel
        trend = settings.trend if callable(settings.trend) else None
        pilot = user = gp = None
        if settings.own_parts:
            linked = ~observed.starts[1:]
            steps = (states[1:] - states[:-1] * (settings.target != "state"))[linked]
            parts: dict[str, Any] = {"kernel": kernel, "feature_map": settings.feature_map, "mean": settings.mean}
            pilot = pilot_gp(inputs[:-1][linked], steps, trend=trend or "linear", **parts)
            if trend is not None or pilot.mean is not None:
                user = UserFeatures.on(inputs, trend and pilot.basis.trend, pilot.mean, states.shape[1])
        if self.lengthscale is not None:
            centres = farthest_points(inputs, min(NOISE_MODEL.centres, self._spare(data)))
            if pilot is not None and self._trains_kernel:
                gp = KernelFeatures.like(pilot, centres)
            else:
                unit = math.sqrt(states.shape[1] + observed.controls.shape[1])
                projection = torch.full_like(inputs[0], 1 / (self.lengthscale * unit))
                gp = KernelFeatures.at(centres, kernel, projection, product=settings.isotropic is False)
        return Features(Monomials.up_to(DEGREES[self.trend], inputs.shape[1], inputs.device), user, gp)

    def fit(self, data: Trajectories, parent: Process | None) -> Process:
        settings = self.settings
        encoding = Encoding.of(data)
        observed, states = observations(encoding, data)
        process = sensors = None
        if isinstance(parent, LatentTransition):
            states = parent.estimate_on(data).states
            measurement = parent.measurement
            sensors = parent.sensors
            process = torch.maximum(parent.process, measurement / 1000)
        else:
            noise = self._given_noise(data) if settings.noise_is_given else one_step_errors(parent, data)
            measurement = noise.square().clamp_min(learning.LEAST_VARIANCE)
        substeps = NOISE_MODEL.substeps + data.layout.timed if settings.target in ("auto", "flow") else 0
        form = {"increment": settings.target != "state", "timed": data.layout.timed}
        field = VectorField.zero(self._features(states, observed, data), states, substeps, **form)
        first = learning.initial_estimate(field, states, observed, measurement, process, sensors)
        fit = learning.fit_by_em(first, observed, 16, fixed_measurement=settings.noise_is_given)
        return LatentTransition.of(encoding, fit)

    def conclusive(self, fitted: Process) -> bool:
        """Process noise that is this small leaves nothing for more features to explain."""
        assert isinstance(fitted, LatentTransition)
        return bool((fitted.process < 1e-3 * fitted.measurement).all())

    def variants(self, data: Trajectories, fitted: Process) -> Iterator[Candidate]:
        if self.conclusive(fitted):
            return
        if self.settings.trend == "auto" and self.trend == "quadratic":
            yield replace(self, trend="cubic")
        simple = self.settings.trend == "auto" and self.trend == "cubic"
        yield from (
            replace(self, trend="quadratic" if simple else self.trend, lengthscale=lengthscale)
            for lengthscale in NOISE_MODEL.lengthscales
        )


@dataclass(frozen=True, eq=False)
class DeferredLatent(DeferredFlow, Latent):
    """The same as a seed of its own, for where a map is too far behind to propose it."""

    @classmethod
    def seeds(cls, settings: GPSettings, data: Trajectories) -> list[Candidate]:
        transient = is_transient(data)
        return [replace(each, transient=transient) for each in super().seeds(settings, data) if isinstance(each, cls)]

    def handicap(self, data: Trajectories) -> float:
        return 0.0 if self.transient else super().handicap(data)
