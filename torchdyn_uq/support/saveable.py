"""What an object has to say about itself to be saved."""

import inspect
from os import PathLike
from typing import Any


def settings(item: Any) -> dict[str, Any]:
    """An object's constructor arguments, read from the attributes of the same names."""
    if hasattr(item, "_settings"):
        return dict(item._settings())
    parameters = inspect.signature(type(item)).parameters.values()
    named = [p.name for p in parameters if p.kind not in (p.VAR_KEYWORD, p.VAR_POSITIONAL)]
    return {name: getattr(item, name) for name in named}


class Saveable:
    """A model that is its constructor arguments plus the attributes named in `_learned`."""

    _learned: tuple[str, ...] = ()

    def _state(self) -> dict[str, Any]:
        return {name: getattr(self, name) for name in self._learned}

    def _restore(self, state: dict[str, Any]) -> None:
        for name, value in state.items():
            setattr(self, name, value)

    def _require_fitted(self) -> None:
        raise NotImplementedError

    def save(self, path: str | PathLike[str]) -> None:
        """Write the fitted model to one safetensors file, atomically. `load` reads it back."""
        from ..io.models import save

        self._require_fitted()
        save(self, path)
