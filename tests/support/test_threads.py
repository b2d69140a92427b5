"""Threads change no answer and none of the user's settings."""

import threading
import warnings
from concurrent.futures import ThreadPoolExecutor

import pandas as pd
import pyro
import pytest
import torch

import torchdyn_uq as uq
from tests.helpers import Affine, autoregression
from torchdyn_uq.support.errors import collecting, warn
from torchdyn_uq.support.threads import map_in_threads, one_thread


def test_small_fits_take_one_thread_and_leave_the_setting_alone():
    class Counting(uq.Forecaster):
        def fit_transition(self, data):
            seen.append(torch.get_num_threads())
            return Affine(0.5)

    seen, before = [], torch.get_num_threads()
    torch.set_num_threads(3)
    try:
        with ThreadPoolExecutor(3) as pool:
            list(pool.map(lambda seed: Counting().fit(autoregression(40, seed=seed)).forecast(3), range(6)))
        with ThreadPoolExecutor(1) as pool:
            assert (set(seen), torch.get_num_threads(), pool.submit(torch.get_num_threads).result()) == ({1}, 3, 3)
    finally:
        torch.set_num_threads(before)


Y = autoregression(60)


def test_threads_leave_global_state(tmp_path):
    (tmp_path / "a.csv").write_text("date,y\n" + "".join(f"2024-01-{k:02},{k % 3}\n" for k in range(1, 20)))

    def work(_):
        uq.read(tmp_path / "a.csv")
        model = uq.BayesianDMD(inference="svi", num_draws=10, calibrate=False).fit(Y[:30, :2])
        return torch.cat([x.flatten() for x in (model.sample_posterior(3)["A"], *uq.MLP(3, 2, (99, 99)).parameters())])

    first = work(0)
    with pyro.get_param_store().scope():
        pyro.param("mine", torch.ones(1))
        before = list(warnings.filters), torch.get_rng_state().tolist()
        with ThreadPoolExecutor(4) as pool:
            assert all(torch.equal(first, each) for each in pool.map(work, range(8)))
        assert (warnings.filters, torch.get_rng_state().tolist()) == before
        assert list(pyro.get_param_store().keys()) == ["mine"]


def test_a_thread_that_starts_during_a_fit_keeps_its_cores():
    seen = []
    before = torch.get_num_threads()
    torch.set_num_threads(2)
    try:
        with one_thread(True):
            thread = threading.Thread(target=lambda: seen.append(torch.get_num_threads()))
            thread.start()
            thread.join()
            seen.append(torch.get_num_threads())
        assert [*seen, torch.get_num_threads()] == [2, 1, 2]
    finally:
        torch.set_num_threads(before)


def test_shared_work_keeps_its_order_its_warnings_and_its_errors():
    def job(number):
        warn(str(number))
        return 1 / (number - 9)

    with collecting() as messages:
        assert map_in_threads(job, range(9), 3) == [1 / (number - 9) for number in range(9)]
    assert messages == list("012345678")
    with pytest.raises(ZeroDivisionError):
        map_in_threads(job, range(20), 3)


def test_the_default_fit_is_the_same_on_any_number_of_threads():
    y, before, models = autoregression(340), torch.get_num_threads(), []
    try:
        for threads in (1, 3):
            torch.set_num_threads(threads)
            models.append(uq.AutoForecaster(effort="quick").fit(y))
    finally:
        torch.set_num_threads(before)
    pd.testing.assert_frame_equal(models[0].leaderboard, models[1].leaderboard, check_exact=True)
    assert torch.equal(*(model.forecast(3).samples for model in models))
