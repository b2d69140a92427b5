"""Whether a sampler's chains have converged, and their export to ArviZ."""

import math
from typing import Any

import torch
from pyro.ops.stats import effective_sample_size, split_gelman_rubin
from torch import Tensor

from ..support.checks import optional
from ..support.errors import warn

Sites = dict[str, Tensor]


def diagnose(grouped: Sites, divergences: int) -> tuple[Sites, dict[str, float]]:
    """Draws (chain, draw, ...) end to end, with the worst R-hat and effective sample size. Warns if those are poor."""
    # The tails of a scale can be so heavy that only its logarithm has a variance.
    each = (x.reshape(*x.shape[:2], -1).double().cpu() for x in grouped.values())
    values = torch.cat([x.log() if (x > 0).all() else x for x in each], 2)
    values = values[..., values.flatten(0, 1).std(0) > 0]
    found = {"r_hat": math.inf, "effective_sample_size": 0.0, "divergences": divergences}
    if values.numel() and (values.std(1) > 0).any(1).all():
        found["r_hat"] = float(split_gelman_rubin(values).nan_to_num(math.inf, math.inf).max())
        found["effective_sample_size"] = float(effective_sample_size(values).nan_to_num().abs().min())
    if math.isinf(found["r_hat"]):
        warn("A chain never moved, so the draws are no posterior. Raise warmup, or give the prior a wider support.")
    elif divergences or not found["r_hat"] < 1.05:
        warn(
            f"The chains may not have converged: R-hat is {found['r_hat']:.3f}, with {divergences} divergence(s). "
            "Raise warmup and num_draws, or lower the rank."
        )
    return {name: value.flatten(0, 1) for name, value in grouped.items()}, found


def as_arviz(sites: Sites, chains: int) -> Any:
    """Draws of some chains, end to end, as ArviZ's `InferenceData`, or as its `DataTree` from ArviZ 1."""
    arviz = optional("arviz", "arviz", "This export")
    draws = {name: x.unflatten(0, (chains, -1)).numpy(force=True) for name, x in sites.items()}
    return arviz.from_dict(draws if arviz.__version__.startswith("0.") else {"posterior": draws})
