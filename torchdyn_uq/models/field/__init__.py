"""One local rule, shared by every site s of a grid.

    x[t+1, s] = x[t, s] + φ(x[t, neighbours of s], u[t]) w + noise,    y[t] = x[t] + noise

φ is a polynomial and a sparse GP. As a flow, φ w is the time derivative instead.
"""
