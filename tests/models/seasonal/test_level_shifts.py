import copy

import numpy as np
import pytest
import torch

import torchdyn_uq as uq
from torchdyn_uq.data.inputs import as_trajectories
from torchdyn_uq.models.seasonal.jump_fates import Fates, LatestJump
from torchdyn_uq.models.seasonal.jumps import jumps_along
from torchdyn_uq.models.seasonal.shift_detection import LevelShifts
from torchdyn_uq.support.random import RandomSource


def weekly(rows, seed=0):
    return 50 + 5 * np.sin(2 * np.pi * np.arange(rows) / 7) + np.random.default_rng(seed).normal(size=rows)


def test_jumps_are_found_only_where_they_are_rare_and_last(rng):
    def found(y):
        shifts = LevelShifts.of(as_trajectories(y)[0])
        sizes = shifts and shifts.jumps.sizes
        return shifts and {int(row): round(float(sizes[row]), -1) for row in sizes.nonzero()[:, 0]}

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
        lower, upper = (end[:, 0].numpy() for end in forecast.interval(0.5))
        assert np.sqrt(np.mean(((lower + upper) / 2 - y[origin : origin + 21]) ** 2)) < 2
        assert (upper - lower).mean() < 3


def test_a_jump_is_likelier_to_last_the_longer_it_has_held():
    model = uq.AutoForecaster(effort="quick").fit(weekly(150))

    def share_undone(held):
        history = weekly(210) - 30 * (np.arange(210) >= 210 - held)
        return float((model.forecast(21, history, num_samples=1000).samples[:, -1] > 35).double().mean())

    assert share_undone(2) > 0.2 > 0.05 > share_undone(40) > 0


def test_earlier_jumps_teach_the_fate_of_the_latest():
    def fates(level):
        data = as_trajectories(weekly(700) + level)[0]
        return Fates.of(jumps_along(LevelShifts.of(data).detector, data), data)

    time = np.arange(700)
    stairs, dips = (
        fates(sum(30 * (time >= start) for start in (90, 330, 480))),
        fates(sum(-30 * (time >= start) * (time < start + 20) for start in (90, 330, 480))),
    )
    assert (stairs.durations, dips.durations) == ((), (20.0, 20.0, 20.0))
    age = torch.tensor(3.0)
    assert stairs.chance_of_return(age) < 0.15
    assert dips.chance_of_return(age) > 0.7


def test_returns_have_the_stated_survival_function():
    one = torch.ones(20_000, 1, dtype=torch.float64)
    returns = Fates().sample_returns(LatestJump(one, 2 * one, one), RandomSource(0, one.device))
    # Undone with odds 2 / (2 + 2), and then within 12 further rows with probability 12 / (4 + 12).
    assert float((returns.duration < 12).double().mean()) == pytest.approx(1 / 3 * 12 / 16, abs=0.01)


def test_a_jump_that_is_fading_goes_on_fading():
    time = np.arange(230)
    y = weekly(230) + 40 * (time >= 200) * 0.92 ** (time - 200.0)
    scores = uq.score(uq.AutoForecaster(effort="quick").fit(y[:150]).forecast(20, y[:210]), y[210:])
    assert scores["rmse"] < 3
    assert scores["coverage"] > 0.8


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
