"""The dense Lyapunov equation CᵀD + DC + R = 0."""

import numpy as np
from scipy.linalg import lapack

from solvers.matrices.operator import EPS, norm, symmetric_part

# Above this size, products beat the Schur form.
SMITH_SIZE = 48
SMITH_STEPS = 16


def solve_lyapunov(C: np.ndarray, R: np.ndarray) -> np.ndarray:
    """Solve CᵀD + DC + R = 0 for a symmetric R, with C balanced first."""
    C, _, _, scale, _ = lapack.dgebal(C, scale=1)
    scales = scale[:, None] * scale
    R = R * scales
    D = squared_smith(C, R) if len(C) > SMITH_SIZE else None
    return symmetric_part(_bartels_stewart(C, R) if D is None else D) / scales


def _bartels_stewart(C: np.ndarray, R: np.ndarray) -> np.ndarray:
    T, _, _, _, Z, _, failed = lapack.dgees(lambda real, imaginary: 0, C)
    if failed:
        raise np.linalg.LinAlgError("the Schur form did not converge")
    D, scale, _ = lapack.dtrsyl(T, T, Z.T.dot(R).dot(Z), trana="T")
    return Z.dot(D).dot(Z.T) / -scale


def squared_smith(C: np.ndarray, R: np.ndarray, tol: float = EPS) -> np.ndarray | None:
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
