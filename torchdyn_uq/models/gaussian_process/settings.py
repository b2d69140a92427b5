"""The settings that a user fixed, which every GP candidate keeps to."""

from dataclasses import dataclass, fields
from typing import Any

from torch import nn


@dataclass(frozen=True, eq=False)
class GPSettings:
    """`GPForecaster`'s settings. Those that are "auto" are open to the search."""

    lags: int | str = "auto"
    control_lags: int | str = "auto"
    kernel: Any = "auto"
    trend: Any = "auto"
    isotropic: bool | str = "auto"
    nugget: float | None = None
    target: str = "auto"
    measurement_noise: Any = "auto"
    max_pairs: int = 1000
    hyperparameters: str = "mode"
    feature_map: nn.Module | None = None
    mean: nn.Module | None = None
    draws: str = "function"
    seed: int = 0

    @classmethod
    def of(cls, model: Any) -> "GPSettings":
        """Read the settings of a `GPForecaster`."""
        return cls(**{field.name: getattr(model, field.name) for field in fields(cls)})

    @property
    def has_open_noise_model(self) -> bool:
        """Whether the search may try the model that separates measurement noise, without being asked to."""
        return self.separable and not self.own_parts and self.measurement_noise == "auto"

    @property
    def deep(self) -> bool:
        """Whether there are networks to train."""
        return self.feature_map is not None or self.mean is not None

    @property
    def own_parts(self) -> bool:
        """Whether any part is the user's own, and so expects inputs of a certain size."""
        return self.deep or not isinstance(self.kernel, str) or not isinstance(self.trend, str)

    @property
    def noisy(self) -> bool:
        """Whether the user said that there is measurement noise."""
        return self.measurement_noise == "estimate" or self.noise_is_given

    @property
    def noise_is_given(self) -> bool:
        """Whether they gave its size."""
        noise = self.measurement_noise
        return not isinstance(noise, str) and any(noise if isinstance(noise, list) else [noise])

    @property
    def separable(self) -> bool:
        """Whether the other settings allow the model that separates measurement noise."""
        return self.nugget is None and self.hyperparameters == "mode" and self.lags in ("auto", 1)


def label(part: Any) -> str:
    """The name of a kernel or a trend."""
    return part if isinstance(part, str) else type(part).__name__
