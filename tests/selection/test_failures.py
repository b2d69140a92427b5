"""A failure of the machine is never taken for a model that does not suit."""

import pytest
import torch

import torchdyn_uq as uq
from tests.helpers import autoregression
from torchdyn_uq.selection import search

Y = autoregression(60)


def failing(error):
    class Failing(uq.DMD):
        def fit_transition(self, data):
            raise error

    return uq.Pool({"mine": Failing(), "other": uq.AR1()})


@pytest.mark.parametrize(
    ("error", "message"),
    [
        (torch.OutOfMemoryError("CUDA"), "out of memory"),
        (MemoryError(), "out of memory"),
        (OSError(28, "full"), "full"),
    ],
)
def test_a_failure_of_the_machine_is_reported(error, message, monkeypatch):
    monkeypatch.setattr(search, "_reason", repr)
    with pytest.warns(uq.UQWarning, match=f"'mine'.*{message}"):
        failing(error).fit(Y)


@pytest.mark.filterwarnings("error")
def test_only_a_model_that_does_not_suit_goes_quietly():
    assert failing(uq.InputError("too short")).fit(Y).leaderboard.failure["mine"] == "too short"
    interrupted = SystemError("returned a result with an exception set")
    interrupted.__cause__ = KeyboardInterrupt()
    with pytest.raises(KeyboardInterrupt):
        failing(interrupted).fit(Y)
