"""Separate fits, threads and the report."""

import io
from concurrent.futures import ThreadPoolExecutor
from html.parser import HTMLParser

import distributed
import joblib
import numpy as np
import pandas as pd
import pytest
import torch

import torchdyn_uq as uq
from torchdyn_uq.cli import main

from .helpers import Affine, autoregression, wave

DAYS = pd.date_range("2024", periods=43, name="date")
SERIES = {period: pd.Series(wave(43, period, 1e-5), DAYS, name="load") for period in (5, 9, 13)}
PAST = {key: series[:40] for key, series in SERIES.items()}


@pytest.mark.slow
def test_a_dask_cluster_fits_each_series_alone_and_passes_its_refusals_on():
    local = {"n_workers": 1, "threads_per_worker": 2, "host": "127.0.0.1", "dashboard_address": None}
    with distributed.LocalCluster(**local) as cluster, distributed.Client(cluster), joblib.parallel_config("dask"):
        with pytest.warns(uq.UQWarning, match="Series 'short': It is left out.*rows"):
            models = uq.fit_each(uq.HODMD(2), {**PAST, "short": PAST[5][:2]}, n_jobs=-1)
        assert cluster.scheduler.n_tasks > 0
    assert list(models) == list(SERIES)
    for key, model in models.items():
        np.testing.assert_allclose(model.forecast(3).mean[:, 0], SERIES[key][40:], atol=1e-3)
        assert (model.forecast(3).time == DAYS[40:]).all()


def test_the_command_line_fits_separately(tmp_path, capsys):
    pd.concat({f"p{key}": each for key, each in PAST.items()}, names=["rig"]).to_csv(tmp_path / "a.csv")
    command = ["forecast", str(tmp_path / "a.csv"), "--steps=3", "--model=hodmd", "--set=lags=2", "--id-column=rig"]
    assert main([*command, "--separately"]) == 0
    table = pd.read_csv(io.StringIO(capsys.readouterr().out))
    np.testing.assert_allclose(table["mean"], np.concatenate([each[40:] for each in SERIES.values()]), atol=1e-3)
    assert main([*command, "--jobs=2"]) == 2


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


def test_the_report_is_self_contained_and_keeps_names_as_text(tmp_path):
    class Page(HTMLParser):
        def handle_starttag(self, tag, attributes):
            tags.append((tag, dict(attributes).get("src", "data:")[:5]))

    name, tags = '<b>"$x^$</b>', []
    y = pd.DataFrame(autoregression(80), columns=[name, "b", "c"])
    uq.backtest({name: uq.Pool({name: uq.DMD()})}, y, 5, origins=3).to_html(tmp_path / "a.html")
    Page().feed(text := (tmp_path / "a.html").read_text("utf-8"))
    assert {source for _, source in tags} == {"data:"}
    assert not {"b", "script", "link"} & {tag for tag, _ in tags}
    assert tags.count(("img", "data:")) == 5
    assert "Leaderboard of &lt;b&gt;" in text
