# %% [markdown]
# # A population of subjects
#
# Each subject swallows a known dose of a drug. It passes from the gut to the blood, where it is measured, and is then
# cleared. Subjects differ in how fast they clear it. We want each one's rate, and the population that they come from.
#
# The data is simulated: six subjects, and a seventh that we keep for later.

# %%
import numpy as np
import pandas as pd
import torch
from pyro.distributions import HalfNormal, LogNormal, Normal

import torchdyn_uq as uq

rng = np.random.default_rng(0)
hours = pd.Index([0, 0.5, 1, 2, 4, 7, 12], name="time")
doses = [80, 100, 150, 120, 60, 200, 110]
rates = 0.2 * np.exp(0.3 * rng.normal(size=len(doses)))


def subject(dose, rate):
    """The amount in the blood, with errors of 8%. Nothing is measured at the time of the dose."""
    amount = dose * 1.2 / (1.2 - rate) * (np.exp(-rate * hours) - np.exp(-1.2 * hours))
    return pd.Series(amount * np.exp(0.08 * rng.normal(size=len(hours))), hours, name="blood").mask(hours == 0)


blood = [subject(dose, rate) for dose, rate in zip(doses, rates, strict=True)]
given = [pd.Series(float(dose), hours, name="dose") for dose in doses]

# %% [markdown]
# The states are the amounts in the gut and in the blood. A run starts with its dose in the gut, which `initial` reads
# from the run's first inputs. The errors grow with the amount, so the likelihood is log-normal.


# %%
def kinetics(x, u, p):
    """First-order absorption and clearance."""
    absorbed = p["absorption"] * x[..., 0]
    return torch.stack([-absorbed, absorbed - p["clearance"] * x[..., 1]], -1)


def swallowed(u, p):
    """The whole dose is in the gut."""
    return torch.stack([u[..., 0], 0 * u[..., 0]], -1)


def likelihood(shown, u, p):
    """Errors in proportion to the amount."""
    return LogNormal(shown.clamp_min(1e-9).log(), p["error"][..., None])


# %% [markdown]
# A prior may be a function of the parameters before it. With `per_run`, each subject draws its own clearance from the
# population, whose middle and spread are inferred too.

# %%
priors = {
    "absorption": LogNormal(0.0, 0.5),
    "error": HalfNormal(0.2),
    "middle": Normal(-2.0, 0.7),
    "spread": HalfNormal(0.5),
    "clearance": lambda p: LogNormal(p["middle"], p["spread"]),
}
model = uq.PhysicsForecaster(
    kinetics,
    priors,
    observe=lambda x, p: x[..., 1:],
    likelihood=likelihood,
    initial=swallowed,
    per_run="clearance",
    discrepancy=None,
)
model.fit(blood[:6], covariates=given[:6])
print(model.summary())
print("true clearances:", rates[:6].round(3))

# %% [markdown]
# Check that the sampler converged before you use its draws.

# %%
print(model.diagnostics)

# %% [markdown]
# A new subject needs no new fit. From the dose alone, the forecast has the whole spread of the population. Each reading
# then narrows it.

# %%
for rows in (1, 6):
    history = {"history": blood[6].iloc[:rows], "history_covariates": given[6].iloc[:rows]}
    forecast = model.forecast_at([12], **history, covariates=[doses[6]], num_samples=1000)
    lower, upper = forecast.interval(0.9)
    print(f"after {rows - 1} readings: {lower.item():.1f} to {upper.item():.1f}; measured {blood[6].iloc[-1]:.1f}")

# %% [markdown]
# Here is the rest of that subject's day, after the first three readings.

# %%
history = {"history": blood[6].iloc[:4], "history_covariates": given[6].iloc[:4]}
figure = model.forecast_at(np.arange(3, 25), **history, covariates=np.full(22, doses[6])).plot()
