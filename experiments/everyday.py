"""The benchmark's jobs for the everyday path. Each takes a device, and returns its line of the report."""

import multiprocessing
import tempfile
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path

import lightning
import numpy as np
import pandas as pd
import torch
from scipy import signal

import torchdyn_uq as uq
from torchdyn_uq.training import SeriesData, StateSpaceModule

from .common import best, peak_gigabytes, timed


def _sensor(rows: int) -> torch.Tensor:
    """One noisy coordinate of the Lorenz system."""
    x = uq.systems.lorenz63(rows, 0.05)[:, :1]
    return x + 0.2 * torch.tensor(np.random.default_rng(0).normal(size=x.shape))


def _fit_seconds(device: str) -> float:
    uq.GPForecaster().fit(_sensor(30).to(device))
    y = _sensor(1000).to(device)
    return timed(lambda: uq.GPForecaster().fit(y))[1]


def together(device: str) -> str:
    """One `GPForecaster` fit alone, and two at once, with torch's default threads."""
    with ProcessPoolExecutor(2, multiprocessing.get_context("spawn")) as pool:
        both, alone = max(pool.map(_fit_seconds, [device] * 2)), pool.submit(_fit_seconds, device).result()
    return f"{alone:.1f} s alone and {both:.1f} s together: {both / alone:.2f} times"


def long_run(device: str) -> str:
    """A driven forecast of 20,000 steps with 100 chains."""
    u = np.random.default_rng(0).uniform(-1, 1, 21_200)
    y = signal.lfilter([0, 1], [1, -1.2, 0.5], np.tanh(2 * u)) + 0.02 * np.random.default_rng(1).normal(size=len(u))
    model = uq.GPForecaster().to(device).fit(y[:1200], controls=u[:1200])
    forecast, seconds = timed(lambda: model.forecast(20_000, controls=u[1199:]))
    return f"{seconds:.1f} s; RMSE {uq.score(forecast, y[1200:])['rmse']:.3f}"


def origins(device: str) -> str:
    """50 steps from 100 origins of a noisy system, together and one by one."""
    y = (uq.systems.lorenz63(900) + 0.2 * torch.tensor(np.random.default_rng(0).normal(size=(900, 3)))).to(device)
    model, histories = uq.GPForecaster().fit(y[:500]), [y[:end] for end in range(500, 900, 4)]
    apart = timed(lambda: [model.forecast(50, history) for history in histories])[1]
    return f"{best(lambda: model.forecast_many(50, histories)):.2f} s against {apart:.1f} s"


def more_rows(device: str) -> str:
    """`AutoForecaster` on ten times the rows."""
    y = _sensor(20_000).to(device)
    uq.AutoForecaster().fit(y[:40])
    few, many = (best(lambda n=n: uq.AutoForecaster().fit(y[:n]), 1) for n in (2000, 20_000))
    return f"{few:.1f} s for 2,000 rows and {many:.1f} s for 20,000"


def large_field(device: str) -> str:
    """A reaction-diffusion field of two channels: a fit to 40 rows, and 20 chains for 50 steps."""
    report = []
    for side in (64, 128):
        rng = np.random.default_rng(0)
        z, rows = (rng.normal(size=(side, side)) + 1j * rng.normal(size=(side, side))) / 2, []
        for _ in range(700):
            around = sum(np.roll(z, shift, axis) for shift in (1, -1) for axis in (0, 1)) - 4 * z
            rows.append(z := z + 0.05 * (z - (1 + 1j) * np.abs(z) ** 2 * z + around))
        y = torch.view_as_real(torch.tensor(np.array(rows[250::5]))).to(device)
        model, fitting = timed(lambda y=y: uq.FieldForecaster().fit(uq.Dataset(y[:40])))
        forecast, rolling = timed(lambda model=model: model.forecast(50, num_samples=20))
        error = uq.score(forecast, y[40:])["rmse"]
        report.append(f"{side}²: {fitting:.0f} + {rolling:.1f} s, {peak_gigabytes():.1f} GB, RMSE {error:.2g}")
    return "; ".join(report)


