"""The candidate with a few hidden states behind many nonlinear sensors."""

import copy
from dataclasses import dataclass

import torch
from torch import Tensor, nn
from torch.nn.functional import pad

from ...core.process import Process
from ...data.trajectories import Trajectories
from ...flows import learning
from ...flows.latent import MOST_ROWS
from ...gp.encoding import Encoding
from ...gp.features import KernelFeatures, farthest_points, pilot_gp
from ...gp.networks import checked_network
from ...gp.vector_field import VectorField
from ...selection.candidate import Candidate
from ...selection.deferred import Deferred
from ...support.errors import InputError
from ...support.progress import progress
from ...support.sorting import order_statistic
from . import decoder_search
from .decoder_embeddings import steps_to_a_radian
from .decoder_networks import ConvolutionalDecoder, DenseDecoder, NearestState
from .decoder_process import DecodedState
from .decoder_rows import Rows, fill_standard_rows, principal_modes, sensor_encoding
from .decoder_training import Training, estimate

MOST_STATES = 16


@dataclass(frozen=True)
class DecoderTuning:
    """When a decoder is tried, and the size of its dynamics.

    The values were set by trial, on the series of docs/results.md.

    Attributes:
        many_sensors: from this many columns, the sensors are decoded by a network.
        fewest_rows, shortest_run: that a decoder is trained on.
        gp_weights, lengthscale: the GP has at most so many weights, and this lengthscale in units of the root of the
            number of its inputs.
        least_process: the floor of the process noise's standard deviation, while the decoder learns.
        recurrence: a record recurs if a typical row comes back to within this share of the rows' spread.
    """

    many_sensors: int = 17
    fewest_rows: int = 40
    shortest_run: int = 4
    gp_weights: int = 180
    lengthscale: float = 2.5
    least_process: float = 0.002
    recurrence: float = 0.4


DECODER = DecoderTuning()


def decodable(data: Trajectories) -> bool:
    """Whether there are sensors enough to call for a decoder, and rows enough to train one."""
    return (
        data.states.shape[1] >= DECODER.many_sensors
        and len(data) >= DECODER.fewest_rows
        and max(data.lengths) >= DECODER.shortest_run
    )


