"""Forecasts that start or go where no training row was."""

import numpy as np
import pytest
import torch

import torchdyn_uq as uq
from tests.helpers import FILES, Affine, autoregression, noisy, quick_gp, solved, van_der_pol
from torchdyn_uq.core.escapes import Domain, hold_runaways
from torchdyn_uq.core.policy import Calibration
from torchdyn_uq.data.inputs import as_trajectories
from torchdyn_uq.forecasting.track_record import trust_in_members
from torchdyn_uq.models.equations.process import SparseTransition
from torchdyn_uq.models.field.detection import looks_like_sites
from torchdyn_uq.wrappers.pooling import Pooled


def test_the_default_leaves_a_new_start_to_the_law(tmp_path):
    times = 0.1 * np.arange(200)
    uq.AutoForecaster().fit(noisy(solved(van_der_pol, [2, 0], times)), dt=0.1).save(tmp_path / "model")
    run = solved(van_der_pol, [0.3, 0.3], times[:55])
    scores = uq.score(uq.load(tmp_path / "model").forecast(50, noisy(run)[:5]), run[5:])
    assert scores["rmse"] < 0.25
    assert scores["coverage"] > 0.85


def test_an_update_goes_on_if_the_law_cannot_take_its_rows(monkeypatch):
    def diverge(self, data):
        raise uq.NumericalError("The equations diverge.")

    model = uq.load(FILES / "more_of_format_4/new_start.safetensors")
    assert "new starts" in model.choices
    monkeypatch.setattr(SparseTransition, "refit", diverge)
    run = solved(van_der_pol, [2, 0], 0.2 * np.arange(86))
    with pytest.warns(uq.UQWarning, match="could not be conditioned") as caught:
        model.update(noisy(run)[70:85])
    assert any("law for new starts" in str(each.message) for each in caught)
    np.testing.assert_allclose(model.forecast(1).mean[0], run[85], atol=0.15)


def test_a_short_history_warns_only_where_no_training_row_was():
    y = solved(van_der_pol, [2, 0], 0.2 * np.arange(150))
    model = quick_gp().fit(y)
    model.forecast(1, y[40:42])
    with pytest.warns(uq.UQWarning, match="ends where no training row was"):
        model.forecast(1, np.zeros((2, 2)))


def test_a_few_runaways_are_held_and_a_common_trend_is_not(rng):
    data = as_trajectories(autoregression(100))[0]
    domain = Domain.around(data)
    paths = 0.1 * torch.tensor(rng.normal(size=(1, 100, 1, 3)))
    assert torch.equal(hold_runaways(paths + 50, domain, 10.0), paths + 50)
    paths[0, :2] = 1e6
    held = hold_runaways(paths, domain, 10.0)
    assert torch.equal(held[0, 2:], paths[0, 2:])
    assert held.mean().abs() < 0.1


def test_a_member_gains_trust_on_new_rows_and_not_on_those_it_has_seen():
    y = autoregression(100)
    model = uq.Pool([uq.AR1()]).fit(y)
    one = torch.ones(3, dtype=torch.float64)
    settings = one.new_tensor([[0.5, 0.5]]), one.new_ones(1, 2), one, 6 * one, None, {}
    pool = Pooled([Affine(0.99, 0.1), Affine(0.2, 0.1)], "ab", [Calibration()] * 2, *settings, heeding=3.0)
    model.fit_record.process = pool

    def trust(rows):
        return trust_in_members(model.fit_record, [as_trajectories(rows)[0]], [True])

    assert trust(y.astype(np.float32)) is None
    assert trust(np.ones((100, 3)) * 0.99 ** np.arange(100)[:, None])[0, 0] > 0.99


def test_sites_are_told_from_unrelated_columns(rng):
    x, t = np.linspace(-8, 8, 64), 0.1 * np.arange(60)[:, None]
    pulse = np.exp(-((x + 4 - 0.6 * t) ** 2))
    assert looks_like_sites(as_trajectories(pulse)[0])
    assert not looks_like_sites(as_trajectories(pulse[:, rng.permutation(64)])[0])
    assert not looks_like_sites(as_trajectories(rng.normal(size=(60, 64)).cumsum(0))[0])
