"""Noticing that a training loss is no longer finite, without waiting for the device at each step."""

from torch import Tensor

from .errors import NumericalError

#: A device is asked once in so many steps.
CHECK_EVERY = 25


class DivergenceWatch:
    """Remembers on the device whether every loss has been finite.

    Args:
        message: of the error, with the remedy.
    """

    def __init__(self, message: str = "The training loss is no longer finite. Lower the learning rate.") -> None:
        self.message = message
        self._is_finite: Tensor | None = None
        self._steps = 0

    def __call__(self, loss: Tensor) -> Tensor:
        """Take note of a loss, and return it. On the CPU a bad one raises at once."""
        is_finite = loss.detach().isfinite().all()
        self._is_finite = is_finite if self._is_finite is None else self._is_finite & is_finite
        self._steps += 1
        if loss.is_cpu or self._steps % CHECK_EVERY == 0:
            self.check()
        return loss

    def check(self) -> None:
        """Raise if any loss since the last check was not finite. Call this before the weights are used."""
        is_finite, self._is_finite = self._is_finite, None
        if is_finite is not None and not is_finite:
            raise NumericalError(self.message)
