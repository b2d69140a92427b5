"""What a fitted model says about its system. Each answer is worked out for many posterior draws of the model."""

from .bifurcations import Bifurcation, bifurcation
from .equilibria import fixed_points
from .exponents import lyapunov
from .sobol import sensitivity

__all__ = ["Bifurcation", "bifurcation", "fixed_points", "lyapunov", "sensitivity"]
