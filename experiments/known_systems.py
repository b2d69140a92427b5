"""Fourteen textbook systems with polynomial equations, simulated without the package."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import sympy

SUBSTEPS = 16


@dataclass(frozen=True)
class System:
    """The derivatives of x0, x1, ..., a start, and the time between rows."""

    name: str
    equations: str
    start: tuple[float, ...]
    dt: float
    chaotic: bool = False

    @cached_property
    def polynomials(self) -> list[sympy.Poly]:
        """One for each derivative."""
        symbols = sympy.symbols("x y z")[: len(self.start)]
        return [sympy.Poly(sympy.sympify(text), *symbols) for text in self.equations.split(",")]

    @cached_property
    def _derivatives(self) -> Callable[..., list[np.ndarray]]:
        return sympy.lambdify(self.polynomials[0].gens, [each.as_expr() for each in self.polynomials])

    def coefficients(self) -> dict[tuple[str, str], float]:
        """The true ones, by the variable and the term as `EquationForecaster` names them."""
        found = {}
        for variable, polynomial in enumerate(self.polynomials):
            for powers, value in polynomial.as_dict().items():
                factors = [f"x{k}" if power == 1 else f"x{k}^{power}" for k, power in enumerate(powers) if power]
                found[f"x{variable}", " ".join(factors) or "1"] = float(value)
        return found

    def step(self, x: np.ndarray) -> np.ndarray:
        """States (..., state) one row later, by Runge-Kutta."""

        def slope(x: np.ndarray) -> np.ndarray:
            return np.stack(self._derivatives(*np.moveaxis(x, -1, 0)), -1)

        h = self.dt / SUBSTEPS
        for _ in range(SUBSTEPS):
            k1 = slope(x)
            k2 = slope(x + h / 2 * k1)
            k3 = slope(x + h / 2 * k2)
            x = x + h / 6 * (k1 + 2 * k2 + 2 * k3 + slope(x + h * k3))
        return x

    def run(self, rows: int, start: np.ndarray | None = None) -> np.ndarray:
        """(..., row, state). By default it is from the system's own start, or for chaos from 200 rows after that."""
        if start is None:
            start = np.array(self.start, float)
            start = self.run(200, start)[-1] if self.chaotic else start
        path = [start]
        while len(path) < rows:
            path.append(self.step(path[-1]))
        return np.stack(path, -2)

    @cached_property
    def exponent(self) -> float:
        """The largest Lyapunov exponent, from 200 pairs of nearby runs (Benettin et al., 1980)."""
        x = self.run(1000)[::5]
        x = np.random.default_rng(0).normal(x, 0.01 * x.std(0))  # or else they would all follow one orbit
        pair = np.stack([x, x + 1e-8])
        growth = []
        for _ in range(2500):
            pair = self.step(pair)
            stretch = np.linalg.norm(pair[1] - pair[0], axis=1, keepdims=True) / 1e-8
            pair[1] = pair[0] + (pair[1] - pair[0]) / stretch
            growth.append(np.log(stretch).mean())
        return float(np.mean(growth[500:])) / self.dt


SYSTEMS = (
    System("Lorenz", "10*(y-x), x*(28-z)-y, x*y-8*z/3", (-8, 7, 27), 0.04, True),
    System("Rössler", "-y-z, x+0.2*y, 0.2+z*(x-5.7)", (5, 3, 0.1), 0.15, True),
    System("Chen", "35*(y-x), -7*x-x*z+28*y, x*y-3*z", (-3, 2, 20), 0.02, True),
    System("Halvorsen", "-1.4*x-4*y-4*z-y**2, -1.4*y-4*z-4*x-z**2, -1.4*z-4*x-4*y-x**2", (-5, 0, 0), 0.05, True),
    System("Rucklidge", "-2*x+6.7*y-y*z, x, -z+y**2", (1, 0, 4.5), 0.12, True),
    System("Sprott B", "y*z, x-y, 1-x*y", (0.5, 0.1, 0.1), 0.2, True),
    System("van der Pol", "y, 2*(1-x**2)*y-x", (0.1, 0), 0.1),
    System("Lotka-Volterra", "x*(1.1-0.4*y), y*(0.1*x-0.4)", (10, 5), 0.15),
    System("double well", "y, x-x**3-0.15*y", (2, 0), 0.08),
    System("Brusselator", "1-4*x+x**2*y, 3*x-x**2*y", (1, 1), 0.1),
    System("epidemic", "-0.4*x*y, 0.4*x*y-0.1*y", (0.98, 0.02), 0.2),
    System("competition", "x*(3-x-2*y), y*(2-x-y)", (0.1, 0.15), 0.025),
    System("FitzHugh-Nagumo", "x-x**3/3-y+0.5, 0.08*(x+0.7-0.8*y)", (0, 0), 0.4),
    System("Hopf", "0.3*x-2*y-x*(x**2+y**2), 2*x+0.3*y-y*(x**2+y**2)", (1.5, 0), 0.05),
)
