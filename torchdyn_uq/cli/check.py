"""What the check command does: every kind of model and Lightning module on a device, beside the CPU."""

import copy
import math
import time
from collections.abc import Callable, Sequence
from functools import partial
from typing import TYPE_CHECKING, Any, NamedTuple, TypeVar

import torch
from pyro.distributions import LogNormal
from torch import Tensor

import torchdyn_uq as uq

from ..core.forecast import Forecast
from ..forecasting.forecaster import Forecaster
from ..support.checks import choice
from ..support.errors import InputError, collecting
from ..support.random import RandomSource

if TYPE_CHECKING:
    from ..training import ForecasterModule

Result = TypeVar("Result")
STEPS = 5
CHAINS = 200
TRAINING_STEPS = 6
CPU = torch.device("cpu")


class Distances(NamedTuple):
    """Between forecasts on the device and on the CPU. The last two are in the CPU's predictive standard deviations.

    Attributes:
        path: the plug-in paths of one fitted model, in training standard deviations. They differ only by rounding.
        chains: that model's 95% intervals. Each device has its own random numbers.
        fit: the means of two fits, one on each. They too draw other numbers, and so may choose other settings.
    """

    path: float
    chains: float
    fit: float


TOLERANCES = Distances(path=1e-3, chains=1.0, fit=3.0)


def _noisy(x: Tensor, noise: float) -> Tensor:
    return x + noise * x.std(0) * RandomSource(0, x.device).normal(x.shape)


def _waves(columns: int, rows: int = 100) -> Tensor:
    """Three waves that travel round a ring."""
    places = torch.arange(columns, dtype=torch.float64) * 2 * math.pi / columns
    times = torch.arange(rows, dtype=torch.float64)[:, None]
    return _noisy(torch.stack([(k * places - 0.1 * k**2 * times).sin() for k in (1, 2, 3)]).sum(0), 0.02)


def _lorenz(rows: int = 200, noise: float = 0.02) -> Tensor:
    return _noisy(uq.systems.lorenz63(rows, 0.04), noise)


def _cooling(x: Tensor, u: Tensor, p: dict[str, Tensor]) -> Tensor:
    return -p["rate"][..., None] * x


def _cases() -> dict[str, Callable[[], tuple[Forecaster, Any]]]:
    """Each kind of model, with data that suits it."""
    gp = partial(uq.GPForecaster, lags=1, kernel="matern52", target="increment", trend="linear")
    cooled = _noisy(torch.exp(-0.1 * torch.arange(30, dtype=torch.float64)), 0.02)
    return {
        "dmd": lambda: (uq.DMD(6), _waves(20_000)),
        "hodmd": lambda: (uq.HODMD(2, rank=6), _waves(5000)),
        "edmd": lambda: (uq.EDMD(), _lorenz()),
        "optdmd": lambda: (uq.OptDMD(), _waves(5000)),
        "bayesian-dmd": lambda: (uq.BayesianDMD(6), _waves(5000)),
        "ar1": lambda: (uq.AR1(), _waves(100)),
        "gp": lambda: (gp(measurement_noise=0), _lorenz(1000)),
        "gp-noise": lambda: (uq.GPForecaster(measurement_noise="estimate", trend="quadratic"), _lorenz()),
        "deep-kernel": lambda: (gp(measurement_noise=0, feature_map=uq.MLP(3, 3)), _lorenz()),
        "vecchia": lambda: (gp(measurement_noise=0, max_pairs=100), _lorenz(5000)),
        "pod": lambda: (uq.PODForecaster(gp(measurement_noise=0), 6), _waves(5000)),
        "ode": lambda: (uq.ODEForecaster.paper(stencil=(-2, -1, 0, 1), draws="function"), uq.systems.lorenz96(100)),
        "field": lambda: (uq.FieldForecaster(radius=2), _waves(64)),
        "state-space": lambda: (uq.StateSpaceForecaster(3, dynamics="flow"), _lorenz()),
        "decoder": lambda: (uq.StateSpaceForecaster(3), uq.Dataset(_noisy(uq.systems.film(_lorenz(noise=0)), 0.1))),
        "equations": lambda: (uq.EquationForecaster(2), _lorenz()),
        "physics": lambda: (uq.PhysicsForecaster(_cooling, {"rate": LogNormal(-2.0, 1.0)}, discrepancy=None), cooled),
        "auto": lambda: (uq.AutoForecaster(effort="quick"), _lorenz()),
    }


