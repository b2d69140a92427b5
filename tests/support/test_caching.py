"""The cache of compiled code."""

import pytest

from tests.helpers import run_python


@pytest.mark.slow
def test_the_cache_is_never_stale_and_may_fail(tmp_path):
    head = "from torchdyn_uq.support.compiling import compiled\n"
    (tmp_path / "caller.py").write_text(f"{head}from callee import g\n@compiled()\ndef f(x):\n    return g(x)\n")

    def result(factor, before=""):
        (tmp_path / "callee.py").write_text(f"{head}@compiled()\ndef g(x):\n    return {factor} * x\n")
        code = f"{before}\nfrom caller import f\nprint(f(1), len(f.stats.cache_hits))"
        return run_python("-B", "-c", code, cwd=tmp_path, NUMBA_CACHE_DIR=str(tmp_path / "cache")).split()

    assert [result(2), result(2), result(3)] == [["2", "0"], ["2", "1"], ["3", "0"]]
    for pattern in ("*.nbc", "*.nbi"):
        for path in tmp_path.rglob(pattern):
            raw = path.read_bytes()
            path.write_bytes(raw[:60] + bytes(len(raw) // 2) + raw[60 + len(raw) // 2 :])
        assert result(3) == ["3", "0"]
    assert result(3) == ["3", "1"]
    assert result(4, "import resource; resource.setrlimit(resource.RLIMIT_FSIZE, (64, -1))") == ["4", "0"]


@pytest.mark.slow
def test_precompiling_needs_no_torch_and_compiles_what_a_fit_calls(tmp_path):
    program = """
import sys
from torchdyn_uq.cli import precompiling
from torchdyn_uq.gp import loops, separable_loops
precompiling.compile_loops()
assert "torch" not in sys.modules
import torchdyn_uq as uq
for isotropic in (False, True):
    uq.GPForecaster.paper(isotropic=isotropic, draws="function").fit(uq.systems.lorenz63(30)).forecast(2)
uq.AutoForecaster(effort="quick").fit(uq.systems.lorenz63(50)[:, 0])
called = precompiling.seasonal_loops.factorise, precompiling.window_loops.autoregress
called += loops.correlations, loops.product_matern52_gradients, loops.weighted_decay_rates, loops.weighted_sums
print([len(loop.signatures) for loop in (*called, separable_loops.add_sums)])
"""
    assert run_python("-c", program).strip() == "[1, 1, 1, 1, 1, 1, 1]"
