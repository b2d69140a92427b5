"""Simulators for examples, tests and the paper's studies. Each returns float64 arrays with time first."""

from .classical import duffing, film, lorenz63, lorenz96, lorenz96_field
from .density_matrix import density_matrix, laser_pulse

__all__ = ["density_matrix", "duffing", "film", "laser_pulse", "lorenz63", "lorenz96", "lorenz96_field"]
