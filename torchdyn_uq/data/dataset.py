"""Observations together with what is known about them."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from ..support.errors import InputError


def is_xarray(data: Any) -> bool:
    """Whether it is a `DataArray` or a `Dataset` of xarray, which need not be installed."""
    return type(data).__module__.startswith("xarray.")


@dataclass(frozen=True, eq=False)
class Dataset:
    """What `read` returns. It is accepted wherever observations are.

    Attributes:
        y: a DataFrame, an array whose first axis is time, or a list of them. An array of shape
            (time, y, x) is a field: it is flattened for the model, and its forecast gets the shape back.
        controls: known inputs, in the same form, or None.
        dt: the time step, or None to take it from the time axis.
        time: a time axis for an array, or None.
        ids: the name of each trajectory in a list, or None. Each then gets a forecast of its own.
        covariates: known inputs that act on their own row, in the same form as `controls`, or None.
        coordinates: for an array, a dict from the name of each axis after time to its coordinates; or None.

    Examples:
        >>> frames = uq.systems.film(uq.systems.lorenz63(50), sites=8)
        >>> uq.DMD(rank=3).fit(uq.Dataset(frames, dt=0.01)).forecast(2).mean.shape
        torch.Size([2, 8, 8])
    """

    y: Any
    controls: Any = None
    dt: float | None = None
    time: Any = None
    ids: Any = None
    covariates: Any = None
    coordinates: Any = None

    def __array__(self, dtype: Any = None, copy: bool | None = None) -> np.ndarray:
        return np.array(self._single(), dtype=dtype) if copy else np.asarray(self._single(), dtype=dtype)

    def to_pandas(self) -> pd.DataFrame:
        """Tabulate the observations, with a field flattened.

        Returns:
            A row for each time. Trajectories with ids are indexed by those too.
        """
        if self.ids is not None:
            return pd.concat(dict(zip(self.ids, self.y, strict=True)), names=["id"])
        y = self._single()
        return y if isinstance(y, pd.DataFrame) else pd.DataFrame(np.reshape(y, (len(y), -1)), index=self.time)

    def _single(self) -> Any:
        if isinstance(self.y, list):
            raise InputError(f"This dataset holds {len(self.y)} trajectories. Take one from its list `.y`.")
        return self.y
