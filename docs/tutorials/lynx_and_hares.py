# %% [markdown]
# # Lynx and hares
#
# These are the pelts that the Hudson's Bay Company collected from 1900 to 1920, in thousands, as given in Carpenter's
# Stan case study. Lotka and Volterra's equations say that hares breed, and that lynx live on them.

# %%
import numpy as np
import pandas as pd
import torch
from pyro.distributions import LogNormal, Normal

import torchdyn_uq as uq

hares = "30 47.2 70.2 77.4 36.3 20.6 18.1 21.4 22 25.4 27.1 40.3 57 76.6 52.3 19.5 11.2 7.6 14.6 16.2 24.7"
lynx = "4 6.1 9.8 35.2 59.4 41.7 19 13 8.3 9.1 7.4 8 12.3 19.5 45.7 51.1 29.7 15.8 9.7 10.1 8.6"
pelts = pd.DataFrame(
    {"hares": hares.split(), "lynx": lynx.split()}, pd.RangeIndex(1900, 1921, name="year"), dtype=float
)

# %% [markdown]
# The errors of such counts grow with the counts, so we model their logarithms. The field gives the time derivative of
# those. `discrepancy=None` takes the equations as exact.


# %%
def lotka_volterra(x, u, p):
    """The growth rates of the two populations."""
    hares, lynx = x.exp().unbind(-1)
    return torch.stack([p["alpha"] - p["beta"] * lynx, p["delta"] * hares - p["gamma"]], -1)


priors = {"alpha": Normal(1.0, 0.5), "beta": Normal(0.05, 0.05), "gamma": Normal(1.0, 0.5), "delta": Normal(0.05, 0.05)}
start = Normal(np.log(10.0), 1.0)
model = uq.PhysicsForecaster(lotka_volterra, priors, initial=start, noise=LogNormal(-1.0, 1.0), discrepancy=None)
model.fit(np.log(pelts))
print(model.summary())

# %% [markdown]
# We gave no starting values. Before you use the posterior, check that the sampler converged.

# %%
print(model.diagnostics)

# %% [markdown]
# The draws are joint, so any function of them has its own posterior. Here is the period of a small cycle, in years.

# %%
draws = model.sample_posterior(2000)
period = 2 * np.pi / (draws["alpha"] * draws["gamma"]).sqrt()
print(np.quantile(period, [0.025, 0.5, 0.975]))

# %% [markdown]
# Each chain of a forecast has its own parameters. The intervals widen as their cycles drift apart.

# %%
figure = model.forecast(25).plot()
