# %% [markdown]
# # A drifting operator, and heavy tails
#
# `BayesianDMD` is a Pyro model, so you can change any part of it. Forecasts are then drawn from your model.
#
# Here an oscillator speeds up slowly, and now and then gets a hard kick. A fixed operator with Gaussian noise suits
# neither fact.

# %%
import pyro
import pyro.distributions as dist
import torch
from matplotlib import pyplot

import torchdyn_uq as uq

generator = torch.Generator().manual_seed(0)
normal = torch.randn(4, 500, 2, generator=generator, dtype=torch.float64)
kicks = 0.1 * normal[0] / normal[1:].square().mean(0).sqrt()  # Student's t, with 3 degrees of freedom
rows = [torch.tensor([1.0, 0.0], dtype=torch.float64)]
for row, kick in enumerate(kicks):
    angle = torch.tensor(0.2 + 0.001 * row, dtype=torch.float64)
    turn = torch.stack([angle.cos(), -angle.sin(), angle.sin(), angle.cos()]).view(2, 2)
    rows.append(0.97 * turn @ rows[-1] + kick)
y = torch.stack(rows)

# %% [markdown]
# ## Write the model
#
# `data.current` and `data.next` hold the pairs of states, and `data.rows` says where in time each pair is. In a
# forecast the model gets one pair at a time, with `observe=False`, and `data.rows` goes on counting. So each pair's
# step may depend only on that pair, on its row, and on sites that all the pairs share.


# %%
class Drifting(uq.BayesianDMD):
    def model(self, data, observe=True):
        zeros = data.current.new_zeros(2, 2)
        start = pyro.sample("A", dist.Normal(zeros, 1.0).to_event(2))
        drift = pyro.sample("drift", dist.Normal(zeros, 0.5).to_event(2))
        scale = pyro.sample("scale", dist.LogNormal(zeros[0] - 2, 1.0).to_event(1))
        tails = pyro.sample("tails", dist.Gamma(zeros[0, 0] + 2, 0.1))
        operators = start + drift * data.rows[:, None, None] / 400
        location = (operators @ data.current[..., None])[..., 0]
        law = dist.StudentT(tails, location, scale).to_event(2)
        return pyro.sample("next", law, obs=data.next if observe else None)


model = Drifting(rank=None).fit(y[:400])
print(model.diagnostics)
print("degrees of freedom:", model.sample_posterior(600)["tails"].median().item())

# %% [markdown]
# The sampler ran all its chains as one batch, and would have warned had they not agreed. It found the heavy tails.
#
# ## Forecast
#
# The plain model turns at the average speed of its training rows, and so falls behind.

# %%
plain = uq.BayesianDMD(rank=None).fit(y[:400])
origins = range(400, 490, 5)
for name, each in {"plain": plain, "drifting": model}.items():
    forecasts = each.forecast_many(10, [y[:origin] for origin in origins])
    scores = [uq.score(forecast, y[origin : origin + 10]) for forecast, origin in zip(forecasts, origins, strict=True)]
    print(name, {key: round(sum(score[key] for score in scores) / len(scores), 2) for key in ("crps", "coverage")})

figure, axes = pyplot.subplots(2, 1, figsize=(8, 6))
figure = uq.plots.forecast(model.forecast(30), y[400:430], others={"plain": plain.forecast(30)}, ax=axes)

# %% [markdown]
# A history counts its rows from 0, unless its time stamps place it. So give it from the start, as here.
#
# To open the model again, hand `load` your class: `uq.load(path, model=Drifting())`.
