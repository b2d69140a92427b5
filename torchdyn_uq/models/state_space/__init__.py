"""A few hidden states behind noisy sensors.

    x[t+1] = f(x[t], u[t]) + N(0, Q),    y[t] = h(x[t]) + N(0, R)

With few sensors, f and h are linear plus a GP, and are fitted by `identification`. With many, h is a decoder network;
the files that are named `decoder_` fit that by expectation-maximisation.
"""
