# %% [markdown]
# # A hybrid neural GP
#
# Here 32 saturating, noisy sensors watch the Lorenz system, which has three true coordinates. A Gaussian process (GP)
# is good at learning how three coordinates move, with error bars. A network is good at learning how they show up in 32
# sensors. This tutorial gives each the job that it is good at, and compares the result with a plain GP.

# %%
import lightning
import pandas as pd
import torch

import torchdyn_uq as uq
from torchdyn_uq.training import SeriesData, StateSpaceModule

rows, generator = 600, torch.Generator().manual_seed(0)
x = uq.systems.lorenz63(rows + 400, 0.04)
clean = torch.tanh((x - x.mean(0)) / x.std(0) @ torch.randn(3, 32, generator=generator, dtype=x.dtype))
y = clean + 0.15 * torch.randn(clean.shape, generator=generator, dtype=x.dtype)


def scores(model: uq.Forecaster) -> pd.Series:
    """The mean scores over 40 steps, from ten origins after the training rows."""
    made = model.forecast_many(40, {origin: y[:origin] for origin in range(rows, len(y), 40)})
    return pd.DataFrame([uq.score(forecast, y[origin : origin + 40]) for origin, forecast in made.items()]).mean()


# %% [markdown]
# ## The plain model
#
# The usual way is to keep a few linear combinations of the sensors, called POD modes, and fit a GP to those. But the
# sensors saturate, so no linear combination gives the true coordinates.

# %%
results = {"POD and a GP": scores(uq.PODForecaster(uq.GPForecaster(), 4).fit(y[:rows]))}

# %% [markdown]
# ## A decoder
#
# `StateSpaceForecaster` learns three hidden states, a *decoder* network from those to the sensors, and their dynamics
# as a polynomial plus a GP. It finds the coordinates in which the dynamics is simple. A forecast starts from a filter,
# which averages the noise of many rows away. The continuous ranked probability score (CRPS) is an error, so lower is
# better. The sensors' own noise puts a floor of 0.085 under it.

# %%
model = uq.StateSpaceForecaster(3, dynamics="flow").fit(y[:rows])
results["a decoder"] = scores(model)
print(pd.DataFrame(results).T[["crps", "coverage"]].round(3))
figure = model.forecast(40).plot(y[rows : rows + 40], variables=[0, 1])

# %% [markdown]
# ## Your own decoder, under Lightning
#
# The decoder can be any `torch.nn.Module` from the states to the standardised sensors. `StateSpaceModule` trains it in
# minibatches, which suits long records and films. On an NVIDIA GPU, set `accelerator="cuda"`.

# %%
module = StateSpaceModule(SeriesData(y=y[:rows]), 3, decoder=uq.MLP(3, 32), learning_rate=0.01, decay=0.8)
quiet = {"logger": False, "enable_checkpointing": False, "enable_progress_bar": False, "enable_model_summary": False}
lightning.Trainer(accelerator="cpu", max_epochs=12, **quiet).fit(module)
results["your own decoder"] = scores(module.forecaster())

# %% [markdown]
# ## When is a deep kernel worth having?
#
# A *deep kernel* puts the network on the other side: it boils the sensors down to a few features, which the GP reads.
# It beats a GP that reads all the sensors. But it keeps no hidden state, so each forecast starts from one noisy row,
# and here it does not even beat POD.
#
# Use a deep kernel where the rows are nearly free of noise and only a few directions of many inputs matter, or in a
# regression with no time axis. For noisy sensors or a film, use a decoder.

# %%
results["a deep kernel"] = scores(uq.GPForecaster(feature_map=uq.MLP(32, 3)).fit(y[:rows]))
print(pd.DataFrame(results).T[["crps", "coverage"]].round(3))
