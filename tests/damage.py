"""Damages saved models at random, and loads each: python -m tests.damage SEED TRIES FILE...

It runs in a process of its own, under a cap on memory and on the time of each try, since a fault may be a crash.
"""

import faulthandler
import json
import random
import resource
import sys
import tempfile
import warnings
from pathlib import Path

import psutil
import safetensors.torch
import torch

import torchdyn_uq as uq

SECONDS = 120
SPARE_BYTES = 3 * 2**30
VALUES = [None, True, -1, 0, 1, 7, 3000, 10**6, 2**40, 0.5, 1e300, "", "x", [], {}, [1, 2], {"tuple": [10**9]}]


def places(node):
    """Every container in a tree, with each of its keys."""
    keys = node.keys() if isinstance(node, dict) else range(len(node)) if isinstance(node, list) else ()
    for key in keys:
        yield node, key
        yield from places(node[key])


def damage_description(header, tensors, rng):
    tree = json.loads(header["model"])
    every = list(places(tree))
    numbers = [(node, key) for node, key in every if type(node[key]) is int and key != "number"]
    node, key = rng.choice(rng.choice([every, numbers or every]))
    if rng.random() < 0.1:
        del node[key]
    else:
        node[key] = rng.choice(VALUES)
    header["model"] = json.dumps(tree)


def damage_tensor(header, tensors, rng):
    indices = [name for name, values in tensors.items() if not values.is_floating_point()]
    name = rng.choice(rng.choice([list(tensors), indices or list(tensors)]))
    x = tensors[name]
    changes = [
        lambda: x + 2**40,
        lambda: x.long() - 2**40,
        lambda: x.flatten(),
        lambda: x[None],
        lambda: x[: len(x) // 2] if x.ndim else x[None],
        lambda: x[..., :1] if x.ndim else x[None],
        lambda: x.float(),
        lambda: torch.full_like(x, torch.nan, dtype=torch.float64),
    ]
    tensors[name] = rng.choice(changes)().contiguous()


def damaged(path, rng):
    """The bytes of a file with one fault."""
    if rng.random() < 0.15:
        raw = bytearray(path.read_bytes())
        raw[rng.randrange(len(raw))] ^= 1 << rng.randrange(8)
        return bytes(raw)
    with safetensors.safe_open(path, "pt") as file:
        header, tensors = file.metadata(), {name: file.get_tensor(name) for name in file.keys()}  # noqa: SIM118
    rng.choice([damage_description, damage_tensor])(header, tensors, rng)
    return safetensors.torch.save(tensors, header)


def use(model):
    if hasattr(model, "forecast"):
        inputs = model.fit_record.layout.num_controls
        model.forecast(2, controls=torch.zeros(2, inputs) if inputs else None, num_samples=4)
    elif hasattr(model, "predict"):
        model.predict(model.x[:2])


def main(seed, tries, paths):
    warnings.simplefilter("ignore")
    for path in paths:  # imports and compilation come before the cap
        use(uq.load(path))
    resource.setrlimit(resource.RLIMIT_AS, (psutil.Process().memory_info().vms + SPARE_BYTES, resource.RLIM_INFINITY))
    faulthandler.enable()
    with tempfile.TemporaryDirectory() as folder:
        copy = Path(folder) / "model"
        for path in paths:
            for number in range(tries):
                copy.write_bytes(damaged(path, random.Random(f"{seed} {path.name} {number}")))
                faulthandler.dump_traceback_later(SECONDS, exit=True)
                try:
                    model = uq.load(copy)
                except uq.InputError as error:
                    starved = isinstance(error.__cause__, MemoryError) or "allocate memory" in str(error)
                    outcome = "starved" if starved and not isinstance(error.__cause__, uq.UQError) else "refused"
                else:
                    outcome = "loaded"
                    try:
                        use(model)
                    except uq.UQError:
                        pass
                    except Exception as error:
                        outcome = f"failed {error!r}"[:200]
                print(path.name, number, outcome, flush=True)


if __name__ == "__main__":
    main(int(sys.argv[1]), int(sys.argv[2]), [Path(name) for name in sys.argv[3:]])
