"""How the time of an update grows with the number of ids: python -m experiments.many_ids."""

import io
import tempfile
import time
from collections.abc import Callable
from contextlib import redirect_stderr
from functools import partial
from pathlib import Path

import numpy as np
import pandas as pd

import torchdyn_uq as uq
from torchdyn_uq.cli import main

FITTED_DAYS = 40
NEW_DAYS = 3
REPEATS = 5


def panel(ids: int) -> pd.DataFrame:
    """A long table of noisy daily waves, each with its own phase."""
    rng = np.random.default_rng(0)
    days = pd.date_range("2024-01-01", periods=FITTED_DAYS + NEW_DAYS)
    values = np.sin(0.3 * np.arange(len(days)) + rng.uniform(0, 7, (ids, 1))) + 0.1 * rng.normal(size=(ids, len(days)))
    names = np.repeat([f"rig {k}" for k in range(ids)], len(days))
    return pd.DataFrame({"rig": names, "date": np.tile(days, ids), "load": values.ravel()})


def seconds(job: Callable[[], object]) -> float:
    """The time that one call takes."""
    start = time.perf_counter()
    job()
    return time.perf_counter() - start


def timings(ids: int, folder: Path) -> dict[str, float]:
    """The median time of the call, and of the command with its reading and saving."""
    table = panel(ids)
    is_new = table["date"] >= table["date"][FITTED_DAYS]
    uq.HODMD(4).fit(table[~is_new], id_column="rig").save(folder / "model")
    table[is_new].to_csv(folder / "new.csv", index=False)
    command = ["update", str(folder / "model"), str(folder / "new.csv"), "--out", str(folder / "updated")]
    with redirect_stderr(io.StringIO()):
        calls = [seconds(partial(uq.load(folder / "model").update, table[is_new])) for _ in range(REPEATS)]
        commands = [seconds(partial(main, command)) for _ in range(REPEATS)]
    return {"call": float(np.median(calls)), "command": float(np.median(commands))}


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as scratch:
        results = pd.DataFrame({ids: timings(ids, Path(scratch)) for ids in (400, 4000)})
    print(results.assign(ratio=results[4000] / results[400]).round(2))
