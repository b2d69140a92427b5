import matplotlib
import numpy as np
import pytest
from hypothesis import HealthCheck, settings

import torchdyn_uq as uq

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
