import numpy as np
import pandas as pd
import pytest
from scipy import stats

import torchdyn_uq as uq

BOX = [(0, 1)] * 3
QUICK = {"points": 1024, "draws": 60}


def design(runs, seed=0):
    return stats.qmc.LatinHypercube(3, seed=seed).random(runs)


def product(x):
    """With centred uniform inputs, the variances of the three terms are 12, 3 and 9 over 144."""
    a, b, _ = (x - 0.5).T
    return a + b / 2 + 3 * a * b


FIRST, TOTAL = np.array([12, 3, 0]) / 24, np.array([21, 12, 0]) / 24


def test_known_indices_are_found():
    x = design(40)
    table = uq.analysis.sensitivity(uq.PPGP(x, product(x)).fit(), BOX, draws=60)
    np.testing.assert_allclose(table[["first", "total"]].T, [FIRST, TOTAL], atol=0.01)
    assert (table["total_upper"] - table["total_lower"]).max() < 0.05


def test_the_intervals_hold_the_error_of_a_noisy_emulator():
    inside, widths = [], []
    for seed in range(8):
        x = design(30, seed)
        gp = uq.PPGP(x, product(x) + 0.15 * np.random.default_rng(seed).normal(size=30)).fit()
        table = uq.analysis.sensitivity(gp, BOX, points=512, draws=60)[:2]
        inside += [*(table["first_lower"] < FIRST[:2]) & (FIRST[:2] < table["first_upper"])]
        widths += [*table["first_upper"] - table["first_lower"]]
    assert np.mean(inside) > 0.8
    assert 0.1 < np.mean(widths) < 0.4


def test_outputs_count_by_their_variance_unless_some_are_picked():
    x = pd.DataFrame(design(30), columns=["a", "b", "c"])
    y = pd.DataFrame({"large": 2 * np.sin(x.a), "small": np.sin(x.c)})
    y.loc[:2, "small"] = np.nan
    gp, box = uq.PPGP(x, y).fit(), dict.fromkeys("cba", (0, 1))
    np.testing.assert_allclose(uq.analysis.sensitivity(gp, box, **QUICK)["total"], [0.8, 0, 0.2], atol=0.01)
    assert uq.analysis.sensitivity(gp, box, outputs="small", **QUICK).loc["c", "first"] > 0.98
    with pytest.raises(uq.InputError, match="no output 'tiny'"):
        uq.analysis.sensitivity(gp, box, outputs=["tiny"])
    with pytest.raises(uq.InputError, match="for each of the 3 inputs"):
        uq.analysis.sensitivity(gp, BOX[:2])
    with pytest.warns(uq.UQWarning, match="input 'b' go far beyond"):
        uq.analysis.sensitivity(gp, box | {"b": (0, 5)}, points=64, draws=5)