def film(device: str) -> str:
    """Noisy frames of 64 × 64 under Lightning: the seconds for one pass over 500 of them, and over 5,000."""
    frames = uq.systems.film(uq.systems.lorenz63(5040, 0.04), 64)
    frames += 0.1 * torch.randn(frames.shape, generator=torch.Generator().manual_seed(0), dtype=frames.dtype)
    quiet = {"logger": False, "enable_checkpointing": False, "enable_progress_bar": False}
    report = []
    for rows, epochs in ((500, 6), (5000, 30)):
        data = SeriesData(y=uq.Dataset(frames[:rows]))
        module, starting = timed(lambda data=data: StateSpaceModule(data, 3, epoch_steps=1))
        trainer = lightning.Trainer(max_epochs=epochs, accelerator=device, enable_model_summary=False, **quiet)
        seconds = timed(lambda trainer=trainer, module=module: trainer.fit(module))[1]
        report.append(f"{rows} frames: {starting:.0f} s to start, and {seconds / epochs:.2f} s an epoch")
    error = uq.score(module.forecaster().forecast(40), frames[rows:])["rmse"]
    return f"{'; '.join(report)}; RMSE {error:.3f}, where the noise is 0.1"


def gibbs(device: str) -> str:
    """The least effective samples a second, by Gibbs steps and by NUTS."""
    rng, report = np.random.default_rng(0), []
    y = signal.lfilter([1], [1, -0.8], rng.normal(size=(80, 2)), 0) + 0.5 * rng.normal(size=(80, 2))
    for settings in ({"prior": "horseshoe"}, {"measurement_noise": True}):
        for name, size in (("gibbs", 600), ("nuts", 100)):
            model = uq.BayesianDMD(**settings, inference=name, num_draws=size, warmup=size // 2, calibrate=False)
            seconds = timed(lambda model=model: model.to(device).fit(y))[1]
            report.append(f"{next(iter(settings))}, {name}: {model.diagnostics['effective_sample_size'] / seconds:.2g}")
    return "; ".join(report)


def uneven(device: str) -> str:
    """Valid time and coverage on Lorenz 63 with 2% noise, at even steps and at random ones of the same mean."""
    fine, rng, report = uq.systems.lorenz63(14_000, 0.0025).numpy(), np.random.default_rng(0), []
    for name, gaps in (("even", np.full(1300, 10)), ("random", rng.integers(2, 19, 1300))):
        y = fine[rows := gaps.cumsum()] + 0.02 * fine.std(0) * rng.normal(size=(1300, 3))
        table = pd.DataFrame(y, pd.Index(0.0025 * rows, name="time"))
        model, scores = uq.AutoForecaster().to(device).fit(table.iloc[:500]), []
        for end in range(500, 1000, 40):
            truth = table.iloc[end : end + 300]
            forecast = model.forecast_at(truth.index, table.iloc[:end])
            errors = (((forecast.mean.cpu().numpy() - truth.to_numpy()) / fine.std(0)) ** 2).mean(1) ** 0.5
            valid = table.index[end - 1 + (errors < 0.4).cumprod().sum()] - table.index[end - 1]
            scores.append([valid, uq.score(forecast, truth.to_numpy())["coverage"]])
        report.append("{}: valid for {:.2f}, coverage {:.2f}".format(name, *np.mean(scores, 0)))
    return "; ".join(report)


def _file_size(model: uq.Forecaster) -> int:
    with tempfile.TemporaryDirectory() as folder:
        model.save(path := Path(folder, "model.safetensors"))
        return path.stat().st_size


def updates(device: str) -> str:
    """10,000 updates by one row each, after a fit to 1,000. Times are means over 1,000 updates."""
    y = _sensor(11_000).to(device)
    uq.AutoForecaster().fit(y[:40])
    model, fitting = timed(lambda: uq.AutoForecaster().fit(y[:1000]))
    size = _file_size(model)
    seconds = [timed(lambda row=row: model.update(row))[1] for row in y[1000:].split(1)]
    first, last = (1e3 * np.mean(some) for some in (seconds[:1000], seconds[-1000:]))
    return (
        f"a fit takes {fitting:.1f} s; a row {first:.1f} ms at first and {last:.1f} ms at last, and the slowest "
        f"{max(seconds):.2f} s; the file grows {_file_size(model) / size:.2f} times"
    )


JOBS = (together, long_run, origins, more_rows, updates, large_field, film, gibbs, uneven)
