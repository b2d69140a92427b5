"""Regenerate the paper's three tables and five figures, into out/paper."""

from pathlib import Path

from . import density_matrix, lorenz96

if __name__ == "__main__":
    lorenz96.run(figures=Path("out/paper"))
    density_matrix.run(figures=Path("out/paper"))