def _modules() -> dict[str, Callable[[], "ForecasterModule"]]:
    """Each Lightning module, with data that suits it."""
    training = uq.training
    cooled = _noisy(torch.exp(-0.1 * torch.arange(30, dtype=torch.float64)), 0.02)
    rate = {"rate": LogNormal(-2.0, 1.0)}

    def data(y: Any = None) -> Any:
        return training.SeriesData(y=_lorenz(100) if y is None else y)

    def film() -> Any:
        return data(uq.Dataset(_noisy(uq.systems.film(_lorenz(noise=0)), 0.1)))

    return {
        "ExactGPModule": lambda: training.ExactGPModule(data(), feature_map=uq.MLP(3, 3)),
        "RolloutModule": lambda: training.RolloutModule(data(), 3, feature_map=uq.MLP(3, 3)),
        "VecchiaModule": lambda: training.VecchiaModule(data(), neighbours=10, batch_size=32),
        "PhysicsModule": lambda: training.PhysicsModule(data(cooled), _cooling, rate, discrepancy=uq.MLP(1, 1)),
        "StateSpaceModule": lambda: training.StateSpaceModule(data(), 3, "linear", mean=uq.MLP(3, 3)),
        "StateSpaceModule-film": lambda: training.StateSpaceModule(film(), 3, epoch_steps=TRAINING_STEPS // 2),
        "SVIModule": lambda: training.SVIModule(data()),
        "DictionaryModule": lambda: training.DictionaryModule(data(), uq.MLP(3, 3)),
    }


def _train(make: Callable[[], "ForecasterModule"], device: torch.device) -> Forecaster:
    """Take a few steps on a device, and write nothing."""
    from lightning import Trainer
    from lightning.pytorch.accelerators import CPUAccelerator, CUDAAccelerator
    from lightning.pytorch.strategies import SingleDeviceStrategy

    class AnyAccelerator(CPUAccelerator):
        def setup_device(self, device: torch.device) -> None:
            """Lightning knows only some kinds of device, and torch needs no setup for the others."""

    module = make()
    accelerator = CUDAAccelerator() if device.type == "cuda" else AnyAccelerator()
    strategy = SingleDeviceStrategy(device, accelerator)
    quiet: dict[str, Any] = dict.fromkeys(("logger", "enable_checkpointing", "enable_progress_bar"), False)
    Trainer(strategy=strategy, max_steps=TRAINING_STEPS, enable_model_summary=False, **quiet).fit(module)
    return module.forecaster()


def _device(name: str | None) -> torch.device:
    try:
        device = torch.device(name or ("cuda" if torch.cuda.is_available() else "cpu"))
    except RuntimeError:
        raise InputError(f"--device is {name!r}, which torch does not know. Give cuda, cuda:1 or cpu.") from None
    return uq.DMD().to(device).device


def _time_job(job: Callable[[], Result], device: torch.device) -> tuple[Result, float]:
    started = time.perf_counter()
    result = job()
    torch.zeros(1, device=device).item()  # the device has now finished
    return result, time.perf_counter() - started


def _forecast(model: Forecaster) -> Forecast:
    forecast: Forecast = model.forecast(STEPS, num_samples=CHAINS)
    forecast.interval()
    return forecast


def _distance(found: Tensor, expected: Tensor, unit: Tensor) -> float:
    return float((found.cpu() - expected).square().mean().sqrt() / unit.square().mean().sqrt())


def _fit(case: Callable[[], tuple[Forecaster, Any]], device: torch.device) -> Forecaster:
    model, y = case()
    model.fit_on_cpu = False
    return model.to(device).fit(y)


def compare_devices(fit: Callable[[torch.device], Forecaster], device: torch.device) -> tuple[Distances, list[float]]:
    """Compare a device's results with the CPU's, and time a fit and a forecast on each."""
    (model, other), fit_seconds = zip(*(_time_job(partial(fit, each), each) for each in (CPU, device)), strict=True)
    moved = copy.deepcopy(model).to(device)
    (here, cpu_seconds), (there, seconds) = (
        _time_job(partial(_forecast, each), each.device) for each in (model, moved)
    )
    distances = Distances(
        _distance(there.plug_in, here.plug_in, here.scale),
        _distance(torch.stack(there.interval()), torch.stack(here.interval()), here.std),
        _distance(_forecast(other).mean, here.mean, here.std),
    )
    return distances, [*fit_seconds, cpu_seconds, seconds]


def check(device_name: str | None, names: Sequence[str] | None) -> bool:
    """Print a row for each model, and say whether all agree. One that fails on the device does not."""
    device = _device(device_name)
    cases = {name: partial(_fit, case) for name, case in _cases().items()}
    cases |= {name: partial(_train, make) for name, make in _modules().items()}
    names = [choice("--model", name, cases) for name in names or cases]
    headings = *Distances._fields, "fit s, cpu", f"on {device.type}", "forecast s, cpu", f"on {device.type}"
    print(f"{'model':22}", *(f"{heading:>15}" for heading in headings), " result")
    print(f"{'at most':22}", *(f"{tolerance:15g}" for tolerance in TOLERANCES))
    failed = []
    for name in names:
        try:
            with collecting():
                distances, seconds = compare_devices(cases[name], device)
        except Exception as error:
            agrees = False
            print(f"{name:22}", f"FAILED: {error!r}", flush=True)
        else:
            agrees = all(found <= most for found, most in zip(distances, TOLERANCES, strict=True))
            cells = [f"{each:15.2g}" for each in distances] + [f"{each:15.2f}" for each in seconds]
            print(f"{name:22}", *cells, " agrees" if agrees else " DIFFERS", flush=True)
        failed += [] if agrees else [name]
    print(f"These do not agree with the CPU: {', '.join(failed)}." if failed else f"{device} agrees with the CPU.")
    return not failed
