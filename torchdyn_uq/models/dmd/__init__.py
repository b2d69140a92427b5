"""Dynamic mode decomposition and its relatives, as linear Gaussian models.

    z[t] = Uᵀ lift(y[t−lags+1], ..., y[t]),    z[t+1] = A z[t] + B u[t] + N(0, Σ),    y[t] = C z[t] + noise

`DMD`, `HODMD` and `EDMD` plug in least-squares estimates. `BayesianDMD` is a Pyro model of A, B and Σ.
"""
