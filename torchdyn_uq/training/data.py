"""The series that a Lightning module trains on."""

from pathlib import Path
from typing import Any

import numpy as np
import torch

from .. import systems
from ..data.dataset import Dataset
from ..data.inputs import as_trajectories
from ..io.reading import read
from ..support.checks import choice, count, positive, probability
from ..support.errors import InputError
from ..support.files import atomic
from ..support.random import RandomSource


def _simulated(system: str, rows: int, seed: int, cache: str | None) -> torch.Tensor:
    path = None if cache is None else Path(cache) / f"{system}_{rows}_{seed}.npy"
    if path is not None and path.is_file():
        return torch.from_numpy(np.load(path))
    y: torch.Tensor = getattr(systems, system)(rows, seed=seed)
    if path is not None:
        path.parent.mkdir(parents=True, exist_ok=True)
        with atomic(path) as temporary:
            np.save(temporary, y.numpy())
    return y


class SeriesData:
    """Observations from files, from a built-in system, or from memory.

    Args:
        path: one or more files for `read`.
        read_options: keyword arguments of `read`, such as columns and controls.
        system: "lorenz63" or "lorenz96", instead of a path.
        rows: how many steps of the system.
        noise: measurement noise added to the system, in standard deviations.
        seed: of the system.
        dt: the time step.
        y: data in memory, as for `Forecaster.fit`, instead of a path.
        controls: beside `y`.
        validation: the share of the rows, at the end, that is held out to score forecasts on.
        validation_steps: how far ahead those forecasts go.
        cache: a folder for the system's rows. The first process simulates them, and the others read them.
        covariates: beside `y`.
        film: show the system as `systems.film` with so many sites to a side. The noise is then on its pixels.

    Examples:
        >>> data = uq.training.SeriesData(system="lorenz63", rows=200, noise=0.01, validation=0.2)
    """

    def __init__(
        self,
        path: str | list[str] | None = None,
        read_options: dict[str, Any] | None = None,
        system: str | None = None,
        rows: int = 1000,
        noise: float = 0.0,
        seed: int = 0,
        dt: float | None = None,
        y: Any = None,
        controls: Any = None,
        validation: float = 0.0,
        validation_steps: int = 20,
        cache: str | None = None,
        covariates: Any = None,
        film: int | None = None,
    ) -> None:
        if sum(source is not None for source in (path, system, y)) != 1:
            raise InputError("The data needs exactly one of path, system and y. With a path, set system to null.")
        if film is not None and system is None:
            raise InputError("film shows a built-in system. With your own data, set it to null.")
        if path is not None:
            unknown = set(read_options or {}) - set(read.__kwdefaults__ or {})
            if unknown:
                raise InputError(f"read_options has no key {min(unknown)!r}. See the options of read.")
            y = read(path, **(read_options or {}))
        elif system is not None:
            y = _simulated(choice("system", system, ["lorenz63", "lorenz96"]), rows, seed, cache)
            y = y if film is None else systems.film(y, film)
            sd = positive("noise", noise, zero=True) * (y.std(0) if film is None else y.std())
            y = y + sd * RandomSource(seed + 1, torch.device("cpu")).normal(y.shape)
            y = y if film is None else Dataset(y)
        self.paths = [path] if isinstance(path, str) else path or []
        self.trajectories, self.clocks = as_trajectories(y, dt=dt, controls=controls, covariates=covariates)
        #: How many of the first rows are trained on.
        self.trained = round(
            len(self.trajectories) * (1 - (probability("validation", validation) if validation else 0))
        )
        self.validation_steps = min(
            count("validation_steps", validation_steps), (len(self.trajectories) - self.trained + 1) // 2
        )
