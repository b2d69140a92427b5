"""Regressions on a window of past rows.

    y[t+1], ..., y[t+leads] = φ(y[t−lags+1], ..., y[t], past controls) w + errors

φ is linear, with or without a sparse GP, and the errors are drawn from those made in training. With φ = 0 that is a
forecast by analogues. `ar1` is the paper's benchmark, x[t+1] = a x[t] + noise and y[t] = x[t] + noise for each column.
"""
