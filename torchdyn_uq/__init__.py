"""Forecasts of nonlinear dynamical systems with error bars that hold.

Names are imported on first use, so that the command line can answer `--help` without torch.
"""

from importlib import import_module
from typing import TYPE_CHECKING, Any

from . import registry

__version__ = "0.4.0"

_MODULES = {
    "support.errors": ["InputError", "MemoryLimitError", "NotFittedError", "NumericalError", "UQError", "UQWarning"],
    "data.dataset": ["Dataset"],
    "data.trajectories": ["Trajectories"],
    "core.forecast": ["Forecast", "Forecasts"],
    "core.scores": ["score"],
    "core.transition": ["Transition"],
    "gp.model": ["PPGP"],
    "gp.networks": ["MLP", "CircularConv"],
    "gp.objective": ["PPGPMarginalLogLikelihood"],
    "gp.vecchia": ["VecchiaGP"],
    "linear.pod": ["POD"],
    "selection.candidate": ["Candidate"],
    "forecasting.backtesting": ["Backtest", "backtest"],
    "forecasting.contract": ["check_forecaster"],
    "forecasting.dynamics": ["Dynamics"],
    "forecasting.forecaster": ["Forecaster"],
    "forecasting.separate": ["fit_each"],
    "io.models": ["load"],
    "io.reading": ["read"],
}
_HOMES = {name: module for module, names in _MODULES.items() for name in names}
_HOMES |= {model.name: f"models.{model.module}" for model in registry.MODELS}
_SUBMODULES = ("analysis", "plots", "systems", "training")

if TYPE_CHECKING:
    from .core.forecast import Forecast as Forecast
    from .core.forecast import Forecasts as Forecasts
    from .core.scores import score as score
    from .core.transition import Transition as Transition
    from .data.dataset import Dataset as Dataset
    from .data.trajectories import Trajectories as Trajectories
    from .forecasting.backtesting import Backtest as Backtest
    from .forecasting.backtesting import backtest as backtest
    from .forecasting.contract import check_forecaster as check_forecaster
    from .forecasting.dynamics import Dynamics as Dynamics
    from .forecasting.forecaster import Forecaster as Forecaster
    from .forecasting.separate import fit_each as fit_each
    from .gp.model import PPGP as PPGP
    from .gp.networks import MLP as MLP
    from .gp.networks import CircularConv as CircularConv
    from .gp.objective import PPGPMarginalLogLikelihood as PPGPMarginalLogLikelihood
    from .gp.vecchia import VecchiaGP as VecchiaGP
    from .io.models import load as load
    from .io.reading import read as read
    from .linear.pod import POD as POD
    from .models.auto.forecaster import AutoForecaster as AutoForecaster
    from .models.auto.forecaster import Pool as Pool
    from .models.autoregressive.ar1 import AR1 as AR1
    from .models.dmd.bayesian import BayesianDMD as BayesianDMD
    from .models.dmd.forecaster import DMD as DMD
    from .models.dmd.forecaster import EDMD as EDMD
    from .models.dmd.forecaster import HODMD as HODMD
    from .models.dmd.optimised import OptDMD as OptDMD
    from .models.equations.forecaster import EquationForecaster as EquationForecaster
    from .models.field.forecaster import FieldForecaster as FieldForecaster
    from .models.gaussian_process.flow_forecaster import ODEForecaster as ODEForecaster
    from .models.gaussian_process.map_forecaster import GPForecaster as GPForecaster
    from .models.physics.forecaster import PhysicsForecaster as PhysicsForecaster
    from .models.pod import PODForecaster as PODForecaster
    from .models.state_space.forecaster import StateSpaceForecaster as StateSpaceForecaster
    from .selection.candidate import Candidate as Candidate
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
