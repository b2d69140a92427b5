"""Structural time series, as a Gaussian process in time for each column.

    y[t] = level[t] + trend[t] + seasons[t] + W u[t−1] + noise

The level may also jump. `AutoForecaster` takes such jumps out before any of its candidates sees the data.
"""
