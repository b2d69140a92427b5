import io
import subprocess
import sys

import numpy as np
import pandas as pd
import pytest
from matplotlib import pyplot

import torchdyn_uq as uq
from tests.helpers import autoregression
from torchdyn_uq.cli import main
from torchdyn_uq.registry import COMMAND_NAMES


@pytest.fixture
def run(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    push = np.random.default_rng(1).normal(size=(60, 1))
    frame = pd.DataFrame(
        autoregression(60, drive=push),
        pd.period_range("2001-01", periods=60, freq="M", name="month"),
        ["=a", "$b_$", "c"],
    )
    frame[:40].to_csv("data.csv")
    frame.to_csv("newer.csv")
    frame.assign(push=push)[:40].to_csv("driven.csv")
    frame.assign(push=push)[["push"]][39:].to_csv("future.csv")

    def command(line):
        return main(line.split()), *capsys.readouterr()

    return command


@pytest.mark.parametrize("model", COMMAND_NAMES)
def test_every_model_writes_a_table_and_a_plot(run, model):
    status, out, err = run(f"forecast data.csv --steps 2 --model {model} --plot f.png")
    table = pd.read_csv(io.StringIO(out))
    assert status == 0
    assert list(table) == ["step", "time", "variable", "mean", "std", "lower", "upper"]
    assert list(table.loc[0, ["time", "variable"]]) == ["2004-05", "'=a"]
    assert "Reliable for" in err
    assert pyplot.imread("f.png").std() > 0


def test_fit_then_forecast_with_newer_history(run):
    run("fit data.csv --model hodmd --set lags=2 --out m.safetensors")
    assert (
        run("forecast m.safetensors --steps 3")[1] == run("forecast data.csv --model hodmd --set lags=2 --steps 3")[1]
    )
    assert run("forecast m.safetensors --steps 1 --history newer.csv")[1].splitlines()[1].startswith("1,2006-01")


def test_controls_standard_input_and_backtest(run, monkeypatch):
    out = run("forecast driven.csv --model dmd --controls push --future-controls future.csv --steps 5")[1]
    truth = pd.read_csv("newer.csv", index_col=0)[40:45].to_numpy().ravel()
    np.testing.assert_allclose(pd.read_csv(io.StringIO(out))["mean"], truth, atol=0.6)
    with open("driven.csv") as file:
        monkeypatch.setattr(sys, "stdin", file)
        out = run("backtest - --model dmd,bayesian-dmd --controls push --steps 3 --out lead.csv --plot b.png")[1]
    scores = pd.read_csv(io.StringIO(out), index_col="model")
    assert scores.loc["dmd", "crps"] < scores.loc["persistence", "crps"] / 2
    assert len(pd.read_csv("lead.csv")) == 12


@pytest.mark.parametrize(
    ("line", "message"),
    [
        ("forecast none.csv --steps 3", "no file none.csv"),
        ("forecast data.csv --steps 0", "steps must be"),
        ("forecast data.csv --steps 1000000000", "GB"),
        ("forecast data.csv --steps 3 --out ./data.csv", "same file"),
        ("forecast data.csv --steps 3 --out no/f.csv", "does not exist"),
        ("forecast data.csv --steps 3 --plot f.xyz", "ending"),
        ("forecast data.csv --steps 3 --set lag=2", "no setting 'lag'"),
        ("forecast driven.csv --steps 3 --controls push", "--future-controls"),
    ],
)
def test_bad_input_exits_2_with_one_message(run, line, message):
    status, out, err = run(line)
    assert (status, out, len(err.splitlines())) == (2, "", 1)
    assert message in err


def test_imports_stay_light():
    script = (
        "import sys, contextlib, torchdyn_uq as uq, torchdyn_uq.cli\n"
        "with contextlib.suppress(SystemExit): uq.cli.main(['--help'])\n"
        "assert 'torch' not in sys.modules\n"
        "[getattr(uq, name) for name in uq.__all__]\n"
        "assert not {'lightning', 'matplotlib'} & set(sys.modules)"
    )
    assert subprocess.run([sys.executable, "-c", script], capture_output=True, check=True).stdout.startswith(b"usage")


def test_plots_draw_on_the_axes_given():
    y = autoregression(50)
    model = uq.BayesianDMD().fit(y[:40])
    forecast, (figure, axes) = model.forecast(10), pyplot.subplots(6)
    assert forecast.plot(y[40:], ax=axes[0]) is figure
    np.testing.assert_allclose(axes[0].lines[2].get_ydata(), forecast.mean[:, 0])
    uq.plots.heat_maps(forecast, y[40:], ax=axes[1:4])
    np.testing.assert_allclose(axes[3].images[0].get_array().T, y[40:] - forecast.mean.numpy())
    uq.plots.spread_and_error(forecast, y[40:], ax=axes[4])
    assert axes[4].lines[1].get_ydata()[-1] == pytest.approx(np.abs(y[40:, 0] - forecast.mean[:, 0].numpy()).mean())
    model.plot_eigenvalues(20, ax=axes[5])
    assert sum(len(points.get_offsets()) for points in axes[5].collections) == 60


def test_check_compares_the_cpu_with_itself_and_refuses_what_is_not_there(run):
    status, out, _ = run("check --device cpu --model edmd")
    assert (status, out.splitlines()[2].split()[:4]) == (0, ["edmd", "0", "0", "0"])
    for options in ("--device gpu", "--device cuda:99", "--model arima"):
        status, _, err = run(f"check {options}")
        assert (status, err[:6]) == (2, "error:")
