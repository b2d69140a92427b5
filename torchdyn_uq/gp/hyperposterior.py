"""The posterior of the ranges and the nugget, which the paper replaces by its mode."""

import math
from typing import Any

import torch
from torch import Tensor

from ..support.errors import InputError, NumericalError, warn
from ..support.module import evaluating
from ..support.random import RandomSource, seeded
from . import fitting
from .kernels import Correlation
from .kernels import evaluate as dense
from .marginal import Marginal
from .optimiser import assign, flatten, minimise, restoring, value_and_gradient

#: A finite difference this wide, in log units, rides over the likelihood's rounding noise.
DIFFERENCE = 0.02
#: No direction is given a standard deviation above 2 log units.
LEAST_CURVATURE = 0.25
WARMUP = 100
#: The spread, in log units, of the prior on a hyperparameter that has no other.
VAGUE = 3.0


class _Potential(torch.autograd.Function):
    """A value and gradient computed elsewhere, as a function that Pyro can differentiate."""

    @staticmethod
    def forward(ctx: Any, point: Tensor, evaluate: Any) -> Tensor:
        value, ctx.gradient = evaluate(point)
        return point.new_tensor(value)

    @staticmethod
    def backward(ctx: Any, gradient: Tensor) -> tuple[Tensor, None]:
        return gradient * ctx.gradient, None


def sample_hyperparameters(gp: Marginal, size: int, method: str, seed: int) -> dict[str, Tensor]:
    """Draws in log coordinates, by a Laplace approximation or by NUTS started from it. Networks are held."""
    parameters = fitting.hyperparameters(gp)
    if not isinstance(gp.covar_module, Correlation) or not parameters or not list(gp.named_priors()):
        raise InputError(
            "The posterior of the hyperparameters needs a named kernel, a prior, "
            "and a lengthscale or nugget left to be estimated."
        )

    def potential() -> Tensor:
        # The prior is a density in inverse ranges and the nugget; these terms take it to their logs.
        jacobian = sum(p.sum() * (1 if p is gp.raw_nugget else -1) for p in parameters)
        return -(gp.log_likelihood() + gp.log_prior() + jacobian)

    def evaluate(point: Tensor) -> tuple[float, Tensor]:
        return value_and_gradient(potential, parameters, point)

    with restoring(parameters, always=True), evaluating(gp):
        minimise(potential, parameters, 100, 1e-4)
        mode = flatten(parameters)
        root = _laplace_root(evaluate, mode)
        points = (_nuts if method == "nuts" else _gaussian)(evaluate, mode, root, size, seed)
        lengthscales = []
        nuggets = []
        for point in points:
            assign(parameters, point)
            lengthscales.append(gp.lengthscale)
            nuggets.append(gp.nugget)
    return {"lengthscale": torch.stack(lengthscales), "nugget": torch.stack(nuggets)}


def _laplace_root(evaluate: Any, mode: Tensor) -> Tensor:
    steps = DIFFERENCE * torch.eye(len(mode), dtype=mode.dtype, device=mode.device)
    hessian = torch.stack([evaluate(mode + step)[1] - evaluate(mode - step)[1] for step in steps]) / (2 * DIFFERENCE)
    curvature, directions = torch.linalg.eigh((hessian + hessian.mT) / 2)
    if curvature.min() < LEAST_CURVATURE:
        warn("The posterior of the hyperparameters is flat in some direction; its spread there is capped at e².")
    return directions / curvature.clamp_min(LEAST_CURVATURE).sqrt()


def _gaussian(evaluate: Any, mode: Tensor, root: Tensor, size: int, seed: int) -> Tensor:
    """Gaussian draws, without those at which the correlation matrix cannot be factorised."""
    points = []
    for point in mode + RandomSource(seed, mode.device).normal((10 * size, len(mode))) @ root.mT:
        if math.isfinite(evaluate(point)[0]):
            points.append(point)
        if len(points) == size:
            return torch.stack(points)
    raise NumericalError("Most draws of the hyperparameters cannot be factorised. Fix the nugget at a larger value.")


def _nuts(evaluate: Any, mode: Tensor, root: Tensor, size: int, seed: int) -> Tensor:
    """NUTS in the coordinates that the Laplace approximation whitens."""
    from pyro.infer import MCMC, NUTS  # slow to import, and seldom needed here

    kernel = NUTS(
        potential_fn=lambda values: _Potential.apply(mode + root @ values["z"], evaluate),
        adapt_mass_matrix=False,
        max_tree_depth=5,
    )
    start = {"z": torch.zeros_like(mode)}
    chain = MCMC(kernel, 2 * size, WARMUP, initial_params=start, disable_progbar=True)
    with seeded(seed, mode.device), torch.enable_grad():
        chain.run()
    divergences = len(chain.diagnostics()["divergences"]["chain 0"])
    if divergences:
        warn(f"NUTS diverged on {divergences} of {2 * size} draws of the hyperparameters; they may be biased.")
    return mode + chain.get_samples()["z"][::2] @ root.mT


def pyro_model(gp: Marginal) -> None:
    """Sample the hyperparameters as Pyro sites, and add the marginal likelihood as a factor."""
    import pyro
    import pyro.distributions as dist

    joint = [prior for name, _, prior, *_ in gp.named_priors() if name == "range_and_nugget_prior"]

    def vague(name: str, value: Tensor) -> Tensor:
        """Under the joint prior, this only says where to start."""
        law = dist.LogNormal(value.detach().log(), 0.1 if joint else VAGUE).to_event(value.ndim)
        return pyro.sample(name, law.mask(not joint))

    kernel = gp.covar_module.pyro_sample_from_prior()
    parts = [part for part in kernel.modules() if getattr(part, "has_lengthscale", False)]
    for number, (part, own) in enumerate(zip(parts, gp.ranged_kernels(), strict=True)):
        if own.raw_lengthscale.requires_grad and not any(
            name == "lengthscale_prior" for name, *_ in own.named_priors()
        ):
            part.lengthscale = vague(f"lengthscale{number or ''}", own.lengthscale.flatten()).view_as(own.lengthscale)
    nugget = vague("nugget", gp.nugget) if gp.raw_nugget.requires_grad else gp.tracked_nugget().detach()
    for prior in joint:
        values = torch.cat([*(1 / part.lengthscale.flatten() for part in parts), nugget.reshape(1)])
        # That prior is a density in the inverse lengthscales.
        pyro.factor("range_and_nugget_prior", prior.log_prob(values) + 2 * values[:-1].log().sum())
    with evaluating(gp):
        features = gp.training_features()[0].detach()
        try:
            likelihood = gp.likelihood_under(dense(kernel, features, features), gp.y, nugget)
        except NumericalError:
            likelihood = nugget * math.nan  # NUTS takes this as a divergence
    pyro.factor("y", likelihood)
