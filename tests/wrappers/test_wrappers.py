import numpy as np
import pytest
import torch

from tests.helpers import Affine, Fixed, autoregression, quick_auto, quick_gp, white_noise
from torchdyn_uq.models.seasonal.candidates import Seasonal


def test_escaped_chains_are_counted_and_return():
    with pytest.warns(UserWarning, match="chains go far outside the training range"):
        forecast = Fixed(Affine(3.0), calibrate=False).fit(np.sin(np.arange(100))).forecast(50)
    assert forecast.escaped[-1] == 100
    assert forecast.escape_steps.max() <= 3
    assert forecast.samples.abs().max() <= 2


def test_chains_keep_to_the_plane_that_the_data_keeps_to():
    y = autoregression(200)[:, :2] @ np.array([[1.0, 0, 1], [0, 1, 1]])
    together, apart = (quick_gp(correlated=flag).fit(y).forecast(5).samples for flag in (True, False))
    off_plane = [(x[..., 0] + x[..., 1] - x[..., 2]).std() for x in (together, apart)]
    assert off_plane[0] < 1e-5
    assert off_plane[1] > 0.1


@pytest.mark.parametrize("slack", [0.0, 0.003])
@pytest.mark.parametrize("operator", [[[0.8, -0.3], [0.3, 0.8]], [[0.9, 0], [0, -0.5]]])
def test_pooled_paths_keep_a_total(operator, slack):
    parts = autoregression(200, operator=np.array(operator))[20:]
    y = np.c_[parts, parts.sum(1) + 5 + slack * white_noise(180)]
    model = quick_auto().fit(y)
    forecast = model.forecast(140)
    for rows in (forecast.samples, forecast.plug_in):
        assert (rows[..., 0] + rows[..., 1] + 5 - rows[..., 2]).square().mean().sqrt() < 2.5 * slack + 1e-7
    assert forecast.std[-1, 2] == pytest.approx(y[:, 2].std(), rel=0.5)


def test_a_history_that_breaks_a_relation_is_not_held_to_it():
    y = np.cumsum(white_noise(200, 1), 0) * [1, 2]
    model = quick_auto()
    model.candidates = lambda data, leads: [Seasonal((), trend=False)]
    history = y + np.array([0, 30])
    assert (model.fit(y).forecast(1, history).mean[0] - torch.tensor(history[-1])).abs().max() < 2
