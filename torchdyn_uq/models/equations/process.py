"""The transition of sparse equations."""

import torch
from torch import Tensor

from ...core.drawn_map import DrawnMap
from ...core.noise import NoiseLaw, describe_laws
from ...data.trajectories import Trajectories
from ...flows.latent import FieldMap, LatentTransition, observations
from ...gp.encoding import Encoding
from ...gp.vector_field import VectorField
from ...support.random import RandomSource
from .fitting import SparseEstimate, SparseFit
from .library import Library
from .posterior import SparsePosterior

#: Equations that explain the data are trusted this many training ranges outside it.
EXACT_REACH = 10.0


class SparseTransition(LatentTransition, tag="sparse_equations"):
    """A `LatentTransition` in which each chain draws which terms take part, and then their coefficients.

    The filter and the plug-in path use the likeliest subset of the terms.

    Args:
        noisy: whether the process noise is more than chance explains.
    """

    extrapolates = True

    def __init__(
        self,
        encoding: Encoding,
        field: VectorField,
        library: Library,
        posterior: SparsePosterior,
        process: Tensor,
        measurement: Tensor,
        noisy: bool,
        shocks: NoiseLaw | None = None,
        sensors: NoiseLaw | None = None,
    ) -> None:
        mean, root = posterior.likeliest()
        field = field.changed(weights=library.weights(mean))
        fitted = library.changes(root.mT).mT, process, measurement, torch.ones_like(mean)
        super().__init__(encoding, field, *fitted, 0.05, shocks=shocks, sensors=sensors)
        self.library = library
        self.posterior = posterior
        self.noisy = noisy
        self.reach = self.reach if noisy else EXACT_REACH

    @classmethod
    def found(cls, encoding: Encoding, library: Library, found: SparseEstimate, noisy: bool) -> "SparseTransition":
        """The transition of a fit."""
        process, measurement = found.fit.noise
        laws = found.fit.by_row.shocks, found.fit.by_row.sensors
        return cls(encoding, found.fit.field, library, found.posterior(), process, measurement, noisy, *laws)

    def posterior_dynamics(self, draws: int, rng: RandomSource) -> DrawnMap:
        return FieldMap(self.encoding, self.field, self.library.weights(self.posterior.sample(draws, rng)))

    def refit(self, data: Trajectories) -> "SparseTransition":
        """The terms are chosen again too, by a search from those that it has."""
        observed, states = observations(self.encoding, data)
        fit = self.first_estimate(observed, states)
        subset = tuple(self.posterior.included[0].nonzero()[:, 0].tolist())
        found = SparseFit(self.library, observed).iterate_to_convergence(fit, subset, 4, adapt=False)
        return self.found(self.encoding, self.library, found, self.noisy)

    def describe(self) -> dict[str, object]:
        return {
            "dynamics": "flow" if self.field.substeps else "map",
            "terms": f"{int((self.posterior.inclusion > 0.5).sum())} of {self.posterior.size}",
            "measurement_noise": super().describe()["measurement_noise"],
            **describe_laws(sensor_noise=self.sensors, noise_in_the_dynamics=self.shocks),
        }
