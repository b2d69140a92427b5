"""A hidden state whose dynamics has a sparse GP with the user's kernel."""

import torch
from torch import nn

from ...data.trajectories import thin_to
from ...gp import regression
from ...gp.features import Features, KernelFeatures, Monomials, farthest_points, pilot_gp
from ...gp.vector_field import VectorField
from . import identification
from .hidden_state import HiddenState
from .segments import Segments


def with_kernel(
    model: HiddenState, segments: Segments, kernel: nn.Module, rounds: int = 4, most_weights: int = 240
) -> HiddenState:
    """A fitted model, with the kernel's GP in place of its tanh layer or beside its polynomial, fitted further.

    The model's filtered states and their next steps give the kernel's hyperparameters, and the first weights.
    """
    kept, run = identification.drop_diverged_segments(model, segments)
    states = run.filtered.updated.mean[..., 0]
    x, control, later = (thin_to(part.flatten(0, 1), 2000) for part in (states[:-1], kept.controls[:-1], states[1:]))
    z = torch.cat([x, control], 1)
    pilot = pilot_gp(z, later, kernel=kernel, trend="linear")
    gp = KernelFeatures.like(pilot, farthest_points(z, min(most_weights // x.shape[1], len(z) // 5)))

    old = model.dynamics
    if isinstance(old, VectorField):
        missed = regression.ridge(gp(z) @ gp.whitening, later - old.advance(x, control), 1e-3)[0]
        weights = torch.cat([old.weights, missed])
        field = old.changed(features=old.features.changed(gp=gp), weights=weights)
    else:
        features = Features(Monomials.up_to(1, z.shape[1], z.device), gp=gp)
        weights = regression.ridge(features(z), old.advance(x, control), 1e-6)[0]
        field = VectorField(features, weights, substeps=0, increment=False)

    prior = torch.ones_like(weights)
    prior[-gp.size :] = weights[-gp.size :].square().mean(0).clamp_min(1e-3)
    model = model.changed(dynamics=field, prior=torch.cat([prior.flatten(), model.prior[len(old.vector) :]]))
    model = identification.fit_map_estimate(model, segments, rounds, free=bool(control.shape[1]))
    return identification.with_posterior(model, segments)
