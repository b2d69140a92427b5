"""Forecasts of nonlinear dynamical systems with error bars that hold.

Names are imported on first use, so that the command line can answer `--help` without torch.
"""

from importlib import import_module
from typing import TYPE_CHECKING, Any

__version__ = "0.3.0"

_MODULES = {
    "data.dataset": ["Dataset"],
    "support.errors": ["InputError", "MemoryLimitError", "NotFittedError", "NumericalError", "UQError", "UQWarning"],
    "core.forecast": ["Forecast", "Forecasts"],
    "data.trajectories": ["Trajectories"],
    "core.transition": ["Transition"],
    "forecasters.backtesting": ["Backtest", "backtest"],
    "core.scores": ["score"],
    "selection.learner": ["Candidate"],
    "forecasters.ar1": ["AR1"],
    "forecasters.base": ["Forecaster"],
    "forecasters.bayesian": ["BayesianDMD"],
    "forecasters.dmd": ["DMD", "EDMD", "HODMD"],
    "forecasters.dynamics": ["Dynamics"],
    "forecasters.equations": ["EquationForecaster"],
    "forecasters.field": ["FieldForecaster"],
    "forecasters.gp": ["GPForecaster"],
    "forecasters.ode": ["ODEForecaster"],
    "forecasters.physics": ["PhysicsForecaster"],
    "forecasters.pool": ["AutoForecaster", "Pool"],
    "forecasters.reduced": ["PODForecaster"],
    "forecasters.separate": ["fit_each"],
    "forecasters.state_space": ["StateSpaceForecaster"],
    "gp.model": ["PPGP"],
    "gp.objective": ["PPGPMarginalLogLikelihood"],
    "gp.networks": ["MLP", "CircularConv"],
    "gp.vecchia": ["VecchiaGP"],
    "io.models": ["load"],
    "io.reading": ["read"],
    "linear.pod": ["POD"],
}
_HOMES = {name: module for module, names in _MODULES.items() for name in names}
_SUBMODULES = ("analysis", "plots", "systems", "training")

if TYPE_CHECKING:
    from .core.forecast import Forecast as Forecast
    from .core.forecast import Forecasts as Forecasts
    from .core.scores import score as score
    from .core.transition import Transition as Transition
    from .data.dataset import Dataset as Dataset
    from .data.trajectories import Trajectories as Trajectories
    from .forecasters.ar1 import AR1 as AR1
    from .forecasters.backtesting import Backtest as Backtest
    from .forecasters.backtesting import backtest as backtest
    from .forecasters.base import Forecaster as Forecaster
    from .forecasters.bayesian import BayesianDMD as BayesianDMD
    from .forecasters.dmd import DMD as DMD
    from .forecasters.dmd import EDMD as EDMD
    from .forecasters.dmd import HODMD as HODMD
    from .forecasters.dynamics import Dynamics as Dynamics
    from .forecasters.equations import EquationForecaster as EquationForecaster
    from .forecasters.field import FieldForecaster as FieldForecaster
    from .forecasters.gp import GPForecaster as GPForecaster
    from .forecasters.ode import ODEForecaster as ODEForecaster
    from .forecasters.physics import PhysicsForecaster as PhysicsForecaster
    from .forecasters.pool import AutoForecaster as AutoForecaster
    from .forecasters.pool import Pool as Pool
    from .forecasters.reduced import PODForecaster as PODForecaster
    from .forecasters.separate import fit_each as fit_each
    from .forecasters.state_space import StateSpaceForecaster as StateSpaceForecaster
    from .gp.model import PPGP as PPGP
    from .gp.networks import MLP as MLP
    from .gp.networks import CircularConv as CircularConv
    from .gp.objective import PPGPMarginalLogLikelihood as PPGPMarginalLogLikelihood
    from .gp.vecchia import VecchiaGP as VecchiaGP
    from .io.models import load as load
    from .io.reading import read as read
    from .linear.pod import POD as POD
    from .selection.learner import Candidate as Candidate
    from .support.errors import InputError as InputError
    from .support.errors import MemoryLimitError as MemoryLimitError
    from .support.errors import NotFittedError as NotFittedError
    from .support.errors import NumericalError as NumericalError
    from .support.errors import UQError as UQError
    from .support.errors import UQWarning as UQWarning
else:
    __all__ = sorted(_HOMES)


def __getattr__(name: str) -> Any:
    if name in _SUBMODULES:
        return import_module(f".{name}", __name__)
    if name not in _HOMES:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    return getattr(import_module(f".{_HOMES[name]}", __name__), name)


def __dir__() -> list[str]:
    return sorted([*_HOMES, *_SUBMODULES, "__version__"])
