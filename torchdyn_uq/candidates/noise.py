"""The candidate that separates measurement noise from a latent state's dynamics."""

import math
from collections.abc import Iterator
from dataclasses import dataclass, replace

import torch
from torch import Tensor

from ..core.process import Process
from ..data.character import drifting
from ..data.trajectories import Trajectories, evenly, moments, nonzero
from ..dynamics import learning
from ..dynamics.encoding import Encoding
from ..dynamics.gp_map import MapTransition
from ..dynamics.latent import MOST_ROWS, LatentTransition, observations
from ..gp.trend import DEGREES, num_terms
from ..gp.vector_field import VectorField
from ..selection.candidate import Candidate
from ..support.errors import InputError
from .deferred import Deferred
from .settings import GPSettings

MOST_WEIGHTS = 900
CENTRES = 80
SUBSTEPS = 3
#: Lengthscales to try, in units of the root of the number of inputs.
REACHES = (1.0, 2.5)
#: A model that reads the levels of drifting data has seen those on both sides of a held-out block, and will have
#: seen none in a real forecast. So it must halve the error.
LEVELS_HANDICAP = 0.7


def one_step_errors(fitted: Process | None, data: Trajectories) -> Tensor:
    """(state,) a map's typical error, in standard deviations: a first guess at the measurement noise."""
    scale = nonzero(moments(data.states)[1])
    if not isinstance(fitted, MapTransition) or not len(rows := evenly(data.origins(fitted.lags), 300)):
        return torch.full_like(scale, 0.1)
    errors = fitted.mean(data.windows(rows, fitted.lags), data.controls[rows]) - data.states[rows + 1]
    return errors.abs().median(0).values / scale


@dataclass(frozen=True, eq=False)
class Latent(Candidate):
    """A polynomial field, and perhaps a sparse GP with the lengthscale `reach`, behind noisy observations."""

    settings: GPSettings
    trend: str
    reach: float | None

    takes_gaps = True

    @classmethod
    def seeds(cls, settings: GPSettings, data: Trajectories) -> list[Candidate]:
        """Those to start from, of the ones that keep to the settings and suit the data."""
        reach = None if settings.kernel == "auto" and DEGREES.get(settings.trend, 1) > 0 else REACHES[0]
        trends = ("quadratic", "cubic") if settings.trend == "auto" else (settings.trend,)
        found = [each for each in (cls(settings, trend, reach) for trend in trends) if each.suits(data)]
        linear = [each for each in [cls(settings, "linear", reach)] if settings.trend == "auto" and each.suits(data)]
        return [*(found or linear)]

    @property
    def family(self) -> str:
        return "noise model"

    @property
    def name(self) -> str:
        return f"{self.family}: {self.trend}" + (f", kernel of reach {self.reach:g}" if self.reach else "")

    def _spare(self, data: Trajectories) -> int:
        """How many features there is room for beside the trend's."""
        width = data.states.shape[1]
        steps = min(MOST_ROWS, len(data) - len(data.lengths))
        return min(MOST_WEIGHTS // width, steps // 3) - num_terms(self.trend, width + data.layout.num_controls)

    def suits(self, data: Trajectories) -> bool:
        return self._spare(data) >= (2 if self.reach else 0)

    def cost(self, data: Trajectories) -> float:
        width = data.states.shape[1]
        features = num_terms(self.trend, width + data.layout.num_controls) + (
            min(CENTRES, self._spare(data)) if self.reach else 0
        )
        return 2 + (features * width) ** 2 * width * min(MOST_ROWS, len(data)) / 2e8

    def handicap(self, data: Trajectories) -> float:
        return LEVELS_HANDICAP * bool(drifting(data).any())

    def _given_noise(self, data: Trajectories) -> Tensor:
        scale = nonzero(moments(data.states)[1])
        noise = scale.new_tensor(self.settings.measurement_noise)
        noise = noise.repeat_interleave(2) if noise.ndim and data.layout.is_complex else noise
        if noise.ndim and noise.shape != scale.shape:
            raise InputError(f"measurement_noise must be one number, or one for each of the {len(scale)} columns.")
        return noise / scale

    def fit(self, data: Trajectories, parent: Process | None) -> Process:
        settings = self.settings
        encoding = Encoding.of(data)
        observed, states = observations(encoding, data)
        process = None
        if isinstance(parent, LatentTransition):
            states = parent.smoothed(data).states
            measurement = parent.measurement
            process = torch.maximum(parent.process, measurement / 1000)
        else:
            noise = self._given_noise(data) if settings.noisy else one_step_errors(parent, data)
            measurement = noise.square().clamp_min(learning.LEAST_VARIANCE)
        inputs = torch.cat([states, observed.controls], 1)
        field = VectorField.empty(
            inputs,
            states.shape[1],
            DEGREES[self.trend],
            (SUBSTEPS + data.layout.timed) if settings.target in ("auto", "flow") else 0,
            min(CENTRES, self._spare(data)),
            family=None if self.reach is None else "matern52" if settings.kernel == "auto" else settings.kernel,
            lengthscale=self.reach and self.reach * math.sqrt(inputs.shape[1]),
            isotropic=settings.isotropic is not False,
            increment=settings.target != "state",
            timed=data.layout.timed,
        )
        fit = learning.start(field, states, observed, measurement, process)
        return LatentTransition.of(encoding, learning.improve(fit, observed, 16, fixed_measurement=settings.noisy))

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
        yield from (replace(self, trend="quadratic" if simple else self.trend, reach=reach) for reach in REACHES)


@dataclass(frozen=True, eq=False)
class DeferredLatent(Deferred, Latent):
    """The same as a seed of its own, for where a map is too far behind to propose it."""
