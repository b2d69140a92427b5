"""The transition of a few hidden states, which a network decodes to many sensors."""

import math

import torch
from torch import Tensor, nn

from ...core.process import Origin, map_tensors
from ...core.smoothing import Smoothing
from ...data.gaps import empty_stretches, split_at_long_gaps
from ...data.trajectories import Trajectories
from ...flows import learning
from ...flows.latent import MOST_ROWS
from ...gp.encoding import Encoding
from ...gp.vector_field import VectorField
from ...inference import bridging, extended, iterated, kalman
from ...inference.collapsed import DIFFERENCE, Collapsed, CollapsedModel, collapse
from ...support.module import call_network
from .decoder_networks import ConvolutionalDecoder, DenseDecoder
from .decoder_rows import Rows, fill_standard_rows
from .decoder_training import estimate
from .process import HiddenProcess

#: How often the decoder is linearised: about the encoder's states, and then about the smoothed ones.
LINEARISATIONS = 2
#: Of the encoder's state for the first row, where the filter starts.
ENCODER_VARIANCE = 0.1
#: Across more empty rows than these, a linearisation about interpolated states is no guide.
OUTAGE = 10
#: How many weights of each sensor a decoder fits in effect, for each hidden state. It was set by trial.
TERMS_FOR_A_STATE = 10


