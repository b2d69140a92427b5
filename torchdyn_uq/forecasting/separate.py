"""Many series, each fitted alone, in parallel."""

import copy
from collections.abc import Mapping
from typing import Any, TypeVar

import joblib

from ..data.clock import Clock
from ..data.inputs import as_trajectories
from ..data.trajectories import Trajectories
from ..support.errors import InputError, UQError, collecting, warn
from ..support.progress import progress
from .fitting import fit_trajectories
from .forecaster import Forecaster

Model = TypeVar("Model", bound=Forecaster)


def _fit_copy(model: Model, data: Trajectories, clock: Clock) -> tuple[Model | UQError, list[str]]:
    """A fitted copy or the refusal, and the warnings, which would be lost in another process."""
    with collecting() as messages:
        try:
            result: Model | UQError = fit_trajectories(copy.deepcopy(model), data, [clock])
        except UQError as error:
            result = error
    return result, list(dict.fromkeys(messages))


def _series(y: Any, **options: Any) -> Mapping[Any, tuple[Trajectories, Clock]]:
    data, clocks = as_trajectories(y, **options)
    parts = zip(data.ids or range(len(clocks)), data.spans(), clocks, strict=True)
    return {key: (data.select((span.start, span.stop)), clock) for key, span, clock in parts}


def fit_each(
    model: Model,
    y: Any,
    *,
    dt: float | None = None,
    controls: Any = None,
    covariates: Any = None,
    id_column: Any = None,
    n_jobs: int | None = None,
) -> dict[Any, Model]:
    """Fit a copy of a model to each series alone.

    `fit` learns one model from all the series; use this where they have little in common. A series that cannot be
    fitted is left out with a warning, and only if all are is that an error.

    Args:
        y, dt, controls, covariates, id_column: as for `Forecaster.fit`.
        n_jobs: how many processes, or −1 for all cores. By default `joblib.parallel_config` decides, and it can
            name a Dask or Ray backend.

    Returns:
        The fitted models by id, or by position for a list.

    Examples:
        >>> series = {"a": uq.systems.lorenz63(200, seed=1), "b": uq.systems.lorenz63(200, seed=2)}
        >>> list(uq.fit_each(uq.HODMD(2, intercept=True), series, n_jobs=1))
        ['a', 'b']
    """
    if not isinstance(model, Forecaster):
        raise InputError(f"model must be a forecaster such as AutoForecaster(); got {model!r}.")
    if n_jobs is not None and (not isinstance(n_jobs, int) or not n_jobs):
        raise InputError(f"n_jobs must be a count of processes, or -1 for all cores; got {n_jobs!r}.")
    series = _series(y, dt=dt, controls=controls, covariates=covariates, id_column=id_column)
    jobs = (joblib.delayed(_fit_copy)(model, *each) for each in progress(series.values(), "Fitting"))
    results = dict(zip(series, joblib.Parallel(n_jobs)(jobs), strict=True))
    models = {key: result for key, (result, _) in results.items() if not isinstance(result, UQError)}
    for key, (result, messages) in results.items():
        if not models and isinstance(result, UQError):
            raise type(result)(f"No series could be fitted. Series {key!r}: {result}")
        for message in messages if key in models else [f"It is left out. {result}"]:
            warn(f"Series {key!r}: {message}")
    return models
