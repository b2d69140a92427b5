"""A fit of its own for each series."""

import io

import distributed
import joblib
import numpy as np
import pandas as pd
import pytest

import torchdyn_uq as uq
from tests.helpers import wave
from torchdyn_uq.cli import main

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
