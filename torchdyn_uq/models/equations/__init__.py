"""Sparse equations from a library of terms, with a spike-and-slab prior on each coefficient θ.

dx/dt = Σ θ[k] term[k](x, u),  or  x[t+1] = Σ θ[k] term[k](x[t], u[t]);    y[t] = x[t] + N(0, R)
"""
