"""The size of the state, and the guess that a fit starts from.

Each is tried with a small decoder, on the principal components of at most `MOST_ROWS` rows. So the search takes the
same time for any number of sensors and any length of record.
"""

from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from typing import NamedTuple

import torch
from torch import Tensor, nn

from ...data.trajectories import Layout
from ...gp.trend import num_terms
from ...gp.vector_field import VectorField
from ...support.errors import InputError, NumericalError
from ...support.module import call_network
from ...support.progress import progress
from .decoder_embeddings import embeddings, steps_to_a_radian
from .decoder_networks import DenseDecoder, NearestState
from .decoder_rows import Rows, fill_standard_rows, principal_modes
from .decoder_training import Training, first_training

MOST_ROWS = 1000
MOST_WEIGHTS = 400
SIZES = (2, 3, 4, 6)


class Trial(NamedTuple):
    """One size and one guess, with the log mean squared error of its forecasts."""

    training: Training
    error: float


@dataclass(frozen=True)
class Search:
    """How the search goes.

    Attributes:
        substeps: of the flow, or 0 for a map.
        on_cpu: the trials run there, wherever the rows are.
        rounds, steps: of each trial, and Adam's in each round. The best trial then has as many rounds again.
        least_process: the floor of the process noise's standard deviation.
        gain: a larger state must cut the log error by this much.
    """

    substeps: int
    seed: int
    on_cpu: bool = True
    rounds: int = 6
    steps: int = 200
    least_process: float = 0.005
    gain: float = 0.1

    def _field(self, x: Tensor, controls: Tensor) -> VectorField:
        """Cubic for two inputs, as the plainest oscillators are. Else quadratic, if that has few enough weights."""
        inputs = x.shape[1] + controls.shape[1]
        degree = 3 if inputs <= 2 else 2 if num_terms("quadratic", inputs) * x.shape[1] <= MOST_WEIGHTS else 1
        return VectorField.polynomial(x, controls, degree, self.substeps)

    def _trained(self, training: Training, leads: int) -> Trial:
        for number in range(self.rounds):
            training.optimise(self.steps * (1 if number else 2), 256, 0.01)
            training.smooth(3, self.least_process)
        training.optimise(self.steps, 256, 0.01)
        return Trial(training, training.forecast_error(leads))

    def _best_of_size(self, size: int, rows: Rows, guesses: dict[str, Tensor], leads: int) -> Trial | None:
        trials = []
        for guess in progress([each for each in guesses.values() if each.shape[1] >= size], f"Trying {size} states"):
            decoder = DenseDecoder(size, rows.y.shape[1], 48, self.seed)
            x = guess[:, :size]
            with suppress(NumericalError):  # another guess may do
                training = first_training(rows, self._field(x, rows.controls), x, decoder, 8, self.seed)
                trials.append(self._trained(training, leads))
        return min(trials, key=lambda trial: trial.error, default=None)

    def best(
        self, rows: Rows, layout: Layout, sizes: Sequence[int], encoder: nn.Module | None
    ) -> tuple[Training, NearestState]:
        """The best trial, on `rows.stretches(MOST_ROWS)`, and the encoder that gives other rows their states."""
        some = rows.select(rows.stretches(MOST_ROWS))
        complete = fill_standard_rows(some.y)
        basis = principal_modes(complete)
        scores = complete @ basis.mT
        guesses = embeddings(scores, basis, some.starts, layout, max(sizes))
        if encoder is not None:
            guesses["your encoder"] = call_network(encoder, complete)
        unseen = some.y.isnan().all(1, keepdim=True)
        reduced = replace(some, y=(scores / scores[:, 0].std()).masked_fill(unseen, torch.nan))
        radian = steps_to_a_radian(scores)
        leads = min(2 * radian + 2, max(1, len(some) // int(some.starts.sum()) // 3))

        if all(guess.shape[1] < min(sizes) for guess in guesses.values()):
            raise InputError(f"The data does not show {min(sizes)} hidden states. Lower states.")
        if self.on_cpu:
            reduced = Rows(*(values.cpu() for values in vars(reduced).values()))
            guesses = {name: guess.cpu() for name, guess in guesses.items()}
        best = None
        for size in sizes:
            trial = self._best_of_size(size, reduced, guesses, leads)
            if best is not None and (trial is None or trial.error > best.error - self.gain):
                break
            best = trial
        if best is None:
            raise NumericalError("No hidden states could be found behind these sensors. Try AutoForecaster.")
        training = self._trained(best.training, leads).training.to(scores.device)
        return training, NearestState(basis, scores, training.states, radian)
