"""What each of `GPForecaster`'s rules of thumb is worth: its scores without the rule, beside those with it."""

import argparse
import copy
import warnings
from collections.abc import Iterator
from dataclasses import replace
from pathlib import Path

import numpy as np
import pandas as pd

import torchdyn_uq as uq
from torchdyn_uq.wrappers.escapes import guard_of

from .series import Series, read_folder

#: Each rule's policy object, and the values that switch it off.
RULES = {
    "persistence": ("calibration", {"persistence": 0.0}),
    "noise factor": ("calibration", {"spread": 1.0}),
    "factors by lead": ("calibration", {"by_lead": (1.0,) * 64}),
    "growth": ("calibration", {"growth": 0.0}),
    "widest": ("limits", {"widest": None}),
    "surprise": ("limits", {"surprising": None}),
    "replay": ("escapes", {"skill": None}),
    "return": ("escapes", {"action": "hold"}),
}


def without(model: uq.Forecaster, rule: str) -> uq.Forecaster | None:
    """A copy of a fitted model with one rule switched off, or None if it is off already."""
    (policy, off), model = RULES[rule], copy.deepcopy(model)
    record = model.fit_record
    guard, found = guard_of(record.process), record.calibration
    before = found, guard.escapes
    if policy == "escapes":
        guard.escapes = replace(guard.escapes, **off)
    else:
        record.calibration = replace(found, **({"limits": replace(found.limits, **off)} if policy == "limits" else off))
    return None if before == (record.calibration, guard.escapes) else model


def short(series: Series) -> Series:
    """Its first 60 rows to fit on, and 40 steps to forecast."""
    return replace(series, name=f"{series.name}, 60 rows", y=series.y[:200], train=60, horizon=40)


def compare(series: Series) -> Iterator[dict[str, object]]:
    """For each rule that changes this series' forecasts: what switching it off does."""
    model = series.fit(uq.GPForecaster())
    on = series.scores(series.forecast(model, 39))
    for rule in RULES:
        if (changed := without(model, rule)) and (off := series.scores(series.forecast(changed, 39))) != on:
            ratios = {name: np.log(off[name] / on[name]) for name in ("crps", "interval")}
            yield {"rule": rule, **ratios, "cover with": on["cover"], "cover without": off["cover"]}


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folders", type=Path, nargs="+", help="of series; each is also tried on its first 60 rows")
    options = parser.parse_args()
    warnings.simplefilter("ignore", uq.UQWarning)
    whole = [series for folder in options.folders for series in read_folder(folder)]
    every = [*whole, *(short(series) for series in whole if len(series.y) >= 200 and series.u is None)]
    rules = pd.DataFrame([row for series in every for row in compare(series)]).groupby("rule", sort=False)
    table = rules.mean().assign(series=rules.size())
    table[["crps", "interval"]] = np.exp(table[["crps", "interval"]])
    print("crps and interval: the geometric mean score without the rule, over that with it")
    print(table.to_string(float_format="{:.3f}".format))
