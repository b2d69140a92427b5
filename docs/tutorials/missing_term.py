# %% [markdown]
# # A rig with a missing term
#
# A motor pushes a cart that is held by a spring. We measure only its position. We know of the spring and of viscous
# friction, but the rail also has dry friction, which our equations lack.

# %%
import numpy as np
import torch
from pyro.distributions import LogNormal, Normal
from scipy.integrate import solve_ivp

import torchdyn_uq as uq

rng = np.random.default_rng(0)
dt = 0.1
force = 1.5 * rng.normal(size=70).repeat(10)


def real_rig(time, x, push):
    """The model never sees this function."""
    return [x[1], push - 2 * x[0] - 0.2 * x[1] - 0.5 * np.tanh(8 * x[1])]


states = [np.zeros(2)]
for push in force[:-1]:
    states.append(solve_ivp(real_rig, (0, dt), states[-1], args=(push,), rtol=1e-8).y[:, -1])
position = np.array(states)[:, 0] + 0.01 * rng.normal(size=700)

# %% [markdown]
# The state is the position and the speed. `observe` says that the sensor shows only the first.


# %%
def cart(x, u, p):
    """What we know."""
    return torch.stack([x[..., 1], u[..., 0] - p["spring"] * x[..., 0] - p["friction"] * x[..., 1]], -1)


def sensor(x, p):
    """The position."""
    return x[..., :1]


priors = {"spring": LogNormal(0.0, 1.0), "friction": LogNormal(-1.0, 1.0)}
for discrepancy in (None, "gp"):
    model = uq.PhysicsForecaster(
        cart, priors, observe=sensor, initial=Normal(torch.zeros(2), 1.0), discrepancy=discrepancy
    )
    model.fit(position[:500], controls=force[:500], dt=dt)
    forecast = model.forecast(200, controls=force[499:])
    print(discrepancy, uq.score(forecast, position[500:]))

# %% [markdown]
# The first fit warns that the equations do not explain the data. With the GP, the error is several times smaller.
# The summary says where the equations were wrong. The spring is right.
# The viscous friction comes out too large, as it takes the part of the dry friction that looks like its own effect.

# %%
print(model.summary())

# %% [markdown]
# The plot shows what was added to each derivative. Against the speed, x1, it jumps at zero: that is dry friction.
# You could now add such a term to `cart`, with a parameter of its own.

# %%
figure = model.plot_discrepancy()
