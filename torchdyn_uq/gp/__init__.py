"""Gaussian process regression with many outputs, and regression on features. Nothing here has a time axis.

    y[:, j] ~ N(H β[j], σ[j]² (K + η I))

All outputs share the correlations K and the nugget η, and each has its own β and σ, which are integrated out. That is
the parallel partial GP. Sparse GPs and polynomials are features φ in a Bayesian linear regression, y = φ(x) w + noise.
"""
