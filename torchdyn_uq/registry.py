"""The one list of models. It gives the package its names, `load` its tags, and the command line its `--model`.

This imports nothing, so that the command line can answer `--help` without torch.
"""

from typing import NamedTuple


class Model(NamedTuple):
    """A forecaster's class, the module under `models` that defines it, and its name on the command line, if any."""

    name: str
    module: str
    command: str | None = None


#: `load` imports these in turn until it knows a tag, so the quickest to import come first.
MODELS = (
    Model("DMD", "dmd.forecaster", "dmd"),
    Model("HODMD", "dmd.forecaster", "hodmd"),
    Model("EDMD", "dmd.forecaster", "edmd"),
    Model("OptDMD", "dmd.optimised", "optdmd"),
    Model("AR1", "autoregressive.ar1", "ar1"),
    Model("PODForecaster", "pod"),
    Model("GPForecaster", "gaussian_process.map_forecaster", "gp"),
    Model("ODEForecaster", "gaussian_process.flow_forecaster", "ode"),
    Model("AutoForecaster", "auto.forecaster", "auto"),
    Model("Pool", "auto.forecaster"),
    Model("FieldForecaster", "field.forecaster", "field"),
    Model("StateSpaceForecaster", "state_space.forecaster", "state-space"),
    Model("EquationForecaster", "equations.forecaster", "equations"),
    Model("BayesianDMD", "dmd.bayesian", "bayesian-dmd"),
    Model("PhysicsForecaster", "physics.forecaster"),
)
#: The class for each name that `--model` takes.
COMMAND_NAMES = dict(sorted((model.command, model.name) for model in MODELS if model.command is not None))
