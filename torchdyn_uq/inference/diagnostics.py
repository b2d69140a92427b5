"""Whether a sampler's chains have converged, and their export to ArviZ."""

import math
from typing import Any

import torch
from pyro.ops.stats import effective_sample_size, split_gelman_rubin
from torch import Tensor

from ..support.checks import optional
from ..support.errors import warn

Sites = dict[str, Tensor]
#: Chains with a larger R-hat than this are warned of.
WORST_R_HAT = 1.05


def convergence(*sites: Tensor) -> tuple[float, float]:
    """Return the worst split R-hat and effective sample size among the entries of some draws (chain, draw, ...)."""
    # The tails of a scale can be so heavy that only its logarithm has a variance.
    each = (x.reshape(*x.shape[:2], -1).double().cpu() for x in sites)
    values = torch.cat([x.log() if (x > 0).all() else x for x in each], 2)
    values = values[..., values.flatten(0, 1).std(0) > 0]
    if not values.numel() or not (values.std(1) > 0).any(1).all():
        return math.inf, 0.0
    r_hat = split_gelman_rubin(values).nan_to_num(math.inf, math.inf).max()
    return float(r_hat), float(effective_sample_size(values).nan_to_num().abs().min())


def diagnose(grouped: Sites, divergences: int) -> tuple[Sites, dict[str, float]]:
    """Put draws (chain, draw, ...) end to end, and find their `convergence`. Warn if it is poor."""
    r_hat, effective = convergence(*grouped.values())
    if math.isinf(r_hat):
        warn("A chain never moved, so the draws are no posterior. Raise warmup, or give the prior a wider support.")
    elif divergences or not r_hat < WORST_R_HAT:
        warn(
            f"The chains may not have converged: R-hat is {r_hat:.3f}, with {divergences} divergence(s). "
            "Raise warmup and num_draws, or lower the rank."
        )
    found = {"r_hat": r_hat, "effective_sample_size": effective, "divergences": divergences}
    return {name: value.flatten(0, 1) for name, value in grouped.items()}, found


def as_arviz(sites: Sites, chains: int) -> Any:
    """Hand draws of some chains, end to end, to ArviZ. A complex site becomes two: "A_real" and "A_imag".

    Returns:
        Its `InferenceData`, or its `DataTree` from ArviZ 1.
    """
    arviz = optional("arviz", "arviz", "This export")
    real: Sites = {}
    for name, values in sites.items():
        real |= {f"{name}_real": values.real, f"{name}_imag": values.imag} if values.is_complex() else {name: values}
    draws = {name: values.unflatten(0, (chains, -1)).numpy(force=True) for name, values in real.items()}
    return arviz.from_dict(draws if arviz.__version__.startswith("0.") else {"posterior": draws})
