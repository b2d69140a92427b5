"""Other coordinates for any candidate: logs, angles, POD modes, a coarser grid, or a memory of the controls.

    z[t] = encode(y[t]),    z follows the inner process,    y[t] = decode(z[t])

Each file has the transform that a search tries, and the wrapper that it makes of the fitted process.
"""
