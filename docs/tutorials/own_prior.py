# %% [markdown]
# # Bayesian DMD with your own prior
#
# Dynamic mode decomposition (DMD) assumes that the next state is a matrix A times the present one, plus noise. With
# few rows, A is poorly known. `BayesianDMD` keeps that doubt, as a posterior distribution, and carries it into the
# forecast. A *prior* lets you add what you know.
#
# Here heat spreads along a rod with six thermometers, and we have only 40 rows.

# %%
import pyro
import pyro.distributions as dist
import torch
from matplotlib import pyplot

import torchdyn_uq as uq

sites = torch.arange(6, dtype=torch.float64)
distance = (sites[:, None] - sites).abs()
truth = 0.55 * (distance == 0).double() + 0.2 * (distance == 1)
generator, rows = torch.Generator().manual_seed(0), [sites.sin()]
for _ in range(39):
    rows.append(truth @ rows[-1] + 0.3 * torch.randn(6, generator=generator, dtype=torch.float64))
y = torch.stack(rows)

# %% [markdown]
# ## Write the prior
#
# We know that distant thermometers hardly affect each other. So each entry of A gets a normal prior whose width falls
# with distance. We do not know how fast it falls, so that is a random variable too. This is ordinary Pyro. We
# draw standard normal values and scale them, since any sampler finds that easier than entries whose width varies.


# %%
class Local(uq.BayesianDMD):
    def sample_operator(self, data, sigma):
        reach = pyro.sample("reach", dist.LogNormal(data.next.new_tensor(0.0), 0.2))
        width = 0.6 * torch.exp(-distance / reach[..., None, None])
        white = pyro.sample("white", dist.Normal(torch.zeros_like(distance), 1.0).to_event(2))
        return pyro.deterministic("A", width * white, event_dim=2)


local = Local(rank=None).fit(y)
plain = uq.BayesianDMD(rank=None).fit(y)
print("reach:", local.sample_posterior(200)["reach"].mean().item())

# %% [markdown]
# ## Compare
#
# The plain posterior fills A with noise. The prior shrinks the entries far from the diagonal.

# %%
means = {"plain": plain.sample_posterior(200)["A"].mean(0), "local": local.sample_posterior(200)["A"].mean(0)}
figure, axes = pyplot.subplots(1, 3, figsize=(10, 3.4))
for panel, (name, matrix) in zip(axes, {"truth": truth, **means}.items(), strict=True):
    panel.imshow(matrix, cmap="PuOr", vmin=-0.7, vmax=0.7)
    panel.set_title(f"{name}: off by {(matrix - truth).abs().mean():.2f}")

# %% [markdown]
# The posterior also answers questions about the system. It is stable if all eigenvalues lie inside the circle.

# %%
figure = local.plot_eigenvalues()

# %% [markdown]
# The sampler was Hamiltonian Monte Carlo, and `local.diagnostics` says how well its chains agree. `inference="svi"` is
# quicker, but approximate. `local.model` also works with Pyro's own `MCMC`, `Predictive` and autoguides.
