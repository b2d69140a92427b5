import matplotlib
import numpy as np
import pytest
import torch
from hypothesis import HealthCheck, settings

import torchdyn_uq as uq
from torchdyn_uq.selection import search

matplotlib.use("Agg")
settings.register_profile(
    "quick", derandomize=True, deadline=None, max_examples=20, database=None, suppress_health_check=list(HealthCheck)
)
settings.load_profile("quick")


@pytest.fixture(scope="session")
def lorenz():
    return uq.systems.lorenz63(700).numpy()


@pytest.fixture
def rng():
    return np.random.default_rng(0)


@pytest.fixture(autouse=True)
def _no_candidate_fails_by_a_bug(monkeypatch):
    """A search only warns of a failure and goes on, which would hide our own mistakes."""

    def reason(error):
        if error is not None and not isinstance(error, uq.UQError | torch.linalg.LinAlgError):
            raise error
        return plain(error)

    plain = search._reason
    monkeypatch.setattr(search, "_reason", reason)
