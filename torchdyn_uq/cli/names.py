"""The models that the command line knows, by the public name of their class."""

MODELS = {
    "auto": "AutoForecaster",
    "gp": "GPForecaster",
    "equations": "EquationForecaster",
    "ode": "ODEForecaster",
    "state-space": "StateSpaceForecaster",
    "field": "FieldForecaster",
    "dmd": "DMD",
    "hodmd": "HODMD",
    "edmd": "EDMD",
    "bayesian-dmd": "BayesianDMD",
    "ar1": "AR1",
}
