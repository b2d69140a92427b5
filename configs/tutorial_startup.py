"""What `make docs` runs before each tutorial. Its page then shows our warnings as text, and no library's notices."""

import logging
import warnings

from torchdyn_uq import UQWarning


def show(message: Warning | str, category: type[Warning], *_: object, **__: object) -> None:
    """Print one of our warnings without the place that it came from."""
    if issubclass(category, UQWarning):
        print(f"Warning: {message}")


warnings.showwarning = show
logging.disable(logging.WARNING)
