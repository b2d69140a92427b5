# %% [markdown]
# # Keeping up with a drifting sensor
#
# A sensor is read once a day. It has a weekly cycle, and its zero drifts slowly. On day 300 it is knocked, and its
# level jumps. From day 380 it is three times as noisy. A model that is fitted once goes stale. `update` keeps it
# current, for far less than a new fit would cost.

# %%
import copy

import numpy as np
import pandas as pd
from matplotlib import pyplot

import torchdyn_uq as uq

rng, day = np.random.default_rng(0), np.arange(585)
level = 50 + np.cumsum(0.15 * rng.normal(size=len(day))) + 25 * (day >= 300)
values = level + 5 * np.sin(2 * np.pi * day / 7) + np.where(day < 380, 1, 3) * rng.normal(size=len(day))
y = pd.Series(values, pd.date_range("2024-01-01", periods=len(day)), name="reading")

fitted = uq.AutoForecaster().fit(y[:200])

# %% [markdown]
# ## A week at a time
#
# Each week we forecast the next seven days, and then hand the model the days that came. It scores its own forecasts of
# them, corrects its intervals, and learns from them. It warns when a fresh fit would do better.
#
# For comparison, the first model forecasts from the same history without any update.

# %%
model = copy.deepcopy(fitted)
tables = {"fitted once": [], "updated": []}
for start in range(200, len(y), 7):
    tables["fitted once"].append(fitted.forecast(7, history=y[:start]).to_pandas())
    tables["updated"].append(model.forecast(7).to_pandas())
    model.update(y[start : start + 7])

# %% [markdown]
# ## What happened
#
# Nothing could foresee the jump. Both models follow the new level within days, and their intervals stay narrow. But
# only the updated one notices that the noise has grown, and widens its intervals until they hold again.

# %%
figure, axes = pyplot.subplots(2, figsize=(10, 6), sharex=True, layout="constrained")
for ax, (name, weeks) in zip(axes, tables.items(), strict=True):
    table = pd.concat(weeks).set_index("time")
    inside = y[200:].between(table["lower"], table["upper"])
    ax.fill_between(table.index, table["lower"], table["upper"], alpha=0.35, linewidth=0)
    ax.plot(y[150:], "k.", markersize=2)
    ax.set_title(f"{name}: the 95% interval holds {inside[-140:].mean():.0%} of the last 20 weeks")
print(model.summary())

# %% [markdown]
# ## Missing days
#
# `denoise` fills gaps from the days on both sides, with intervals.

# %%
recent = y[-35:].mask(y[-35:].index.day % 10 == 0)
figure = model.denoise(recent).plot(recent)
