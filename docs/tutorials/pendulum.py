# %% [markdown]
# # Steering a pendulum
#
# A motor is too weak to lift a pendulum, so it has to swing it up. We know no equations. We have six trials of two
# seconds each, with random torques and noisy sensors. The planner comes from `pip install pytorch-mppi`.

# %%
import numpy as np
import torch
from matplotlib import pyplot
from pytorch_mppi import MPPI

import torchdyn_uq as uq

rng = np.random.default_rng(0)
dt, most_torque = 0.1, 3.0


def move(state, torque):
    """The real pendulum, whose angle is 0 at the top. The model never sees this function."""
    angle, speed = state
    for _ in range(20):
        speed += dt / 20 * (10 * np.sin(angle) - 0.1 * speed + torque)
        angle += dt / 20 * speed
    return angle, speed


def sense(state):
    return np.array([np.cos(state[0]), np.sin(state[0]), state[1]]) + 0.01 * rng.normal(size=3)


torques = list(rng.uniform(-most_torque, most_torque, (6, 20)))
trials = []
for row in torques:
    states = [(rng.uniform(-np.pi, np.pi), rng.uniform(-3, 3))]
    for torque in row[:-1]:
        states.append(move(states[-1], torque))
    trials.append(np.array([sense(state) for state in states]))

# %% [markdown]
# ## Draw the dynamics
#
# `f` holds eight functions that all fit the trials. With one lag, its state is simply a row of our sensors.

# %%
model = uq.GPForecaster(lags=1, control_lags=1).fit(trials, controls=torques, dt=dt)
f = model.sample_dynamics(8)
print(f)

# %% [markdown]
# ## Plan with them
#
# The planner tries many sequences of torques, and runs each through every draw. So it prefers a plan that works
# whichever draw is right. It passes the draws and the sequences along one axis, which we split.


# %%
def step(x, u):
    return f(x.view(f.draws, -1, 3), u.view(f.draws, -1, 1)).flatten(0, 1)


def cost(x, u):
    return 10 * (1 - x[:, 0]) + 0.05 * x[:, 2] ** 2


torch.manual_seed(0)
limit = torch.tensor([most_torque], dtype=torch.float64)
planner = MPPI(step, cost, 3, limit[None] ** 2, num_samples=100, horizon=20, rollout_samples=f.draws, u_max=limit)

path = [(np.pi, 0.0)]
for _ in range(80):
    torque = planner.command(torch.tensor(sense(path[-1]))).item()
    path.append(move(path[-1], torque))

height = np.cos(np.array(path)[:, 0])
pyplot.figure(figsize=(8, 3))
pyplot.plot(dt * np.arange(len(height)), height)
pyplot.gca().set(xlabel="seconds", ylabel="height")
print(f"Lowest height in the last second: {height[-10:].min():.3f} of 1")
