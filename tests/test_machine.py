"""Nothing that goes wrong with the machine changes an answer silently."""

import os
import subprocess
import sys
import threading
import warnings
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import pyro
import pytest
import safetensors.torch
import torch
from torch.utils._python_dispatch import TorchDispatchMode

import torchdyn_uq as uq
from torchdyn_uq.io import models
from torchdyn_uq.selection import search
from torchdyn_uq.support.errors import collecting, warn
from torchdyn_uq.support.sorting import order_statistic
from torchdyn_uq.support.threads import map_in_threads, one_thread

from .helpers import autoregression

ROOT = Path(__file__).parents[1]
Y = autoregression(60)


def python(*arguments, cwd=ROOT, **variables):
    done = subprocess.run(
        [sys.executable, *arguments], cwd=cwd, env=os.environ | variables, capture_output=True, text=True
    )
    assert done.returncode == 0, done.stdout[-200:] + done.stderr[-2000:]
    return done.stdout


def failing(error):
    class Failing(uq.DMD):
        def fit_transition(self, data):
            raise error

    return uq.Pool({"mine": Failing(), "other": uq.AR1()})


@pytest.mark.parametrize(
    ("error", "message"),
    [
        (torch.OutOfMemoryError("CUDA"), "out of memory"),
        (MemoryError(), "out of memory"),
        (OSError(28, "full"), "full"),
    ],
)
def test_a_failure_of_the_machine_is_reported(error, message, monkeypatch):
    monkeypatch.setattr(search, "_reason", repr)
    with pytest.warns(uq.UQWarning, match=f"'mine'.*{message}"):
        failing(error).fit(Y)


@pytest.mark.filterwarnings("error")
def test_only_a_model_that_does_not_suit_goes_quietly():
    assert failing(uq.InputError("too short")).fit(Y).leaderboard.failure["mine"] == "too short"
    interrupted = SystemError("returned a result with an exception set")
    interrupted.__cause__ = KeyboardInterrupt()
    with pytest.raises(KeyboardInterrupt):
        failing(interrupted).fit(Y)


@pytest.mark.slow
def test_the_cache_is_never_stale_and_may_fail(tmp_path):
    head = "from torchdyn_uq.support.compiling import compiled\n"
    (tmp_path / "caller.py").write_text(f"{head}from callee import g\n@compiled()\ndef f(x):\n    return g(x)\n")

    def result(factor, before=""):
        (tmp_path / "callee.py").write_text(f"{head}@compiled()\ndef g(x):\n    return {factor} * x\n")
        code = f"{before}\nfrom caller import f\nprint(f(1), len(f.stats.cache_hits))"
        return python("-B", "-c", code, cwd=tmp_path, NUMBA_CACHE_DIR=str(tmp_path / "cache")).split()

    assert [result(2), result(2), result(3)] == [["2", "0"], ["2", "1"], ["3", "0"]]
    for pattern in ("*.nbc", "*.nbi"):
        for path in tmp_path.rglob(pattern):
            raw = path.read_bytes()
            path.write_bytes(raw[:60] + bytes(len(raw) // 2) + raw[60 + len(raw) // 2 :])
        assert result(3) == ["3", "0"]
    assert result(3) == ["3", "1"]
    assert result(4, "import resource; resource.setrlimit(resource.RLIMIT_FSIZE, (64, -1))") == ["4", "0"]


def test_no_operation_is_refused_in_deterministic_mode():
    refused = torch.ops.aten.median.dim, torch.ops.aten.nanmedian.dim, torch.ops.aten.kthvalue.default
    seen = set()

    class Recording(TorchDispatchMode):
        def __torch_dispatch__(self, function, types, args=(), kwargs=None):
            seen.add(function)
            return function(*args, **kwargs or {})

    with Recording():
        for model in (uq.AutoForecaster(effort="quick"), uq.GPForecaster(lags=1)):
            model.fit(Y[:45, :2]).forecast(3, Y[:, :2])
    assert len(seen) > 50
    assert not seen & set(refused)


@pytest.mark.parametrize("rows", [1, 4, 5])
def test_the_order_statistic_is_torchs(rows):
    values = torch.from_numpy(Y[:rows])
    assert torch.equal(order_statistic(values, 0.5, 0), values.median(0).values)


def test_threads_leave_global_state(tmp_path):
    (tmp_path / "a.csv").write_text("date,y\n" + "".join(f"2024-01-{k:02},{k % 3}\n" for k in range(1, 20)))

    def work(_):
        uq.read(tmp_path / "a.csv")
        model = uq.BayesianDMD(inference="svi", svi_steps=5, num_draws=10, calibrate=False).fit(Y[:30, :2])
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


@pytest.mark.slow
@pytest.mark.parametrize("folder", ["format_1", "format_2", "more_of_format_2", "format_3"])
def test_a_damaged_file_loads_or_is_refused(folder):
    paths = sorted(map(str, (ROOT / "tests/data" / folder).glob("*.safetensors")))
    outcomes = [line.split(maxsplit=2) for line in python("-m", "tests.damage", "0", "20", *paths).splitlines()]
    assert len(outcomes) == 20 * len(paths)
    assert [each for each in outcomes if each[2] not in ("loaded", "refused")] == []


def test_one_wrong_bit_is_found(tmp_path):
    uq.DMD().fit(Y).save(tmp_path / "model")
    raw = bytearray((tmp_path / "model").read_bytes())
    raw[-20] ^= 1
    (tmp_path / "model").write_bytes(raw)
    with pytest.raises(uq.InputError, match="checksum"):
        uq.load(tmp_path / "model")


def test_a_small_file_cannot_ask_for_much(tmp_path):
    description = '{"number": 0, "tag": "mlp", "settings": {"inputs": 3, "outputs": 3, "hidden": [60000, 60000]}}'
    safetensors.torch.save_file(
        {"0": torch.zeros(1)}, tmp_path / "model", {"torchdyn_uq": "0", "format_version": "2", "model": description}
    )
    with pytest.raises(uq.InputError, match="more than the file holds"):
        uq.load(tmp_path / "model")


def test_a_description_may_be_too_long_for_the_header(tmp_path, monkeypatch):
    monkeypatch.setattr(models, "LONGEST_HEADER", 100)
    model = uq.DMD().fit(Y)
    model.save(tmp_path / "model")
    with safetensors.safe_open(tmp_path / "model", "pt") as file:
        assert "model" not in file.metadata()
    assert torch.equal(uq.load(tmp_path / "model").forecast(3).mean, model.forecast(3).mean)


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
    assert models[0].leaderboard.equals(models[1].leaderboard)
    assert torch.equal(*(model.forecast(3).samples for model in models))


@pytest.mark.slow
def test_precompiling_needs_no_torch_and_compiles_what_a_fit_calls(tmp_path):
    program = """
import sys
from torchdyn_uq.gp import loops, precompiling, separable_loops
precompiling.compile_loops()
assert "torch" not in sys.modules
import torchdyn_uq as uq
for isotropic in (False, True):
    uq.GPForecaster.paper(isotropic=isotropic, draws="function").fit(uq.systems.lorenz63(30)).forecast(2)
called = loops.correlations, loops.product_matern52_gradients, loops.weighted_decay_rates, loops.weighted_sums
print([len(loop.signatures) for loop in (*called, separable_loops.add_sums)])
"""
    assert python("-c", program).strip() == "[1, 1, 1, 1, 1]"
