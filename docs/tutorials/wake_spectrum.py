# %% [markdown]
# # A wake's spectrum from noisy snapshots
#
# Behind a cylinder, vortices are shed at one frequency and its harmonics. A camera gives us 150 noisy snapshots of the
# vorticity. We want those frequencies, and to know whether any mode grows or decays.
#
# Our wake is two rows of vortices that drift downstream. It repeats every 5 seconds, so the true frequencies are 0.2,
# 0.4, 0.6 and so on, and every growth rate is zero.

# %%
import warnings

import torch
from matplotlib import pyplot

import torchdyn_uq as uq

time = 0.23 * torch.arange(150.0, dtype=torch.float64)[:, None, None]
across, along = torch.linspace(-2, 2, 24)[:, None], torch.linspace(0, 10, 60)
phase = 2 * torch.pi * (along / 4 - time / 5)


def vortices(side):
    return side * torch.exp(2.5 * (side * phase.cos() - 1) - (across - 0.6 * side) ** 2 / 0.4)


clean = torch.tanh(along) * (vortices(1) + vortices(-1))
noisy = clean + 0.5 * clean.std() * torch.randn(clean.shape, generator=torch.Generator().manual_seed(0))
snapshots = uq.Dataset(noisy, dt=0.23)

figure, panel = pyplot.subplots(figsize=(8, 3))
image = panel.imshow(noisy[0], cmap="PuOr")

# %% [markdown]
# ## Plain DMD is biased
#
# DMD fits each snapshot to the one before. The noise in that one makes the modes seem to decay, the weak ones most.

# %%
with warnings.catch_warnings(record=True) as seen:
    warnings.simplefilter("always", uq.UQWarning)
    print(uq.DMD().fit(snapshots).spectrum().round(4))
print(seen[-1].message)

# %% [markdown]
# ## Optimised DMD
#
# `OptDMD` fits exponentials to all the snapshots at once. It keeps the modes that stand out from the noise, and gives
# each a 95% interval. The growth rates are now near zero, and are least certain for the weakest harmonic.

# %%
model = uq.OptDMD().fit(snapshots)
print(model.spectrum().round(4).to_string())
figure = model.plot_spectrum()

# %% [markdown]
# ## The modes, and the flow without its noise

# %%
first = (model.frequencies - 0.2).abs().argmin()
rebuilt = model.reconstruct()
figure, axes = pyplot.subplots(2, 1, figsize=(8, 6))
axes[0].imshow(model.modes[:, first].real.reshape(24, 60), cmap="PuOr")
axes[0].set_title("the shedding mode")
axes[1].imshow(rebuilt[0], cmap="PuOr")
title = axes[1].set_title(f"the first snapshot, off by {(rebuilt - clean).std() / clean.std():.0%} and not 50%")

# %% [markdown]
# These intervals assume that the shedding keeps its phase. In a turbulent wake it wanders. `OptDMD` then warns you, and
# `BayesianDMD(measurement_noise=True)` gives the same table with that wandering in it.
