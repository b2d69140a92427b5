import warnings

import numpy as np
import pytest

import torchdyn_uq as uq
from tests.helpers import quick_auto, wave


@pytest.mark.filterwarnings("ignore:.*samples cannot place")
def test_what_was_never_negative_stays_so_unless_that_is_lifted(rng):
    y = np.maximum(wave(120, noise=0.3), 0)
    forecast = quick_auto().fit(y).forecast(300)
    assert min(forecast.samples.min(), forecast.interval(0.99)[0].min(), forecast.plug_in.min()) >= 0
    assert uq.Pool([uq.HODMD(6)], bounds=None).fit(y).forecast(30).samples.min() < 0
    assert quick_auto(bounds=(0, 2)).fit(np.minimum(y, 2)).forecast(30).samples.max() <= 2


@pytest.mark.slow
def test_wide_data_needs_no_wrapper(rng):
    clean = np.sin(0.3 * np.arange(130)[:, None] + rng.uniform(0, 6, 500))
    y = clean + 0.05 * rng.normal(size=clean.shape)
    scores = uq.score(quick_auto().fit(y[:120]).forecast(10), y[120:])
    assert scores["rmse"] < 0.08
    assert 0.9 < scores["coverage"] < 0.995


@pytest.mark.parametrize(("turn", "lowest"), [(2 * np.pi, -np.pi), (360, 0)])
def test_angles_wrap(turn, lowest):
    y = (turn * (0.043 * np.arange(190) + 0.02 * wave(190, 9, 0.2))) % turn + lowest
    forecast = quick_auto().fit(y[:160]).forecast(30)
    assert np.abs((forecast.mean[:, 0].numpy() - y[160:] + turn / 2) % turn - turn / 2).max() < 0.03 * turn


def test_a_wrap_is_no_bad_reading_but_half_a_turn_is(rng):
    y = (0.2 * np.arange(140) + 0.02 * rng.normal(size=140)) % (2 * np.pi)
    assert {94, 125} <= set(np.flatnonzero(np.diff(y) < 0))
    with warnings.catch_warnings():
        warnings.filterwarnings("error", ".*bad readings")
        model = quick_auto().fit(y[:96])
        assert model.forecast(1, y[:127]).mean.item() == pytest.approx(y[127], abs=0.1)
        model.update(y[96:127])
    with pytest.warns(uq.UQWarning, match="bad readings.*row 110"):
        model.forecast(1, np.r_[y[:110], (y[110] + 2.5) % (2 * np.pi)])


@pytest.mark.filterwarnings("ignore:The model has only 15 rows")
def test_a_short_record_of_growth_is_not_compounded(rng):
    y = 1.4 ** np.arange(15) * np.exp(0.05 * rng.normal(size=15))
    ahead = quick_auto().fit(y).forecast(10).mean[:, 0].numpy()
    assert y[-1] < ahead[0] < ahead[-1] < 1.5 * y[-1] * (1 + 10 * np.log(1.4))
