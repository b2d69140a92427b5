"""PP-GP as the map from one state to the next, and as a vector field.

    map:    y[t+1] = b(y[t], u[t]) + g(y[t−lags+1], ..., y[t], u[t]) + noise
    flow:   dy/dt = g(y, u) + noise

g is a parallel partial Gaussian process, and the baseline b is a constant, y[t], or the flow of a polynomial. With
measurement noise, g is sparse and acts on the noise-free state; see `flows`.
"""
