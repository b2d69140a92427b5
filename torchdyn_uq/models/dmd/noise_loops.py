"""The CPU's compiled loop for the likelihood under measurement noise, with its gradient. See `noise_likelihood`.

Eight sets of parameters run side by side. Each step of the filter is

    m⁻ = A m + d,   S = A P Aᵀ + Σ + R,   u = S⁻¹ m⁻,   m = R u,   P = R − R S⁻¹ R,

and adds −(m⁻ᵀ u + log det S) / 2 to the log likelihood. The backward pass is the adjoint of those lines.
"""

from numpy import ndarray

from ...support.compiling import in_place, inner
from ...support.lanes import as_lanes, everywhere


@inner
def _multiply(a: ndarray, b: ndarray, out: ndarray) -> None:
    for i in range(len(a)):
        for j in range(len(a)):
            total = everywhere(0.0)
            for k in range(len(a)):
                total += a[i, k] * b[k, j]
            out[i, j] = total


@inner
def _apply(a: ndarray, x: ndarray, out: ndarray) -> None:
    for i in range(len(a)):
        total = everywhere(0.0)
        for k in range(len(a)):
            total += a[i, k] * x[k]
        out[i] = total


@inner
def _invert(s: ndarray, pivots: ndarray) -> None:
    """Invert a positive definite matrix in place, by sweeps. The pivots multiply to its determinant."""
    for k in range(len(s)):
        pivots[k] = s[k, k]
        reciprocal = 1.0 / s[k, k]
        s[k, k] = everywhere(1.0)
        for j in range(len(s)):
            s[k, j] = s[k, j] * reciprocal
        for i in range(len(s)):
            if i != k:
                factor = s[i, k]
                s[i, k] = everywhere(0.0)
                for j in range(len(s)):
                    s[i, j] = s[i, j] - factor * s[k, j]


@inner
def _belief_before(t: int, linked: ndarray, r: ndarray, us: ndarray, inverses: ndarray, m: ndarray, p: ndarray) -> None:
    """Write m and P as they stand before step t. At the start of a run they are 0 and R."""
    for i in range(len(r)):
        m[i] = r[i] * us[t - 1, i] if linked[t] else everywhere(0.0)
        for j in range(len(r)):
            both = (inverses[t - 1, i, j] + inverses[t - 1, j, i]) * -0.5
            p[i, j] = r[i] * r[j] * both if linked[t] else everywhere(0.0)
        p[i, i] = p[i, i] + r[i]


@in_place
def forward(
    matrix: ndarray,
    turned: ndarray,
    sigma: ndarray,
    variance: ndarray,
    offsets: ndarray,
    linked: ndarray,
    room: ndarray,
    solved: ndarray,
    inverse: ndarray,
    terms: ndarray,
) -> None:
    """Filter, and fill in each step's u, S⁻¹, and (step, 2, state) the terms of m⁻ᵀ u and the factors of det S.

    Args:
        matrix, turned: A and Aᵀ.
        room: (6, state + 1, state) lanes to work in.
    """
    a, transposed, q, r, d = as_lanes(matrix), as_lanes(turned), as_lanes(sigma), as_lanes(variance), as_lanes(offsets)
    us, inverses, found, work = as_lanes(solved), as_lanes(inverse), as_lanes(terms), as_lanes(room)
    size = len(a)
    m, ahead, p, moved = work[0, size], work[1, size], work[0, :size], work[1, :size]
    for t in range(len(d)):
        _belief_before(t, linked, r, us, inverses, m, p)
        _apply(a, m, ahead)
        _multiply(a, p, moved)
        s = inverses[t]
        _multiply(moved, transposed, s)
        for i in range(size):
            ahead[i] = ahead[i] + d[t, i]
            for j in range(size):
                s[i, j] = s[i, j] + q[i, j]
            s[i, i] = s[i, i] + r[i]
        _invert(s, found[t, 1])
        _apply(s, ahead, us[t])
        for i in range(size):
            found[t, 0, i] = ahead[i] * us[t, i]


@in_place
def backward(
    matrix: ndarray,
    turned: ndarray,
    variance: ndarray,
    linked: ndarray,
    room: ndarray,
    solved: ndarray,
    inverse: ndarray,
    in_matrix: ndarray,
    in_sigma: ndarray,
    in_variance: ndarray,
    in_offsets: ndarray,
) -> None:
    """Add up the gradients in A, Σ, R and d, from what `forward` left. A name with `_bar` is an adjoint."""
    a, transposed, r = as_lanes(matrix), as_lanes(turned), as_lanes(variance)
    us, inverses, work = as_lanes(solved), as_lanes(inverse), as_lanes(room)
    a_bar, q_bar, r_bar, d_bar = as_lanes(in_matrix), as_lanes(in_sigma), as_lanes(in_variance), as_lanes(in_offsets)
    size = len(a)
    m, m_bar, u_bar, pulled = work[0, size], work[2, size], work[3, size], work[4, size]
    p, p_bar, s_bar, one, other = work[0, :size], work[2, :size], work[3, :size], work[4, :size], work[5, :size]
    for t in range(len(us) - 1, -1, -1):
        u, s_inverse = us[t], inverses[t]
        for i in range(size):
            u_bar[i] = r[i] * m_bar[i]
            r_bar[i] = r_bar[i] + m_bar[i] * u[i] + p_bar[i, i]
            for j in range(size):
                r_bar[i] = r_bar[i] - 2.0 * p_bar[i, j] * r[j] * s_inverse[j, i]
                one[i, j] = r[i] * p_bar[i, j] * r[j]
        _apply(s_inverse, u_bar, pulled)
        _multiply(s_inverse, one, other)
        _multiply(other, s_inverse, s_bar)
        _belief_before(t, linked, r, us, inverses, m, p)
        for i in range(size):
            d_bar[t, i] = pulled[i] - u[i]
            for j in range(size):
                s_bar[i, j] = s_bar[i, j] + 0.5 * (u[i] * u[j] - s_inverse[i, j] - pulled[i] * u[j] - u[i] * pulled[j])
                q_bar[i, j] = q_bar[i, j] + s_bar[i, j]
            r_bar[i] = r_bar[i] + s_bar[i, i]
        _multiply(s_bar, a, one)
        _multiply(one, p, other)
        _multiply(transposed, one, p_bar)
        _apply(transposed, d_bar[t], m_bar)
        for i in range(size):
            for j in range(size):
                a_bar[i, j] = a_bar[i, j] + d_bar[t, i] * m[j] + 2.0 * other[i, j]
        if not linked[t]:
            for i in range(size):
                r_bar[i] = r_bar[i] + p_bar[i, i]
                m_bar[i] = everywhere(0.0)
                for j in range(size):
                    p_bar[i, j] = everywhere(0.0)
