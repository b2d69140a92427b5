"""Train every module for ten steps on so many processes, and save the weights: python -m tests.training.ranks 2."""

import sys
import warnings

import lightning
import torch
from pyro.distributions import LogNormal

import torchdyn_uq as uq
from tests.helpers import autoregression, brief_decoder_fits, cycle, sensed
from torchdyn_uq import training


def decay(x, u, p):
    return -p["rate"][..., None] * x


def network(inputs, outputs):
    return uq.MLP(inputs, outputs, (4,)).double()


def data():
    return training.SeriesData(y=autoregression(120))


MODULES = {
    "exact": lambda: training.ExactGPModule(data()),
    "deep": lambda: training.ExactGPModule(data(), feature_map=network(3, 2)),
    "rollout": lambda: training.RolloutModule(data(), 2, feature_map=network(3, 2)),
    "vecchia": lambda: training.VecchiaModule(data(), neighbours=4, batch_size=16),
    "physics": lambda: training.PhysicsModule(
        data(), decay, {"rate": LogNormal(-1.0, 1.0)}, discrepancy=network(3, 3), batch_size=8
    ),
    "hidden": lambda: training.StateSpaceModule(data(), 2, "linear", mean=network(2, 2), batch_size=2),
    "one segment": lambda: training.StateSpaceModule(data(), 2, "linear", mean=network(2, 2), batch_size=1),
    "decoder": lambda: training.StateSpaceModule(
        training.SeriesData(y=sensed(cycle(60))[1]), 2, decoder=network(2, 20), batch_size=8, epoch_steps=5
    ),
    "svi": lambda: training.SVIModule(data()),
    "dictionary": lambda: training.DictionaryModule(data(), network(3, 2), batch_size=32),
    "odd batch": lambda: training.DictionaryModule(data(), network(3, 2), batch_size=31),
}

if __name__ == "__main__":
    warnings.simplefilter("ignore")
    ranks, weights = int(sys.argv[1]), {}
    quiet = dict.fromkeys(("logger", "enable_checkpointing", "enable_progress_bar", "enable_model_summary"), False)
    for name, make in MODULES.items():
        with brief_decoder_fits(rounds=1, steps=10):
            module = make()
        strategy = "ddp" if ranks > 1 else "auto"
        trainer = lightning.Trainer(accelerator="cpu", devices=ranks, strategy=strategy, max_steps=10, **quiet)
        trainer.fit(module)
        weights[name] = torch.cat([parameter.detach().flatten() for parameter in module.parameters()])
    if trainer.is_global_zero:
        torch.save(weights, f"weights{ranks}.pt")