@dataclass(frozen=True, eq=False)
class Decoded(Candidate):
    """A `DecodedState`.

    Attributes:
        states: the size of the state, or None to choose it.
        flow: whether the dynamics is a flow or a map; or None to choose by how smooth the rows are.
        encoder, decoder, kernel: the user's own, or None.
        rounds, steps: of the final training, and the fewest of Adam's steps in each round.
        on_cpu: the search, whose networks are small, runs there wherever the data is.
    """

    states: int | None = None
    flow: bool | None = None
    encoder: nn.Module | None = None
    decoder: nn.Module | None = None
    kernel: nn.Module | None = None
    seed: int = 0
    rounds: int = 12
    steps: int = 250
    on_cpu: bool = True

    takes_gaps = True

    @property
    def family(self) -> str:
        return "hidden states behind a decoder"

    def begin_training(self, data: Trajectories) -> tuple[Encoding, Training]:
        """The result of the search, with the full decoder still to be trained."""
        if len(data) < DECODER.fewest_rows or max(data.lengths) < DECODER.shortest_run:
            needed = f"{DECODER.fewest_rows}, in runs of {DECODER.shortest_run} or more"
            raise InputError(f"Too few rows: a decoder needs {needed}. Give more.")
        encoding = sensor_encoding(data)
        rows = Rows.of(encoding, data)
        encoder, decoder = self._own_networks(rows)
        flow = steps_to_a_radian(fill_standard_rows(rows.y[:1000])) > 1 if self.flow is None else self.flow
        sizes = decoder_search.SIZES if self.states is None else (self.states,)
        best, nearest = decoder_search.Search(2 * flow, self.seed, self.on_cpu).best(rows, data.layout, sizes, encoder)

        searched = rows.stretches(decoder_search.MOST_ROWS)
        states = nearest(fill_standard_rows(rows.y)).index_copy(0, searched, best.states)
        roots = best.roots.mean(0).repeat(len(rows), 1, 1).index_copy(0, searched, best.roots)
        if decoder is None and data.layout.field_shape is not None:
            decoder = ConvolutionalDecoder(states.shape[1], data.layout, seed=self.seed)
        elif decoder is None:
            decoder = DenseDecoder(states.shape[1], rows.y.shape[1], seed=self.seed)
        return encoding, Training(rows, best.field, states, roots, best.process, decoder, encoder, self.seed)

    def _own_networks(self, rows: Rows) -> tuple[nn.Module | None, nn.Module | None]:
        """Copies of the user's encoder and decoder, once they are seen to fit the data."""
        y = rows.y[:4].nan_to_num()
        x = y.new_zeros(len(y), self.states or 0)
        encoder = checked_network("encoder", copy.deepcopy(self.encoder), y, self.states)
        decoder = copy.deepcopy(self.decoder)
        flat = nn.Sequential(decoder, nn.Flatten()) if isinstance(decoder, nn.Module) else decoder
        checked_network("decoder", flat, x, y.shape[1])
        return None if encoder is None else encoder.eval(), decoder

    def smooth(self, training: Training) -> None:
        """The states' half of a round of the final training."""
        training.smooth(3, DECODER.least_process)

    def _with_gp(self, field: VectorField, z: Tensor, missed: Tensor) -> VectorField:
        """The field plus a GP on its inputs z. What it `missed` there gives a user's kernel its hyperparameters."""
        centres = farthest_points(z, min(DECODER.gp_weights // missed.shape[1], len(z) // 5))
        if self.kernel is None:
            gp = KernelFeatures.at(
                centres, "matern52", torch.full_like(z[0], 1 / (DECODER.lengthscale * z.shape[1] ** 0.5))
            )
        else:
            gp = KernelFeatures.like(pilot_gp(z, missed, kernel=self.kernel, trend="linear"), centres)
        return field.changed(features=field.features.changed(gp=gp), weights=pad(field.weights, (0, 0, 0, gp.size)))

    @torch.no_grad()
    def finish_training(self, encoding: Encoding, training: Training) -> DecodedState:
        """The model of a trained decoder, with the posterior of a polynomial plus a GP. It shares no network."""
        rows = training.rows
        measurement = training.measurement()
        numbers = rows.stretches(MOST_ROWS)
        observed = rows.observations(training.collapsed(measurement), numbers)
        x = training.states[numbers]
        linked = ~observed.starts[1:]
        z = torch.cat([x, observed.controls], 1)[:-1][linked]
        field = self._with_gp(copy.deepcopy(training.field), z, x.diff(dim=0)[linked])
        fit = learning.fit_by_em(estimate(field, x, training.process), observed, 10, fixed_measurement=True)

        if training.encoder is None:
            kept = rows.stretches(decoder_search.MOST_ROWS)
            encoder: nn.Module = NearestState.of(fill_standard_rows(rows.y[kept]), training.states[kept])
        else:
            encoder = copy.deepcopy(training.encoder)
        networks = encoder.eval(), copy.deepcopy(training.decoder).eval()
        limit = fit.states.abs().amax(0) * (3.0 if rows.controls.shape[1] else 1.3)
        return DecodedState(encoding, fit.field, *networks, fit.noise[0], measurement, fit.prior, fit.root, limit)

    def fit(self, data: Trajectories, parent: Process | None) -> DecodedState:
        encoding, training = self.begin_training(data)
        dense = isinstance(training.decoder, DenseDecoder)
        batch_size = 256 if dense else 64
        learning_rate = 0.01 if dense else 0.005
        steps = max(self.steps, len(data) // batch_size)
        for number in progress(range(self.rounds), "Training"):
            training.optimise(steps * (1 if number else 4), batch_size, learning_rate)
            self.smooth(training)
        training.optimise(4 * steps, batch_size, learning_rate / 2)
        return self.finish_training(encoding, training)


@dataclass(frozen=True, eq=False)
class DeferredDecoded(Deferred, Decoded):
    """The same for `AutoForecaster`, which tries it only on a wide record that keeps returning to where it has been."""

    def suits(self, data: Trajectories) -> bool:
        if not decodable(data) or len(data) < 3 * DECODER.fewest_rows or data.layout.timed:
            return False
        return recurs(data)


def recurs(data: Trajectories) -> bool:
    """Whether a record keeps returning to where it has been."""
    return recurrence(data) < DECODER.recurrence


def recurrence(data: Trajectories) -> float:
    """How near a typical row comes to one from another time, over the rows' spread. Few states make that small."""
    rows = Rows.of(sensor_encoding(data), data)
    y = fill_standard_rows(rows.y[rows.stretches(decoder_search.MOST_ROWS)])
    scores = y @ principal_modes(y).mT
    time = torch.arange(len(y), device=y.device)
    same_pass = (time[:, None] - time).abs() <= 2 * steps_to_a_radian(scores)
    nearest = torch.cdist(scores, scores).masked_fill(same_pass, torch.inf).amin(1)
    return float(order_statistic(nearest, 0.5, 0) / scores.std(0).norm())
