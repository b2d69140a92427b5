"""The user's own differential equations, with a posterior for their parameters p and a model δ of what they lack.

dx/dt = field(x, u, p) + δ(x, u) + process noise,    y = observe(x, p) + noise
"""
