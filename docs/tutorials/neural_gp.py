# %% [markdown]
# # A hybrid neural GP under Lightning
#
# A Gaussian process (GP) judges two states to be alike if they are close together. With dozens of noisy sensors that
# fails, because the distance between two states is mostly noise. A *deep kernel* lets a network first boil the sensors
# down to a few features. The GP then works on those, and still supplies the error bars.
#
# Here 32 saturating, noisy sensors watch the Lorenz system, which has three true coordinates.

# %%
import sys

import lightning
import torch
from lightning.pytorch.callbacks import EarlyStopping

import torchdyn_uq as uq
from torchdyn_uq.training import ExactGPModule, SeriesData

SMALL = "--small" in sys.argv  # the tests run this file in a small form

rows, generator = 80 if SMALL else 600, torch.Generator().manual_seed(0)
x = uq.systems.lorenz63(rows + 40, 0.05)
clean = torch.tanh((x - x.mean(0)) / x.std(0) @ torch.randn(3, 32, generator=generator, dtype=x.dtype))
y = clean + 0.15 * torch.randn(clean.shape, generator=generator, dtype=x.dtype)

# %% [markdown]
# ## Train
#
# The feature map can be any `torch.nn.Module`. `validation` holds the last 15% of the rows out. The module forecasts
# them now and then, and Lightning stops when those forecasts no longer improve.

# %%
module = ExactGPModule(SeriesData(y=y[:rows], validation=0.15), feature_map=uq.MLP(32, 3))
trainer = lightning.Trainer(
    accelerator="cpu",
    max_epochs=20 if SMALL else 300,
    check_val_every_n_epoch=20,
    callbacks=[EarlyStopping("val_crps", patience=4)],
    logger=False,
    enable_checkpointing=False,
    enable_progress_bar=False,
    enable_model_summary=False,
)
trainer.fit(module)
print({name: round(value.item(), 3) for name, value in trainer.callback_metrics.items()})

# %% [markdown]
# ## Forecast
#
# `forecaster()` returns an ordinary forecaster, with calibrated intervals. You can save it, plot it and score it.

# %%
forecast = module.forecaster().forecast(40)
figure = forecast.plot(y[rows:], variables=[0, 1])
print(uq.score(forecast, y[rows:]))

# %% [markdown]
# `RolloutModule` takes the same network, and also trains it on errors several steps ahead. On an NVIDIA GPU, set
# `accelerator="cuda"`.
