# %% [markdown]
# # From a noisy record to its equations
#
# A rig with three sensors is run three times, each with its knob `c` at another setting. The readings have 3% noise.
# This tutorial finds the rig's equations, asks whether it is chaotic, and draws what it would do at settings that were
# never tried. Each answer comes with its uncertainty.
#
# The rig is the Rössler system: dx/dt = −y − z, dy/dt = x + 0.2 y, and dz/dt = 0.2 + z (x − c).

# %%
import numpy as np
import pandas as pd
from scipy.integrate import solve_ivp

import torchdyn_uq as uq

rng, times = np.random.default_rng(0), 0.15 * np.arange(250)


def record(c: float) -> pd.DataFrame:
    """One noisy run."""

    def slope(time: float, state: np.ndarray) -> list[float]:
        x, y, z = state
        return [-y - z, x + 0.2 * y, 0.2 + z * (x - c)]

    clean = solve_ivp(slope, times[[0, -1]], [5, 3, 0.1], t_eval=times, rtol=1e-9, atol=1e-9).y.T
    return pd.DataFrame(clean + 0.03 * clean.std(0) * rng.normal(size=clean.shape), columns=["x", "y", "z"])


settings = [2.5, 4.0, 5.7]
runs = [record(c) for c in settings]
knob = [pd.DataFrame({"c": np.full(len(times), c)}) for c in settings]

# %% [markdown]
# ## The equations
#
# `EquationForecaster` starts from every product of the columns and the knob, up to a degree. It works out which of
# those terms take part. Each coefficient is printed to the first digit that is in doubt.

# %%
model = uq.EquationForecaster(degree=2).fit(runs, dt=0.15, controls=knob)
print(model.equations())

# %% [markdown]
# The table has every term. `inclusion` is the probability that it takes part, and `lower` to `upper` is a 95%
# interval.

# %%
print(model.coefficients().query("inclusion > 0.05").round(4))

# %% [markdown]
# ## Is it chaotic?
#
# A Lyapunov exponent is the rate at which nearby states move apart. A positive one means chaos, and its inverse is the
# time in which an error grows by a factor of e. `lyapunov` gives one spectrum for each posterior draw of the equations.
# At c = 5.7 the true values are 0.071, 0 and −5.39.

# %%
for c in (2.5, 5.7):
    exponents = uq.analysis.lyapunov(model, controls=c, steps=4000)
    print(f"c = {c}: the largest exponent is", np.quantile(exponents[:, 0], [0.025, 0.5, 0.975]).round(3))
figure = uq.plots.lyapunov(exponents)

# %% [markdown]
# ## Where could it rest?
#
# The orbit circles one fixed point. The other is far from any row, so its interval is much wider. Neither is stable.

# %%
print(uq.analysis.fixed_points(model, controls=5.7).round(3).T)

# %% [markdown]
# ## What would other settings do?
#
# `bifurcation` holds the knob at each value, lets the orbits settle, and plots their peaks. One peak splits into two,
# then four, and then into chaos. All the draws are plotted, so the diagram is blurred where they disagree.

# %%
diagram = uq.analysis.bifurcation(model, np.linspace(2.5, 5.7, 200), "c", draws=10)
figure = diagram.plot("x")
