"""A vector field or a map that is linear in its features, and its fit through measurement noise.

    x[t+1] = F(x[t], u[t]; w) + N(0, Q),    y[t] = x[t] + N(0, R)

F is one step of φ(x, u) w. `learning` finds w, Q and R by Gauss-Newton and an extended Kalman smoother.
"""
