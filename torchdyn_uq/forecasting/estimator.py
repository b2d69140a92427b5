"""A forecaster as an object: its settings, its device and its fitted state, as torch and scikit-learn expect them."""

import copy
from typing import Any, Self, TypeVar

import torch
from torch import Tensor

from ..support.errors import InputError
from ..support.module import Float64Buffers
from ..support.saveable import SavedModel, pack_part, unpack_part
from .record import Record, record_of


class Estimator(SavedModel, Float64Buffers):
    """Its settings are its constructor's arguments, and all that fitting found is one `Record`."""

    _anchor: Tensor

    def __init__(self) -> None:
        super().__init__()
        self.fit_record: Record | None = None
        self.register_buffer("_anchor", torch.zeros(0, dtype=torch.float64), persistent=False)

    def _keep_record(self, record: Record) -> None:
        """Take a fit as this model's, and its device too."""
        self.fit_record = record
        self._anchor = record.scale.new_zeros(0)

    def keep_templates(self, **parts: Any) -> None:
        """Keep modules as settings, and not as submodules, so that a fit can train copies of them."""
        self.__dict__.update(parts)

    @property
    def device(self) -> torch.device:
        """Where the model is. A model on the CPU follows the data that it is fitted to."""
        return self._anchor.device

    def saved_state(self) -> dict[str, Any]:
        """An unfitted forecaster is saved too, as a setting of another."""
        own = {name: value for name, value in self.named_parameters() if not name.startswith("fit_record.")}
        return {"fit_record": self.fit_record, **({"parameters": own} if own else {})}

    def restore_state(self, state: dict[str, Any]) -> None:
        for name, value in state.pop("parameters", {}).items():
            self.get_parameter(name).data = value
        super().restore_state(state)

    def get_extra_state(self) -> Any:
        """A `state_dict` describes the fit, in text and tensors, so that it loads into an unfitted model."""
        return self.fit_record and pack_part(self.fit_record)

    def set_extra_state(self, state: Any) -> None:
        """The user's own parts come from this model's settings, or from the fit that it has."""
        own = [] if self.fit_record is None else list(self.fit_record.modules())
        parts = {**self.get_params(), "transition": own, "model": self}
        self.fit_record = state and unpack_part(state, parts).to(self.device)

    def require_fitted(self) -> None:
        record_of(self)

    def get_params(self, deep: bool = True) -> dict[str, Any]:
        """Get the settings. With `deep`, also get those of a forecaster inside this one, as in "forecaster__lags".

        Returns:
            The constructor's arguments, by name.

        Examples:
            >>> uq.HODMD(lags=4).get_params()["lags"]
            4
        """
        settings = self.saved_settings()
        inner = {name: value for name, value in settings.items() if deep and isinstance(value, Estimator)}
        return settings | {
            f"{name}__{key}": x for name, value in inner.items() for key, x in value.get_params().items()
        }

    def set_params(self, **changes: Any) -> Self:
        """Change some settings, as if the model were built anew. It is then unfitted.

        Returns:
            The model itself.

        Examples:
            >>> uq.HODMD(lags=4).set_params(lags=8).get_params()["lags"]
            8
        """
        known = self.get_params()
        unknown = changes.keys() - known.keys()
        if unknown:
            raise InputError(f"There is no setting {min(unknown)!r}. The settings are {', '.join(known)}.")
        settings = self.get_params(deep=False) | {name: x for name, x in changes.items() if "__" not in name}
        for outer, _, name in (name.partition("__") for name in changes if "__" in name):
            settings[outer] = copy.deepcopy(settings[outer]).set_params(**{name: changes[f"{outer}__{name}"]})
        self.__dict__ = type(self)(**settings).to(self.device).__dict__ if changes else self.__dict__
        return self

    def __sklearn_clone__(self) -> Self:
        return type(self)(**copy.deepcopy(self.get_params(deep=False)))


Model = TypeVar("Model", bound=Estimator)


def unfitted_copy(model: Model, **settings: Any) -> Model:
    """Copy a model with its own parameters but without its fit, and change some settings that need no check."""
    twin = copy.deepcopy(model, {id(model.fit_record): None})
    vars(twin).update(settings)
    return twin
