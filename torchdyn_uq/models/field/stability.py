"""Whether a local rule's long runs stay like its training data."""

import torch
from torch import Tensor

from ...core.rollout import simulate_paths
from ...data.trajectories import Trajectories, thin_to
from ...support.random import RandomSource
from .process import ENERGY_MARGIN, LocalTransition

#: A run is unstable once its `roughness` is this many times the largest in training.
ROUGHER = 3.0
#: The steps of the trial run, at the fewest and the most, and the site values that it may take in all.
TRIAL_STEPS = (20, 200)
TRIAL_VALUES = 150_000


def roughness(model: LocalTransition, fields: Tensor) -> Tensor:
    """(row,) the mean square of the fourth differences of (row, site, channel), where short waves count most."""
    nearest = model.patches.index[:, 1 : 1 + 2 * len(model.patches.periodic)]
    for _ in range(2):
        fields = fields - fields[:, nearest].mean(2)
    return fields.square().nanmean((1, 2))


def roughens(model: LocalTransition, data: Trajectories, seed: int) -> bool:
    """Whether short waves grow in a run from the last training row. Smooth data barely shows that they should decay."""
    steps = min(max(TRIAL_STEPS[0], TRIAL_VALUES // model.sites), TRIAL_STEPS[1])
    chains = min(max(1, TRIAL_VALUES // (steps * model.sites)), 4)
    past, controls = data.pasts(data.owners.new_tensor([len(data) - 1]), model.context(data.has_gaps))
    driving = data.controls[torch.arange(steps, device=past.device) % len(data)][None]
    run = simulate_paths(model, model.filter_history(past, controls), driving, chains, RandomSource(seed, past.device))
    made, seen = (model.standard(rows, driving)[0] for rows in (run[:, ::5].flatten(0, 1), thin_to(data.states, 100)))
    return bool(roughness(model, made).max() > ROUGHER * roughness(model, seen).nan_to_num().max())


def most_energy(model: LocalTransition, data: Trajectories) -> float | None:
    """A limit on the standardised field's mean square, if that has stopped growing over the training rows."""
    fields = model.standard(thin_to(data.states, 300), data.controls[:1])[0]
    energy = fields.square().nanmean((1, 2)).nan_to_num()
    early, late = (float(part.max()) for part in energy.tensor_split(2))
    return ENERGY_MARGIN * max(early, late) if late < ENERGY_MARGIN**0.5 * early else None
