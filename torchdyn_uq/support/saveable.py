"""What an object has to say about itself to be saved."""

import inspect
from os import PathLike
from typing import Any

from .errors import InputError

#: Every class that a file may name, by its tag.
TAGGED: dict[str, type["Saveable"]] = {}
#: The tag of each such class.
TAGS: dict[type, str] = {}


class Saveable:
    """An object that is a tag, its constructor's arguments, and whatever state it learned after that.

    `class Mine(Transition, tag="my_lab.mine")` lets `load` build the class by itself, once it is imported.
    A tag is not inherited, and it stays the same when the class is renamed or moved.
    """

    def __init_subclass__(cls, tag: str | None = None, **options: Any) -> None:
        super().__init_subclass__(**options)
        if tag is not None:
            other = TAGGED.get(tag, cls)
            if other.__qualname__ != cls.__qualname__:
                raise InputError(f"The tag {tag!r} already belongs to {other.__qualname__}. Choose another.")
            TAGGED[tag] = cls
            TAGS[cls] = tag

    def saved_settings(self) -> dict[str, Any]:
        """The constructor's arguments. By default they are read from the attributes of the same names."""
        parameters = inspect.signature(type(self)).parameters.values()
        names = [p.name for p in parameters if p.kind not in (p.VAR_KEYWORD, p.VAR_POSITIONAL)]
        try:
            return {name: getattr(self, name) for name in names}
        except AttributeError as error:
            raise InputError(
                f"{type(self).__name__} cannot be saved: {error}. Keep each argument of its constructor in an "
                "attribute of the same name, or define saved_settings()."
            ) from None

    def saved_state(self) -> dict[str, Any]:
        """What the constructor does not make, by names that later releases keep."""
        return {}

    def restore_state(self, state: dict[str, Any]) -> None:
        """The inverse of `saved_state`."""
        for name, value in state.items():
            setattr(self, name, value)


class SavedModel(Saveable):
    """A `Saveable` that users write to a file of its own."""

    def require_fitted(self) -> None:
        """Raise `NotFittedError` if there is nothing to use or save yet."""

    def save(self, path: str | PathLike[str]) -> None:
        """Write the fitted model to one safetensors file, atomically. `load` reads it back.

        Examples:
            >>> uq.DMD().fit(uq.systems.lorenz63(100)).save("model.safetensors")
        """
        from ..io.models import save

        self.require_fitted()
        save(self, path)


def pack_part(part: Saveable) -> dict[str, Any]:
    """Turn a part into what `save` would write of it: text and tensors."""
    from ..io.models import pack

    return pack(part)


def unpack_part(state: dict[str, Any], parts: dict[str, Any]) -> Any:
    """Rebuild what `pack_part` wrote, given the user's own parts by role."""
    from ..io.models import unpack

    return unpack(state, parts)
