"""Lightning modules. Each trains on `SeriesData`, and its `forecaster()` is an ordinary fitted forecaster."""

from .data import SeriesData
from .gp import ExactGPModule, RolloutModule, VecchiaModule
from .linear import DictionaryModule, SVIModule
from .module import ForecasterModule
from .physics import PhysicsModule
from .state_space import StateSpaceModule

__all__ = [
    "DictionaryModule",
    "ExactGPModule",
    "ForecasterModule",
    "PhysicsModule",
    "RolloutModule",
    "SVIModule",
    "SeriesData",
    "StateSpaceModule",
    "VecchiaModule",
]
