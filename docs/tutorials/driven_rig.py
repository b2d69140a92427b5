# %% [markdown]
# # A driven rig
#
# A test rig does what its inputs tell it to. We call those inputs *controls*. If we know the controls of the future,
# we can forecast far ahead, because the forecast no longer has to guess them.
#
# Our rig is a mass on a stiffening spring. The actuator acts three rows late, and one noisy sensor reads the
# position. Nothing measures the velocity.

# %%
import numpy as np
from matplotlib import pyplot
from scipy import signal

import torchdyn_uq as uq

rows, steps = 1200, 200
rng = np.random.default_rng(0)
command = signal.lfilter([0.12], [1, -0.8], rng.uniform(-1, 1, rows + steps))
position = uq.systems.duffing(np.r_[0, 0, 0, command[:-3]], dt=0.3)[:, 0].numpy()
y = position + 0.01 * position.std() * rng.normal(size=len(position))

# %% [markdown]
# ## Fit with controls
#
# Row t of the controls acts between rows t and t + 1 of the data. So the first control of a forecast is the one beside
# the last observation. We tell the model nothing about the delay or the velocity.

# %%
model = uq.AutoForecaster().fit(y[:rows], controls=command[:rows])
print(model.summary())
forecast = model.forecast(steps // 2, controls=command[rows - 1 :])
figure = forecast.plot(truth := y[rows : rows + steps // 2])
print(uq.score(forecast, truth))

# %% [markdown]
# ## See the hidden state
#
# `StateSpaceForecaster` explains the sensor by a state that it cannot see. `smooth` estimates that state at every row.
# Its coordinates are the model's own, so they are mixtures of position, velocity and recent commands.

# %%
hidden = uq.StateSpaceForecaster(3, dynamics="linear").fit(y[:rows], controls=command[:rows])
states, covariances = hidden.smooth(y[:150], controls=command[:150])
pyplot.figure(figsize=(10, 3))
pyplot.plot(states.numpy())
label = pyplot.xlabel("row")

# %% [markdown]
# ## Know the limits
#
# A model knows only the inputs that it has seen. Further on, this command pushes harder than it ever did in training,
# and the mass swings much further. The intervals do not hold there, and `forecast` warns of that.

# %%
figure = model.forecast(steps, controls=command[rows - 1 :]).plot(y[rows:])
