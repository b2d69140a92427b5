"""The fit of a hidden state's model, by Levenberg-Marquardt on the likelihood with the states integrated out.

Segments are filtered side by side. The filter's gains are then held for some steps, which makes the innovations cheap
to replay, and their derivatives a linear recursion. So each step is a regression, as in `learning`. For a free run
the gains are zero but in a segment's first rows, where they find its state.
"""

from __future__ import annotations

import math
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING

import torch
from torch import Tensor

from ...data.trajectories import Trajectories, thin_to
from ...flows.learning import LEAST_VARIANCE, Momentum, weight_groups
from ...gp import regression
from ...gp.vector_field import VectorField
from ...inference import extended, kalman
from ...support.errors import NumericalError
from . import operators
from .initial_state import fit_initial_encoder
from .operators import HeldFilter, Replay
from .segments import Segments

if TYPE_CHECKING:
    from .hidden_state import HiddenState

#: A fit usually takes so many rows.
USUAL_ROWS = 4000
DIVERGES = "The hidden state's model diverges on the training data. Use fewer states."


@dataclass(frozen=True)
class IdentificationTuning:
    """The rows and the steps of the fit of a hidden state.

    The steps are those of Levenberg (1944) and Marquardt (1963).
    The values were set by trial, on the series of docs/results.md.

    Attributes:
        round: noise, priors and the encoder are brought up to date once in this many steps.
        settling: a free run is filtered for this many rows more than it has states.
        widest_draw: a draw moves no weight much further. The data leaves some directions open only because their
            effects cancel, and over a long way they no longer do.
        probe: the share of a step at which its curvature is measured.
        noise_rows: the noise levels are estimated from at most this many rows.
        lost: the filter has lost its way in a segment whose squared innovations are this many times the usual.
        worst, setback: in `filter_loss`: the most that a value counts for, and a rise that is more than chance.
        first_damping: of the Levenberg-Marquardt steps.
        least_gain: a round ends with a step that gains fewer nats than this.
        free_rows, filtered_rows: the rows in a segment: of a free run, and of a filtered one.
        few_outputs: with more outputs, a fit takes fewer rows in proportion.
        forgetting_steps: the steps of a refit, if there were one value for each number.
        fewest_steps, most_free_steps, most_steps, most_final_steps: their limits. Long refits of a free run end in
            other optima, which can put a sound model out of the running. So only a final form takes them, whose
            intervals they set.
    """

    round: int = 8
    settling: int = 4
    widest_draw: float = 0.005
    probe: float = 0.1
    noise_rows: int = 1500
    lost: float = 6.0
    worst: float = 2.0
    setback: float = 0.03
    first_damping: float = 1e-3
    least_gain: float = 0.01
    free_rows: int = 120
    filtered_rows: int = 50
    few_outputs: int = 3
    forgetting_steps: int = 150
    fewest_steps: int = 3
    most_free_steps: int = 6
    most_steps: int = 16
    most_final_steps: int = 48


FIT = IdentificationTuning()


def rows_for(data: Trajectories, rows: int) -> int:
    """Scale down a number of rows where there are many outputs, since each output of a row is an equation."""
    return rows * FIT.few_outputs // max(FIT.few_outputs, data.states.shape[1])


