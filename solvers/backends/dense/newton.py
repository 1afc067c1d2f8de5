"""Newton–Kleinman steps, to refine a solution or to follow one from a nearby equation."""

import numpy as np

from solvers.checks.dense import residual_of
from solvers.matrices.lyapunov import solve_lyapunov, squared_smith
from solvers.matrices.operator import EPS, norm, symmetric_part

MAX_STEPS = 12
# Beyond this many Newton steps, doubling from scratch is cheaper.
FOLLOWING_STEPS = 3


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
        D = squared_smith(closed_loop, R, max(EPS, 0.1 * goal / max(size, goal)))
        if D is None:
            break
        X = X + symmetric_part(D)
    return None
