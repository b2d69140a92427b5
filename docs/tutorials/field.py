# %% [markdown]
# # A field
#
# A field has a value at each site of a grid. It may have thousands of sites and only a few hundred rows, which is far
# too little to learn how every site affects every other.
#
# But the physics is usually the same everywhere, and local. `FieldForecaster` learns one rule, from a site's
# neighbours to its next value. Every site of every row is then an example of that rule.
#
# Our field is the Lorenz 96 system, a ring of 40 sites that stands for the weather round one latitude.

# %%
import torchdyn_uq as uq

rows, steps, sites = 300, 160, 40
y = uq.systems.lorenz96(rows + steps, 0.05, sites=sites)

# %% [markdown]
# ## Fit
#
# The model finds for itself how many neighbours matter (the radius), and that the edges wrap round. For a 2-D field,
# pass `uq.Dataset(array)` with the shape (time, y, x). Sites that are always NaN, such as land, are left out.

# %%
model = uq.FieldForecaster().fit(y[:rows])
print(model.summary())

# %% [markdown]
# ## Forecast
#
# The system is chaotic, so small errors grow until the forecast is lost. A good model knows when: its spread, in the
# middle, should light up where the error on the right does.

# %%
forecast = model.forecast(steps)
figure = uq.plots.maps(forecast, y[rows:])
print(f"It claims {forecast.reliable_steps()} reliable steps.")

# %% [markdown]
# ## Run the rule on a larger ring
#
# The rule does not depend on the size of the grid. Give it a history with more sites, and it forecasts those.

# %%
larger = uq.systems.lorenz96(20 + steps, 0.05, sites=3 * sites, seed=1)
figure = uq.plots.maps(model.forecast(steps, history=larger[:20]), larger[20:])
