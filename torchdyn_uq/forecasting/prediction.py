"""The steps of a forecast that all models share: check the request, filter the histories, and roll out."""

from collections.abc import Iterator, Sequence
from contextlib import ExitStack, contextmanager
from typing import TYPE_CHECKING, Any

import torch
from torch import Tensor

from ..core.forecast import Forecast
from ..core.policy import Calibration
from ..core.process import Origin
from ..data.controls import Future
from ..support.checks import count, require_memory
from ..support.module import Conditioned, evaluating
from ..support.random import RandomSource, derived_seed
from ..support.threads import one_thread
from .denoising import denoise_history
from .fitting import filters_gaps
from .histories import History, bounds_without, broken_bounds, check_controls, filter_histories, read_histories
from .placement import SMALL_WIDTH
from .record import Record, record_of
from .request import (
    Request,
    check_escapes,
    check_short_record,
    check_zero_bounds,
    forecasts,
    mixture_forecast,
    values_needed,
)
from .stamps import Timed, future_of

if TYPE_CHECKING:
    from .forecaster import Forecaster

#: Threads pay for a rollout with more values than this at each step.
SMALL_STEP = 3200


@contextmanager
def tracking_gradients(model: "Forecaster", wanted: bool) -> Iterator[None]:
    """Put a model in evaluation mode for a while, with or without a graph to its parameters."""
    with torch.set_grad_enabled(wanted), evaluating(model), ExitStack() as stack:
        for module in record_of(model).modules():
            if isinstance(module, Conditioned):
                stack.enter_context(module.tracking_gradients()) if wanted else module.require_fitted()
        yield


def gap_refuser(model: "Forecaster") -> str | None:
    """Return the model's name, if it cannot start from a history with gaps."""
    return None if filters_gaps(model, record_of(model).process) else type(model).__name__


def examines(model: "Forecaster", history: Any) -> bool:
    """Whether the model is tried on a history's last steps. For the training rows, only if that is cheap."""
    record = record_of(model)
    limits = (record.calibration or Calibration()).limits
    are_all_new = record.recent is not None and record.recent.later >= limits.recent_steps
    return history is not None or (len(record.scale) <= SMALL_WIDTH and (limits.examines_training or are_all_new))


def try_forecast(model: "Forecaster") -> Tensor:
    """Sample a short forecast with the last inputs, which shows that a loaded model's parts fit together."""
    record = record_of(model)
    history = [*read_histories(record, None, None).values()][-1]
    held = history.rows.controls[-1].view(1, len(record.layout.input_labels()) + record.layout.timed)
    return forecast_from(model, [history], 2, [Timed(held.repeat(2, 1))], 4, 0, new=examines(model, None))[0].samples


def forecast_from(
    model: "Forecaster",
    histories: list[History],
    steps: int,
    futures: Sequence[Future | Timed],
    num_samples: int,
    seed: int | None,
    *,
    keep_samples: bool = True,
    differentiable: bool = False,
    new: bool = True,
) -> list[Forecast]:
    """Forecast from histories that are already validated. `new` ones are checked against the model."""
    record = record_of(model)
    steps = count("steps", steps)
    chains = count("num_samples", num_samples)
    what = "A forecast" if len(histories) == 1 else f"A batch of {len(histories):,} forecasts"
    require_memory(
        len(histories) * values_needed(record, steps, chains, keep_samples),
        f"{what} of {steps:,} steps with {chains:,} samples",
        "Use fewer steps or samples, or keep_samples=False.",
        model.device,
    )
    small = len(histories) * chains * len(record.scale) <= SMALL_STEP
    with tracking_gradients(model, differentiable), one_thread(small):
        future = torch.stack([future_of(record, *pair, steps) for pair in zip(histories, futures, strict=True)])
        seed = RandomSource(seed, model.device).seed
        denoises = new and not differentiable
        starts = [denoise_history(record, history, chains, seed) if denoises else None for history in histories]
        results: dict[int, Forecast] = {}
        for place, (numbers, bounds) in enumerate(_batches(record, histories, starts)):
            batch = [histories[number] for number in numbers]
            draws = starts[numbers[0]]
            origin, surprise = _filter(model, draws or batch, examine=new and not draws)
            check_controls(record, future[numbers])
            own_seed = derived_seed(seed, "batch", place) if place else seed
            counts = (
                None if record.counts is None else record.counts_in(torch.cat([each.rows.states for each in batch]))
            )
            request = Request(
                record, origin, future[numbers], surprise, chains, own_seed, differentiable, bounds, counts
            )
            if draws:
                made = [mixture_forecast(request, batch[0], len(draws), keep_samples)]
            else:
                made = forecasts(request, batch, keep_samples)
            check_zero_bounds(request, made, model._guessed_bounds())
            results.update(zip(numbers, made, strict=True))
        ordered = [results[number] for number in range(len(histories))]
        check_short_record(record, ordered)
        check_escapes(record, ordered)
        model._check_forecasts(ordered)
        return ordered


def _filter(model: "Forecaster", histories: list[History], *, examine: bool) -> tuple[Origin, Tensor | None]:
    record = record_of(model)
    with one_thread(len(histories) * len(record.scale) <= SMALL_STEP):
        return filter_histories(record, histories, gap_refuser(model), examine=examine)


def _batches(
    record: Record, histories: list[History], starts: list[list[History] | None]
) -> list[tuple[list[int], Tensor | None]]:
    """Group the histories that can be rolled out together, by number, each group with its bounds.

    One that was denoised is a group of its own, whose origins are its `starts`.
    """
    broken = broken_bounds(record, histories)
    groups: dict[tuple[int, ...], list[int]] = {}
    for number, draws in enumerate(starts):
        groups.setdefault((-1 if draws is None else number, *broken[number]), []).append(number)
    return [(numbers, bounds_without(record, columns)) for (_, *columns), numbers in groups.items()]
