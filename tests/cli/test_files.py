"""The commands lose no model, no input and no output."""

import gzip
import io
import os
import signal
import subprocess
import sys
import threading
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import torchdyn_uq as uq
from tests.helpers import autoregression, wave
from torchdyn_uq.cli import commands, main
from torchdyn_uq.support.files import atomic, exclusive

Y = autoregression(64)
HOURS = pd.date_range("2024-01-01", periods=6000, freq="h", name="date")
COMMAND = [sys.executable, "-m", "torchdyn_uq"]


@pytest.fixture
def run(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    pd.DataFrame(Y[:60], HOURS[:60], ["a", "b", "c"]).to_csv("data.csv")
    pd.DataFrame(Y[60:], HOURS[60:64], ["a", "b", "c"]).to_csv("new.csv")

    def command(line, *more):
        return main([*line.split(), *more]), *capsys.readouterr()

    return command


@pytest.mark.parametrize("rows", [1, 4])
@pytest.mark.parametrize("index", [None, HOURS[:64], pd.Index(np.arange(64) / 8, name="x-axis")])
@pytest.mark.parametrize(
    "names",
    [
        ["450", "550", "650"],
        ["2", "0", "1"],
        [450, 550, 650],
        [1, 2, 3],
        [0.5, 1.0, 1.5],
        ["a\nb", " c ", "%RH"],
        ["t", "T", "frame"],
    ],
    ids=str,
)
def test_update_reads_the_columns_that_the_model_has(run, names, index, rows):
    table = pd.DataFrame(Y, index, names).iloc[: 60 + rows]
    uq.DMD().fit(table.iloc[:60]).save("model")
    expected = uq.DMD().fit(Y[:60]).update(Y[60 : 60 + rows]).forecast(2).mean
    table.iloc[60:, ::-1].to_csv("new.csv", index=index is not None)
    assert run("update model new.csv")[0] == 0
    np.testing.assert_allclose(uq.load("model").forecast(2).mean, expected)


def test_update_reads_a_file_with_no_header_as_fit_did(run):
    rows = np.c_[np.arange(64) / 2, Y]
    np.savetxt("data.txt", rows[:60])
    np.savetxt("new.txt", rows[61:63])
    assert run("fit data.txt --model dmd --out model")[0] == run("update model new.txt")[0] == 0
    assert uq.load("model").forecast(1).time[0] == 31.5


def test_update_finds_an_id_that_is_a_number_on_its_own(run):
    table = pd.concat(pd.DataFrame({"rig": key, "time": range(42), "v": wave(42)}) for key in ("1.1", "1.10", "B"))
    table.query("time < 40").to_csv("data.csv", index=False)
    table.query("time >= 40 and rig == '1.1'").to_csv("new.csv", index=False)
    assert run("fit data.csv --model hodmd --id-column rig --out model")[0] == run("update model new.csv")[0] == 0
    assert {key: each.time[0] for key, each in uq.load("model").forecast(1).items()} == {"1.1": 42, "1.10": 40, "B": 40}


@pytest.mark.parametrize(
    "index",
    [
        HOURS[:203],
        pd.period_range("1980-01", periods=203, freq="M"),
        pd.bdate_range("2020-01-01", periods=203),
        pd.Index(np.arange(1822, 2025), name="year"),
        pd.Timestamp("2024") + pd.to_timedelta(np.random.default_rng(0).uniform(1, 2, 203).cumsum(), "D"),
    ],
    ids=lambda index: str(index[0]),
)
@pytest.mark.parametrize("rows", [1, 3])
def test_a_mistyped_year_is_refused_and_named(index, rows):
    y = pd.Series(wave(203), index)
    is_even = getattr(index, "freq", 1) is not None
    model = (uq.HODMD(3) if is_even else uq.ODEForecaster(kernel="matern52", trend="linear", calibrate=False)).fit(
        y.iloc[:200]
    )
    stamps = list(index[200 : 200 + rows])
    stamps[-1] += 18 if index.name == "year" else 216 if isinstance(index, pd.PeriodIndex) else pd.Timedelta(weeks=939)
    with pytest.raises(uq.InputError, match=rf"stamp {str(stamps[-1])[:10]}.* may be mistyped.*longest_gap="):
        model.update(pd.Series(y.iloc[200 : 200 + rows].to_numpy(), pd.Index(stamps, name=index.name)))
    assert model.update(y.iloc[200:]).forecast(1).time[0] > index[-1]


@pytest.mark.parametrize(("first", "option"), [(500, ""), (5000, "--longest-gap 5000")])
def test_a_real_outage_is_taken(run, first, option):
    y = pd.Series(wave(6000), HOURS, name="v")
    uq.HODMD(8).fit(y[:200]).save("model")
    pd.concat([y[200:202], y[first : first + 30]]).to_csv("new.csv")
    assert run("update model new.csv")[0] == (2 if option else 0)
    assert not option or run(f"update model new.csv {option}")[0] == 0
    forecast = uq.load("model").forecast(10)
    assert forecast.time[0] == HOURS[first + 30]
    assert uq.score(forecast, y[first + 30 : first + 40])["rmse"] < 0.05


def test_update_keeps_the_files_owner_and_mode(run):
    run("fit data.csv --model dmd --out model")
    Path("model").chmod(0o640)
    if os.geteuid() == 0:
        os.chown("model", 1234, 5678)
    before = Path("model").stat()
    assert run("update model new.csv")[0] == 0
    after = Path("model").stat()
    assert after.st_ino != before.st_ino
    assert (after.st_uid, after.st_gid, after.st_mode) == (before.st_uid, before.st_gid, before.st_mode)


def test_update_replaces_no_model_by_a_file_that_does_not_open(run, monkeypatch):
    run("fit data.csv --model dmd --out model")
    before = Path("model").read_bytes()
    monkeypatch.setattr("safetensors.torch.save", lambda *_: before[:-9])
    assert run("update model new.csv")[0] == 2
    assert Path("model").read_bytes() == before
    assert sorted(os.listdir()) == ["data.csv", "model", "new.csv"]


def test_a_second_update_waits_and_then_reads_the_firsts_file(tmp_path):
    (path := tmp_path / "model").write_text("old")
    waiting = threading.Event()
    seen = []

    def second():
        with exclusive(path, waiting.set):
            seen.append(path.read_text())

    with exclusive(path, pytest.fail):
        (thread := threading.Thread(target=second)).start()
        assert waiting.wait(30)
        with atomic(path) as temporary:
            temporary.write_text("new")
    thread.join()
    assert seen == ["new"]


def test_update_leaves_a_file_that_another_program_wrote_meanwhile(run, monkeypatch):
    run("fit data.csv --model dmd --out model")
    reading = commands.read_later_rows
    monkeypatch.setattr(commands, "read_later_rows", lambda *x: (uq.AR1().fit(Y).save("model"), reading(*x))[1])
    status, _, err = run("update model new.csv")
    assert (status, type(uq.load("model"))) == (2, uq.AR1)
    assert "was changed while" in err


def test_a_terminated_command_leaves_no_temporary_file(run):
    run("fit data.csv --model dmd --out model")
    before = Path("model").read_bytes()
    script = (
        "import os, signal, torchdyn_uq.cli\n"
        "os.fsync = lambda _: signal.raise_signal(signal.SIGTERM)\n"
        "torchdyn_uq.cli.main(['update', 'model', 'new.csv'])"
    )
    assert subprocess.run([sys.executable, "-c", script], check=False).returncode == -signal.SIGTERM
    assert (sorted(os.listdir()), Path("model").read_bytes()) == (["data.csv", "model", "new.csv"], before)


def test_files_are_written_though_both_pipes_have_closed(run):
    reader, writer = os.pipe()
    os.close(reader)
    line = "backtest data.csv --model dmd --steps 3 --out lead.csv --report b.html"
    assert subprocess.run([*COMMAND, *line.split()], stdout=writer, stderr=writer, check=False).returncode == 0
    os.close(writer)
    assert len(pd.read_csv("lead.csv")) == 9
    assert "</html>" in Path("b.html").read_text("utf-8")


@pytest.mark.parametrize("line", ["forecast - --steps 2", "fit -", "backtest - --steps 2", "update model -"])
@pytest.mark.parametrize("is_piped", [False, True])
def test_no_output_replaces_what_came_on_standard_input(run, monkeypatch, line, is_piped):
    before = Path("data.csv").read_bytes()
    with open("data.csv") as file:
        monkeypatch.setattr(sys, "stdin", io.TextIOWrapper(io.BytesIO(before)) if is_piped else file)
        status, _, err = run(f"{line} --out data.csv")
    assert (status, Path("data.csv").read_bytes()) == (2, before)
    assert "standard input" in err


@pytest.mark.parametrize("source", ["config.yaml", "-"])
@pytest.mark.filterwarnings("ignore::lightning.fabric.utilities.warnings.PossibleUserWarning")
def test_training_replaces_no_config(run, monkeypatch, source):
    text = (
        "# mine\nmodel: {class_path: torchdyn_uq.training.ExactGPModule}\ndata: {path: data.csv}\n"
        "trainer: {max_epochs: 1, logger: false, enable_checkpointing: false}\n"
    )
    Path("config.yaml").write_text(text)
    for out, expected in (("config.yaml", 2), ("model", 0)):
        with open("config.yaml") as file:
            monkeypatch.setattr(sys, "stdin", file)
            assert run(f"train --config {source} --out {out}")[0] == expected
    assert Path("config.yaml").read_text() == text
    assert "max_epochs" in Path("config_used.yaml").read_text()


READERS = {
    "f.parquet": pd.read_parquet,
    "f.feather": pd.read_feather,
    "f.xlsx": pd.read_excel,
    "f.json": pd.read_json,
    "f.tsv": lambda path: pd.read_csv(path, sep="\t"),
    "f.CSV.gz": lambda path: pd.read_csv(io.BytesIO(gzip.decompress(Path(path).read_bytes()))),
    **dict.fromkeys(["f.csv.bz2", "f.csv.xz", "f.zip", "f.txt"], pd.read_csv),
}


@pytest.mark.parametrize("name", READERS)
@pytest.mark.parametrize(
    "index", [HOURS[:60].tz_localize("Europe/Paris"), pd.period_range("2001", periods=60, freq="M")]
)
def test_out_writes_the_format_of_its_suffix(run, name, index):
    (model := uq.DMD().fit(pd.DataFrame(Y[:60], index, ["=a", 7, "c"]))).save("model")
    assert run(f"forecast model --steps 2 --out {name}")[0] == 0
    table = READERS[name](name)
    np.testing.assert_allclose(table["mean"], model.forecast(2).mean.flatten())
    assert [str(name).lstrip("'") for name in table["variable"][:3]] == ["=a", "7", "c"]


def test_a_name_with_a_carriage_return_stays_one_cell(run):
    uq.DMD().fit(pd.DataFrame(Y, columns=["a\rb", "c", "d"])).save("model")
    run("forecast model --steps 1 --out f.csv")
    assert pd.read_csv("f.csv")["variable"].tolist() == ["a\rb", "c", "d"]


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (["--out", "f.xls"], "cannot be written as .xls"),
        (["--out", "f.xlsx", "--steps", "400000"], "a sheet holds"),
        (["--num-samples", "1000000000"], "GB"),
        (["--set", "lags=" + "[" * 5000], "cannot be read"),
        (["--set", "lags=2024-13-45"], "cannot be read"),
        (["--set", "lags=[&a [1], *a]"], "cannot be read"),
        (["--set", "lags={[1]: 2}"], "cannot be read"),
        (["--set", "feature_map=3"], "from Python"),
        (["--set", "measurement_noise={a: 1}"], "measurement_noise"),
    ],
)
def test_a_request_that_cannot_be_met_is_refused_before_the_fit(run, monkeypatch, arguments, message):
    monkeypatch.setenv("TORCHDYN_UQ_MAX_GB", "16")
    monkeypatch.setattr(uq.Forecaster, "fit", pytest.fail)
    status, out, err = run("forecast data.csv --steps 3", *arguments)
    assert (status, out, len(err.splitlines())) == (2, "", 1)
    assert message in err
