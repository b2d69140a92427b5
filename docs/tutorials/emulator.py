# %% [markdown]
# # Emulating a simulator
#
# A simulator is too slow to run thousands of times. An *emulator* learns it from a few runs, and then answers at once,
# with error bars. Ours follows an outbreak for 60 days. Its three inputs are the rates of contact and of recovery, and
# the share of the people who are ill at first.

# %%
import pandas as pd
import pyro
import pyro.distributions as dist
import torch
from botorch.acquisition import LinearMCObjective, qUpperConfidenceBound
from botorch.optim import optimize_acqf
from matplotlib import pyplot

import torchdyn_uq as uq

names = ["contact", "recovery", "first cases"]
box = torch.tensor([[0.3, 0.1, 0.005], [0.6, 0.2, 0.02]], dtype=torch.float64)


def simulator(x):
    contact, recovery, ill = x.unbind(1)
    well, days = 1 - ill, []
    for _ in range(600):
        new = 0.1 * contact * well * ill
        well, ill = well - new, ill + new - 0.1 * recovery * ill
        days.append(ill)
    return torch.stack(days[9::10], 1)


# %% [markdown]
# ## Design, and fit
#
# Spread the runs evenly over the inputs. Ten runs for each input is the usual least.

# %%
x = torch.lerp(*box, torch.quasirandom.SobolEngine(3, scramble=True, seed=0).draw(40, dtype=torch.float64))
gp = uq.PPGP(pd.DataFrame(x.numpy(), columns=names), simulator(x)).fit()

# %% [markdown]
# ## Check it
#
# Each run is predicted from all the others. The points on the left should lie on the line. So should those in the
# middle, if the error bars are right; a flatter curve means that they are cautious.

# %%
print(gp.diagnostics.describe().loc[["mean", "max"]])
figure = gp.plot_leave_one_out()

# %% [markdown]
# ## Which inputs matter?
#
# `first` is the share of the variance that an input causes alone. `total` adds what it causes together with others.

# %%
print(uq.analysis.sensitivity(gp, box.T).round(3).to_string())

# %% [markdown]
# ## The inputs behind a measurement
#
# We have measured one outbreak, with noise. `predict_joint` is its likelihood, and includes the emulator's own error.

# %%
truth = torch.tensor([[0.42, 0.15, 0.012]], dtype=torch.float64)
measured = simulator(truth)[0] + 0.005 * torch.randn(60, generator=torch.Generator().manual_seed(0))


def model():
    inputs = pyro.sample("inputs", dist.Uniform(*box).to_event(1))
    pyro.sample("measured", gp.predict_joint(inputs, measurement_noise=0.005), obs=measured)


chain = pyro.infer.MCMC(pyro.infer.NUTS(model, full_mass=True), 200, 200, disable_progbar=True)
with torch.random.fork_rng():
    torch.manual_seed(0)
    chain.run()
found = chain.get_samples()["inputs"]
print(pd.DataFrame({"truth": truth[0], "mean": found.mean(0), "sd": found.std(0)}, names).round(4))

figure, panel = pyplot.subplots()
panel.plot(gp.sample(found[::10])[0].T, color="C0", alpha=0.3)
panel.plot(measured, "k.")
labels = panel.set(xlabel="day", ylabel="share who are ill")

# %% [markdown]
# ## The next runs
#
# BoTorch chooses them. Here we look for the inputs with the most illness in the fourth week. Run the
# simulator there, add that run, fit again, and repeat.

# %%
fourth_week = LinearMCObjective((torch.arange(60) // 7 == 3).double())
with torch.random.fork_rng():
    torch.manual_seed(0)
    gain = qUpperConfidenceBound(gp.to_botorch(), beta=4.0, objective=fourth_week)
    proposed, _ = optimize_acqf(gain, box, q=1, num_restarts=2, raw_samples=32)
print(pd.DataFrame(proposed.numpy(), columns=names).round(3))
