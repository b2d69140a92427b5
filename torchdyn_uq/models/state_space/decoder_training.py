"""Expectation-maximisation for a decoder, its hidden states and their dynamics.

A round has two halves. Adam fits the decoder to draws of the states, in minibatches of rows. Then the decoder is
linearised, and Gauss-Newton moves the states and the vector field together; see `warping`.
"""

import math
from dataclasses import dataclass, replace

import torch
from torch import Tensor, nn

from ...flows import learning
from ...flows.latent import MOST_ROWS
from ...flows.noise_free import midpoint_fit
from ...gp import regression
from ...gp.vector_field import VectorField
from ...inference import extended, kalman
from ...inference.collapsed import BLOCK_VALUES, Collapsed, CollapsedModel, collapse
from ...support.divergence import DivergenceWatch
from ...support.errors import NumericalError
from ...support.module import call_network, evaluating
from ...support.random import RandomSource, seeded
from .decoder_rows import Rows
from .decoder_warping import LONGEST_STEP, fit_warp


@dataclass(frozen=True)
class TrainingTuning:
    """How a decoder is trained.

    The values were set by trial, on the series of docs/results.md.

    Attributes:
        held_out: the networks never see one row in this many, so that those can show how large the noise is.
        prior_variance: of a weight of the dynamics, until the evidence has moved it.
        least_share: no sensor's noise variance is less than this share of their mean.
        warm_up_steps: the learning rate rises over so many steps.
    """

    held_out: int = 8
    prior_variance: float = 0.1
    least_share: float = 0.05
    warm_up_steps: int = 10


TRAINING = TrainingTuning()


def whitening(x: Tensor) -> Tensor:
    """The symmetric matrix that makes the coordinates of (time, state) uncorrelated, with unit variance."""
    values, vectors = torch.linalg.eigh(torch.atleast_2d(x.mT.cov()))
    if not values[0] > 1e-10 * values[-1]:
        raise NumericalError("The data does not show so many hidden states. Lower states.")
    return vectors * values.rsqrt() @ vectors.mT


def estimate(field: VectorField, states: Tensor, process: Tensor, prior: Tensor | None = None) -> learning.Estimate:
    """Where a fit to pseudo-observations starts. Their noise is whitened, so its variance is 1."""
    prior = torch.full_like(field.vector, TRAINING.prior_variance) if prior is None else prior
    return learning.Estimate(field, states, torch.stack([process, torch.ones_like(process)]), prior, prior[:0])


