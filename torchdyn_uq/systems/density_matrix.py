"""A laser-driven density matrix: a model system of the same form as the paper's first-principles MoS₂ run.

It is not that run, and its figures are not comparable with the paper's Tables 3 and 4.

The bands are two spin copies of the gapped Dirac model of one MoS₂ valley (Xiao, Liu, Feng, Xu
and Yao, Phys. Rev. Lett. 108, 196802, 2012), in the basis of conduction and valence orbitals.
The field couples through the interband dipole, and a Keldysh-screened exchange term couples the
k-points. There is no intraband acceleration and no relaxation. Units are eV, Å and fs.
"""

import math
from collections.abc import Callable

import torch
from torch import Tensor

from ..support.checks import count, positive
from ..support.integrate import rk4
from ..support.progress import progress

HBAR = 0.6582119569
RYDBERG = 13.605693123
BOHR = 0.529177211
LATTICE = 3.193
GAP = 1.66
HOPPING = 1.10
SPIN_ORBIT = 0.075
#: e² / 4πε₀; the dielectric constant of the surroundings and the screening length, both our choice.
COULOMB = 14.399645
DIELECTRIC = 2.5
SCREENING = 16.0
#: Half the side of the square of k-points round the valley.
REACH = 0.2
#: The paper's pulse, converted from Rydberg atomic units: e·E in eV/Å, ω in rad/fs, and its length in fs.
AMPLITUDE = 0.006 * math.sqrt(2) * RYDBERG / BOHR
FREQUENCY = 0.022 * RYDBERG / HBAR
DURATION = 160.0


def laser_pulse(time: Tensor) -> Tensor:
    """Evaluate the paper's field A sin²(π t / T) sin(ω t) at times in fs.

    Returns:
        A force in eV/Å, which is zero after the pulse.
    """
    return AMPLITUDE * torch.sin(math.pi * time / DURATION).square() * torch.sin(FREQUENCY * time) * (time < DURATION)


def bands(grid: int, device: torch.device | str = "cpu") -> tuple[Tensor, Tensor, Tensor, Tensor]:
    """The k-points (k, 2), and at each the Hamiltonian, the dipole along x and the ground state, (k, 4, 4).

    The orbital order is conduction ↑, valence ↑, conduction ↓, valence ↓. Spins mix nowhere.
    """
    axis = (torch.arange(grid, dtype=torch.float64, device=device) + 0.5) * 2 * REACH / grid - REACH
    k = torch.cartesian_prod(axis, axis)
    hamiltonian = torch.zeros(len(k), 4, 4, dtype=torch.complex128, device=device)
    velocity = torch.zeros_like(hamiltonian)
    for first, spin in ((0, 1), (2, -1)):
        hamiltonian[:, first, first] = GAP / 2
        hamiltonian[:, first + 1, first + 1] = spin * SPIN_ORBIT - GAP / 2
        hamiltonian[:, first + 1, first] = LATTICE * HOPPING * torch.complex(k[:, 0], k[:, 1])
        hamiltonian[:, first, first + 1] = hamiltonian[:, first + 1, first].conj()
        velocity[:, first, first + 1] = velocity[:, first + 1, first] = LATTICE * HOPPING
    energies, states = torch.linalg.eigh(hamiltonian)
    split = energies[:, :, None] - energies[:, None]
    across = (energies[:, :, None] > 0) != (energies[:, None] > 0)
    dipole = torch.where(across, -1j * (states.mH @ velocity @ states) / torch.where(across, split, 1.0), 0.0)
    return k, hamiltonian, states @ dipole @ states.mH, states[..., :2] @ states[..., :2].mH


def exchange(k: Tensor) -> Tensor:
    """(k, k) the screened interaction times each k-point's weight. The singular q = 0 takes its cell's mean."""
    cell = 2 * REACH / math.isqrt(len(k))
    q = torch.cdist(k, k, compute_mode="donot_use_mm_for_euclid_dist").clamp_min(cell / (4 * math.asinh(1)))
    return COULOMB / (2 * math.pi * DIELECTRIC) * cell**2 / (q * (1 + SCREENING * q))


def propagate(
    hamiltonian: Callable[[Tensor, float], Tensor], start: Tensor, steps: int, dt: float, keep: int
) -> Tensor:
    """(steps + 1, n, n): iħ dρ/dt = [H(ρ, t), ρ] by RK4 for a batch `start`, (k, n, n), at one k-point."""

    def field(rho: Tensor, time: float) -> Tensor:
        product = hamiltonian(rho, time) @ rho
        return (product - product.mH) * (-1j / HBAR)

    rows = [start[keep]]
    rho = start
    for step in progress(range(steps), "Simulating"):
        rho = rk4(field, rho, dt, step * dt)
        rows.append(rho[keep].clone())
    return torch.stack(rows)


def density_matrix(
    steps: int = 6600, dt: float = DURATION / 6600, *, grid: int = 12, interaction: float = 1.0, device: str = "cpu"
) -> Tensor:
    """Simulate the density matrix under `laser_pulse`, at one k-point off the valley's centre.

    Spin is conserved, so in a spin eigenbasis half of the entries would never move. The result is
    therefore given with spin quantised along an oblique axis, where all 16 do.

    Args:
        dt: in fs.
        grid: k-points along each side.
        interaction: multiplies the screened exchange; 0 turns it off.

    Returns:
        (steps + 1, 4, 4) complex ρ(t).
    """
    k, band, dipole, ground = bands(count("grid", grid, 2), device)
    coupling = positive("interaction", interaction, zero=True) * exchange(k)

    def hamiltonian(rho: Tensor, time: float) -> Tensor:
        change = torch.view_as_real(rho - ground)
        self_energy = torch.view_as_complex((coupling @ change.flatten(1)).reshape(change.shape))
        return band - laser_pulse(k.new_tensor(time)) * dipole - self_energy

    keep = int((k - k.new_tensor([0.04, 0.09])).norm(dim=1).argmin())
    rho = propagate(hamiltonian, ground, count("steps", steps), positive("dt", dt), keep)
    cos = math.cos(math.pi / 6)
    sin = math.sin(math.pi / 6)
    turn = torch.kron(rho.new_tensor([[cos, sin], [-sin, cos]]), rho.new_tensor([[1, 0], [0, 1]]))
    return turn @ rho @ turn.mH
