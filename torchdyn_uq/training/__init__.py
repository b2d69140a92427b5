"""Lightning modules. Each trains on `SeriesData`, and its `forecaster()` is an ordinary fitted forecaster."""

from .data import SeriesData
from .gp import ExactGPModule, VecchiaModule
from .linear import DictionaryModule, SVIModule
from .module import ForecasterModule

__all__ = ["DictionaryModule", "ExactGPModule", "ForecasterModule", "SVIModule", "SeriesData", "VecchiaModule"]
