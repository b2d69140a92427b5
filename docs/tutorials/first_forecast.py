# %% [markdown]
# # A first forecast, and how to judge it
#
# A forecast here is a range of possible futures, not one line. We will make one for a measured record, and then check
# whether its error bars deserve our trust.
#
# The data is the monthly sea-surface temperature of the eastern Pacific from 1950 to 2010. NOAA measured it, and
# statsmodels ships it. It has a yearly cycle, and every few years an El Niño warms it.

# %%
import pandas as pd
from statsmodels.datasets import elnino

import torchdyn_uq as uq

values = elnino.load_pandas().data.drop(columns="YEAR").to_numpy().ravel()
months = pd.period_range("1950-01", periods=len(values), freq="M", name="month")
temperature = pd.Series(values, months, name="°C")
past, future = temperature[:-36], temperature[-36:]

# %% [markdown]
# ## Fit
#
# `AutoForecaster` tries many models. It hides stretches of the past from each, sees how well each forecasts them,
# and blends the best. The summary says what it chose.

# %%
model = uq.AutoForecaster().fit(past)
print(model.summary())

# %% [markdown]
# ## Forecast
#
# The dark band should hold the truth half of the time, and the light band 95% of the time. The dotted line marks how
# far ahead the forecast is *sharp*. Past it the bands still hold, but they are wide beside the data's spread. Up to the
# dashed line the forecast should still beat a naive one.

# %%
forecast = model.forecast(36)
figure = forecast.plot(future)
print(forecast.to_pandas().head(3))

# %% [markdown]
# ## Judge it
#
# One forecast can be lucky. A *backtest* fits the model to the first 60% of the rows, and forecasts from many later
# months. It adds two naive forecasts that any model should beat: the last value, and the training values.
#
# Look at two columns. `crps` is the error of the whole distribution, so lower is better. `coverage` should be
# near 0.95.

# %%
result = uq.backtest(model, temperature, steps=12, origins=40)
print(result.scores[["crps", "coverage"]])
figure = result.plot()

# %% [markdown]
# In the left picture, an honest model follows the diagonal: its 50% intervals cover 50%, and so on. In the right one,
# its claimed spread equals its real error. `result.to_html("report.html")` writes all of this as one page.