class Training(nn.Module):
    """A decoder, and the present beliefs about the states and the dynamics, as buffers that a checkpoint holds.

    Args:
        field: the dynamics, a polynomial.
        states, roots: (time, state) and (time, state, state) the states' means, and roots of their covariances.
        process: (state,) the variances of the process noise.
        encoder: a network to be trained beside the decoder, or None.
    """

    y: Tensor
    controls: Tensor
    starts: Tensor
    order: Tensor
    states: Tensor
    roots: Tensor
    process: Tensor
    weights: Tensor

    def __init__(
        self,
        rows: Rows,
        field: VectorField,
        states: Tensor,
        roots: Tensor,
        process: Tensor,
        decoder: nn.Module,
        encoder: nn.Module | None = None,
        seed: int = 0,
    ) -> None:
        super().__init__()
        self.form = field
        self.decoder = decoder.to(states.device)
        self.encoder = encoder
        self.seed = seed
        seen = (~rows.y.isnan()).any(1).nonzero()[:, 0]
        order = seen[RandomSource(seed, states.device).permutation(len(seen))]
        #: How many rows the networks are trained on. They are the first in `order`.
        self.trained = len(seen) - max(1, len(seen) // TRAINING.held_out)
        for name, values in (vars(rows) | {"order": order}).items():
            self.register_buffer(name, values, persistent=False)
        for name, values in {"states": states, "roots": roots, "process": process, "weights": field.vector}.items():
            self.register_buffer(name, values)
        self._keep(field, states, roots)

    @property
    def rows(self) -> Rows:
        """The data, on this module's device."""
        return Rows(self.y, self.controls, self.starts)

    @property
    def field(self) -> VectorField:
        """The dynamics."""
        return self.form.with_vector(self.weights)

    def _keep(self, field: VectorField, states: Tensor, roots: Tensor) -> None:
        """Take some beliefs, in the affine coordinates that whiten the states. A polynomial stays one in those."""
        matrix = whitening(states)
        self.states = (states - states.mean(0)) @ matrix
        self.roots = matrix @ roots
        slopes = field.slope(states, self.controls, field.coefficients()) @ matrix
        self.weights = regression.ridge(field.regressors(self.states, self.controls), slopes, 1e-6)[0].flatten()

    def emit(self, x: Tensor) -> Tensor:
        """(point, column)."""
        return call_network(self.decoder, x).flatten(1)

    def _errors(self, numbers: Tensor, white: Tensor | None = None) -> Tensor:
        """The decoder's errors on some rows, from one draw of each state. `white` is that draw's noise."""
        x = self.states[numbers]
        drawn = x + (self.roots[numbers] @ (torch.randn_like(x) if white is None else white)[..., None])[..., 0]
        return self.emit(drawn) - self.y[numbers]

    def loss(self, batch: Tensor, white: Tensor | None = None) -> Tensor:
        """The networks' mean squared errors on some of the `trained` rows."""
        numbers = self.order[batch]
        loss = self._errors(numbers, white).masked_fill(self.y[numbers].isnan(), 0.0).square().mean()
        if self.encoder is None:
            return loss
        encoded = call_network(self.encoder, self.y[numbers].nan_to_num())
        return loss + (encoded - self.states[numbers]).square().mean()

    def optimiser(self, learning_rate: float, *, fused: bool = False) -> torch.optim.Optimizer:
        """Adam, with a short memory, since the states move between rounds."""
        return torch.optim.AdamW(self.parameters(), learning_rate, betas=(0.9, 0.99), fused=fused)

    def optimise(self, steps: int, batch_size: int, learning_rate: float) -> None:
        """The first half of a round, at a rate that rises briefly and then falls to zero."""
        if not any(parameter.requires_grad for parameter in self.parameters()):
            return
        optimiser = self.optimiser(learning_rate, fused=self.states.device.type in ("cpu", "cuda"))
        self.seed += 1
        with seeded(self.seed, self.states.device), torch.enable_grad():
            self.train()
            batches = torch.randint(self.trained, (steps, min(batch_size, self.trained))).to(self.states.device)
            watch = DivergenceWatch("The decoder diverged in training. Lower the learning rate.")
            for step, batch in enumerate(batches):
                rate = learning_rate * min(1, (step + 1) / TRAINING.warm_up_steps) * (1 - step / steps)
                optimiser.param_groups[0]["lr"] = rate
                watch(self.loss(batch)).backward()
                optimiser.step()
                optimiser.zero_grad()
        watch.check()

    @torch.no_grad()
    def measurement(self) -> Tensor:
        """(column,) the noise variances: the errors on the training rows, scaled up to those on the other rows."""

        def mean_squares(numbers: Tensor) -> Tensor:
            blocks = (self._errors(block) for block in numbers[:MOST_ROWS].split(BLOCK_VALUES // self.y.shape[1] + 1))
            sums = [torch.stack([block.square().nansum(0), (~block.isnan()).sum(0)]) for block in blocks]
            total, count = torch.stack(sums).sum(0)
            return total / count

        with seeded(self.seed, self.states.device), evaluating(self):
            own = mean_squares(self.order[: self.trained])
            other = mean_squares(self.order[self.trained :])
        if not own.nanmean().isfinite():
            raise NumericalError("The decoder diverged in training. Lower the learning rate.")
        variance = own * (other.nanmean() / own.nanmean()).clamp_min(1)
        return torch.where(variance.isnan(), variance.nanmean(), variance).clamp_min(
            TRAINING.least_share * variance.nanmean()
        )

    @torch.no_grad()
    def collapsed(self, measurement: Tensor) -> Collapsed:
        """What each row says about its state, through the decoder as it is now."""
        with evaluating(self):
            return collapse(self.emit, self.states, self.y, measurement)

    def _filter(self, field: VectorField, x: Tensor, collapsed: Collapsed) -> extended.Run:
        """All the rows at once, with a field that is linearised about the states x."""
        model = CollapsedModel(field.advance, self.process)
        transitions = extended.transitions_along(model, x, self.controls, self.starts)
        observations = collapsed.observations()
        return extended.Run(transitions, observations, kalman.filter_all(transitions, observations))

    @torch.no_grad()
    def forecast_error(self, leads: int) -> float:
        """The log of the typical squared error on rows that the decoder has not seen, from so many rows before."""
        run = self._filter(self.field, self.states, self.collapsed(self.measurement()))
        targets = self.order[self.trained :]
        origins = (targets - leads).clamp_min(0)
        x = run.filtered.updated.mean[origins, :, 0]
        bound = 2 * self.states.abs().amax(0)
        for lead in range(leads):
            x = self.field.advance(x, self.controls[origins + lead]).nan_to_num().clamp(-bound, bound)
        owners = self.starts.cumsum(0)
        errors = (self.emit(x) - self.y[targets])[(targets >= leads) & (owners[origins] == owners[targets])]
        return 2 * float(errors.square().nanmean(1).sqrt().mean().log().nan_to_num(math.inf))

    @torch.no_grad()
    def smooth(self, passes: int, least_process: float) -> None:
        """The second half of a round. The field is learned on at most `MOST_ROWS` rows, and then smooths them all."""
        collapsed = self.collapsed(self.measurement())
        numbers = self.rows.stretches(MOST_ROWS)
        observed = self.rows.observations(collapsed, numbers)
        first = estimate(self.field, self.states[numbers], self.process)
        fit, roots, warp = fit_warp(first, observed, passes, least_process, fixed_measurement=True)
        self.process = fit.noise[0]
        x = self.states.index_copy(0, numbers, fit.states)
        for _ in range(passes if len(numbers) < len(x) else 0):
            beliefs = kalman.smooth(*self._filter(fit.field, x, warp.undone(collapsed, x))).states
            x = x + (beliefs.mean[..., 0] - x).nan_to_num().clamp(-2 * LONGEST_STEP, 2 * LONGEST_STEP)
            roots = kalman.covariance_root(beliefs.covariance)
        self._keep(fit.field, x, roots)


def first_training(
    rows: Rows, field: VectorField, guess: Tensor, decoder: nn.Module, passes: int, seed: int
) -> Training:
    """From a guess at the states, which is smoothed and straightened as if it were a noisy observation of them."""
    x = (guess - guess.mean(0)) @ whitening(guess)
    eye = torch.diag(torch.ones_like(x[0])).expand(len(x), -1, -1)
    unseen = rows.y.isnan().all(1, keepdim=True)
    observed = learning.Observations(x.masked_fill(unseen, torch.nan), rows.controls, rows.starts, eye)
    linked = ~rows.starts[1:]
    field, errors = midpoint_fit(field, x[:-1][linked], rows.controls[:-1][linked], x[1:][linked], 1e-2)
    variance = errors.square().mean(0) / 3 + learning.LEAST_VARIANCE
    first = replace(estimate(field, x, variance), noise=variance.expand(2, -1))
    fit, roots, _ = fit_warp(first, observed, passes, 1e-3, fixed_measurement=False)
    return Training(rows, fit.field, fit.states, roots, fit.noise[0], decoder, seed=seed)