class DecodedState(HiddenProcess, tag="decoded_state"):
    """x' = F(x, u; w) + N(0, Q), seen as y = decoder(x) + N(0, R), all standardised. F is the step of a `VectorField`.

    Args:
        encoder: from a row to a rough state, about which the decoder is first linearised.
        prior: (weight,) the prior variances of w.

    The other arguments are those of `HiddenProcess`.
    """

    memory = 40
    dynamics: VectorField
    prior: Tensor

    def __init__(
        self,
        encoding: Encoding,
        dynamics: VectorField,
        encoder: nn.Module,
        decoder: nn.Module,
        process: Tensor,
        measurement: Tensor,
        prior: Tensor,
        root: Tensor,
        limit: Tensor,
    ) -> None:
        super().__init__(encoding, dynamics, process, measurement, root, limit)
        self.encoder = encoder
        self.decoder = decoder
        self.hold(prior=prior)

    def emit(self, x: Tensor, control: Tensor | None = None) -> Tensor:
        return call_network(self.decoder, x.flatten(0, -2)).flatten(1).unflatten(0, x.shape[:-1])

    def _held(self, x: Tensor) -> Tensor:
        return x.nan_to_num().clamp(-self.limit, self.limit)

    def _held_step(self, x: Tensor, control: Tensor) -> Tensor:
        return self._held(self.advance(self._held(x), control))

    def _encoded(self, y: Tensor) -> Tensor:
        return self._held(call_network(self.encoder, y))

    def _smoother(
        self, y: Tensor, controls: Tensor, inflation: Tensor | float = 0.0
    ) -> tuple[extended.Run, kalman.Belief, Collapsed]:
        """The filter's run and the smoothed beliefs, for standardised stretches (time, stretch, ·)."""
        x = torch.stack([self._encoded(rows) for rows in fill_standard_rows(y.transpose(0, 1))], 1)
        begun = (~y.isnan()).any(2).byte().argmax(0)
        covariance = torch.diag(torch.full_like(self.limit, ENCODER_VARIANCE)).expand(y.shape[1], -1, -1)
        first = kalman.Belief(x.take_along_dim(begun[None, :, None], 0)[0, ..., None], covariance)
        waiting = torch.arange(len(y), device=y.device)[:, None] <= begun
        model = CollapsedModel(self._held_step, self.process + inflation)
        for _ in range(LINEARISATIONS):
            collapsed = collapse(self.emit, x, y, self.measurement)
            run = extended.extended_kalman_filter(model, first, collapsed.table(), controls, waiting)
            beliefs = kalman.smooth(*run).states
            x = self._held(beliefs.mean[..., 0])
        return run, beliefs, collapsed

    def filter_history(self, past: Tensor, controls: Tensor) -> Origin:
        y = self.encoding.standard(past).transpose(0, 1)
        inflation = self.noise_of_unknown(controls)
        controls = self.encoding.standard_controls(controls).nan_to_num().transpose(0, 1)
        mean, covariance = self._smoother(y, controls, inflation)[0].filtered.updated
        return Origin(self._held(mean[-1, ..., 0]), kalman.covariance_root(covariance[-1]))

    def smooth_states(self, states: Tensor, controls: Tensor) -> tuple[kalman.Belief, Tensor]:
        y = self.encoding.standard(states)
        run, beliefs, collapsed = self._smoother(y[:, None], self.encoding.standard_controls(controls)[:, None])
        x = beliefs.mean[:, 0, :, 0]

        # The sensors' density is that of the pseudo-observations, times the ratio of the two at any one state.
        variance = self.measurement * self.encoding.scale[: y.shape[1]].square()
        sensors = ((y - self.emit(x)).square() / self.measurement + (2 * math.pi * variance).log()).nansum()
        errors = collapsed.whitener[:, 0] @ (collapsed.estimate[:, 0] - x)[..., None]
        pseudo = (errors.square() + math.log(2 * math.pi)).nansum()
        likelihood = run.filtered.log_likelihood(run.observations)[0, 0] - (sensors - pseudo) / 2
        return kalman.Belief(beliefs.mean[:, 0], beliefs.covariance[:, 0]), likelihood

    def sample_smoothed(self, problem: Smoothing) -> Tensor:
        """The rows are smoothed among the hidden states, with the sensors' noise as fitted unless it is given."""
        noise = problem.noise
        rows = Rows.of(self.encoding, problem.data)
        scale = self.encoding.scale[: rows.y.shape[1]]
        model = self if noise is None else self.changed(measurement=(noise / scale).square().clamp_min(1e-10))
        paths = model._sample_states(rows.y, rows.controls, problem)
        return torch.stack([self.encoding.in_units(self.emit(self._held(path))) for path in paths])

    def _sample_states(self, y: Tensor, controls: Tensor, problem: Smoothing) -> Tensor:
        """Draw (draw, time, state) paths. A leading gap, or one too long to linearise, is bridged by simulation."""

        def step(x: Tensor, control: Tensor) -> Tensor:
            return self._held_step(x, control.expand(len(x), -1)) + self.process.sqrt() * problem.rng.normal(x.shape)

        def typical() -> Tensor:
            seen = self._encoded(fill_standard_rows(Rows.of(self.encoding, problem.training).y))
            return seen[problem.rng.integers(len(seen), bridging.PROPOSALS * problem.draws)]

        gaps = [(a, b) for a, b in empty_stretches(y, 1) if b < len(y) and (a == 0 or b - a > OUTAGE)]
        if not gaps:
            run = self._smoother(y[:, None], controls[:, None])[0]
            return iterated.sample_paths(map_tensors(lambda values: values[:, 0], run), problem.draws, problem.rng)
        start, stop = gaps[len(gaps) // 2]
        before = self._sample_states(y[:start], controls[:start], problem) if start else None
        after = self._sample_states(y[stop:], controls[stop:], problem)
        return bridging.bridge_gap(step, before, after, controls[max(0, start - 1) : stop], typical)

    def readout_error(self, rows: int) -> Tensor | None:
        """The decoder's weights are not drawn. It errs as a regression of each sensor on the state would."""
        noise = self.readout.noise
        return None if noise is None else noise * min(1.0, TERMS_FOR_A_STATE * len(self.process) / rows) ** 0.5

    @torch.no_grad()
    def linear_part(self) -> tuple[Tensor, Tensor]:
        """The tangents at zero."""
        size = len(self.process)
        zero = self.limit.new_zeros(self.dynamics.features.polynomial.inputs)
        step = extended.linearise(lambda z, _: self.advance(z[:, :size], z[:, size:]), zero, zero[:0])
        seen = extended.linearise(self.emit, zero[:size], zero[:0], DIFFERENCE)
        return torch.cat(step, 1).mT, torch.cat(seen, 1).mT

    def refit(self, data: Trajectories) -> "DecodedState":
        """New weights of the dynamics. The networks and the noise are held."""
        rows = Rows.of(self.encoding, split_at_long_gaps(data, OUTAGE))
        rows = rows.select(rows.stretches(MOST_ROWS))
        x = self._encoded(fill_standard_rows(rows.y))
        collapsed = collapse(self.emit, x, rows.y, self.measurement)
        observed = learning.Observations(collapsed.estimate, rows.controls, rows.starts, collapsed.whitener)
        fit = estimate(self.dynamics, x, self.process, self.prior)
        for _ in range(3):
            fit = learning.smoothing_pass(fit, observed, adapt=False)[0]
        return self.changed(dynamics=fit.field, root=fit.root)

    def describe(self) -> dict[str, object]:
        assert self.readout.noise is not None
        gp = self.dynamics.features.gp
        form = f"polynomial {'flow' if self.dynamics.substeps else 'map'} of degree {self.dynamics.degree}"
        kinds = {DenseDecoder: "a dense network", ConvolutionalDecoder: "a convolutional network"}
        return {
            "states": len(self.process),
            "dynamics": form if gp is None else f"{form} plus a GP with {gp.name}",
            "sensors": kinds.get(type(self.decoder), "your decoder"),
            "measurement_noise": [float(f"{value:.3g}") for value in self.readout.noise.tolist()],
        }
