"""What every model with a hidden state shares: how its chains are drawn, moved and read out."""

import torch
from torch import Tensor

from ...core.drawn_map import DrawnMap
from ...core.escapes import EscapePolicy, Fence
from ...core.markov import MarkovProcess
from ...core.noise import NoiseLaw
from ...core.process import Chains
from ...core.readout import Readout
from ...flows.latent import sample_weights
from ...gp.encoding import Encoding
from ...gp.vector_field import VectorField
from ...inference import extended, kalman
from ...support.random import RandomSource
from .tanh_layer import TanhLayer


class HiddenMap(DrawnMap):
    """The step of a hidden state, for coefficients (draw, basis, state) of its dynamics."""

    coefficients: Tensor

    def __init__(self, model: "HiddenProcess", coefficients: Tensor) -> None:
        super().__init__(len(coefficients), coefficients.shape[2], observed=False)
        self.model = model
        self.register_buffer("coefficients", coefficients)

    def forward(self, x: Tensor, u: Tensor) -> Tensor:
        return self.model.advance(x, self.model.encoding.standard_controls(u), self.coefficients)

    def vector_field(self, x: Tensor, u: Tensor) -> Tensor:
        field = self.model.flow
        if field is None:
            return super().vector_field(x, u)
        return field.slope(x, self.model.encoding.standard_controls(u), self.coefficients)

    def observe(self, x: Tensor) -> Tensor:
        return self.model.encoding.in_units(self.model.emit(x))


class HiddenProcess(MarkovProcess):
    """x' = advance(x, u) + N(0, Q), seen as y = emit(x) + N(0, R), all standardised.

    Each chain draws its own origin, and its own weights of the dynamics.

    Args:
        process, measurement: (state,) and (output,) the diagonals of Q and R.
        root: (weight, weight) a square root of the posterior covariance of the dynamics' weights.
        limit: (state,) no chain goes further from zero.
        noise_law: that of the measurement noise, or None for a plain one.
    """

    escapes = EscapePolicy(reach=0.5, free_reach=14.5, slack=0.0)
    guesses_controls = True
    process: Tensor
    measurement: Tensor
    root: Tensor
    limit: Tensor

    def __init__(
        self,
        encoding: Encoding,
        dynamics: TanhLayer | VectorField,
        process: Tensor,
        measurement: Tensor,
        root: Tensor,
        limit: Tensor,
        noise_law: NoiseLaw | None = None,
    ) -> None:
        super().__init__()
        self.encoding = encoding
        self.dynamics = dynamics
        self.hold(process=process, measurement=measurement, root=root, limit=limit)
        self.readout = Readout(noise=measurement.sqrt() * encoding.scale[: len(measurement)], law=noise_law)

    @property
    def noise_law(self) -> NoiseLaw | None:
        """That of the measurement noise."""
        return self.readout.law

    @property
    def flow(self) -> VectorField | None:
        """The vector field that `advance` integrates, if it does."""
        return self.dynamics if isinstance(self.dynamics, VectorField) and self.dynamics.substeps else None

    def advance(self, x: Tensor, control: Tensor, coefficients: Tensor | None = None) -> Tensor:
        """The mean of the next state, for standardised controls."""
        return self.dynamics.advance(x, control, coefficients)

    def emit(self, x: Tensor, control: Tensor | None = None) -> Tensor:
        """The mean of the standardised observation, which no control bears on."""
        raise NotImplementedError

    def smooth_states(self, states: Tensor, controls: Tensor) -> tuple[kalman.Belief, Tensor]:
        """The beliefs about each row of one trajectory given all of it, and its log likelihood in the data's units."""
        raise NotImplementedError

    def linear_part(self) -> tuple[Tensor, Tensor]:
        """The weights (1 + state + control, state) of `advance`, and (1 + state, output) of `emit`."""
        raise NotImplementedError

    def noise_of_unknown(self, controls: Tensor) -> Tensor | float:
        """(state,) the further process noise of a history whose controls are unknown, and of their training size."""
        if not controls.isnan().any():
            return 0.0
        zeros = torch.zeros_like(controls[:1, 0]), torch.zeros_like(self.limit[None])
        along_controls = extended.linearise(lambda u, x: self.advance(x, u), *zeros)[1][0]
        return along_controls.square().sum(1)

    def mean_dynamics(self) -> DrawnMap:
        return HiddenMap(self, self.dynamics.coefficients(self.dynamics.weights[None]))

    def posterior_dynamics(self, draws: int, rng: RandomSource) -> DrawnMap:
        return HiddenMap(self, self.dynamics.coefficients(sample_weights(self.dynamics.weights, self.root, draws, rng)))

    def fence_for(self, state: Tensor) -> Fence:
        return Fence.around(self.escapes, torch.stack([-self.limit, self.limit]), state[:, None])

    def add_process_noise(self, chains: Chains, ahead: Tensor, control: Tensor, rng: RandomSource) -> Chains:
        return chains._replace(state=torch.addcmul(ahead, self.process.sqrt(), rng.innovation(ahead.shape)))

    def output_of(self, chains: Chains, rng: RandomSource | None) -> Tensor:
        return self.encoding.in_units(self.emit(chains.state))
