"""Newton–Kleinman steps, to refine a solution or to follow one from a nearby equation."""

import numpy as np
from scipy.linalg import lapack

from solvers.matrices.operator import EPS, norm, symmetric_part

MAX_STEPS = 12
# Above this size, products beat the Schur form in a Lyapunov equation.
SMITH_SIZE = 48
SMITH_STEPS = 16
# Beyond this many Newton steps, doubling from scratch is cheaper.
FOLLOWING_STEPS = 3


def residual_of(
    A: np.ndarray, F: np.ndarray, Q: np.ndarray, X: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """The residual at X, and the closed loop."""
    closed_loop = A - F @ X
    return A.T @ X + X @ closed_loop + Q, closed_loop


def refine(
    A: np.ndarray, F: np.ndarray, Q: np.ndarray, X: np.ndarray, goal: float
) -> tuple[np.ndarray, int]:
    """Step until the residual norm is `goal` or stalls. Returns the best iterate and the steps."""
    best, least = X, np.inf
    for step in range(MAX_STEPS + 1):
        R, closed_loop = residual_of(A, F, Q, X)
        size = norm(R)
        # The first step may overshoot; from the second on, no gain means that rounding rules.
        stalled = step > 1 and not size < 0.9 * least
        if size < least:
            best, least = X, size
        if stalled or size <= goal or step == MAX_STEPS or not np.isfinite(size):
            break
        X = X + solve_lyapunov(closed_loop, R)
    return best, step


def follow(
    A: np.ndarray, F: np.ndarray, Q: np.ndarray, X: np.ndarray, goal: float
) -> np.ndarray | None:
    """The solution near X, to a residual norm of `goal`; None unless a few steps reach it.

    Smith's series converges only for a stable closed loop, so each step starts from one.
    """
    for step in range(FOLLOWING_STEPS + 1):
        R, closed_loop = residual_of(A, F, Q, X)
        size = norm(R)
        if size <= goal and step:
            return X
        if step == FOLLOWING_STEPS:
            break
        D = _squared_smith(closed_loop, R, max(EPS, 0.1 * goal / max(size, goal)))
        if D is None:
            break
        X = X + symmetric_part(D)
    return None


def solve_lyapunov(C: np.ndarray, R: np.ndarray) -> np.ndarray:
    """Solve CᵀD + DC + R = 0 for a symmetric R, with C balanced first."""
    C, _, _, scale, _ = lapack.dgebal(C, scale=1)
    scales = scale[:, None] * scale
    R = R * scales
    D = _squared_smith(C, R) if len(C) > SMITH_SIZE else None
    return symmetric_part(_bartels_stewart(C, R) if D is None else D) / scales


def _bartels_stewart(C: np.ndarray, R: np.ndarray) -> np.ndarray:
    T, _, _, _, Z, _, failed = lapack.dgees(lambda real, imaginary: 0, C)
    if failed:
        raise np.linalg.LinAlgError("the Schur form did not converge")
    D, scale, _ = lapack.dtrsyl(T, T, Z.T @ R @ Z, trana="T")
    return Z @ D @ Z.T / -scale


def _squared_smith(C: np.ndarray, R: np.ndarray, tol: float = EPS) -> np.ndarray | None:
    """Sum the series of the Cayley transform by squaring; None if it converges too slowly."""
    identity = np.eye(len(C))
    # About the geometric mean of the fastest and the slowest pole.
    shift = (norm(C) / norm(np.linalg.inv(C))) ** 0.5
    inverse = np.linalg.inv(C - shift * identity)
    E, D = identity + 2 * shift * inverse, 2 * shift * inverse.T @ R @ inverse
    for _ in range(SMITH_STEPS):
        D += E.T @ D @ E
        E = E @ E
        remaining = norm(E) ** 2
        if not tol < remaining < 1 / EPS:
            return D if remaining <= tol else None
    return None
