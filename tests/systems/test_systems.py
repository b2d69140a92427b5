from importlib import import_module

import h5py
import numpy as np
import pytest
import torch
from scipy.integrate import solve_ivp

import torchdyn_uq as uq
from experiments import density_matrix as study
from experiments import known_systems

quantum = import_module("torchdyn_uq.systems.density_matrix")


def test_lorenz_96_matches_scipy():
    def field(_, y):
        return [(y[(j + 1) % 6] - y[j - 2]) * y[j - 1] - y[j] + 8 for j in range(6)]

    expected = solve_ivp(field, (0, 0.5), np.arange(6.0), rtol=1e-11, atol=1e-11).y[:, -1]
    np.testing.assert_allclose(uq.systems.lorenz96(50, start=np.arange(6.0))[-1], expected, atol=1e-3)


@pytest.mark.slow
def test_the_experiments_known_systems_are_the_textbooks():
    lorenz = known_systems.SYSTEMS[0]
    path = uq.systems.lorenz63(3, lorenz.dt).numpy()
    np.testing.assert_allclose(lorenz.run(3, path[0]), path, atol=2e-3)
    assert lorenz.coefficients()["x1", "x0 x2"] == -1
    assert known_systems.SYSTEMS[1].exponent == pytest.approx(0.0714, rel=0.05)  # Rössler's, from Sprott (2003)


def test_an_integration_that_blows_up_says_so():
    with pytest.raises(uq.NumericalError, match="smaller dt"):
        uq.systems.lorenz96(50, dt=1.0)


def test_the_density_matrix_stays_hermitian_with_its_trace_and_every_entry_moves():
    rho = uq.systems.density_matrix(1500, grid=4)
    assert (rho - rho.mH).abs().max() < 1e-12
    assert (rho.diagonal(0, 1, 2).sum(1) - 2).abs().max() < 1e-12
    assert rho.real.std(0).min() > 1e-6


def test_it_converges_at_fourth_order():
    coarse, middle, fine = (uq.systems.density_matrix(n, 12 / n, grid=4)[-1] for n in (200, 400, 800))
    assert ((coarse - middle).norm() / (middle - fine).norm()).log2().item() == pytest.approx(4, abs=0.2)


def test_without_the_interaction_it_follows_rabis_solution(monkeypatch):
    force, time = 0.3, torch.arange(401, dtype=torch.float64) * 0.005
    monkeypatch.setattr(quantum, "laser_pulse", lambda _: force)
    rho = uq.systems.density_matrix(400, 0.005, grid=2, interaction=0)
    _, band, dipole, _ = quantum.bands(2)
    expected = torch.zeros_like(time)
    for block in (slice(0, 2), slice(2, 4)):  # each spin is a two-level system; the last k-point is the one kept
        energies, states = torch.linalg.eigh(band[-1, block, block])
        coupling, gap = 2 * force * (states.mH @ dipole[-1, block, block] @ states)[0, 1].abs(), energies.diff()
        rabi = torch.hypot(coupling, gap)
        expected += (coupling / rabi * torch.sin(rabi * time / (2 * quantum.HBAR))) ** 2
    excited = 2 - torch.einsum("tij,ji->t", rho, rho[0]).real
    assert expected.max() > 0.05
    torch.testing.assert_close(excited, expected, rtol=0, atol=1e-7)


def test_the_authors_layout_is_read(tmp_path, rng):
    stored = np.zeros((3, 4, 4, 7), [("r", float), ("i", float)])
    stored["r"], stored["i"] = rng.normal(size=(2, 3, 4, 4, 7))
    with h5py.File(tmp_path / "run.h5", "w") as file:
        file[study.DATASET] = stored
    as_in_r = stored["r"].T[:, :, :, 0].reshape(7, 16, order="F")
    np.testing.assert_array_equal(study.read_authors_file(tmp_path / "run.h5"), as_in_r)


@pytest.mark.filterwarnings("ignore:The model is unstable")
@pytest.mark.filterwarnings("ignore:The data lies .* from zero")
@pytest.mark.filterwarnings("ignore:The input 0 leaves its training range")
@pytest.mark.filterwarnings("ignore:One snapshot does not determine the next")
@pytest.mark.slow
def test_a_small_version_of_the_study(tmp_path):
    y = uq.systems.density_matrix(140, grid=4).real.flatten(1)
    table = study.study(y, 120, [10, 20], pairs=80, figure=tmp_path / "figure.png", effort="quick")
    assert table.shape == (6, 6)
    assert table.loc["our defaults, given the field", (10, "RMSE")] < table.loc["AR(1)", (10, "RMSE")]
    assert (tmp_path / "figure.png").exists()


def test_a_seed_gives_the_trajectory_of_the_first_release():
    np.testing.assert_allclose(
        uq.systems.lorenz96(1, seed=1)[0, :2], [-2.7393365382047947, -7.124768352592055], rtol=1e-9
    )
