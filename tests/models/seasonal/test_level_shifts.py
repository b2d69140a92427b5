import copy

import numpy as np
import pytest
import torch

import torchdyn_uq as uq
from torchdyn_uq.data.inputs import as_trajectories
from torchdyn_uq.models.seasonal.level_shifts import jumps_along
from torchdyn_uq.models.seasonal.shift_detection import LevelShifts


def weekly(rows, seed=0):
    return 50 + 5 * np.sin(2 * np.pi * np.arange(rows) / 7) + np.random.default_rng(seed).normal(size=rows)


def test_jumps_are_found_only_where_they_are_rare_and_last(rng):
    def found(y):
        shifts = LevelShifts.of(as_trajectories(y)[0])
        return shifts and {int(row): round(float(shifts.jumps[row]), -1) for row in shifts.jumps.nonzero()[:, 0]}

    time = np.arange(700)
    assert found(weekly(700) + 30 * (time >= 100) - 20 * (time >= 500)) == {100: 30, 500: -20}
    assert found(weekly(700)) == {}
    assert not found(weekly(700) + 30 * (rng.uniform(size=700) < 0.02))


def test_the_default_follows_a_jump_in_its_rows_in_a_history_and_in_an_update():
    y = weekly(260) + 30 * (np.arange(260) >= 144) + 25 * (np.arange(260) >= 200)
    model = uq.AutoForecaster(effort="quick").fit(y[:150])
    updated = copy.deepcopy(model).update(y[150:230])
    for forecast, origin in (
        (model.forecast(21), 150),
        (model.forecast(21, y[:205]), 205),
        (updated.forecast(21), 230),
    ):
        scores = uq.score(forecast, y[origin : origin + 21])
        assert scores["rmse"] < 2
        assert torch.sub(*forecast.interval()[::-1]).mean() < 8


@pytest.mark.parametrize("kind", ["spike", "outbreak"])
def test_a_turbulent_history_has_no_jumps(kind, rng):
    y = rng.normal(size=300)
    detector = LevelShifts.of(as_trajectories(y[:200])[0]).detector
    calm = y + 12 * (np.arange(300) >= 280)
    if kind == "spike":
        y[280:283] += [20, 40, 20]
    else:
        y[270:] = 3 * y[270:] + 12 * (np.arange(270, 300) >= 280)
    found = [jumps_along(detector, as_trajectories(each)[0])[0].nonzero()[:, 0].tolist() for each in (calm, y)]
    assert found == [[280], []]