def segments_for(model: HiddenState, data: Trajectories, rows: int = USUAL_ROWS) -> Segments:
    """Cut the data into the segments that a model is fitted to."""
    length = min(FIT.free_rows if data.controls.shape[1] else FIT.filtered_rows, max(20, len(data) // 4))
    return Segments.of(model.encoding, data, model.initial.rows, length, rows_for(data, rows))


def filter_segments(model: HiddenState, segments: Segments) -> extended.Run:
    """Run the filter over every segment."""
    first = model.initial(segments.windows(segments.rows[0], model.initial.rows))
    return model.run_filter(first, segments.y, segments.controls)


def drop_diverged_segments(
    model: HiddenState, segments: Segments, run: extended.Run | None = None
) -> tuple[Segments, extended.Run]:
    """Drop the segments in which the filter diverges, and return its pass over the rest too.

    Args:
        run: its pass over all of them, if that is known.
    """
    run = run or filter_segments(model, segments)
    squares = run.filtered.white.square().mean((0, 2, 3)).nan_to_num(math.inf, math.inf)
    kept = squares < (FIT.lost * squares.median()).clamp(FIT.lost, 1e4)
    if kept.all():
        return segments, run
    if 2 * kept.sum() < len(segments):
        raise NumericalError(DIVERGES)
    segments = segments.select(kept)
    return segments, filter_segments(model, segments)


def held_filter(model: HiddenState, segments: Segments, run: extended.Run) -> HeldFilter:
    """Freeze the gains of a filter's pass."""
    first = run.filtered.predicted.mean[0, ..., 0]
    updates = run.filtered.updates
    whitener = updates.whitener * run.observations.seen[..., None, :]
    return HeldFilter(model, segments.y.nan_to_num(), segments.controls, first, updates.gain, whitener)


def free_run(model: HiddenState, segments: Segments) -> HeldFilter:
    """Freeze a filter that has no gains but in the first rows."""
    rows = min(FIT.settling + len(model.process), len(segments.y) // 4 + 1)
    settling = held_filter(model, segments, filter_segments(model, replace(segments, y=segments.y[:rows])))
    later = torch.diag_embed(~segments.y[rows:].isnan() * model.measurement.rsqrt())
    gain = torch.nn.functional.pad(settling.gain, (0, 0, 0, 0, 0, 0, 0, len(later)))
    return replace(settling, gain=gain, whitener=torch.cat([settling.whitener, later]))


def _gram(design: Tensor) -> Tensor:
    gram = regression.gram_matrix(design)
    if not gram.trace().isfinite():
        raise NumericalError(DIVERGES)
    return gram


def _effective_share(white: Tensor, segments: Segments) -> float:
    """What one innovation counts for. Segments overlap, and a free run's errors are alike from row to row."""
    autocorrelation = float((white[1:] * white[:-1]).sum() / white.square().sum().clamp_min(1e-300))
    return min(1.0, max(0.03, (1 - autocorrelation) / (1 + max(autocorrelation, 0)))) / segments.overlap


def _groups(model: HiddenState) -> Tensor:
    """Each number's group of shared prior variance. Group 0 keeps its variance of 1."""
    parts = []
    for first, part in ((1, model.emission), (2, model.dynamics)):
        groups = torch.zeros(len(part.vector), dtype=torch.long, device=part.weights.device)
        if isinstance(part, VectorField):  # few of a polynomial's terms are needed
            groups += first + weight_groups(part)
        else:
            groups[part.terms * part.weights.shape[1] : part.weights.numel()] = first
        parts.append(groups)
    return torch.cat(parts[::-1])


def _update_prior(model: HiddenState, gram: Tensor) -> Tensor:
    """MacKay's update, at most tenfold: weights that start at zero need time to show their worth."""
    groups = _groups(model)
    prior = model.prior
    determined = regression.gauss_newton(gram, model.vector, prior).well_determined_share()
    found = regression.updated_prior(model.vector.square(), determined, groups).clamp(prior / 10, prior * 10)
    return torch.where(groups > 0, found.clamp(1e-9, 1e2), prior)


def _with_noise(model: HiddenState, segments: Segments, passes: int, momentum: Momentum) -> HiddenState:
    """Noise levels that raise the filter's likelihood."""
    length, count = segments.rows.shape
    some = segments.select(thin_to(torch.arange(count, device=model.limit.device), max(2, FIT.noise_rows // length)))
    size = len(model.process)
    stepped = (torch.arange(length, device=model.limit.device) > 0)[:, None, None]
    for _ in range(passes):
        run = drop_diverged_segments(model, some)[1]
        moves = kalman.noise_moves(kalman.smooth(*run), stepped, run.observations.seen)
        noise = momentum.moved(torch.cat([model.process, model.measurement]), torch.cat(moves))
        model = model.changed(process=noise[:size], measurement=noise[size:])
    return model


def _with_initial_encoder(model: HiddenState, segments: Segments, states: Tensor) -> HiddenState:
    """The initial-state encoder and the limits, from the later of each segment's states (length, segment, state)."""
    late = slice(len(segments.rows) // 3, None)
    known = (~segments.y[late].isnan()).any(2).flatten()
    rows, states = (thin_to(x[late].flatten(0, 1)[known], 4000) for x in (segments.rows, states))
    if not states.isfinite().all():
        raise NumericalError(DIVERGES)
    initial = fit_initial_encoder(segments.windows(rows, model.initial.rows), states)
    largest = states.abs().amax(0)
    limit = model.escapes.box(-largest, largest, free=bool(segments.controls.shape[2]))[1]
    return model.changed(initial=initial, limit=limit)


def _with_free_noise(model: HiddenState, segments: Segments, states: Tensor) -> HiddenState:
    """A free run's errors as the measurement noise, with a little process noise to let the first rows be heard."""
    flat = states.flatten(0, 1)
    errors = (segments.y.flatten(0, 1) - model.emit(flat)).square().nanmean(0) + LEAST_VARIANCE
    return model.changed(measurement=errors, process=errors.mean().clamp_max(1) / 1000 * flat.var(0))


def _levenberg_marquardt(
    held: HeldFilter, segments: Segments, steps: int, damping: float
) -> tuple[HiddenState, Replay, Tensor, float, float]:
    """Some steps with the gains held. Also returns the last pass and Gram matrix, the damping and the log gain."""
    model = held.model
    vector = model.vector
    replay = operators.replay(held, vector)
    share = _effective_share(replay.white, segments)
    # A ridge's direction is drawn to where it is, not to zero, where the ridge would be no ridge.
    parts = model.dynamics, model.emission
    is_direction = [torch.arange(len(part.vector), device=vector.device) >= part.weights.numel() for part in parts]
    centre = vector * torch.cat(is_direction)

    def loss(vector: Tensor, replay: Replay) -> float:
        return float(share * replay.white.square().sum() + ((vector - centre).square() / model.prior).sum()) / 2

    first = least = loss(vector, replay)
    for _ in range(steps):
        design = operators.design(held, vector, replay).flatten(0, 2)
        before = least
        gram = _gram(design).mul_(share)
        curvature = gram[:-1, :-1]
        gradient = gram[:-1, -1] + (vector - centre) / model.prior
        sizes = curvature.diagonal().sqrt()
        while damping < 100:
            stiffness = torch.diag(damping * sizes * sizes.mean())
            precision = regression.Precision.of(stiffness.add_(curvature), model.prior)
            step = -precision.solve(gradient[:, None])[:, 0]
            # Geodesic acceleration (Transtrum and Sethna, 2012): the valleys are long, narrow and curved.
            change = (operators.replay(held, vector + FIT.probe * step).white - replay.white).flatten()
            bend = share / FIT.probe**2 * (change @ design)[:-1] - curvature @ step / FIT.probe
            trial = vector + step - precision.solve(bend[:, None])[:, 0]
            again = operators.replay(held, trial)
            found = loss(trial, again)
            if found < least:
                vector = trial
                replay = again
                least = found
                damping = max(damping / 5, 1e-11)
                break
            damping *= 6
        if before - least < FIT.least_gain:
            break
    return model.with_vector(vector), replay, gram, min(damping, 1e-2), first - least


def filter_loss(run: extended.Run) -> float:
    """The filter's negative log likelihood for each value. No row counts as much worse than knowing nothing."""
    white = run.filtered.white
    rows = (white.square().sum((2, 3)) / 2 + run.filtered.updates.half_log_det()) / white.shape[2]
    return float(rows.nan_to_num(FIT.worst).clamp_max(FIT.worst).mean())


def _step_and_adapt(
    held: HeldFilter, segments: Segments, steps: int, damping: float
) -> tuple[HiddenState, float, float]:
    """Take a round of steps, and then bring the priors and the encoder up to date."""
    model, replay, gram, damping, gained = _levenberg_marquardt(held, segments, steps, damping)
    model = model.changed(prior=_update_prior(model, gram))
    return _with_initial_encoder(model, segments, replay.after), damping, gained


def _fit_free_run(model: HiddenState, segments: Segments, rounds: int) -> HiddenState:
    """Fit the errors of a free run, which suits a system with inputs."""
    damping = FIT.first_damping
    for _ in range(rounds):
        replay = operators.replay(free_run(model, segments), model.vector)
        model = _with_free_noise(model, segments, replay.before)
        model, damping, gained = _step_and_adapt(free_run(model, segments), segments, FIT.round, damping)
        if gained < 1:
            break
    return model


def _fit_filter(model: HiddenState, segments: Segments, rounds: int) -> HiddenState:
    """Steps that suit the held gains can ruin the filter. Such a round is taken back, and the next are shorter.

    Of segments that overlap, the earlier rounds take each half in turn.
    """
    best = model
    least = filter_loss(filter_segments(model, segments))
    momentum = Momentum()
    damping = FIT.first_damping
    steps = FIT.round
    for number in range(rounds):
        try:
            model = _with_noise(model, segments, 2, momentum)
            some, run = drop_diverged_segments(model, segments.apart(number) if number < rounds // 2 else segments)
            model, damping, gained = _step_and_adapt(held_filter(model, some, run), some, steps, damping)
            found = filter_loss(filter_segments(model, segments))
        except NumericalError:
            found = gained = math.inf
        if found < least:
            best = model
            least = found
        elif found > least + FIT.setback:
            model = best
            momentum = Momentum()
            damping = max(10 * damping, FIT.first_damping / 10)
            steps = steps // 2
        if not steps or (gained < 1 and number >= 3):
            break
    return best


def fit_map_estimate(model: HiddenState, segments: Segments, rounds: int, *, free: bool) -> HiddenState:
    """Climb the posterior of the weights for at most so many rounds, adapting the noise and priors between them."""
    return (_fit_free_run if free else _fit_filter)(model, segments, rounds)


def with_posterior(model: HiddenState, segments: Segments, passes: int = 6) -> HiddenState:
    """Estimate both noises, and the posterior of the dynamics' weights given all the other numbers."""
    model = _with_noise(model, segments, passes, Momentum())
    segments, run = drop_diverged_segments(model, segments)
    held = held_filter(model, segments, run)
    replay = operators.replay(held, model.vector)
    size = model.dynamics.weights.numel()
    design = operators.design(held, model.vector, replay).flatten(0, 2)
    gram = _effective_share(replay.white, segments) * _gram(design[:, : size + 1])  # the last column is not used
    prior = model.prior[:size].clamp_max(FIT.widest_draw**2)
    return model.changed(root=regression.gauss_newton(gram, model.vector[:size], prior).root)


def _refit_free_run(model: HiddenState, segments: Segments, rounds: list[int], damping: float) -> HiddenState:
    for steps in rounds:
        model, _, _, damping, gained = _levenberg_marquardt(free_run(model, segments), segments, steps, damping)
        if gained < 1:
            break
    return model


def _refit_filter(model: HiddenState, segments: Segments, rounds: list[int], damping: float) -> HiddenState:
    run = filter_segments(model, segments)
    for steps in rounds:
        before = filter_loss(run)
        some, run = drop_diverged_segments(model, segments, run)
        moved, _, _, damping, gained = _levenberg_marquardt(held_filter(model, some, run), some, steps, damping)
        run = filter_segments(moved, segments)
        if filter_loss(run) > before + FIT.setback:
            break
        model = moved
        if gained < 1:
            break
    return model


def refit(model: HiddenState, data: Trajectories, rows: int = USUAL_ROWS, *, final: bool = False) -> HiddenState:
    """Take some steps on other data, with the noise, the priors and the size of the weights' errors held.

    With few values for each of its numbers, a model takes more steps to forget a block that is held out.
    """
    free = bool(data.controls.shape[1])
    segments = segments_for(model, data, rows)
    most = FIT.most_final_steps if final else FIT.most_free_steps if free else FIT.most_steps
    steps = min(max(round(FIT.forgetting_steps * len(model.vector) / data.states.numel()), FIT.fewest_steps), most)
    rounds = [min(FIT.round, steps - done) for done in range(0, steps, FIT.round)]
    return (_refit_free_run if free else _refit_filter)(model, segments, rounds, FIT.first_damping / 100)
