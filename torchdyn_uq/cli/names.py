"""The models that the command line knows, by the public name of their class."""

MODELS = {
    "gp": "GPForecaster",
    "ode": "ODEForecaster",
    "dmd": "DMD",
    "hodmd": "HODMD",
    "edmd": "EDMD",
    "bayesian-dmd": "BayesianDMD",
    "ar1": "AR1",
}
