import os
import signal
import subprocess
import sys
from pathlib import Path

import lightning
import pytest
import torch
import yaml

import torchdyn_uq as uq
from tests.helpers import ROOT, brief_decoder_fits
from torchdyn_uq.cli import main
from torchdyn_uq.systems.classical import lorenz63_linear_terms
from torchdyn_uq.training import ExactGPModule, SeriesData

CONFIGS = [path for path in sorted(ROOT.glob("configs/*.yaml")) if "trainer" in yaml.safe_load(path.read_text())]
SMALL = ["--data.rows=161", "--data.validation_steps=2", "--trainer.enable_progress_bar=false"]
VECCHIA = [
    f"--config={ROOT}/configs/vecchia.yaml",
    *SMALL,
    "--model.batch_size=40",
    "--model.calibrate=false",
    "--trainer.max_epochs=3",
]


class Kill(lightning.Callback):
    def on_train_batch_start(self, trainer, *_):
        if trainer.global_step == 6:
            os.kill(os.getpid(), signal.SIGKILL)


class Record(lightning.Callback):
    def on_train_start(self, trainer, module):
        assert trainer.strategy.model.modules_buffers == []  # those that DDP would send at each step

    def on_train_end(self, trainer, module):
        torch.save([p.detach() for p in module.parameters()], f"rank{trainer.global_rank}.pt")


@pytest.fixture(autouse=True)
def _in_a_scratch_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(os, "environ", {**os.environ, "PYTHONPATH": str(ROOT), "MASTER_ADDR": "127.0.0.1"})


def launch(*arguments):
    command = [sys.executable, "-m", "torchdyn_uq", "train", *arguments]
    return subprocess.run(command, env=os.environ, capture_output=True, text=True, timeout=200, check=False)


def parameters():
    return [p.detach() for p in uq.load("out/vecchia/model.safetensors").gp.parameters()]


LONG = (
    "physics_network",
    "state_space",
    "bayesian_dmd_svi",
    "vecchia_multinode",
    "deep_kernel_gpu",
    "film",
    "film_gpu",
)


@pytest.mark.parametrize(
    "config", [pytest.param(path, id=path.stem, marks=[pytest.mark.slow] * (path.stem in LONG)) for path in CONFIGS]
)
def test_every_config_parses_and_trains(config):
    on_cpu = ["--trainer.accelerator=cpu", "--trainer.devices=1", "--trainer.num_nodes=1", "--trainer.strategy=auto"]
    on_cpu += ["--model.calibrate=false"] if "vecchia" in config.stem else []
    on_cpu += ["--data.film=12", "--model.batch_size=32"] if "film" in config.stem else []
    with brief_decoder_fits(rounds=1):
        assert main(["train", f"--config={config}", *SMALL, *on_cpu, "--trainer.max_epochs=2"]) == 0
    parts = {"field": lorenz63_linear_terms} if config.stem == "physics_network" else {}
    forecast = uq.load(f"out/{config.stem}/model.safetensors", **parts).forecast(1)
    x = uq.systems.lorenz63(162)
    frames = uq.systems.film(x, 12)
    truth, tolerance = (frames, frames.std() / 2) if "film" in config.stem else (x, 2)
    assert uq.score(forecast, truth[-1:])["rmse"] < tolerance
    assert list(Path().glob("out/*/logs/*/metrics.csv"))
    assert not Path("lightning_logs").exists()


def test_lightning_reaches_the_mode_of_fit():
    module = ExactGPModule(SeriesData(system="lorenz63", rows=120, noise=0.02))
    lightning.Trainer(max_epochs=12, accelerator="cpu", logger=False, enable_checkpointing=False).fit(module)
    direct = uq.PPGP(module.gp.x, module.gp.y).fit()
    torch.testing.assert_close(module.forecaster().gp.lengthscale, direct.lengthscale, rtol=0.02, atol=0)
    assert module.gp.loss().item() == pytest.approx(direct.loss().item(), abs=1e-5)


@pytest.mark.slow
def test_a_killed_run_resumes_exactly():
    main(["train", *VECCHIA])
    whole = parameters()
    Path("out").rename("uninterrupted")
    assert launch(*VECCHIA, "--trainer.callbacks+=tests.training.test_training.Kill").returncode == -signal.SIGKILL
    assert main(["train", *VECCHIA, "--resume=out/vecchia/checkpoints/last.ckpt"]) == 0
    assert all(p.dtype == torch.float64 for p in whole)
    torch.testing.assert_close(parameters(), whole, rtol=0, atol=0)


@pytest.mark.slow
def test_two_processes_match_each_other_and_one_process():
    main(["train", *VECCHIA])
    single = parameters()
    result = launch(
        *VECCHIA,
        "--trainer.devices=2",
        "--trainer.strategy=ddp",
        "--trainer.callbacks+=tests.training.test_training.Record",
    )
    assert result.returncode == 0, result.stderr
    torch.testing.assert_close(torch.load("rank0.pt"), torch.load("rank1.pt"), rtol=0, atol=0)
    torch.testing.assert_close(parameters(), single, rtol=1e-7, atol=1e-7)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (["--trainer.max_epoch=3"], "max_epoch"),
        (["--model.lagz=3"], "lagz"),
        (["--data.system=null", "--data.path=none.csv"], "no file none.csv"),
        pytest.param(
            ["--trainer.accelerator=cuda"],
            "CUDA",
            marks=pytest.mark.skipif(torch.cuda.is_available(), reason="has CUDA"),
        ),
    ],
)
def test_mistakes_get_one_clear_message(arguments, message, capsys):
    assert main(["train", *VECCHIA, *arguments]) == 2
    err = capsys.readouterr().err
    assert message in err
    assert err.count("error:") == 1


@pytest.mark.slow
def test_the_forecaster_turns_to_vecchia_on_many_noisy_pairs():
    y = uq.systems.lorenz63(5200, 0.05)
    y += 0.02 * torch.randn(y.shape, generator=torch.Generator().manual_seed(0))
    fixed = {"lags": 1, "kernel": "matern52", "trend": "constant", "target": "increment", "measurement_noise": 0}
    model = uq.GPForecaster(**fixed, max_pairs=40, calibrate=False).fit(y[:5100])
    assert isinstance(model.gp, uq.VecchiaGP)
    assert uq.score(model.forecast(3), y[5100:5103])["rmse"] < 0.3
